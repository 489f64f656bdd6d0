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
    """A buyer's grant on one dataset, with the day on which it ends."""

    grant: Grant | None  # None: all of the dataset was revoked
    until: date | None = None  # its last day

    @property
    def in_force(self) -> Grant | None:
        """The grant, or None if it was revoked or has ended."""
        return self.grant if self.until is None or today() <= self.until else None

    def __str__(self) -> str:
        if self.in_force is None:
            return f"nothing: it ended on {self.until}" if self.grant else "nothing"
        return f"{self.grant}, until {self.until}" if self.until else str(self.grant)


class Grants:
    """The grant of each buyer on each dataset. Without one they get all of it, or with `needs_grant` none."""

    def __init__(self, database: Database, audit: Audit, namings: Namings) -> None:
        self._database, self._audit, self._namings = database, audit, namings

    def put(self, buyer: str, dataset: str, record: GrantRecord) -> None:
        """Stores a buyer's grant on a dataset, in place of their last one."""
        terms = record.grant.to_dict() if record.grant else {}
        facts: dict[str, object] = dict(terms)
        if record.until:
            facts["until"] = str(record.until)
        with self._database.write() as connection:
            connection.execute(grants.delete().where(grants.c.buyer == buyer, grants.c.dataset == dataset))
            stored = self._namings.grant_translator().stored(record.grant, dataset) if record.grant else None
            connection.execute(grants.insert().values(buyer=buyer, dataset=dataset, terms=stored, until=record.until))
            self._audit.append(connection, "granted" if terms else "revoked", buyer=buyer, dataset=dataset, **facts)

    def all(self) -> dict[tuple[str, str], GrantRecord]:
        """Returns every grant, by buyer and dataset."""
        with self._database.read() as connection:
            rows = connection.execute(sa.select(grants).order_by(grants.c.buyer, grants.c.dataset)).all()
        translator = self._namings.grant_translator()
        records = {}
        for row in rows:
            grant = translator.current(row.terms, row.dataset) if row.terms else None
            records[row.buyer, row.dataset] = GrantRecord(grant, row.until)
        return records

    def used(self, dataset: str) -> dict[str, frozenset[Grant]]:
        """Returns, for each buyer who ever had only a part of the dataset, all the grants of their copies."""
        query = sa.select(copies.c.buyer, copies.c.grants).join(releases).where(releases.c.dataset == dataset)
        had_a_part = query.where(copies.c.grants.is_not(None)).with_only_columns(copies.c.buyer).correlate(None)
        translator = self._namings.grant_translator()
        used = defaultdict[str, frozenset[Grant]](frozenset)
        with self._database.read() as connection:
            for buyer, recorded in connection.execute(query.where(copies.c.buyer.in_(had_a_part))):
                used[buyer] |= set(translator.of_copy(recorded, dataset))
        return dict(used)
