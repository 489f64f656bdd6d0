"""A query as a source."""

import sqlite3
from contextlib import closing
from datetime import UTC, date, datetime, time
from decimal import Decimal
from pathlib import Path

import pandas as pd
import psycopg
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

import tabularmark
from tabularmark.databases import save_query
from tabularmark_core.errors import RetryableError, TabularMarkError
from tests.support.tables import accused, contacts, sales

SALES = """
create table sales as select n as id, (100 + n * 7919 % 90001 / 100.0)::numeric(9, 2) as price, md5(n::text) as code,
    timestamptz '2025-01-01 00:00+02' + n * interval '61 s' as sold from generate_series(1, {rows}) as n
"""


@pytest.fixture
def workspace(folder):
    made = tabularmark.Workspace.create(folder)
    made.add_buyers("acme", "globex")
    return made


def database(postgres_server, *statements):
    url = postgres_server()
    with psycopg.connect(url, autocommit=True) as connection:
        for statement in statements:
            connection.execute(statement)
    return url


def store(frame, file):
    with closing(sqlite3.connect(file)) as connection:
        frame.to_sql("t", connection, index=False, if_exists="replace")
    return f"sqlite:///{file}"


def rows_of(url, query, folder):
    save_query(url, query, folder, folder / "rows")
    return pq.read_table(folder / "rows")


@pytest.mark.parametrize(
    "session", ["", "-cDateStyle=German -cTimeZone=Asia/Kolkata -cbytea_output=escape -cextra_float_digits=0"]
)
def test_postgresql_s_types_nulls_and_texts_arrive_as_they_are(postgres_server, tmp_path, monkeypatch, session):
    monkeypatch.setenv("PGOPTIONS", session)
    wanted = {
        "12345678901234567890.10": (pa.decimal128(38, 2), Decimal("12345678901234567890.10")),
        "1.125::numeric": (pa.decimal128(38, 3), Decimal("1.125")),
        "9007199254740993": (pa.int64(), 9007199254740993),
        "0.1::float8 + 0.2": (pa.float64(), 0.1 + 0.2),
        "timestamptz '9999-12-31 23:00+02'": (pa.timestamp("us", "UTC"), datetime(9999, 12, 31, 21, tzinfo=UTC)),
        "timestamp '2025-01-02 03:04:05.678901'": (pa.timestamp("us"), datetime(2025, 1, 2, 3, 4, 5, 678901)),
        "date '1500-02-03'": (pa.date32(), date(1500, 2, 3)),
        "time '10:30'": (pa.time64("us"), time(10, 30)),
        "timestamptz '1800-01-01 12:00Z'": (pa.timestamp("us", "UTC"), datetime(1800, 1, 1, 12, tzinfo=UTC)),
        "interval '14 months -3 days 100:00:01.5'": (pa.string(), "P1Y2M-3DT100H1.5S"),
        "interval '-13 months -00:10:00'": (pa.string(), "P-1Y-1MT-10M"),
        "interval '0'": (pa.string(), "PT0S"),
        "false": (pa.bool_(), False),
        "''": (pa.string(), ""),
        "E'a,\"b\"\\n100% NA'": (pa.string(), 'a,"b"\n100% NA'),
        "'\\x00ff'::bytea": (pa.binary(), b"\0\xff"),
        "md5('')::uuid": (pa.string(), "d41d8cd9-8f00-b204-e980-0998ecf8427e"),
        "array[1, 2]": (pa.string(), "{1,2}"),
    }
    columns = ", ".join(f"{expression} as c{index}" for index, expression in enumerate(wanted))
    query = f"select {columns} union all select {', '.join(['null'] * len(wanted))} -- and a comment\n;"
    table = rows_of(postgres_server(), query, tmp_path)
    assert [column.to_pylist() for column in table.columns] == [[value, None] for _, value in wanted.values()]
    assert table.schema.types == [kind for kind, _ in wanted.values()]


@pytest.mark.parametrize(
    ("query", "words"),
    [
        ("select * from nowhere", "does not exist"),
        ("select nextval('numbers')", "read-only transaction"),
        ("select 1) as q; commit; drop table sales; select * from (select 1", "multiple commands"),
        ("select id, id from sales", 'two columns called "id"'),
        ("select code::int from sales", "InvalidTextRepresentation"),
        ("select 'infinity'::date as ends", '"ends" has a value that Parquet cannot hold'),
        ("select 1.5 as rate union all select 'NaN'", '"rate" has NaN or infinity'),
    ],
)
def test_a_query_that_writes_or_fails_is_refused_without_a_cell(postgres_server, tmp_path, query, words):
    url = database(postgres_server, SALES.format(rows=3), "create sequence numbers")
    with pytest.raises(TabularMarkError, match=words) as refusal:
        rows_of(url, query, tmp_path)
    assert "c4ca4238" not in str(refusal.value)
    assert rows_of(url, "table sales", tmp_path).num_rows == 3


