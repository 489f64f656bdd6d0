"""Keyed sampling of the rows that a codebook keeps.

A row's rank is its identity, read as a number from 0 to 1. The codebook keeps the rows that rank under a horizon. No
other row has a say in that, so every slice of the table has its share of them.
"""

from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import chain, pairwise

import numpy as np
import pyarrow as pa

from tabularmark_core import keyed
from tabularmark_core.arrays import Blocks, Bools, Floats, Hashes, Ints, is_among, row_hashes
from tabularmark_core.codebook.kept import KeptRows
from tabularmark_core.codebook.marks import MarkKind
from tabularmark_core.constraints.rules import Bounds, Sorted, unbounded
from tabularmark_core.embedding.feasibility import Intervals
from tabularmark_core.profiling.sample import Batch, Identifier
from tabularmark_core.tables.cells.encoder import without_case
from tabularmark_core.tables.cells.values import Reading
from tabularmark_core.tables.source import Piece

# The place and the value of a row that is not there. No place is next to -2, so it is nobody's neighbour.
_NO_NEIGHBOUR = (-2, np.nan)


@dataclass(frozen=True, repr=False)
class SampledRows:
    """The distinct rows that were sampled from a stretch of the source, and every place where they stand."""

    rows: Floats  # shape (rows, columns), in the order in which they first stand in the source
    identities: Blocks  # shape (rows, 2)
    places: Ints  # shape (places,): the source's row numbers at which a sampled row stands
    place_rows: Ints  # shape (places,): which of `rows` stands at each
    clash: bool  # different rows share a row id
    intervals: Intervals  # by sorted column, the room that the rows above and below leave to each row's cell
    texts: pa.Table | None = None  # the rows as they are written, in the columns that the suite reads
    caseless: Floats | None = None  # the rows without their letter case

    @cached_property
    def first_places(self) -> Ints:
        """Returns the first place of each row, in the shape (rows,)."""
        return self.places[np.unique(self.place_rows, return_index=True)[1]]

    def intervals_of(self, rows: Ints) -> Intervals:
        return {name: (low[rows], high[rows]) for name, (low, high) in self.intervals.items()}

    def pinned(self, rows: Bools, orders: Mapping[Sorted, int]) -> "SampledRows":
        """Returns the sample with no room to move in the sorted columns of `rows`, whose neighbours are not all known.

        `orders` has the number of each sorted column.
        """
        intervals = {}
        for rule, column in orders.items():
            cells = self.rows[:, column]
            low, high = self.intervals[rule.column]
            intervals[rule.column] = np.where(rows, cells, low), np.where(rows, cells, high)
        return replace(self, intervals=intervals)

    def deduplicated(self) -> "SampledRows":
        """Returns the sample with one row for each identity.

        A mark changes a row in all its places, so a repeated row gets only the room that it has in every one.
        """
        _, first, group = np.unique(self.identities[:, 0], return_index=True, return_inverse=True)
        repeats = np.flatnonzero(first[group] != np.arange(len(group)))
        if not len(repeats):
            return self
        clash = bool((row_hashes(self.rows[repeats]) != row_hashes(self.rows[first[group[repeats]]])).any())
        distinct = np.sort(first)
        new_numbers = np.searchsorted(distinct, first)[group]
        intervals = {}
        for name, (lows, highs) in self.intervals.items():
            low, high = unbounded(len(distinct))
            np.fmax.at(low, new_numbers, lows)
            np.fmin.at(high, new_numbers, highs)
            intervals[name] = low, high
        return SampledRows(
            rows=self.rows.T.take(distinct, axis=1).T,  # each column stays contiguous in memory
            identities=self.identities[distinct],
            places=self.places,
            place_rows=new_numbers[self.place_rows],
            clash=self.clash or clash,
            intervals=intervals,
            texts=None if self.texts is None else self.texts.take(distinct),
            caseless=None if self.caseless is None else self.caseless[distinct],
        )

    @staticmethod
    def joined(parts: Sequence["SampledRows"]) -> "SampledRows":
        """Joins the samples of pieces that follow each other in the source."""
        if len(parts) == 1:
            return parts[0]
        starts = np.cumsum([0, *(len(part.rows) for part in parts[:-1])])
        texts = [part.texts for part in parts if part.texts is not None]
        caseless = [part.caseless for part in parts if part.caseless is not None]
        return SampledRows(
            rows=np.concatenate([part.rows.T for part in parts], axis=1).T,
            identities=np.concatenate([part.identities for part in parts]),
            places=np.concatenate([part.places for part in parts]),
            place_rows=np.concatenate([part.place_rows + start for part, start in zip(parts, starts, strict=True)]),
            clash=any(part.clash for part in parts),
            intervals={name: _joined_bounds([part.intervals[name] for part in parts]) for name in parts[0].intervals},
            texts=pa.concat_tables(texts) if texts else None,
            caseless=np.concatenate(caseless) if caseless else None,
        ).deduplicated()


