"""What delivering whole copies and delivering changes have in common."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Sequence
from typing import Generic, TypeVar

from tabularmark.publishing.announce import announce
from tabularmark.publishing.commit import Committed
from tabularmark.publishing.copies import Copies
from tabularmark.publishing.intake import Intake
from tabularmark.publishing.write import WriteJob
from tabularmark.results.published import CopyRecord, Published
from tabularmark.vault.buyers import Buyer
from tabularmark_core.errors import TabularMarkError, UnreadableError
from tabularmark_core.tables.base import Format
from tabularmark_core.tables.convert import Conversion

Due = TypeVar("Due")


class Serving(ABC, Generic[Due]):
    """Some of a release's buyers. A failure ends one buyer's delivery, and does not stop the others."""

    def __init__(
        self, intake: Intake, committed: Committed, buyers: Sequence[Buyer], arrived: Callable[[CopyRecord], None]
    ) -> None:
        self._intake, self._release, self._guard = intake, committed.release, committed.guard
        self._source, self._vault, self._buyers, self._arrived = intake.source, intake.workspace.vault, buyers, arrived
        self._on_record = {copy.buyer: copy for copy in self._vault.copies.all(self._release.name)}
        self._last = self._vault.ledger.last(self._release.dataset)
        self._due: dict[str, Due] = {}  # until it is complete or has failed
        self._failures: dict[str, str] = {}
        self._warnings, self._made = list(committed.warnings), 0

    @abstractmethod
    def _due_to(self, buyer: Buyer) -> Due | None:
        """None if they have it."""

    @abstractmethod
    def _make(self, copies: Copies) -> None:
        """All that are due."""

    def run(self, before_any_copy: Callable[[], object]) -> Published:
        release = self._release
        for buyer in self._buyers:
            try:
                if (due := self._due_to(buyer)) is not None:
                    self._due[buyer.name] = due
            except TabularMarkError as error:
                self._fail([buyer.name], str(error))
        if self._due:
            before_any_copy()
            try:
                self._make(self._encoded())
            except TabularMarkError as error:  # it is no one buyer's, so it stops all who are still waiting
                self._fail(list(self._due), str(error))
        failures, warnings = announce(self._intake.workspace, release.dataset, self._buyers)
        self._failures, self._warnings = failures | self._failures, self._warnings + warnings
        served = {buyer.name for buyer in self._buyers} - self._failures.keys()
        copies = [copy for copy in self._vault.copies.all(release.name) if copy.buyer in served]
        return Published(release.dataset, release.name, copies, self._made, self._failures, self._warnings)

    def _fail(self, buyers: Iterable[str], why: str) -> None:
        for buyer in buyers:
            self._due.pop(buyer, None)
            self._failures.setdefault(buyer, why)

    def _succeed(self, copy: CopyRecord) -> None:
        self._due.pop(copy.buyer, None)
        self._made += 1
        self._arrived(copy)

    def _encoded(self) -> Copies:
        copies = Copies.of(self._intake, self._release, list(self._due), self._guard)
        self._warnings += copies.warnings
        for buyer, why in copies.refused.items():
            self._fail([buyer], why)
        # A buyer is scored only if they are on record, so that comes before the first byte of their copy.
        self._vault.copies.promise(self._release.name, {buyer: self._intake.grants[buyer] for buyer in self._due})
        return copies

    def _conversion(self, wanting: Sequence[str]) -> Conversion | None:
        """None if no one wants another format, or if the source cannot be converted, which fails those who do."""
        try:
            return Conversion.of(self._source, self._release.details.types) if wanting else None
        except UnreadableError as error:
            self._fail(wanting, str(error))
            return None

    def _job(self, copies: Copies, conversion: Conversion | None, part: int, target: Format | None) -> WriteJob:
        types = zip(self._source.names, self._release.details.types, strict=True)
        day_first = {name: kind.reading.day_first for name, kind in types}
        converted = (target, conversion) if target and conversion else None
        return WriteJob(self._source.parts[part], converted, copies.encoder.marks[part].edits, day_first)
