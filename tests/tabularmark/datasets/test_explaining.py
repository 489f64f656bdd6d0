"""A buyer says that a value is wrong."""

import json
import shutil
from pathlib import Path

import pandas as pd
import pytest

from tabularmark import TabularMarkError, Workspace
from tabularmark.folder import WorkspaceFolder
from tests.support import products
from tests.support.feeds import copy_of, lake, loaded, market, named, next_day, parcels, saved, setting
from tests.support.tables import as_text, contacts

TABLE = parcels(3000)


def differing(copy, source=TABLE):
    return copy.index[(copy != source.loc[copy.index, list(copy)]).any(axis=1)]


def cells(row):
    return {cell.column: (cell.given, cell.source, cell.is_mark) for cell in row.cells}


def require_true_account(workspace, buyer, copy, ids, **options):
    for row_id in ids:
        (row,) = workspace.explain("parcels", buyer, f"id={row_id}", **options).rows
        for column, (given, source, is_mark) in list(cells(row).items())[1:]:
            in_copy, in_source = copy.loc[row_id, column], TABLE.loc[row_id, column]
            assert is_mark == (in_copy != in_source)
            assert (given, source) == (in_copy, in_source) or (float(given), float(source)) == (
                float(in_copy),
                float(in_source),
            )
        assert row.state == ("marked" if row_id in differing(copy) else "as it is")


@pytest.mark.parametrize("gone", ["nothing", "the source", "the copy", "the copy, which was edited"])
def test_it_says_what_was_given_and_hides_the_marks_of_others(folder, gone):
    workspace = market(TABLE, {"acme": {}, "globex": {}})
    release = workspace.publish("parcels")
    copy = copy_of(release, "acme")
    only_of_globex = differing(copy_of(release, "globex")).difference(differing(copy))
    if gone == "the source":
        saved(next_day(TABLE, 1))
    elif gone == "the copy":
        Path(release.copies["acme"].uri).unlink()
    elif gone != "nothing":
        copy.assign(price="1.00").to_csv(release.copies["acme"].uri)
    require_true_account(workspace, "acme", copy, [*differing(copy)[:3], *only_of_globex[:2]])


def test_without_the_copy_and_the_source_it_asks_for_the_source(folder):
    workspace = market(TABLE, {"acme": {}})
    release = workspace.publish("parcels")
    copy = copy_of(release, "acme")
    shutil.rmtree("deliveries/acme")
    saved(next_day(TABLE, 1))
    with pytest.raises(TabularMarkError, match="--source"):
        workspace.explain("parcels", "acme", f"id={TABLE.index[0]}")
    require_true_account(workspace, "acme", copy, differing(copy)[:1], source=saved(TABLE, "old.csv"))


def test_the_command_is_audited_without_a_cell_and_lists_few_rows(cli):
    workspace = market(TABLE, {"acme": {}})
    row_id = differing(copy_of(workspace.publish("parcels"), "acme"))[0]
    assert "our mark" in cli("explain", "parcels", "acme", "--where", f"id={row_id}").out
    assert cli("explain", "parcels", "acme", "--where", f"id={row_id}", "--json").json["rows"][0]["state"] == "marked"
    assert "no such row" in cli("explain", "parcels", "acme", "--where", "id=none").out
    assert "Over 20 rows" in cli("explain", "parcels", "acme", "--where", "region=north", code=1).err
    assert "no column" in cli("explain", "parcels", "acme", "--where", "idd=1", code=1).err
    trail = cli("vault", "audit")
    assert [entry["rows"] for entry in trail.lines if entry["event"] == "rows explained"] == [1, 1, 0]
    assert row_id not in trail.out


