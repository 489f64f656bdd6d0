"""Delivers whole copies: a folder for each release, with a manifest that is written after its files."""

import hashlib
from collections import Counter, defaultdict
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cache
from itertools import groupby
from typing import Any

from tabularmark.progress import report_progress
from tabularmark.publishing import manifest
from tabularmark.publishing.announce import entry_for_current, last_sequence
from tabularmark.publishing.context import Committed
from tabularmark.publishing.copy_files import CopyFiles, CopyLayout, Describer
from tabularmark.publishing.days import opened_day
from tabularmark.publishing.delivering import Arrival, DeliveryRun
from tabularmark.publishing.encode import TableCopies
from tabularmark.publishing.write import CopyFile, WriteJob, Written
from tabularmark.results.releases import Copy
from tabularmark.retries import with_retries
from tabularmark.storage import DeniedError
from tabularmark.vault.buyers import Buyer
from tabularmark.vault.ledger import LedgerEntry
from tabularmark.vault.releases import ReleaseRecord
from tabularmark_core.errors import TabularMarkError, UnreadableError
from tabularmark_core.tables.base import Format
from tabularmark_core.tables.checking.check import needs_check

CHECKING = "Checking copies"
WRITING = "Writing copies"
_BUYERS_IN_A_JOB = 16  # on a cluster, so that a source of few parts still keeps many workers busy


@dataclass(repr=False)
class CopyPlan:
    """The whole copies that one buyer lacks, and where their ledger stands."""

    buyer: Buyer
    owed: list[str]  # the releases whose copies they lack
    last: LedgerEntry | None
    sequence: int  # the highest that they have been given

    def numbered(self, entry: LedgerEntry) -> LedgerEntry | None:
        """Gives a copy's entry its sequence, and makes it the plan's last.

        Returns None instead if the buyer's last entry already stands for that very folder.
        """
        last = self.last
        sequence = self.sequence + 1
        if last and (last.home, last.folder, last.sequence) == (entry.home, entry.folder, self.sequence):
            if last.state == "pending":  # an interrupted run has set this sequence aside for it
                sequence = last.sequence
            elif last.state != "removed" and entry.manifest in (None, last.manifest):
                return None
        self.last = replace(entry, sequence=sequence)
        self.sequence = sequence
        return self.last


