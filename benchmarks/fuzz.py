"""Fuzzes the parsing that we wrote ourselves, guided by coverage. Arguments go to libFuzzer.

The first byte of an input picks a target. Any exception but a clear refusal is a finding.
"""

import csv
import io
import sys
import tempfile
from contextlib import suppress
from pathlib import Path

import atheris
import numpy as np
import pandas  # noqa: F401  (loaded now, or it would be instrumented too)
import pyarrow as pa

with atheris.instrument_imports(include=["tabularmark_core"]):
    from tabularmark_core.errors import UnreadableError
    from tabularmark_core.tables.base import Edits
    from tabularmark_core.tables.cells.encoder import encode_column, encoded_batches
    from tabularmark_core.tables.cells.values import Reading, numbers_only
    from tabularmark_core.tables.copies.spelling import infer_spellings
    from tabularmark_core.tables.copies.splice import write_chunks
    from tabularmark_core.tables.decode import decode
    from tabularmark_core.tables.formats.records import Dialect
    from tabularmark_core.tables.source import Source

_TABLES = (
    b'# note\nTitle\n\nid,"na""me",price\r\n1,"a\nb",1.50\r\n2,c,"1,234.00"\r\n3,d,7\r\n',
    b"sep=;\na;b;when\n1,5;x;01/02/2024\n2,25;\xe9;2024-03-01T10:00:00+01:00\n",
    b'{"a": 1.5, "b": {"c": [1]}}\n{"b": "x", "a": 2e3}\n',
    b'{"columns": ["a", "b"], "data": [[1, 2], [3, 4]]}',
    b'[{"a": 1, "b": "x"}, {"a": 2}]',
    "a\tb\n1\t2\n3\t4\n".encode("utf-16"),
    b"  1974   5  19  333.37\n  1974   5  20  333.40\n",
    "$1,234.50\n(12.0)\n1.5E+03\n7 %\n1 234,5 €\n0012".encode(),
)


def _is_crash(error: UnreadableError) -> bool:
    """Text cannot be damaged in the way that archives and binary formats can, so there a caught error is our fault."""
    return any(
        kind in str(error)
        for kind in ("IndexError", "KeyError", "TypeError", "AttributeError", "(ValueError", "StopIt")
    )


def as_suspect(data: bytes, scratch: Path) -> None:
    try:
        decode([write_chunks([data], scratch / "file")], "file", scratch)
    except UnreadableError as error:
        assert not _is_crash(error), error.__cause__


def as_source(data: bytes, scratch: Path) -> None:
    """With no marks a copy is the source; with one, it reads back with just that cell changed."""
    try:
        source = Source.open(write_chunks([data], scratch / "file"), scratch)
        cells = [rows for _, _, rows in encoded_batches(source)]
        if not cells or not len(places := np.argwhere(np.isin(numbers_only(cells[0]), np.arange(1, 9)))):
            return
        row, column = places[-1:].T
        template = source.parts[0].template(Edits(row, column, np.array([9.0]), np.array([None])))
    except UnreadableError as error:
        assert not _is_crash(error), error.__cause__
        return
    assert source.parts[0].gzipped or b"".join(template.render(np.array([False]))) == data
    with suppress(UnreadableError):
        copy = Source.open(write_chunks(template.render(np.array([True])), scratch / "copy"), scratch)
        old, new = ([c.to_pylist() for c in pa.concat_tables(t.batches()).columns] for t in (source, copy))
        if copy.names == source.names and len(old[0]) == len(new[0]):  # a mark can sway a guess in so tiny a file
            assert np.argwhere(np.array(old, object) != np.array(new, object)).tolist() == [[column[0], row[0]]]


def as_records(data: bytes, scratch: Path) -> None:
    """Records and fields end where Python's csv module says, unless a quote never closes."""
    text, dialect = data.decode("latin-1"), Dialect(b",")
    block = text.encode()
    with suppress(csv.Error):
        expected = [row or [""] for row in csv.reader(io.StringIO(text, newline=""), strict=True)]
        ends = dialect.record_ends(block, final=True).tolist()
        assert [dialect.split(block[start:end]) for start, end in zip([0, *ends], ends, strict=False)] == expected


def as_numbers(data: bytes, scratch: Path) -> None:
    """A number that is respelled reads back as itself."""
    texts = data.decode(errors="ignore").split("\n")
    table = pa.table({"value": texts})
    spelling = infer_spellings(table, ".", {0})[0]
    reading = Reading(decimal=spelling.decimal)
    for text, value in zip(texts, encode_column(table["value"], reading).tolist(), strict=True):
        if 0 < abs(value) < 1e6:
            new = spelling.respell(text, wanted := float(np.copysign(1234.5, value)))
            assert encode_column(pa.chunked_array([[new]]), reading)[0] == wanted, (text, new)


TARGETS = (as_suspect, as_source, as_records, as_numbers)


def one_input(data: bytes) -> None:
    if data:
        with tempfile.TemporaryDirectory() as scratch:
            TARGETS[data[0] % len(TARGETS)](data[1:], Path(scratch))


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as corpus:
        for number, table in enumerate(_TABLES):
            for target in range(len(TARGETS)):
                Path(corpus, f"{number}-{target}").write_bytes(bytes([target]) + table)
        atheris.Setup([*sys.argv, "-max_len=400", corpus], one_input)
        atheris.Fuzz()
