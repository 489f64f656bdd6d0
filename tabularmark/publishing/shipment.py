"""Works out which copies of a release are missing, has them written, and records those that arrive."""

import hashlib
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cache

from tabularmark.errors import with_retries
from tabularmark.progress import report_progress
from tabularmark.publishing import manifest
from tabularmark.publishing.dispatch import WRITING, Dispatch
from tabularmark.publishing.jobs import Job, Order, Written
from tabularmark.publishing.parcels import Address, Parcel, pack
from tabularmark.publishing.preparing import Intake
from tabularmark.storage import DeniedError
from tabularmark.vault.buyers import Buyer
from tabularmark.vault.releases import COLLECTED, WANTED_AGAIN, CopyRecord, ReleaseRecord
from tabularmark_core.errors import TabularMarkError
from tabularmark_core.running.spill import SpillStore


@dataclass(frozen=True)
class Published:
    dataset: str
    release: str
    copies: list[CopyRecord]
    made: int  # of the copies, by this run
    failures: dict[str, str]  # why, by buyer
    warnings: list[str]

    def joined(self, other: "Published") -> "Published":
        """With the outcome for other buyers."""
        copies = sorted(self.copies + other.copies, key=lambda copy: copy.buyer)
        return replace(self, copies=copies, made=self.made + other.made, failures=self.failures | other.failures)


class Shipment:
    def __init__(self, intake: Intake, release: ReleaseRecord, buyers: Sequence[Buyer]) -> None:
        self._intake, self._release, self._vault, self._buyers = intake, release, intake.workspace.vault, buyers
        self._written = defaultdict[str, list[Written]](list)
        self._journal: SpillStore | None = None
        self._missing: dict[str, Parcel] = {}
        self._failures: dict[str, str] = {}
        self._complete_copies, self._files_left = set[str](), 0
        self._delivered = {copy.buyer: copy for copy in self._vault.releases.copies(release.name)}
        self._sizes = cache(self._sizes_in_folder)

    def ship(self, prepare: Callable[[], None]) -> Published:
        """`prepare` is called only if a copy is missing."""
        if addresses := dict(self._lacking()):
            prepare()
            self._journal = self._intake.runner.finished(WRITING)
            try:
                self._write(addresses)
            except TabularMarkError as error:  # it is no one buyer's, so it stops all who are still waiting
                waiting = addresses.keys() - self._failures.keys() - self._complete_copies
                self._failures |= dict.fromkeys(waiting, str(error))
        served = {buyer.name for buyer in self._buyers} - self._failures.keys()
        copies = [copy for copy in self._vault.releases.copies(self._release.name) if copy.buyer in served]
        release, made = self._release, len(self._complete_copies)
        return Published(release.dataset, release.name, copies, made, self._failures, self._intake.warnings)

    def _lacking(self) -> Iterator[tuple[str, Address]]:
        for buyer in self._buyers:
            try:
                address = Address.of(self._intake, self._release, buyer)
                if not self._is_there(buyer, address):
                    yield buyer.name, address
            except TabularMarkError as error:
                self._failures[buyer.name] = str(error)

    def _is_there(self, buyer: Buyer, address: Address) -> bool:
        """Where the store cannot show a copy, the vault's record of its delivery stands."""
        copy = self._delivered.get(buyer.name)
        if copy is None or copy.uri != address.uri or copy.stamp == WANTED_AGAIN:
            return False
        if copy.stamp == COLLECTED or buyer.delivery.collects:
            return True
        try:
            entries = address.folder.entries()
        except DeniedError:
            return True
        names, wanted = {entry.name for entry in entries}, set(address.names)
        has_files = names >= wanted if self._intake.grants[buyer.name].is_whole else bool(names & wanted)
        if address.folder.manifest_name not in names or not has_files:
            return False
        if (stamp := manifest.stamp_of(entries)) == copy.stamp:
            return True
        if doubt := manifest.doubt_about(copy, address.folder, entries):
            self._intake.warnings.append(f"The copy of {copy.buyer} {doubt}, so it is delivered again.")
            return False
        self._vault.releases.record_stamp(copy.release, copy.buyer, stamp)
        return True

    def _write(self, addresses: dict[str, Address]) -> None:
        intake, release = self._intake, self._release
        encoder, self._missing, failures = pack(intake, release, addresses)
        self._failures |= failures
        self._vault.releases.promise(release.name, {buyer: intake.grants[buyer] for buyer in self._missing})
        dispatch = Dispatch(intake, release, encoder, self._missing, self._failures)
        dispatch.check()
        self._files_left = files = sum(len(parcel.parts) for parcel in self._missing.values())
        jobs = dispatch.jobs(self._was_written)
        report_progress(WRITING, 0, files)
        for results in intake.runner.as_they_end(WRITING, Job.run, jobs, intake.workspace.settings.uploads):
            for result in results:
                if self._journal and result.error is None:
                    self._journal[result.receipt] = result
                self._accept(result)
            report_progress(WRITING, files - self._files_left, files)

    def _sizes_in_folder(self, buyer: str) -> dict[str, int]:
        try:
            return {entry.name: entry.size for entry in self._missing[buyer].address.folder.entries()}
        except TabularMarkError:
            return {}

    def _was_written(self, order: Order) -> bool:
        """By a run that was interrupted. If it is still there, it is accepted. A copy that was once whole is redone."""
        if not self._journal or order.receipt not in self._journal:
            return False
        result, copy = self._journal[order.receipt], self._delivered.get(order.buyer)
        was_whole = copy and copy.uri == self._missing[order.buyer].address.uri
        if was_whole or self._sizes(order.buyer).get(order.name) != result.size:
            return False
        self._accept(result)
        return True

    def _accept(self, result: Written) -> None:
        """When a buyer's last file is in place, their manifest follows, and then the vault's record."""
        self._files_left -= 1
        if result.error is not None:
            self._failures.setdefault(result.buyer, result.error)
            return
        self._written[result.buyer].append(result)
        if len(self._written[result.buyer]) == len(self._missing[result.buyer].parts):
            try:
                self._complete(result.buyer)
            except TabularMarkError as error:
                self._failures[result.buyer] = str(error)

    def _complete(self, buyer: str) -> None:
        release, parcel, files = self._release, self._missing[buyer], sorted(self._written[buyer], key=lambda f: f.name)
        contents, address = manifest.contents(release, buyer, parcel.rows, files), parcel.address
        with_retries(lambda _: address.folder.manifest.write([contents]))
        sha256 = hashlib.sha256(contents).hexdigest() if address.is_folder else files[0].sha256
        stamp = manifest.confirm(address.folder, files)
        if stamp == COLLECTED and not any(own.delivery.collects for own in self._buyers if own.name == buyer):
            self._intake.warnings.append(
                f"The copy of {buyer} was gone as soon as it was written, so it counts as collected. "
                "If that is their way, set --collects for them; if not, use `tabularmark buyer resend`."
            )
        copy = CopyRecord(release.name, buyer, address.uri, sha256, parcel.allotment.changed_cells, stamp=stamp)
        self._vault.releases.record_delivery(copy)
        self._complete_copies.add(buyer)