class CopyWriter:
    """Plans and writes the deliveries of buyers who get whole copies."""

    def __init__(self, run: DeliveryRun) -> None:
        self._run = run
        self._vault = run.vault
        self._last_entries = run.vault.ledger.last(run.dataset)  # by buyer

    def plan(self, buyer: Buyer) -> CopyPlan | None:
        """Returns the copies that a buyer lacks, if any. If they lack none, their ledger is pointed at the current."""
        run = self._run
        today = run.today.release
        last = self._last_entries.get(buyer.name)
        owed = []
        if today.details.append:
            if last and last.kind != "copy":  # what they had as changes is of no use beside whole copies
                self._start_again(buyer)
            states = self._vault.copies.states(run.dataset, buyer.name)
            owed = [day.name for day in run.days if states.get(day.name) == "owed" and day.details.append]
        layout = CopyLayout.of(run.today, buyer)
        recorded = self._vault.copies.all(today.name, buyer.name)
        if not recorded or not self._is_in_store(layout, recorded[0]):
            owed.append(today.name)
        plan = CopyPlan(buyer, owed, last, last_sequence(layout.folder.parent, last))
        if owed:
            return plan
        if entry := self._point_at_current(plan):
            self._vault.ledger.put(entry)
        return None

    def _start_again(self, buyer: Buyer) -> None:
        """Marks every day that a buyer had as owed, and notes those that were forgotten since."""
        run = self._run
        states = self._vault.copies.states(run.dataset, buyer.name)
        for day in run.days:
            if day.forgotten and states.get(day.name, "owed") != "owed":
                run.forgo(day, buyer.name)
        self._vault.copies.want_again(run.dataset, buyer.name)

    def _is_in_store(self, layout: CopyLayout, copy: Copy) -> bool:
        """Says whether the vault's `copy` is there. Where the store cannot show it, that record stands."""
        if copy.uri != layout.uri or copy.state not in ("delivered", "collected"):
            return False
        if copy.state == "collected" or layout.buyer.delivery.collects:
            return True
        try:
            entries = layout.folder.entries()
        except DeniedError:
            return True
        if not layout.is_complete({entry.name for entry in entries}):
            return False
        stamp = manifest.stamp_of(entries)
        if stamp != copy.stamp:
            if problem := manifest.problem_with_copy(copy, layout.folder, entries):
                self._run.warnings.append(f"The copy of {copy.buyer} {problem}, so it is delivered again.")
                return False
            self._vault.copies.record_stamp(copy.release, copy.buyer, stamp)
        return True

    def _point_at_current(self, plan: CopyPlan) -> LedgerEntry | None:
        """Returns an entry for a buyer's copy of the current release, if they have it and were last told of another."""
        run = self._run
        home = run.workspace.home(plan.buyer, run.dataset)
        grant = run.today.context.grants[plan.buyer.name]
        entry = entry_for_current(self._vault, run.dataset, plan.buyer.name, grant, home.uri, plan.sequence + 1)
        return plan.numbered(entry) if entry else None

    def write(self, plans: Mapping[str, CopyPlan]) -> Iterator[Arrival]:
        """Writes the copies that are owed, a feed's days oldest first. A buyer whose day fails gets no later one."""
        run = self._run
        for day in run.days:
            waiting = {buyer: plans[buyer] for buyer in run.waiting(plans) if day.name in plans[buyer].owed}
            if not waiting:
                continue
            if day.name == run.today.release.name:
                yield from _ReleaseWriter(run, run.today, waiting).write()
            else:
                yield from self._write_earlier(day, waiting)
        for buyer in run.waiting(plans):
            got_only_the_newest = plans[buyer].owed == [run.days[-1].name]
            if not got_only_the_newest and (entry := self._point_at_current(plans[buyer])):
                yield Arrival(entry, [])

    def _write_earlier(self, day: ReleaseRecord, plans: Mapping[str, CopyPlan]) -> Iterator[Arrival]:
        """Writes another day of a feed than today's, from the vault. If it cannot be read, the buyers forgo it."""
        run = self._run
        try:
            with opened_day(run.today.context, day, run.today.context.grants) as committed:
                if committed:
                    yield from _ReleaseWriter(run, committed, plans).write()
                    return
        except TabularMarkError as error:
            run.fail(plans, str(error), day)
            return
        for buyer in plans:
            self._vault.copies.record_state(day.name, buyer, "forgone")
            run.forgo(day, buyer)


