"""Writes a copy of a Parquet file, row group by row group.

Neither its metadata nor the sizes of its row groups show how many rows the source has, or where rows were withheld or
planted.
"""

import base64
import io
import json
import threading
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import nullcontext, suppress
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from tabularmark_core.arrays import Bools, Ints
from tabularmark_core.tables.base import PLANTED, Edits, Total
from tabularmark_core.tables.copies.editing import move_rows, new_values, replace_cells, typed_like
from tabularmark_core.tables.copies.spelling import Spelling
from tabularmark_core.tables.formats.parquet.storage import Storage, as_meant, as_stored, batches_of, open_parquet

_PANDAS = b"pandas"
_ARROW = b"ARROW:schema"

_KEPT_BYTES = 256 << 20  # a table up to this size is decoded once for all its copies
_GROUP_BYTES = 160 << 20  # a row group is written from memory, so a larger one is split
_decoding = threading.Semaphore(2)  # row groups in memory, however many copies are under way


def recounted(metadata: Mapping[bytes, bytes], added: int) -> dict[bytes, bytes]:
    """Returns a file's metadata for a copy with `added` more rows, or fewer if that is negative.

    pandas notes the range of a plain index, and Arrow keeps a copy of that note in its schema.
    """
    metadata = dict(metadata)
    if not added or _PANDAS not in metadata:
        return metadata
    with suppress(ValueError, KeyError, TypeError):
        notes = json.loads(metadata[_PANDAS])
        for index in notes["index_columns"]:
            if isinstance(index, dict):
                index["stop"] += added * index["step"]
        metadata[_PANDAS] = json.dumps(notes).encode()
    if _ARROW in metadata:
        schema = pa.ipc.read_schema(pa.py_buffer(base64.b64decode(metadata[_ARROW])))
        schema = schema.with_metadata(recounted(schema.metadata or {}, added))
        metadata[_ARROW] = base64.b64encode(schema.serialize())
    return metadata


class _Regrouper:
    """Gives a copy's row groups the sizes of the source's, so that only the last shows a difference."""

    def __init__(self) -> None:
        self._held: list[pa.Table] = []  # the rows that are in no group yet, as one table or none
        self._pending_sizes: list[int] = []
        self._last_size = 0

    def add(self, rows: pa.Table, size: int) -> Iterator[pa.Table]:
        """Takes the rows that were made from a group of this size, and yields the groups that are complete."""
        table = pa.concat_tables([*self._held, rows])
        self._pending_sizes.append(size)
        while len(self._pending_sizes) > 1 and table.num_rows >= self._pending_sizes[0]:
            self._last_size = self._pending_sizes.pop(0)
            yield table.slice(0, self._last_size)
            table = table.slice(self._last_size)
        self._held = [table]

    def rest(self) -> Iterator[pa.Table]:
        """Yields the rows that are left, in groups no larger than the source's. A source of one group gives one."""
        if not self._held or not self._held[0].num_rows:
            return
        table = self._held[0]
        size = max(self._last_size, *self._pending_sizes) if self._last_size else table.num_rows
        for start in range(0, table.num_rows, size):
            yield table.slice(start, size)


def _drain(batches: list[pa.RecordBatch]) -> pa.Table:
    """Returns the batches as a table and empties the list, so that a paused generator does not keep them alive."""
    table = pa.Table.from_batches(batches)
    batches.clear()
    return table


def _row_groups(path: Path, storage: Storage) -> Iterator[pa.Table]:
    """Yields the source's row groups, a large one in several pieces."""
    with open_parquet(path, metadata=storage.view) as file:
        for index in range(file.num_row_groups):
            held: list[pa.RecordBatch] = []
            for batch in batches_of(file, row_groups=[index], use_threads=False):
                if sum(earlier.nbytes for earlier in held) >= _GROUP_BYTES:
                    yield _drain(held)
                held.append(batch)
            if held:
                yield _drain(held)


def _if_small(groups: Iterator[pa.Table]) -> list[pa.Table] | None:
    """Returns all the groups, or None if they are too large to keep in memory."""
    kept = []
    size = 0
    for group in groups:
        kept.append(group)
        size += group.nbytes
        if size > _KEPT_BYTES:
            return None
    return kept


