"""What each buyer may have of each dataset, and what they have had."""

import time
from collections import defaultdict
from dataclasses import dataclass
from datetime import UTC, date, datetime

import sqlalchemy as sa

from tabularmark.vault.audit import Audit
from tabularmark.vault.database import Database
from tabularmark.vault.namings import Namings
from tabularmark.vault.schema import copies, grants, releases
from tabularmark_core.granting.grant import Grant


def today() -> date:
    return datetime.fromtimestamp(time.time(), UTC).date()


@dataclass(frozen=True)
class GrantRecord:
    grant: Grant | None  # None: all of the dataset was revoked
    until: date | None = None  # its last day

    @property
    def in_force(self) -> Grant | None:
        return self.grant if self.until is None or today() <= self.until else None

    def __str__(self) -> str:
        if self.in_force is None:
            return f"nothing: it ended on {self.until}" if self.grant else "nothing"
        return str(self.grant) + (f", until {self.until}" if self.until else "")


class Grants:
    def __init__(self, database: Database, audit: Audit, namings: Namings) -> None:
        self._database, self._audit, self._namings = database, audit, namings

    def put(self, buyer: str, dataset: str, record: GrantRecord) -> None:
        """It replaces the last one."""
        terms, until = record.grant and record.grant.to_dict(), record.until
        with self._database.write() as connection:
            connection.execute(grants.delete().where(grants.c.buyer == buyer, grants.c.dataset == dataset))
            stored = record.grant and self._namings.grant_words().stored(record.grant, dataset)
            connection.execute(grants.insert().values(buyer=buyer, dataset=dataset, terms=stored, until=until))
            facts = {**(terms or {}), **({"until": str(until)} if until else {})}
            self._audit.append(connection, "granted" if terms else "revoked", buyer=buyer, dataset=dataset, **facts)

    def all(self) -> dict[tuple[str, str], GrantRecord]:
        """By buyer and dataset."""
        with self._database.read() as connection:
            rows = connection.execute(sa.select(grants).order_by(grants.c.buyer, grants.c.dataset)).all()
        words = self._namings.grant_words()
        return {
            (row.buyer, row.dataset): GrantRecord(row.terms and words.current(row.terms, row.dataset), row.until)
            for row in rows
        }

    def used(self, dataset: str) -> dict[str, frozenset[Grant]]:
        """For each buyer who had any part, all that their copies were made under."""
        query = sa.select(copies.c.buyer, copies.c.grants).join(releases).where(releases.c.dataset == dataset)
        used, words = defaultdict[str, frozenset[Grant]](frozenset), self._namings.grant_words()
        with self._database.read() as connection:
            buyers = query.where(copies.c.grants.is_not(None)).with_only_columns(copies.c.buyer).correlate(None)
            for buyer, recorded in connection.execute(query.where(copies.c.buyer.in_(buyers))):
                used[buyer] |= set(words.of_copy(recorded, dataset))
        return dict(used)
