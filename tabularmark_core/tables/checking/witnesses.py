"""Second readings of a source and of a copy. They use other parsers than `formats` does, and guess no types."""

import csv
import json
import re
from collections.abc import Iterable, Iterator, Sequence
from io import TextIOWrapper
from itertools import islice
from pathlib import Path
from typing import Any

import pyarrow as pa

from tabularmark_core.errors import UnreadableError
from tabularmark_core.tables import limits
from tabularmark_core.tables.base import text_table
from tabularmark_core.tables.formats.delimited.records import Dialect
from tabularmark_core.tables.formats.parquet.storage import batches_of, open_parquet
from tabularmark_core.tables.text import TextFile

_BATCH_CELLS = 200_000
_LETTERS = {"t": "\t", "n": "\n", "r": "\r", "0": "\0", "b": "\b", "f": "\f", "v": "\v"}
_ESCAPE = re.compile(r"\\.|\r(?!\n)", re.DOTALL)
_QUOTED_OR_BACKSLASH = re.compile(r'\\.|["\\]', re.DOTALL)


def _in_batches(rows: Iterator[Sequence[str | None]], names: Sequence[str]) -> Iterator[pa.Table]:
    while some := list(islice(rows, _BATCH_CELLS // len(names) + 1)):
        yield text_table(some, names)


def _escapes_for_csv(lines: Iterable[str], dialect: Dialect) -> Iterator[str]:
    """The csv module drops every backslash and keeps what follows, so the other meanings are spelled out."""
    known = {written.decode() for written in dialect.known_escapes}

    def respell(found: re.Match[str]) -> str:
        if found[0] == "\r":
            return "\\\r" if dialect.quoting == "escaped" else "\r"
        return "\\" + _LETTERS.get(found[0][1], found[0][1]) if found[0][1] in known else "\\" + found[0]

    return (_ESCAPE.sub(respell, line) for line in lines)


def _spark_for_csv(lines: Iterable[str]) -> Iterator[str]:
    """Outside quotes, a backslash is itself."""
    quoted = False

    def respell(found: re.Match[str]) -> str:
        nonlocal quoted
        quoted ^= found[0] == '"'
        return found[0] if quoted and found[0][-1] in '"\\' else found[0].replace("\\", "\\\\")

    return (_QUOTED_OR_BACKSLASH.sub(respell, line) for line in lines)


def _records(lines: Iterable[str], dialect: Dialect) -> Iterator[list[str]]:
    if dialect.known_escapes:
        lines = _spark_for_csv(lines) if dialect.quoting == "backslash" else _escapes_for_csv(lines, dialect)
    options: dict[str, Any] = {
        "delimiter": dialect.separator.decode(),
        "escapechar": "\\" if dialect.known_escapes else None,
        "quoting": csv.QUOTE_MINIMAL if dialect.has_quotes else csv.QUOTE_NONE,
        "skipinitialspace": dialect.padded,
    }
    held: list[str] = []
    csv.field_size_limit(max(csv.field_size_limit(), limits.RECORD_BYTES))
    for record in csv.reader((held.append(line) or line for line in lines), **options):  # type: ignore[func-returns-value]
        if len(held) > 1 and not dialect.padded:
            _refuse_merged_rows(held, options)
        held.clear()
        yield record


def _refuse_merged_rows(lines: list[str], options: dict[str, Any]) -> None:
    """A cell may hold line breaks, but then its quotes are in order."""
    try:
        list(csv.reader(lines, strict=True, **options))
    except csv.Error:
        raise UnreadableError(
            "a quote that closes in the middle of a later line would make one row of several. "
            "Mend the line, or set `read.quoting` (--quoting)."
        ) from None


def delimited_rows(path: Path, start: int, dialect: Dialect, names: Sequence[str]) -> Iterator[pa.Table]:
    """From the offset `start`, the records that are as wide as the table and not blank."""
    with path.open("rb") as file:
        file.seek(start)
        lines = TextIOWrapper(file, "utf-8", newline="\n" if dialect.quoting == "escaped" else "")
        records, width = _records(lines, dialect), len(names)
        wide = (r[:width] for r in records if len(r) >= width and not "".join(r[width:]).strip())
        yield from _in_batches((row for row in wide if "".join(row).strip(" \t\r\n\f\v")), names)


def converted_rows(path: Path, names: Sequence[str]) -> Iterator[pa.Table]:
    """Of a CSV file that we wrote. Every line after the first is a row."""
    csv.field_size_limit(max(csv.field_size_limit(), limits.RECORD_BYTES))
    with path.open(encoding="utf-8", newline="") as file:
        yield from _in_batches((row or [""] for row in islice(csv.reader(file, strict=True), 1, None)), names)


def json_rows(text: TextFile, names: Sequence[str]) -> Iterator[pa.Table]:
    columns: dict[str, None] = {}

    def cells(line: bytes) -> list[str | None]:
        plain, exact = json.loads(line, strict=False), json.loads(line, parse_float=str, strict=False)
        columns.update(dict.fromkeys(plain))
        row = [exact[key] if isinstance(exact.get(key), str) else _dumped(plain.get(key)) for key in columns]
        return [cell and cell.encode(errors="replace").decode() for cell in row] + [None] * (len(names) - len(row))

    with text.utf8.open("rb") as file:
        file.seek(text.start)
        yield from _in_batches((cells(line) for line in file if line.strip()), names)


def _dumped(value: object) -> str | None:
    return None if value is None else json.dumps(value)


def parquet_rows(path: Path, int96: str) -> Iterator[pa.Table]:
    with open_parquet(path, int96) as file:
        yield from map(pa.table, batches_of(file))
