"""What a row is known by, and that its marks stay with it."""

from decimal import Decimal
from itertools import product
from pathlib import Path

import duckdb
import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from deltalake import DeltaTable

from tabularmark import TabularMarkError, ValidationError, Workspace
from tabularmark_core.changes.delta_types import cast_to, widened
from tabularmark_core.profiling.profile import guess_key
from tests.support.feeds import LOADER, copy_of, home, lake, latest, market, named, parcels, saved, setting
from tests.support.tables import as_text, plan_of, profile_of

KEY = ["day", "campaign", "device"]


def report(days=20):
    keys = product([f"2026-03-{day:02}" for day in range(1, days + 1)], map(str, range(0, 90, 3)), ["phone", "a,b", ""])
    table = pd.DataFrame(keys, columns=KEY)
    return table.assign(price=parcels(len(table))["price"].array)


def numbered(table):
    return table.reset_index(drop=True).rename_axis("id")


@pytest.mark.parametrize(
    ("table", "key"),
    [
        (parcels(900).reset_index().assign(as_of="2026-12-01"), ("id",)),
        (report().assign(clicks=np.random.default_rng(0).integers(0, 10**6, 1800)), tuple(KEY)),
        (numbered(parcels(900)).reset_index().assign(as_of="2026-12-01"), ("region", "price", "weight")),
        (parcels(900).reset_index(drop=True), ()),
    ],
    ids=["an id", "three columns", "no key", "nothing to leave out"],
)
def test_what_identifies_a_row_is_guessed(table, key):
    assert guess_key(profile_of(table, plan_of({"price": "2%"})), ["price"]) == key


def test_marks_stay_although_a_stamp_and_the_row_numbers_change(folder):
    table = parcels(3000)
    workspace = Workspace.create(".")
    workspace.add_buyers("whole")
    added = workspace.add_dataset("parcels", saved(numbered(table[10:]).assign(as_of="Monday")), {"price": "2%"})
    first = copy_of(workspace.publish("parcels"), "whole")
    second = copy_of(workspace.publish("parcels", saved(numbered(table).assign(as_of="Tuesday"))), "whole")
    assert 'known by all columns but "id", "as_of"' in str(added)
    assert list(second["price"][10:]) == list(first["price"])


@pytest.mark.parametrize(("twins", "sample"), [(1000, 20_000), (150, 5)])
def test_a_guessed_key_that_repeats_refuses_nothing_and_corrects_nothing(folder, monkeypatch, twins, sample):
    table = parcels(3000)
    workspace = market(table, {"whole": {}}, row_id=None, trace_from=300)
    first = copy_of(workspace.publish("parcels"), "whole")
    monkeypatch.setattr("tabularmark_core.profiling.profile._SAMPLE_ROWS", (max(sample, 100),) * 2)
    source = pd.concat([table, parcels(twins, 5000).set_axis(table.index[:twins])])
    second = copy_of(workspace.publish("parcels", saved(source)), "whole")
    ratios = second["price"].astype(float).to_numpy() / source["price"].astype(float).to_numpy()
    assert second[:3000].equals(first)
    assert 0 < np.abs(ratios[3000:] - 1).max() < 0.0201


def test_a_release_that_would_show_marks_is_refused_until_the_seller_asks(folder):
    table = parcels(3000).reset_index(drop=True).assign(as_of="Monday").set_index("as_of")
    workspace = market(table, {"whole": {}}, row_id=None)
    Path("datasets/parcels.yaml").write_text("source: parcels.csv\nmarks: {price: 2%}\n")
    workspace.publish("parcels")
    with pytest.raises(ValidationError, match=r"100% .* dataset update parcels --new-marks"):
        workspace.publish("parcels", saved(table.rename({"Monday": "Tuesday"})))
    with pytest.raises(TabularMarkError, match="add --new-marks"):
        workspace.update_dataset("parcels", drop=["as_of"])
    workspace.update_dataset("parcels", new_marks=True)
    moved = workspace.publish("parcels")
    stayed = workspace.publish("parcels", saved(table.rename({"Monday": "Wednesday"})))
    assert "marks move" in moved.warnings[0]
    assert stayed.warnings == ()
    assert as_text(moved.copies["whole"].uri)["price"].equals(as_text(stayed.copies["whole"].uri)["price"])


