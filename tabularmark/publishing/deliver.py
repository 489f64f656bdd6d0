"""The last step of a release: has the missing copies written, a part at a time, and records those that arrive."""

from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import cache

from tabularmark.progress import report_progress
from tabularmark.publishing.commit import Committed
from tabularmark.publishing.copies import Copies
from tabularmark.publishing.delivery import Delivery
from tabularmark.publishing.intake import Intake
from tabularmark.publishing.write import CopyFile, WriteJob, Written
from tabularmark.results.published import CopyRecord, Published
from tabularmark.vault.buyers import Buyer
from tabularmark.vault.releases import COLLECTED
from tabularmark_core.errors import TabularMarkError, UnreadableError
from tabularmark_core.tables.base import Format
from tabularmark_core.tables.checking.check import needs_check
from tabularmark_core.tables.convert import Conversion

CHECKING, WRITING = "Checking copies", "Writing copies"
_BUYERS_IN_A_JOB = 16  # on a cluster, so that a source of few parts still keeps many workers busy


class Deliverer:
    """For some of a release's buyers. A failure ends one buyer's delivery, and does not stop the others."""

    def __init__(
        self, intake: Intake, committed: Committed, buyers: Sequence[Buyer], arrived: Callable[[CopyRecord], None]
    ) -> None:
        self._arrived = arrived
        self._intake, self._release, self._guard = intake, committed.release, committed.guard
        self._source, self._releases, self._buyers = intake.source, intake.workspace.vault.releases, buyers
        self._checkpoint = intake.checkpoint.given(self._release.name, intake.order or "")
        self._on_record = {copy.buyer: copy for copy in self._releases.copies(self._release.name)}
        self._due: dict[str, Delivery] = {}  # until it is complete or has failed
        self._written = defaultdict[str, list[Written]](list)
        self._failures: dict[str, str] = {}
        self._warnings, self._made, self._files_done = list(committed.warnings), 0, 0

    def run(self, before_any_copy: Callable[[], object]) -> Published:
        release = self._release
        self._find_missing()
        if self._due:
            before_any_copy()
            try:
                self._make_copies()
            except TabularMarkError as error:  # it is no one buyer's, so it stops all who are still waiting
                self._fail(list(self._due), str(error))
        served = {buyer.name for buyer in self._buyers} - self._failures.keys()
        copies = [copy for copy in self._releases.copies(release.name) if copy.buyer in served]
        return Published(release.dataset, release.name, copies, self._made, self._failures, self._warnings)

    def _fail(self, buyers: Iterable[str], why: str) -> None:
        for buyer in buyers:
            self._due.pop(buyer, None)
            self._failures.setdefault(buyer, why)

    def _find_missing(self) -> None:
        for buyer in self._buyers:
            try:
                delivery = Delivery.of(self._intake, self._release, buyer)
                is_there, warning = delivery.check(self._on_record.get(buyer.name), self._releases)
            except TabularMarkError as error:
                self._fail([buyer.name], str(error))
                continue
            self._warnings += filter(None, [warning])
            if not is_there:
                self._due[buyer.name] = delivery

    def _make_copies(self) -> None:
        copies = Copies.of(self._intake, self._release, list(self._due), self._guard)
        self._warnings += copies.warnings
        for buyer, why in copies.refused.items():
            self._fail([buyer], why)
        # A buyer is scored only if they are on record, so that comes before the first byte of their copy.
        self._releases.promise(self._release.name, {buyer: own.grant for buyer, own in self._due.items()})
        conversion = self._conversion()
        self._check_parts(copies, conversion)
        self._write_parts(copies, conversion)

    def _conversion(self) -> Conversion | None:
        """None if no one wants another format, or if the source cannot be converted, which fails those who do."""
        wanting = [buyer for buyer, own in self._due.items() if own.format]
        try:
            return Conversion.of(self._source, self._release.details.types) if wanting else None
        except UnreadableError as error:
            self._fail(wanting, str(error))
            return None

    def _waiting(self, copies: Copies, part: int, target: Format | None) -> list[str]:
        return [buyer for buyer, own in self._due.items() if own.format == target and copies.has_part(buyer, part)]

    def _wanted(self, copies: Copies) -> list[tuple[int, Format | None]]:
        """Each part, in each format that someone waits for."""
        targets, parts = dict.fromkeys(own.format for own in self._due.values()), range(len(self._source.parts))
        return [(part, target) for part in parts for target in targets if self._waiting(copies, part, target)]

    def _job(self, copies: Copies, conversion: Conversion | None, part: int, target: Format | None) -> WriteJob:
        types = zip(self._source.names, self._release.details.types, strict=True)
        day_first = {name: kind.reading.day_first for name, kind in types}
        converted = (target, conversion) if target and conversion else None
        return WriteJob(self._source.parts[part], converted, copies.encoder.marks[part].edits, day_first)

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
        delivery, changed_cells = self._due.pop(buyer), copies.encodings[buyer].changed_cells
        try:
            copy = delivery.finish(self._release, copies.rows(buyer), changed_cells, self._written[buyer])
            self._releases.record_delivery(copy)
        except TabularMarkError as error:
            self._fail([buyer], str(error))
            return
        self._made += 1
        self._arrived(copy)
        if copy.stamp == COLLECTED and not delivery.buyer.delivery.collects:
            self._warnings.append(
                f"The copy of {buyer} was gone as soon as it was written, so it counts as collected. "
                "If that is their way, set --collects for them; if not, use `tabularmark buyer resend`."
            )
