"""The vault, on SQLite and on PostgreSQL."""

import shutil
import sqlite3
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from pathlib import Path

import pandas as pd
import pytest
import sqlalchemy as sa
from alembic.autogenerate import compare_metadata
from alembic.migration import MigrationContext

from tabularmark.folder import WorkspaceFolder
from tabularmark.vault import schema
from tabularmark.vault.connection import transaction
from tabularmark.vault.findings import Drop
from tabularmark.vault.migrating import revision_of
from tabularmark_core.changes.roster import ids_of
from tabularmark_core.codebook.segments import unpack_rows
from tabularmark_core.codebook.synopsis import SYNOPSIS, Synopsis, fingerprints
from tabularmark_core.errors import TabularMarkError
from tests.support.interrupted import Interrupted, kill
from tests.support.tables import accused, as_text, sales

TESTS = Path(__file__).parents[2]


@pytest.fixture(params=["sqlite", "postgres"], autouse=True)
def backend(request, monkeypatch):
    """Calling it points the workspace at a new, empty place for a vault."""
    numbers = iter(range(100))

    def move():
        sqlite = request.param == "sqlite"
        place = f"vault-{next(numbers)}.db" if sqlite else request.getfixturevalue("postgres_server")()
        monkeypatch.setenv("TABULARMARK_VAULT", place)

    move()
    return move


def execute(*statements):
    with transaction(WorkspaceFolder.open().vault_url) as connection:
        for statement in statements:
            connection.execute(sa.text(statement))


def test_the_migrations_build_the_schema(cli):
    cli("init")
    with WorkspaceFolder.open().vault.database.read() as connection:
        context = MigrationContext.configure(connection, opts={"version_table": schema.VERSION_TABLE})
        assert (compare_metadata(context, schema.metadata), context.get_current_revision()) == ([], schema.REVISION)


def test_a_wrong_or_missing_key_is_an_error_and_never_a_fresh_key(cli, folder, monkeypatch):
    cli("init")
    key = folder / "master.key"
    assert key.stat().st_mode & 0o777 == 0o600
    assert "master.key" in (folder / ".gitignore").read_text().split()
    secret = key.read_text()
    key.unlink()
    for command in (["init"], ["buyer", "add", "acme"]):
        assert "is missing" in cli(*command, code=1).err
        assert not key.exists()
    monkeypatch.setenv("TABULARMARK_MASTER_KEY", "ab" * 32)
    assert "is not the key of the vault" in cli("buyer", "add", "acme", code=1).err
    monkeypatch.setenv("TABULARMARK_MASTER_KEY", secret)
    cli("buyer", "add", "acme")


def test_a_missing_vault_is_not_made_in_passing_and_a_newer_one_is_refused(cli, backend):
    cli("init")
    execute("UPDATE tabularmark_version SET version_num = '9999'")
    assert "newer TabularMark" in cli("buyer", "list", code=1).err
    backend()
    assert "There is no vault" in cli("buyer", "list", code=1).err


def test_a_secret_opens_only_in_its_own_row(cli):
    cli("init")
    cli("buyer", "add", "acme", "globex")
    execute("UPDATE buyers SET secret = (SELECT secret FROM buyers WHERE name = 'acme') WHERE name = 'globex'")
    assert '"globex"' in cli("vault", "verify", code=1).err


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ('UPDATE audit SET entry = \'{"event": ""}\' WHERE id = 1', "changed at entry 1"),
        ("DELETE FROM audit WHERE id = 2", "lost its last"),
    ],
)
def test_the_audit_trail_refuses_changes_and_shows_forced_ones(cli, change, words):
    cli("init")
    cli("buyer", "add", "acme")
    cli("buyer", "retire", "acme")
    with pytest.raises(TabularMarkError, match="append-only"):
        execute(change)
    cli("vault", "verify")
    on_sqlite = ["DROP TRIGGER audit_no_update", "DROP TRIGGER audit_no_delete"]
    execute(
        *on_sqlite
        if WorkspaceFolder.open().vault_url.drivername == "sqlite"
        else ["DROP TRIGGER audit_append_only ON audit"],
        change,
    )
    assert words in cli("vault", "verify", code=1).err


def test_concurrent_workers_keep_one_key_one_claim_and_a_whole_trail(cli):
    cli("init")
    drops = [Drop.of(f"file-{number}", "") for number in range(12)]
    WorkspaceFolder.open().vault.drops.add(drops)

    def work(number):
        vault = WorkspaceFolder.open().vault
        vault.buyers.add([f"buyer-{number}"])
        return vault.releases.dataset_key("sales"), next(drop.id for drop in drops if vault.drops.claim(drop.id))

    with ThreadPoolExecutor(6) as pool:
        keys, claims = zip(*pool.map(work, range(12)), strict=True)
    assert (len(set(keys)), len(set(claims))) == (1, 12)
    assert "12 in audit" in cli("vault", "verify").out


