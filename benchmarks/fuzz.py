"""Fuzzes the parsing that we wrote ourselves, guided by coverage. Arguments go to libFuzzer.

The first byte of an input picks a target. Any exception but a clear refusal is a finding.
"""

import csv
import io
import sys
import tempfile
import zipfile
from contextlib import suppress
from pathlib import Path
from typing import get_args

import atheris
import numpy as np
import pandas  # noqa: F401  (loaded now, or it would be instrumented too)
import pyarrow as pa
import pyarrow.parquet as pq

with atheris.instrument_imports(include=["tabularmark_core"]):
    from tabularmark_core.constraints.wording import parse_rule
    from tabularmark_core.errors import TabularMarkError, UnreadableError
    from tabularmark_core.tables.base import Edits, Quoting
    from tabularmark_core.tables.cells.encoder import encode_column, encoded_batches
    from tabularmark_core.tables.cells.values import Reading, numbers_only
    from tabularmark_core.tables.checking.witnesses import delimited_rows
    from tabularmark_core.tables.copies.spelling import TimeSpelling, infer_spellings
    from tabularmark_core.tables.copies.splice import write_chunks
    from tabularmark_core.tables.decode import decode
    from tabularmark_core.tables.formats.delimited.records import Dialect
    from tabularmark_core.tables.formats.parquet.footer import Footer
    from tabularmark_core.tables.formats.sniff import container_of
    from tabularmark_core.tables.source import Source

# The inputs that each target starts from.
_SEED_INPUTS = (
    b'# note\nTitle\n\nid,"na""me",price\r\n1,"a\nb",1.50\r\n2,c,"1,234.00"\r\n3,d,7\r\n',
    b"sep=;\na;b;when\n1,5;x;01/02/2024\n2,25;\xe9;2024-03-01T10:00:00+01:00\n",
    b'{"a": 1.5, "b": {"c": [1]}}\n{"b": "x", "a": 2e3}\n',
    b'{"columns": ["a", "b"], "data": [[1, 2], [3, 4]]}',
    b'[{"a": 1, "b": "x"}, {"a": 2}]',
    "a\tb\n1\t2\n3\t4\n".encode("utf-16"),
    b"  1974   5  19  333.37\n  1974   5  20  333.40\n",
    "$1,234.50\n(12.0)\n1.5E+03\n7 %\n1 234,5 €\n0012".encode(),
    b'a|b\\|c|\\N\n"x\\"y"|1\\\n2|3\n4|\\\\|5\n',
    b"n,a,b\nx,1,2.5\ny,3,4\nz,5,6\nTotal,9,12.5\nTRL,3\n",
    b"CREATE TABLE `t` (a int, b text);\nINSERT INTO `t` VALUES (1,'x\\'y'),(CAST(2 AS int),NULL);\n",
    b"SET a = 1;\nCOPY s.t (a, b) FROM stdin;\n1\tx\\ty\n\\.\nINSERT INTO t (a) VALUES (E'\\n'), (unistr('\\u000a'));",
    b"<table><tr><th>a<th colspan=2>b<tr><td rowspan=2>1<td>2<tr><td>3</table><pre>a,b</pre>",
    b'<?xml version="1.0"?><a><r x="1"><field name="y">2</field></r><r x="3"><z><w>4</w></z></r></a>',
    b"| a | b |\n|:--|--:|\n| **1** | x\\|y |\n\n a | b\n---+---\n 1 | 2\n",
    b"2024-03-01T10:00:00+01:00\nTue, 5 Mar 2024 1:02:03 PM\n3/4/24 07:08\nMay 5, 2021",
    b'"a b" = -c * (1 - d / 100) + 2.5',
    b'a follows from b and "c"',
    b"-[ RECORD 1 ]\na | 1\nb | 2\n" * 6,
    b"   a    b c  \\\n" + b"0  1  x y z\n1  2    w z\n" * 3 + b"\n   d\n0  5\n1  6\n",
)
# A refusal that quotes one of these has caught an error in our own code.
_SIGNS_OF_A_CRASH = (
    "IndexError",
    "KeyError",
    "TypeError",
    "AttributeError",
    "(ValueError",
    "StopIt",
    "Assert",
    "Statis",
    "ZeroDiv",
)
_LARGEST_RESPELLED = 1e6
# In seconds since 1970. Years of two digits reach no further.
_EARLIEST_TIME = 1e8
_LATEST_TIME = 2e9


def _is_crash(message: str) -> bool:
    """Says whether a message tells of a caught error. Text cannot be damaged as an archive can, so that is our bug."""
    return any(sign in message for sign in _SIGNS_OF_A_CRASH)


def as_suspect(data: bytes, scratch: Path) -> None:
    """Checks that any text is read as a suspect, or clearly refused."""
    path = write_chunks([data], scratch / "file")
    with suppress(UnreadableError, zipfile.BadZipFile):
        if container_of(path) != "text":
            return  # the rest is other libraries' parsing
    try:
        notes = decode([path], "file", scratch).notes
    except UnreadableError as error:
        assert not _is_crash(str(error)), error.__cause__
    else:
        assert not any(map(_is_crash, notes)), notes


def _dialect(source: Source) -> object:
    return getattr(source.whole().parts[0].file, "layout", None)


def _cells(source: Source) -> list[list[object]]:
    """Returns the source's cells, column by column."""
    return [column.to_pylist() for column in pa.concat_tables(source.whole().batches()).columns]


