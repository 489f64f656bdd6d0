"""What delivering whole copies and delivering changes have in common."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Sequence
from typing import Generic, TypeVar

from tabularmark.publishing.announce import announce
from tabularmark.publishing.commit import Committed
from tabularmark.publishing.copies import Copies, Encode
from tabularmark.publishing.intake import Sale
from tabularmark.results.published import CopyRecord, Published
from tabularmark.vault.buyers import Buyer
from tabularmark_core.errors import TabularMarkError
from tabularmark_core.tables.convert import Conversion

Due = TypeVar("Due")
Arrived = Callable[[CopyRecord], None]


class Serving(ABC, Generic[Due]):
    """Some of a release's buyers. A failure ends one buyer's delivery, and does not stop the others."""

    def __init__(
        self, sale: Sale, committed: Committed, buyers: Sequence[Buyer], encode: Encode, arrived: Arrived
    ) -> None:
        self._sale, self._release, self._vault = sale, committed.release, sale.workspace.vault
        self._buyers, self._encode, self._arrived = buyers, encode, arrived
        self._conversions: dict[str, Conversion] = {}  # by dataset
        self._on_record = {copy.buyer: copy for copy in self._vault.copies.all(self._release.name)}
        self._last = self._vault.ledger.last(self._release.dataset)
        self._due: dict[str, Due] = {}  # until it is complete or has failed
        self._failures: dict[str, str] = {}
        self._warnings, self._made = list(committed.warnings), 0

    @abstractmethod
    def _due_to(self, buyer: Buyer) -> Due | None:
        """None if they have it."""

    @abstractmethod
    def _make(self, all_copies: Sequence[Copies]) -> None:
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
        failures, warnings = announce(self._sale.workspace, release.dataset, self._buyers)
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

    def _encoded(self) -> Sequence[Copies]:
        encoded = self._encode(list(self._due))
        self._warnings += encoded.warnings
        for buyer in encoded.refused.keys() & self._due.keys():
            self._fail([buyer], encoded.refused[buyer])
        # A buyer is scored only if they are on record, so that comes before the first byte of their copy.
        with self._vault.database.write():
            self._vault.copies.promise(self._release.name, {buyer: self._sale.grants[buyer] for buyer in self._due})
            for own in (own for own in encoded.copies if own.release != self._release):
                self._vault.copies.promise(
                    own.release.name, {name: own.intake.grants[name] for name in self._waiting(own)}
                )
        return encoded.copies

    def _waiting(self, copies: Copies) -> list[str]:
        return [buyer for buyer in copies.encodings if buyer in self._due]

    def _conversion(self, copies: Copies) -> Conversion:
        if (name := copies.release.dataset) not in self._conversions:
            self._conversions[name] = Conversion.of(copies.intake.source, copies.release.details.types)
        return self._conversions[name]
