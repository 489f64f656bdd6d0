"""Each buyer's deliveries, in sequence. One stands here before its buyer is told of it."""

import time
from collections.abc import Collection
from dataclasses import dataclass, field, replace
from typing import Any, Literal

import sqlalchemy as sa

from tabularmark.vault.database import Database
from tabularmark.vault.schema import ledger

DeliveryKind = Literal["copy", "changes", "delta"]
# pending: a copy's manifest or a Delta commit is about to be written, and only the store can tell whether it was.
# made: its rows are in place. announced: so are its manifest and latest.json. removed: its files were taken away.
# outdated: it was announced, and latest.json has yet to say that it was recalled, or that it stands again.
DeliveryState = Literal["pending", "made", "announced", "outdated", "removed"]

# The fields of an entry that have a column each. The others are stored together, as JSON in `facts`.
_COLUMN_FIELDS = ("dataset", "buyer", "sequence", "release", "state", "created")


@dataclass(frozen=True)
class LedgerEntry:
    """One delivery of a dataset to a buyer."""

    dataset: str
    buyer: str
    sequence: int
    release: str
    kind: DeliveryKind
    home: str  # the address of the buyer's folder for the dataset
    folder: str  # the name of the delivery's folder in that
    grant: str  # its label
    changed_cells: int = 0
    manifest: dict[str, Any] | None = None  # that of changes is written only once this entry stands
    state: DeliveryState = "made"
    created: float = field(default_factory=lambda: time.time())

    def made(self) -> "LedgerEntry":
        return replace(self, state="made")


def _is_entry(entry: LedgerEntry) -> sa.ColumnElement[bool]:
    return sa.and_(
        ledger.c.dataset == entry.dataset, ledger.c.buyer == entry.buyer, ledger.c.sequence == entry.sequence
    )


class Ledger:
    """The deliveries to each buyer, numbered from 1 for each dataset. Lists of them go by buyer and sequence."""

    def __init__(self, database: Database) -> None:
        self._database = database

    def _select(self, dataset: str, *conditions: sa.ColumnElement[bool]) -> list[LedgerEntry]:
        query = sa.select(ledger).where(ledger.c.dataset == dataset, *conditions)
        with self._database.read() as connection:
            rows = connection.execute(query.order_by(ledger.c.buyer, ledger.c.sequence)).mappings().all()
        return [LedgerEntry(**{name: row[name] for name in _COLUMN_FIELDS}, **row["facts"]) for row in rows]

    def all(self, dataset: str) -> list[LedgerEntry]:
        return self._select(dataset)

    def last(self, dataset: str) -> dict[str, LedgerEntry]:
        """Returns each buyer's last delivery of the dataset."""
        highest = sa.select(ledger.c.buyer, sa.func.max(ledger.c.sequence)).where(ledger.c.dataset == dataset)
        is_last = sa.tuple_(ledger.c.buyer, ledger.c.sequence).in_(highest.group_by(ledger.c.buyer).correlate(None))
        return {entry.buyer: entry for entry in self._select(dataset, is_last)}

    def of_release(self, dataset: str, release: str) -> list[LedgerEntry]:
        return self._select(dataset, ledger.c.release == release)

    def of_buyer(self, dataset: str, buyer: str) -> list[LedgerEntry]:
        return self._select(dataset, ledger.c.buyer == buyer)

    def unannounced(self, dataset: str) -> list[LedgerEntry]:
        """Returns the deliveries that a manifest or latest.json has yet to tell of."""
        return self._select(dataset, ledger.c.state.in_(["made", "outdated"]))

    def put(self, entry: LedgerEntry) -> None:
        """Adds an entry, in place of the pending one of its sequence if there is one."""
        facts = dict(vars(entry))
        columns = {name: facts.pop(name) for name in _COLUMN_FIELDS}
        with self._database.write() as connection:
            connection.execute(ledger.delete().where(_is_entry(entry), ledger.c.state == "pending"))
            connection.execute(ledger.insert().values(**columns, facts=facts))

    def set_state(self, entries: Collection[LedgerEntry], state: DeliveryState) -> None:
        """Puts these entries in another state."""
        with self._database.write() as connection:
            for entry in entries:
                connection.execute(ledger.update().where(_is_entry(entry)).values(state=state))

    def drop(self, entry: LedgerEntry) -> None:
        """Deletes the entry of a delivery that was pending, and never came about."""
        with self._database.write() as connection:
            connection.execute(ledger.delete().where(_is_entry(entry)))
