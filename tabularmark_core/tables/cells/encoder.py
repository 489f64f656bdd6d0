"""Turns columns into the doubles that `values` defines. Its short cuts must give what the long way gives.

Text without its letter case, for tables that are known by nothing but their text.
"""

from collections.abc import Iterable, Iterator, Sequence
from itertools import chain

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from tabularmark_core.arrays import STRING_TYPES, Floats, evenly
from tabularmark_core.running.threads import in_order
from tabularmark_core.tables.base import Notes, Table
from tabularmark_core.tables.cells.dates import parse_dates
from tabularmark_core.tables.cells.numbers import false_zeros, parse_numbers
from tabularmark_core.tables.cells.values import TEXT, Reading, as_text, infer_readings, is_empty, is_text, text_codes

_LONGEST_WHOLE = 1e15  # longer whole numbers are identifiers, which a double would blur
_MOST_REMEMBERED = 50_000
_OPENING_BYTES = 1 << 20
MOST_LABELS, _LONGEST_LABEL = 20_000, 120  # texts that are kept of a suspect, and the bytes of each


def _plain_numbers(column: pa.Array | pa.ChunkedArray, reading: Reading) -> Floats | None:
    """None unless every cell is a number as programs write them."""
    if reading.decimal != ".":
        return None
    try:
        # A failing cast is slow, so a few cells go first.
        pc.cast(column.take(evenly(len(column), 200)), pa.float64())
        values: Floats = pc.cast(column, pa.float64()).to_numpy(zero_copy_only=False)
    except (pa.ArrowInvalid, pa.ArrowNotImplementedError):
        return None
    has_ids = (np.abs(values) >= _LONGEST_WHOLE).any() or (
        column.type == pa.string() and len(false_zeros(column, values))
    )
    return None if has_ids else values


def _encode_filled(texts: pa.Array, reading: Reading) -> Floats:
    if (values := _plain_numbers(texts, reading)) is not None:
        return values
    values = parse_numbers(texts, reading.decimal)
    if (long := np.abs(values) >= _LONGEST_WHOLE).any():
        values[long & np.asarray(pc.match_substring_regex(texts, r"^-?\d+$"))] = np.nan
    values[np.abs(values) >= TEXT] = np.nan
    rest = np.flatnonzero(np.isnan(values))
    values[rest] = parse_dates(texts.take(rest), reading.day_first)
    rest = rest[np.isnan(values[rest])]
    values[rest] = text_codes(texts.take(rest))
    return values


def _encode_texts(texts: pa.Array, reading: Reading) -> Floats:
    texts, values = pc.utf8_trim_whitespace(texts), np.full(len(texts), np.nan)
    filled = ~is_empty(texts)
    values[filled] = _encode_filled(texts.filter(filled), reading)
    return values


class _ColumnEncoder:
    """Remembers texts from batch to batch, since most come again and parsing them is what takes the time."""

    def __init__(self, reading: Reading) -> None:
        self._reading, self._repeats = reading, False  # once nearly all texts are known, a cast is not worth trying
        self._known = pa.array([], pa.string()), np.empty(0)  # only ever replaced whole, as threads share it

    def encode(self, column: pa.ChunkedArray) -> Floats:
        # float32 and decimals go through their shortest text, which is how other formats would spell them.
        exact = pa.types.is_integer(column.type) or column.type in (pa.float64(), pa.string())
        if exact and not self._repeats and (values := _plain_numbers(column, self._reading)) is not None:
            return values
        texts, (known_texts, known_values) = as_text(column), self._known
        at = np.asarray(pc.index_in(texts, known_texts).fill_null(-1))
        values = np.append(known_values, np.nan).take(at)
        if (new := np.flatnonzero(at < 0)).size:
            distinct = pc.dictionary_encode(texts if len(new) == len(texts) else texts.take(new))
            values[new] = np.append(self._learn(distinct.dictionary), np.nan)[
                np.asarray(distinct.indices.fill_null(-1))
            ]
        self._repeats = len(new) < len(texts) / 20
        return values

    def _learn(self, texts: pa.Array) -> Floats:
        values, (known_texts, known_values) = _encode_texts(texts, self._reading), self._known
        if len(known_texts) + len(texts) < _MOST_REMEMBERED and texts.nbytes < 100 * len(texts):
            self._known = pa.concat_arrays([known_texts, texts]), np.append(known_values, values)
        return values


def encode_column(column: pa.ChunkedArray, reading: Reading) -> Floats:
    return _ColumnEncoder(reading).encode(column)


def short_texts(batch: pa.Table, cells: Floats) -> list[str]:
    """Returns the distinct texts behind the codes among a batch's `cells`, as far as they could be labels."""
    texts: list[str] = []
    for column, codes in zip(batch.columns, cells[:MOST_LABELS].T, strict=True):
        if len(texts) < MOST_LABELS and (rows := np.flatnonzero(is_text(codes))).size:
            distinct = pc.utf8_trim_whitespace(pc.unique(as_text(column.take(rows))))
            texts += distinct.filter(pc.less_equal(pc.binary_length(distinct), _LONGEST_LABEL)).to_pylist()
    return texts


def opening(batches: Iterable[pa.Table]) -> list[pa.Table]:
    """One batch with rows, or more where the first parts of a table are too small to judge it by."""
    taken, size = [], 0
    for batch in (batch for batch in batches if batch.num_rows):
        taken.append(batch)
        if (size := size + batch.nbytes) >= _OPENING_BYTES:
            break
    return taken


def encoded_batches(
    table: Table, readings: Sequence[Reading] = ()
) -> Iterator[tuple[pa.Table, Sequence[Reading], Floats]]:
    """Each batch with its cells. Without `readings`, the first rows settle how the columns are read."""
    batches = (batch for batch in table.batches() if batch.num_rows)
    if not (first := opening(batches)):
        return
    readings = readings or infer_readings(pa.concat_tables(first), table.decimal)
    encoders = [_ColumnEncoder(reading) for reading in readings]

    def encode(batch: pa.Table) -> tuple[pa.Table, Sequence[Reading], Floats]:
        rows = np.empty((batch.num_rows, batch.num_columns), order="F")
        for index, encoder in enumerate(encoders):
            rows[:, index] = encoder.encode(batch.column(index))
        return batch, readings, rows

    yield from in_order(encode, chain(first, batches))


def folded(column: pa.Array | pa.ChunkedArray) -> pa.Array | pa.ChunkedArray:
    """Vaults hold codes of the result, so it must not change. It is the same for Straße and STRASSE."""
    if column.type not in STRING_TYPES:
        return column
    if pc.all(pc.string_is_ascii(column), min_count=0).as_py():
        return pc.ascii_lower(column)
    return pa.chunked_array([[text and text.upper().casefold() for text in column.to_pylist()]], column.type)


class Caseless:
    def __init__(self, table: Table) -> None:
        self._table, self.names, self.decimal = table, table.names, table.decimal
        self.notes: Notes = {}

    def batches(self) -> Iterator[pa.Table]:
        for batch in self._table.batches():
            yield pa.table(list(map(folded, batch.columns)), names=batch.column_names)
        self.notes = self._table.notes


def without_case(texts: pa.Table, readings: Sequence[Reading]) -> Floats:
    if not texts.num_rows:
        return np.empty((0, len(readings)))
    cells = zip(texts.columns, readings, strict=True)
    return np.column_stack([encode_column(folded(column), reading) for column, reading in cells])
