"""A buyer's copy must not become a source: whoever leaked that would get them named."""

import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import tabularmark
from tabularmark.folder import WorkspaceFolder
from tabularmark.vault import schema
from tabularmark_core.errors import TabularMarkError
from tests.support.tables import accused, contacts, sales

TABLE = sales(6000)
FROM_ACME = r'from the copy of "sales" that acme got.*`copied_from`'


def with_buyers(folder):
    workspace = tabularmark.Workspace.create(folder)
    workspace.add_buyers("acme", "globex")
    return workspace


@pytest.fixture(scope="module")
def first_sale(tmp_path_factory):
    workspace = with_buyers(tmp_path_factory.mktemp("first sale"))
    workspace.add_dataset("sales", TABLE, {"price": "2%"})
    return workspace, pd.read_parquet(workspace.publish("sales", TABLE).copies["acme"].uri)


@pytest.fixture
def copy(first_sale):
    """Acme's copy of "sales"."""
    return first_sale[1]


@pytest.fixture
def workspace(first_sale, folder):
    """One in which "sales" is published."""
    return tabularmark.Workspace.open(shutil.copytree(first_sale[0].folder, folder, dirs_exist_ok=True))


def others(rows):
    return sales(rows, seed=1).assign(sale_id=lambda frame: "other " + frame["sale_id"])


def disguised(frame):
    frame = frame.assign(sale_id=np.arange(len(frame))[::-1]).iloc[:, ::-1]
    return frame.rename(columns=lambda name: name if name == "area_m2" else f"x{len(name)}{name[::-1]}")


SOURCES = {
    "whole": lambda copy: copy,
    "in another unit": lambda copy: disguised(copy.assign(price=copy["price"] / 1000)),
    "a part among the unmarked rows": lambda copy: pd.concat([TABLE[:5000], copy[5000:]]),
    "a part beside the same rows unmarked": lambda copy: pd.concat([TABLE, copy[:1000], TABLE]),
    "a part among near twins": lambda copy: pd.concat([TABLE.assign(price=TABLE["price"] + 700)[800:], copy[:800]]),
    "a part too small for the sample": lambda copy: pd.concat([others(25_000), copy[:800]]),
    "such a part under other names and ids": lambda copy: disguised(pd.concat([copy[:800], others(25_000)])),
}


@pytest.mark.parametrize("kind", SOURCES)
def test_a_source_that_names_a_buyer_is_refused_before_anything_is_committed(workspace, copy, kind, monkeypatch):
    monkeypatch.setattr("tabularmark_core.profiling.profile._SAMPLE_ROWS", (500, 500))
    table = SOURCES[kind](copy)
    workspace.add_dataset("resold", table, {"area_m2": 1})
    with pytest.raises(TabularMarkError, match=FROM_ACME):
        workspace.publish("resold", table)
    assert [release.dataset for release in WorkspaceFolder.open().vault.releases.all()] == ["sales"]


def test_a_dataset_s_own_copy_is_no_next_release(workspace, copy):
    with pytest.raises(TabularMarkError, match=FROM_ACME):
        workspace.publish("sales", pd.concat([TABLE[:5000], copy[5000:]]))


def test_a_table_of_a_product_takes_no_rows_from_the_copy_of_another(folder):
    workspace, source = with_buyers(folder), folder / "source"
    source.mkdir()
    for name, table in {"north": TABLE, "people": contacts(300), "south": others(3000)}.items():
        table.to_csv(source / f"{name}.csv", index=False)
    workspace.add_product("shop", source, {"north.price": "2%", "south.price": "2%"})
    copy = pd.read_csv(Path(workspace.publish("shop").copies["acme"].uri, "north.csv"))
    pd.concat([others(3000), copy[:1500]]).to_csv(source / "south.csv", index=False)
    with pytest.raises(TabularMarkError, match=r'south\.csv was made.*"shop/north" that acme got'):
        workspace.publish("shop")


@pytest.mark.parametrize("marks", [{"withhold": "5%"}, {"plant": contacts(200, seed=1)}])
def test_row_marks_give_a_copy_away_in_any_letter_case(folder, marks):
    workspace = with_buyers(folder)
    people = contacts(4000)
    workspace.add_dataset("sales", people, **marks)
    copy = pd.read_parquet(workspace.publish("sales", people).copies["acme"].uri).map(str.upper)
    workspace.add_dataset("resold", copy, withhold="5%")
    with pytest.raises(TabularMarkError, match=FROM_ACME):
        workspace.publish("resold", copy)


