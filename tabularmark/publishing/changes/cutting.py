"""Cuts the rows that buyers are to be sent out of each part, once for all of them, and gives each buyer theirs."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from tabularmark.publishing.write import WriteJob
from tabularmark.retries import with_retries
from tabularmark_core.arrays import Bits
from tabularmark_core.changes.files import as_fields, deletes
from tabularmark_core.changes.rows import Wanted, both_ways, pick
from tabularmark_core.errors import TabularMarkError, UnreadableError
from tabularmark_core.tables.cells.texts import from_texts, texts_of
from tabularmark_core.tables.convert import Conversion
from tabularmark_core.tables.copies.splice import write_chunks
from tabularmark_core.tables.text import scratch_file


@dataclass(frozen=True, repr=False)
class CutJob:
    copy: WriteJob
    check: bool
    wanted: Wanted
    folder: Path | None  # for its rows. A worker has none that we can read, and sends them back

    def run(self, scratch: Path) -> Path | bytes:
        opened = with_retries(lambda _: self.copy.open(scratch, self.check))
        if doubt := opened.part.doubt:
            raise UnreadableError(f"Cannot write changes of {opened.part.name}: {doubt}")
        tables, path = (
            both_ways(opened.part, opened.template, opened.edits, self.wanted, scratch),
            scratch_file(self.folder or scratch),
        )
        first = next(tables)
        with pa.ipc.new_stream(str(path), first.schema, options=pa.ipc.IpcWriteOptions(compression="lz4")) as writer:
            writer.write_table(first)
            for table in tables:
                writer.write_table(table)
        return path if self.folder else path.read_bytes()


def kept_in(folder: Path, rows: Path | bytes) -> Path:
    return rows if isinstance(rows, Path) else write_chunks([rows], scratch_file(folder))


def _read(path: Path) -> Iterator[pa.Table]:
    with pa.OSFile(str(path)) as file:
        reader = pa.ipc.open_stream(file)
        yield reader.schema.empty_table()
        yield from map(pa.table, reader)


@dataclass(frozen=True, repr=False)
class Share:
    """One buyer's part in the cut rows."""

    sent: Bits
    updated: Bits
    chosen: Mapping[int, Bits]  # by part, of its edits
    deleted: pa.Array  # the ids, as text


class BuyersChanges:
    """It can be read any number of times, and counts as it goes."""

    def __init__(
        self,
        cut: Mapping[int, Path],
        share: Share,
        columns: Sequence[str],
        row_id: str | None,
        as_csv: bool,
        conversion: Conversion | None,
    ) -> None:
        self._cut, self._share, self._columns, self._row_id = cut, share, columns, row_id
        self._as_csv, self._conversion, self.rows, self.changed_cells = as_csv, conversion, 0, 0
        nothing = np.zeros(1, bool)
        schemas = [pick(next(_read(path)), columns, nothing, nothing, nothing)[0].schema for path in cut.values()]
        self.schema = pa.unify_schemas(schemas, promote_options="permissive")

    def _deleted(self, row_id: str) -> pa.Array:
        """Written like the other ids, and sorted: their order in the source would show where decoys stood."""
        ids = pa.table({row_id: self._share.deleted.sort()})
        if self._as_csv:
            return as_fields(ids, has_nulls=False)[row_id].combine_chunks()
        if self._conversion:
            typed = pa.chunked_array(self._conversion.column(row_id, ids[row_id])).combine_chunks()
        else:
            typed = from_texts(ids[row_id].combine_chunks(), self.schema.field(row_id).type)
        if typed is None or typed.null_count:
            raise TabularMarkError(
                f'The rows to delete have a "{row_id}" that its type cannot hold. Start afresh with `buyer resend`.'
            )
        return typed

    def tables(self) -> Iterator[pa.Table]:
        sent, updated, row_id = self._share.sent.unpacked(), self._share.updated.unpacked(), self._row_id
        gone = self._deleted(row_id) if row_id and len(self._share.deleted) else None
        rows = changed_cells = 0
        for part, path in self._cut.items():
            chosen = np.append(self._share.chosen[part].unpacked(), False)
            for table in (table for table in _read(path) if table.num_rows):
                own, changed = pick(table, self._columns, chosen, sent, updated)
                yield (own := own.cast(self.schema))
                rows, changed_cells = rows + own.num_rows, changed_cells + changed
                if gone:  # an id that was 7.0 and is 7 may now be one and the same
                    gone = gone.filter(pc.invert(pc.is_in(texts_of(gone), texts_of(own[row_id]))))
        if row_id and gone:
            yield deletes(gone, row_id, self.schema)
        self.rows, self.changed_cells = rows + len(gone or ()), changed_cells