def test_a_buyer_of_a_part_is_told_of_that_part_under_today_s_names(folder):
    workspace = market(TABLE, {"acme": {"format": "parquet"}}, trace_from=300)
    workspace.grant("acme", "parcels", where=["region=north"], columns=["id", "price"])
    copy = pd.read_parquet(workspace.publish("parcels").copies["acme"].uri).set_index("id")["price"]
    row_id = copy.index[copy != TABLE["price"].astype(float)[copy.index]][0]
    workspace.update_dataset("parcels", saved(TABLE.rename(columns={"price": "usd"})), rename={"price": "usd"})
    (row,) = workspace.explain("parcels", "acme", f"id={row_id}").rows
    assert list(cells(row)) == ["id", "usd"]
    assert tuple(map(float, cells(row)["usd"])) == (copy[row_id], float(TABLE["price"][row_id]), 1)
    assert not workspace.explain("parcels", "acme", f"id={TABLE.index[TABLE['region'] == 'south'][0]}").rows


def test_a_corrected_row_is_true_in_every_later_delivery_and_no_other_mark_moves(folder):
    buyers = {"acme": {}, "globex": {}, "feed": {"changes": True}, "lake": {"format": "delta"}}
    workspace = market(TABLE, buyers, trace_from=300)
    first = workspace.publish("parcels")
    before = copy_of(first, "acme")
    second = next_day(TABLE, 1)
    unchanged = second.index.intersection(TABLE.index).difference(differing(second[second.index.isin(TABLE.index)]))
    in_lake = lake().index[
        (lake()[["price", "weight"]] != TABLE[["price", "weight"]].astype(float).loc[lake().index]).any(axis=1)
    ]
    row_id = differing(before).intersection(differing(loaded("feed"))).intersection(in_lake).intersection(unchanged)[0]
    score = workspace.trace(before.reset_index()).accused[0].log10_p

    assert workspace.explain("parcels", "acme", f"id={row_id}", correct=True).corrected
    again = workspace.publish("parcels")
    assert (again.id, again.made) == (first.id, 1)
    assert list(differing(copy_of(again, "acme"), before)) == [row_id]
    assert workspace.explain("parcels", "acme", f"id={row_id}").rows[0].state == "as it is"
    assert score < workspace.trace(before.reset_index()).accused[0].log10_p < -20

    for table in (second, second.drop(second.index.difference([row_id])[:5])):
        release = workspace.publish("parcels", saved(table))
        for copy in (copy_of(release, "acme"), copy_of(release, "globex"), loaded("feed")):
            assert (copy.loc[row_id] == TABLE.loc[row_id]).all()
        assert list(lake().loc[row_id, ["price", "weight"]]) == list(
            TABLE.loc[row_id, ["price", "weight"]].astype(float)
        )
    assert named(workspace, copy_of(release, "acme")) == ["acme"]
    workspace.evidence(before.reset_index(), buyer="acme", out="case.zip")
    Path("key.pem").write_text(workspace.public_key)
    assert Workspace.verify("case.zip", "key.pem").buyer == "acme"


def test_rows_that_had_no_mark_when_they_were_corrected_get_none_later(folder):
    workspace = market(TABLE, {"acme": {}}, trace_from=3000, colluders=1)
    workspace.publish("parcels")
    ids = TABLE.index[:20]
    workspace.explain("parcels", "acme", f"id={','.join(ids)}", correct=True)
    setting("trace_from", 60)
    second = pd.concat([TABLE, parcels(5, 9000)])
    marked = differing(copy_of(workspace.publish("parcels", saved(second)), "acme"), second)
    assert len(marked) > 700
    assert marked.intersection(ids).empty


@pytest.mark.parametrize("options", [{}, {"changes": True}])
def test_an_earlier_day_of_a_feed_is_put_right(folder, options):
    workspace = market(TABLE, {"acme": options}, append=True)
    first = workspace.publish("parcels")
    workspace.publish("parcels", saved(parcels(200, 5000)))

    def held():
        return loaded("acme").loc[TABLE.index] if options else copy_of(first, "acme")

    before = held()
    row_id = differing(before)[0]
    (row,) = workspace.explain("parcels", "acme", f"id={row_id}", correct=True).rows
    assert (row.release, row.state) == (first.id, "marked")
    workspace.publish("parcels", saved(parcels(200, 6000)))
    assert list(differing(held(), before)) == [row_id]
    if options:
        assert workspace.deliveries()[-1].rows == 201