def test_copies_are_traced_after_rotation_backup_and_restore(shop, folder, backend):
    copy = shop("publish", "sales", "--json").json["copies"][1]["uri"]
    shop("investigate", copy)
    stale, old_key = WorkspaceFolder.open().vault, (folder / "master.key").read_text()
    shop("vault", "rotate-key")
    assert (folder / "master.key").read_text() != old_key == next(folder.glob("master.key.until-*")).read_text()
    with pytest.raises(TabularMarkError, match="is not the key"):
        stale.buyers.add(["late"])
    shop("vault", "backup", "backup.db")
    assert "already exists" in shop("vault", "backup", "backup.db", code=1).err
    assert "is in use" in shop("vault", "restore", "backup.db", code=1).err
    before = [shop(*command).out for command in (["vault", "audit"], ["findings"], ["releases"])]
    backend()
    shop("vault", "restore", "backup.db")
    assert [shop(*command).out for command in (["vault", "audit"], ["findings"], ["releases"])] == before
    assert {"release", "delivery", "finding"} <= {entry["event"] for entry in shop("vault", "audit").lines}
    assert accused(shop("investigate", copy, "--json").json) == ["globex"]
    shop("vault", "verify")


@pytest.mark.parametrize("point", [["tabularmark.vault.audit", "Audit.append"], ["pathlib", "Path.replace"]], ids=str)
def test_a_rotation_that_is_killed_loses_nothing(cli, forks, folder, point):
    cli("init")
    cli("buyer", "add", "acme")
    seeds = WorkspaceFolder.open().vault.buyers.seeds()
    assert Interrupted(forks, kill, *point, 1, "vault", "rotate-key").wait() == -9
    assert WorkspaceFolder.open().vault.buyers.seeds() == seeds
    cli("vault", "rotate-key")
    assert WorkspaceFolder.open().vault.buyers.seeds() == seeds
    assert not (folder / "master.key.new").exists()


@pytest.mark.parametrize(("format", "releases"), [("format-1", 1), ("format-2", 2), ("revision-0003", 2)])
def test_a_vault_and_a_copy_in_each_format_still_trace(cli, folder, monkeypatch, format, releases):
    stored = TESTS / "stored" / format
    shutil.copytree(stored, folder, dirs_exist_ok=True)
    monkeypatch.setenv("TABULARMARK_MASTER_KEY", "01" * 32)
    cli("vault", "restore", "backup.sqlite")
    finding = cli("trace", "copy.csv", "--json").json
    assert accused(finding) == ["globex"]
    assert finding["key_rows_matched"] == finding["key_rows"]
    assert accused(cli("findings", "--json").json) == ["globex"]
    assert cli("dataset", "list", "--json").json["releases"] == releases


def test_a_stored_vault_with_every_kind_of_mark_and_a_grant_still_traces(cli, folder, monkeypatch):
    shutil.copytree(TESTS / "stored" / "revision-0004", folder, dirs_exist_ok=True)
    monkeypatch.setenv("TABULARMARK_MASTER_KEY", "01" * 32)
    cli("vault", "restore", "backup.sqlite")
    copy = as_text("copy.csv")
    copy[["order"]].map(str.lower).to_csv("rows.csv", index=False)
    copy[["customer", "credit_limit"]].drop_duplicates().to_csv("entities.csv", index=False)
    findings = cli("trace", "copy.csv", "rows.csv", "entities.csv", "--json").lines
    assert list(map(accused, findings)) == [["globex"]] * 3
    assert cli("buyer", "grants", "--json").json["where"] == ["region=E,N,S"]
    assert WorkspaceFolder.open().vault.decoys.of("orders").num_rows == 100


def test_a_stored_vault_with_an_overlap_still_names_only_the_leaker(cli, folder, monkeypatch):
    shutil.copytree(TESTS / "stored" / "revision-0005", folder, dirs_exist_ok=True)
    monkeypatch.setenv("TABULARMARK_MASTER_KEY", "01" * 32)
    cli("vault", "restore", "backup.sqlite")
    as_text("copy.csv").drop(columns=["unit_price", "total"]).to_csv("with_acme_s_marks.csv", index=False)
    assert list(map(accused, cli("trace", "copy.csv", "with_acme_s_marks.csv", "--json").lines)) == [["globex"], []]
    execute("DELETE FROM tabularmark_overlaps")
    assert "from orders" in cli("vault", "verify", code=1).err
    assert accused(cli("trace", "with_acme_s_marks.csv", "--json").json) == ["acme"]  # which the record prevents


def test_a_stored_vault_goes_on_with_its_changes_and_traces_a_recalled_release(cli, folder, monkeypatch):
    shutil.copytree(TESTS / "stored" / "revision-0007", folder, dirs_exist_ok=True)
    monkeypatch.setenv("TABULARMARK_MASTER_KEY", "01" * 32)
    cli("vault", "restore", "backup.sqlite")
    assert accused(cli("trace", "copy.csv", "--json").json) == ["globex"]
    assert [line["state"] for line in cli("releases", "--json").lines] == ["current", "recalled"]
    vault = WorkspaceFolder.open().vault
    holding, roster = vault.holdings.after(vault.ledger.last("parcels")["globex"])
    (ids,) = ids_of(vault.holdings.roster(roster).ids, holding.held)
    assert len(ids) == 630
    assert set(ids.to_pylist()) > set(as_text("copy.csv")["id"][-10:])
    assert list(vault.buyers.addresses()) == ["initech"]
    assert "Globex, Inc." in vault.buyers.titles()["globex"]


