"""A leak gives the cells that the same rows give as CSV, in every form, with other tables beside it."""

import io
import re
import sqlite3
import subprocess
import zlib
from contextlib import closing

import fastavro
import lz4.frame
import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.orc
import pytest

from tabularmark_core.tables.decode import decode
from tabularmark_core.tables.formats.delimited.records import Dialect
from tabularmark_core.tables.suspect_formats.sql import read_sql
from tabularmark_core.tables.text import TextFile
from tests.support import servers
from tests.support.tables import Released, accused, sales

NOTES = ["it's (a), b;", 'pipe 12"', "C:\\dir", "Grüße <b> & co", "a|b", None, "plain words"]
OTHER = pd.DataFrame({"id": range(60), "login": [f"user{n}" for n in range(60)]})


def leak(rows=280):
    times = pd.Timestamp("2024-01-01") + pd.to_timedelta(np.arange(rows) * 977, "s")
    return sales(rows).dropna(axis=1).assign(note=(NOTES * rows)[:rows], at=times.astype(str))


def saved(write):
    buffer = io.BytesIO()
    write(buffer)
    return buffer.getvalue()


def database(frame):
    connection = sqlite3.connect(":memory:")
    OTHER.to_sql("accounts", connection, index=False)
    frame.to_sql("sales", connection, index=False)
    return connection


def mysqldump(frame, opening="/*!40101 SET NAMES utf8mb4 */;\n"):
    def value(cell):
        return (
            "NULL"
            if pd.isna(cell)
            else "'" + re.sub(r"['\"\\]", r"\\\g<0>", cell) + "'"
            if cell == str(cell)
            else str(cell)
        )

    rows = ["(" + ",".join(map(value, row)) + ")" for row in frame.itertuples(index=False)]
    columns = "".join(f"  `{name}` varchar(9) DEFAULT NULL,\n" for name in frame)
    inserts = "".join(
        f"INSERT INTO `sales` VALUES {','.join(rows[start : start + 90])};\n" for start in range(0, len(rows), 90)
    )
    return f"{opening}CREATE TABLE `sales` (\n{columns}  KEY `k` (`price`)\n) ENGINE=InnoDB;\n{inserts}UNLOCK TABLES;\n"


def avro(frame, codec):
    kinds = {"i": "long", "f": "double"}
    fields = [{"name": name, "type": ["null", kinds.get(frame[name].dtype.kind, "string")]} for name in frame]
    records = frame.astype(object).where(frame.notna(), None).to_dict("records")
    return saved(lambda file: fastavro.writer(file, {"type": "record", "name": "r", "fields": fields}, records, codec))


def hive(frame):
    return "".join("\x01".join(row) + "\n" for row in frame.astype("string").fillna("\\N").to_numpy()).encode()


def hadoop_snappy(data):
    packed = pa.compress(data, "snappy", asbytes=True)
    return len(data).to_bytes(4, "big") + len(packed).to_bytes(4, "big") + packed


def mysql_xml(frame):
    xml = frame.to_xml(index=False, root_name="table_data", pretty_print=False)
    return re.sub(r"<(?!row|table_data)(\w+)>([^<]*)</\1>", r'<field name="\1">\2</field>', xml)


def formulas(frame):
    wrapped = frame.astype("string").map(lambda cell: '="' + cell.replace('"', '""') + '"', na_action="ignore")
    return wrapped.to_csv(index=False)


def drawn(frame, style):
    return frame.fillna("").to_markdown(index=False, tablefmt=style, disable_numparse=True)


def markdown(frame):
    cells = frame.assign(
        note=frame["note"].str.replace(r"([|\\<])", r"\\\1", regex=True), price=frame["price"].map("**{}**".format)
    )
    return f"# Stock\n\nSome *words*.\n\n{OTHER.to_markdown()}\n\n{drawn(cells, 'pipe')}\n"


FORMS = {
    "mysqldump": mysqldump,
    "mysqldump with a blob": lambda f: (
        b"INSERT INTO `b` VALUES ('" + bytes(range(1, 30)) * 9 + b"\xe9');\n" + mysqldump(f).encode()
    ),
    "backslashes without a sign of MySQL": lambda f: mysqldump(f, "").replace("`", ""),
    "sqlite dump": lambda f: "\n".join(database(f).iterdump()),
    "sqlite dump in utf-16": lambda f: "\n".join(database(f).iterdump()).encode("utf-16"),
    "sqlite file": lambda f: database(f).serialize(),
    "html": lambda f: f"<html><body><h1>Stock</h1>{OTHER.to_html()}{f.to_html()}</body></html>",
    "html in pages": lambda f: "<br>".join(
        f[start : start + 40].to_html(index=False) for start in range(0, len(f), 40)
    ),
    "html with row spans": lambda f: f.set_index(["kind", "sale_id"]).to_html(),
    "html without end tags": lambda f: re.sub("</t[rdh]>", "", f.to_html(index=False)),
    "html in a layout table": lambda f: f"<table><tr><td>Menu</td><td>{f.to_html()}</td></tr></table>",
    "csv in a page": lambda f: "<html><pre>" + f.to_csv().replace("&", "&amp;").replace("<", "&lt;") + "</pre></html>",
    "xml by elements": lambda f: f.to_xml(namespaces={"": "urn:a"}),
    "xml by attributes": lambda f: f.to_xml(attr_cols=list(f)),
    "xml by named fields": mysql_xml,
    "markdown": markdown,
    "mysql's print": lambda f: "mysql> select * from sales;\n" + drawn(f, "psql") + "\n280 rows in set\n",
    "a box": lambda f: drawn(f, "simple_outline"),
    "underlined": lambda f: drawn(f, "simple"),
    "pandas' print": lambda f: f.to_string(),
    "pandas' print without an index": lambda f: ">>> print(frame)\n" + f.to_string(index=False),
    "pandas' print, wrapped": lambda f: f.to_string(line_width=60),
    "formulas": formulas,
    "hive": hive,
    "hive, deflated": lambda f: zlib.compress(hive(f)),
    "hive, with snappy": lambda f: hadoop_snappy(hive(f)),
    "zstd": lambda f: pa.compress(f.to_csv().encode(), "zstd", asbytes=True),
    "lz4": lambda f: lz4.frame.compress(f.to_csv().encode()),
    "orc": lambda f: saved(lambda file: pyarrow.orc.write_table(pa.Table.from_pandas(f), file, compression="zstd")),
    "avro": lambda f: avro(f, "snappy"),
    "avro with zstd": lambda f: avro(f, "zstandard"),
    "stata": lambda f: saved(lambda file: f.astype({"kind": "category", "at": "M8[s]"}).to_stata(file, version=118)),
    "an old stata": lambda f: saved(f.to_stata),
}


