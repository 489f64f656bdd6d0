"""What each buyer of changes holds, and the rosters that this is counted in."""

import uuid
from collections.abc import Iterator
from functools import partial

import sqlalchemy as sa

from tabularmark.vault.codebooks import lost
from tabularmark.vault.database import Database
from tabularmark.vault.ledger import Ledger, LedgerEntry
from tabularmark.vault.releases import Releases
from tabularmark.vault.schema import holdings, rosters
from tabularmark_core.changes.roster import HeldRows, Roster


def _holding_name(entry: LedgerEntry) -> str:
    return f"{entry.dataset}/{entry.buyer}/{entry.sequence}"


class Holdings:
    """What each buyer of changes has after their last delivery, and the rosters of rows that buyers share."""

    def __init__(self, database: Database, ledger: Ledger, releases: Releases) -> None:
        self._database, self._ledger, self._releases = database, ledger, releases

    def _days_up_to(self, last: LedgerEntry, append: bool) -> dict[int, str]:
        """Returns the days of a holding from before revision 0009, when each day was a delivery of its own."""
        numbers = {release.name: release.number for release in self._releases.ever(last.dataset)}
        entries = self._ledger.of_buyer(last.dataset, last.buyer) if append else [last]
        same_destination = [entry for entry in entries if (entry.kind, entry.home) == (last.kind, last.home)]
        return {numbers[entry.release]: entry.grant for entry in same_destination if entry.sequence <= last.sequence}

    def after(self, entry: LedgerEntry) -> tuple[HeldRows, str | None] | None:
        """Returns what a delivery left its buyer with, and the name of its roster if the dataset has a `row_id`."""
        with self._database.read() as connection:
            row = connection.execute(sa.select(holdings).where(holdings.c.name == _holding_name(entry))).first()
        if row is None:
            return None
        packed = self._database.cipher.open(holdings.name, row.name, row.secret)
        return HeldRows.unpacked(packed, partial(self._days_up_to, entry)), row.roster

    def all(self, dataset: str, buyer: str | None = None) -> Iterator[tuple[LedgerEntry, HeldRows, str | None]]:
        """Yields each holding with its delivery and its roster's name. A buyer has two while a delivery is pending."""
        query = sa.select(holdings.c.buyer, holdings.c.sequence).where(holdings.c.dataset == dataset)
        if buyer:
            query = query.where(holdings.c.buyer == buyer)
        with self._database.read() as connection:
            rows = connection.execute(query).all()
        for row in rows:
            for entry in self._ledger.of_buyer(dataset, row.buyer):
                if entry.sequence != row.sequence:
                    continue
                if found := self.after(entry):
                    held_rows, roster_name = found
                    yield entry, held_rows, roster_name

    def put(self, entry: LedgerEntry, holding: bytes, roster: str | None) -> None:
        """Stores what a delivery leaves its buyer with: their packed `HeldRows`, and the name of its roster."""
        row = {"name": _holding_name(entry), "dataset": entry.dataset, "buyer": entry.buyer, "sequence": entry.sequence}
        secret = self._database.cipher.seal(holdings.name, _holding_name(entry), holding)
        with self._database.write() as connection:
            connection.execute(holdings.delete().where(holdings.c.name == _holding_name(entry)))
            connection.execute(holdings.insert().values(**row, roster=roster, secret=secret))

    def drop(self, dataset: str, buyer: str, excluding: int | None = None) -> None:
        """Deletes a buyer's holdings, but for that of one sequence. Without any, they are sent the whole table."""
        delete = holdings.delete().where(
            holdings.c.dataset == dataset, holdings.c.buyer == buyer, holdings.c.sequence != (excluding or 0)
        )
        with self._database.write() as connection:
            connection.execute(delete)

    def _segments(self, roster: str) -> Iterator[bytes]:
        """Yields a roster's decrypted segments in order, once it is sure that their numbers have no gap."""
        with self._database.read() as connection:
            names = sorted(connection.scalars(sa.select(rosters.c.name).where(rosters.c.roster == roster)))
        if not names or names[-1] != f"{roster}/{len(names) - 1:06}":
            raise lost(rosters)
        for name in names:
            with self._database.read() as connection:
                sealed = connection.execute(sa.select(rosters.c.secret).where(rosters.c.name == name)).scalar_one()
            yield self._database.cipher.open(rosters.name, name, sealed)

    def roster(self, name: str) -> Roster:
        return Roster.from_segments(lambda: self._segments(name))

    def put_roster(self, dataset: str, roster: Roster) -> str:
        """Stores a roster under a new name, and returns that."""
        roster_name = uuid.uuid4().hex
        with self._database.write() as connection:
            for number, segment in enumerate(roster.segments()):
                name = f"{roster_name}/{number:06}"
                secret = self._database.cipher.seal(rosters.name, name, segment)
                row = {"name": name, "dataset": dataset, "roster": roster_name, "secret": secret}
                connection.execute(rosters.insert().values(**row))
        return roster_name

    def drop_unused_rosters(self, dataset: str) -> None:
        """Deletes the rosters that no holding stands on.

        Call it only in the dataset's turn, as a roster is stored before the holdings that stand on it.
        """
        used = sa.select(holdings.c.roster).where(holdings.c.dataset == dataset, holdings.c.roster.is_not(None))
        with self._database.write() as connection:
            connection.execute(rosters.delete().where(rosters.c.dataset == dataset, rosters.c.roster.not_in(used)))
