"""Picks the rows that a pool keeps out of a source. Each row decides by its own identity, whatever the others are."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import chain, pairwise

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from tabularmark_core import keyed
from tabularmark_core.arrays import Blocks, Bools, Floats, Ints, row_hashes
from tabularmark_core.marking.pool import Kind, Pool
from tabularmark_core.marking.rules.base import Bounds, unbounded
from tabularmark_core.marking.rules.orders import Sorted
from tabularmark_core.marking.survey import Batch
from tabularmark_core.marking.ties import Room


@dataclass(frozen=True, repr=False)
class Gathered:
    rows: Floats  # distinct, in the order in which they first stand in the source
    identities: Blocks
    places: Ints  # every place where one stands ...
    place_rows: Ints  # ... and which
    clash: bool  # different rows share a row id
    room: Room

    @cached_property
    def first_places(self) -> Ints:
        return self.places[np.unique(self.place_rows, return_index=True)[1]]

    def room_of(self, rows: Ints) -> Room:
        return {name: (low[rows], high[rows]) for name, (low, high) in self.room.items()}


class _Neighbours:
    """Notes what stands above and below the gathered cells of a sorted column."""

    def __init__(self, rule: Sorted, column: int) -> None:
        self.rule, self._column, self._last = rule, column, (-2, np.nan)
        self._bounds: list[Bounds] = []

    def add(self, batch: Batch, at: Ints, following: Batch | None) -> None:
        after = (following.places[0], following.rows[0, self._column]) if following else (-2, np.nan)
        places, cells = (
            np.concatenate([[first], middle, [last]])
            for first, middle, last in zip(self._last, (batch.places, batch.rows[:, self._column]), after, strict=True)
        )
        above, below = (np.where(np.abs(places[to] - places[at + 1]) == 1, cells[to], np.nan) for to in (at, at + 2))
        self._bounds.append(self.rule.bounds(above, cells[at + 1], below))
        self._last = places[-2], cells[-2]

    def bounds(self, place_rows: Ints, rows: int) -> Bounds:
        """A row that is repeated must fit in every place."""
        (low, high), (lows, highs) = unbounded(rows), map(np.concatenate, zip(*self._bounds, strict=True))
        np.fmax.at(low, place_rows, lows)
        np.fmin.at(high, place_rows, highs)
        return low, high


def gather(
    batches: Iterable[Batch],
    horizon: float,
    previous: Pool | None,
    pickers: Sequence[Callable[[Batch], Bools]] = (),
    orders: Mapping[Sorted, int] | None = None,
) -> Gathered:
    """The rows that rank under `horizon`, that had key cells in the `previous` release, or that a picker wants.

    `orders` are the sorted columns that may change, each with its number.
    """
    earlier = np.empty(0, np.uint64)
    if previous:
        rows = previous.cell_rows[previous.kinds == Kind.CELL]
        earlier = previous.identities[rows[previous.ranks[rows] > horizon], 0]
    columns, identities, places, known = [], [], [], pa.array(earlier)
    neighbours = [_Neighbours(rule, column) for rule, column in (orders or {}).items()]
    for batch, following in pairwise(chain(batches, [None])):
        assert batch is not None
        wanted = (keyed.fraction(batch.identities) <= horizon) | np.asarray(pc.is_in(batch.identities[:, 0], known))
        at = np.flatnonzero(np.any([wanted, *(picks(batch) for picks in pickers)], axis=0))
        columns.append(batch.rows.T.take(at, axis=1))
        identities.append(batch.identities[at])
        places.append(batch.places[at])
        for column in neighbours:
            column.add(batch, at, following)
    return _each_once(np.concatenate(identities), np.concatenate(places), columns, neighbours)


def _each_once(everyone: Blocks, places: Ints, columns: list[Floats], neighbours: Sequence[_Neighbours]) -> Gathered:
    rows = np.concatenate(columns, axis=1).T
    columns.clear()
    _, first, group = np.unique(everyone[:, 0], return_index=True, return_inverse=True)
    repeats, distinct = np.flatnonzero(first[group] != np.arange(len(rows))), np.sort(first)
    clash = bool((row_hashes(rows[repeats]) != row_hashes(rows[first[group[repeats]]])).any())
    rows = rows.T.take(distinct, axis=1).T if len(repeats) else rows
    place_rows = np.searchsorted(distinct, first)[group]
    room = {column.rule.column: column.bounds(place_rows, len(rows)) for column in neighbours}
    return Gathered(rows, everyone[distinct], places, place_rows, clash, room)
