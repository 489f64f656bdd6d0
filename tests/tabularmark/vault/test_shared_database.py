"""The vault in databases as people have them."""

import shutil
import sqlite3
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from pathlib import Path

import psycopg
import pytest

from tabularmark.folder import WorkspaceFolder
from tests.support.servers import free_port
from tests.support.tables import accused

STORED = Path(__file__).parents[2] / "stored" / "format-1"
THEIRS = ["CREATE TABLE alembic_version (version_num varchar(32))", "INSERT INTO alembic_version VALUES ('{}')"]


@pytest.fixture
def database(postgres_server, monkeypatch):
    url = postgres_server()
    monkeypatch.setenv("TABULARMARK_VAULT", url)
    return url


def execute(url, *statements):
    with psycopg.connect(url, autocommit=True) as connection:
        cursor = [connection.execute(statement) for statement in statements][-1]
        return cursor.description and cursor.fetchall()


def use(cli):
    cli("init")
    cli("buyer", "add", "Łódź 東京")
    assert cli("buyer", "list", "--json").json["name"] == "Łódź 東京"
    cli("vault", "verify")


@pytest.mark.parametrize("revision", ["9f2c1a", "0001"])
def test_another_applications_alembic_version_is_left_alone(cli, database, revision):
    execute(database, *(statement.format(revision) for statement in THEIRS))
    use(cli)
    assert execute(database, "SELECT * FROM alembic_version") == [(revision,)]


def test_a_released_vault_in_postgres_gives_up_alembic_version(cli, database):
    use(cli)
    to_revision_0001 = [
        "DROP TABLE tabularmark_version, tabularmark_attempts, tabularmark_moments, segments",
        "DROP TABLE tabularmark_decoys, tabularmark_grants, tabularmark_overlaps",
        "DROP TABLE tabularmark_sheets, tabularmark_commitments, tabularmark_days, tabularmark_namings",
        "DROP TABLE tabularmark_ledger, tabularmark_holdings, tabularmark_rosters, tabularmark_addresses",
        "DROP TABLE tabularmark_corrections, tabularmark_pages",
        "ALTER TABLE buyers DROP display_name, DROP needs_grant",
        "ALTER TABLE releases DROP published, DROP recalled, DROP forgotten, DROP kept_rows",
        "ALTER TABLE alerts DROP buyer",
        "ALTER TABLE copies DROP COLUMN stamp, DROP COLUMN grants, DROP COLUMN state",
    ]
    execute(database, *to_revision_0001, *(statement.format("0001") for statement in THEIRS))
    with ThreadPoolExecutor(4) as pool:
        assert set(pool.map(lambda _: len(WorkspaceFolder.open().vault.buyers.seeds()), range(4))) == {1}
    assert execute(database, "SELECT to_regclass('alembic_version')") == [(None,)]


@pytest.mark.parametrize(
    "change", ["INSERT INTO alembic_version VALUES ('9f2c1a')", "UPDATE alembic_version SET version_num = '9f2c1a'"]
)
def test_a_released_vault_whose_version_table_another_has_used_still_traces(cli, folder, monkeypatch, change):
    shutil.copytree(STORED, folder, dirs_exist_ok=True)
    shutil.copyfile("backup.sqlite", "vault.db")
    monkeypatch.setenv("TABULARMARK_MASTER_KEY", "01" * 32)
    with closing(sqlite3.connect("vault.db", isolation_level=None)) as connection:
        connection.execute(change)
        assert accused(cli("trace", "copy.csv", "--json").json) == ["globex"]
        assert connection.execute("SELECT * FROM alembic_version").fetchall() == [("9f2c1a",)]


def test_tables_under_our_names_are_named_and_a_schema_gets_round_them(cli, database, monkeypatch):
    execute(database, "CREATE TABLE alerts (text text)", "CREATE TABLE keyring (id int)", "CREATE SCHEMA marks")
    assert "keyring, alerts. Give the vault" in cli("init", code=1).err
    monkeypatch.setenv("TABULARMARK_VAULT", f"{database}?options=-csearch_path=marks")
    use(cli)


def test_sql_ascii_works_and_a_narrow_encoding_is_refused_by_name(cli, postgres_server, monkeypatch):
    monkeypatch.setenv("TABULARMARK_VAULT", postgres_server("SQL_ASCII"))
    use(cli)
    monkeypatch.setenv("TABULARMARK_VAULT", postgres_server("LATIN1"))
    assert "is in LATIN1" in cli("init", code=1).err


@pytest.mark.parametrize("form", ["tester:p%40ss,@{dead},{live}/{name}", "tester@/{name}?host={dead}&host={live}"])
def test_a_url_with_several_hosts_reaches_the_one_that_is_up(cli, database, monkeypatch, form):
    live, name = database.partition("@")[2].split("/")
    url = "postgresql://" + form.format(dead=f"127.0.0.1:{free_port()}", live=live, name=name)
    monkeypatch.setenv("TABULARMARK_VAULT", url)
    use(cli)


def test_a_read_only_database_is_not_called_damaged(cli, database):
    execute(database, f"ALTER DATABASE {database.rpartition('/')[2]} SET default_transaction_read_only = on")
    assert "writable" in cli("init", code=1).err


def test_writers_take_turns_whatever_the_default_isolation(cli, database):
    execute(database, f"ALTER DATABASE {database.rpartition('/')[2]} SET default_transaction_isolation = serializable")
    cli("init")
    with ThreadPoolExecutor(6) as pool:
        list(pool.map(lambda number: WorkspaceFolder.open().vault.buyers.add([f"buyer-{number}"]), range(24)))
    assert "24 in audit" in cli("vault", "verify").out
