"""Delivers whole copies: has the missing ones written, a part at a time, and records those that arrive."""

from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import cache
from itertools import groupby
from typing import Any

from tabularmark.progress import report_progress
from tabularmark.publishing.commit import Committed
from tabularmark.publishing.copies import Copies, Encode
from tabularmark.publishing.delivery import Delivery
from tabularmark.publishing.intake import Sale
from tabularmark.publishing.manifest import facts_of
from tabularmark.publishing.serving import Arrived, Serving
from tabularmark.publishing.write import CopyFile, WriteJob, Written
from tabularmark.vault.buyers import Buyer
from tabularmark.vault.copies import COLLECTED
from tabularmark.vault.ledger import LedgerEntry, next_sequence
from tabularmark_core.errors import TabularMarkError, UnreadableError
from tabularmark_core.running.runner import Runner
from tabularmark_core.tables.base import Format
from tabularmark_core.tables.checking.check import needs_check

CHECKING, WRITING = "Checking copies", "Writing copies"
_BUYERS_IN_A_JOB = 16  # on a cluster, so that a source of few parts still keeps many workers busy


def _shared_out(copies: Copies, job: WriteJob, files: Sequence[CopyFile]) -> Iterator[WriteJob]:
    """On this machine, a source of one file is read once and written by a job for each buyer."""
    runner, size = copies.intake.source.runner, len(files) or 1
    if runner.is_remote:
        size = _BUYERS_IN_A_JOB
    elif len(files) > 1 and not copies.release.details.is_folder:
        job, size = job.opened(runner.scratch), 1
    return (replace(job, files=files[first : first + size]) for first in range(0, len(files), size))


