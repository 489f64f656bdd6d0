"""What a row is known by, and a keyed sample of distinct rows that does not depend on how a table is cut up."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import pyarrow as pa

from tabularmark_core import keyed
from tabularmark_core.arrays import Blocks, Floats, Hashes, Ints, lookup, row_hashes
from tabularmark_core.constraints.plan import Plan
from tabularmark_core.tables.base import Table
from tabularmark_core.tables.cells.encoder import encoded_batches
from tabularmark_core.tables.cells.values import Reading
from tabularmark_core.tables.source import Piece, Source


def cell_ids(key: keyed.Key, identities: Blocks, column: str) -> Blocks:
    """`column` is an identity, which outlasts a rename."""
    return keyed.encrypt(keyed.derive(key, "cell", column), identities)


@dataclass(frozen=True, repr=False)
class Batch:
    """Some of a source's rows."""

    rows: Floats
    identities: Blocks
    places: Ints  # their row numbers, ascending


@dataclass(frozen=True, repr=False)
class Twins:
    """The guessed keys that different rows share. The first row keeps its key; the others go by all their cells."""

    words: Hashes  # the first word of each key's identity
    first_rows: Hashes  # a hash of the cells of the first row that has it


class Identifier:
    """It holds only the subkeys that identities take, so a worker may have it."""

    def __init__(
        self, key: bytes, names: Sequence[str], readings: Sequence[Reading], plan: Plan, twins: Twins | None = None
    ) -> None:
        self._readings, self._twins = readings, twins
        self._all_columns = sorted(range(len(names)), key=lambda at: plan.naming.identity(names[at]))
        self._columns = [at for at in self._all_columns if names[at] in (plan.row_id or plan.known_by or names)]
        self._key = keyed.Subkeys(key, [("row", str(len(self._columns))), ("row", str(len(names)))])

    def identities(self, rows: Floats) -> Blocks:
        identities = keyed.digest_rows(self._key, rows[:, self._columns])
        if self._twins:
            identities = identities.copy()
            at = lookup(self._twins.words, identities[:, 0])
            later = np.flatnonzero(at >= 0)
            later = later[row_hashes(rows[later]) != self._twins.first_rows[at[later]]]
            identities[later] = keyed.digest_rows(self._key, rows[later][:, self._all_columns])
        return identities

    def _keys_and_cells(self, piece: Piece) -> Hashes:
        hashes = [np.array([batch.identities[:, 0], row_hashes(batch.rows)]) for batch in self.batches(piece)]
        return np.hstack([np.empty((2, 0), np.uint64), *hashes])

    def twins_in(self, source: Source) -> Twins:
        """It holds 16 bytes for each row, so it is asked only once two rows are known to share a key."""
        words, cells = np.hstack(list(source.pieces.each("Finding rows that share a key", self._keys_and_cells)))
        _, first, group = np.unique(words, return_index=True, return_inverse=True)
        shared = np.unique(first[group][cells != cells[first[group]]])
        return Twins(words[shared], cells[shared])

    def with_texts(self, table: Table, first: int = 0) -> Iterator[tuple[pa.Table, Batch]]:
        """All its rows, numbered from `first`."""
        for texts, _, rows in encoded_batches(table, self._readings):
            yield texts, Batch(rows, self.identities(rows), np.arange(first, first + len(rows)))
            first += len(rows)

    def batches(self, table: Table, first: int = 0) -> Iterator[Batch]:
        return (batch for _, batch in self.with_texts(table, first))


def _ranks(identities: Blocks) -> Floats:
    """Key rows go by an identity's first word, so the sample goes by its second."""
    return keyed.fraction(identities[:, ::-1])


class Sampler:
    """Keeps the `size` distinct rows of smallest rank. None that ranks over `horizon` can be among them."""

    def __init__(self, size: int, width: int, horizon: float = 1.0) -> None:
        self.size, self.horizon = size, horizon
        self.rows, self.identities = np.empty((0, width)), np.empty((0, 2), np.uint64)
        self.positions, self.seen = np.empty(0, np.int64), np.empty(0, np.uint64)  # where they stand, and which
        self.clash = False  # two different rows have one identity
        self._waiting: list[tuple[Floats, Blocks]] = []

    def add(self, batch: Batch) -> None:
        near = np.flatnonzero(_ranks(batch.identities) <= self.horizon)
        self.seen = np.append(self.seen, batch.identities[near, 0])
        self.positions = np.append(self.positions, batch.places[near])
        self._hold(batch.rows[near], batch.identities[near])

    def merge(self, later: "Sampler", first_row: int) -> None:
        """With the settled sampler of the rows from `first_row` on."""
        near = _ranks(later.identities) <= self.horizon
        still = np.isin(later.seen, later.identities[near, 0])
        self.seen = np.append(self.seen, later.seen[still])
        self.positions = np.append(self.positions, later.positions[still] + first_row)
        self.clash, self.horizon = self.clash or later.clash, min(self.horizon, later.horizon)
        self._hold(later.rows[near], later.identities[near])

    def _hold(self, rows: Floats, identities: Blocks) -> None:
        self._waiting.append((rows, identities))
        if sum(len(waiting[0]) for waiting in self._waiting) >= self.size:
            self.settle()

    def settle(self) -> None:
        if not self._waiting:
            return
        held, self._waiting = [(self.rows, self.identities), *self._waiting], []
        rows, identities = (np.concatenate(parts) for parts in zip(*held, strict=True))
        _, first, group = np.unique(identities[:, 0], return_index=True, return_inverse=True)
        repeats = np.flatnonzero(first[group] != np.arange(len(rows)))
        self.clash |= bool((row_hashes(rows[repeats]) != row_hashes(rows[first[group[repeats]]])).any())
        if len(first) > self.size:
            ranks = _ranks(identities[first])
            self.horizon = np.partition(ranks, self.size - 1)[self.size - 1]
            first = first[ranks <= self.horizon]
            still = np.isin(self.seen, identities[first, 0])
            self.seen, self.positions = self.seen[still], self.positions[still]
        self.rows, self.identities = rows[first], identities[first]