def test_with_the_override_the_shared_marks_accuse_nobody_and_the_leaker_is_named(workspace, copy, cli, tmp_path):
    workspace.add_dataset("resold", copy[:4000], {"area_m2": 1}, copied_from=["sales"])
    release = workspace.publish("resold", copy[:4000])
    assert "accuse nobody from now on" in " ".join(release.warnings)
    cli("vault", "rotate-key")
    cli("vault", "backup", tmp_path / "backup")
    (workspace.folder / "vault.db").unlink()
    cli("vault", "restore", tmp_path / "backup")

    leak = pd.read_parquet(release.copies["globex"].uri)
    assert accused(workspace.trace(leak)) == ["globex"]
    without_its_own_marks = workspace.trace(leak.drop(columns="area_m2"))
    assert without_its_own_marks.verdict == "inconclusive"
    assert accused(workspace.trace(copy[4000:])) == ["acme"]
    assert "marks accuse nobody, as a source" in " ".join(workspace.publish("sales", TABLE[:-1]).warnings)


def test_a_part_too_small_to_name_its_buyer_loses_the_marks_that_it_shows(workspace, copy):
    changed = np.flatnonzero(copy["price"] != TABLE["price"])
    for count in range(4, 40, 2):
        table = TABLE.assign(price=TABLE["price"].mask(TABLE.index.isin(changed[:count]), copy["price"]))
        if warnings := [text for text in workspace.publish("sales", table).warnings if "may come from a copy" in text]:
            break
    assert warnings
    assert len(WorkspaceFolder.open().vault.overlaps.void_marks("sales")) == count


def test_datasets_that_share_rows_are_warned_of_and_others_are_not(workspace, copy):
    def warnings(name, table):
        workspace.add_dataset(name, table, {"area_m2": 1})
        return [text for text in workspace.publish(name, table).warnings if "shares about" in text]

    assert warnings("others", others(3000)) == []
    (warning,) = warnings("flats", TABLE[TABLE["kind"] == "flat"])
    assert 'rows with "sales". A buyer of both can undo' in warning
    assert not len(WorkspaceFolder.open().vault.overlaps.void_marks("sales"))


def test_values_that_move_onto_their_marks_by_chance_stop_no_release(folder):
    workspace = with_buyers(folder)
    table = TABLE.assign(stock=np.random.default_rng(0).integers(100, 900, len(TABLE)))
    workspace.add_dataset("stock", table, {"stock": 1}, row_id="sale_id")
    for day in range(3):
        table["stock"] += np.random.default_rng(day).integers(-1, 2, len(table))
        assert workspace.publish("stock", table).made == 2


def sums(rows):
    return rows.groupby(["built", "kind"])[["price", "area_m2"]].sum().reset_index()


IN_OTHER_FORMS = {
    "sums": sums,
    "means in a pivot table": lambda rows: rows.pivot_table("price", "built", "kind").reset_index(),
    "a pivot table with many cells of one row": lambda rows: rows.pivot_table(
        "price", "built", "district", "sum"
    ).reset_index(),
    "sums under joined labels": lambda rows: (
        rows.groupby(rows["kind"].str.upper() + " " + rows["built"].astype(str))["price"].sum().reset_index()
    ),
    "a long table": lambda rows: rows[["sale_id", "price", "area_m2", "station_km"]].melt("sale_id"),
    "sentences": lambda rows: pd.DataFrame({"note": rows["sale_id"] + " went for " + rows["price"].astype(str)}),
}


@pytest.mark.parametrize("form", IN_OTHER_FORMS)
def test_a_copy_is_no_source_in_any_form_in_which_it_would_be_traced(workspace, copy, form, monkeypatch):
    monkeypatch.setattr("tabularmark_core.profiling.profile._SAMPLE_ROWS", (7000, 7000))
    monkeypatch.setattr("tabularmark_core.profiling.profile._SAMPLE_CELLS", 0)
    table = IN_OTHER_FORMS[form](copy)
    assert accused(workspace.trace(table)) == ["acme"]
    workspace.add_dataset("resold", table, withhold="20%", if_untraceable="deliver")
    with pytest.raises(TabularMarkError, match=FROM_ACME):
        workspace.publish("resold", table)


