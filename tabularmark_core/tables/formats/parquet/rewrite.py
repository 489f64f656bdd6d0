"""A copy of a Parquet file, written row group by row group.

What in a Parquet file would show how many rows its source has, or where a copy has more or fewer.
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

_PANDAS, _ARROW = b"pandas", b"ARROW:schema"


def recounted(metadata: Mapping[bytes, bytes], added: int) -> dict[bytes, bytes]:
    """pandas notes the range of a plain index, and Arrow keeps a copy of that note in its schema."""
    metadata = dict(metadata)
    if added and _PANDAS in metadata:
        with suppress(ValueError, KeyError, TypeError):
            notes = json.loads(metadata[_PANDAS])
            for index in (index for index in notes["index_columns"] if isinstance(index, dict)):
                index["stop"] += added * index["step"]
            metadata[_PANDAS] = json.dumps(notes).encode()
        if _ARROW in metadata:
            schema = pa.ipc.read_schema(pa.py_buffer(base64.b64decode(metadata[_ARROW])))
            metadata[_ARROW] = base64.b64encode(
                schema.with_metadata(recounted(schema.metadata or {}, added)).serialize()
            )
    return metadata


class Regrouper:
    """Gives a copy's row groups the sizes of the source's, so that only the last shows a difference."""

    def __init__(self) -> None:
        self._held: list[pa.Table] = []
        self._sizes: list[int] = []
        self._full = 0

    def add(self, rows: pa.Table, size: int) -> Iterator[pa.Table]:
        """`rows` were made from a group of this size. It yields the groups that are complete."""
        table = pa.concat_tables([*self._held, rows])
        self._sizes.append(size)
        while len(self._sizes) > 1 and table.num_rows >= self._sizes[0]:
            self._full = self._sizes.pop(0)
            yield table.slice(0, self._full)
            table = table.slice(self._full)
        self._held = [table]

    def rest(self) -> Iterator[pa.Table]:
        for table in (table for table in self._held if table.num_rows):
            size = max(self._full, *self._sizes) if self._full else table.num_rows
            yield from (table.slice(start, size) for start in range(0, table.num_rows, size))


_KEPT_BYTES = 256 << 20  # a table up to this size is decoded once for all its copies
_GROUP_BYTES = 160 << 20  # a row group is written from memory, so a larger one is split
_decoding = threading.Semaphore(2)  # row groups in memory, however many copies are under way


def _drain(batches: list[pa.RecordBatch]) -> pa.Table:
    """Empties the list, so that a paused generator does not keep the table alive."""
    table = pa.Table.from_batches(batches)
    batches.clear()
    return table


def _row_groups(path: Path, storage: Storage) -> Iterator[pa.Table]:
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
    kept, size = [], 0
    for group in groups:
        kept.append(group)
        if (size := size + group.nbytes) > _KEPT_BYTES:
            return None
    return kept


def _write(writer: pq.ParquetWriter, groups: Iterable[pa.Table]) -> None:
    for group in groups:
        writer.write_table(group, row_group_size=group.num_rows)


def _total_edits(totals: Sequence[Total], chosen: Bools) -> Edits:
    changed = [(total, value) for total in totals if (value := total.value(chosen))]
    rows, columns = np.array([(total.row, total.column) for total, _ in changed], np.int64).reshape(-1, 2).T
    return Edits(rows, columns, np.array([v[0] for _, v in changed]), np.array([v[1] for _, v in changed], object))


@dataclass(frozen=True, repr=False)
class Rewrite:
    path: Path
    storage: Storage
    edits: Edits
    totals: Sequence[Total]
    spellings: dict[int, Spelling]
    kept: list[pa.Table] | None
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
        edits, sink, first = self.edits.where(chosen), io.BytesIO(), 0
        cells, groups, regrouper = (edits.of_cells, _total_edits(self.totals, chosen)), self._groups(), Regrouper()
        with pq.ParquetWriter(sink, self.storage.schema, **self.storage.options) as writer:
            while True:
                with nullcontext() if self.kept else _decoding:
                    if (group := next(groups, None)) is None:
                        break
                    rows = group.num_rows
                    for some in cells:
                        group = replace_cells(group, some.within(first, rows), self._new_values)
                    if edits.moves_rows:
                        _write(writer, regrouper.add(self._with_rows_moved(group, chosen, first), rows))
                    else:
                        _write(writer, [group])
                    del group
                    pa.default_memory_pool().release_unused()
                first += rows
                yield sink.getvalue()
                sink.seek(0)
                sink.truncate()
            _write(writer, regrouper.rest())
            if self.storage.view.metadata:
                writer.add_key_value_metadata(recounted(self.storage.view.metadata, edits.added_rows))
        yield self.storage.finish(sink.getvalue())

    def _with_rows_moved(self, group: pa.Table, chosen: Bools, first: int) -> pa.Table:
        assert self.planted is not None
        here = chosen & (self.edits.rows >= first) & (self.edits.rows < first + group.num_rows)
        return move_rows(group, self.edits.where(here, first), self.planted.filter(here[self.edits.columns == PLANTED]))

    def _new_values(self, column: int, old: pa.Array, edits: Edits, chosen: Ints) -> pa.Array:
        spelling, meant = self.spellings.get(column, Spelling()), self.storage.meant.types[column]
        if old.type == meant:
            return new_values(old, edits, chosen, spelling)
        return as_stored(new_values(as_meant(old, meant), edits, chosen, spelling), old)
