"""The one loop of delivery: plan, write, record, announce.

What a buyer is due follows from the standing releases that were promised to them. What they hold is in the ledger,
checked against their store. A delivery is the difference, so `recall`, `resend` and `forget` only change those inputs.
Buyers whose store does not answer go through the loop last, so that the others do not wait for it.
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
from tabularmark.results.releases import Copy, Release
from tabularmark.storage import LocalLocation, Location
from tabularmark.vault import Vault
from tabularmark.vault.buyers import Buyer
from tabularmark.vault.ledger import LedgerEntry
from tabularmark.vault.releases import ReleaseRecord
from tabularmark_core.errors import RetryableError, TabularMarkError
from tabularmark_core.running.threads import in_order

Plan = TypeVar("Plan")

_DAYS_NAMED = 5  # a warning about more days than this names only the first and the last
_PATIENCE_SECONDS = 3  # a store that has not answered by then is served after the others


@dataclass(frozen=True, repr=False)
class Arrival:
    """A delivery whose rows are in place."""

    entry: LedgerEntry | None  # None: the ledger has it already
    copies: Sequence[Copy]  # one for each release that it brings, oldest first
    holding: tuple[bytes, str | None] | None = None  # what changes leave the buyer with, packed, and its roster's name


class Writer(Protocol[Plan]):
    """One form of delivery: whole copies, or changes."""

    def plan(self, buyer: Buyer) -> Plan | None:
        """Returns what the buyer is due and does not hold, if there is anything."""

    def write(self, plans: Mapping[str, Plan]) -> Iterator[Arrival]:
        """Carries out the plans, which are by buyer. Each arrival is recorded before the next is asked for."""


def record(vault: Vault, arrival: Arrival) -> None:
    """Stores a delivery's copies, its entry in the ledger and the buyer's new holding, in one transaction."""
    with vault.database.write():
        for copy in arrival.copies:
            vault.copies.record_delivery(copy)
        if entry := arrival.entry:
            vault.ledger.put(entry)
            if arrival.holding:
                vault.holdings.put(entry, *arrival.holding)
            vault.holdings.drop(entry.dataset, entry.buyer, excluding=entry.sequence)


class DeliveryRun:
    """The deliveries of one `publish`. A failure ends one buyer's, and does not stop the others."""

    def __init__(self, today: Committed, before_any_copy: Callable[[], None], show: Callable[[Copy], None]) -> None:
        self.today = today  # the release that is being published
        self.workspace = today.context.workspace
        self.vault = self.workspace.vault
        self.dataset = today.release.dataset
        self.failures: dict[str, str] = {}  # the reason, by buyer
        self.warnings = list(today.warnings)
        self._before_any_copy = before_any_copy
        self._show = show
        self._served: set[str] = set()  # the buyers who got today's release in this run
        self._forgone = defaultdict[str, list[ReleaseRecord]](list)  # by buyer

    @cached_property
    def days(self) -> list[ReleaseRecord]:
        """Returns the releases that make up the dataset, oldest first: a feed's days, or else today's release alone."""
        release = self.today.release
        return self.vault.releases.days(self.dataset) if release.details.append else [release]

    def deliver(self, writer: Writer[Plan], buyers: Sequence[Buyer]) -> None:
        """Plans, writes, records and announces the deliveries of buyers who share a writer."""
        if plans := self._plan(writer, buyers):
            self._before_any_copy()
            try:
                for arrival in writer.write(plans):
                    record(self.vault, arrival)
                    self._note_if_served(arrival)
            except TabularMarkError as error:  # it is no one buyer's, so it stops all who are still waiting
                self.fail(plans.keys() - self._served, str(error))
        self._announce(buyers)

    def _plan(self, writer: Writer[Plan], buyers: Sequence[Buyer]) -> dict[str, Plan]:
        """Returns a plan for each buyer who lacks something. Their stores are asked in parallel."""

        def plan_or_fail(buyer: Buyer) -> Plan | None:
            try:
                return writer.plan(buyer)
            except TabularMarkError as error:
                self.fail([buyer.name], str(error))
                return None

        plans = in_order(plan_or_fail, buyers, self.workspace.settings.uploads)
        return {buyer.name: plan for buyer, plan in zip(buyers, plans, strict=True) if plan is not None}

    def _note_if_served(self, arrival: Arrival) -> None:
        """Counts and shows an arrival that ends a buyer's delivery. A product's table or an earlier day does not."""
        if not arrival.copies:
            return
        newest = arrival.copies[-1]
        if any(day.name == newest.release and day.number >= self.today.release.number for day in self.days):
            self._served.add(newest.buyer)
            self._show(newest)

    def _announce(self, buyers: Sequence[Buyer]) -> None:
        """Announces the deliveries of each table, and then those of a product as a whole."""
        tables = [release.dataset for release in self.today.tables.values()]
        for dataset in dict.fromkeys([*tables, self.dataset]):
            failures, warnings = announce(self.workspace, dataset, buyers)
            self.failures = failures | self.failures  # a buyer's first failure stands
            self.warnings += warnings

    def waiting(self, buyers: Iterable[str]) -> list[str]:
        """Returns those of the buyers whose delivery has not failed."""
        return [buyer for buyer in buyers if buyer not in self.failures]

    def fail(self, buyers: Iterable[str], reason: str, day: ReleaseRecord | None = None) -> None:
        """Ends these buyers' deliveries. `day` is the release that failed, which may be an earlier one of a feed."""
        if day and day.details.append and day != self.today.release:
            reason = f"Release {day.name} has to come first. {reason}"
        for buyer in buyers:
            self.failures.setdefault(buyer, reason)

    def forgo(self, day: ReleaseRecord, buyer: str) -> None:
        """Notes that a day which is due cannot be read any more."""
        self._forgone[buyer].append(day)

    def encode(self, committed: Committed, buyers: Collection[str]) -> list[TableCopies]:
        """Works out these buyers' copies of a release, and puts them on record. Those who must not get theirs fail."""
        encoded = encode(committed, buyers)
        self.warnings += encoded.warnings
        for buyer, reason in encoded.refused.items():
            self.fail([buyer], reason, committed.release)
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
        """Yields one warning for each group of buyers who had to go without the same days."""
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

    def outcome(self) -> Release:
        """Returns who has today's release, why the others do not, and each warning once."""
        release = self.today.release.name
        reached = self.waiting(self.today.context.grants)
        copies = [copy for copy in self.vault.copies.all(release) if copy.buyer in reached]
        warnings = dict.fromkeys([*self.warnings, *self._forgone_warnings()])
        return Release.of(release, self.dataset, copies, len(self._served), warnings, self.failures)


