"""No join of a buyer's tables shows a mark, and each table that a mark reaches can be traced."""

import json
from pathlib import Path

import frictionless
import pandas as pd
import pytest

from tabularmark import TabularMarkError
from tests.support.products import PRICES, SHOP, TOTALS, flaws, market, named, saved, tables_of


def errors_in(copy):
    report = frictionless.validate(Path(copy.uri).relative_to(Path.cwd()) / "datapackage.json")
    return report.flatten(["type", "note"])[:3]


def decoys_for(table, key, rows):
    return SHOP[table][:rows].assign(**{key: lambda frame: frame[key].str[:-1] + "X"})


def test_a_price_in_two_tables_is_one_mark_and_totals_follow_it(folder):
    workspace, added = market(
        saved(SHOP), {"acme": {}, "globex": {"format": "parquet"}}, marks={"lines.price": "2%"}, follow=TOTALS
    )
    assert {key.key: key.rules for key in added.keys} == {
        "customers.region = regions.region": (),
        "orders.customer = customers.customer": (),
        "lines.article = articles.article": ("lines.price = articles.price",),
        "lines.order = orders.order": ("orders.lines = count(lines)", "orders.total = sum(lines.amount)"),
    }
    assert [table.name for table in added.marked] == ["shop/articles"]
    assert set(added.as_they_are) == {
        "customers",
        "regions",
    }
    release = workspace.publish("shop")
    for buyer, copy in release.copies.items():
        tables = tables_of(copy)
        assert flaws(tables) == {}
        assert errors_in(copy) == []
        assert tables["regions"].equals(SHOP["regions"])
        assert tables["customers"].equals(SHOP["customers"])
        assert 0 < (tables["lines"]["price"] / SHOP["lines"]["price"] - 1).abs().max() <= 0.0201
        assert [named(workspace, tables[name]) for name in ("articles", "lines", "orders")] == [[buyer]] * 3
    package = json.loads(Path(copy.uri, "datapackage.json").read_text())
    assert sum(len(resource["schema"].get("foreignKeys", ())) for resource in package["resources"]) == 4
    finding = workspace.trace(copy.uri)
    assert (finding.dataset, finding.release, [entry.dataset for entry in finding.accused]) == (
        "shop",
        release.id,
        ["shop"],
    )
    assert named(workspace, *SHOP.values()) == []


def test_withheld_rows_decoys_parts_and_grants_together(folder):
    saved({name: SHOP[name] for name in SHOP if name != "lines"})
    saved({f"part-{part}": SHOP["lines"][1200 * part :][:1200] for part in range(3)}, "shop/lines")
    workspace, added = market(
        "shop",
        {"acme": {}, "northern": {}, "dear": {"format": "parquet"}, "heads": {}},
        marks={"articles.price": "2%", "lines.weight_kg": "1%"},
        follow=[*TOTALS, "orders.lines"],
        withhold={"customers": "5%", "lines": "3%"},
        plant={"lines": decoys_for("lines", "line", 150).assign(weight_kg=lambda rows: rows["weight_kg"] + 0.123)},
    )
    assert set(added.losing_rows) == {"orders", "lines"}
    workspace.grant("northern", "shop", where="regions.office=Tromsø,Bergen")
    workspace.grant("dear", "shop", where="orders.total>=1000")
    workspace.grant("heads", "shop", columns=["orders", "customers.customer"])
    copies = workspace.publish("shop").copies
    tables = {buyer: tables_of(copy) for buyer, copy in copies.items()}
    for buyer in ("acme", "northern", "dear"):
        received = tables[buyer]
        assert flaws(received) == {}
        assert received["lines"]["line"].str.endswith("X").any()
        assert named(workspace, received["lines"]) == [buyer]
    assert errors_in(copies["northern"]) == []
    assert len(tables["acme"]["orders"]) < len(SHOP["orders"])
    assert set(tables["northern"]["customers"]["region"]) == {"north", "west"}
    assert tables["dear"]["orders"]["total"].min() >= 1000
    assert len(tables["dear"]["articles"]) == len(SHOP["articles"])
    assert {name: list(table)[0:2] for name, table in tables["heads"].items()} == {
        "customers": ["customer"],
        "orders": ["order", "customer"],
    }
    assert named(workspace, tables["heads"]["orders"]) == ["heads"]

    before = {path: path.read_bytes() for path in Path(copies["northern"].uri).rglob("*.*")}
    Path(copies["northern"].uri, "orders.csv").write_text("cut off")
    assert workspace.publish("shop").made == 1
    assert {path: path.read_bytes() for path in before} == before


