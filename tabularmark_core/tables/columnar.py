"""Parquet, as a source or a suspect, and Arrow files as suspects."""

import io
from collections.abc import Iterator
from dataclasses import dataclass
from decimal import Decimal
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from tabularmark_core.arrays import Bools
from tabularmark_core.tables.base import Edits, Format, Template, column_names
from tabularmark_core.tables.cells import as_text, is_text
from tabularmark_core.tables.spelling import Spelling, infer_spellings

_BATCH_CELLS = 2_000_000
_KEPT_BYTES = 400 << 20  # a table up to this size is decoded once for all its copies


def _batch_rows(columns: int) -> int:
    return _BATCH_CELLS // max(columns, 16)


def _plain(batch: pa.RecordBatch, names: list[str]) -> pa.Table:
    columns = [c.dictionary_decode() if pa.types.is_dictionary(c.type) else c for c in batch.columns]
    columns = [c.cast(pa.string()) if pa.types.is_string_view(c.type) else c for c in columns]
    return pa.table(columns, names=names)


class Parquet:
    format: Format = "parquet"
    decimal: str | None = "."

    def __init__(self, path: Path) -> None:
        self._path = path
        self.names = column_names(pq.read_schema(path).names)
        self.notes: list[str] = []

    def batches(self) -> Iterator[pa.Table]:
        with pq.ParquetFile(self._path, pre_buffer=False) as file:
            for batch in file.iter_batches(_batch_rows(len(self.names))):
                yield _plain(batch, self.names)

    def template(self, edits: Edits) -> Template:
        spellings = infer_spellings(next(self.batches()), self.decimal, set(edits.columns.tolist())) if edits else {}
        kept: list[pa.Table] | None = []
        for group in _row_groups(self._path):
            assert kept is not None
            kept.append(group)
            if sum(table.nbytes for table in kept) > _KEPT_BYTES:
                kept = None
                break
        return _Rewrite(self._path, edits, spellings, kept)


class ArrowFile:
    decimal: str | None = "."

    def __init__(self, path: Path, stream: bool) -> None:
        self._path, self._stream = path, stream
        self.names = column_names(self._open().schema.names)
        self.notes: list[str] = []

    def _open(self) -> Any:
        return (pa.ipc.open_stream if self._stream else pa.ipc.open_file)(pa.OSFile(str(self._path)))

    def batches(self) -> Iterator[pa.Table]:
        reader, rows = self._open(), _batch_rows(len(self.names))
        for batch in reader if self._stream else map(reader.get_batch, range(reader.num_record_batches)):
            batch.validate(full=True)
            for start in range(0, batch.num_rows, rows):
                yield _plain(batch.slice(start, rows), self.names)


def _row_groups(path: Path) -> Iterator[pa.Table]:
    with pq.ParquetFile(path, pre_buffer=False) as file:
        for index in range(file.num_row_groups):
            yield file.read_row_group(index)


def _writer_options(metadata: pq.FileMetaData) -> dict[str, Any]:
    """The options under which pyarrow stores columns as this file does."""
    if not metadata.num_row_groups:
        return {"store_schema": False}
    group = metadata.row_group(0)
    chunks = [group.column(index) for index in range(group.num_columns)]
    leaves = [metadata.schema.column(index) for index in range(group.num_columns)]
    return {
        "compression": {chunk.path_in_schema: chunk.compression.replace("UNCOMPRESSED", "NONE") for chunk in chunks},
        "use_dictionary": [chunk.path_in_schema for chunk in chunks if chunk.has_dictionary_page],
        "write_statistics": [chunk.path_in_schema for chunk in chunks if chunk.is_stats_set],
        "version": metadata.format_version,
        "use_deprecated_int96_timestamps": any(leaf.physical_type == "INT96" for leaf in leaves),
        "use_compliant_nested_type": not any(".list.item" in leaf.path for leaf in leaves),
        "store_decimal_as_integer": any(
            leaf.logical_type.type == "DECIMAL" and leaf.physical_type.startswith("INT") for leaf in leaves
        ),
        "store_schema": False,  # the source's own metadata, with its Arrow schema, is carried over whole
    }


@dataclass(frozen=True, repr=False)
class _Rewrite:
    path: Path
    edits: Edits
    spellings: dict[int, Spelling]
    kept: list[pa.Table] | None

    def render(self, chosen: Bools) -> Iterator[bytes]:
        metadata, sink, first = pq.read_metadata(self.path), io.BytesIO(), 0
        with pq.ParquetFile(self.path) as file:
            schema = file.schema_arrow
        with pq.ParquetWriter(sink, schema, **_writer_options(metadata)) as writer:
            for group in self.kept or _row_groups(self.path):
                inside = chosen & (self.edits.rows >= first) & (self.edits.rows < first + group.num_rows)
                marked = apply_edits(group, self.edits.where(inside, first), self.spellings)
                writer.write_table(marked, row_group_size=max(group.num_rows, 1))
                first += group.num_rows
                yield sink.getvalue()
                sink.seek(0)
                sink.truncate()
            if metadata.metadata:
                writer.add_key_value_metadata(metadata.metadata)
        yield sink.getvalue()


def apply_edits(table: pa.Table, edits: Edits, spellings: dict[int, Spelling]) -> pa.Table:
    for index in np.unique(edits.columns).tolist():
        own = np.flatnonzero(edits.columns == index)
        own = own[np.argsort(edits.rows[own])]
        column = table.column(index).combine_chunks()
        new = _new_values(column.take(edits.rows[own]), edits, own.tolist(), spellings.get(index, Spelling()))
        mask = np.zeros(len(column), bool)
        mask[edits.rows[own]] = True
        table = table.set_column(index, table.field(index), _replace(column, mask, new))
    return table


def _new_values(old: pa.Array, edits: Edits, chosen: list[int], spelling: Spelling) -> pa.Array:
    kind = old.type.value_type if pa.types.is_dictionary(old.type) else old.type
    numbers = edits.numbers[chosen]
    numeric = pa.types.is_integer(kind) or pa.types.is_floating(kind)
    if edits.texts[chosen[0]] is not None and (not numeric or is_text(numbers).any()):
        return pa.array([edits.texts[index] for index in chosen], pa.string()).cast(kind)
    if pa.types.is_decimal(kind):
        return pa.array([round(Decimal(repr(number)), kind.scale) for number in numbers.tolist()], kind)
    if numeric:
        return pa.array(numbers).cast(kind)
    return pa.array(list(map(spelling.respell, as_text(old).to_pylist(), numbers.tolist()))).cast(kind)


def _replace(column: pa.Array, mask: Bools, new: pa.Array) -> pa.Array:
    if not pa.types.is_dictionary(column.type):
        return pc.replace_with_mask(column, pa.array(mask), new)
    unseen = pc.unique(new.filter(pc.invert(pc.is_in(new, column.dictionary))))
    dictionary = pa.concat_arrays([column.dictionary, unseen])
    indices = pc.replace_with_mask(
        column.indices, pa.array(mask), pc.index_in(new, dictionary).cast(column.indices.type)
    )
    return pa.DictionaryArray.from_arrays(indices, dictionary, ordered=column.type.ordered)
