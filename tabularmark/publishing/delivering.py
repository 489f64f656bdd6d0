"""The one loop of delivery: plan, write, record, announce.

What a buyer is due follows from the standing releases that were promised to them. What they hold is in the ledger,
checked against their store. A delivery is the difference, so `recall`, `resend` and `forget` only change those inputs.

Puts buyers whose store does not answer last, so that the others do not wait for it.
"""

import threading
import time
from collections import defaultdict
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from typing import Protocol, TypeVar

from tabularmark.folder import WorkspaceFolder
from tabularmark.publishing.announce import announce
from tabularmark.publishing.commitments import commit_to_views
from tabularmark.publishing.context import Committed
from tabularmark.publishing.encode import TableCopies, encode
from tabularmark.results.releases import CopyRecord, Published
from tabularmark.storage import LocalLocation, Location
from tabularmark.vault import Vault
from tabularmark.vault.buyers import Buyer
from tabularmark.vault.ledger import LedgerEntry
from tabularmark.vault.releases import ReleaseRecord
from tabularmark_core.errors import RetryableError, TabularMarkError
from tabularmark_core.running.threads import in_order

Plan = TypeVar("Plan")

_DAYS_NAMED = 5


@dataclass(frozen=True, repr=False)
class Arrival:
    """A delivery whose rows are in place."""

    entry: LedgerEntry | None  # None: the ledger has it already
    copies: Sequence[CopyRecord]  # one for each release that it brings, oldest first
    holding: tuple[bytes, str | None] | None = None  # what changes leave the buyer with, packed, and its roster's name


class Writer(Protocol[Plan]):
    def plan(self, buyer: Buyer) -> Plan | None:
        """Returns what the buyer is due and does not hold, if there is anything."""

    def write(self, plans: Mapping[str, Plan]) -> Iterator[Arrival]:
        """Carries out the plans, which are by buyer. Each arrival is recorded before the next is asked for."""


def record(vault: Vault, arrival: Arrival) -> None:
    with vault.database.write():
        for copy in arrival.copies:
            vault.copies.record_delivery(copy)
        if entry := arrival.entry:
            vault.ledger.put(entry)
            if arrival.holding:
                vault.holdings.put(entry, *arrival.holding)
            vault.holdings.drop(entry.dataset, entry.buyer, but=entry.sequence)


