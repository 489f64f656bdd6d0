"""Delivers whole copies: has the missing ones written, a part at a time, and records those that arrive."""

from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import cache

from tabularmark.progress import report_progress
from tabularmark.publishing.commit import Committed
from tabularmark.publishing.copies import Copies
from tabularmark.publishing.delivery import Delivery
from tabularmark.publishing.intake import Intake
from tabularmark.publishing.serving import Serving
from tabularmark.publishing.write import CopyFile, WriteJob, Written
from tabularmark.results.published import CopyRecord
from tabularmark.vault.buyers import Buyer
from tabularmark.vault.copies import COLLECTED
from tabularmark.vault.ledger import LedgerEntry, next_sequence
from tabularmark_core.errors import TabularMarkError
from tabularmark_core.tables.base import Format
from tabularmark_core.tables.checking.check import needs_check
from tabularmark_core.tables.convert import Conversion

CHECKING, WRITING = "Checking copies", "Writing copies"
_BUYERS_IN_A_JOB = 16  # on a cluster, so that a source of few parts still keeps many workers busy


class Deliverer(Serving[Delivery]):
    def __init__(
        self, intake: Intake, committed: Committed, buyers: Sequence[Buyer], arrived: Callable[[CopyRecord], None]
    ) -> None:
        super().__init__(intake, committed, buyers, arrived)
        self._checkpoint = intake.checkpoint.given(self._release.name, intake.order or "")
        self._written, self._files_done = defaultdict[str, list[Written]](list), 0
        releases, name = self._vault.releases, self._release.dataset
        entered = reversed(self._vault.ledger.of_release(name, self._release.name))
        self._sequences = {(entry.buyer, entry.home, entry.folder): entry.sequence for entry in entered}
        self._is_current = (current := releases.current(name)) is not None and current.name == self._release.name
        self._day_before = releases.current(name, before=self._release)

    def _due_to(self, buyer: Buyer) -> Delivery | None:
        delivery = Delivery.of(self._intake, self._release, buyer)
        is_there, warning = delivery.check(self._on_record.get(buyer.name), self._vault.copies)
        self._warnings += filter(None, [warning])
        if is_there:
            self._enter(delivery)
        return None if is_there else delivery

    def _sequence(self, delivery: Delivery) -> int:
        """A copy that is made again has the same manifest."""
        buyer, folder = delivery.buyer.name, delivery.folder
        return self._sequences.get((buyer, folder.parent.uri, folder.name)) or next_sequence(self._last.get(buyer))

    def _enter(self, delivery: Delivery) -> None:
        """In the ledger, if it is new to it, or is the current release again after another."""
        buyer, home, folder = delivery.buyer.name, delivery.folder.parent.uri, delivery.folder.name
        last, release = self._last.get(buyer), self._release
        is_last = last is not None and (last.home, last.folder) == (home, folder) and last.state != "removed"
        if (buyer, home, folder) not in self._sequences or (self._is_current and not is_last):
            sequence, grant = next_sequence(last), delivery.grant.label
            self._vault.ledger.add(
                LedgerEntry(release.dataset, buyer, sequence, release.name, "copy", home, folder, grant)
            )

    def _make(self, copies: Copies) -> None:
        conversion = self._conversion([buyer for buyer, own in self._due.items() if own.format])
        self._check_parts(copies, conversion)
        self._write_parts(copies, conversion)

    def _waiting(self, copies: Copies, part: int, target: Format | None) -> list[str]:
        return [buyer for buyer, own in self._due.items() if own.format == target and copies.has_part(buyer, part)]

    def _wanted(self, copies: Copies) -> list[tuple[int, Format | None]]:
        """Each part, in each format that someone waits for."""
        targets, parts = dict.fromkeys(own.format for own in self._due.values()), range(len(self._source.parts))
        return [(part, target) for part in parts for target in targets if self._waiting(copies, part, target)]

    def _check_parts(self, copies: Copies, conversion: Conversion | None) -> None:
        """All of them, before any is written."""
        passed, own_format = self._checkpoint.of(CHECKING) or {}, self._release.details.format
        due = [wanted for wanted in self._wanted(copies) if needs_check(own_format, wanted[1]) and wanted not in passed]
        jobs = (self._job(copies, conversion, *wanted) for wanted in due)
        faults = self._source.runner.map(CHECKING, WriteJob.fault, jobs, len(due)) if due else ()
        for fault, wanted in zip(faults, due, strict=True):
            if fault:
                self._fail(self._waiting(copies, *wanted), fault)
            else:
                passed[wanted] = True

    def _write_parts(self, copies: Copies, conversion: Conversion | None) -> None:
        runner, receipts, parts = self._source.runner, self._checkpoint.of(WRITING), range(len(self._source.parts))
        counts = {buyer: sum(copies.has_part(buyer, part) for part in parts) for buyer in self._due}
        sizes = cache(self._sizes_in_folder)
        for buyer in (buyer for buyer, count in counts.items() if not count):  # a feed's day has no row for them
            self._complete(copies, buyer)

        def accept(result: Written) -> None:
            self._files_done += 1
            if result.error is not None:
                self._fail([result.buyer], result.error)
                return
            self._written[result.buyer].append(result)
            if len(self._written[result.buyer]) == counts[result.buyer]:
                self._complete(copies, result.buyer)

        def files_left(part: int, target: Format | None) -> Iterator[CopyFile]:
            """Those that an interrupted run has written are accepted, if they are still there."""
            for file in (copies.file(self._due[buyer], part) for buyer in self._waiting(copies, part, target)):
                earlier = receipts[file.receipt] if receipts and file.receipt in receipts else None
                if earlier and sizes(file.buyer).get(file.name) == earlier.size:
                    accept(earlier)
                else:
                    yield file

        jobs = (
            job
            for wanted in self._wanted(copies)
            for job in self._shared_out(self._job(copies, conversion, *wanted), list(files_left(*wanted)))
        )
        report_progress(WRITING, 0, total := sum(counts.values()))
        for results in runner.as_they_end(WRITING, WriteJob.run, jobs, self._intake.workspace.settings.uploads):
            for result in results:
                if receipts and result.error is None:
                    receipts[result.receipt] = result
                accept(result)
            report_progress(WRITING, self._files_done, total)

    def _shared_out(self, job: WriteJob, files: Sequence[CopyFile]) -> Iterator[WriteJob]:
        """On this machine, a source of one file is read once and written by a job for each buyer."""
        runner, size = self._source.runner, len(files) or 1
        if runner.is_remote:
            size = _BUYERS_IN_A_JOB
        elif files and not self._release.details.is_folder:
            job, size = job.opened(runner.scratch), 1
        return (replace(job, files=files[first : first + size]) for first in range(0, len(files), size))

    def _sizes_in_folder(self, buyer: str) -> dict[str, int]:
        """None count if the copy was once whole: then it is due because something is wrong with it."""
        delivery, copy = self._due[buyer], self._on_record.get(buyer)
        with suppress(TabularMarkError):
            if copy is None or copy.uri != delivery.uri:
                return {entry.name: entry.size for entry in delivery.folder.entries()}
        return {}

    def _complete(self, copies: Copies, buyer: str) -> None:
        """When a buyer's last file is in place, their manifest follows, and then the vault's record."""
        delivery, changed_cells = self._due[buyer], copies.encodings[buyer].changed_cells
        more: dict[str, object] = {"sequence": self._sequence(delivery)}
        if self._release.details.append:
            more["applies_to"] = self._day_before and self._day_before.name
        try:
            copy = delivery.finish(self._release, copies.rows(buyer), changed_cells, self._written[buyer], **more)
            with self._vault.database.write():
                self._vault.copies.record_delivery(copy)
                self._enter(delivery)
        except TabularMarkError as error:
            self._fail([buyer], str(error))
            return
        self._succeed(copy)
        if copy.stamp == COLLECTED and not delivery.buyer.delivery.collects:
            self._warnings.append(
                f"The copy of {buyer} was gone as soon as it was written, so it counts as collected. "
                "If that is their way, set --collects for them; if not, use `tabularmark buyer resend`."
            )
