"""Parquet, as a source or a suspect, and Arrow files as suspects."""

import io
import os
import threading
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import pyarrow as pa
import pyarrow.parquet as pq

from tabularmark_core.arrays import Bools
from tabularmark_core.tables.base import Edits, Format, Template, column_names, tidy_name
from tabularmark_core.tables.copies.editing import apply_edits
from tabularmark_core.tables.copies.spelling import Spelling, infer_spellings

_BATCH_CELLS = 2_000_000
_KEPT_BYTES = 256 << 20  # a table up to this size is decoded once for all its copies
_GROUP_BYTES = 160 << 20  # a row group is written from memory, so a larger one is split
_decoding = threading.Semaphore(2)  # row groups in memory, however many copies are under way


def _batch_rows(columns: int) -> int:
    return _BATCH_CELLS // max(columns, 16)


def _file(path: Path) -> pa.OSFile:
    """By its bytes, as pyarrow refuses a name that is not UTF-8."""
    return pa.OSFile(os.fsencode(path))


@contextmanager
def _open(path: Path) -> Iterator[pq.ParquetFile]:
    with _file(path) as file:
        # Without a buffer, each column of a row group would be read whole.
        yield pq.ParquetFile(file, pre_buffer=False, buffer_size=1 << 20)


def _plain(batch: pa.RecordBatch, names: list[str]) -> pa.Table:
    columns = [c.dictionary_decode() if pa.types.is_dictionary(c.type) else c for c in batch.columns]
    columns = [c.cast(pa.string()) if pa.types.is_string_view(c.type) else c for c in columns]
    return pa.table(columns, names=names)


def _index_names(schema: pa.Schema) -> list[str]:
    """The columns that pandas would make the index."""
    try:
        return [tidy_name(name) for name in schema.pandas_metadata["index_columns"] if isinstance(name, str)]
    except (TypeError, KeyError, ValueError):
        return []


class Parquet:
    format: Format = "parquet"
    decimal: str | None = "."

    def __init__(self, path: Path) -> None:
        self._path = path
        with _open(path) as file:
            stored = file.schema_arrow
        self.names, self.index_names = column_names(stored.names), _index_names(stored)
        empty = pa.record_batch([pa.nulls(0, kind) for kind in stored.types], names=self.names)
        self.schema = _plain(empty, self.names).schema  # of `batches`
        self.notes: list[str] = []

    def batches(self) -> Iterator[pa.Table]:
        with _open(self._path) as file:
            for batch in file.iter_batches(_batch_rows(len(self.names))):
                yield _plain(batch, self.names)

    def template(self, edits: Edits) -> Template:
        spellings = infer_spellings(next(self.batches()), self.decimal, set(edits.columns.tolist())) if edits else {}
        return _Rewrite(self._path, edits, spellings, _if_small(self._path))


class ArrowFile:
    decimal: str | None = "."

    def __init__(self, path: Path, stream: bool) -> None:
        self._path, self._stream = path, stream
        self.names = column_names(self._open().schema.names)
        self.notes: list[str] = []

    def _open(self) -> Any:
        return (pa.ipc.open_stream if self._stream else pa.ipc.open_file)(_file(self._path))

    def batches(self) -> Iterator[pa.Table]:
        reader, rows = self._open(), _batch_rows(len(self.names))
        for batch in reader if self._stream else map(reader.get_batch, range(reader.num_record_batches)):
            batch.validate(full=True)
            for start in range(0, batch.num_rows, rows):
                yield _plain(batch.slice(start, rows), self.names)


def _drain(batches: list[pa.RecordBatch]) -> pa.Table:
    """Empties the list, so that a paused generator does not keep the table alive."""
    table = pa.Table.from_batches(batches)
    batches.clear()
    return table


def _row_groups(path: Path) -> Iterator[pa.Table]:
    with _open(path) as file:
        for index in range(file.num_row_groups):
            held: list[pa.RecordBatch] = []
            for batch in file.iter_batches(_batch_rows(file.metadata.num_columns), [index], use_threads=False):
                if sum(earlier.nbytes for earlier in held) >= _GROUP_BYTES:
                    yield _drain(held)
                held.append(batch)
            if held:
                yield _drain(held)


def _if_small(path: Path) -> list[pa.Table] | None:
    kept, size = [], 0
    for group in _row_groups(path):
        kept.append(group)
        if (size := size + group.nbytes) > _KEPT_BYTES:
            return None
    return kept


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
        edits, sink, first = self.edits.where(chosen), io.BytesIO(), 0
        with _open(self.path) as file:
            metadata, schema = file.metadata, file.schema_arrow
        with pq.ParquetWriter(sink, schema, **_writer_options(metadata)) as writer:
            groups = iter(self.kept) if self.kept else _row_groups(self.path)
            while rows := self._write_next(writer, groups, edits, first):
                first += rows
                yield sink.getvalue()
                sink.seek(0)
                sink.truncate()
            if metadata.metadata:
                writer.add_key_value_metadata(metadata.metadata)
        yield sink.getvalue()

    def _write_next(self, writer: pq.ParquetWriter, groups: Iterator[pa.Table], edits: Edits, first: int) -> int:
        """The rows written; 0 at the end."""
        with nullcontext() if self.kept else _decoding:
            if (group := next(groups, None)) is None:
                return 0
            rows: int = group.num_rows
            writer.write_table(apply_edits(group, edits.within(first, rows), self.spellings), row_group_size=rows)
            del group
            pa.default_memory_pool().release_unused()
        return rows
