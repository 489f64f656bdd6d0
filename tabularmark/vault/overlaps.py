"""Marks that accuse nobody, because a source was made from a copy that had them."""

import uuid
from collections.abc import Mapping

import numpy as np
import sqlalchemy as sa

from tabularmark.settings import product_of
from tabularmark.vault.audit import Audit
from tabularmark.vault.database import Database
from tabularmark.vault.schema import overlaps
from tabularmark_core.arrays import Hashes


class Overlaps:
    """The void marks of each dataset or product, with the release whose source had them."""

    def __init__(self, database: Database, audit: Audit) -> None:
        self._database, self._audit = database, audit

    def record(self, connection: sa.Connection, release: str, marks: Mapping[str, Hashes]) -> None:
        """Stores void marks in the transaction that commits `release`. They go by the dataset whose marks they are."""
        for dataset, mark_ids in marks.items():
            name = uuid.uuid4().hex
            secret = self._database.cipher.seal(overlaps.name, name, mark_ids.astype("<u8").tobytes())
            connection.execute(
                overlaps.insert().values(name=name, dataset=product_of(dataset), release=release, secret=secret)
            )
            self._audit.append(connection, "overlap", dataset=dataset, release=release, marks=len(mark_ids))

    def datasets(self) -> list[str]:
        """Returns the datasets and products that have void marks."""
        with self._database.read() as connection:
            return list(connection.scalars(sa.select(overlaps.c.dataset).distinct()))

    def void_marks(self, dataset: str) -> Hashes:
        """Returns the first 64 bits of each void mark's id, in the shape (marks,).

        A product's tables share them, as one mark may show in several.
        """
        with self._database.read() as connection:
            rows = connection.execute(
                sa.select(*overlaps.c["name", "secret"]).where(overlaps.c.dataset == product_of(dataset))
            )
            opened = [self._database.cipher.open(overlaps.name, name, secret) for name, secret in rows]
        return np.frombuffer(b"".join(opened), "<u8")
