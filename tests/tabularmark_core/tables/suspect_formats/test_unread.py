"""What cannot be read costs only itself, is named, and is never called unrelated. Nothing in a file is run."""

import base64
import gzip
import io
import json
import sqlite3
import zipfile

import fastavro
import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.feather
import pyarrow.orc
import pyarrow.parquet as pq
import pytest

from tabularmark_core.errors import UnreadableError
from tabularmark_core.tables.decode import decode
from tabularmark_core.tracing.trace import trace
from tests.support.tables import Released, accused, sales

ROWS = 300
YEAR_52951 = pa.array([1_608_800_000 * 10**9] * ROWS, pa.timestamp("us"))
ACCOUNTS = "id,login\n" + "".join(f"{n},user{n}\n" for n in range(50))
NOISE = np.random.default_rng(0).bytes(50_000)


def read(tmp_path, data):
    (tmp_path / "leak").write_bytes(data if isinstance(data, bytes) else data.encode())
    return decode([tmp_path / "leak"], "leak", tmp_path, 1 << 30)


def saved(write):
    buffer = io.BytesIO()
    write(buffer)
    return buffer.getvalue()


def zipped(members):
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w") as archive:
        for name, data in members.items():
            archive.writestr(name, data)
    return buffer.getvalue()


def prices(suspect):
    table = suspect.tables[0]
    return table.take(np.arange(table.rows))[:, table.names.index("price")].tolist()


ODD = {
    "a far time in a struct": pa.StructArray.from_arrays([YEAR_52951], ["at"]),
    "a far time in a list": pa.ListArray.from_arrays(np.arange(ROWS + 1), YEAR_52951),
    "an endless time": pa.array([2**63 - 1] * ROWS, pa.timestamp("us")),
    "an unknown zone": pa.array(range(ROWS), pa.timestamp("ms", "Mars/Olympus")),
    "text that is not UTF-8": pa.array([b"\xff"] * ROWS).view(pa.string()),
}


@pytest.mark.parametrize("write", [pq.write_table, pyarrow.feather.write_feather])
@pytest.mark.parametrize("odd", ODD)
def test_an_odd_column_is_passed_over_and_named(tmp_path, odd, write):
    suspect = read(tmp_path, saved(lambda file: write(pa.table({"price": range(ROWS), "odd": ODD[odd]}), file)))
    assert prices(suspect) == list(range(ROWS))
    assert 'skipped cells of "odd" that cannot be converted' in suspect.notes


def test_a_damaged_parquet_column_costs_only_itself(tmp_path):
    table = pa.table({"odd": range(ROWS), "price": range(ROWS)})
    data = bytearray(saved(lambda file: pq.write_table(table, file, row_group_size=100)))
    start = pq.read_metadata(io.BytesIO(data)).row_group(1).column(0).dictionary_page_offset
    data[start : start + 40] = NOISE[:40]
    suspect = read(tmp_path, bytes(data))
    assert (prices(suspect), '"odd"' in suspect.notes[0]) == (list(range(ROWS)), True)


def test_an_odd_time_in_avro_or_stata_costs_only_itself(tmp_path):
    fields = [
        {"name": "odd", "type": {"type": "long", "logicalType": "timestamp-micros"}},
        {"name": "price", "type": "int"},
    ]
    records = [{"odd": 1_608_800_000 * 10**9, "price": n} for n in range(ROWS)]
    avro = saved(lambda file: fastavro.writer(file, {"type": "record", "name": "r", "fields": fields}, records))
    stata = saved(pd.DataFrame({"odd": 1e30, "price": range(ROWS)}).to_stata).replace(b"%10.0g", b"%tm\0\0\0")
    for data in (avro, stata):
        suspect = read(tmp_path, data)
        assert (prices(suspect), '"odd"' in suspect.notes[0]) == (list(range(ROWS)), True)


def test_a_whole_copy_with_an_odd_column_is_traced(tmp_path):
    sales(1200).to_csv(tmp_path / "a.csv", index=False)
    release = Released(tmp_path / "a.csv")
    copy = pa.Table.from_pandas(pd.read_csv(io.BytesIO(release.copy())))
    copy = copy.append_column("audit", pa.concat_arrays([ODD["a far time in a struct"]] * 4))
    finding = release.trace(saved(lambda file: pq.write_table(copy, file)))
    assert (accused(finding), '"audit' in finding.skipped[0]) == (["buyer-3"], True)


def encrypted(data):
    """Sets the flag of the last member, in the directory."""
    flags_offset = data.rindex(b"PK\x01\x02") + 8
    return data[:flags_offset] + b"\x01" + data[flags_offset + 1 :]


