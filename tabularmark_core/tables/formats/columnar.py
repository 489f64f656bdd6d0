"""What the formats that pyarrow reads with their own types have in common."""

import os
from pathlib import Path

import pyarrow as pa

_BATCH_CELLS = 2_000_000
SHORT_LIST = (
    32  # items. In a suspect, a list of no more is taken for the cells of one row, and a longer one for a column
)


def batch_rows(columns: int) -> int:
    return _BATCH_CELLS // max(columns, 16)


def arrow_file(path: Path) -> pa.OSFile:
    """By its bytes, as pyarrow refuses a name that is not UTF-8."""
    return pa.OSFile(os.fsencode(path))


def _unviewed(kind: pa.DataType) -> pa.DataType:
    return pa.string() if pa.types.is_string_view(kind) else pa.binary() if pa.types.is_binary_view(kind) else kind


def without_views(schema: pa.Schema) -> pa.Schema:
    """Delta's writer leaves text as views, of which pyarrow cannot pick rows. Parquet stores both kinds alike."""
    return pa.schema([field.with_type(_unviewed(field.type)) for field in schema], schema.metadata)


def plain_column(column: pa.Array) -> pa.Array:
    column = column.dictionary_decode() if pa.types.is_dictionary(column.type) else column
    return column if (kind := _unviewed(column.type)) == column.type else column.cast(kind)


def plain_table(batch: pa.RecordBatch, names: list[str]) -> pa.Table:
    return pa.table(list(map(plain_column, batch.columns)), names=names)
