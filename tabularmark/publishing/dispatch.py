"""Turns buyers' parcels into jobs, a part at a time, and checks each part's copies before any is written."""

from collections.abc import Callable, Iterator, Mapping
from functools import cached_property

from tabularmark.publishing.jobs import Job, Order, Recipe, fault_in
from tabularmark.publishing.parcels import Parcel
from tabularmark.publishing.preparing import Intake
from tabularmark.vault.releases import ReleaseRecord
from tabularmark_core.arrays import Bits
from tabularmark_core.embedding.encoder import Encoder
from tabularmark_core.errors import UnreadableError
from tabularmark_core.tables.base import Format
from tabularmark_core.tables.checking.check import needs_check
from tabularmark_core.tables.convert import Conversion

CHECKING, WRITING = "Checking copies", "Writing copies"
_BUYERS_IN_A_JOB = 16  # on a cluster, so that a source of few parts still keeps many workers busy


class Dispatch:
    def __init__(
        self,
        intake: Intake,
        release: ReleaseRecord,
        encoder: Encoder,
        parcels: Mapping[str, Parcel],
        failures: dict[str, str],
    ) -> None:
        """It adds to `failures`, and makes no more jobs for a buyer who is among them."""
        self._source, self._details, self._allotter = intake.source, release.details, encoder
        self._parcels, self._failures = parcels, failures

    def _waiting(self, part: int, target: Format | None) -> list[str]:
        wanting = (name for name, own in self._parcels.items() if own.address.format == target and part in own.parts)
        return [name for name in wanting if name not in self._failures]

    @cached_property
    def _conversion(self) -> Conversion | None:
        """None if no one wants another format, or if the source cannot be converted, which fails those who do."""
        wanting = [name for name, parcel in self._parcels.items() if parcel.address.format]
        try:
            return Conversion.of(self._source, self._details.types) if wanting else None
        except UnreadableError as error:
            self._failures |= dict.fromkeys(wanting, str(error))
            return None

    def _wanted(self) -> list[tuple[int, Format | None]]:
        """Each part, in each format that someone waits for."""
        targets = dict.fromkeys(own.address.format for own in self._parcels.values())
        targets = {target: None for target in targets if target is None or self._conversion}
        return [
            (part, target)
            for part in range(len(self._source.parts))
            for target in targets
            if self._waiting(part, target)
        ]

    def _recipe(self, part: int, target: Format | None) -> Recipe:
        converted = (target, self._conversion) if target and self._conversion else None
        day_first = {
            name: kind.reading.day_first for name, kind in zip(self._source.names, self._details.types, strict=True)
        }
        return Recipe(self._source.parts[part], converted, self._allotter.marks[part].edits, day_first)

    def check(self) -> None:
        runner = self._source.runner
        passed = runner.finished(CHECKING) or {}
        due = [
            wanted for wanted in self._wanted() if needs_check(self._details.format, wanted[1]) and wanted not in passed
        ]
        faults = runner.map(CHECKING, fault_in, (self._recipe(*wanted) for wanted in due), len(due)) if due else ()
        for fault, wanted in zip(faults, due, strict=True):
            if fault:
                self._failures |= dict.fromkeys(self._waiting(*wanted), fault)
            else:
                passed[wanted] = True

    def _order(self, buyer: str, part: int) -> Order:
        address, allotment = self._parcels[buyer].address, self._parcels[buyer].allotment
        grant, name, granted = allotment.grant, address.names[part], None
        if not grant.is_whole:
            granted = self._allotter.portions.rows(grant, part), grant.columns or self._source.names
        return Order(buyer, name, Bits.of(self._allotter.chosen(allotment, part)), address.folder.files / name, granted)

    def jobs(self, is_done: Callable[[Order], bool]) -> Iterator[Job]:
        runner, given_up = self._source.runner, dict[str, str]()
        for part, target in self._wanted():
            orders = [order for buyer in self._waiting(part, target) if not is_done(order := self._order(buyer, part))]
            if not orders:
                continue
            recipe = self._recipe(part, target)
            if runner.is_remote or self._details.is_folder:
                size = _BUYERS_IN_A_JOB if runner.is_remote else len(orders)
                yield from (
                    Job(recipe, orders[first : first + size], given_up) for first in range(0, len(orders), size)
                )
            else:
                press = recipe.press(runner.scratch)
                yield from (Job(press, [order], given_up) for order in orders)