TEXT = sales(600).to_csv(index=False)
UNREAD = {
    "an unknown member": (zipped({"a.csv": ACCOUNTS, "stock.bak": NOISE}), '"stock.bak".*not a table'),
    "a hidden member": (zipped({"a.csv": ACCOUNTS, ".stock": NOISE}), '".stock"'),
    "an encrypted member": (encrypted(zipped({"a.csv": ACCOUNTS, "b.csv": TEXT})), '"b.csv".*encrypted'),
    "a dump of pg_dump's own": (zipped({"a.csv": ACCOUNTS, "b": b"PGDMP" + NOISE}), "pg_dump"),
    "damage early in a stream": (gzip.compress(ACCOUNTS.encode()) + NOISE * 20, "damaged"),
    "lines that are not rows": (ACCOUNTS * 8 + TEXT, "not rows"),
    "a page of prose": (
        f"<html><table>{'<tr><td>1<td>2' * 9}</table><div>{'Words. ' * 900}</div></html>",
        "in no table",
    ),
    "other SQL": ("INSERT INTO a VALUES (1);\n" + "UPDATE a SET b = 1.5 WHERE c = 7;\n" * 99, "in no table"),
    "a table in a cell": (json.dumps([{"id": 1, "file": TEXT}, {"id": 2}]), "not single values"),
    "a table beside the records": (json.dumps({"ids": [{"a": 1}, {"a": 2}], "file": TEXT}), "longest list"),
    "LaTeX": (TEXT.replace(",", " & "), "not single values"),
    "keys and values": ("\n".join(map(str, sales(99).to_dict("records"))), "not single values"),
    "base64": (base64.encodebytes(NOISE), "not single values"),
}


@pytest.mark.parametrize("what", UNREAD)
def test_a_file_that_went_mostly_unread_fails_and_says_why(tmp_path, what):
    data, why = UNREAD[what]
    with pytest.raises(UnreadableError, match=f"% of it was passed over.*{why}"):
        trace(read(tmp_path, data), [], {}.__getitem__)


@pytest.mark.parametrize(
    "data",
    [
        zipped({"a.csv": TEXT, "logo.png": NOISE[:2000], "_SUCCESS": b"", "__MACOSX/._a.csv": NOISE[:200]}),
        "email\n" + "".join(f"user{n}@example.com\n" for n in range(99)),
        "page,at\n" + "".join(f"https://example.com/a?id={n},2024-01-01 10:00:00\n" for n in range(99)),
        "Start date;Use;\n" + "2024-01-01;7;\n" * 99,
        "<TICKER>,<DATE>,<CLOSE>\n" + "ACME,20240101,7.5\n" * 99,
        'id,query\n1,"x\nINSERT INTO a VALUES (1);"\n' + "2,none\n" * 99,
    ],
    ids=["archive", "addresses", "links", "like SQL", "like XML", "SQL in a cell"],
)
def test_a_stranger_s_table_that_was_read_is_unrelated(tmp_path, data):
    finding = trace(read(tmp_path, data), [], {}.__getitem__)
    assert (finding.verdict, finding.rows >= 99) == ("unrelated", True)


def test_no_entity_is_expanded_and_no_file_is_fetched(tmp_path):
    secret = tmp_path / "secret"
    secret.write_text("41")
    laughs = "".join(f'<!ENTITY e{n + 1} "{f"&e{n};" * 10}">' for n in range(12))
    prolog = f'<?xml version="1.0"?><!DOCTYPE a [<!ENTITY e0 "41">{laughs}<!ENTITY f SYSTEM "{secret.as_uri()}">]>'
    rows = "".join(f'<row a="&e0;" b="&e12;"><c>&f;</c><d>&e0;</d><price>{n}</price></row>' for n in range(30))
    suspect = read(tmp_path, f"{prolog}<rows>{rows}</rows>")
    assert prices(suspect) == list(range(30))
    assert 41 not in suspect.tables[0].take(np.arange(30))


def test_no_sql_of_a_database_or_a_dump_is_run(tmp_path):
    database = sqlite3.connect(":memory:")
    database.executescript(
        """CREATE TABLE "a""; DROP" (price, computed AS (price + 100) VIRTUAL);
        INSERT INTO "a""; DROP" VALUES (1), (2);
        CREATE VIEW endless AS WITH RECURSIVE n(i) AS (SELECT 1 UNION ALL SELECT i + 1 FROM n) SELECT i FROM n"""
    )
    suspect = read(tmp_path, database.serialize())
    assert ([table.names for table in suspect.tables], prices(suspect)) == ([("price",)], [1, 2])
    dump = f"INSERT INTO a (price) VALUES (1), (2);\nATTACH '{tmp_path}/made' AS b; CREATE TABLE b.c (d);"
    assert (prices(read(tmp_path, dump)), (tmp_path / "made").exists()) == ([1, 2], False)
