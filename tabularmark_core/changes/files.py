"""A file of changes: the source's columns and `_change_type`, as CSV or Parquet, whatever the source's dialect is."""

import io
from collections.abc import Iterable, Iterator

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from tabularmark_core.tables.cells.texts import texts_of
from tabularmark_core.tables.cells.values import as_text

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
