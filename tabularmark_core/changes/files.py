"""Files of changes, which have the source's columns and `_change_type`.

They are written as CSV or Parquet, whatever the source's dialect is. A feed's day may be such a file too: its rows
with `delete` in that column delete earlier ones.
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

# These are as in Delta's change feed.
CHANGE_TYPE = "_change_type"
INSERT = "insert"
UPDATE = "update_postimage"
DELETE = "delete"

_ROW_GROUP_BYTES = 32 << 20  # of rows are held, and then written as Parquet


def as_fields(table: pa.Table, has_nulls: bool) -> pa.Table:
    """Returns the cells as the fields of a CSV file, quoted only where they must be, which pyarrow's writer cannot do.

    `has_nulls` says that the source tells null from an empty text. An empty text is then quoted.
    """
    return pa.table([_fields(column, has_nulls) for column in table.columns], names=table.column_names)


def _fields(column: pa.Array | pa.ChunkedArray, has_nulls: bool) -> pa.Array:
    texts = texts_of(column)
    pattern = r'[",\r\n]|^$' if has_nulls or texts.null_count else r'[",\r\n]'
    needs_quotes = pc.match_substring_regex(texts, pattern)
    if pc.any(needs_quotes).as_py():
        quoted = pc.binary_join_element_wise('"', pc.replace_substring(texts, '"', '""'), '"', "")
        texts = pc.if_else(needs_quotes, quoted, texts)
    return texts.fill_null("")


def deletes(ids: pa.Table, schema: pa.Schema) -> pa.Table:
    """Returns the rows that delete these ids. All their other cells are null."""
    filled = dict(zip(ids.column_names, ids.columns, strict=True))
    filled[CHANGE_TYPE] = pa.repeat(DELETE, len(ids))
    return pa.table([filled.get(field.name, pa.nulls(len(ids), field.type)) for field in schema], schema=schema)


def csv_chunks(schema: pa.Schema, tables: Iterable[pa.Table]) -> Iterator[bytes]:
    """Yields a CSV file in chunks. The tables' cells must be fields already, as `as_fields` makes them."""
    header = _fields(pa.array(schema.names), has_nulls=False).to_pylist()
    yield (",".join(header) + "\n").encode()
    for table in tables:
        if not table.num_rows:
            continue
        lines = pc.binary_join_element_wise(*table.columns, ",", null_handling="replace")
        lines = as_text(pc.binary_join_element_wise(lines, "", "\n"))
        # Arrow holds an array's texts one after the other, which is just what the file needs.
        _, offset_buffer, text_buffer = lines.buffers()
        offsets = np.frombuffer(offset_buffer, np.int32)
        yield text_buffer[offsets[lines.offset] : offsets[lines.offset + len(lines)]].to_pybytes()


def parquet_chunks(schema: pa.Schema, tables: Iterable[pa.Table]) -> Iterator[bytes]:
    """Yields a Parquet file in chunks."""
    sink = io.BytesIO()
    held: list[pa.Table] = []
    with pq.ParquetWriter(sink, schema) as writer:
        for table in tables:
            if not table.num_rows:
                continue
            held.append(table)
            if sum(held_table.nbytes for held_table in held) >= _ROW_GROUP_BYTES:
                writer.write_table(pa.concat_tables(held))
                yield sink.getvalue()
                sink.seek(0)
                sink.truncate()
                held = []
        if held:
            writer.write_table(pa.concat_tables(held))
    yield sink.getvalue()


def find_deletes(source: Source) -> Bools:
    """Says for each row of a source with the column `_change_type` whether it deletes. An unknown type is refused."""
    return np.concatenate(list(source.pieces.each("Finding deleted rows", _deletes_in)))


def _deletes_in(piece: Piece) -> Bools:
    found = [np.zeros(0, bool)]
    unknown = 0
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


def without_deletes(batch: pa.Table) -> pa.Table:
    if CHANGE_TYPE not in batch.column_names:
        return batch
    return batch.filter(pc.not_equal(_change_types(batch), DELETE))


def _change_types(batch: pa.Table) -> pa.Array:
    return pc.utf8_lower(pc.utf8_trim_whitespace(as_text(batch[CHANGE_TYPE]).fill_null("")))
