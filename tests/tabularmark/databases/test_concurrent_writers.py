"""All committed rows are read, whatever else is done to a database meanwhile and wherever it stands."""

import sqlite3
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, suppress
from pathlib import Path

import psycopg
import pyarrow.parquet as pq
import pytest

from tabularmark import Workspace
from tabularmark.databases import read_tables, save_query
from tabularmark.folder import WorkspaceFolder
from tabularmark_core.errors import RetryableError
from tests.support import servers
from tests.support.products import tables_of
from tests.support.tables import sales

PARTITIONED = """
create table first (id int); insert into first values (1);
create table sales (id int) partition by range (id);
create table early partition of sales for values from (1) to (81);
create table late partition of sales for values from (81) to (101);
insert into sales select generate_series(1, 100)
"""
RELOAD = "truncate late; insert into late select generate_series(81, 100)"


@pytest.fixture
def url(postgres_server):
    url = postgres_server()
    with psycopg.connect(url) as connection:
        connection.execute(PARTITIONED)
    return url


def rows_by_table(url, before_each=lambda name: None):
    counts = {}

    def count(name, batches):
        before_each(name)
        counts[name] = sum(batch.num_rows for batch in batches)

    read_tables(url, Path(), count, lambda name: True)
    return counts


def while_a_reload_waits(url, read):
    """The reload has its lock when `read` begins, and commits once that waits for it."""
    with psycopg.connect(url) as loader, ThreadPoolExecutor(1) as thread:
        loader.execute(RELOAD)
        reading = thread.submit(read)
        waiting = "select 1 from pg_locks where not granted and relation = 'late'::regclass"
        servers.wait_for(lambda: loader.execute(waiting).fetchall(), pause=0.02)
        loader.commit()
        return reading.result()


def test_a_partition_cannot_be_reloaded_between_two_tables(url):
    def reload(name):
        with suppress(psycopg.errors.LockNotAvailable), psycopg.connect(url, options="-clock_timeout=100") as loader:
            if name == "first":
                loader.execute(RELOAD)

    assert rows_by_table(url, reload) == {"first": 1, "sales": 100}


def test_a_reload_that_has_begun_is_waited_for(url, tmp_path):
    assert while_a_reload_waits(url, lambda: rows_by_table(url))["sales"] == 100
    while_a_reload_waits(url, lambda: save_query(url, "select * from sales", tmp_path, tmp_path / "rows"))
    assert pq.read_metadata(tmp_path / "rows").num_rows == 100


def test_a_login_with_rights_to_columns_alone_notices_a_reload(url):
    reader = f"reader_{url[-12:]}"
    with psycopg.connect(url) as owner:
        owner.execute(f"create role {reader} login; grant select (id) on sales to {reader}")
    reader_url = url.replace("tester@", f"{reader}@")
    with pytest.raises(RetryableError, match="changed while they were being locked"):
        while_a_reload_waits(url, lambda: rows_by_table(reader_url))
    assert rows_by_table(reader_url) == {"sales": 100}


def test_many_tables_are_read_twice_through_a_pooler(url, tmp_path):
    with psycopg.connect(url) as owner:
        owner.execute("".join(f"create table more_{n} as table first;" for n in range(8)))
    with servers.pgbouncer(url, tmp_path) as pooled:
        assert [len(rows_by_table(pooled)) for _ in range(2)] == [10, 10]


@pytest.mark.parametrize("kind", ["s3", "sftp"])
def test_a_sqlite_product_in_a_store_is_read_with_its_log(folder, request, store, monkeypatch, kind):
    workspace, table = Workspace.create("."), sales(4000)
    workspace.add_buyers("acme", "globex")
    if kind == "s3":
        place = f"s3://{request.getfixturevalue('bucket')}/in"
    else:
        place, access = store(kind)
        for name, value in access.items():
            monkeypatch.setenv(f"TABULARMARK_SFTP_{name.upper()}", value)
    with closing(sqlite3.connect("shop.db")) as connection:
        connection.execute("pragma journal_mode = wal")
        table[:3000].to_sql("sales", connection, index=False)
        connection.execute("pragma wal_checkpoint(truncate)")
        table[3000:].to_sql("sales", connection, index=False, if_exists="append")
        for name in ("shop.db", "shop.db-wal"):
            WorkspaceFolder.open().locate(f"{place}/{name}").write([Path(name).read_bytes()])
    workspace.add_product("shop", f"{place}/shop.db", {"sales.price": "2%"})
    assert len(tables_of(workspace.publish("shop").copies["acme"])["sales"]) == 4000
