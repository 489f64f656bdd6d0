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

_GROUP_BYTES = 64 << 20
_DIGITS = 38


def several_types(name: str) -> TabularMarkError:
    return TabularMarkError(f'"{name}" has values of several types. Cast it to one in the query.')


def _decimal_type(name: str, texts: pa.ChunkedArray) -> pa.DataType:
    """Text if any is too long for a decimal."""
    parts = pc.extract_regex(texts.drop_null(), r"^-?(?P<whole>\d+)\.?(?P<fraction>\d*)$")
    if parts.null_count:
        raise TabularMarkError(
            f'"{name}" has NaN or infinity, which Parquet\'s decimals cannot hold. In the query, make those null, as '
            "with nullif(…, 'NaN'), or cast the column to float8."
        )
    whole, scale = (pc.max(pc.utf8_length(pc.struct_field(parts, at))).as_py() or 0 for at in (0, 1))
    return pa.string() if whole + scale > _DIGITS else pa.decimal128(max(whole + scale, 1), scale)


def _common_type(name: str, kinds: Sequence[pa.DataType], is_open: bool) -> pa.DataType:
    """Text where they have no other in common. `is_open` says that no precision was declared."""
    if len({pa.types.is_binary(kind) for kind in kinds if not pa.types.is_null(kind)}) > 1:
        raise several_types(name)  # bytes have no text
    try:
        kind = pa.unify_schemas([pa.schema([("", kind)]) for kind in kinds], promote_options="permissive").types[0]
    except pa.ArrowException:
        return pa.string()
    if pa.types.is_null(kind) or (pa.types.is_decimal(kind) and kind.precision > _DIGITS):
        return pa.string()
    return pa.decimal128(_DIGITS, kind.scale) if is_open and pa.types.is_decimal(kind) else kind


def _hashes(column: pa.ChunkedArray) -> Hashes:
    kind, is_null = column.type, np.asarray(column.is_null())
    if pa.types.is_integer(kind) or pa.types.is_floating(kind):
        return np.asarray(pd.util.hash_array(column.fill_null(0).to_numpy()) + is_null)
    cells = column if pa.types.is_binary(kind) else as_text(column)
    coded = pc.dictionary_encode(pa.chunked_array([cells]) if isinstance(cells, pa.Array) else cells).combine_chunks()
    hashes = pd.util.hash_array(coded.dictionary.to_numpy(zero_copy_only=False), categorize=False)
    return np.asarray(np.append(hashes, np.uint64(0))[np.asarray(coded.indices.fill_null(-1))])


def _sums(table: pa.Table) -> Hashes:
    """Of two hashes of each row."""
    rows = np.zeros(table.num_rows, np.uint64)
    for column in table.columns:
        rows = pd.util.hash_array(rows ^ _hashes(column)) + np.uint64(1)
    return np.array([rows.sum(), pd.util.hash_array(rows).sum()], np.uint64)


def _typed(table: pa.Table, schema: pa.Schema) -> pa.Table:
    for at, (field, column) in enumerate(zip(schema, table.columns, strict=True)):
        try:
            table = table.set_column(at, field, column.cast(field.type))
        except pa.ArrowException:
            raise several_types(field.name) from None
    return table


def save_rows(batches: Iterable[pa.Table], path: Path) -> str:
    """Returns a digest of the rows that does not go by their order."""
    pieces, kinds, first = list[Path](), list[list[pa.DataType]](), pa.schema([])
    for batch in batches:
        first, columns = first or batch.schema, zip(batch.schema, batch.columns, strict=True)
        kinds.append(
            [
                _decimal_type(field.name, cells) if field.metadata == DECIMAL_TEXT else field.type
                for field, cells in columns
            ]
        )
        pieces.append(path.with_name(f"piece-{len(pieces)}"))
        with pa.ipc.new_stream(str(pieces[-1]), batch.schema) as spool:
            spool.write_table(batch)
    types = zip(first, zip(*kinds, strict=True), strict=True)
    schema = pa.schema(
        [(field.name, _common_type(field.name, own, not pa.types.is_decimal(field.type))) for field, own in types]
    )
    sums, rows, held = np.zeros(2, np.uint64), 0, list[pa.Table]()
    with path.open("wb") as file, pq.ParquetWriter(file, schema) as writer:
        for piece in pieces:
            with pa.OSFile(str(piece)) as spooled:
                held.append(_typed(pa.ipc.open_stream(spooled).read_all(), schema))
            piece.unlink()
            sums, rows = sums + _sums(held[-1]), rows + held[-1].num_rows
            if sum(table.nbytes for table in held) >= _GROUP_BYTES or piece is pieces[-1]:
                writer.write_table(pa.concat_tables(held))
                held = []
    return hashlib.sha256(
        json.dumps([schema.names, list(map(str, schema.types)), rows, sums.tolist()]).encode()
    ).hexdigest()