def _joined_bounds(parts: Sequence[Bounds]) -> Bounds:
    """Concatenates bounds. NaN, which stands for no bound, becomes infinite."""
    lows = np.concatenate([low for low, _ in parts])
    highs = np.concatenate([high for _, high in parts])
    return np.fmax(lows, -np.inf), np.fmin(highs, np.inf)


class _SortedColumnBounds:
    """Collects, batch by batch, the bounds that the cells above and below set on a sorted column's sampled cells."""

    def __init__(self, rule: Sorted, column: int) -> None:
        self.rule = rule
        self.bounds: list[Bounds] = []
        self._column = column
        self._last_row = _NO_NEIGHBOUR

    def add(self, batch: Batch, sampled: Ints, next_batch: Batch | None) -> None:
        """Notes the bounds of the batch's `sampled` rows."""
        place_before, cell_before = self._last_row
        place_after, cell_after = _NO_NEIGHBOUR
        if next_batch:
            place_after, cell_after = next_batch.places[0], next_batch.rows[0, self._column]
        places = np.concatenate([[place_before], batch.places, [place_after]])
        cells = np.concatenate([[cell_before], batch.rows[:, self._column], [cell_after]])
        rows = sampled + 1  # in the padded arrays

        def cells_if_adjacent(neighbours: Ints) -> Floats:
            return np.where(np.abs(places[neighbours] - places[rows]) == 1, cells[neighbours], np.nan)

        self.bounds.append(self.rule.bounds(cells_if_adjacent(rows - 1), cells[rows], cells_if_adjacent(rows + 1)))
        self._last_row = places[-2], cells[-2]


def marked_beyond(horizon: float, earlier: Iterable[KeptRows]) -> Hashes:
    """Returns the earlier key rows that rank over the horizon, by their identities' first words. They stay key rows."""
    words = [np.empty(0, np.uint64)]
    for kept in earlier:
        rows = kept.marks.rows[kept.marks.kinds == MarkKind.CELL]
        words.append(kept.identities[rows[kept.ranks[rows] > horizon], 0])
    return np.concatenate(words)


@dataclass(frozen=True, repr=False)
class KeySampler:
    """Takes from a piece the rows that rank under `horizon`, that were key rows before, or that a picker picks."""

    identifier: Identifier
    source_rows: int
    horizon: float
    earlier: Hashes  # the first words of the identities of earlier key rows
    pickers: Sequence[Callable[[Batch], Bools]]  # each says which rows of a batch it needs
    orders: Mapping[Sorted, int]  # the sorted columns that marks may change, with their numbers
    text_columns: Collection[str]  # those that the suite reads
    caseless: Sequence[Reading] | None  # how to read the columns, if rows are kept without their letter case too
    only: Ints | None  # the places that it may take rows from; None for all

    def __call__(self, piece: Piece, span: range) -> SampledRows | None:
        """Returns the sample of a piece, or None if it has no rows. `span` is the piece's rows in the source."""
        if not span:
            return None
        sampled = self._sample(self.identifier.batches(piece, span.start))
        # The first and the last row of a piece have a neighbour in another piece, unless the source ends there.
        borders = np.setdiff1d([span[0], span[-1]], [0, self.source_rows - 1])
        border_rows = sampled.place_rows[np.isin(sampled.places, borders)]
        sampled = sampled.pinned(np.isin(np.arange(len(sampled.rows)), border_rows), self.orders)
        if self.caseless:
            texts = piece.take(sampled.first_places - span.start)
            sampled = replace(sampled, caseless=without_case(texts, self.caseless))
        if self.text_columns:
            sampled = replace(sampled, texts=piece.take(sampled.first_places - span.start, self.text_columns))
        return sampled

    def _sample(self, batches: Iterable[Batch]) -> SampledRows:
        transposed_rows = []
        identities = []
        places = []
        sorted_columns = [_SortedColumnBounds(rule, column) for rule, column in self.orders.items()]
        for batch, next_batch in pairwise(chain(batches, [None])):
            assert batch is not None
            wanted = self._wanted_rows(batch)
            transposed_rows.append(batch.rows.T.take(wanted, axis=1))
            identities.append(batch.identities[wanted])
            places.append(batch.places[wanted])
            for column in sorted_columns:
                column.add(batch, wanted, next_batch)
        rows = np.concatenate(transposed_rows, axis=1).T
        transposed_rows.clear()  # frees them before deduplication makes another copy
        return SampledRows(
            rows=rows,
            identities=np.concatenate(identities),
            places=np.concatenate(places),
            place_rows=np.arange(len(rows)),
            clash=False,
            intervals={column.rule.column: _joined_bounds(column.bounds) for column in sorted_columns},
        ).deduplicated()

    def _wanted_rows(self, batch: Batch) -> Ints:
        is_wanted = keyed.fraction(batch.identities) <= self.horizon
        is_wanted |= is_among(batch.identities[:, 0], self.earlier)
        for picks in self.pickers:
            is_wanted |= picks(batch)
        rows = np.flatnonzero(is_wanted)
        return rows if self.only is None else rows[np.isin(batch.places[rows], self.only)]
