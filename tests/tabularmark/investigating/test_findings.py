"""A finding says all that was seen, and no more."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from tabularmark import DeliveryError, Workspace
from tests.support.tables import accused, contacts, sales

ROWS = 2500
PRICE = {"price": "2%"}


@pytest.fixture
def workspace(folder):
    workspace = Workspace.create(folder)
    workspace.add_buyers("acme", "globex")
    return workspace


def sold(workspace, name, table, marks=PRICE, **options):
    workspace.add_dataset(name, table, marks, **options)
    return copies_of(workspace.publish(name, table))


def copies_of(release):
    return {buyer: pd.read_parquet(copy.uri) for buyer, copy in release.copies.items()}


def test_each_dataset_in_a_file_names_its_own_leaker(workspace, cli, tmp_path):
    first, second = sold(workspace, "north", sales(ROWS)), sold(workspace, "south", sales(ROWS, seed=1))
    leak = tmp_path / "leak.csv"
    pd.concat([first["acme"], second["globex"][:800]]).to_csv(leak, index=False)
    finding = cli("trace", leak, "--json", "--report").json
    assert [(entry["buyer"], entry["dataset"]) for entry in finding["accused"]] == [
        ("acme", "north"),
        ("globex", "south"),
    ]
    assert "/globex/south/" in Path(finding["report"]).read_text()

    grown = workspace.publish("north", pd.concat([sales(ROWS), sales(100, seed=2)], ignore_index=True))
    said = cli("trace", grown.copies["acme"].uri).err  # a whole copy has no room for a second leak
    assert "Comparing with north" in said
    assert "south" not in said


def test_a_join_of_two_datasets_does_not_point_at_the_source(workspace):
    by_price = sold(workspace, "prices", sales(ROWS))["acme"]
    assert workspace.trace(sales(ROWS)).verdict == "unmarked"
    by_area = sold(workspace, "areas", sales(ROWS), {"area_m2": 1})["acme"]
    finding = workspace.trace(by_price.assign(price=by_area["price"]))
    assert finding.verdict == "inconclusive"
    assert "joining the two" in finding.explanation


def test_medians_over_releases_do_not_point_at_the_source(workspace):
    workspace.add_dataset("daily", sales(ROWS).assign(day=0), PRICE)
    (workspace.folder / "datasets/daily.yaml").write_text("marks: {price: 2%}\nrules: []\nif_marks_move: deliver")
    days = [copies_of(workspace.publish("daily", sales(ROWS).assign(day=day)))["acme"] for day in range(3)]
    finding = workspace.trace(days[0].assign(price=np.median([copy["price"] for copy in days], axis=0)))
    assert (finding.verdict, accused(finding)) in (("inconclusive", []), ("traced", ["acme"]))
    assert "from release to release" in workspace.trace(sales(ROWS).assign(day=0)).explanation


def test_dropped_decoys_do_not_point_at_the_source(workspace):
    people = contacts(ROWS + 300)
    copy = sold(workspace, "people", people[:ROWS], None, plant=people[ROWS:])["acme"]
    finding = workspace.trace(copy[copy["email"].isin(people["email"][:ROWS])])
    assert finding.verdict == "inconclusive"
    assert "drops decoys" in finding.explanation


def test_a_release_that_never_arrived_is_not_named(workspace, monkeypatch):
    workspace.add_dataset("sales", sales(ROWS), PRICE, buyers=["acme"])
    first = workspace.publish("sales", sales(ROWS))
    monkeypatch.setenv("TABULARMARK_DELIVERIES", first.copies["acme"].uri)  # a file, so nothing can go under it
    with pytest.raises(DeliveryError):
        workspace.publish("sales", sales(ROWS)[:1000])
    finding = workspace.trace(copies_of(first)["acme"][:1000])
    assert (accused(finding), finding.release) == (["acme"], first.id)


def test_one_marked_column_brings_the_withhold_that_covers_it(workspace):
    table = sales(ROWS).astype({"price": str})
    added = workspace.add_dataset("sales", table, PRICE)
    assert any("--withhold 5% would still trace" in warning for warning in added.warnings)
    assert accused(workspace.trace(copies_of(workspace.publish("sales", table))["acme"])) == ["acme"]


def test_marks_are_sized_for_noise_and_say_what_that_costs(workspace):
    random = np.random.default_rng(0)
    table = pd.DataFrame(random.gamma(3, 40, (ROWS, 6)).round(2), columns=list("abcdef"))
    added = workspace.add_dataset("readings", table, survive_noise="10%")
    assert "To outlast noise of 10%" in added.saving
    assert not any("noise" in warning for warning in added.warnings)
    copy = copies_of(workspace.publish("readings", table))["acme"]
    assert accused(workspace.trace(copy + random.normal(0, 0.1 * copy.std(), copy.shape))) == ["acme"]

    noised = table + random.normal(0, 0.1 * table.std(), table.shape)
    assert workspace.trace(noised).verdict == "inconclusive"
    small = workspace.add_dataset("small", table * 2, {"a": 0.1}, survive_noise="10%")
    assert any("was tried, and could not be traced" in warning for warning in small.warnings)
