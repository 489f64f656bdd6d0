"""Keyed sampling of the rows that a codebook keeps. Each row decides by its own identity, whatever the others are."""

from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import chain, pairwise

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from tabularmark_core import keyed
from tabularmark_core.arrays import Blocks, Bools, Floats, Hashes, Ints, row_hashes
from tabularmark_core.codebook.kept import KeptRows
from tabularmark_core.codebook.marks import MarkKind
from tabularmark_core.constraints.rules import Bounds, Sorted, unbounded
from tabularmark_core.embedding.feasibility import Intervals
from tabularmark_core.profiling.sample import Batch, Identifier
from tabularmark_core.tables.cells.encoder import without_case
from tabularmark_core.tables.cells.values import Reading
from tabularmark_core.tables.source import Piece


@dataclass(frozen=True, repr=False)
class SampledRows:
    rows: Floats  # distinct, in the order in which they first stand in the source
    identities: Blocks
    places: Ints  # every place where one stands ...
    place_rows: Ints  # ... and which
    clash: bool  # different rows share a row id
    intervals: Intervals
    texts: pa.Table | None = None  # of the rows, in the columns that the suite reads
    caseless: Floats | None = None  # the rows without their letter case

    @cached_property
    def first_places(self) -> Ints:
        return self.places[np.unique(self.place_rows, return_index=True)[1]]

    def intervals_of(self, rows: Ints) -> Intervals:
        return {name: (low[rows], high[rows]) for name, (low, high) in self.intervals.items()}

    def pinned(self, rows: Bools, orders: Mapping[Sorted, int]) -> "SampledRows":
        """With no leeway in the sorted columns of these rows, whose neighbours are not all known."""
        intervals = {}
        for rule, column in orders.items():
            low, high = (np.where(rows, self.rows[:, column], bound) for bound in self.intervals[rule.column])
            intervals[rule.column] = low, high
        return replace(self, intervals=intervals)

    def each_once(self) -> "SampledRows":
        """Of rows that may repeat each other. One that does must fit in every place."""
        _, first, group = np.unique(self.identities[:, 0], return_index=True, return_inverse=True)
        if not len(repeats := np.flatnonzero(first[group] != np.arange(len(group)))):
            return self
        clash = bool((row_hashes(self.rows[repeats]) != row_hashes(self.rows[first[group[repeats]]])).any())
        distinct, intervals = np.sort(first), {}
        numbers = np.searchsorted(distinct, first)[group]
        for name, (lows, highs) in self.intervals.items():
            low, high = intervals[name] = unbounded(len(distinct))
            np.fmax.at(low, numbers, lows)
            np.fmin.at(high, numbers, highs)
        return SampledRows(
            self.rows.T.take(distinct, axis=1).T,
            self.identities[distinct],
            self.places,
            numbers[self.place_rows],
            self.clash or clash,
            intervals,
            None if self.texts is None else self.texts.take(distinct),
            None if self.caseless is None else self.caseless[distinct],
        )

    @staticmethod
    def joined(parts: Sequence["SampledRows"]) -> "SampledRows":
        """Of pieces that follow each other."""
        if len(parts) == 1:
            return parts[0]
        starts = np.cumsum([0, *(len(part.rows) for part in parts[:-1])])
        texts = [part.texts for part in parts if part.texts is not None]
        caseless = [part.caseless for part in parts if part.caseless is not None]
        return SampledRows(
            np.concatenate([part.rows.T for part in parts], axis=1).T,
            np.concatenate([part.identities for part in parts]),
            np.concatenate([part.places for part in parts]),
            np.concatenate([part.place_rows + start for part, start in zip(parts, starts, strict=True)]),
            any(part.clash for part in parts),
            {name: _joined_bounds([part.intervals[name] for part in parts]) for name in parts[0].intervals},
            pa.concat_tables(texts) if texts else None,
            np.concatenate(caseless) if caseless else None,
        ).each_once()


def _joined_bounds(parts: Sequence[Bounds]) -> Bounds:
    low, high = map(np.concatenate, zip(*parts, strict=True))
    return np.fmax(low, -np.inf), np.fmin(high, np.inf)


