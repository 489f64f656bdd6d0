"""What buyers hold after a recall, a resend, a forgetting or a restore."""

from pathlib import Path

import duckdb
import pandas as pd
import pytest
import yaml

from tabularmark import TabularMarkError
from tabularmark.folder import WorkspaceFolder
from tabularmark.vault import maintenance
from tests.support.feeds import (
    LOADER,
    copy_of,
    home,
    is_copy,
    lake,
    latest,
    loaded,
    market,
    named,
    next_day,
    parcels,
    saved,
)

BUYERS = {"whole": {}, "lean": {"changes": True}, "lake": {"format": "delta"}}
DAY = 86_400


def feed(first, **settings):
    workspace = market(first, BUYERS, append=True, trace_from=300, **settings)
    workspace.publish("parcels")
    return workspace


def all_hold(table):
    return is_copy(loaded("lean"), table) and is_copy(lake(), table)


def test_recalling_a_wrong_day_keeps_its_later_correction_and_undoes_its_own(folder):
    first = parcels(600)
    workspace, new = feed(first), parcels(80, 5000)
    before = loaded("lean")
    wrong = workspace.publish("parcels", saved(pd.concat([first[:200], new]).assign(region="north")))
    workspace.publish("parcels", saved(new[:50]))
    workspace.recall("parcels", wrong.id)
    workspace.publish("parcels")
    assert all_hold(pd.concat([first, new[:50]]))
    assert loaded("lean").loc[before.index].equals(before)

    workspace.undo_recall("parcels", wrong.id)
    workspace.publish("parcels")
    assert all_hold(pd.concat([first[200:], pd.concat([first[:200], new[50:]]).assign(region="north"), new[:50]]))
    assert (home("whole") / wrong.id / "manifest.json").exists()
    assert not any("recalled" in latest(buyer) for buyer in BUYERS)


def test_the_rows_of_a_recalled_day_have_the_same_marks_when_it_is_mended(folder):
    workspace = feed(parcels(600))
    day = parcels(900, 5000)
    wrong = workspace.publish("parcels", saved(day.assign(region="north")))
    before = copy_of(wrong, "whole")
    workspace.recall("parcels", wrong.id)
    after = copy_of(workspace.publish("parcels", saved(day[:500])), "whole")
    assert is_copy(after, day[:500])
    assert after.assign(region="north").equals(before[:500])


@pytest.mark.parametrize("then", ["resend", "forget"])
def test_a_recalled_day_stays_recalled(folder, then):
    first = parcels(600)
    workspace = feed(first)
    workspace.recall("parcels", workspace.publish("parcels", saved(parcels(80, 5000), "wrong.csv")).id)
    if then == "forget":
        workspace.forget("parcels", "2999-01-01", confirm=True)
    else:
        workspace.resend("lean", "parcels")
        workspace.resend("lake", "parcels")
    with pytest.raises(TabularMarkError, match="was recalled"):
        workspace.publish("parcels", "wrong.csv")
    new = parcels(30, 9000)
    workspace.publish("parcels", saved(new))
    assert all_hold(pd.concat([first, new]))


def test_rows_that_cannot_be_put_back_stay_and_are_named(folder):
    first = parcels(600)
    workspace = feed(first)
    workspace.forget("parcels", "2999-01-01", confirm=True)
    wrong = workspace.publish("parcels", saved(first[:200].assign(region="north")))
    workspace.recall("parcels", wrong.id)
    warnings = workspace.publish("parcels", saved(first[:0])).warnings
    assert any("For lean, up to 200 row(s) stay" in warning for warning in warnings)
    assert sorted(loaded("lean").index) == sorted(lake().index) == sorted(first.index)


def test_a_resend_with_keep_days_gives_all_the_days_and_leaves_them(folder, later):
    first = parcels(600)
    workspace = feed(first, keep_days=3)
    corrected = first[:100].assign(region="north")
    workspace.publish("parcels", saved(corrected))
    later(10 * DAY)
    for buyer in BUYERS:
        workspace.resend(buyer, "parcels")
    new = parcels(30, 9000)
    workspace.publish("parcels", saved(new))
    assert all_hold(pd.concat([first[100:], corrected, new]))
    assert len(list(home("whole").glob("*/*.csv"))) == 3


def test_a_delta_table_without_ids_is_made_of_all_the_standing_days(folder):
    days = [parcels(rows, 10_000 * day) for day, rows in enumerate([600, 10, 20, 30])]
    workspace = market(days[0], {"lake": {"format": "delta"}}, append=True, row_id=None, trace_from=300)
    releases = [workspace.publish("parcels", saved(day)) for day in days[:3]]
    workspace.recall("parcels", releases[1].id)
    workspace.add_buyers("late", format="delta")
    workspace.resend("late", "parcels")
    workspace.publish("parcels", saved(days[3]))
    assert all(is_copy(lake(buyer), pd.concat([days[0], *days[2:]])) for buyer in ("lake", "late"))


def test_a_feeds_buyer_who_moves_to_changes_starts_with_a_whole_file_and_loses_a_recalled_copy(folder):
    first = parcels(600)
    workspace = feed(first)
    wrong = workspace.publish("parcels", saved(parcels(80, 5000)))
    workspace.change_buyer("whole", changes=True)
    workspace.recall("parcels", wrong.id)
    new = parcels(30, 9000)
    workspace.publish("parcels", saved(new))
    assert not (home("whole") / wrong.id).exists()
    assert is_copy(loaded("whole"), pd.concat([first, new]))


