"""Delivers to the buyers who get changes or a Delta table.

A buyer applies a delivery only once it has a manifest, or is a commit. The vault has its sequence and what it leaves
them with before that, so a publisher that is killed leaves neither a gap nor a change that comes twice.
"""

from collections import deque
from collections.abc import Iterator, Mapping, Sequence
from functools import partial
from pathlib import Path

import numpy as np

from tabularmark.progress import report_progress
from tabularmark.publishing import manifest
from tabularmark.publishing.changes.comparing import Compared, compare
from tabularmark.publishing.changes.cutting import BuyersChanges, CutJob, kept_in
from tabularmark.publishing.changes.standing import TABLE, Standing, confirm, copy_record, folder_of, standing_of
from tabularmark.publishing.copies import Copies
from tabularmark.publishing.intake import Intake
from tabularmark.publishing.serving import Serving
from tabularmark.publishing.write import Written
from tabularmark.retries import with_retries
from tabularmark.storage.delta import BuyersTable
from tabularmark.storage.snapshot import Hashed
from tabularmark.vault.buyers import Buyer
from tabularmark.vault.copies import WANTED_AGAIN
from tabularmark.vault.ledger import LedgerEntry
from tabularmark_core.arrays import Bits, Bools
from tabularmark_core.changes.files import csv_chunks, parquet_chunks
from tabularmark_core.changes.layout import RowLayout
from tabularmark_core.changes.rows import Wanted
from tabularmark_core.errors import TabularMarkError, explain
from tabularmark_core.running.memory import release_memory
from tabularmark_core.running.runner import Runner, Work
from tabularmark_core.tables.base import Format
from tabularmark_core.tables.checking.check import needs_check
from tabularmark_core.tables.convert import Conversion
from tabularmark_core.tables.source import Source

WRITING_CHANGES = "Writing changes"


def history_warning(buyer: str) -> str:
    return (
        f"The Delta table of {buyer} keeps its history, so its earlier versions and its change feed still show the "
        "rows and columns that their last grant gave. With `keep_days`, those go after so many days."
    )


