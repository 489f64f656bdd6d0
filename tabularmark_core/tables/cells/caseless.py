"""Text without its letter case, for tables that are known by nothing but their text."""

from collections.abc import Iterator, Sequence

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from tabularmark_core.arrays import STRING_TYPES, Floats
from tabularmark_core.tables.base import Notes, Table
from tabularmark_core.tables.cells.encoder import encode_column
from tabularmark_core.tables.cells.values import Reading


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
