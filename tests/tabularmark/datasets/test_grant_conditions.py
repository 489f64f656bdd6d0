"""Which rows a grant means: text is compared as text, and numbers and times only where the whole column is one."""

from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

import tabularmark
from tabularmark_core.errors import TabularMarkError
from tabularmark_core.granting.filters import RowFilters
from tabularmark_core.granting.grant import Grant
from tabularmark_core.profiling.profile import profile_source
from tabularmark_core.tables.base import ReadOptions
from tabularmark_core.tables.source import Source
from tests.support.tables import KEY, accused, plan_of, sales

TABLE = sales(6000).drop(columns="sold_on")
MONTHS = [f"01/{month:02}/2025" for month in range(1, 13)]


@pytest.fixture
def workspace(folder):
    made = tabularmark.Workspace.create(folder)
    made.add_buyers("acme")
    return made


def granted(folder, cells, condition, save="csv", **read):
    frame = pd.DataFrame({"id": range(len(cells)), "key": cells})
    getattr(frame, f"to_{save}")(folder / "t", index=False)
    source, grant = Source.open(folder / "t", folder, ReadOptions(header=True, **read)), Grant.parse([condition], [])
    row_filter = RowFilters(source, profile_source(source, KEY, plan_of({})).types, [grant]).of(grant)
    admitted = np.concatenate([row_filter.admits(batch, "t") for batch in source.whole().batches()])
    return list(frame["key"][admitted])


@pytest.mark.parametrize("save", ["csv", "parquet"])
@pytest.mark.parametrize(
    ("cells", "wanted"),
    [
        (["250.1", "250.10", "401.9"], "250.1"),
        (["250", "250.0", "401.9"], "250"),
        (["1000", "1E3", "2000"], "1000"),
        (["500", "$500", "€500"], "500"),
        (["7", *map(str, range(100, 9000)), "007", *map(str, range(9000, 20_000))], "7"),
        (["NA", "", "none", "-"], "NA"),
        (["1.2.3", "01.02.03", "4.5.6"], "1.2.3"),
        (["0e12345678", "0e87654321", "0"], "0e12345678"),
    ],
)
def test_codes_are_compared_as_text(tmp_path, cells, wanted, save):
    assert granted(tmp_path, cells, f"key={wanted}", save) == [wanted]


@pytest.mark.parametrize(
    ("cells", "condition", "wanted"),
    [
        (["250.10", "401.95", "3.00"], "key=250.1,3", ["250.10", "3.00"]),
        (["2020.0", "2021.0", ""], "key=2020", ["2020.0"]),
        (["$5.00", "$1,250.50", "$70.25"], "key>=70.25", ["$1,250.50", "$70.25"]),
        (["7", "8"], "key=007", []),
        (["02134", "10001"], "key<10000", ["02134"]),
        ([*MONTHS * 4000, "13/01/2025"], "key<2025-02-01", [*MONTHS[:1] * 4000, "13/01/2025"]),
    ],
)
def test_a_column_of_numbers_or_times_is_compared_by_value(tmp_path, cells, condition, wanted):
    assert granted(tmp_path, cells, condition) == wanted


@pytest.mark.parametrize(
    ("cells", "condition", "words"),
    [
        (MONTHS, "key<2025-04-01", "read.day_first"),
        (MONTHS, "key=2025-04-01", "read.day_first"),
        (["13/01/2025", "01/13/2025"], "key<2025-04-01", "holds text"),
        (["$500", "€400"], "key>=450", "in several"),
        (["$500", "$400"], "key=€500", "another unit"),
        (["1", "2", "3", "<5"], "key<5", "holds text"),
        (["12345678901234567890", "5"], "key>1", "over 15 digits"),
    ],
)
def test_a_comparison_that_is_in_doubt_is_refused(tmp_path, cells, condition, words):
    with pytest.raises(TabularMarkError, match=words):
        granted(tmp_path, cells, condition)


def test_a_setting_says_which_comes_first_and_makes_a_release_of_its_own(workspace, tmp_path, cli, prefect):
    TABLE.assign(month=MONTHS * 500).to_csv(tmp_path / "t.csv", index=False)
    workspace.add_dataset("t", tmp_path / "t.csv", {"price": "2%"})
    first = workspace.publish("t")
    with pytest.raises(TabularMarkError, match=r"read\.day_first"):
        workspace.add_dataset("moved", tmp_path / "t.csv", {"month": "1d"})
    with Path("datasets/t.yaml").open("a") as settings:
        settings.write("read: {day_first: true}\n")
    workspace.grant("acme", "t", where="month<2025-04-01")
    release = workspace.publish("t")
    copy = release.copies["acme"].uri
    assert release.id != first.id
    assert list(pd.read_csv(copy)["month"]) == MONTHS[:3] * 500
    assert accused(workspace.trace(copy)) == ["acme"]
    assert granted(tmp_path, MONTHS, "key<2025-01-03", day_first=False) == MONTHS[:2]


