"""Works out which copies of a release are missing, splits them into jobs, and records those that arrive."""

import hashlib
from collections import defaultdict
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from tabularmark.publishing import manifest
from tabularmark.publishing.jobs import Check, Choice, Job, Order, Recipe, RemotePart, Written
from tabularmark.publishing.preparing import Intake, flaw_in_copy
from tabularmark.publishing.sources import converted_name
from tabularmark.storage import Location
from tabularmark.validation.guard import Guard
from tabularmark.vault.buyers import Buyer
from tabularmark.vault.releases import Copy, Release
from tabularmark_core.arrays import Bools
from tabularmark_core.errors import TabularMarkError, UnreadableError
from tabularmark_core.marking.pool import Pool
from tabularmark_core.marking.seeds import chosen_edits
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


@dataclass(frozen=True)
class _Parcel:
    """What one buyer gets, and where."""

    folder: Location
    format: Format | None
    names: list[str]
    is_folder: bool

    @property
    def uri(self) -> str:
        return (self.folder if self.is_folder else self.folder / self.names[0]).uri


class Shipment:
    def __init__(self, intake: Intake, release: Release) -> None:
        self._intake, self._release, self._vault = intake, release, intake.workspace.vault
        self._written: dict[str, list[Written]] = defaultdict(list)
        self._chosen: dict[str, Choice] = {}
        self.failures: dict[str, str] = {}
        self.missing: dict[str, _Parcel] = {}
        self.made = 0
        delivered = {copy.buyer: copy for copy in self._vault.releases.copies(release.name)}
        for buyer in intake.buyers:
            try:
                parcel = self._parcel(buyer)
                if not self._is_there(delivered.get(buyer.name), parcel):
                    self._chosen[buyer.name] = self._choose(buyer.name)
                    self.missing[buyer.name] = parcel
            except TabularMarkError as error:
                self.failures[buyer.name] = str(error)
        self._vault.releases.promise(release.name, list(self.missing))

    def _is_there(self, copy: Copy | None, parcel: _Parcel) -> bool:
        if copy is None or copy.uri != parcel.uri:
            return False
        entries = parcel.folder.entries()
        if not {*parcel.names, manifest.NAME} <= {entry.name for entry in entries}:
            return False
        if (stamp := manifest.stamp_of(entries)) == copy.stamp:
            return True
        if doubt := manifest.doubt_about(copy, entries):
            self._intake.warnings.append(f"The copy of {copy.buyer} {doubt}, so it is delivered again.")
            return False
        self._vault.releases.record_stamp(copy.release, copy.buyer, stamp)
        return True

    @cached_property
    def _pool(self) -> Pool:
        """Read back from the vault, so that no copy is made from secrets that are not there."""
        pool = self._vault.pools.read(self._release.name)[1]
        return replace(pool, rows=np.empty((len(pool.rows), 0)), caseless=None)  # copies need none of their values

    def _parcel(self, buyer: Buyer) -> _Parcel:
        root, details = self._intake.workspace.destination(buyer.delivery), self._release.details
        wanted = buyer.delivery.format or self._intake.dataset.settings.format
        wanted = None if wanted == details.format else wanted
        names = [converted_name(name, wanted) if wanted else name for name in details.files]
        return _Parcel(root / buyer.name / self._release.dataset / self._release.name, wanted, names, details.is_folder)

    @cached_property
    def _guard(self) -> Guard:
        if self._intake.source.names != self._pool.names:
            raise TabularMarkError(
                "An earlier version misread this source's header, so its marks would land in the wrong rows. "
                "Set `read.totals: true`, which makes it a new release."
            )
        marked = [self._pool.names[column] for column in np.unique(self._pool.cell_columns)]
        types, rows = self._release.details.types, self._pool.outline.source_rows
        return self._intake.guard(types, rows, marked, moves_rows=len(self._pool.row_marks) > 0)

    def _choose(self, buyer: str) -> Choice:
        chosen = chosen_edits(self._intake.seeds[buyer], self._pool)
        if flaw := flaw_in_copy(self._guard, self._pool.edits(chosen)):
            raise TabularMarkError(flaw)
        return Choice.of(chosen)

    def _order(self, buyer: str, part: int, inside: Bools) -> Order:
        name = self.missing[buyer].names[part]
        return Order(buyer, name, Choice.of(self._chosen[buyer].edits()[inside]), self.missing[buyer].folder / name)

    def _waiting(self, target: Format | None) -> list[str]:
        return [name for name, parcel in self.missing.items() if parcel.format == target and name not in self.failures]

    @cached_property
    def _conversion(self) -> Conversion | None:
        """None if the source cannot be converted, which fails those who want that."""
        try:
            return Conversion.of(self._intake.source, self._release.details.types)
        except UnreadableError as error:
            self.failures |= {name: str(error) for name, parcel in self.missing.items() if parcel.format}
            return None

    def _recipes(self, remote: bool) -> Iterator[tuple[int, Bools, Format | None, Recipe]]:
        """For each part and each format that is still wanted: the part's number, which edits are its own, and how."""
        intake, edits, starts = self._intake, self._pool.edits(), np.cumsum([0, *self._pool.outline.part_rows])
        targets = dict.fromkeys(parcel.format for parcel in self.missing.values())
        for index, file in enumerate(intake.snapshot.files):
            inside = (edits.rows >= starts[index]) & (edits.rows < starts[index + 1])
            part = (
                RemotePart(file.entry, file.sha256, self._release.details.read)
                if remote
                else intake.source.parts[index]
            )
            for target in targets:
                converted = (target, self._conversion) if target and self._conversion else None
                if self._waiting(target):
                    yield index, inside, target, Recipe(part, converted, edits.where(inside, starts[index]))

    def checks(self, remote: bool) -> Iterator[Job]:
        """They must all have ended before `jobs` is asked."""
        for index, _, target, recipe in self._recipes(remote):
            if needs_check(self._release.details.format, target):
                orders = [
                    Order(buyer, "", Choice(b"", 0), self.missing[buyer].folder) for buyer in self._waiting(target)
                ]
                label = f"a check of part {index + 1} as {target or self._release.details.format}"
                yield Check(label, recipe, orders, None if remote else self._intake.scratch)

    def jobs(self, remote: bool) -> Iterator[Job]:
        """`remote` jobs fetch the source themselves."""
        scratch = self._intake.scratch
        for index, inside, target, recipe in self._recipes(remote):
            orders = [self._order(buyer, index, inside) for buyer in self._waiting(target)]
            if remote or self._release.details.is_folder:
                size = _BUYERS_IN_A_JOB if remote else len(orders)
                for first in range(0, len(orders), size):
                    group = orders[first : first + size]
                    yield Job(f"part {index + 1} for {len(group)} buyer(s)", recipe, group, None if remote else scratch)
            else:
                template = recipe.template(scratch)
                yield from (Job(f"copy for {order.buyer}", template, [order], scratch) for order in orders)

    def accept(self, results: Iterable[Written]) -> None:
        """When a buyer's last file is in place, their manifest follows, and then the vault's record."""
        for result in results:
            if result.error is not None:
                self.failures.setdefault(result.buyer, result.error)
                continue
            self._written[result.buyer].append(result)
            if len(self._written[result.buyer]) == len(self._release.details.files):
                try:
                    self._complete(result.buyer)
                except TabularMarkError as error:
                    self.failures[result.buyer] = str(error)

    def _complete(self, buyer: str) -> None:
        release, parcel, files = self._release, self.missing[buyer], sorted(self._written[buyer], key=lambda f: f.name)
        edits = self._pool.edits(self._chosen[buyer].edits())
        contents = manifest.contents(release, buyer, release.details.rows + edits.added_rows, files)
        (parcel.folder / manifest.NAME).write([contents])
        sha256 = hashlib.sha256(contents).hexdigest() if parcel.is_folder else files[0].sha256
        changed, stamp = len(edits.of_cells), manifest.confirm(parcel.folder, files)
        self._vault.releases.record_delivery(Copy(release.name, buyer, parcel.uri, sha256, changed, stamp=stamp))
        self.made += 1

    def outcome(self) -> Published:
        served = {buyer.name for buyer in self._intake.buyers} - self.failures.keys()
        copies = [copy for copy in self._vault.releases.copies(self._release.name) if copy.buyer in served]
        return Published(
            self._release.dataset, self._release.name, copies, self.made, self.failures, self._intake.warnings
        )