def test_marks_that_a_buyer_still_holds_trace_after_their_release_is_forgotten(folder):
    table = parcels(2000)
    workspace = market(table, BUYERS, marks={"price": "2%"}, trace_from=400)
    workspace.publish("parcels")
    path = Path("datasets/parcels.yaml")
    path.write_text(yaml.safe_dump(yaml.safe_load(path.read_text()) | {"marks": {"weight": 5}}))
    moved = workspace.publish("parcels", saved(table[10:]))
    assert copy_of(moved, "whole")["price"].equals(table["price"][10:])
    workspace.forget("parcels", "2999-01-01", confirm=True)
    assert named(workspace, loaded("lean")) == ["lean"]
    assert named(workspace, copy_of(moved, "whole")) == ["whole"]
    with pytest.raises(TabularMarkError, match="which was forgotten"):
        workspace.evidence(saved(loaded("lean"), "leak.csv"), buyer="lean", out="case.zip")


@pytest.mark.parametrize("append", [False, True])
def test_no_sequence_is_used_again_after_a_restore(folder, append):
    table = parcels(600)
    workspace = market(table, BUYERS, append=append, trace_from=300)
    workspace.publish("parcels")
    opened = WorkspaceFolder.open()
    maintenance.backup(opened.vault, Path("backup.db"))
    workspace.publish("parcels", saved(parcels(50, 5000) if append else next_day(table, 1)))
    manifests = {path: path.read_bytes() for path in Path("deliveries").glob("**/manifest.json")}
    Path("vault.db").unlink()
    maintenance.restore(Path("backup.db"), opened.vault_url, opened.keys)

    today = parcels(50, 9000) if append else next_day(table, 2)
    release = workspace.publish("parcels", saved(today))
    assert [latest(buyer)["sequence"] for buyer in BUYERS] == [3, 3, 3]
    assert "starts afresh" in release.warnings[0]
    assert all(path.read_bytes() == contents for path, contents in manifests.items())
    assert all_hold(pd.concat([table, today]) if append else today)


def test_the_manuals_loaders_read_parquet(folder):
    table = parcels(900)
    workspace = market(table, {"lean": {"changes": True, "format": "parquet"}}, trace_from=300)
    workspace.publish("parcels")
    table = next_day(table, 1)
    workspace.publish("parcels", saved(table))
    database = duckdb.connect()
    assert LOADER["load_with_duckdb"](home("lean"), database) == 2
    assert database.table("feed").df().set_index("id").sort_index().astype(str).equals(loaded("lean").astype(str))
    assert is_copy(loaded("lean"), table)


def test_an_empty_day_can_carry_the_deletes_of_ids_that_are_numbers(folder):
    first, wrong = (parcels(rows, start).set_axis(range(start, start + rows)) for rows, start in ((600, 0), (9, 900)))
    first, wrong = first.rename_axis("id"), wrong.rename_axis("id")
    workspace = market(first, BUYERS | {"lean": {"changes": True, "format": "parquet"}}, append=True, trace_from=300)
    workspace.publish("parcels")
    workspace.recall("parcels", workspace.publish("parcels", saved(wrong)).id)
    workspace.publish("parcels", saved(first[:0]))
    assert is_copy(loaded("lean"), first)
    assert is_copy(lake(), first)


def test_forgetting_leaves_no_source_in_the_scratch_folder(folder):
    table = parcels(600)
    workspace = market(table, BUYERS, append=True, trace_from=300)
    Path("deliveries").mkdir(exist_ok=True)
    Path("deliveries/whole").touch()
    with pytest.raises(TabularMarkError):
        workspace.publish("parcels")
    workspace.forget("parcels", "2999-01-01", confirm=True)
    first_id = table.index[0].encode()
    assert not [path for path in Path(".scratch").rglob("*") if path.is_file() and first_id in path.read_bytes()]
    vault = WorkspaceFolder.open().vault
    assert [vault.days.has_source(day.name) for day in vault.releases.ever("parcels")] == [False]


def test_latest_never_names_a_copy_that_an_undone_recall_has_yet_to_bring_back(folder):
    workspace = feed(parcels(1500))
    first = latest("whole")["release"]
    second = workspace.publish("parcels", saved(parcels(1600)[1500:]))
    workspace.recall("parcels", first)
    workspace.undo_recall("parcels", first)
    workspace.recall("parcels", second.id)
    assert not (home("whole") / "latest.json").exists()


def test_a_buyer_who_leaves_changes_is_warned_of_forgotten_days(folder):
    workspace = feed(parcels(1500))
    (forgotten,) = workspace.forget("parcels", "2999-01-01", confirm=True).releases
    workspace.change_buyer("lean", reset=True)
    warnings = workspace.publish("parcels", saved(parcels(3000)[1500:])).warnings
    assert any(f"could not be delivered: {forgotten} for lean" in warning for warning in warnings)


def test_a_sequence_outlasts_both_its_latest_json_and_the_vault(folder):
    workspace = market(parcels(1500), {"whole": {}})
    maintenance.backup(WorkspaceFolder.open().vault, Path("backup.db"))
    workspace.recall("parcels", workspace.publish("parcels").id)
    opened = WorkspaceFolder.open()
    Path("vault.db").unlink()
    maintenance.restore(Path("backup.db"), opened.vault_url, opened.keys)
    workspace.publish("parcels", saved(parcels(1600)))
    assert latest("whole")["sequence"] == 2