class ChangeDeliverer(Serving[Standing]):
    """Of one table."""

    @property
    def _intake(self) -> Intake:
        return self._sale.intakes[0]

    @property
    def _source(self) -> Source:
        return self._intake.source

    def _due_to(self, buyer: Buyer) -> Standing | None:
        standing = standing_of(self._intake, self._release, buyer, self._last.get(buyer.name))
        last, name = standing.last, self._release.name
        if standing.terms.append:  # a day is sent once, and a Delta table without ids would have it twice
            copy = next(iter(self._vault.copies.all(name, buyer.name)), None)
            has_it = bool(copy and copy.delivered and (copy.stamp != WANTED_AGAIN or not standing.terms.row_id))
            if has_it and copy and copy.stamp == WANTED_AGAIN:
                self._vault.copies.record_stamp(name, buyer.name, None)
        else:
            has_it = bool(last and standing.holding and (last.release, last.grant) == (name, standing.grant.label))
        if has_it:
            return None
        self._warnings += filter(None, [standing.warning])
        if last and last.kind == standing.terms.format == "delta" and last.grant != standing.grant.label:
            self._warnings += [history_warning(buyer.name)] * (not standing.grant.is_whole)
        return standing

    def _make(self, all_copies: Sequence[Copies]) -> None:
        for copies in all_copies:
            if due := {buyer: self._due[buyer] for buyer in self._waiting(copies)}:
                self._make_for(copies, due)
        self._vault.holdings.drop_unused_rosters(self._release.dataset)

    def _make_for(self, copies: Copies, due: Mapping[str, Standing]) -> None:
        release_memory()
        layout, compared = RowLayout(copies.encoder), self._source.runner.spill_store()
        wanted = {as_csv: np.zeros(layout.rows, bool) for as_csv in map(self._takes_csv, due)}
        for buyer, own in compare(self._intake, self._release, layout, copies, due):
            compared[buyer] = own
            wanted[self._takes_csv(buyer)] |= own.share.sent.unpacked()
        for as_csv, rows in wanted.items():
            release_memory()
            buyers = [buyer for buyer in self._waiting(copies) if self._takes_csv(buyer) == as_csv]
            try:
                is_converted = not as_csv and self._release.details.format != "parquet"
                conversion = self._conversion(copies) if is_converted else None
                cut = dict(self._cut(copies, layout, rows, as_csv, conversion))
            except TabularMarkError as error:
                self._fail(buyers, str(error))
                continue
            jobs = ((self._due[buyer], compared[buyer]) for buyer in buyers)
            self._send_all(partial(self._send, cut, conversion), jobs, len(buyers))

    def _takes_csv(self, buyer: str) -> bool:
        return self._due[buyer].terms.format == "csv"

    def _cut(
        self, copies: Copies, layout: RowLayout, rows: Bools, as_csv: bool, conversion: Conversion | None
    ) -> Iterator[tuple[int, Path]]:
        """By part. Those without a row to send are not read again, but for one that gives the columns."""
        runner = self._source.runner
        target: Format | None = "parquet" if conversion else None
        parts = [at for at, own in enumerate(layout.planted) if layout.in_part(rows, at).any() or rows[own].any()] or [
            0
        ]

        def job(part: int) -> CutJob:
            own = Bits.of(layout.in_part(rows, part)), int(layout.starts[part]), layout.planted[part]
            wanted, check = (
                Wanted(*own, self._source.partitions, as_csv),
                needs_check(self._release.details.format, target),
            )
            return CutJob(
                copies.job(conversion, part, target), check, wanted, None if runner.is_remote else runner.scratch
            )

        found = runner.map("Cutting out the changed rows", CutJob.run, map(job, parts), len(parts))
        return zip(parts, (kept_in(runner.scratch, own) for own in found), strict=True)

    def _send_all(
        self,
        send: Work[tuple[Standing, Compared], tuple[str, LedgerEntry | str]],
        jobs: Iterator[tuple[Standing, Compared]],
        count: int,
    ) -> None:
        """From this machine, as each takes the vault."""
        report_progress(WRITING_CHANGES, 0, count)
        ended = Runner(self._source.runner.scratch).as_they_end(
            WRITING_CHANGES, send, jobs, self._intake.workspace.settings.uploads
        )
        for done, (buyer, outcome) in enumerate(ended, 1):
            if isinstance(outcome, LedgerEntry):
                self._succeed(copy_record(outcome))
            else:
                self._fail([buyer], outcome)
            report_progress(WRITING_CHANGES, done, count)

    def _send(
        self, cut: Mapping[int, Path], conversion: Conversion | None, job: tuple[Standing, Compared], scratch: Path
    ) -> tuple[str, LedgerEntry | str]:
        """With why it failed, if it did."""
        (standing, compared), terms = job, job[0].terms
        try:
            changes = BuyersChanges(
                cut, compared.share, standing.columns, terms.row_id, terms.format == "csv", conversion
            )
            send = self._commit if terms.format == "delta" else self._write
            return standing.buyer.name, send(standing, compared, changes)
        except Exception as error:
            return standing.buyer.name, str(explain(error))

    def _entry(self, standing: Standing, changes: BuyersChanges, folder: str, files: list[Written]) -> LedgerEntry:
        release, buyer, before = self._release, standing.buyer, standing.before.columns
        facts = manifest.facts_of(
            self._vault,
            release,
            buyer.name,
            changes.rows,
            files,
            sequence=standing.sequence,
            whole=standing.is_whole,
            applies_to=standing.last.release if standing.last and not standing.is_whole else None,
            row_id=standing.terms.row_id,
            columns_added=[name for name in standing.columns if name not in before],
            columns_removed=[name for name in before if name not in standing.columns],
        )
        where = buyer.delivery.kind, standing.home.uri, folder, standing.grant.label
        return LedgerEntry(
            release.dataset,
            buyer.name,
            standing.sequence,
            release.name,
            *where,
            changes.changed_cells,
            facts,
            "pending",
        )

    def _enter(self, entry: LedgerEntry, compared: Compared) -> None:
        with self._vault.database.write():
            self._vault.ledger.add(entry)
            self._vault.holdings.put(entry, compared.holding, compared.roster)

    def _write(self, standing: Standing, compared: Compared, changes: BuyersChanges) -> LedgerEntry:
        folder, name = folder_of(standing.sequence), f"{self._release.dataset}.{standing.terms.format}"
        encode = csv_chunks if standing.terms.format == "csv" else parquet_chunks

        def write(_: bool) -> Written:
            (standing.home / folder / name).write(chunks := Hashed(encode(changes.schema, changes.tables())))
            return Written(standing.buyer.name, name, chunks.sha256, chunks.size)

        entry = self._entry(standing, changes, folder, [with_retries(write)])
        with self._vault.database.write():
            self._enter(entry, compared)
            confirm(self._vault, entry)
        return entry

    def _commit(self, standing: Standing, compared: Compared, changes: BuyersChanges) -> LedgerEntry:
        deque(changes.tables(), maxlen=0)  # which counts them
        entry, terms = self._entry(standing, changes, TABLE, []), standing.terms
        self._enter(entry, compared)
        table, facts = BuyersTable(standing.home / TABLE), entry.manifest or {}
        with_retries(
            lambda _: table.commit(
                changes.tables, changes.schema, terms.row_id, facts, terms.append, self._source.runner.scratch
            )
        )
        confirm(self._vault, entry)
        return entry
