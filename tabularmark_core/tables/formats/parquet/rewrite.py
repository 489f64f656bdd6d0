"""A copy of a Parquet file, written row group by row group."""

import io
import threading
from collections.abc import Iterator, Sequence
from contextlib import nullcontext
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from tabularmark_core.arrays import Bools, Ints
from tabularmark_core.tables.base import Edits, Total
from tabularmark_core.tables.copies.editing import new_values, replace_cells
from tabularmark_core.tables.copies.spelling import Spelling
from tabularmark_core.tables.formats.columnar import batch_rows
from tabularmark_core.tables.formats.parquet.files import open_parquet
from tabularmark_core.tables.formats.parquet.storage import Storage, as_meant, as_stored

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
            for batch in file.iter_batches(batch_rows(file.metadata.num_columns), [index], use_threads=False):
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

    @classmethod
    def of(cls, path: Path, edits: Edits, totals: Sequence[Total], spellings: dict[int, Spelling]) -> "Rewrite":
        storage = Storage.of(path)
        return cls(path, storage, edits, totals, spellings, _if_small(_row_groups(path, storage)))

    def render(self, chosen: Bools) -> Iterator[bytes]:
        edits, sink, first = (self.edits.where(chosen), _total_edits(self.totals, chosen)), io.BytesIO(), 0
        with pq.ParquetWriter(sink, self.storage.schema, **self.storage.options) as writer:
            groups = iter(self.kept) if self.kept else _row_groups(self.path, self.storage)
            while rows := self._write_next(writer, groups, edits, first):
                first += rows
                yield sink.getvalue()
                sink.seek(0)
                sink.truncate()
            if self.storage.view.metadata:
                writer.add_key_value_metadata(self.storage.view.metadata)
        yield self.storage.finish(sink.getvalue())

    def _write_next(
        self, writer: pq.ParquetWriter, groups: Iterator[pa.Table], edits: Sequence[Edits], first: int
    ) -> int:
        """The rows written; 0 at the end."""
        with nullcontext() if self.kept else _decoding:
            if (group := next(groups, None)) is None:
                return 0
            rows: int = group.num_rows
            for some in edits:
                group = replace_cells(group, some.within(first, rows), self._new_values)
            writer.write_table(group, row_group_size=rows)
            del group
            pa.default_memory_pool().release_unused()
        return rows

    def _new_values(self, column: int, old: pa.Array, edits: Edits, chosen: Ints) -> pa.Array:
        spelling, meant = self.spellings.get(column, Spelling()), self.storage.meant.types[column]
        if old.type == meant:
            return new_values(old, edits, chosen, spelling)
        return as_stored(new_values(as_meant(old, meant), edits, chosen, spelling), old)