def test_a_table_that_shrinks_and_grows_again_moves_no_mark_and_says_what_it_traces(folder):
    table = parcels(12_000)
    workspace = market(table, {"whole": {}}, withhold="2%")
    first = copy_of(workspace.publish("parcels"), "whole")
    for rows in (2000, 1990, 5000, 11_990):
        release = workspace.publish("parcels", saved(table[:rows]))
        assert copy_of(release, "whole").equals(first[first.index.isin(table.index[:rows])])
        assert ("the smaller table traces a leak of about" in str(release.warnings)) == (rows == 2000)
    with pytest.raises(ValidationError, match="lower `trace_from`"):
        workspace.publish("parcels", saved(table[:100]))
    setting("trace_from", 100)
    assert named(workspace, copy_of(workspace.publish("parcels", saved(table[:300])), "whole")) == ["whole"]


def test_a_small_table_of_new_rows_is_marked_as_densely_as_it_needs(folder):
    workspace = market(parcels(12_000), {"whole": {}})
    workspace.publish("parcels")
    assert named(workspace, copy_of(workspace.publish("parcels", saved(parcels(200, 50_000))), "whole")) == ["whole"]


@pytest.mark.parametrize("append", [False, True])
def test_a_key_of_several_columns_with_empty_cells_works_for_every_buyer(folder, append):
    buyers = {"whole": {}, "lean": {"changes": True}, "typed": {"changes": True, "format": "parquet"}}
    table, options = report().set_index(KEY), {"row_id": KEY, "append": append, "trace_from": 300}
    workspace = market(table, buyers | {"lake": {"format": "delta"}}, marks={"price": "2%"}, **options)
    first = as_text(workspace.publish("parcels").copies["whole"].uri, index_col=KEY)
    corrected, gone = table[:90].assign(price="77.70"), table[90:180]
    due = pd.concat([corrected, table[180:]])
    today = pd.concat([corrected, gone.assign(price="", _change_type="delete")]) if append else due
    second = as_text(workspace.publish("parcels", saved(today)).copies["whole"].uri, index_col=KEY)
    assert ((second[:90]["price"] != "77.70") == (first[:90]["price"] != table[:90]["price"])).mean() > 0.9

    held = [DeltaTable(home("lake") / "delta").to_pyarrow_table(engine="datafusion").to_pandas()]
    for buyer in ("lean", "typed"):
        database = duckdb.connect()
        LOADER["load_with_duckdb"](home(buyer), database)
        held += [database.table("feed").df(), LOADER["load_with_pandas"](home(buyer))[0].reset_index()]
    for rows in held:
        prices = rows.fillna("").astype(dict.fromkeys(KEY, str)).set_index(KEY)["price"].astype(float)
        assert len(prices) == len(due)
        assert (prices / due["price"].astype(float)).between(0.979, 1.021).all()
    assert latest("lake")["row_id"] == KEY
    assert latest("lake")["rows"] == 180
    assert workspace.probe("parcels", "sheet.csv").keys == tuple(KEY)


@pytest.mark.parametrize("first", [["1.2.3", "1.10"], ["beta", "1.10"], ["01", "1.10"]])
def test_a_column_of_text_stays_text_on_a_day_with_only_numbers(folder, first):
    workspace = market(parcels(600).assign(version=first * 300), {"lake": {"format": "delta"}}, append=True)
    workspace.publish("parcels")
    day = parcels(2, 5000).assign(version=["1.10", "2.0"])
    workspace.publish("parcels", saved(day))
    assert list(lake().loc[day.index, "version"]) == ["1.10", "2.0"]
    assert latest("lake")["breaks_change_feed"] == []


@pytest.mark.parametrize(
    ("old", "value", "new", "kind"),
    [
        (pa.decimal128(10, 2), Decimal("1.250"), pa.decimal128(12, 3), pa.decimal128(10, 2)),
        (pa.decimal128(10, 2), Decimal("1.255"), pa.decimal128(6, 3), pa.decimal128(11, 3)),
        (pa.decimal128(4, 2), Decimal("12345.6"), pa.decimal128(6, 1), pa.decimal128(7, 2)),
        (pa.decimal128(4, 2), 7, pa.int64(), pa.decimal128(4, 2)),
        (pa.decimal128(4, 2), 0.125, pa.float64(), pa.float64()),
        (pa.int64(), Decimal("1.5"), pa.decimal128(4, 1), pa.decimal128(20, 1)),
        (pa.float64(), Decimal("1.1"), pa.decimal128(4, 1), pa.float64()),
        (pa.float64(), Decimal("0.12345678901234567891"), pa.decimal128(30, 20), pa.string()),
    ],
)
def test_a_number_only_widens_and_is_never_rounded(old, value, new, kind):
    today = pa.table({"fee": pa.array([value], new)})
    schema = widened(pa.schema({"fee": old}), today.schema, lambda: [today], keep_all=False)
    assert schema.field("fee").type == kind
    assert Decimal(str(cast_to(today, schema)["fee"][0].as_py())) == value
