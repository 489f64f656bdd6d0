"""What each buyer may have of each dataset, and what they have had.

What each dataset's columns are called now. Grants are stored under the columns' identities, and translated here.
"""

import time
from collections import defaultdict
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from datetime import UTC, date, datetime

import sqlalchemy as sa

from tabularmark.settings import of_product, product_of, table_of
from tabularmark.vault.audit import Audit
from tabularmark.vault.database import Database
from tabularmark.vault.schema import copies, grants, namings, releases
from tabularmark_core.granting.grant import Grant
from tabularmark_core.tables.naming import Naming


def _translated(
    grant: Grant, dataset: str, known: Mapping[str, Naming], translate: Callable[[Naming, str], str]
) -> Grant:
    """A product's grant writes its columns as TABLE.COLUMN, and so does a table's where it speaks of other tables."""
    if not any(product_of(name) == product_of(dataset) for name in known):
        return grant

    def in_table(column: str) -> str:
        return translate(known.get(dataset, Naming()), column)

    def in_product(column: str) -> str:
        table, _, name = column.partition(".")
        naming = known.get(of_product(product_of(dataset), table))
        return f"{table}.{translate(naming, name)}" if naming and name else column

    return grant.renamed(in_table if dataset in known or table_of(dataset) else in_product, in_product)


class GrantWords:
    """Translates grants between the vault's words and today's."""

    def __init__(self, known: Mapping[str, Naming]) -> None:
        self._known = known

    def stored(self, grant: Grant, dataset: str) -> dict[str, list[str]]:
        return _translated(grant, dataset, self._known, Naming.identity).to_dict()

    def current(self, stored: Mapping[str, list[str]], dataset: str) -> Grant:
        return _translated(Grant.from_dict(stored), dataset, self._known, Naming.name)

    def of_copy(self, recorded: list[dict[str, list[str]]] | None, dataset: str) -> list[Grant]:
        """Returns the grants in a row of `copies`."""
        return [Grant()] if recorded is None else [self.current(stored, dataset) for stored in recorded]


class Namings:
    def __init__(self, database: Database, audit: Audit) -> None:
        self._database, self._audit = database, audit

    def all(self) -> dict[str, Naming]:
        with self._database.read() as connection:
            return {row.dataset: Naming(row.names) for row in connection.execute(sa.select(namings))}

    def of(self, dataset: str) -> Naming:
        return self.all().get(dataset, Naming())

    def dataset_of(self, release: str) -> str:
        with self._database.read() as connection:
            return connection.scalar(sa.select(releases.c.dataset).where(releases.c.name == release)) or ""

    def of_release(self, release: str) -> Naming:
        """Returns today's naming of the release's dataset."""
        known = self.all()
        return known.get(self.dataset_of(release), Naming()) if known else Naming()

    def grant_words(self) -> GrantWords:
        return GrantWords(self.all())

    def rename(self, dataset: str, renames: Mapping[str, str]) -> None:
        """The renames take place at once, so two columns may swap their names."""
        with self._database.write() as connection:
            naming = before = self.of(dataset)
            for old, new in renames.items():
                naming = naming.renamed(naming.name(before.identity(old)), new)
            connection.execute(namings.delete().where(namings.c.dataset == dataset))
            connection.execute(namings.insert().values(dataset=dataset, names=naming.names))
            self._audit.append(connection, "columns renamed", dataset=dataset, columns=dict(renames))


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