def test_other_spellings_of_a_granted_value_are_warned_of(workspace):
    table = TABLE.assign(year=["2020", "2020.0", "2021"] * 2000)
    workspace.add_dataset("t", table, {"price": "2%"})
    workspace.grant("acme", "t", where="year=2020")
    assert "leaves out 2,000 row(s)" in workspace.publish("t", table).warnings[-1]


def test_a_text_with_a_decimal_comma_is_scored_on_its_marks(workspace, tmp_path):
    table = TABLE.assign(size=["1,5", "small", "large"] * 2000, share=TABLE["area_m2"] / 8)
    table.to_csv(tmp_path / "t.csv", index=False, sep=";", decimal=",")
    workspace.add_dataset("t", tmp_path / "t.csv", {"price": "2%"})
    workspace.grant("acme", "t", where='size="1,5"')
    finding = workspace.trace(workspace.publish("t").copies["acme"].uri)
    assert (accused(finding), finding.rows) == (["acme"], 2000)


def test_a_grant_whose_copy_cannot_be_traced_is_refused(workspace):
    random = np.random.default_rng(0)
    table = sales(20_000).assign(day=random.integers(30, size=20_000), price=random.lognormal(3, 0.3, 20_000).round(2))
    with pytest.raises(tabularmark.TabularMarkError, match="too much alike"):
        workspace.add_dataset("bare", table[["day", "price"]], {"price": "2%"})
    workspace.add_dataset("t", table, {"price": "2%"})
    workspace.grant("acme", "t", columns=["day", "price"])
    with pytest.raises(tabularmark.DeliveryError, match=r"acme: .*could not be traced.*such as an id"):
        workspace.publish("t", table)


def test_a_partition_s_column_can_be_granted_on_and_is_hidden_unless_granted(workspace, tmp_path):
    table = TABLE.assign(year=[2024, 2025, 2025] * 2000, shop=["Hidden a", "Hidden/b"] * 3000)
    table.to_parquet(tmp_path / "t", partition_cols=["year", "shop"])
    workspace.add_dataset("t", tmp_path / "t", {"price": "2%"}, manifest="beside")
    workspace.grant("acme", "t", where=["year>2024", "shop=Hidden/b"], columns=["sale_id", "price", "year"])
    folder = Path(workspace.publish("t").copies["acme"].uri)
    rows = pd.read_parquet(folder)
    owed = table[(table["year"] == 2025) & (table["shop"] == "Hidden/b")]
    assert list(rows) == ["sale_id", "price", "year"]
    assert list(rows["sale_id"]) == list(owed["sale_id"])
    assert "Hidden" not in str(list(folder.rglob("*"))) + folder.with_name(f"{folder.name}.manifest.json").read_text()
    assert accused(workspace.trace(folder)) == ["acme"]
    assert workspace.publish("t").made == 0


def test_nested_categories_keep_no_value_of_other_rows(workspace):
    names = pa.array(["shown", "Hidden", None] * 2000).dictionary_encode()
    offsets, gaps = pa.array(range(6001), pa.int32()), pa.array([False] * 5997 + [True] * 3)
    struct = pa.StructArray.from_arrays([names], ["name"], mask=gaps)
    nested = {
        "struct": struct,
        "list": pa.ListArray.from_arrays(offsets, names, mask=gaps),
        "deep": pa.LargeListArray.from_arrays(offsets.cast(pa.int64()), struct),
        "map": pa.MapArray.from_arrays(offsets, pa.array(["k"] * 6000), names),
    }
    table = pa.table({"id": TABLE["sale_id"], "price": TABLE["price"], "group": [0, 1, 2] * 2000, **nested})
    pq.write_table(table, "t.parquet", compression=None)
    workspace.add_dataset("t", "t.parquet", {"price": "2%"})
    workspace.grant("acme", "t", where="group=0,2")
    copy = Path(workspace.publish("t").copies["acme"].uri)
    assert b"Hidden" not in copy.read_bytes()
    assert pq.read_schema(copy).types == pq.read_schema("t.parquet").types
    assert pq.read_table(copy).drop("price").to_pylist() == [
        r for r in table.drop("price").to_pylist() if r["group"] != 1
    ]