class DeliveryRun:
    """The deliveries of one `publish`. A failure ends one buyer's, and does not stop the others."""

    def __init__(
        self, today: Committed, before_any_copy: Callable[[], None], show: Callable[[CopyRecord], None]
    ) -> None:
        self.today, self.workspace, self.vault = today, today.context.workspace, today.context.workspace.vault
        self.dataset = today.release.dataset
        self.failures: dict[str, str] = {}  # why, by buyer
        self.warnings = list(today.warnings)
        self._before_any_copy, self._show, self._served = before_any_copy, show, set[str]()
        self._forgone = defaultdict[str, list[ReleaseRecord]](list)  # by buyer

    @cached_property
    def days(self) -> list[ReleaseRecord]:
        """The releases that make up the dataset, oldest first."""
        release = self.today.release
        return self.vault.releases.days(self.dataset) if release.details.append else [release]

    def deliver(self, writer: Writer[Plan], buyers: Sequence[Buyer]) -> None:
        def planned(buyer: Buyer) -> Plan | None:
            try:
                return writer.plan(buyer)
            except TabularMarkError as error:
                self.fail([buyer.name], str(error))
                return None

        found = zip(buyers, in_order(planned, buyers, self.workspace.settings.uploads), strict=True)
        if plans := {buyer.name: plan for buyer, plan in found if plan is not None}:
            self._before_any_copy()
            try:
                for arrival in writer.write(plans):
                    record(self.vault, arrival)
                    self._note(arrival)
            except TabularMarkError as error:  # it is no one buyer's, so it stops all who are still waiting
                self.fail(plans.keys() - self._served, str(error))
        tables = [release.dataset for release in self.today.tables.values()]
        for dataset in dict.fromkeys([*tables, self.dataset]):
            failures, warnings = announce(self.workspace, dataset, buyers)
            self.failures, self.warnings = failures | self.failures, self.warnings + warnings

    def _note(self, arrival: Arrival) -> None:
        """A product's table, or an earlier day, is not the end of a buyer's delivery."""
        for copy in arrival.copies[-1:]:
            if any(day.name == copy.release and day.number >= self.today.release.number for day in self.days):
                self._served.add(copy.buyer)
                self._show(copy)

    def waiting(self, buyers: Iterable[str]) -> list[str]:
        return [buyer for buyer in buyers if buyer not in self.failures]

    def fail(self, buyers: Iterable[str], why: str, day: ReleaseRecord | None = None) -> None:
        """`day` is the release that failed, which may be an earlier one of a feed."""
        if day and day.details.append and day != self.today.release:
            why = f"Release {day.name} has to come first. {why}"
        for buyer in buyers:
            self.failures.setdefault(buyer, why)

    def forgo(self, day: ReleaseRecord, buyer: str) -> None:
        """Notes that a day which is due cannot be read any more."""
        self._forgone[buyer].append(day)

    def encode(self, committed: Committed, buyers: Collection[str]) -> list[TableCopies]:
        """Works out these buyers' copies of a release. Those who must not get theirs fail."""
        encoded = encode(committed, buyers)
        self.warnings += encoded.warnings
        for buyer, why in encoded.refused.items():
            self.fail([buyer], why, committed.release)
        for copies in encoded.copies:
            grants = {buyer: committed.context.grants[buyer] for buyer in self.waiting(copies.encodings)}
            commit_to_views(self.vault, copies, grants)
        # A buyer is scored only if they are on record, so that comes before the first byte of their copy.
        with self.vault.database.write():
            grants = {buyer: committed.context.grants[buyer] for buyer in self.waiting(buyers)}
            self.vault.copies.promise(committed.release.name, grants)
            for copies in encoded.copies:
                grants = {buyer: copies.grant(buyer) for buyer in self.waiting(copies.encodings)}
                self.vault.copies.promise(copies.release.name, grants)
        return encoded.copies

    def _forgone_warnings(self) -> Iterator[str]:
        buyers_by_days = defaultdict[tuple[str, ...], list[str]](list)
        for buyer in self.waiting(self._forgone):
            days = sorted(self._forgone[buyer], key=lambda day: day.number)
            buyers_by_days[tuple(day.name for day in days)].append(buyer)
        for names, buyers in buyers_by_days.items():
            listed = ", ".join(names) if len(names) <= _DAYS_NAMED else f"{len(names):,} from {names[0]} to {names[-1]}"
            yield (
                f"The rows of these releases could not be delivered: {listed} for {', '.join(buyers)}. They were "
                "forgotten, fail today's suite, or their sources are gone. To deliver one, publish its source again."
            )

    def outcome(self) -> Published:
        release, reached = self.today.release.name, self.waiting(self.today.context.grants)
        copies = [copy for copy in self.vault.copies.all(release) if copy.buyer in reached]
        warnings = list(dict.fromkeys([*self.warnings, *self._forgone_warnings()]))
        return Published(self.dataset, release, copies, len(self._served), self.failures, warnings)


_PATIENCE_SECONDS = 3


def _ask(folder: Location, answered: threading.Event) -> None:
    try:
        (folder / ".check").entries()
    except RetryableError:
        return
    except Exception:  # a refusal is an answer, and delivering will report it
        pass
    answered.set()


def in_turns(workspace: WorkspaceFolder, buyers: Sequence[Buyer]) -> list[list[Buyer]]:
    """Those whose store answers at once, and then any others."""
    stores = defaultdict[Location, list[str]](list)
    for buyer in buyers:
        with suppress(TabularMarkError):
            stores[workspace.destination(buyer.delivery)].append(buyer.name)
    asked = []
    for store, names in stores.items() if len(stores) > 1 else ():
        if not isinstance(store, LocalLocation):
            answered = threading.Event()
            (thread := threading.Thread(target=_ask, args=(store / names[0], answered), daemon=True)).start()
            asked.append((thread, answered, names))
    deadline, late = time.monotonic() + _PATIENCE_SECONDS, set[str]()
    for thread, answered, names in asked:
        thread.join(max(deadline - time.monotonic(), 0))
        late.update(() if answered.is_set() else names)
    turns = [[buyer for buyer in buyers if (buyer.name in late) == is_late] for is_late in (False, True)]
    return [turn for turn in turns if turn]
