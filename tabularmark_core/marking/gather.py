"""Picks the rows that a pool keeps out of a source. Each row decides by its own identity, whatever the others are."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import chain, pairwise

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from tabularmark_core import keyed
from tabularmark_core.arrays import Blocks, Bools, Floats, Hashes, Ints, row_hashes
from tabularmark_core.marking.identity import Batch
from tabularmark_core.marking.rules.base import Bounds, unbounded
from tabularmark_core.marking.rules.orders import Sorted
from tabularmark_core.marking.ties import Room


@dataclass(frozen=True, repr=False)
class Gathered:
    rows: Floats  # distinct, in the order in which they first stand in the source
    identities: Blocks
    places: Ints  # every place where one stands ...
    place_rows: Ints  # ... and which
    clash: bool  # different rows share a row id
    room: Room
    texts: pa.Table | None = None  # of the rows, in the columns that a veto reads
    caseless: Floats | None = None  # the rows without their letter case

    @cached_property
    def first_places(self) -> Ints:
        return self.places[np.unique(self.place_rows, return_index=True)[1]]

    def room_of(self, rows: Ints) -> Room:
        return {name: (low[rows], high[rows]) for name, (low, high) in self.room.items()}

    def pinned(self, rows: Bools, orders: Mapping[Sorted, int]) -> "Gathered":
        """With no room in the sorted columns of these rows, whose neighbours are not all known."""
        room = {}
        for rule, column in orders.items():
            low, high = (np.where(rows, self.rows[:, column], bound) for bound in self.room[rule.column])
            room[rule.column] = low, high
        return replace(self, room=room)

    def each_once(self) -> "Gathered":
        """Of rows that may repeat each other. One that does must fit in every place."""
        _, first, group = np.unique(self.identities[:, 0], return_index=True, return_inverse=True)
        if not len(repeats := np.flatnonzero(first[group] != np.arange(len(group)))):
            return self
        clash = bool((row_hashes(self.rows[repeats]) != row_hashes(self.rows[first[group[repeats]]])).any())
        distinct, room = np.sort(first), {}
        numbers = np.searchsorted(distinct, first)[group]
        for name, (lows, highs) in self.room.items():
            low, high = room[name] = unbounded(len(distinct))
            np.fmax.at(low, numbers, lows)
            np.fmin.at(high, numbers, highs)
        return Gathered(
            self.rows.T.take(distinct, axis=1).T,
            self.identities[distinct],
            self.places,
            numbers[self.place_rows],
            self.clash or clash,
            room,
            None if self.texts is None else self.texts.take(distinct),
            None if self.caseless is None else self.caseless[distinct],
        )

    @staticmethod
    def joined(parts: Sequence["Gathered"]) -> "Gathered":
        """Of pieces that follow each other."""
        if len(parts) == 1:
            return parts[0]
        starts = np.cumsum([0, *(len(part.rows) for part in parts[:-1])])
        texts = [part.texts for part in parts if part.texts is not None]
        caseless = [part.caseless for part in parts if part.caseless is not None]
        return Gathered(
            np.concatenate([part.rows.T for part in parts], axis=1).T,
            np.concatenate([part.identities for part in parts]),
            np.concatenate([part.places for part in parts]),
            np.concatenate([part.place_rows + start for part, start in zip(parts, starts, strict=True)]),
            any(part.clash for part in parts),
            {name: _joined_bounds([part.room[name] for part in parts]) for name in parts[0].room},
            pa.concat_tables(texts) if texts else None,
            np.concatenate(caseless) if caseless else None,
        ).each_once()


def _joined_bounds(parts: Sequence[Bounds]) -> Bounds:
    low, high = map(np.concatenate, zip(*parts, strict=True))
    return np.fmax(low, -np.inf), np.fmin(high, np.inf)


class _Neighbours:
    """Notes what stands above and below the gathered cells of a sorted column."""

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


def gather(
    batches: Iterable[Batch],
    horizon: float,
    earlier: Hashes,
    pickers: Sequence[Callable[[Batch], Bools]],
    orders: Mapping[Sorted, int],
) -> Gathered:
    """The rows that rank under `horizon`, whose identities start with an `earlier` word, or that a picker wants."""
    columns, identities, places, known = [], [], [], pa.array(earlier)
    neighbours = [_Neighbours(rule, column) for rule, column in orders.items()]
    for batch, following in pairwise(chain(batches, [None])):
        assert batch is not None
        wanted = (keyed.fraction(batch.identities) <= horizon) | np.asarray(pc.is_in(batch.identities[:, 0], known))
        at = np.flatnonzero(np.any([wanted, *(picks(batch) for picks in pickers)], axis=0))
        columns.append(batch.rows.T.take(at, axis=1))
        identities.append(batch.identities[at])
        places.append(batch.places[at])
        for column in neighbours:
            column.add(batch, at, following)
    rows = np.concatenate(columns, axis=1).T
    columns.clear()
    room = {column.rule.column: _joined_bounds(column.bounds) for column in neighbours}
    return Gathered(
        rows, np.concatenate(identities), np.concatenate(places), np.arange(len(rows)), False, room
    ).each_once()
