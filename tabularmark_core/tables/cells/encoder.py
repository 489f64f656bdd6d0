"""Turns columns into the doubles that `values` defines. Its short cuts must give what the long way gives.

Text can also be encoded without its letter case, for tables that are known by nothing but their text.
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
_TRIAL_CELLS = 200  # a failing cast is slow, so this many cells go first
_MOST_REMEMBERED = 50_000  # texts of one column
_LONGEST_REMEMBERED = 100  # bytes of a batch's new texts, on average
_CELLS_FOR_A_NEW_TEXT = 20  # with under one new text in this many cells, a cast is not worth trying
_OPENING_BYTES = 1 << 20
MOST_LABELS = 20_000  # texts that are kept of a suspect
_LONGEST_LABEL = 120  # bytes


def _plain_numbers(column: pa.Array | pa.ChunkedArray, reading: Reading) -> Floats | None:
    """Casts a column to doubles. Returns None unless every cell is a number as programs write them, and no id."""
    if reading.decimal != ".":
        return None
    try:
        pc.cast(column.take(evenly(len(column), _TRIAL_CELLS)), pa.float64())
        values: Floats = pc.cast(column, pa.float64()).to_numpy(zero_copy_only=False)
    except (pa.ArrowInvalid, pa.ArrowNotImplementedError):
        return None
    if (np.abs(values) >= _LONGEST_WHOLE).any():
        return None
    if column.type == pa.string() and len(false_zeros(column, values)):
        return None
    return values


def _encode_filled(texts: pa.Array, reading: Reading) -> Floats:
    """Encodes trimmed texts that are not empty: each as a number, or else as a date, or else as a code."""
    values = _plain_numbers(texts, reading)
    if values is not None:
        return values
    values = parse_numbers(texts, reading.decimal)
    is_long = np.abs(values) >= _LONGEST_WHOLE
    if is_long.any():
        values[is_long & np.asarray(pc.match_substring_regex(texts, r"^-?\d+$"))] = np.nan
    values[np.abs(values) >= TEXT] = np.nan
    rest = np.flatnonzero(np.isnan(values))
    values[rest] = parse_dates(texts.take(rest), reading.day_first)
    rest = rest[np.isnan(values[rest])]
    values[rest] = text_codes(texts.take(rest))
    return values


def _encode_texts(texts: pa.Array, reading: Reading) -> Floats:
    texts = pc.utf8_trim_whitespace(texts)
    values = np.full(len(texts), np.nan)
    filled = ~is_empty(texts)
    values[filled] = _encode_filled(texts.filter(filled), reading)
    return values


class _ColumnEncoder:
    """Remembers texts from batch to batch, since most come again and parsing them is what takes the time."""

    def __init__(self, reading: Reading) -> None:
        self._reading = reading
        self._mostly_known = False  # of the last batch's texts
        self._known = pa.array([], pa.string()), np.empty(0)  # only ever replaced whole, as threads share it

    def encode(self, column: pa.ChunkedArray) -> Floats:
        # float32 and decimals go through their shortest text, which is how other formats would spell them.
        exact = pa.types.is_integer(column.type) or column.type in (pa.float64(), pa.string())
        if exact and not self._mostly_known:
            numbers = _plain_numbers(column, self._reading)
            if numbers is not None:
                return numbers
        texts = as_text(column)
        known_texts, known_values = self._known
        # The index -1 picks the NaN that is appended.
        known_indexes = np.asarray(pc.index_in(texts, known_texts).fill_null(-1))
        values: Floats = np.append(known_values, np.nan).take(known_indexes)
        new_rows = np.flatnonzero(known_indexes < 0)
        if new_rows.size:
            distinct = pc.dictionary_encode(texts if len(new_rows) == len(texts) else texts.take(new_rows))
            new_values = np.append(self._learn(distinct.dictionary), np.nan)
            values[new_rows] = new_values[np.asarray(distinct.indices.fill_null(-1))]
        self._mostly_known = len(new_rows) < len(texts) / _CELLS_FOR_A_NEW_TEXT
        return values

    def _learn(self, texts: pa.Array) -> Floats:
        """Encodes distinct texts, and remembers them if there is room."""
        values = _encode_texts(texts, self._reading)
        known_texts, known_values = self._known
        if len(known_texts) + len(texts) < _MOST_REMEMBERED and texts.nbytes < _LONGEST_REMEMBERED * len(texts):
            self._known = pa.concat_arrays([known_texts, texts]), np.append(known_values, values)
        return values


def encode_column(column: pa.ChunkedArray, reading: Reading) -> Floats:
    """Returns a double for each cell."""
    return _ColumnEncoder(reading).encode(column)


def short_texts(batch: pa.Table, cells: Floats) -> list[str]:
    """Returns the distinct texts behind the codes among a batch's `cells`, as far as they could be labels."""
    texts: list[str] = []
    for column, codes in zip(batch.columns, cells[:MOST_LABELS].T, strict=True):
        if len(texts) >= MOST_LABELS:
            continue
        rows = np.flatnonzero(is_text(codes))
        if rows.size:
            distinct = pc.utf8_trim_whitespace(pc.unique(as_text(column.take(rows))))
            texts += distinct.filter(pc.less_equal(pc.binary_length(distinct), _LONGEST_LABEL)).to_pylist()
    return texts


def opening(batches: Iterable[pa.Table]) -> list[pa.Table]:
    """Takes the first batch with rows, and more where the first parts of a table are too small to judge it by."""
    taken = []
    size = 0
    for batch in batches:
        if not batch.num_rows:
            continue
        taken.append(batch)
        size += batch.nbytes
        if size >= _OPENING_BYTES:
            break
    return taken


def encoded_batches(
    table: Table, readings: Sequence[Reading] = ()
) -> Iterator[tuple[pa.Table, Sequence[Reading], Floats]]:
    """Yields each batch, the columns' readings, and the batch's cells, shape (rows, columns).

    Without `readings`, the first rows settle how the columns are read.
    """
    batches = (batch for batch in table.batches() if batch.num_rows)
    first = opening(batches)
    if not first:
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
    """Returns text without its letter case, the same for Straße and STRASSE.

    Vaults hold codes of the result, so it must not change.
    """
    if column.type not in STRING_TYPES:
        return column
    if pc.all(pc.string_is_ascii(column), min_count=0).as_py():
        return pc.ascii_lower(column)
    return pa.chunked_array([[text and text.upper().casefold() for text in column.to_pylist()]], column.type)


class Caseless:
    """A table with its text folded to one letter case."""

    def __init__(self, table: Table) -> None:
        self._table = table
        self.names = table.names
        self.decimal = table.decimal
        self.notes: Notes = {}

    def batches(self) -> Iterator[pa.Table]:
        for batch in self._table.batches():
            yield pa.table(list(map(folded, batch.columns)), names=batch.column_names)
        self.notes = self._table.notes


def without_case(texts: pa.Table, readings: Sequence[Reading]) -> Floats:
    """Returns the table's cells, shape (rows, columns), encoded without their letter case."""
    if not texts.num_rows:
        return np.empty((0, len(readings)))
    cells = zip(texts.columns, readings, strict=True)
    return np.column_stack([encode_column(folded(column), reading) for column, reading in cells])
