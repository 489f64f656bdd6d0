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
    while batch := list(islice(rows, _BATCH_CELLS // len(names) + 1)):
        yield text_table(batch, names)


def _escapes_for_csv(lines: Iterable[str], dialect: Dialect) -> Iterator[str]:
    """Respells escapes for the csv module, which drops every backslash and keeps what follows."""
    known = {written.decode() for written in dialect.known_escapes}

    def respell(found: re.Match[str]) -> str:
        if found[0] == "\r":
            return "\\\r" if dialect.quoting == "escaped" else "\r"
        escaped = found[0][1]
        if escaped in known:
            return "\\" + _LETTERS.get(escaped, escaped)
        return "\\" + found[0]

    return (_ESCAPE.sub(respell, line) for line in lines)


def _spark_for_csv(lines: Iterable[str]) -> Iterator[str]:
    """Respells Spark's escapes for the csv module. Outside quotes, a backslash is itself."""
    quoted = False

    def respell(found: re.Match[str]) -> str:
        nonlocal quoted
        if found[0] == '"':
            quoted = not quoted
        return found[0] if quoted and found[0][-1] in '"\\' else found[0].replace("\\", "\\\\")

    return (_QUOTED_OR_BACKSLASH.sub(respell, line) for line in lines)


def _records(lines: Iterable[str], dialect: Dialect) -> Iterator[list[str]]:
    """Yields the records that the csv module reads in this dialect."""
    if dialect.known_escapes:
        lines = _spark_for_csv(lines) if dialect.quoting == "backslash" else _escapes_for_csv(lines, dialect)
    options: dict[str, Any] = {
        "delimiter": dialect.separator.decode(),
        "escapechar": "\\" if dialect.known_escapes else None,
        "quoting": csv.QUOTE_MINIMAL if dialect.has_quotes else csv.QUOTE_NONE,
        "skipinitialspace": dialect.padded,
    }
    held: list[str] = []  # the lines of the record that is being read

    def holding_lines() -> Iterator[str]:
        for line in lines:
            held.append(line)
            yield line

    csv.field_size_limit(max(csv.field_size_limit(), limits.RECORD_BYTES))
    for record in csv.reader(holding_lines(), **options):
        if len(held) > 1 and not dialect.padded:
            _refuse_merged_rows(held, options)
        held.clear()
        yield record


def _refuse_merged_rows(lines: list[str], options: dict[str, Any]) -> None:
    """Checks the lines of one record. A cell may hold line breaks, but then its quotes are in order."""
    try:
        list(csv.reader(lines, strict=True, **options))
    except csv.Error:
        raise UnreadableError(
            "a quote that closes in the middle of a later line would make one row of several. "
            "Mend the line, or set `read.quoting` (--quoting)."
        ) from None


def _full_rows(records: Iterable[list[str]], width: int) -> Iterator[list[str]]:
    for record in records:
        if len(record) < width or "".join(record[width:]).strip():
            continue
        row = record[:width]
        if "".join(row).strip(" \t\r\n\f\v"):
            yield row


def delimited_rows(path: Path, start: int, dialect: Dialect, names: Sequence[str]) -> Iterator[pa.Table]:
    """Yields the records that are as wide as the table and not blank, from the offset `start`."""
    with path.open("rb") as file:
        file.seek(start)
        lines = TextIOWrapper(file, "utf-8", newline="\n" if dialect.quoting == "escaped" else "")
        yield from _in_batches(_full_rows(_records(lines, dialect), len(names)), names)


def converted_rows(path: Path, names: Sequence[str]) -> Iterator[pa.Table]:
    """Yields the rows of a CSV file that we wrote, in which every record after the first is a row."""
    csv.field_size_limit(max(csv.field_size_limit(), limits.RECORD_BYTES))
    with path.open(encoding="utf-8", newline="") as file:
        records = islice(csv.reader(file, strict=True), 1, None)
        yield from _in_batches((record or [""] for record in records), names)


def json_rows(text: TextFile, names: Sequence[str]) -> Iterator[pa.Table]:
    """Yields JSON Lines as text, with fractions as they are written and keys in the order in which they first come."""
    columns: dict[str, None] = {}

    def cells(line: bytes) -> list[str | None]:
        plain = json.loads(line, strict=False)
        exact = json.loads(line, parse_float=str, strict=False)
        columns.update(dict.fromkeys(plain))
        row = [exact[key] if isinstance(exact.get(key), str) else _dumped(plain.get(key)) for key in columns]
        return [cell and cell.encode(errors="replace").decode() for cell in row] + [None] * (len(names) - len(row))

    with text.utf8.open("rb") as file:
        file.seek(text.start)
        yield from _in_batches((cells(line) for line in file if line.strip()), names)


def _dumped(value: object) -> str | None:
    return None if value is None else json.dumps(value)


def parquet_rows(path: Path, int96: str) -> Iterator[pa.Table]:
    """Yields a Parquet file's rows, with INT96 times in the unit `int96`."""
    with open_parquet(path, int96) as file:
        yield from map(pa.table, batches_of(file))
