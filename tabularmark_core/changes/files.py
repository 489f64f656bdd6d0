"""A file of changes: the source's columns and `_change_type`, as CSV or Parquet, whatever the source's dialect is.

The rows by which a feed's day deletes earlier ones. They have `delete` in the column `_change_type`.
"""

import io
from collections.abc import Iterable, Iterator

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from tabularmark_core.arrays import Bools
from tabularmark_core.errors import TabularMarkError
from tabularmark_core.tables.cells.typed import texts_of
from tabularmark_core.tables.cells.values import as_text
from tabularmark_core.tables.source import Piece, Source

CHANGE_TYPE = "_change_type"
INSERT, UPDATE, DELETE = "insert", "update_postimage", "delete"  # as in Delta's change feed
_GROUP_BYTES = 32 << 20


def _fields(column: pa.Array | pa.ChunkedArray, has_nulls: bool) -> pa.Array:
    texts = texts_of(column)
    needs_quotes = pc.match_substring_regex(texts, r'[",\r\n]|^$' if has_nulls or texts.null_count else r'[",\r\n]')
    if pc.any(needs_quotes).as_py():
        quoted = pc.binary_join_element_wise('"', pc.replace_substring(texts, '"', '""'), '"', "")
        texts = pc.if_else(needs_quotes, quoted, texts)
    return texts.fill_null("")


def as_fields(table: pa.Table, has_nulls: bool) -> pa.Table:
    """Quoted only where they must be, which pyarrow's writer cannot do. Beside nulls, an empty text must be."""
    return pa.table([_fields(column, has_nulls) for column in table.columns], names=table.column_names)


def deletes(ids: pa.Table, schema: pa.Schema) -> pa.Table:
    """They have only the id."""
    known = {**dict(zip(ids.column_names, ids.columns, strict=True)), CHANGE_TYPE: pa.repeat(DELETE, len(ids))}
    return pa.table([known.get(field.name, pa.nulls(len(ids), field.type)) for field in schema], schema=schema)


def csv_chunks(schema: pa.Schema, tables: Iterable[pa.Table]) -> Iterator[bytes]:
    """Of tables of fields."""
    yield (",".join(_fields(pa.array(schema.names), False).to_pylist()) + "\n").encode()
    for table in (table for table in tables if table.num_rows):
        lines = pc.binary_join_element_wise(*table.columns, ",", null_handling="replace")
        lines = as_text(pc.binary_join_element_wise(lines, "", "\n"))
        offsets = np.frombuffer(lines.buffers()[1], np.int32)
        yield lines.buffers()[2][offsets[lines.offset] : offsets[lines.offset + len(lines)]].to_pybytes()


def parquet_chunks(schema: pa.Schema, tables: Iterable[pa.Table]) -> Iterator[bytes]:
    sink, held = io.BytesIO(), list[pa.Table]()
    with pq.ParquetWriter(sink, schema) as writer:
        for table in (table for table in tables if table.num_rows):
            held.append(table)
            if sum(some.nbytes for some in held) >= _GROUP_BYTES:
                writer.write_table(pa.concat_tables(held))
                yield sink.getvalue()
                sink.seek(0)
                sink.truncate()
                held = []
        if held:
            writer.write_table(pa.concat_tables(held))
    yield sink.getvalue()


def _change_types(batch: pa.Table) -> pa.Array:
    return pc.utf8_lower(pc.utf8_trim_whitespace(as_text(batch[CHANGE_TYPE]).fill_null("")))


def without_deletes(batch: pa.Table) -> pa.Table:
    if CHANGE_TYPE not in batch.column_names:
        return batch
    return batch.filter(pc.not_equal(_change_types(batch), DELETE))


def _deletes_in(piece: Piece) -> Bools:
    found, unknown = [np.zeros(0, bool)], 0
    for batch in piece.batches():
        change_types = _change_types(batch)
        found.append(np.asarray(pc.equal(change_types, DELETE)))
        unknown += pc.invert(pc.is_in(change_types, pa.array(["", INSERT, UPDATE, DELETE]))).true_count
    if unknown:
        raise TabularMarkError(
            f'In {piece.parts[0].name}, {unknown:,} row(s) have a "{CHANGE_TYPE}" that is not {INSERT}, {UPDATE}, '
            f"{DELETE} or empty. Write one of those, and leave out any update_preimage."
        )
    return np.concatenate(found)


def find_deletes(source: Source) -> Bools:
    """Returns, for each row of a source that has the column `_change_type`, whether it deletes."""
    return np.concatenate(list(source.pieces.each("Finding deleted rows", _deletes_in)))