class _Neighbours:
    """Notes what stands above and below the sampled cells of a sorted column."""

    def __init__(self, rule: Sorted, column: int) -> None:
        self.rule, self._column, self._last = rule, column, (-2, np.nan)
        self.bounds: list[Bounds] = []

    def add(self, batch: Batch, at: Ints, following: Batch | None) -> None:
        after = (following.places[0], following.rows[0, self._column]) if following else (-2, np.nan)
        places, cells = (
            np.concatenate([[first], middle, [last]])
            for first, middle, last in zip(self._last, (batch.places, batch.rows[:, self._column]), after, strict=True)
        )
        above, below = (np.where(np.abs(places[to] - places[at + 1]) == 1, cells[to], np.nan) for to in (at, at + 2))
        self.bounds.append(self.rule.bounds(above, cells[at + 1], below))
        self._last = places[-2], cells[-2]


def marked_beyond(horizon: float, earlier: Iterable[KeptRows]) -> Hashes:
    """Returns the earlier key rows that rank over the horizon. They stay key rows."""
    words = [np.empty(0, np.uint64)]
    for kept in earlier:
        rows = kept.marks.rows[kept.marks.kinds == MarkKind.CELL]
        words.append(kept.identities[rows[kept.ranks[rows] > horizon], 0])
    return np.concatenate(words)


@dataclass(frozen=True, repr=False)
class KeySampler:
    """Takes the rows that rank under `horizon`, whose identities start with an `earlier` word, or that are picked."""

    identifier: Identifier
    source_rows: int
    horizon: float
    earlier: Hashes
    pickers: Sequence[Callable[[Batch], Bools]]
    orders: Mapping[Sorted, int]
    text_columns: Collection[str]  # for the suite
    caseless: Sequence[Reading] | None  # how to read the columns, if rows are kept without their letter case too
    only: Ints | None  # the places that it may take rows from, unless all

    def _wanted(self, batch: Batch, earlier: pa.Array) -> Ints:
        ranked = (keyed.fraction(batch.identities) <= self.horizon) | np.asarray(
            pc.is_in(batch.identities[:, 0], earlier)
        )
        at = np.flatnonzero(np.any([ranked, *(picks(batch) for picks in self.pickers)], axis=0))
        return at if self.only is None else at[np.isin(batch.places[at], self.only)]

    def _sampled(self, batches: Iterable[Batch]) -> SampledRows:
        columns, identities, places, earlier = [], [], [], pa.array(self.earlier)
        neighbours = [_Neighbours(rule, column) for rule, column in self.orders.items()]
        for batch, following in pairwise(chain(batches, [None])):
            assert batch is not None
            columns.append(batch.rows.T.take(at := self._wanted(batch, earlier), axis=1))
            identities.append(batch.identities[at])
            places.append(batch.places[at])
            for column in neighbours:
                column.add(batch, at, following)
        rows = np.concatenate(columns, axis=1).T
        columns.clear()
        intervals = {column.rule.column: _joined_bounds(column.bounds) for column in neighbours}
        sampled = SampledRows(
            rows, np.concatenate(identities), np.concatenate(places), np.arange(len(rows)), False, intervals
        )
        return sampled.each_once()

    def __call__(self, piece: Piece, span: range) -> SampledRows | None:
        """`span` is the piece's rows in the source. None if it has none."""
        if not span:
            return None
        sampled = self._sampled(self.identifier.batches(piece, span.start))
        borders = np.setdiff1d([span[0], span[-1]], [0, self.source_rows - 1])
        at_a_border = sampled.place_rows[np.isin(sampled.places, borders)]
        sampled = sampled.pinned(np.isin(np.arange(len(sampled.rows)), at_a_border), self.orders)
        if self.caseless:
            texts = piece.take(sampled.first_places - span.start)
            sampled = replace(sampled, caseless=without_case(texts, self.caseless))
        if self.text_columns:
            sampled = replace(sampled, texts=piece.take(sampled.first_places - span.start, self.text_columns))
        return sampled