def test_a_table_is_sold_from_postgresql_with_a_password_that_is_kept_nowhere(
    cli, postgres_server, monkeypatch, prefect
):
    url = database(postgres_server, SALES.format(rows=4000)).replace("@", ":${SALES_PASSWORD}@")
    cli("init")
    cli("buyer", "add", "acme", "globex")
    arguments = ["dataset", "add", "sales", url, "--query", "select * from sales", "--mark", "price=1%"]
    assert "SALES_PASSWORD, which the database's URL names, is not set" in cli(*arguments, code=1).err
    monkeypatch.setenv("SALES_PASSWORD", "Planted@/word")
    said = [cli(*arguments), cli("publish", "sales", "--json"), cli("doctor", code=1)]  # nothing serves
    copy = said[1].json["copies"][0]["uri"]
    assert pq.read_schema(copy).types == [pa.int32(), pa.decimal128(9, 2), pa.string(), pa.timestamp("us", "UTC")]
    assert accused(cli("trace", copy, "--json").json) == ["acme"]
    assert "the query gives 4 columns" in said[2].out
    kept = [file.read_bytes() for file in Path().rglob("*") if file.is_file()]
    assert b"Planted" not in b"".join([*kept, repr(said).encode(), prefect.post("/flow_runs/filter").content])


def test_a_connection_that_is_lost_half_way_publishes_nothing(workspace, postgres_server, monkeypatch):
    url = database(postgres_server, SALES.format(rows=3000))
    workspace.add_dataset("sales", url, {"price": "1%"}, query="select * from sales")
    dying = "select *, case when id = 2500 then pg_terminate_backend(pg_backend_pid()) end as x from sales"
    settings = workspace.folder / "datasets" / "sales.yaml"
    settings.write_text(settings.read_text().replace("select * from sales", dying))
    monkeypatch.setattr("tabularmark.retries.RETRY_DELAYS", [])
    with pytest.raises(RetryableError, match="Cannot read postgresql://"):
        workspace.publish("sales")
    assert not list((workspace.folder / "deliveries").iterdir())


@pytest.mark.parametrize("kind", ["cells", "rows"])
def test_the_same_rows_in_another_order_are_the_same_release_with_the_same_marks(workspace, tmp_path, kind):
    frame = sales(3000).drop(columns="sold_on") if kind == "cells" else contacts(3000)
    marks = {"marks": {"price": "2%"}} if kind == "cells" else {"withhold": "5%", "plant": contacts(100, seed=1)}
    workspace.add_dataset("t", store(frame, tmp_path / "a b.db"), query="select * from t", **marks)
    first = workspace.publish("t")
    before = pd.read_parquet(first.copies["acme"].uri)
    Path(first.copies["acme"].uri).unlink()
    store(frame.sample(frac=1, random_state=0), tmp_path / "a b.db")
    again = workspace.publish("t")
    assert (again.id, again.made) == (first.id, 1)
    after = pd.read_parquet(again.copies["acme"].uri)
    assert not after.equals(before)
    assert len(after) == len(before) == len(after.merge(before))
    frame.iloc[[0, 1], 0] = frame.iloc[[1, 0], 0].to_numpy()
    store(frame, tmp_path / "a b.db")
    assert workspace.publish("t").id != first.id


def test_sqlite_is_only_read_and_its_mixed_columns_lose_nothing(tmp_path, monkeypatch):
    monkeypatch.setattr("tabularmark.databases.others._BATCH_CELLS", 4)
    url = store(pd.DataFrame({"n": [1]}), tmp_path / "a.db")
    query = "values (1, null, 1, 9007199254740993), (2, null, 2, null), (3.5, '5%', 'x', 1), (null, ':a', 2.5, 2)"
    columns = [column.to_pylist() for column in rows_of(url, query, tmp_path).columns]
    assert columns == [
        [1, 2, 3.5, None],
        [None, None, "5%", ":a"],
        ["1", "2", "x", "2.5"],
        [9007199254740993, None, 1, 2],
    ]
    refused = [(url, "with x as (select 1) delete from t", "readonly"), (url, "-- select\ndrop table t", "one SELECT")]
    for address, query, words in [*refused, (url + "x", "select 1", "no SQLite file")]:
        with pytest.raises(TabularMarkError, match=words):
            rows_of(address, query, tmp_path)


def test_a_query_gives_the_rows_that_it_gives_in_the_database_s_own_zone_and_style(postgres_server, tmp_path):
    url = database(postgres_server, SALES.format(rows=3000))
    with psycopg.connect(url, autocommit=True) as connection:
        for setting in ("TimeZone = 'America/New_York'", "DateStyle = 'SQL, DMY'"):
            connection.execute(f'alter database "{connection.info.dbname}" set {setting}')
    query = "select id, sold::date::text as day from sales where sold >= '02/01/2025' order by id desc"
    with psycopg.connect(url) as connection:
        wanted = connection.execute(query).fetchall()
    assert len(wanted) == 1171
    assert [tuple(row.values()) for row in rows_of(url, query, tmp_path).to_pylist()] == wanted


@pytest.mark.parametrize("batch_cells", [0, 100])
@pytest.mark.parametrize("other", ["1", "'text'"])
def test_bytes_among_other_values_are_refused(tmp_path, monkeypatch, batch_cells, other):
    monkeypatch.setattr("tabularmark.databases.others._BATCH_CELLS", batch_cells)
    url = store(pd.DataFrame({"n": [1]}), tmp_path / "a.db")
    with pytest.raises(TabularMarkError, match='"n" has values of several types'):
        rows_of(url, f"select {other} as n union all select x'41'", tmp_path)
