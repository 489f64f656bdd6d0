"""Samples for prospects: true rows, which name the prospect by being the ones that they are."""

import json
import zipfile
from pathlib import Path

import pandas as pd
import pytest

from tabularmark import DeliveryError, TabularMarkError, ValidationError, Workspace
from tabularmark_core.assessment.example import web_shop
from tests.support.tables import as_text, contacts, sales

PEOPLE = contacts(12_000)
SALES = sales(12_000)


def saved(table, name="table.csv"):
    table.to_csv(name, index=False)
    return Path(name).resolve()


def on_sale(table, prospects=("p0", "p1", "p2"), sample=200, **settings):
    workspace = Workspace.create(Path.cwd())
    workspace.add_buyers("acme", *prospects)
    workspace.add_dataset("t", saved(table), **settings)
    for prospect in prospects:
        workspace.grant(prospect, "t", sample=sample)
    return workspace


def copy_of(release, buyer):
    return as_text(release.copies[buyer].uri)


def named(workspace, table):
    return sorted(entry.buyer for entry in workspace.trace(table).accused)


def is_true(copy, source="table.csv"):
    return len(copy.merge(as_text(source)[list(copy)].drop_duplicates())) == len(copy) > 0


def test_a_few_rows_name_their_prospect_in_a_table_without_marks(folder):
    workspace = on_sale(PEOPLE, samples_only=True)
    release = workspace.publish("t")
    assert sorted(release.copies) == ["p0", "p1", "p2"]
    first, second = copy_of(release, "p0"), copy_of(release, "p1")
    assert is_true(first)
    assert 150 < len(first) < 250
    finding = workspace.trace(first[:30])
    assert (finding.explanation, finding.accused[0].rows) == ("This file has rows of the sample of p0.", 30)
    assert named(workspace, first[:30].set_axis(list("abc"), axis=1)[["c", "b"]]) == ["p0"]
    assert named(workspace, first[["email"]][:30].apply(lambda cells: cells.str.upper())) == ["p0"]
    assert named(workspace, pd.concat([first[:30], second[:30]])) == ["p0", "p1"]
    assert named(workspace, pd.concat([second[:50], contacts(3000, seed=5)])) == ["p1"]
    for nobodys in (PEOPLE, PEOPLE[:300], first[:2]):
        assert named(workspace, nobodys) == []
    assert "10 rows were traced" in workspace.assess("t").what_will_be_traced
    with pytest.raises(TabularMarkError, match="samples_only"):
        workspace.grant("acme", "t")


def test_later_releases_give_the_same_rows_also_after_a_rename_and_a_break(folder):
    workspace = on_sale(SALES[:10_000], marks={"price": "2%"}, row_id="sale_id")
    first = copy_of(workspace.publish("t"), "p0")
    workspace.revoke("p0", "t")
    workspace.revoke("p1", "t")
    workspace.revoke("p2", "t")
    workspace.publish("t", saved(SALES[:11_000]))
    workspace.grant("p0", "t", sample=200)
    renamed = saved(SALES.rename(columns={"kind": "type"}).assign(rooms=SALES["rooms"].clip(upper=9)))
    workspace.update_dataset("t", rename={"kind": "type"})
    release = workspace.publish("t", renamed)
    later = copy_of(release, "p0")
    assert later["sale_id"][: len(first)].tolist() == first["sale_id"].tolist()
    assert is_true(later)
    assert named(workspace, first[:30]) == named(workspace, later[-30:]) == ["p0"]
    assert named(workspace, copy_of(release, "acme")) == ["acme"]
    assert workspace.trace(SALES[:10_000]).verdict == "unmarked"


def test_a_first_sample_of_a_released_source_makes_one_further_release(folder):
    workspace = on_sale(SALES, prospects=(), marks={"price": "2%"})
    first = workspace.publish("t")
    workspace.add_buyers("p0", "p1")
    workspace.revoke("p1", "t")
    granted = workspace.grant("p0", "t", sample=2000)
    assert (granted.rows, granted.smallest_leak) == (2000, 11)
    second = workspace.publish("t")
    assert second.id != first.id
    assert second.copies["acme"].sha256 == first.copies["acme"].sha256
    workspace.grant("p1", "t", sample=2000)
    workspace.revoke("p0", "t")
    assert workspace.publish("t").id == second.id
    workspace.revoke("p1", "t")
    assert workspace.publish("t").id == second.id


def test_a_sample_goes_with_conditions_columns_and_changes(folder):
    workspace = on_sale(SALES, marks={"price": "2%"}, row_id="sale_id", withhold="1%")
    workspace.change_buyer("p1", changes=True)
    workspace.grant("p0", "t", where="kind=flat", columns=["sale_id", "kind", "price"], until="2999-01-01")
    with pytest.raises(TabularMarkError, match="could not be traced"):
        workspace.grant("p2", "t", columns=["kind"])
    release = workspace.publish("t")
    copy = copy_of(release, "p0")
    assert (list(copy), set(copy["kind"])) == (["sale_id", "kind", "price"], {"flat"})
    assert is_true(copy)
    assert 150 < len(copy) < 250
    assert named(workspace, copy[:30]) == ["p0"]
    assert named(workspace, copy_of(release, "p1")[:30]) == ["p1"]


