"""Reads one release of a table for its buyers of changes: tells its rows by their ids, and cuts out those to send."""

from collections.abc import Collection, Mapping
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
from tabularmark_core.changes.rows import RowLayout, WantedRows, marked_and_unmarked_rows
from tabularmark_core.errors import TabularMarkError, UnreadableError
from tabularmark_core.running.threads import release_memory
from tabularmark_core.tables.base import Format, find_column
from tabularmark_core.tables.checking.check import needs_check
from tabularmark_core.tables.copies.splice import write_chunks
from tabularmark_core.tables.text import scratch_file


class DayRows:
    """The rows of a feed's day, or of a whole table's release, and after those its decoys.

    Every array of rows that it takes or returns has the shape (source rows + decoys,).
    """

    def __init__(self, run: DeliveryRun, copies: TableCopies) -> None:
        self.copies = copies
        self._run = run
        self._source = copies.table.source
        self._layout = RowLayout(copies.encoder)
        self.names = [*self._source.names, *self._source.partitions]
        self._takes_csv: dict[str, bool] = {}  # by buyer
        # The rows that any buyer is to be sent, before and after they are cut out, by whether they go as CSV.
        self._wanted: dict[bool, Bools] = {}
        self._cut: dict[bool, CutRows] = {}

    @property
    def id_identities(self) -> tuple[str, ...]:
        """Returns the identities of the columns of `row_id`, which a rename does not change."""
        plan = self.copies.table.plan
        return tuple(map(plan.naming.identity, plan.row_id))

    def fingerprints(self, column_sets: Collection[ColumnSet]) -> Fingerprints:
        """Returns a hash of each row's id, which is its key, and one of its cells in each set of columns.

        A feed keeps the keys, so that a later delivery can tell which day has a row without reading them all.
        """
        release = self.copies.release
        table = self.copies.table
        for name in table.plan.row_id:
            find_column(name, self._source.names, self._source.name)  # raises if the source lacks it
        fingerprints = Fingerprints.of(
            self._source, self._layout.decoys, table.key, table.plan.row_id, list(column_sets)
        )
        corrected = self.copies.shared.corrected_rows()
        for contents in fingerprints.contents.values():
            contents[corrected] ^= 1  # so they count as changed once, though the source has them as before
        if release.details.append:
            self._run.vault.days.keep_keys(release.name, self.id_identities, fingerprints.keys)
        release_memory()
        return fingerprints

    def keys(self) -> Hashes:
        """Returns a hash of each row's id."""
        return self.fingerprints([]).keys

    def of_copy(self, buyer: str) -> tuple[Bools, Bools, dict[int, Bits]]:
        """Returns the rows that the buyer's grant gives, those that their copy has, and by part the edits in it.

        A row that deletes counts as neither granted nor in the copy.
        """
        granted, in_copy, chosen = self._layout.of_copy(self.copies.encodings[buyer])
        deletes = np.flatnonzero(self.copies.table.deletes)
        granted[deletes] = False
        in_copy[deletes] = False
        return granted, in_copy, chosen

    def want(self, buyer: str, as_csv: bool, rows: Bools) -> Mapping[bool, CutRows]:
        """Notes that a buyer is to be sent these rows. Returns where they will be found once they are `cut`."""
        self._takes_csv[buyer] = as_csv
        self._wanted[as_csv] = rows | self._wanted.get(as_csv, False)
        return self._cut

    def cut(self, folder: Path) -> None:
        """Cuts the wanted rows out into `folder`. If they cannot be had in a format, the buyers of that one fail."""
        for as_csv, rows in self._wanted.items():
            release_memory()
            try:
                self._cut[as_csv] = self._cut_as(rows, as_csv, folder)
            except TabularMarkError as error:
                buyers = [buyer for buyer, takes_csv in self._takes_csv.items() if takes_csv == as_csv]
                self._run.fail(buyers, str(error), self.copies.release)

    def _cut_as(self, rows: Bools, as_csv: bool, folder: Path) -> CutRows:
        """Cuts these rows out, as fields of a CSV file or else as typed values. Only parts with any are read again."""
        runner = self._source.runner
        layout = self._layout
        source_format = self.copies.release.details.format
        target: Format | None = None if as_csv or source_format == "parquet" else "parquet"
        conversion = self.copies.shared.conversion if target else None
        parts = [
            part for part, decoys in enumerate(layout.planted) if layout.in_part(rows, part).any() or rows[decoys].any()
        ]
        if not parts:
            parts = [0]  # one is still needed for the columns

        def job(part: int) -> _CutJob:
            in_part = Bits.of(layout.in_part(rows, part))
            first_row = int(layout.starts[part])
            wanted = WantedRows(in_part, first_row, layout.planted[part], self._source.partitions, as_csv)
            check = needs_check(source_format, target)
            return _CutJob(self.copies.job(part, target), check, wanted, None if runner.is_remote else folder)

        results = runner.map("Cutting out the changed rows", _CutJob.run, map(job, parts), len(parts))
        paths = {part: _as_file(folder, result) for part, result in zip(parts, results, strict=True)}
        return CutRows(paths, conversion)


@dataclass(frozen=True, repr=False)
class _CutJob:
    """Cuts the wanted rows out of one part, both with and without their marks."""

    copy: WriteJob
    check: bool
    wanted: WantedRows
    folder: Path | None  # for its rows. A worker has none that we can read, and sends them back

    def run(self, scratch: Path) -> Path | bytes:
        """Returns the rows as an Arrow stream: its file in `folder`, or without a folder its bytes."""
        opened = with_retries(lambda _: self.copy.open(scratch, self.check))
        if doubt := opened.part.doubt:
            raise UnreadableError(f"Cannot write changes of {opened.part.name}: {doubt}")
        tables = marked_and_unmarked_rows(opened.part, opened.template, opened.edits, self.wanted, scratch)
        path = scratch_file(self.folder or scratch)
        first = next(tables)
        with pa.ipc.new_stream(str(path), first.schema, options=pa.ipc.IpcWriteOptions(compression="lz4")) as writer:
            writer.write_table(first)
            for table in tables:
                writer.write_table(table)
        return path if self.folder else path.read_bytes()


def _as_file(folder: Path, rows: Path | bytes) -> Path:
    return rows if isinstance(rows, Path) else write_chunks([rows], scratch_file(folder))
