"""Keeps a query's rows on disk until every column's type is known, and then writes them as Parquet."""

import hashlib
import json
from collections.abc import Iterable, Sequence
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from tabularmark_core.arrays import Hashes
from tabularmark_core.errors import TabularMarkError
from tabularmark_core.tables.cells.values import as_text

DECIMAL_TEXT = {b"type": b"decimal"}  # on a column of decimals whose scale only all its values tell

_GROUP_BYTES = 64 << 20  # batches are joined up to this size, so that Parquet's row groups are not tiny
_MOST_DIGITS = 38  # as many as Arrow's decimal128 holds


def several_types(name: str) -> TabularMarkError:
    return TabularMarkError(f'"{name}" has values of several types. Cast it to one in the query.')


def _longest(texts: pa.ChunkedArray) -> int:
    return pc.max(pc.utf8_length(texts)).as_py() or 0


def _decimal_type(name: str, texts: pa.ChunkedArray) -> pa.DataType:
    """Returns the narrowest decimal type that holds these numbers, or text if any is too long for one."""
    parts = pc.extract_regex(texts.drop_null(), r"^-?(?P<whole>\d+)\.?(?P<fraction>\d*)$")
    if parts.null_count:
        raise TabularMarkError(
            f'"{name}" has NaN or infinity, which Parquet\'s decimals cannot hold. In the query, make those null, as '
            "with nullif(…, 'NaN'), or cast the column to float8."
        )
    whole_digits = _longest(pc.struct_field(parts, "whole"))
    scale = _longest(pc.struct_field(parts, "fraction"))
    precision = whole_digits + scale
    return pa.string() if precision > _MOST_DIGITS else pa.decimal128(max(precision, 1), scale)


def _batch_types(batch: pa.Table) -> list[pa.DataType]:
    """Returns the type that each column needs for this batch alone."""
    types = []
    for field, cells in zip(batch.schema, batch.columns, strict=True):
        types.append(_decimal_type(field.name, cells) if field.metadata == DECIMAL_TEXT else field.type)
    return types


def _common_type(name: str, types: Sequence[pa.DataType], is_open: bool) -> pa.DataType:
    """Returns the type that holds all batches of a column, which is text if they have no other in common.

    `is_open` says that no precision was declared, so that a decimal gets the greatest.
    """
    is_binary = [pa.types.is_binary(batch_type) for batch_type in types if not pa.types.is_null(batch_type)]
    if any(is_binary) and not all(is_binary):
        raise several_types(name)  # bytes have no text
    try:
        schemas = [pa.schema([("", batch_type)]) for batch_type in types]
        common = pa.unify_schemas(schemas, promote_options="permissive").types[0]
    except pa.ArrowException:
        return pa.string()
    if pa.types.is_null(common) or (pa.types.is_decimal(common) and common.precision > _MOST_DIGITS):
        return pa.string()
    if is_open and pa.types.is_decimal(common):
        return pa.decimal128(_MOST_DIGITS, common.scale)
    return common


def _cell_hashes(column: pa.ChunkedArray) -> Hashes:
    """Returns a hash of each cell, in the shape (rows,). A null's differs from that of zero or of an empty text."""
    if pa.types.is_integer(column.type) or pa.types.is_floating(column.type):
        is_null = np.asarray(column.is_null())
        return np.asarray(pd.util.hash_array(column.fill_null(0).to_numpy()) + is_null)
    cells = column if pa.types.is_binary(column.type) else as_text(column)
    coded = pc.dictionary_encode(pa.chunked_array([cells]) if isinstance(cells, pa.Array) else cells).combine_chunks()
    distinct_hashes = pd.util.hash_array(coded.dictionary.to_numpy(zero_copy_only=False), categorize=False)
    hashes_and_null = np.append(distinct_hashes, np.uint64(0))
    return np.asarray(hashes_and_null[np.asarray(coded.indices.fill_null(-1))])


def _hash_sums(table: pa.Table) -> Hashes:
    """Returns the sums of two hashes of each row, in the shape (2,). They wrap around, so no order changes them."""
    row_hashes = np.zeros(table.num_rows, np.uint64)
    for column in table.columns:
        row_hashes = pd.util.hash_array(row_hashes ^ _cell_hashes(column)) + np.uint64(1)
    return np.array([row_hashes.sum(), pd.util.hash_array(row_hashes).sum()], np.uint64)


def _cast(table: pa.Table, schema: pa.Schema) -> pa.Table:
    for index, (field, column) in enumerate(zip(schema, table.columns, strict=True)):
        try:
            table = table.set_column(index, field, column.cast(field.type))
        except pa.ArrowException:
            raise several_types(field.name) from None
    return table


def _spool(batches: Iterable[pa.Table], beside: Path) -> tuple[list[Path], pa.Schema]:
    """Writes each batch to a file of its own. Returns those files, and the schema that holds them all."""
    pieces: list[Path] = []
    types_by_batch = []
    declared = pa.schema([])
    for batch in batches:
        if not declared:
            declared = batch.schema
        types_by_batch.append(_batch_types(batch))
        piece = beside.with_name(f"piece-{len(pieces)}")
        with pa.ipc.new_stream(str(piece), batch.schema) as stream:
            stream.write_table(batch)
        pieces.append(piece)

    fields = []
    types_by_column = zip(*types_by_batch, strict=True)
    for field, types in zip(declared, types_by_column, strict=True):
        fields.append((field.name, _common_type(field.name, types, is_open=not pa.types.is_decimal(field.type))))
    return pieces, pa.schema(fields)


def save_rows(batches: Iterable[pa.Table], path: Path) -> str:
    """Writes the rows to `path` as Parquet, and returns a digest of them that does not go by their order."""
    pieces, schema = _spool(batches, beside=path)
    sums = np.zeros(2, np.uint64)
    row_count = 0
    unwritten: list[pa.Table] = []
    with path.open("wb") as file, pq.ParquetWriter(file, schema) as writer:
        for piece in pieces:
            with pa.OSFile(str(piece)) as spooled:
                batch = _cast(pa.ipc.open_stream(spooled).read_all(), schema)
            piece.unlink()
            sums += _hash_sums(batch)
            row_count += batch.num_rows
            unwritten.append(batch)
            if sum(table.nbytes for table in unwritten) >= _GROUP_BYTES or piece is pieces[-1]:
                writer.write_table(pa.concat_tables(unwritten))
                unwritten = []
    summary = [schema.names, [str(column_type) for column_type in schema.types], row_count, sums.tolist()]
    return hashlib.sha256(json.dumps(summary).encode()).hexdigest()
