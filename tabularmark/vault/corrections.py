"""Rows that the seller has corrected. No later copy has a mark in one, and those marks count against nobody."""

import math
import time
import uuid
from collections.abc import Iterable

import numpy as np
import sqlalchemy as sa

from tabularmark.settings import product_of
from tabularmark.vault.database import Database
from tabularmark.vault.schema import corrections
from tabularmark_core.arrays import Blocks, Hashes
from tabularmark_core.codebook.codebook import Codebook
from tabularmark_core.codebook.segments import Arrays, pack, unpack


class Corrections:
    """The corrected rows of each dataset or table, by their identities, with every mark that has stood in them."""

    def __init__(self, database: Database) -> None:
        self._database = database

    def _opened(self, product: str, until: float = math.inf) -> list[tuple[str, Arrays]]:
        """Returns each record of a dataset or of a product's tables that was made by then, after its dataset."""
        with self._database.read() as connection:
            rows = connection.execute(sa.select(corrections)).all()
        return [
            (row.dataset, unpack(self._database.cipher.open(corrections.name, row.name, row.secret))[1])
            for row in rows
            if product_of(row.dataset) == product and row.created <= until
        ]

    def datasets(self) -> list[str]:
        """Returns the datasets and products that have corrected rows."""
        with self._database.read() as connection:
            return sorted(set(map(product_of, connection.scalars(sa.select(corrections.c.dataset)))))

    def rows(self, dataset: str) -> Blocks:
        """Returns the identities of a table's corrected rows, in the shape (rows, 2)."""
        found = [arrays["identities"] for name, arrays in self._opened(product_of(dataset)) if name == dataset]
        return np.concatenate([np.empty((0, 2), np.uint64), *found])

    def marks(self, dataset: str, until: float = math.inf) -> Hashes:
        """Returns the first word of the id of each mark that was taken back by then. A product's tables share them."""
        found = [arrays["marks"] for _, arrays in self._opened(product_of(dataset), until)]
        return np.unique(np.concatenate([np.empty(0, np.uint64), *found]))

    def add(self, dataset: str, identities: Blocks, codebooks: Iterable[Codebook]) -> None:
        """Records rows as corrected, with the marks that these codebooks have in them, unless all that is known."""
        found = [codebook.rows_with(identities)[0].marks.ids[:, 0] for codebook in codebooks if codebook.rows]
        with self._database.write() as connection:
            marks = np.setdiff1d(np.concatenate([np.empty(0, np.uint64), *found]), self.marks(dataset))
            identities = identities[~np.isin(identities[:, 0], self.rows(dataset)[:, 0])]
            if not len(marks) and not len(identities):
                return
            name = uuid.uuid4().hex
            packed = pack({}, {"identities": identities, "marks": marks})
            secret = self._database.cipher.seal(corrections.name, name, packed)
            connection.execute(
                corrections.insert().values(name=name, dataset=dataset, created=time.time(), secret=secret)
            )