def test_answers_to_look_ups_are_no_source(workspace, copy, tmp_path):
    asked = pd.read_csv(workspace.probe("sales", tmp_path / "sheet.csv", source=TABLE).file).drop(columns="price")
    answers = asked.merge(copy[[*asked, "price"]]).assign(price=lambda rows: rows["price"] * 1.1)
    workspace.add_dataset("resold", answers, withhold="20%", if_untraceable="deliver")
    with pytest.raises(TabularMarkError, match=FROM_ACME):
        workspace.publish("resold", answers)


def test_sums_of_the_source_are_published_and_those_of_a_copy_only_with_the_override(workspace, copy):
    workspace.add_dataset("sums", sums(TABLE), {"area_m2": "1%"}, buyers=["globex"])
    assert "accuse nobody" not in str(workspace.publish("sums", sums(TABLE)))
    with pytest.raises(TabularMarkError, match=FROM_ACME):
        workspace.publish("sums", sums(copy))
    with (workspace.folder / "datasets" / "sums.yaml").open("a") as settings:
        settings.write("copied_from: [sales]\n")
    leak = pd.read_parquet(workspace.publish("sums", sums(copy)).copies["globex"].uri)
    assert accused(workspace.trace(leak)) == ["globex"]
    assert accused(workspace.trace(leak.drop(columns="area_m2"))) == []


def test_a_summary_that_cannot_be_checked_is_a_question(workspace, copy):
    with WorkspaceFolder.open().vault.database.write() as connection:
        connection.execute(schema.copies.update().values(uri=str(workspace.folder / "gone")))
    workspace.add_dataset("sums", sums(TABLE), {"area_m2": "1%"})
    with pytest.raises(TabularMarkError, match=r'looks like a summary of "sales".*`not_copied_from`'):
        workspace.publish("sums", sums(TABLE))
    with (workspace.folder / "datasets" / "sums.yaml").open("a") as settings:
        settings.write("not_copied_from: [sales]\n")
    assert workspace.publish("sums", sums(TABLE)).made == 2


def restored(cli):
    Path("vault.db").unlink()
    return cli("vault", "restore", "backup.db").err


def test_settings_that_a_restored_vault_knows_nothing_of_stop_the_marks_they_name(workspace, copy, cli):
    cli("vault", "backup", "backup.db")
    workspace.add_buyers("late")
    workspace.add_dataset("resold", copy[:3000], {"area_m2": 1}, copied_from=["sales"], buyers=["globex", "late"])
    assert accused(workspace.trace(copy)) == ["acme"]
    leak = pd.read_parquet(workspace.publish("resold", copy[:3000]).copies["globex"].uri)
    shutil.rmtree("datasets/void")  # as where the settings came back from git without it
    said = restored(cli)
    assert 'knows nothing of "resold"' in said
    assert "lacks the buyer(s) late" in said
    assert 'knows nothing of "resold"' in cli("doctor", code=1).out
    finding = workspace.trace(leak)
    assert finding.verdict == "inconclusive"
    assert "accuse nobody for now" in finding.explanation

    workspace.add_buyers("late")
    workspace.publish("resold", copy[:3000])
    assert "acme" not in accused(workspace.trace(leak))
    assert accused(workspace.trace(copy[3000:])) == ["acme"]
    restored(cli)
    workspace.remove_dataset("resold")
    assert accused(workspace.trace(copy[3000:])) == []


def test_void_marks_outlast_a_restore_from_between_two_releases(workspace, copy, cli):
    workspace.add_dataset("resold", copy[:1500], {"area_m2": 1}, copied_from=["sales"], buyers=["globex"])
    workspace.publish("resold", copy[:1500])
    cli("vault", "backup", "backup.db")
    second = workspace.publish("resold", copy[1500:3500])
    assert f'Buyers have release {second.id} of "resold", which the vault lacks' in restored(cli)
    assert accused(workspace.trace(second.copies["globex"].uri)) == []
    assert accused(workspace.trace(copy[3500:])) == ["acme"]