def test_a_total_of_many_rows_follows_all_their_marks(folder):
    visits = SHOP["lines"][["line", "amount"]].assign(place=[f"P{row % 12}x" for row in range(len(SHOP["lines"]))])
    places = visits.groupby("place")["amount"].agg(revenue="sum", average="mean", most="max").round(2).reset_index()
    follow = ["places.revenue", "places.average", "places.most"]
    workspace, _ = market(saved({"visits": visits, "places": places}), marks={"visits.amount": "2%"}, follow=follow)
    tables = tables_of(workspace.publish("shop").copies["acme"])
    found = tables["visits"].groupby("place")["amount"].agg(revenue="sum", average="mean", most="max").reset_index()
    pd.testing.assert_frame_equal(tables["places"], found, rtol=0, atol=0.0051)
    assert (tables["visits"]["amount"] != visits["amount"]).sum() > 100


def test_a_table_that_repeats_marked_values_needs_a_key(folder):
    tables = {"articles": SHOP["articles"], "offers": SHOP["articles"][::3]}
    workspace, added = market(saved(tables), marks={"articles.price": "2%"})
    assert "offers.price repeats values of articles.price, and no key" in str(added)
    tied = workspace.add_product("tied", "shop", {"articles.price": "2%"}, keys=["offers.article=articles.article"])
    assert "repeats values" not in str(tied)
    assert tied.following == ("offers.price",)


def test_a_total_that_may_not_follow_is_kept(folder):
    with pytest.raises(
        TabularMarkError, match=r"can take a mark(.|\n)*add --follow lines.amount --follow orders.total"
    ):
        market(saved(SHOP), marks={"articles.price": "2%"})
    assert not list(Path("datasets").glob("*"))
    marks = {"articles.price": "2%", "lines.weight_kg": "1%", "orders.total": "1%"}
    workspace, added = market("shop", {"initech": {}}, marks=marks, withhold={"lines": "2%"})
    assert "orders.total takes no marks: a total" in str(added)
    assert "a join would show them" in str(added)
    tables = tables_of(workspace.publish("shop").copies["acme"])
    assert flaws(tables) == {}
    assert tables["orders"].equals(SHOP["orders"])


def test_what_follows_keeps_the_suite_and_a_grant_needs_marks(folder):
    workspace, _ = market(saved(SHOP), **PRICES)
    totals = SHOP["orders"]["total"]
    path = Path("datasets/shop.suites/orders.json")
    suite = json.loads(path.read_text())
    before = tables_of(workspace.publish("shop").copies["acme"])["orders"]["total"]
    banned = {"column": "total", "value_set": sorted(set(before) - set(totals))[:20]}
    suite["expectations"].append({"type": "expect_column_values_to_not_be_in_set", "kwargs": banned})
    path.write_text(json.dumps(suite))
    for where, columns, why in (
        ("total>5", [], "does not say which table"),
        ([], "regions", "too few marks"),
        ("order.x=1", [], 'mean "orders"'),
    ):
        with pytest.raises(TabularMarkError, match=why):
            workspace.grant("globex", "shop", where=where, columns=columns)
    tables = tables_of(workspace.publish("shop", saved({"regions": SHOP["regions"][::-1]})).copies["acme"])
    assert flaws(tables) == {}
    assert not tables["orders"]["total"].isin(banned["value_set"]).any()
    assert (tables["orders"]["total"] != totals).sum() > 200


def test_a_withheld_manager_takes_the_whole_team_along(folder):
    staff = SHOP["lines"][["line", "weight_kg"]].rename(columns={"line": "id"})
    staff["boss"] = [None if row % 10 == 0 else staff["id"][row - 1] for row in range(len(staff))]
    workspace, _ = market(saved({"staff": staff}), keys=["staff.boss=staff.id"], withhold={"staff": "5%"})
    release = workspace.publish("shop").copies["acme"]
    copy = tables_of(release)["staff"]
    assert len(copy) < 0.95 * len(staff)
    assert copy["boss"].dropna().isin(copy["id"]).all()
    assert errors_in(release) == []
    assert named(workspace, copy) == ["acme"]
