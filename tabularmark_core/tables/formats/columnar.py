"""What the formats that pyarrow reads with their own types have in common."""

import os
from pathlib import Path

import pyarrow as pa

_BATCH_CELLS = 2_000_000


def batch_rows(columns: int) -> int:
    return _BATCH_CELLS // max(columns, 16)


def arrow_file(path: Path) -> pa.OSFile:
    """By its bytes, as pyarrow refuses a name that is not UTF-8."""
    return pa.OSFile(os.fsencode(path))


def plain_column(column: pa.Array) -> pa.Array:
    column = column.dictionary_decode() if pa.types.is_dictionary(column.type) else column
    return column.cast(pa.string()) if pa.types.is_string_view(column.type) else column


def plain_table(batch: pa.RecordBatch, names: list[str]) -> pa.Table:
    return pa.table(list(map(plain_column, batch.columns)), names=names)