class Deliverer(Serving[Delivery]):
    def __init__(
        self, sale: Sale, committed: Committed, buyers: Sequence[Buyer], encode: Encode, arrived: Arrived
    ) -> None:
        super().__init__(sale, committed, buyers, encode, arrived)
        self._tables = sale.with_releases(self._release)
        self._checkpoint = sale.checkpoint.given(self._release.name, sale.intakes[0].order or "")
        self._written, self._files_done = defaultdict[str, list[Written]](list), 0
        releases, name = self._vault.releases, self._release.dataset
        entered = reversed(self._vault.ledger.of_release(name, self._release.name))
        self._sequences = {(entry.buyer, entry.home, entry.folder): entry.sequence for entry in entered}
        self._is_current = (current := releases.current(name)) is not None and current.name == self._release.name
        self._day_before = releases.current(name, before=self._release)

    def _due_to(self, buyer: Buyer) -> Delivery | None:
        delivery = Delivery.of(self._sale, self._release, self._tables, buyer)
        is_there, warning = delivery.check(self._on_record.get(buyer.name), self._vault.copies)
        self._warnings += filter(None, [warning])
        if is_there:
            self._enter(delivery)
        return None if is_there else delivery

    def _sequence(self, delivery: Delivery) -> int:
        """A copy that is made again has the same manifest."""
        buyer, folder = delivery.buyer.name, delivery.folder
        return self._sequences.get((buyer, folder.parent.uri, folder.name)) or next_sequence(self._last.get(buyer))

    def _enter(self, delivery: Delivery, facts: dict[str, Any] | None = None) -> None:
        """In the ledger, if it is new to it, or is the current release again after another."""
        buyer, home, folder = delivery.buyer.name, delivery.folder.parent.uri, delivery.folder.name
        last, release = self._last.get(buyer), self._release
        is_last = last is not None and (last.home, last.folder) == (home, folder) and last.state != "removed"
        if (buyer, home, folder) not in self._sequences or (self._is_current and not is_last):
            sequence, grant = next_sequence(last), delivery.grant.label
            self._vault.ledger.add(
                LedgerEntry(release.dataset, buyer, sequence, release.name, "copy", home, folder, grant, manifest=facts)
            )

    def _make(self, all_copies: Sequence[Copies]) -> None:
        """Every part is checked before any is written."""
        for copies in all_copies:
            self._check_parts(copies)
        theirs = {buyer: [own for own in all_copies if buyer in own.encodings] for buyer in self._due}
        counts = {
            buyer: sum(own.has_part(buyer, part) for own in tables for part in range(len(own.encoder.marks)))
            for buyer, tables in theirs.items()
        }
        for buyer in (buyer for buyer, count in counts.items() if not count):  # a feed's day has no row for them
            self._complete(buyer, theirs[buyer])

        def accept(result: Written) -> None:
            self._files_done += 1
            if result.error is not None:
                self._fail([result.buyer], result.error)
            else:
                self._written[result.buyer].append(result)
            if len(self._written[result.buyer]) == counts[result.buyer]:
                self._complete(result.buyer, theirs[result.buyer])
            report_progress(WRITING, self._files_done, total)

        report_progress(WRITING, 0, total := sum(counts.values()))
        for runner, copies_on_it in groupby(all_copies, key=lambda own: own.intake.source.runner):
            self._write_parts(runner, list(copies_on_it), accept)

    def _wanting(self, copies: Copies, part: int, target: Format | None) -> list[str]:
        tables = {buyer: self._due[buyer].tables[copies.release.dataset] for buyer in self._waiting(copies)}
        return [buyer for buyer, own in tables.items() if own.format == target and copies.has_part(buyer, part)]

    def _wanted(self, copies: Copies) -> list[tuple[int, Format | None]]:
        """Each part, in each format that someone waits for."""
        targets = dict.fromkeys(self._due[own].tables[copies.release.dataset].format for own in self._waiting(copies))
        parts = range(len(copies.encoder.marks))
        return [(part, target) for part in parts for target in targets if self._wanting(copies, part, target)]

    def _job(self, copies: Copies, part: int, target: Format | None) -> WriteJob:
        return copies.job(self._conversion(copies) if target else None, part, target)

    def _check_parts(self, copies: Copies) -> None:
        """A source that cannot be converted fails those who want it so."""
        converted = [own for own in self._waiting(copies) if self._due[own].tables[copies.release.dataset].format]
        try:
            if converted:
                self._conversion(copies)
        except UnreadableError as error:
            self._fail(converted, str(error))
        passed, own_format = self._checkpoint.of(CHECKING) or {}, copies.release.details.format
        due = [wanted for wanted in self._wanted(copies) if needs_check(own_format, wanted[1]) and wanted not in passed]
        jobs = (self._job(copies, *wanted) for wanted in due)
        faults = copies.intake.source.runner.map(CHECKING, WriteJob.fault, jobs, len(due)) if due else ()
        for fault, wanted in zip(faults, due, strict=True):
            if fault:
                self._fail(self._wanting(copies, *wanted), fault)
            else:
                passed[wanted] = True

    def _write_parts(self, runner: Runner, all_copies: Sequence[Copies], accept: Callable[[Written], None]) -> None:
        receipts, sizes = self._checkpoint.of(WRITING), cache(self._sizes_in_folder)

        def files_left(copies: Copies, part: int, target: Format | None) -> Iterator[CopyFile]:
            """Those that an interrupted run has written are accepted, if they are still there."""
            for file in (copies.file(self._due[buyer], part) for buyer in self._wanting(copies, part, target)):
                earlier = receipts[file.receipt] if receipts and file.receipt in receipts else None
                if earlier and sizes(file.buyer).get(file.name) == earlier.size:
                    accept(earlier)
                else:
                    yield file

        jobs = (
            job
            for copies in all_copies
            for wanted in self._wanted(copies)
            for job in _shared_out(copies, self._job(copies, *wanted), list(files_left(copies, *wanted)))
        )
        for results in runner.as_they_end(WRITING, WriteJob.run, jobs, self._sale.workspace.settings.uploads):
            for result in results:
                if receipts and result.error is None:
                    receipts[result.receipt] = result
                accept(result)

    def _sizes_in_folder(self, buyer: str) -> dict[str, int]:
        """None count if the copy was once whole: then it is due because something is wrong with it."""
        delivery, copy = self._due[buyer], self._on_record.get(buyer)
        with suppress(TabularMarkError):
            if copy is None or copy.uri != delivery.uri:
                return {entry.name: entry.size for entry in delivery.folder.entries()}
        return {}

    def _describe(self, delivery: Delivery, tables: Sequence[Copies], files: Sequence[Written]) -> list[Written]:
        """Writes any further files that go with these."""
        return []

    def _complete(self, buyer: str, tables: Sequence[Copies]) -> None:
        """When a buyer's last file is in place, their manifest follows, and then the vault's record."""
        delivery, files, rows = self._due[buyer], self._written[buyer], sum(own.rows(buyer) for own in tables)
        changed_cells = sum(own.encodings[buyer].changed_cells for own in tables)
        more: dict[str, object] = {"sequence": self._sequence(delivery)}
        if self._release.details.append:
            more["applies_to"] = self._day_before and self._day_before.name
        try:
            files = sorted([*files, *self._describe(delivery, tables, files)], key=lambda file: file.name)
            facts = facts_of(self._vault, self._release, buyer, rows, files, **more)
            copy = delivery.finish(facts, changed_cells, files)
            with self._vault.database.write():
                self._vault.copies.record_delivery(copy)
                self._enter(delivery, facts)
        except TabularMarkError as error:
            self._fail([buyer], str(error))
            return
        self._succeed(copy)
        if copy.stamp == COLLECTED and not delivery.buyer.delivery.collects:
            self._warnings.append(
                f"The copy of {buyer} was gone as soon as it was written, so it counts as collected. "
                "If that is their way, set --collects for them; if not, use `tabularmark buyer resend`."
            )
