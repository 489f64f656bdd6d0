"""What a row is known by: a keyed digest of its declared id, or else of all its cells."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import pyarrow as pa

from tabularmark_core import keyed
from tabularmark_core.arrays import Blocks, Floats, Ints
from tabularmark_core.tables.base import Table
from tabularmark_core.tables.cells.encoder import encoded_batches
from tabularmark_core.tables.cells.values import Reading


def cell_ids(key: keyed.Key, identities: Blocks, column: str) -> Blocks:
    return keyed.encrypt(keyed.derive(key, "cell", column), identities)


@dataclass(frozen=True, repr=False)
class Batch:
    """Some of a source's rows."""

    rows: Floats
    identities: Blocks
    places: Ints  # their row numbers, ascending


class Identifier:
    """It holds the one subkey that identities take, so a worker may have it."""

    def __init__(self, key: bytes, names: Sequence[str], readings: Sequence[Reading], row_id: str | None) -> None:
        by_name = sorted(range(len(names)), key=names.__getitem__)
        self._columns, self._readings = by_name if row_id is None else [names.index(row_id)], readings
        self._key = keyed.Subkeys(key, [("row", str(len(self._columns)))])

    def identities(self, rows: Floats) -> Blocks:
        return keyed.digest_rows(self._key, rows[:, self._columns])

    def with_texts(self, table: Table, first: int = 0) -> Iterator[tuple[pa.Table, Batch]]:
        """All its rows, numbered from `first`."""
        for texts, _, rows in encoded_batches(table, self._readings):
            yield texts, Batch(rows, self.identities(rows), np.arange(first, first + len(rows)))
            first += len(rows)

    def batches(self, table: Table, first: int = 0) -> Iterator[Batch]:
        return (batch for _, batch in self.with_texts(table, first))
