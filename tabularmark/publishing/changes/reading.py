"""Reads one release of a table for its buyers of changes: tells its rows by their ids, and cuts out those to send."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pyarrow as pa

from tabularmark.publishing.delivering import DeliveryRun
from tabularmark.publishing.encode import TableCopies
from tabularmark.publishing.write import WriteJob
from tabularmark.retries import with_retries
from tabularmark_core.arrays import Bits, Bools, Hashes
from tabularmark_core.changes.difference import CutRows
from tabularmark_core.changes.roster import ColumnSet, Fingerprints
from tabularmark_core.changes.rows import RowLayout, Wanted, both_ways
from tabularmark_core.errors import TabularMarkError, UnreadableError
from tabularmark_core.running.threads import release_memory
from tabularmark_core.tables.base import Format, find_column
from tabularmark_core.tables.checking.check import needs_check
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


def _kept_in(folder: Path, rows: Path | bytes) -> Path:
    return rows if isinstance(rows, Path) else write_chunks([rows], scratch_file(folder))


class DayRows:
    """The rows of a feed's day, or of a whole table's release, and after those its decoys."""

    def __init__(self, run: DeliveryRun, copies: TableCopies) -> None:
        self._run, self.copies, self._source = run, copies, copies.table.source
        self._layout = RowLayout(copies.encoder)
        self.names = [*self._source.names, *self._source.partitions]
        self._wanted: dict[bool, Bools] = {}  # the rows that any buyer is to be sent, by whether they take CSV
        self._takers: dict[str, bool] = {}  # the same, by buyer
        self._cut: dict[bool, CutRows] = {}

    @property
    def id_identities(self) -> tuple[str, ...]:
        plan = self.copies.table.plan
        return tuple(map(plan.naming.identity, plan.row_id))

    def fingerprints(self, column_sets: Collection[ColumnSet]) -> Fingerprints:
        """A feed keeps the keys, so that a later delivery can tell which day has a row without reading them all."""
        release, table = self.copies.release, self.copies.table
        for name in table.plan.row_id:
            find_column(name, self._source.names, self._source.name)
        found = Fingerprints.of(self._source, self._layout.decoys, table.key, table.plan.row_id, list(column_sets))
        if release.details.append:
            self._run.vault.days.keep_keys(release.name, self.id_identities, found.keys)
        release_memory()
        return found

    def keys(self) -> Hashes:
        return self.fingerprints([]).keys

    def of_copy(self, buyer: str) -> tuple[Bools, Bools, dict[int, Bits]]:
        """Returns the rows that the buyer's grant gives, those that their copy has, and by part the edits in it."""
        granted, in_copy, chosen = self._layout.of_copy(self.copies.encodings[buyer])
        deletes = np.flatnonzero(self.copies.table.deletes)
        granted[deletes] = in_copy[deletes] = False
        return granted, in_copy, chosen

    def want(self, buyer: str, as_csv: bool, rows: Bools) -> Mapping[bool, CutRows]:
        """Notes that a buyer is to be sent these rows. Returns where they will be found once they are `cut`."""
        self._takers[buyer] = as_csv
        self._wanted[as_csv] = rows | self._wanted.get(as_csv, False)
        return self._cut

    def cut(self, folder: Path) -> None:
        """A source that cannot be converted fails those who want it so."""
        for as_csv, rows in self._wanted.items():
            release_memory()
            try:
                self._cut[as_csv] = self._cut_as(rows, as_csv, folder)
            except TabularMarkError as error:
                buyers = [buyer for buyer, takes_csv in self._takers.items() if takes_csv == as_csv]
                self._run.fail(buyers, str(error), self.copies.release)

    def _cut_as(self, rows: Bools, as_csv: bool, folder: Path) -> CutRows:
        """Parts without a row to send are not read again, but for one that gives the columns."""
        runner, layout, source_format = self._source.runner, self._layout, self.copies.release.details.format
        target: Format | None = None if as_csv or source_format == "parquet" else "parquet"
        conversion = self.copies.shared.conversion if target else None
        parts: Sequence[int] = [
            part for part, decoys in enumerate(layout.planted) if layout.in_part(rows, part).any() or rows[decoys].any()
        ] or [0]

        def job(part: int) -> CutJob:
            in_part, first_row = Bits.of(layout.in_part(rows, part)), int(layout.starts[part])
            wanted = Wanted(in_part, first_row, layout.planted[part], self._source.partitions, as_csv)
            check = needs_check(source_format, target)
            return CutJob(self.copies.job(part, target), check, wanted, None if runner.is_remote else folder)

        found = runner.map("Cutting out the changed rows", CutJob.run, map(job, parts), len(parts))
        return CutRows({part: _kept_in(folder, cut) for part, cut in zip(parts, found, strict=True)}, conversion)