def as_source(data: bytes, scratch: Path) -> None:
    """Checks that a copy without marks is the source, and that one with a mark differs in just that cell."""
    try:
        source = Source.open(write_chunks([data], scratch / "file"), scratch)
        batches = [rows for _, _, rows in encoded_batches(source.whole())]
        if not batches:
            return
        # The mark turns the last cell that holds a whole number from 1 to 8 into a 9.
        places = np.argwhere(np.isin(numbers_only(batches[0]), np.arange(1, 9)))
        if not len(places):
            return
        row, column = places[-1]
        edits = Edits(np.array([row]), np.array([column]), np.array([9.0]), np.array([None]))
        template = source.whole().parts[0].template(edits)
    except UnreadableError as error:
        assert not _is_crash(str(error)), error.__cause__
        return
    assert source.whole().parts[0].gzipped or b"".join(template.render(np.array([False]))) == data
    with suppress(UnreadableError):
        copy = Source.open(write_chunks(template.render(np.array([True])), scratch / "copy"), scratch)
        old = _cells(source)
        new = _cells(copy)
        if copy.names == source.names and len(old[0]) == len(new[0]):  # a mark can sway a guess in so tiny a file
            changed = np.argwhere(np.array(old, object) != np.array(new, object)).tolist()
            assert changed == [[column, row]] or _dialect(copy) != _dialect(source)


def as_records(data: bytes, scratch: Path) -> None:
    """Checks that records and fields end where Python's csv module says, unless a quote never closes."""
    text = data.decode("latin-1")
    dialect = Dialect(b",")
    block = text.encode()
    with suppress(csv.Error):
        expected = [row or [""] for row in csv.reader(io.StringIO(text, newline=""), strict=True)]
        ends = dialect.record_ends(block, final=True).tolist()
        assert [dialect.split(block[start:end]) for start, end in zip([0, *ends], ends, strict=False)] == expected


def as_quoted(data: bytes, scratch: Path) -> None:
    """Checks that in each quoting a written text reads back as itself, both for us and for the csv module."""
    text = data.decode(errors="ignore")
    for quoting in get_args(Quoting):
        dialect = Dialect(b"|", quoting=quoting)
        if quoting != "none" or not set(text) & set("|\r\n"):
            record = b"1|" + dialect.written(text, quoted=False) + b"|2\n"
            assert dialect.split(dialect.mask(record)) == ["1", text, "2"], quoting
            rows = delimited_rows(write_chunks([record], scratch / "file"), 0, dialect, ["a", "b", "c"])
            assert next(rows)["b"].to_pylist() == [text], quoting


def as_footer(data: bytes, scratch: Path) -> None:
    """Checks that Parquet's footer is written back as it was read, whatever names and statistics it holds."""
    text = data.decode(errors="ignore")
    file = io.BytesIO()
    pq.write_table(pa.table({f"a{text}": [data], "b": [{f"c{text}": [len(data)]}]}), file)
    start, footer = Footer.split_off(file)
    footer.adopt_schema(footer, ())
    assert footer.to_bytes() == file.getvalue()[start:]


def as_numbers(data: bytes, scratch: Path) -> None:
    """Checks that a number that is respelled reads back as itself."""
    texts = data.decode(errors="ignore").split("\n")
    table = pa.table({"value": texts})
    spelling = infer_spellings(table, ".", {0})[0]
    reading = Reading(decimal=spelling.decimal)
    for text, value in zip(texts, encode_column(table["value"], reading).tolist(), strict=True):
        if 0 < abs(value) < _LARGEST_RESPELLED:
            wanted = float(np.copysign(1234.5, value))
            new = spelling.respell(text, wanted)
            assert encode_column(pa.chunked_array([[new]]), reading)[0] == wanted, (text, new)


def as_times(data: bytes, scratch: Path) -> None:
    """Checks that a time that is moved and respelled reads back as the moved time."""
    texts = data.decode(errors="ignore").split("\n")
    spelling = TimeSpelling.of(texts, day_first=False)
    reading = Reading("date")
    values = numbers_only(encode_column(pa.chunked_array([texts]), reading)).tolist()
    for text, value in zip(texts, values, strict=True):
        if _EARLIEST_TIME < value < _LATEST_TIME and value % 1 == 0:
            wanted = value + 40 * 86_400 + 3661  # 40 days, an hour, a minute and a second later
            new = spelling.respell(text, wanted)
            assert encode_column(pa.chunked_array([[new]]), reading)[0] == wanted, (text, new)


def as_rule(data: bytes, scratch: Path) -> None:
    """Checks that a rule is refused, or reads back from its own words."""
    with suppress(TabularMarkError):
        rule = parse_rule(data.decode(errors="ignore"))
        assert parse_rule(str(rule)) == rule


TARGETS = (as_suspect, as_source, as_records, as_quoted, as_footer, as_numbers, as_times, as_rule)


def one_input(data: bytes) -> None:
    if data:
        with tempfile.TemporaryDirectory() as scratch:
            TARGETS[data[0] % len(TARGETS)](data[1:], Path(scratch))


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as corpus:
        for number, seed_input in enumerate(_SEED_INPUTS):
            for target in range(len(TARGETS)):
                Path(corpus, f"{number}-{target}").write_bytes(bytes([target]) + seed_input)
        atheris.Setup([*sys.argv, "-max_len=400", corpus], one_input)
        atheris.Fuzz()
