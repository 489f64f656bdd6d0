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
_MOST_WORDS = 8  # in a table of one column; longer lines are prose, or rows in a form that is unknown


def _is_text(column: pa.ChunkedArray) -> bool:
    return column.type in STRING_TYPES


def _is_value(cell: str, alone: bool) -> bool:
    if alone and (len(cell.split()) > _MOST_WORDS or len(re.findall(r"(?<![\w:/.+-])\d+\.?\d*(?![\w:/-])", cell)) > 3):
        return False
    return bool(_ADDRESS.fullmatch(cell)) or not _STRUCTURE.search(cell[:1000])


def _share_of_non_values(batch: pa.Table) -> float:
    rows = batch.take(evenly(batch.num_rows, _JUDGED_ROWS))
    columns = [column for field, column in zip(rows.schema, rows.columns, strict=True) if field.metadata != NESTED]
    cells = [cell for column in columns if _is_text(column) for cell in column.to_pylist() if cell]
    size = sum(map(len, cells)) + sum(column.nbytes for column in columns if not _is_text(column))
    return sum(len(cell) for cell in cells if not _is_value(cell, batch.num_columns == 1)) / max(size, 1)


def _bytes_in_long_cells(batch: pa.Table) -> int:
    # A column of short cells is passed over by its size alone, so that ordinary tables cost nothing.
    least = batch.nbytes / 4
    wide = [column for column in batch.columns if _is_text(column) and column.nbytes > least]
    lengths = [np.asarray(pc.binary_length(column).fill_null(0)) for column in wide]
    return sum(int(own[own > _LONGEST_VALUE].sum()) for own in lengths)


class Legible:
    """A suspect's table, with ="0234" read as 0234. Its `notes` add what its cells hide."""

    def __init__(self, table: Table) -> None:
        self._table, self._batches = table, (batch for batch in table.batches() if batch.num_rows)
        self._first, self.decimal = next(self._batches, None), table.decimal
        opening = [] if self._first is None else self._first.slice(0, _JUDGED_ROWS).columns
        is_wrapped = (_is_text(c) and pc.any(pc.match_substring_regex(c, _FORMULA)).as_py() for c in opening)
        self._wrapped = [at for at, wrapped in enumerate(is_wrapped) if wrapped]
        # The source itself may have had such cells, so the columns are also kept as they are written.
        names = [re.sub(_FORMULA, r"\1", name) for name in table.names]
        self.names = column_names([*names, *(f"{names[at]} as written" for at in self._wrapped)])
        self.notes: Notes = {}
        is_nested = self._first is not None and any(field.metadata == NESTED for field in self._first.schema)
        self.has_compound_cells = is_nested or any(map(is_compound, opening))

    def batches(self) -> Iterator[pa.Table]:
        size = hidden = 0.0
        non_values = 0 if self._first is None else _share_of_non_values(self._first)
        for batch in chain([] if self._first is None else [self._first], self._batches):
            size, hidden = size + batch.nbytes, hidden + max(_bytes_in_long_cells(batch), non_values * batch.nbytes)
            columns = batch.columns
            for at in self._wrapped:
                columns[at] = pc.replace_substring(pc.replace_substring_regex(columns[at], _FORMULA, r"\1"), '""', '"')
            yield pa.table([*columns, *(batch.column(at) for at in self._wrapped)], self.names)
        self.notes = dict(self._table.notes)
        if hidden > size / 2:
            self.notes["most of a table's text is not single values, and was not taken apart"] = hidden / size