def test_a_prospect_who_buys_sees_no_mark_and_is_named_by_either_copy(folder):
    workspace = on_sale(SALES, sample=1000, marks={"price": "2%", "area_m2": 1}, row_id="sale_id", withhold="1%")
    sample = copy_of(workspace.publish("t"), "p0")
    workspace.grant("p0", "t", all_rows=True)
    for source in (SALES, SALES[:11_500]):
        whole = copy_of(workspace.publish("t", saved(source)), "p0")
        still_sold = sample[sample["sale_id"].isin(source["sale_id"])]
        assert len(still_sold.merge(whole)) == len(still_sold)
    assert not is_true(whole)
    for leak, from_sample in ((sample[:40], True), (whole.sample(1500, random_state=0), False)):
        assert [(entry.buyer, entry.from_sample) for entry in workspace.trace(leak).accused] == [("p0", from_sample)]
    with pytest.raises(TabularMarkError, match="has had a marked copy"):
        workspace.grant("acme", "t", sample=100)


def test_a_case_on_a_sample_opens_its_pool_and_no_mark(folder):
    workspace = on_sale(SALES, sample=100, marks={"price": "2%"})
    release = workspace.publish("t")
    leak = saved(copy_of(release, "p1")[:30], "leak.csv")
    case = workspace.evidence(leak, buyer="p1", out="case.zip")
    manifest = Path(release.copies["p1"].uri).with_name("manifest.json")
    Path("seller.pem").write_text(workspace.public_key)
    assert Workspace.verify(case.file, key="seller.pem", manifests=[manifest]).buyer == "p1"
    with zipfile.ZipFile(case.file) as archive:
        (opening,) = json.loads(archive.read("case.json"))["openings"]
        assert archive.read("exhibit.csv").count(b"yes,0.020") == 30
        assert b"comes from the sample of t" in archive.read("report.html")
    assert 4500 < opening["kept_rows"] < 5500
    with pytest.raises(TabularMarkError, match="does not name p0"):
        workspace.evidence(leak, buyer="p0", out="other.zip")


def test_a_source_that_was_made_from_a_sample_never_accuses_its_prospect(folder):
    workspace = on_sale(SALES, sample=3000, marks={"price": "2%"})
    resold = saved(copy_of(workspace.publish("t"), "p0"), "resold.csv")
    workspace.add_dataset("teaser", resold, {"area_m2": 1}, buyers=["acme"])
    with pytest.raises(TabularMarkError, match="p0"):
        workspace.publish("teaser")
    workspace.remove_dataset("teaser")
    workspace.add_dataset("resold", resold, {"area_m2": 1}, buyers=["acme"], copied_from=["t"])
    assert named(workspace, copy_of(workspace.publish("resold"), "acme")) == ["acme"]


def test_a_release_that_would_give_other_rows_is_refused(folder):
    workspace = on_sale(PEOPLE.assign(row=range(len(PEOPLE))), samples_only=True, row_id="row")
    workspace.publish("t")
    with pytest.raises(ValidationError, match="marks move"):
        workspace.publish("t", saved(PEOPLE[::-1].assign(row=range(len(PEOPLE)))))


@pytest.mark.parametrize("sample", [0, -5, "many", "t=100", 2.5, 7000, 2])
def test_a_sample_that_is_no_number_or_too_large_or_too_small_is_refused(folder, sample):
    workspace = on_sale(PEOPLE, prospects=(), samples_only=True)
    with pytest.raises(TabularMarkError, match=r"number of rows|half of them|Ask for more"):
        workspace.grant("acme", "t", sample=sample)


def test_without_a_source_one_prospects_bad_sample_fails_only_their_delivery(folder):
    workspace = Workspace.create(Path.cwd())
    workspace.add_buyers("acme", "p0")
    workspace.add_dataset("t", SALES, {"price": "2%"})
    workspace.grant("p0", "t", sample=100, where="district=Nowhere")
    for _ in range(2):
        with pytest.raises(DeliveryError, match="half of them"):
            workspace.publish("t", SALES)
    assert [delivery.buyer for delivery in workspace.deliveries()] == ["acme"]


def test_in_a_product_the_rows_that_refer_to_a_sampled_row_come_along(folder):
    tables = web_shop(6000)
    Path("shop").mkdir()
    for name, table in tables.items():
        saved(table, f"shop/{name}.csv")
    workspace = Workspace.create(Path.cwd())
    workspace.add_buyers("acme", "p0")
    follow = ["lines.amount", "orders.total", "orders.vat"]
    workspace.add_product("shop", "shop", {"articles.price": "2%", "lines.weight_kg": "1%"}, follow=follow)
    assert "about 40 rows of customers" in workspace.grant("p0", "shop", sample=40).after

    def copy_in(release):
        return {name: as_text(Path(release.copies["p0"].uri, f"{name}.csv")) for name in tables}

    sample = copy_in(workspace.publish("shop"))
    assert all(is_true(rows, f"shop/{name}.csv") for name, rows in sample.items())
    assert len(sample["orders"]) == tables["orders"]["customer"].isin(sample["customers"]["customer"]).sum()
    assert len(sample["lines"]) == tables["lines"]["order"].isin(sample["orders"]["order"]).sum()
    assert set(sample["articles"]["article"]) == set(sample["lines"]["article"])
    assert named(workspace, sample["customers"]) == ["p0"]
    assert workspace.trace(sample["lines"]).verdict == "inconclusive"

    workspace.grant("p0", "shop", all_rows=True)
    whole = copy_in(workspace.publish("shop"))
    assert all(len(rows.merge(whole[name])) == len(rows) for name, rows in sample.items())
    assert named(workspace, whole["lines"]) == ["p0"]