def read(tmp_path, data):
    (tmp_path / "leak").write_bytes(data if isinstance(data, bytes) else data.encode())
    return decode([tmp_path / "leak"], "leak", tmp_path, 1 << 30)


def columns(suspect):
    table = max(suspect.tables, key=lambda table: table.rows)
    cells = table.take(np.arange(table.rows))
    return {name: np.nan_to_num(cells[:, index], nan=-1).tolist() for index, name in enumerate(table.names)}


def assert_holds(tmp_path, data, frame, named=True):
    """Every column is there, with its cells in the order of the rows."""
    wanted, suspect = columns(read(tmp_path, frame.to_csv(index=False))), read(tmp_path, data)
    found = columns(suspect)
    assert [name for name in wanted if wanted[name] not in ([found.get(name)] if named else found.values())] == []
    assert suspect.unread < 0.05


@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_cells_of_the_csv(tmp_path, form):
    assert_holds(tmp_path, FORMS[form](leak()), leak(), named="hive" not in form)


def test_what_postgresql_dumps_and_prints_gives_the_cells_of_the_csv(tmp_path, postgres_server):
    address, frame = postgres_server(), leak()
    broken = frame.assign(note=frame["note"].str.replace(" ", "\n\t"))
    for name, table in {"accounts": OTHER, "sales": frame, "broken": broken}.items():
        table.to_sql(name, address.replace("postgresql:", "postgresql+psycopg:"), index=False)

    def output(program, *flags):
        command = [servers.program("initdb").parent / program, *flags, address]
        return subprocess.run(command, capture_output=True, check=True, env={"PGCLIENTENCODING": "UTF8"}).stdout

    for flags in ([], ["--inserts"], ["--column-inserts", "--rows-per-insert=50"]):
        assert_holds(tmp_path, output("pg_dump", "--exclude-table=sales", *flags), broken)
    for flags in ([], ["--expanded"], ["--html"], ["-Pborder=2", "-Plinestyle=unicode"]):
        assert_holds(tmp_path, output("psql", "-X", "-c", "TABLE sales", *flags), frame)


@pytest.mark.parametrize("ahead", [700, 701, 1333])
def test_a_dump_is_read_the_same_wherever_its_window_ends(tmp_path, ahead):
    frame, dialect = leak(90), Dialect(b"\t", quoting="escaped")
    lines = [b"\t".join(dialect.written(str(cell), False) for cell in row) + b"\n" for row in frame.to_numpy()]
    (tmp_path / "a").write_bytes(
        b"-- MySQL\nCOPY t (a) FROM stdin;\n" + b"".join(lines) + b"\\.\n" + mysqldump(frame).encode()
    )
    notes = {}
    copied, inserted = read_sql(TextFile.open(tmp_path / "a", tmp_path, None, False), tmp_path, notes, ahead)
    assert (copied.path.read_bytes(), notes) == (b"a\n" + b"".join(lines), {})
    assert pa.concat_tables(inserted.batches())["note"].to_pylist() == (NOTES * 90)[:90]


@pytest.fixture(scope="module")
def release(tmp_path_factory):
    path = tmp_path_factory.mktemp("source") / "a.csv"
    leak(1500).to_csv(path, index=False)
    return Released(path, {"price": "2%", "area_m2": "1"})


@pytest.mark.parametrize("form", ["mysqldump", "sqlite file", "html", "stata"])
def test_a_leak_is_traced_through_the_limited_process(confined_decoding, release, form):
    data = FORMS[form](pd.read_csv(io.BytesIO(release.copy())))
    assert accused(release.trace(data if isinstance(data, bytes) else data.encode())) == ["buyer-3"]


def test_a_leak_is_traced_among_hundreds_of_tables(release):
    with closing(database(pd.read_csv(io.BytesIO(release.copy())))) as connection:
        for number in range(100):
            connection.executescript(f"CREATE TABLE t{number} (c{number}); INSERT INTO t{number} VALUES (1), (2)")
        assert accused(release.trace(connection.serialize())) == ["buyer-3"]


@pytest.mark.parametrize("form", ["mysqldump", "sqlite file", "html", "xml by elements", "avro", "zstd"])
def test_a_leak_that_is_cut_off_is_read_as_far_as_it_goes(tmp_path, form):
    data = FORMS[form](leak(3000))
    assert 1000 < max(table.rows for table in read(tmp_path, data[: len(data) * 2 // 3]).tables) < 2200