def group_by_reachability(workspace: WorkspaceFolder, buyers: Sequence[Buyer]) -> list[list[Buyer]]:
    """Returns the buyers whose store answers at once, and then the others. An empty group is left out."""
    slow_names = _buyers_with_slow_stores(workspace, buyers)
    prompt = [buyer for buyer in buyers if buyer.name not in slow_names]
    slow = [buyer for buyer in buyers if buyer.name in slow_names]
    return [group for group in (prompt, slow) if group]


def _buyers_with_slow_stores(workspace: WorkspaceFolder, buyers: Sequence[Buyer]) -> set[str]:
    """Probes all remote stores at once, and returns the names of the buyers whose store does not answer in time."""
    names_by_store = defaultdict[Location, list[str]](list)
    for buyer in buyers:
        with suppress(TabularMarkError):
            names_by_store[workspace.destination(buyer.delivery)].append(buyer.name)
    if len(names_by_store) <= 1:  # there is no one to serve first
        return set()
    probes = []
    for store, names in names_by_store.items():
        if not isinstance(store, LocalLocation):
            answered = threading.Event()
            thread = threading.Thread(target=_probe, args=(store / names[0], answered), daemon=True)
            thread.start()
            probes.append((thread, answered, names))
    deadline = time.monotonic() + _PATIENCE_SECONDS
    slow_names: set[str] = set()
    for thread, answered, names in probes:
        thread.join(max(deadline - time.monotonic(), 0))
        if not answered.is_set():
            slow_names.update(names)
    return slow_names


def _probe(folder: Location, answered: threading.Event) -> None:
    try:
        (folder / ".check").entries()
    except RetryableError:
        return
    except Exception:  # a refusal is an answer, and delivering will report it
        pass
    answered.set()
