"""Delivers whole copies: a folder for each release, with a manifest that is written after its files."""

import hashlib
from collections import Counter, defaultdict
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cache
from itertools import groupby

from tabularmark.progress import report_progress
from tabularmark.publishing import manifest
from tabularmark.publishing.announce import entry_for_current, last_sequence
from tabularmark.publishing.context import Committed
from tabularmark.publishing.copy_files import CopyFiles, CopyLayout, Describer
from tabularmark.publishing.days import opened_day
from tabularmark.publishing.delivering import Arrival, DeliveryRun
from tabularmark.publishing.write import WriteJob, Written
from tabularmark.results.releases import CopyRecord
from tabularmark.retries import with_retries
from tabularmark.storage import DeniedError
from tabularmark.vault.buyers import Buyer
from tabularmark.vault.ledger import LedgerEntry
from tabularmark.vault.releases import ReleaseRecord
from tabularmark_core.errors import TabularMarkError, UnreadableError
from tabularmark_core.tables.checking.check import needs_check

CHECKING, WRITING = "Checking copies", "Writing copies"
_BUYERS_IN_A_JOB = 16  # on a cluster, so that a source of few parts still keeps many workers busy


@dataclass(repr=False)
class CopyPlan:
    buyer: Buyer
    owed: list[str]  # the releases whose copies they lack
    last: LedgerEntry | None
    sequence: int  # the highest that they have been given

    def entry_for(self, entry: LedgerEntry) -> LedgerEntry | None:
        """Returns what a copy adds to the ledger: nothing, if their last entry stands for that very folder."""
        last = self.last
        is_last = last is not None and (last.home, last.folder, last.sequence) == (
            entry.home,
            entry.folder,
            self.sequence,
        )
        if last and is_last and last.state == "pending":
            entry = replace(entry, sequence=last.sequence)
        elif last and is_last and last.state != "removed" and entry.manifest in (None, last.manifest):
            return None
        else:
            entry = replace(entry, sequence=self.sequence + 1)
        self.last, self.sequence = entry, entry.sequence
        return entry


