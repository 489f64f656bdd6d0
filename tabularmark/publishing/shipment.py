"""Works out which copies of a release are missing, splits them into jobs, and records those that arrive."""

import hashlib
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

from tabularmark.publishing import manifest
from tabularmark.publishing.jobs import Check, Choice, Job, Order, Recipe, RemotePart, Written
from tabularmark.publishing.parcels import Address, Packer, Parcel
from tabularmark.publishing.preparing import Intake
from tabularmark.vault.buyers import Buyer
from tabularmark.vault.releases import Copy, Release
from tabularmark_core.arrays import Bools
from tabularmark_core.errors import TabularMarkError, UnreadableError
from tabularmark_core.tables.base import Format
from tabularmark_core.tables.checking.check import needs_check
from tabularmark_core.tables.convert import Conversion

_BUYERS_IN_A_JOB = 16


@dataclass(frozen=True)
class Published:
    dataset: str
    release: str
    copies: list[Copy]
    made: int  # of the copies, by this run
    failures: dict[str, str]  # why, by buyer
    warnings: list[str]

    def joined(self, other: "Published") -> "Published":
        """With the outcome for other buyers."""
        copies = sorted(self.copies + other.copies, key=lambda copy: copy.buyer)
        return replace(self, copies=copies, made=self.made + other.made, failures=self.failures | other.failures)


class Shipment:
    def __init__(self, intake: Intake, release: Release, buyers: Sequence[Buyer]) -> None:
        self._intake, self._release, self._vault, self._buyers = intake, release, intake.workspace.vault, buyers
        self._packer, self._written = Packer(intake, release), defaultdict[str, list[Written]](list)
        self.failures: dict[str, str] = {}
        self.missing: dict[str, Parcel] = {}
        self.made = 0
        delivered = {copy.buyer: copy for copy in self._vault.releases.copies(release.name)}
        for buyer in buyers:
            try:
                address = Address.of(intake, release, buyer)
                if not self._is_there(delivered.get(buyer.name), address):
                    self.missing[buyer.name] = self._packer.pack(buyer.name, address)
            except TabularMarkError as error:
                self.failures[buyer.name] = str(error)
        self._vault.releases.promise(release.name, {buyer: intake.grants[buyer] for buyer in self.missing})

    def _is_there(self, copy: Copy | None, address: Address) -> bool:
        if copy is None or copy.uri != address.uri:
            return False
        entries = address.folder.entries()
        names, is_whole = {entry.name for entry in entries}, self._intake.grants[copy.buyer].is_whole
        if manifest.NAME not in names or not (names >= set(address.names) if is_whole else names & set(address.names)):
            return False
        if (stamp := manifest.stamp_of(entries)) == copy.stamp:
            return True
        if doubt := manifest.doubt_about(copy, entries):
            self._intake.warnings.append(f"The copy of {copy.buyer} {doubt}, so it is delivered again.")
            return False
        self._vault.releases.record_stamp(copy.release, copy.buyer, stamp)
        return True

    def _order(self, buyer: str, part: int, inside: Bools) -> Order:
        parcel, (start, stop) = self.missing[buyer], self._packer.part_starts[part : part + 2]
        name, granted = parcel.address.names[part], parcel.granted
        granted = granted and (Choice.of(granted[0].unpacked()[start:stop]), granted[1])
        return Order(buyer, name, Choice.of(parcel.chosen.unpacked()[inside]), parcel.address.folder / name, granted)

    def _waiting(self, target: Format | None, part: int) -> list[str]:
        wanting = (name for name, own in self.missing.items() if own.address.format == target and part in own.parts)
        return [name for name in wanting if name not in self.failures]

    @cached_property
    def _conversion(self) -> Conversion | None:
        """None if the source cannot be converted, which fails those who want that."""
        try:
            return Conversion.of(self._intake.source, self._release.details.types)
        except UnreadableError as error:
            self.failures |= {name: str(error) for name, parcel in self.missing.items() if parcel.address.format}
            return None

    def _recipes(self, remote: bool) -> Iterator[tuple[int, Bools, Format | None, Recipe]]:
        """For each part and each format that is still wanted: the part's number, which edits are its own, and how."""
        intake, edits, starts = self._intake, self._packer.pool.edits(), self._packer.part_starts
        targets = dict.fromkeys(parcel.address.format for parcel in self.missing.values())
        for index, file in enumerate(intake.snapshot.files):
            inside = (edits.rows >= starts[index]) & (edits.rows < starts[index + 1])
            part = (
                RemotePart(file.entry, file.sha256, self._release.details.read)
                if remote
                else intake.source.parts[index]
            )
            for target in targets:
                converted = (target, self._conversion) if target and self._conversion else None
                if self._waiting(target, index):
                    yield index, inside, target, Recipe(part, converted, edits.where(inside, starts[index]))

    def checks(self, remote: bool) -> Iterator[Job]:
        """They must all have ended before `jobs` is asked."""
        for index, _, target, recipe in self._recipes(remote):
            if needs_check(self._release.details.format, target):
                orders = [
                    Order(buyer, "", Choice(b"", 0), self.missing[buyer].address.folder)
                    for buyer in self._waiting(target, index)
                ]
                label = f"a check of part {index + 1} as {target or self._release.details.format}"
                yield Check(label, recipe, orders, None if remote else self._intake.scratch, {})

    def jobs(self, remote: bool) -> Iterator[Job]:
        """`remote` jobs fetch the source themselves."""
        scratch, given_up = self._intake.scratch, dict[str, str]()
        for index, inside, target, recipe in self._recipes(remote):
            orders = [self._order(buyer, index, inside) for buyer in self._waiting(target, index)]
            if remote or self._release.details.is_folder:
                size = _BUYERS_IN_A_JOB if remote else len(orders)
                for first in range(0, len(orders), size):
                    group = orders[first : first + size]
                    label = f"part {index + 1} for {len(group)} buyer(s)"
                    yield Job(label, recipe, group, None if remote else scratch, {} if remote else given_up)
            else:
                press = recipe.press(scratch)
                yield from (Job(f"copy for {order.buyer}", press, [order], scratch, given_up) for order in orders)

    def accept(self, results: Iterable[Written]) -> None:
        """When a buyer's last file is in place, their manifest follows, and then the vault's record."""
        for result in results:
            if result.error is not None:
                self.failures.setdefault(result.buyer, result.error)
                continue
            self._written[result.buyer].append(result)
            if len(self._written[result.buyer]) == len(self.missing[result.buyer].parts):
                try:
                    self._complete(result.buyer)
                except TabularMarkError as error:
                    self.failures[result.buyer] = str(error)

    def _complete(self, buyer: str) -> None:
        release, parcel, files = self._release, self.missing[buyer], sorted(self._written[buyer], key=lambda f: f.name)
        contents, address = manifest.contents(release, buyer, parcel.rows, files), parcel.address
        (address.folder / manifest.NAME).write([contents])
        sha256 = hashlib.sha256(contents).hexdigest() if address.is_folder else files[0].sha256
        stamp = manifest.confirm(address.folder, files)
        copy = Copy(release.name, buyer, address.uri, sha256, parcel.changed_cells, stamp=stamp)
        self._vault.releases.record_delivery(copy)
        self.made += 1

    def outcome(self) -> Published:
        served = {buyer.name for buyer in self._buyers} - self.failures.keys()
        copies = [copy for copy in self._vault.releases.copies(self._release.name) if copy.buyer in served]
        return Published(
            self._release.dataset, self._release.name, copies, self.made, self.failures, self._intake.warnings
        )
