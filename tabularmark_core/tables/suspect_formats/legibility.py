"""What reading a table leaves undone: cells that wrap a value, and cells that are not values at all."""

import re
from collections.abc import Iterator
from itertools import chain

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from tabularmark_core.arrays import STRING_TYPES, evenly
from tabularmark_core.tables.base import Notes, Table, column_names
from tabularmark_core.tables.suspect_formats.tokens import is_compound
from tabularmark_core.tables.suspect_formats.typed import NESTED

_JUDGED_ROWS = 100
_FORMULA = r'(?s)^="(.*)"$'
_LONGEST_VALUE = 32 << 10  # bytes. A longer cell could hold a table of its own
# Keys with their values, markup, several numbers in a row, or encoded bytes: a format that no reader took apart.
_STRUCTURE = re.compile(
    r"""^\W*[^\W\d]\w*["']?(?: ?=>? ?|: |(?<=["']):)\S|[^\W\d]["']?[=:] ?["']?-?\d|"""
    r"""</\w|(?:\d[.\d]*["']?\s*[\t;|&~^]+\s*["']?-?){2}\d|[\w+/=]{60}"""
)
_ADDRESS = re.compile(r"\w+://\S+")
_JUDGED_CHARACTERS = 1000  # of a cell, in the search for structure
_NUMBER = re.compile(r"(?<![\w:/.+-])\d+\.?\d*(?![\w:/-])")
# In a table of one column, a cell with more of either is prose, or a row in a form that is unknown.
_MOST_WORDS = 8
_MOST_NUMBERS = 3


def _is_text(column: pa.ChunkedArray) -> bool:
    return column.type in STRING_TYPES


def _is_value(cell: str, is_only_column: bool) -> bool:
    """Checks whether a cell is a single value, and not something that was left to be taken apart."""
    if is_only_column and (len(cell.split()) > _MOST_WORDS or len(_NUMBER.findall(cell)) > _MOST_NUMBERS):
        return False
    return bool(_ADDRESS.fullmatch(cell)) or not _STRUCTURE.search(cell[:_JUDGED_CHARACTERS])


def _share_of_non_values(batch: pa.Table) -> float:
    """Estimates, from evenly spaced rows, the share of a batch's size that is in cells that are no single value."""
    rows = batch.take(evenly(batch.num_rows, _JUDGED_ROWS))
    size = 0
    cells = []
    for field, column in zip(rows.schema, rows.columns, strict=True):
        if field.metadata == NESTED:
            continue
        if _is_text(column):
            cells += [cell for cell in column.to_pylist() if cell]
        else:
            size += column.nbytes
    size += sum(map(len, cells))
    return sum(len(cell) for cell in cells if not _is_value(cell, batch.num_columns == 1)) / max(size, 1)


def _bytes_in_long_cells(batch: pa.Table) -> int:
    # A column of short cells is passed over by its size alone, so that ordinary tables cost nothing.
    least_bytes = batch.nbytes / 4
    total = 0
    for column in batch.columns:
        if _is_text(column) and column.nbytes > least_bytes:
            lengths = np.asarray(pc.binary_length(column).fill_null(0))
            total += int(lengths[lengths > _LONGEST_VALUE].sum())
    return total


def _has_formulas(column: pa.ChunkedArray) -> bool:
    return _is_text(column) and bool(pc.any(pc.match_substring_regex(column, _FORMULA)).as_py())


class Legible:
    """A suspect's table, with ="0234" read as 0234. Its `notes` add what its cells hide. It can be read once."""

    def __init__(self, table: Table) -> None:
        self._table = table
        self._batches = (batch for batch in table.batches() if batch.num_rows)
        self._first = next(self._batches, None)
        self.decimal = table.decimal
        opening = [] if self._first is None else self._first.slice(0, _JUDGED_ROWS).columns
        self._wrapped = [index for index, column in enumerate(opening) if _has_formulas(column)]
        # The source itself may have had such cells, so the columns are also kept as they are written.
        names = [re.sub(_FORMULA, r"\1", name) for name in table.names]
        self.names = column_names([*names, *(f"{names[index]} as written" for index in self._wrapped)])
        self.notes: Notes = {}
        is_nested = self._first is not None and any(field.metadata == NESTED for field in self._first.schema)
        self.has_compound_cells = is_nested or any(map(is_compound, opening))

    def batches(self) -> Iterator[pa.Table]:
        size = 0.0
        hidden = 0.0
        if self._first is not None:
            non_value_share = _share_of_non_values(self._first)
            for batch in chain([self._first], self._batches):
                size += batch.nbytes
                hidden += max(_bytes_in_long_cells(batch), non_value_share * batch.nbytes)
                yield self._unwrapped(batch)
        self.notes = dict(self._table.notes)
        if hidden > size / 2:
            self.notes["most of a table's text is not single values, and was not taken apart"] = hidden / size

    def _unwrapped(self, batch: pa.Table) -> pa.Table:
        columns = batch.columns
        as_written = [columns[index] for index in self._wrapped]
        for index in self._wrapped:
            contents = pc.replace_substring_regex(columns[index], _FORMULA, r"\1")
            columns[index] = pc.replace_substring(contents, '""', '"')
        return pa.table([*columns, *as_written], self.names)