@pytest.mark.parametrize(
    ("stamp", "state"), [("wanted again", "owed"), ("collected", "collected"), ("1:2", "delivered")]
)
def test_the_words_that_stood_in_a_stamp_become_its_state(cli, folder, monkeypatch, stamp, state):
    shutil.copytree(TESTS / "stored" / "revision-0008", folder, dirs_exist_ok=True)
    monkeypatch.setenv("TABULARMARK_MASTER_KEY", "01" * 32)
    with closing(sqlite3.connect("backup.sqlite")) as backup, backup:
        backup.execute("UPDATE copies SET stamp = ?", [stamp])
    cli("vault", "restore", "backup.sqlite")
    vault = WorkspaceFolder.open().vault
    copies = vault.copies.all(vault.releases.all()[0].name)
    assert {(copy.state, copy.stamp) for copy in copies} == {(state, stamp if state == "delivered" else None)}


def test_a_stored_product_traces_by_the_echoes_of_its_marks(cli, folder, monkeypatch):
    shutil.copytree(TESTS / "stored" / "product", folder, dirs_exist_ok=True)
    monkeypatch.setenv("TABULARMARK_MASTER_KEY", "01" * 32)
    cli("vault", "restore", "backup.sqlite")
    findings = cli("trace", "copy", "copy/orders.csv", "--json").lines
    assert [(accused(finding), finding["dataset"]) for finding in findings] == [(["globex"], "shop")] * 2


def test_a_vault_in_the_first_format_migrates_and_its_dataset_gains_density(cli, folder, monkeypatch, prefect):
    shutil.copytree(TESTS / "stored" / "format-1", folder, dirs_exist_ok=True)
    monkeypatch.setenv("TABULARMARK_MASTER_KEY", "01" * 32)
    if WorkspaceFolder.open().vault_url.drivername == "sqlite":
        shutil.copyfile("backup.sqlite", WorkspaceFolder.open().vault_url.database)
    else:
        cli("vault", "restore", "backup.sqlite")
    old = cli("trace", "copy.csv", "--json").json
    assert revision_of(WorkspaceFolder.open().vault_url) == schema.REVISION
    assert old["rows_copied"] == 400
    assert cli("findings", "--json").json["rows_copied"] is None

    pd.concat([sales(400), sales(30_000, seed=1)]).to_csv("sales.csv", index=False)
    release = cli("publish", "sales", "--json").json
    assert "more densely" in release["warnings"][0]
    copy = as_text(next(copy["uri"] for copy in release["copies"] if copy["buyer"] == "globex"))
    before, source = as_text("copy.csv"), as_text("sales.csv").head(400)
    assert (before != source).sum().sum() > 100
    assert copy.head(400)[before != source].equals(before[before != source])
    copy.tail(1000).to_csv("teaser.csv", index=False)
    again, teaser = cli("trace", "copy.csv", "teaser.csv", "--json").lines
    assert (accused(again), again["release"]) == (["globex"], old["release"])
    assert (accused(teaser), teaser["release"]) == (["globex"], release["release"])
    cli("vault", "verify")


def test_a_lost_segment_is_noticed(shop, source):
    copy = shop("publish", "sales", "--json").json["copies"][0]["uri"]
    execute("DELETE FROM segments")
    for command in (["vault", "verify"], ["trace", copy]):
        assert "lost some of its segments" in shop(*command, code=1).err


def test_a_stored_vault_keeps_its_signing_key_its_sheets_and_its_synopses(cli, folder, monkeypatch):
    shutil.copytree(TESTS / "stored" / "revision-0008", folder, dirs_exist_ok=True)
    monkeypatch.setenv("TABULARMARK_MASTER_KEY", "01" * 32)
    cli("vault", "restore", "backup.sqlite")
    assert cli("vault", "public-key").out == Path("key.pem").read_text()
    assert cli("trace", "answers.csv", "--json").json["derived"][0]["kind"] == "look-ups"
    cli("evidence", "answers.csv", "--buyer", "globex", "--out", "again.zip")
    for case in ("case.zip", "again.zip"):
        checked = cli("verify", case, "--key", "key.pem", "--manifest", "download/manifest.json", "--json").json
        assert accused(checked) == ["globex"]
    codebooks = WorkspaceFolder.open().vault.codebooks
    for name in codebooks.standing("rides").segment_names:
        synopsis, kept = Synopsis.unpacked(codebooks.segment(name + SYNOPSIS)), unpack_rows(codebooks.segment(name))
        assert synopsis.has(("ride",), fingerprints(kept.rows[:, :1])).all()
