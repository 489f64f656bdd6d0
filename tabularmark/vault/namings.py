"""What each dataset's columns are called now. Grants are stored under the columns' identities, and translated here."""

from collections.abc import Callable, Mapping

import sqlalchemy as sa

from tabularmark.settings import of_product, product_of, table_of
from tabularmark.vault.audit import Audit
from tabularmark.vault.database import Database
from tabularmark.vault.schema import namings, releases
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
