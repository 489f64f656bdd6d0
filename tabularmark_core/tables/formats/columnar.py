"""What the formats that pyarrow reads with their own types have in common."""

import os
from pathlib import Path

import pyarrow as pa

_BATCH_CELLS = 2_000_000
_FEWEST_COLUMNS = 16  # a narrower table gets no more rows in a batch
# In a suspect, a list of no more items is taken for the cells of one row, and a longer one for a column.
SHORT_LIST = 32


def batch_rows(columns: int) -> int:
    """Returns how many rows to read at once from a table with so many columns."""
    return _BATCH_CELLS // max(columns, _FEWEST_COLUMNS)


def arrow_file(path: Path) -> pa.OSFile:
    """Opens a file by the bytes of its name, as pyarrow refuses a name that is not UTF-8."""
    return pa.OSFile(os.fsencode(path))


def _unviewed(kind: pa.DataType) -> pa.DataType:
    if pa.types.is_string_view(kind):
        return pa.string()
    if pa.types.is_binary_view(kind):
        return pa.binary()
    return kind


def without_views(schema: pa.Schema) -> pa.Schema:
    """Returns the schema with plain text and bytes in place of views.

    Delta's writer leaves text as views, of which pyarrow cannot pick rows. Parquet stores both kinds alike.
    """
    return pa.schema([field.with_type(_unviewed(field.type)) for field in schema], schema.metadata)


def plain_column(column: pa.Array) -> pa.Array:
    """Returns the same cells, neither as a dictionary nor as views."""
    if pa.types.is_dictionary(column.type):
        column = column.dictionary_decode()
    kind = _unviewed(column.type)
    return column if kind == column.type else column.cast(kind)


def plain_table(batch: pa.RecordBatch, names: list[str]) -> pa.Table:
    return pa.table(list(map(plain_column, batch.columns)), names=names)
