"""Cells as text that can be turned back, which the id of a deleted row has to be."""

import pyarrow as pa

from tabularmark_core.tables.cells.values import as_text


def _is_binary(kind: pa.DataType) -> bool:
    return bool(pa.types.is_binary(kind) or pa.types.is_large_binary(kind) or pa.types.is_fixed_size_binary(kind))


def texts_of(column: pa.Array | pa.ChunkedArray) -> pa.Array:
    """Bytes are given in hexadecimal."""
    if column.type == pa.uuid():  # a cast would take its bytes for text wherever they happen to be UTF-8
        return pa.array([cell and str(cell) for cell in column.to_pylist()], pa.string())
    if _is_binary(column.type):
        return pa.array([None if cell is None else cell.hex() for cell in column.to_pylist()], pa.string())
    return as_text(column)


def from_texts(texts: pa.Array, kind: pa.DataType) -> pa.Array | None:
    """None if any is no value of this type."""
    stored = kind.storage_type if isinstance(kind, pa.BaseExtensionType) else kind
    try:
        if not _is_binary(stored):
            return texts.cast(kind)
        values = pa.array([bytes.fromhex(text.replace("-", "")) for text in texts.to_pylist()], stored)  # or a UUID
    except (ValueError, pa.ArrowNotImplementedError):
        return None
    return values if stored == kind else kind.wrap_array(values)
