"""Every cell as one double, the same whichever way its file was saved.

A number is itself, a date its seconds since 1970, an empty cell NaN, and any other text a code above `TEXT`.
Vaults hold key rows in this form, so it must not change.
"""

import hashlib
import os
import unicodedata
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from typing import Literal

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from tabularmark_core.arrays import Bools, Floats, evenly
from tabularmark_core.tables.base import Table
from tabularmark_core.tables.dates import day_comes_first, parse_dates
from tabularmark_core.tables.numbers import decimal_mark, parse_numbers

TEXT = 2.0**200
_LONGEST_WHOLE = 1e15  # longer whole numbers are identifiers, which a double would blur
_MOST_REMEMBERED = 50_000
_EMPTY = pa.array(["", "na", "n/a", "#n/a", "nan", "nat", "null", "none", "<na>", "\\n", "?", "-", "--", ".", ".."])

Kind = Literal["number", "date", "text"]


@dataclass(frozen=True)
class Reading:
    """How one column's text is understood."""

    kind: Kind = "number"
    decimal: str = "."
    day_first: bool = False
    ambiguous: bool = False  # nothing in the file says whether 1,234 is more than a thousand
    padded: bool = False  # written with leading zeros, as codes are
    single: bool = False  # stored as float32


def is_text(values: Floats) -> Bools:
    return values >= TEXT


def numbers_only(values: Floats) -> Floats:
    return np.where(values < TEXT, values, np.nan)


def text_code(text: str) -> float:
    digest = hashlib.sha256(unicodedata.normalize("NFC", text).encode()).digest()
    return TEXT * (1 + (int.from_bytes(digest[:7], "big") >> 4) / 2**52)


def as_text(column: pa.Array | pa.ChunkedArray) -> pa.Array:
    if isinstance(column, pa.ChunkedArray):
        column = column.combine_chunks()
    try:
        return pc.cast(column, pa.string())
    except (pa.ArrowInvalid, pa.ArrowNotImplementedError):
        return pa.array([None if value is None else str(value) for value in column.to_pylist()], pa.string())


def examples(column: pa.ChunkedArray, most: int = 2000) -> pa.Array:
    """Distinct, trimmed, non-empty texts from all over the column."""
    texts = pc.unique(pc.utf8_trim_whitespace(as_text(column.take(evenly(len(column), most)))).drop_null())
    return texts.filter(pc.invert(pc.is_in(pc.utf8_lower(texts), _EMPTY)))


def infer_readings(batch: pa.Table, decimal: str | None) -> list[Reading]:
    """`decimal` is the mark for columns that do not prove their own, when the file's other columns prove none."""
    samples = [examples(column) for column in batch.columns]
    marks = [decimal_mark(sample.to_pylist()) for sample in samples]
    proven = [mark for mark in marks if mark in (".", ",")]
    usual = max(".,", key=proven.count) if proven else decimal
    readings = []
    for field, sample, mark in zip(batch.schema, samples, marks, strict=True):
        written = pa.types.is_string(field.type) or pa.types.is_large_string(field.type)
        own = "." if not written else mark if mark in (".", ",") else usual or "."
        day_first = day_comes_first(sample)
        kind: Kind = "text"
        if np.isfinite(parse_numbers(sample, own)).sum() >= len(sample) / 2:
            kind = "number"
        elif np.isfinite(parse_dates(sample, day_first)).sum() >= len(sample) / 2:
            kind = "date"
        padded = bool(pc.any(pc.match_substring_regex(sample, r"^0\d")).as_py())
        readings.append(Reading(kind, own, day_first, mark == "?" and not usual, padded, field.type == pa.float32()))
    return readings


def _encode_distinct(texts: pa.Array, reading: Reading) -> Floats:
    texts = pc.utf8_trim_whitespace(texts)
    values = parse_numbers(texts, reading.decimal)
    if (long := np.abs(values) >= _LONGEST_WHOLE).any():
        values[long & np.asarray(pc.match_substring_regex(texts, r"^-?\d+$"))] = np.nan
    values[np.abs(values) >= TEXT] = np.nan
    rest = np.flatnonzero(np.isnan(values) & ~np.asarray(pc.is_in(pc.utf8_lower(texts), _EMPTY)))
    values[rest] = parse_dates(texts.take(rest), reading.day_first)
    rest = rest[np.isnan(values[rest])]
    values[rest] = [text_code(text) for text in texts.take(rest).to_pylist()]
    return values


def _plain_numbers(column: pa.ChunkedArray) -> Floats | None:
    try:
        # A failing cast is slow, so a few cells go first.
        pc.cast(column.take(evenly(len(column), 200)), pa.float64())
        values = np.asarray(pc.cast(column, pa.float64()).fill_null(np.nan))
    except (pa.ArrowInvalid, pa.ArrowNotImplementedError):
        return None
    return None if (np.abs(values) >= _LONGEST_WHOLE).any() else values


class ColumnEncoder:
    """Remembers texts from batch to batch, since most come again and parsing them is what takes the time."""

    def __init__(self, reading: Reading) -> None:
        self._reading, self._texts, self._values = reading, pa.array([], pa.string()), np.empty(0)

    def encode(self, column: pa.ChunkedArray) -> Floats:
        # float32 and decimals go through their shortest text, which is how other formats would spell them.
        exact = pa.types.is_integer(column.type) or column.type in (pa.float64(), pa.string())
        if exact and self._reading.decimal == "." and (values := _plain_numbers(column)) is not None:
            return values
        distinct = pc.dictionary_encode(as_text(column))
        known = np.asarray(pc.index_in(distinct.dictionary, self._texts).fill_null(-1))
        values = np.append(self._values, np.nan)[np.append(known, -1)]
        if (new := np.flatnonzero(known < 0)).size:
            texts = distinct.dictionary.take(new)
            values[new] = _encode_distinct(texts, self._reading)
            if len(self._texts) + len(new) < _MOST_REMEMBERED and texts.nbytes < 100 * len(new):
                self._texts, self._values = pa.concat_arrays([self._texts, texts]), np.append(self._values, values[new])
        return np.asarray(values[np.asarray(distinct.indices.fill_null(len(values) - 1))])


def encode_column(column: pa.ChunkedArray, reading: Reading) -> Floats:
    return ColumnEncoder(reading).encode(column)


def encoded_batches(table: Table) -> Iterator[tuple[pa.Table, list[Reading], Floats]]:
    """The next batch is parsed while this one is encoded, and columns are encoded side by side."""
    readings: list[Reading] = []
    batches = (batch for batch in table.batches() if batch.num_rows)
    with ThreadPoolExecutor(min(os.cpu_count() or 1, 8) + 1) as threads:
        coming = threads.submit(next, batches, None)
        while (batch := coming.result()) is not None:
            coming = threads.submit(next, batches, None)
            if not readings:
                readings = infer_readings(batch, table.decimal)
                encoders = list(map(ColumnEncoder, readings))
            rows = np.empty((batch.num_rows, batch.num_columns), order="F")
            for index, values in enumerate(threads.map(ColumnEncoder.encode, encoders, batch.columns)):
                rows[:, index] = values
            yield batch, readings, rows