class _ReleaseWriter:
    """Writes some buyers' copies of one release, a part at a time."""

    def __init__(self, run: DeliveryRun, committed: Committed, plans: Mapping[str, CopyPlan]) -> None:
        self._run = run
        self._vault = run.vault
        self._committed = committed
        self._release = committed.release
        self._plans = plans
        self._describer = Describer(committed)
        self._layouts = {buyer: CopyLayout.of(committed, plan.buyer) for buyer, plan in plans.items()}
        orders = [table.order or "" for table in committed.context.tables.values()]
        self._checkpoint = committed.context.checkpoint.given(self._release.name, *orders)

    def write(self) -> Iterator[Arrival]:
        """Checks every part before it writes any, and yields each buyer's copy as soon as it is whole."""
        run = self._run
        tables = [CopyFiles(run, copies, self._layouts) for copies in run.encode(self._committed, self._plans)]
        for table in tables:
            self._check_conversion(table)
            self._check_parts(table)
        file_counts = Counter[str]()  # by buyer
        for table in tables:
            for part, target in table.wanted_parts():
                file_counts.update(table.buyers_of(part, target))
        for buyer in run.waiting(self._plans):
            if not file_counts[buyer]:  # a feed's day has no row for them
                yield from self._complete(buyer, tables, [])
        report_progress(WRITING, 0, file_counts.total())
        written = defaultdict[str, list[Written]](list)
        for done, file in enumerate(self._write_files(tables), 1):
            if file.error is not None:
                run.fail([file.buyer], file.error, self._release)
            written[file.buyer].append(file)
            if len(written[file.buyer]) == file_counts[file.buyer] and file.buyer not in run.failures:
                yield from self._complete(file.buyer, tables, written[file.buyer])
            report_progress(WRITING, done, file_counts.total())

    def _check_conversion(self, table: CopyFiles) -> None:
        """Fails the buyers who want another format, if the source cannot be converted."""
        try:
            if any(target for _, target in table.wanted_parts()):
                _ = table.copies.shared.conversion  # working it out raises, if it cannot be done
        except UnreadableError as error:
            buyers = [buyer for buyer in table.copies.encodings if table.format(buyer)]
            self._run.fail(buyers, str(error), self._release)

    def _check_parts(self, table: CopyFiles) -> None:
        """Fails the buyers of a part in which a copy would differ from the source by more than its marks."""
        copies = table.copies
        release = copies.release
        passed = self._checkpoint.of(CHECKING) or {}
        unchecked = [
            (part, target)
            for part, target in table.wanted_parts()
            if needs_check(release.details.format, target) and (release.name, (part, target)) not in passed
        ]
        if not unchecked:
            return
        jobs = (copies.job(part, target) for part, target in unchecked)
        faults = copies.table.source.runner.map(CHECKING, WriteJob.fault, jobs, len(unchecked))
        for fault, (part, target) in zip(faults, unchecked, strict=True):
            if fault:
                self._run.fail(table.buyers_of(part, target), fault, self._release)
            elif not self._committed.context.is_product:  # there each buyer's table may have edits of its own
                passed[release.name, (part, target)] = True

    def _write_files(self, tables: Sequence[CopyFiles]) -> Iterator[Written]:
        """Yields each file as it is written, and then those that an interrupted run wrote and that are still there."""
        receipts = self._checkpoint.of(WRITING)
        sizes_in_folder = cache(self._sizes_in_folder)
        written_before: list[Written] = []

        def jobs(table: CopyFiles) -> Iterator[WriteJob]:
            for part, target in table.wanted_parts():
                files = []
                for buyer in table.buyers_of(part, target):
                    file = table.file(buyer, part)
                    earlier = receipts[file.receipt] if receipts and file.receipt in receipts else None
                    if earlier and sizes_in_folder(buyer).get(file.name) == earlier.size:
                        written_before.append(earlier)
                    else:
                        files.append(file)
                yield from self._jobs_for_part(table.copies, part, target, files)

        uploads = self._run.workspace.settings.uploads
        for runner, runners_tables in groupby(tables, key=lambda table: table.copies.table.source.runner):
            all_jobs = (job for table in runners_tables for job in jobs(table))
            for results in runner.as_they_end(WRITING, WriteJob.run, all_jobs, uploads):
                for result in results:
                    if receipts and result.error is None:
                        receipts[result.receipt] = result
                    yield result
        yield from written_before

    def _jobs_for_part(
        self, copies: TableCopies, part: int, target: Format | None, files: Sequence[CopyFile]
    ) -> Iterator[WriteJob]:
        """Yields the jobs that write the buyers' files of one part."""
        runner = copies.table.source.runner
        job = replace(copies.job(part, target), describes=self._committed.context.is_product)
        files_in_a_job = max(len(files), 1)
        if runner.is_remote:
            files_in_a_job = _BUYERS_IN_A_JOB
        elif len(files) > 1 and not copies.release.details.is_folder:
            # The one file of the source is read once, and each buyer's copy is written by a job of its own.
            job = job.opened(runner.scratch)
            files_in_a_job = 1
        for first in range(0, len(files), files_in_a_job):
            yield replace(job, files=files[first : first + files_in_a_job])

    def _sizes_in_folder(self, buyer: str) -> dict[str, int]:
        """Returns the sizes, by name, of the files that an interrupted run has left in a buyer's folder.

        None count if the copy was once whole, as then it is due because something is wrong with it.
        """
        layout = self._layouts[buyer]
        with suppress(TabularMarkError):
            if all(copy.uri != layout.uri for copy in self._vault.copies.all(self._release.name, buyer)):
                return {entry.name: entry.size for entry in layout.folder.entries()}
        return {}

    def _earlier_sequence(self, buyer: str) -> int | None:
        """Returns the sequence in the manifest of a copy that is being made again, so that this stays the same.

        It returns None for a new copy, and if an earlier day of the feed has been delivered after this one.
        """
        if not self._committed.context.existing:
            return None
        folder = self._layouts[buyer].folder
        earlier_days = {day.name for day in self._run.days if day.number < self._release.number}
        sequence = manifest.sequence_in(folder.manifest)
        highest_of_earlier_days = 0
        for entry in self._vault.ledger.of_buyer(self._release.dataset, buyer):
            if not entry.manifest:
                continue
            if (entry.home, entry.folder) == (folder.parent.uri, folder.name):
                sequence = entry.manifest["sequence"]
            elif entry.kind == "copy" and entry.release in earlier_days:
                highest_of_earlier_days = max(highest_of_earlier_days, entry.manifest["sequence"])
        return sequence if sequence > highest_of_earlier_days else None

    def _place_in_order(self, buyer: str) -> dict[str, object]:
        """Returns the manifest's fields that say where a copy stands among a buyer's deliveries."""
        fields: dict[str, object] = {"sequence": self._earlier_sequence(buyer) or self._plans[buyer].sequence + 1}
        if self._release.details.append:
            day_before = self._vault.releases.current(self._release.dataset, before=self._release)
            fields["applies_to"] = day_before.name if day_before else None
        return fields

    def _reserve_entry(self, buyer: str, facts: dict[str, Any]) -> LedgerEntry | None:
        """Returns a copy's entry, if it needs one. That is stored as pending, so its sequence is never used again."""
        layout = self._layouts[buyer]
        unnumbered = LedgerEntry(
            dataset=self._release.dataset,
            buyer=buyer,
            sequence=0,
            release=self._release.name,
            kind="copy",
            home=layout.folder.parent.uri,
            folder=layout.folder.name,
            grant=layout.grant.label,
            manifest=facts,
        )
        entry = self._plans[buyer].numbered(unnumbered)
        if entry:
            self._vault.ledger.put(replace(entry, state="pending"))
        return entry

    def _complete(self, buyer: str, tables: Sequence[CopyFiles], files: Sequence[Written]) -> Iterator[Arrival]:
        """Writes a buyer's manifest once their last file is in place, which tells them that the copy is whole.

        It yields the arrival, or nothing if the buyer fails.
        """
        plan = self._plans[buyer]
        layout = self._layouts[buyer]
        release = self._release
        tables = [table for table in tables if buyer in table.copies.encodings]
        try:
            order_fields = self._place_in_order(buyer)
            files = sorted([*files, *self._describer.write(layout, tables, files)], key=lambda file: file.name)
            rows = sum(table.rows(buyer) for table in tables)
            facts = manifest.signed_manifest(
                self._vault, release, plan.buyer, layout.grant, rows, files, **order_fields
            )
            entry = self._reserve_entry(buyer, facts)
            contents = manifest.contents(facts)
            with_retries(lambda _: layout.folder.manifest.write([contents]))
            state, stamp = manifest.confirm(layout.folder, files)
        except TabularMarkError as error:
            self._run.fail([buyer], str(error), release)
            return
        if state == "collected" and not plan.buyer.delivery.collects:
            self._run.warnings.append(
                f"The copy of {buyer} was gone as soon as it was written, so it counts as collected. "
                "If that is their way, set --collects for them; if not, use `tabularmark buyer resend`."
            )
        sha256 = hashlib.sha256(contents).hexdigest() if release.details.is_folder else files[0].sha256
        changed_cells = sum(table.copies.encodings[buyer].changed_cells for table in tables)
        copy = Copy(release.name, buyer, layout.uri, sha256, changed_cells, stamp=stamp, state=state)
        yield Arrival(entry, [copy])
