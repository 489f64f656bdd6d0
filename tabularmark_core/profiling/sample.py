"""What a row is known by, and a keyed sample of distinct rows that does not depend on how a table is cut up.

A row's identity is a keyed digest of its `row_id`, or else of the columns that it is known by. It is two 64-bit words,
of which the first is enough to look a row up. Identical rows have one identity, and so get the same marks.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import pyarrow as pa

from tabularmark_core import keyed
from tabularmark_core.arrays import Blocks, Floats, Hashes, Ints, is_among, lookup, row_hashes
from tabularmark_core.constraints.plan import Plan
from tabularmark_core.running.threads import in_order
from tabularmark_core.tables.base import Table
from tabularmark_core.tables.cells.encoder import encoded_batches
from tabularmark_core.tables.cells.values import Reading


def cell_ids(key: keyed.Key, identities: Blocks, column: str) -> Blocks:
    """Returns the id of one column's cell in each row. `column` is the column's identity, which outlasts a rename."""
    return keyed.encrypt(keyed.derive(key, "cell", column), identities)


@dataclass(frozen=True, repr=False)
class Batch:
    """Some of a source's rows."""

    rows: Floats  # shape (rows, columns)
    identities: Blocks  # shape (rows, 2)
    places: Ints  # their row numbers, ascending


@dataclass(frozen=True, repr=False)
class Twins:
    """The guessed keys that different rows share. The first row keeps its key; the others go by all their cells."""

    words: Hashes  # the first word of each key's identity
    first_rows: Hashes  # a hash of the cells of the first row that has it


class Identifier:
    """Gives rows their identities. It holds only the subkeys that those take, so a worker may have it."""

    def __init__(
        self, key: bytes, names: Sequence[str], readings: Sequence[Reading], plan: Plan, twins: Twins | None = None
    ) -> None:
        self._readings = readings
        self._twins = twins
        # The columns are sorted by identity, so that moving or renaming one changes no row's identity.
        self._all_columns = sorted(range(len(names)), key=lambda column: plan.naming.identity(names[column]))
        key_names = plan.row_id or plan.known_by or names
        self._key_columns = [column for column in self._all_columns if names[column] in key_names]
        self._key = keyed.Subkeys(key, [("row", str(len(self._key_columns))), ("row", str(len(names)))])

    def identities(self, rows: Floats) -> Blocks:
        """Returns the identities of rows of the shape (rows, columns), in the shape (rows, 2)."""
        identities = keyed.digest_rows(self._key, rows[:, self._key_columns])
        if self._twins:
            identities = identities.copy()
            shared_key = lookup(self._twins.words, identities[:, 0])
            sharing = np.flatnonzero(shared_key >= 0)
            later = sharing[row_hashes(rows[sharing]) != self._twins.first_rows[shared_key[sharing]]]
            identities[later] = keyed.digest_rows(self._key, rows[later][:, self._all_columns])
        return identities

    def with_texts(self, table: Table, first: int = 0) -> Iterator[tuple[pa.Table, Batch]]:
        """Yields all of a table's rows, numbered from `first`: each batch as it is written, and as it is read."""

        def identified(encoded: tuple[pa.Table, Sequence[Reading], Floats]) -> tuple[pa.Table, Floats, Blocks]:
            texts, _, rows = encoded
            return texts, rows, self.identities(rows)

        for texts, rows, identities in in_order(identified, encoded_batches(table, self._readings), threads=1):
            yield texts, Batch(rows, identities, np.arange(first, first + len(rows)))
            first += len(rows)

    def batches(self, table: Table, first: int = 0) -> Iterator[Batch]:
        return (batch for _, batch in self.with_texts(table, first))


def _sample_ranks(identities: Blocks) -> Floats:
    """Returns a number in [0, 1) for each row. Key rows go by an identity's first word, so this goes by its second."""
    return keyed.fraction(identities[:, ::-1])


class Sampler:
    """Keeps the `size` distinct rows of smallest rank, which is a bottom-k sample.

    None that ranks over `horizon` can be among them. New rows wait until there are many, so `rows` and `identities`
    are complete only after `settle`.
    """

    def __init__(self, size: int, width: int, horizon: float = 1.0) -> None:
        self.size = size
        self.horizon = horizon
        self.rows = np.empty((0, width))
        self.identities = np.empty((0, 2), np.uint64)
        self.positions = np.empty(0, np.int64)  # every row number at which a sampled row stands ...
        self.seen = np.empty(0, np.uint64)  # ... and the first word of its identity
        self.clash = False  # two different rows have one identity
        self._waiting: list[tuple[Floats, Blocks]] = []

    def add(self, batch: Batch) -> None:
        under_horizon = np.flatnonzero(_sample_ranks(batch.identities) <= self.horizon)
        self.seen = np.append(self.seen, batch.identities[under_horizon, 0])
        self.positions = np.append(self.positions, batch.places[under_horizon])
        self._hold(batch.rows[under_horizon], batch.identities[under_horizon])

    def merge(self, later: "Sampler", first_row: int) -> None:
        """Takes in the settled sampler of the rows from `first_row` on."""
        under_horizon = _sample_ranks(later.identities) <= self.horizon
        stays = is_among(later.seen, later.identities[under_horizon, 0])
        self.seen = np.append(self.seen, later.seen[stays])
        self.positions = np.append(self.positions, later.positions[stays] + first_row)
        self.clash = self.clash or later.clash
        self.horizon = min(self.horizon, later.horizon)
        self._hold(later.rows[under_horizon], later.identities[under_horizon])

    def settle(self) -> None:
        """Takes the waiting rows into the sample, and lowers the horizon if that makes it too large."""
        if not self._waiting:
            return
        rows = np.concatenate([self.rows, *(new_rows for new_rows, _ in self._waiting)])
        identities = np.concatenate([self.identities, *(new_identities for _, new_identities in self._waiting)])
        self._waiting = []
        words = identities[:, 0]
        first_with_word = lookup(words, words)
        is_repeat = first_with_word != np.arange(len(rows))
        self.clash |= bool((row_hashes(rows[is_repeat]) != row_hashes(rows[first_with_word[is_repeat]])).any())
        first = np.flatnonzero(~is_repeat)
        if len(first) > self.size:
            ranks = _sample_ranks(identities[first])
            self.horizon = np.partition(ranks, self.size - 1)[self.size - 1]
            first = first[ranks <= self.horizon]
            stays = is_among(self.seen, words[first])
            self.seen = self.seen[stays]
            self.positions = self.positions[stays]
        first = first[np.argsort(words[first])]
        self.rows = rows.take(first, axis=0)
        self.identities = identities.take(first, axis=0)

    def _hold(self, rows: Floats, identities: Blocks) -> None:
        self._waiting.append((rows, identities))
        if sum(len(waiting_rows) for waiting_rows, _ in self._waiting) >= self.size:
            self.settle()