def test_withheld_rows_and_decoys_are_told_and_corrected(folder):
    table, decoys = contacts(6000), contacts(300, seed=1)
    workspace = Workspace.create(".")
    workspace.add_buyers("acme")
    table.to_csv("contacts.csv", index=False)
    workspace.add_dataset("contacts", "contacts.csv", withhold="2%", plant=decoys, row_id="email")
    uri = workspace.publish("contacts").copies["acme"].uri
    emails = set(as_text(uri)["email"])
    withheld, decoy = min(set(table["email"]) - emails), min(emails & set(decoys["email"]))
    for is_there in (True, False):
        rows = workspace.explain("contacts", "acme", f"email={withheld},{decoy}", correct=not is_there).rows
        assert {row.state: cells(row)["email"][:2] for row in rows} == {
            "withheld": (None, withheld),
            "decoy": (decoy, None),
        }
        Path(uri).unlink(missing_ok=True)
    workspace.publish("contacts")
    assert set(as_text(uri)["email"]) ^ emails == {withheld, decoy}


def test_in_a_product_a_correction_keeps_the_joins_right(folder):
    workspace, _ = products.market(products.saved(products.SHOP), **products.PRICES)
    given = products.tables_of(workspace.publish("shop").copies["acme"])
    orders = products.SHOP["orders"]
    changed = orders[~(given["orders"]["total"] - orders["total"]).abs().lt(0.001)]
    for order, total in changed[["order", "total"]].head(8).to_numpy():
        (row,) = workspace.explain("shop", "acme", f"orders.order={order}").rows
        assert (float(cells(row)["total"][1]), row.state) == (pytest.approx(total), "marked")

    articles = products.SHOP["articles"]
    article = articles["article"][given["articles"]["price"] != articles["price"]].iloc[0]
    workspace.explain("shop", "acme", f"articles.article={article}", correct=True)
    corrected = products.tables_of(workspace.publish("shop").copies["acme"])
    assert list(articles["article"][corrected["articles"]["price"] != given["articles"]["price"]]) == [article]
    assert products.flaws(corrected) == {}


def test_a_buyer_who_has_all_their_marks_in_some_rows_corrected_is_not_named_by_those_true_rows(folder):
    workspace = market(TABLE, {"acme": {}, "globex": {}}, trace_from=100)
    ids = differing(copy_of(workspace.publish("parcels"), "acme").iloc[:600])
    for start in range(0, len(ids), 20):
        workspace.explain("parcels", "acme", f"id={','.join(ids[start : start + 20])}", correct=True)
    assert len(WorkspaceFolder.open().vault.corrections.marks("parcels")) >= len(ids) > 50
    assert named(workspace, TABLE.iloc[:600]) == []


def test_buyers_are_told_that_a_corrected_mark_is_void(folder):
    workspace = market(TABLE, {"acme": {}, "globex": {}})
    row_id = differing(copy_of(workspace.publish("parcels"), "acme"))[0]
    workspace.explain("parcels", "acme", f"id={row_id}", correct=True)
    workspace.publish("parcels")
    assert json.loads(Path("deliveries/globex/parcels/void.json").read_text())["void_marks"]


def test_the_statement_gives_the_limits_of_the_settings(cli):
    products.market(products.saved(products.SHOP), withhold={"orders": "1%"}, **products.PRICES)
    Workspace.open().add_dataset("parcels", saved(TABLE), {"price": "2%", "weight": 5, "region": "category"})
    assert cli("dataset", "statement", "parcels").out.split(". ", 1)[1] == (
        'In some rows, "price" may differ by at most 2% of its value; "weight" may differ by at most 5, in its own '
        'unit; "region" may hold another of its own categories. No other value differs. No row is lacking. '
        "No row is added.\n"
    )
    of_shop = cli("dataset", "statement", "shop").out
    assert "At most 1% of the rows of orders may be lacking, with the rows of lines that refer to them." in of_shop
    assert all(f'"{name}" in {table}' in of_shop for table, name in [("lines", "price"), ("orders", "vat")])