class CopyWriter:
    def __init__(self, run: DeliveryRun) -> None:
        self._run, self._vault, self._last = run, run.vault, run.vault.ledger.last(run.dataset)

    def _is_in_store(self, layout: CopyLayout, copy: CopyRecord | None) -> bool:
        """Says whether the vault's `copy` is there. Where the store cannot show it, that record stands."""
        if copy is None or copy.uri != layout.uri or copy.state not in ("delivered", "collected"):
            return False
        if copy.state == "collected" or layout.buyer.delivery.collects:
            return True
        try:
            entries = layout.folder.entries()
        except DeniedError:
            return True
        if not layout.is_complete({entry.name for entry in entries}):
            return False
        if (stamp := manifest.stamp_of(entries)) != copy.stamp:
            if doubt := manifest.doubt_about(copy, layout.folder, entries):
                self._run.warnings.append(f"The copy of {copy.buyer} {doubt}, so it is delivered again.")
                return False
            self._vault.copies.record_stamp(copy.release, copy.buyer, stamp)
        return True

    def _point_at_current(self, plan: CopyPlan) -> LedgerEntry | None:
        """Returns an entry for their copy of the current release, if they have it and were last told of another."""
        run, name = self._run, plan.buyer.name
        home, grant = run.workspace.home(plan.buyer, run.dataset), run.today.context.grants[name]
        current = entry_for_current(self._vault, run.dataset, name, grant, home.uri, plan.sequence + 1)
        return current and plan.entry_for(current)

    def _start_again(self, buyer: Buyer) -> None:
        """Makes all the days that they had owed, and notes those that were forgotten since."""
        run = self._run
        states = self._vault.copies.states(run.dataset, buyer.name)
        for day in run.days:
            if day.forgotten and states.get(day.name, "owed") != "owed":
                run.forgo(day, buyer.name)
        self._vault.copies.want_again(run.dataset, buyer.name)

    def plan(self, buyer: Buyer) -> CopyPlan | None:
        run, today, last, owed = self._run, self._run.today.release, self._last.get(buyer.name), []
        if today.details.append:
            if last and last.kind != "copy":  # what they had as changes is of no use beside whole copies
                self._start_again(buyer)
            states = self._vault.copies.states(run.dataset, buyer.name)
            owed = [day.name for day in run.days if states.get(day.name) == "owed" and day.details.append]
        layout = CopyLayout.of(run.today, buyer)
        if not self._is_in_store(layout, next(iter(self._vault.copies.all(today.name, buyer.name)), None)):
            owed.append(today.name)
        plan = CopyPlan(buyer, owed, last, last_sequence(layout.folder.parent, last))
        if not owed and (entry := self._point_at_current(plan)):
            self._vault.ledger.put(entry)
        return plan if owed else None

    def write(self, plans: Mapping[str, CopyPlan]) -> Iterator[Arrival]:
        """Writes a feed's days oldest first. A buyer whose day fails gets no later one."""
        run = self._run
        for day in run.days:
            waiting = {buyer: plans[buyer] for buyer in run.waiting(plans) if day.name in plans[buyer].owed}
            if waiting and day.name == run.today.release.name:
                yield from _ReleaseWriter(run, run.today, waiting).write()
            elif waiting:
                yield from self._write_earlier(day, waiting)
        for buyer in run.waiting(plans):
            if plans[buyer].owed != [run.days[-1].name] and (entry := self._point_at_current(plans[buyer])):
                yield Arrival(entry, [])

    def _write_earlier(self, day: ReleaseRecord, plans: Mapping[str, CopyPlan]) -> Iterator[Arrival]:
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
        self._run, self._vault, self._committed, self._release = run, run.vault, committed, committed.release
        self._plans, self._describer = plans, Describer(committed)
        self._layouts = {name: CopyLayout.of(committed, plan.buyer) for name, plan in plans.items()}
        orders = (table.order or "" for table in committed.context.tables.values())
        self._checkpoint = committed.context.checkpoint.given(self._release.name, *orders)

    def write(self) -> Iterator[Arrival]:
        """Every part is checked before any is written."""
        run = self._run
        tables = [CopyFiles(run, copies, self._layouts) for copies in run.encode(self._committed, self._plans)]
        for table in tables:
            self._check(table)
        counts = Counter(buyer for table in tables for wanted in table.wanted() for buyer in table.wanting(*wanted))
        for buyer in run.waiting(self._plans):
            if not counts[buyer]:  # a feed's day has no row for them
                yield from self._complete(buyer, tables, [])
        report_progress(WRITING, 0, counts.total())
        written = defaultdict[str, list[Written]](list)
        for done, result in enumerate(self._write_files(tables), 1):
            if result.error is not None:
                run.fail([result.buyer], result.error, self._release)
            written[result.buyer].append(result)
            if len(written[result.buyer]) == counts[result.buyer] and result.buyer not in run.failures:
                yield from self._complete(result.buyer, tables, written[result.buyer])
            report_progress(WRITING, done, counts.total())

    def _check(self, table: CopyFiles) -> None:
        """A source that cannot be converted fails those who want it so."""
        copies, passed = table.copies, self._checkpoint.of(CHECKING) or {}
        try:
            if any(target for _, target in table.wanted()):
                _ = copies.shared.conversion
        except UnreadableError as error:
            self._run.fail([buyer for buyer in copies.encodings if table.format(buyer)], str(error), self._release)
        name, source_format = copies.release.name, copies.release.details.format
        due = [job for job in table.wanted() if needs_check(source_format, job[1]) and (name, job) not in passed]
        jobs = (copies.job(*wanted) for wanted in due)
        faults = copies.table.source.runner.map(CHECKING, WriteJob.fault, jobs, len(due)) if due else ()
        for fault, wanted in zip(faults, due, strict=True):
            if fault:
                self._run.fail(table.wanting(*wanted), fault, self._release)
            elif not self._committed.context.is_product:  # there each buyer's table may have edits of its own
                passed[name, wanted] = True

    def _write_files(self, tables: Sequence[CopyFiles]) -> Iterator[Written]:
        """Files that an interrupted run has written count as written, if they are still there."""
        receipts, sizes, found = self._checkpoint.of(WRITING), cache(self._sizes_in_folder), list[Written]()

        def jobs(table: CopyFiles) -> Iterator[WriteJob]:
            runner = table.copies.table.source.runner
            for part, target in table.wanted():
                files = []
                for file in (table.file(buyer, part) for buyer in table.wanting(part, target)):
                    earlier = receipts[file.receipt] if receipts and file.receipt in receipts else None
                    if earlier and sizes(file.buyer).get(file.name) == earlier.size:
                        found.append(earlier)
                    else:
                        files.append(file)
                job = replace(table.copies.job(part, target), describes=self._committed.context.is_product)
                size = len(files) or 1
                if runner.is_remote:
                    size = _BUYERS_IN_A_JOB
                elif len(files) > 1 and not table.copies.release.details.is_folder:
                    job, size = job.opened(runner.scratch), 1  # the file is read once, and written by a job for each
                yield from (replace(job, files=files[first : first + size]) for first in range(0, len(files), size))

        for runner, on_it in groupby(tables, key=lambda table: table.copies.table.source.runner):
            all_jobs = (job for table in on_it for job in jobs(table))
            for results in runner.as_they_end(WRITING, WriteJob.run, all_jobs, self._run.workspace.settings.uploads):
                for result in results:
                    if receipts and result.error is None:
                        receipts[result.receipt] = result
                    yield result
        yield from found

    def _sizes_in_folder(self, buyer: str) -> dict[str, int]:
        """None count if the copy was once whole: then it is due because something is wrong with it."""
        layout = self._layouts[buyer]
        with suppress(TabularMarkError):
            if all(copy.uri != layout.uri for copy in self._vault.copies.all(self._release.name, buyer)):
                return {entry.name: entry.size for entry in layout.folder.entries()}
        return {}

    def _earlier_sequence(self, buyer: str) -> int | None:
        """A copy that is made again has the same manifest, unless an earlier day has been delivered after it."""
        folder = self._layouts[buyer].folder
        if not self._committed.context.existing:
            return None
        earlier_days = {day.name for day in self._run.days if day.number < self._release.number}
        sequence, of_earlier_days = manifest.sequence_in(folder.manifest), 0
        for entry in self._vault.ledger.of_buyer(self._release.dataset, buyer):
            if entry.manifest and (entry.home, entry.folder) == (folder.parent.uri, folder.name):
                sequence = entry.manifest["sequence"]
            elif entry.manifest and entry.kind == "copy" and entry.release in earlier_days:
                of_earlier_days = max(of_earlier_days, entry.manifest["sequence"])
        return sequence if sequence > of_earlier_days else None

    def _complete(self, buyer: str, tables: Sequence[CopyFiles], files: Sequence[Written]) -> Iterator[Arrival]:
        """When a buyer's last file is in place, their manifest follows. That tells them that the copy is whole."""
        plan, layout, release = self._plans[buyer], self._layouts[buyer], self._release
        tables = [table for table in tables if buyer in table.copies.encodings]
        try:
            more: dict[str, object] = {"sequence": self._earlier_sequence(buyer) or plan.sequence + 1}
            if release.details.append:
                day_before = self._vault.releases.current(release.dataset, before=release)
                more["applies_to"] = day_before and day_before.name
            files = sorted([*files, *self._describer.write(layout, tables, files)], key=lambda file: file.name)
            rows = sum(table.rows(buyer) for table in tables)
            facts = manifest.facts_of(self._vault, release, plan.buyer, layout.grant, rows, files, **more)
            where = layout.folder.parent.uri, layout.folder.name, layout.grant.label
            entry = plan.entry_for(LedgerEntry(release.dataset, buyer, 0, release.name, "copy", *where, manifest=facts))
            if entry:  # so that its sequence is never used again
                self._vault.ledger.put(replace(entry, state="pending"))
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
        copy = CopyRecord(release.name, buyer, layout.uri, sha256, changed_cells, stamp=stamp, state=state)
        yield Arrival(entry, [copy])