def _write(writer: pq.ParquetWriter, groups: Iterable[pa.Table]) -> None:
    for group in groups:
        writer.write_table(group, row_group_size=group.num_rows)


def _total_edits(totals: Sequence[Total], chosen: Bools) -> Edits:
    """Returns edits for the totals that the chosen edits change."""
    rows, columns, numbers, texts = [], [], [], []
    for total in totals:
        if value := total.value(chosen):
            number, text = value
            rows.append(total.row)
            columns.append(total.column)
            numbers.append(number)
            texts.append(text)
    return Edits(np.array(rows, np.int64), np.array(columns, np.int64), np.array(numbers), np.array(texts, object))


@dataclass(frozen=True, repr=False)
class Rewrite:
    """The template of a Parquet file's copies."""

    path: Path
    storage: Storage
    edits: Edits
    totals: Sequence[Total]
    spellings: dict[int, Spelling]
    kept: list[pa.Table] | None  # the row groups, unless they are read again for each copy
    planted: pa.Table | None = None  # a row for each edit that adds one, as it is stored

    @classmethod
    def of(cls, path: Path, edits: Edits, totals: Sequence[Total], spellings: dict[int, Spelling]) -> "Rewrite":
        storage = Storage.of(path)
        rewrite = cls(path, storage, edits, totals, spellings, _if_small(_row_groups(path, storage)))
        if not edits.moves_rows:
            return rewrite
        planted = typed_like(next(rewrite._groups()), edits.planted(storage.schema.names), rewrite._new_values)
        return replace(rewrite, planted=planted)

    def _groups(self) -> Iterator[pa.Table]:
        return iter(self.kept) if self.kept else _row_groups(self.path, self.storage)

    def render(self, chosen: Bools) -> Iterator[bytes]:
        """Yields the file with the chosen edits, a row group at a time. `chosen` has the shape (edits,)."""
        edits = self.edits.where(chosen)
        cell_edits = edits.of_cells
        total_edits = _total_edits(self.totals, chosen)
        groups = self._groups()
        regrouper = _Regrouper()
        sink = io.BytesIO()
        first_row = 0
        with pq.ParquetWriter(sink, self.storage.schema, **self.storage.options) as writer:
            while True:
                with nullcontext() if self.kept else _decoding:  # a group is read, written and let go inside it
                    group = next(groups, None)
                    if group is None:
                        break
                    rows = group.num_rows
                    group = replace_cells(group, cell_edits.within(first_row, rows), self._new_values)
                    group = replace_cells(group, total_edits.within(first_row, rows), self._new_values)
                    if edits.moves_rows:
                        _write(writer, regrouper.add(self._with_rows_moved(group, chosen, first_row), rows))
                    else:
                        _write(writer, [group])
                    del group
                    pa.default_memory_pool().release_unused()
                first_row += rows
                yield sink.getvalue()
                sink.seek(0)
                sink.truncate()
            _write(writer, regrouper.rest())
            if self.storage.view.metadata:
                writer.add_key_value_metadata(recounted(self.storage.view.metadata, edits.added_rows))
        yield self.storage.finish(sink.getvalue())

    def _with_rows_moved(self, group: pa.Table, chosen: Bools, first_row: int) -> pa.Table:
        assert self.planted is not None
        in_group = chosen & (self.edits.rows >= first_row) & (self.edits.rows < first_row + group.num_rows)
        planted = self.planted.filter(in_group[self.edits.columns == PLANTED])
        return move_rows(group, self.edits.where(in_group, first_row), planted)

    def _new_values(self, column: int, old: pa.Array, edits: Edits, chosen: Ints) -> pa.Array:
        """Returns a column's new cells. Those of a bare column are worked out in the type that it means."""
        spelling = self.spellings.get(column, Spelling())
        meant = self.storage.meant.types[column]
        if old.type == meant:
            return new_values(old, edits, chosen, spelling)
        return as_stored(new_values(as_meant(old, meant), edits, chosen, spelling), old)
