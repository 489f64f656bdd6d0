"""Every cell as one double, the same whichever way its file was saved.

A number is itself, a date its seconds since 1970, an empty cell NaN, and any other text a code above `TEXT`.
Vaults hold key rows in this form, so it must not change.
"""

import hashlib
import re
import unicodedata
from dataclasses import dataclass
from typing import Literal

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from tabularmark_core.arrays import STRING_TYPES, Bools, Floats, evenly
from tabularmark_core.tables.cells.dates import day_comes_first, parse_dates
from tabularmark_core.tables.cells.numbers import decimal_mark, parse_numbers

TEXT = 2.0**200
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
    either_order: bool = False  # nothing in the source says whether 01/04 is in April, so `day_first` is a guess


def is_text(values: Floats) -> Bools:
    return values >= TEXT


def numbers_only(values: Floats) -> Floats:
    """Returns the cells with NaN in place of any text."""
    return np.where(values < TEXT, values, np.nan)


def text_codes(texts: pa.Array) -> Floats:
    """Returns each text's code, which is made of the first 52 bits of the SHA-256 of its composed UTF-8."""
    if not pc.all(pc.string_is_ascii(texts)).as_py():
        texts = pa.array([unicodedata.normalize("NFC", text) for text in texts.to_pylist()], pa.string())
    encoded = texts.cast(pa.binary()).to_numpy(zero_copy_only=False)
    digests = np.frombuffer(b"".join([hashlib.sha256(text).digest() for text in encoded]), ">u8")
    return np.asarray(TEXT * (1 + (digests[::4] >> np.uint64(12)) / 2**52))


def is_empty(trimmed: pa.Array) -> Bools:
    """Returns whether each trimmed text is blank, or a word for a gap such as "N/A"."""
    return np.asarray(pc.is_in(pc.utf8_lower(trimmed), _EMPTY))


def as_text(column: pa.Array | pa.ChunkedArray) -> pa.Array:
    """Returns any column as one array of text, in Arrow's spelling or, where it has none, Python's."""
    if isinstance(column, pa.ChunkedArray):
        column = column.chunk(0) if column.num_chunks == 1 else column.combine_chunks()
    try:
        return pc.cast(column, pa.string())
    except (pa.ArrowInvalid, pa.ArrowNotImplementedError):
        return pa.array(list(map(_cell_text, column)), pa.string())


def as_true_text(column: pa.Array) -> pa.Array:
    """Returns a column as text, with null where Arrow writes an excuse for a time that it cannot spell."""
    texts = as_text(column)
    if pa.types.is_temporal(column.type):
        return pc.if_else(pc.starts_with(texts, "<value out of range"), None, texts)
    return texts


def _cell_text(cell: pa.Scalar) -> str | None:
    """Returns None for a null, and also for what Python cannot hold, such as a time in the year 52951."""
    try:
        return str(cell.as_py()) if cell.is_valid else None
    except (OverflowError, ValueError, LookupError, pa.ArrowException):
        return None


def examples(column: pa.ChunkedArray, most: int = 2000) -> pa.Array:
    """Returns distinct, trimmed, non-empty texts from all over the column."""
    texts = pc.unique(pc.utf8_trim_whitespace(as_text(column.take(evenly(len(column), most)))).drop_null())
    return texts.filter(~is_empty(texts))


def shape(text: str) -> str:
    """Returns a pattern that is equal for texts that are built alike: "12 Elm St" has the shape "9 a a"."""
    return re.sub(r"\d+", "9", re.sub(r"[^\W\d_]+", "a", text.strip()))


def _infer_reading(stored: pa.DataType, sample: pa.Array, mark: str | None, usual_mark: str | None) -> Reading:
    """Reads a column as numbers if half of its sample are, or else as dates if half are, or else as text.

    `mark` is what `decimal_mark` says of the sample, and `usual_mark` is that of the file's other columns.
    """
    if stored not in STRING_TYPES:
        decimal = "."
    elif mark in (".", ","):
        decimal = mark
    else:
        decimal = usual_mark or "."
    numbers = np.isfinite(parse_numbers(sample, decimal)).sum()
    day_first = bool(numbers < len(sample)) and day_comes_first(sample)
    kind: Kind = "text"
    if numbers >= len(sample) / 2:
        kind = "number"
    elif np.isfinite(parse_dates(sample, day_first)).sum() >= len(sample) / 2:
        kind = "date"
    return Reading(
        kind=kind,
        decimal=decimal,
        day_first=day_first,
        ambiguous=mark == "?" and not usual_mark,
        padded=bool(pc.any(pc.match_substring_regex(sample, r"^0\d")).as_py()),
        single=stored == pa.float32(),
    )


def infer_readings(batch: pa.Table, decimal: str | None) -> list[Reading]:
    """Works out from a batch how each column is read.

    `decimal` is the mark for columns that do not prove their own, when the file's other columns prove none.
    """
    samples = [examples(column) for column in batch.columns]
    marks = [decimal_mark(sample.to_pylist()) for sample in samples]
    proven = [mark for mark in marks if mark in (".", ",")]
    usual = max(".,", key=proven.count) if proven else decimal
    columns = zip(batch.schema, samples, marks, strict=True)
    return [_infer_reading(field.type, sample, mark, usual) for field, sample, mark in columns]
