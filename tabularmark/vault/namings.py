"""What each dataset's columns are called now.

A grant is stored under its columns' identities, so that it survives a rename. It is translated on the way in and out.
"""

from collections.abc import Callable, Mapping
from typing import Any

import sqlalchemy as sa

from tabularmark.settings import of_product, product_of, table_of
from tabularmark.vault.audit import Audit
from tabularmark.vault.database import Database
from tabularmark.vault.schema import namings, releases
from tabularmark_core.granting.grant import Grant
from tabularmark_core.tables.naming import Naming


def _translated(
    grant: Grant, dataset: str, by_dataset: Mapping[str, Naming], translate: Callable[[Naming, str], str]
) -> Grant:
    """Returns the grant with each of its columns put through `translate`, under the naming of the column's table.

    A product's grant writes its columns as TABLE.COLUMN, and so does a table's where it speaks of other tables.
    """
    if not any(product_of(name) == product_of(dataset) for name in by_dataset):
        return grant

    def in_table(column: str) -> str:
        return translate(by_dataset.get(dataset, Naming()), column)

    def in_product(column: str) -> str:
        table, _, name = column.partition(".")
        naming = by_dataset.get(of_product(product_of(dataset), table))
        return f"{table}.{translate(naming, name)}" if naming and name else column

    if dataset in by_dataset or table_of(dataset):
        return grant.renamed(in_table, in_product)
    return grant.renamed(in_product, in_product)


class GrantTranslator:
    """Translates grants between the columns' identities, which the vault stores, and their names of today."""

    def __init__(self, by_dataset: Mapping[str, Naming]) -> None:
        self._by_dataset = by_dataset

    def stored(self, grant: Grant, dataset: str) -> dict[str, Any]:
        """Returns a grant as the vault stores it."""
        return _translated(grant, dataset, self._by_dataset, Naming.identity).to_dict()

    def current(self, stored: Mapping[str, Any], dataset: str) -> Grant:
        """Returns a stored grant under today's names."""
        return _translated(Grant.from_dict(stored), dataset, self._by_dataset, Naming.name)

    def of_copy(self, recorded: list[dict[str, Any]] | None, dataset: str) -> list[Grant]:
        """Returns the grants in a row of `copies`, where None stands for just the whole table."""
        return [Grant()] if recorded is None else [self.current(stored, dataset) for stored in recorded]


class Namings:
    """What the columns of each dataset are called now, by their identities."""

    def __init__(self, database: Database, audit: Audit) -> None:
        self._database, self._audit = database, audit

    def all(self) -> dict[str, Naming]:
        """Returns the naming of each dataset that has had a rename."""
        with self._database.read() as connection:
            return {row.dataset: Naming(row.names) for row in connection.execute(sa.select(namings))}

    def of(self, dataset: str) -> Naming:
        return self.all().get(dataset, Naming())

    def dataset_of(self, release: str) -> str:
        """Returns the name of a release's dataset, or an empty text if there is no such release."""
        with self._database.read() as connection:
            return connection.scalar(sa.select(releases.c.dataset).where(releases.c.name == release)) or ""

    def of_release(self, release: str) -> Naming:
        """Returns today's naming of the release's dataset."""
        by_dataset = self.all()
        return by_dataset.get(self.dataset_of(release), Naming()) if by_dataset else Naming()

    def grant_translator(self) -> GrantTranslator:
        return GrantTranslator(self.all())

    def rename(self, dataset: str, renames: Mapping[str, str]) -> None:
        """Renames columns, given by their present names. All change at once, so two may swap their names."""
        with self._database.write() as connection:
            naming = before = self.of(dataset)
            for old, new in renames.items():
                naming = naming.renamed(naming.name(before.identity(old)), new)
            connection.execute(namings.delete().where(namings.c.dataset == dataset))
            connection.execute(namings.insert().values(dataset=dataset, names=naming.names))
            self._audit.append(connection, "columns renamed", dataset=dataset, columns=dict(renames))
