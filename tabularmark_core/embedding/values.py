"""Marked values that look as the original did: as common, as precise, and as often shared with similar rows.

A number moves up or down, as its secret says, by between half its limit and all of it. Where a rule leaves less room,
it moves by as little as a tenth. It keeps the column's range, sign and precision. A category becomes one that similar
rows have. Of several options, the one that blends in best wins.
"""

from dataclasses import dataclass

import numpy as np
import pyarrow as pa
from scipy.spatial import KDTree

from tabularmark_core import keyed
from tabularmark_core.arrays import Blocks, Bools, Floats, Ints, evenly, mix
from tabularmark_core.codebook.marks import green_side, is_green_category
from tabularmark_core.constraints.domain import Domain, decimals_of, shortest
from tabularmark_core.constraints.plan import Limit, change_bounds, least_change, whole_steps
from tabularmark_core.constraints.rules import Bounds
from tabularmark_core.tables.cells.values import is_text

# The search for similar rows.
_NEIGHBOURS = 32
_MOST_COLUMNS = 14  # those that say most about the marked one. A k-d tree is slow in many dimensions
_WEIGHED_ROWS = 20_000  # from which the columns' weights are learnt
_LEAST_WEIGHT = 0.15  # so that a column counts though it is not correlated with the marked one
_RANKED_VALUES = 4096  # against which a number's rank is measured
# How much farther than the nearest rows the ones found may be. At 1 a cell takes about a millisecond; at this
# the search seldom leaves the first few leaves of the tree, and marks blend in about as well.
_SLACK = 8.0
_FIRST_LEAF = 1e9  # so much slack that a search ends in the leaf where it begins

# The options for a cell's marked value, besides those of similar rows.
_DRAWS = 8  # of values that the column has, and as many of fresh ones
_ROUNDED_DRAWS = 4  # of the fresh ones are also tried with the decimals of the original
_MOST_DECIMALS = 15  # that a double holds
# The subkeys that `CandidateCells.draws` is asked for.
DRAW_LABELS = [
    *(("draw", "seen", str(index)) for index in range(_DRAWS)),
    *(("draw", "fresh", str(index)) for index in range(_DRAWS)),
    *(("draw", "order", str(index)) for index in range(_NEIGHBOURS + _DRAWS)),
]

# What an option costs for looking unlike the original. Being e times as common, or as rare, costs 1.
_SHARING_COST = 1.5  # similar rows have one of the two values, and not the other
_DECIMAL_COST = 0.7  # for each decimal more or less ...
_MOST_COSTED_DECIMALS = 3  # ... up to so many

# The weights by which candidates are preferred.
_SHARING_BINS = [1, 2, 5]  # similar rows that have the value: none, one, up to four, or more
_PSEUDO_COUNT = 5  # is added to each bin, so that a nearly empty one gives no extreme weight
_MOST_PREFERENCE = 4.0


@dataclass(frozen=True, repr=False)
class _Axis:
    """Turns one column into coordinates.

    A number becomes its rank. Categories become points on a circle, so that equal ones meet and others mostly do not.
    """

    ordered: Floats | None  # some of the sample's values; None for categories

    @classmethod
    def of(cls, column: Floats) -> "_Axis":
        if _is_mostly_text(column):
            return cls(None)
        return cls(np.sort(np.fmax(column, -np.inf))[evenly(len(column), _RANKED_VALUES)])

    def coordinates(self, column: Floats) -> Floats:
        """Returns the shape (rows, 1) for numbers, and (rows, 2) for categories. An empty cell ranks lowest."""
        # Most values come again and again, so each is placed once.
        coded = pa.array(np.fmax(column, -np.inf)).dictionary_encode()
        return self._points(np.asarray(coded.dictionary)).take(np.asarray(coded.indices), axis=0)

    def _points(self, values: Floats) -> Floats:
        if self.ordered is None:
            top_24_bits = mix(np.zeros(len(values), np.uint64), values) >> np.uint64(40)
            angle = top_24_bits * (2 * np.pi / 2**24)
            return np.column_stack([np.cos(angle), np.sin(angle)])
        twice_mid_ranks = np.searchsorted(self.ordered, values) + np.searchsorted(self.ordered, values, "right")
        return twice_mid_ranks[:, None] / (2 * len(self.ordered))


def _is_mostly_text(column: Floats) -> bool:
    return bool(is_text(column).mean() > 0.5)


def _standardised(points: Floats) -> Floats:
    return np.asarray((points - points.mean(axis=0)) / np.maximum(points.std(axis=0), 1e-12))


def _weighted_axes(rows: Floats, column: int) -> list[tuple[int, _Axis, float]]:
    """Returns the other columns that say most about `column`, each with its axis and its weight.

    The weight grows with the correlation of their coordinates, which for two numbers is Spearman's.
    """
    target = _standardised(_Axis.of(rows[:, column]).coordinates(rows[:, column]))
    axes = []
    relevance = {}
    for other, cells in enumerate(rows.T):
        labels_each_row = _is_mostly_text(cells) and len(np.unique(cells)) > len(cells) / 2
        axis = _Axis.of(cells)
        points = axis.coordinates(cells)
        if other != column and not labels_each_row and points.std(axis=0).max() > 0:
            correlation = float(np.abs(_standardised(points).T @ target).max()) / len(points)
            relevance[other] = correlation * points.std()
            axes.append((other, axis, _LEAST_WEIGHT + correlation))
    axes.sort(key=lambda entry: -relevance[entry[0]])
    return axes[:_MOST_COLUMNS]


class Neighbours:
    """Finds the values that similar rows have in one column, by an approximate search of a k-d tree over the others."""

    def __init__(self, sample: Floats, column: int) -> None:
        self._axes = _weighted_axes(sample[:_WEIGHED_ROWS], column)
        points = self._coordinates(sample)
        # Identical points would all fall into one leaf of the tree.
        points = points + np.random.default_rng(0).uniform(0, 1e-6, points.shape)
        # A search mostly waits for memory, so the tree is built again with each leaf's points side by side.
        self._sample_rows = KDTree(points, leafsize=_NEIGHBOURS).indices
        self._tree = KDTree(points[self._sample_rows], leafsize=_NEIGHBOURS)
        self._values = sample[self._sample_rows, column]

    def values_near(self, rows: Floats, in_sample: Ints) -> Floats:
        """Returns the values of other rows, nearest first, in the shape (rows, neighbours).

        `in_sample` is each row's place in the sample, or -1. A row is not counted among its neighbours.
        """
        count = min(_NEIGHBOURS + 1, len(self._values))
        points = self._coordinates(rows)
        by_leaf = np.argsort(self._tree.query(points, eps=_FIRST_LEAF)[1])  # so each search reads what the last one did
        found = np.empty((len(rows), count), np.int64)
        found[by_leaf] = np.reshape(self._tree.query(points[by_leaf], count, eps=_SLACK)[1], found.shape)
        itself_last = np.argsort(self._sample_rows[found] == in_sample[:, None], axis=1, kind="stable")
        nearest: Ints = np.take_along_axis(found, itself_last, axis=1)[:, : max(count - 1, 1)]
        return np.asarray(self._values[nearest])

    def _coordinates(self, rows: Floats) -> Floats:
        if not self._axes:  # no column tells rows apart, so any will do as neighbours
            return np.random.default_rng(1).random((len(rows), 1))
        return np.hstack([axis.coordinates(rows[:, column]) * weight for column, axis, weight in self._axes])


@dataclass(frozen=True, repr=False)
class CandidateCells:
    """Cells of one column that may become key cells."""

    key: keyed.Key
    ids: Blocks  # shape (cells, 2)
    values: Floats  # shape (cells,)
    nearby: Floats  # shape (cells, neighbours): the values that similar rows have
    column: Floats  # a sample of the column, sorted
    unsampled: Bools  # shape (cells,): that sample lacks the cell

    def draws(self, label: str, count: int) -> Floats:
        """Returns keyed numbers in [0, 1), in the shape (cells, count)."""
        keys = [keyed.derive(self.key, "draw", label, str(index)) for index in range(count)]
        return np.column_stack([keyed.uniform(key, self.ids) for key in keys])

    def appearance(self, cells: Ints, values: Floats) -> tuple[Ints, Ints, Ints]:
        """Returns what a buyer could measure if these cells had these values, each in the shape of `cells`.

        That is how often the value would stand in the sample, how many similar rows share it, and its decimals.
        """
        distinct, index = np.unique(values, return_inverse=True)
        in_sample = (np.searchsorted(self.column, distinct, "right") - np.searchsorted(self.column, distinct))[index]
        counts_itself = (values == self.values[cells]) & ~self.unsampled[cells]
        frequency = np.where(counts_itself, in_sample, in_sample + 1)
        sharing = (self.nearby[cells] == values[:, None]).sum(axis=1)
        return frequency, sharing, decimals_of(distinct)[index]


@dataclass(frozen=True, repr=False)
class _Room:
    """Where each cell's mark may lie. Each array has the shape (cells, 1)."""

    side: Floats  # 1 above the original, -1 below
    near: Floats  # the least change
    far: Floats  # the greatest


def mark_numbers(cells: CandidateCells, limit: Limit, domain: Domain, single: bool, bounds: Bounds) -> Floats:
    """Returns a marked value for each cell, or NaN where there is none. `single` says that the column is float32.

    The value has the original's sign, and lies in the column's range and within `bounds`. It is on the cell's green
    side, if there is room.
    """
    room = _room_for_marks(cells, limit, domain, single, bounds)
    options = _number_options(cells, domain, room)
    if single:
        options = shortest(options)
    options.sort(axis=1)

    old = cells.values[:, None]
    change = (options - old) * room.side
    valid = (change > 0) & (change >= room.near) & (change <= room.far) & _is_plausible(options, old, domain)
    valid[:, 1:] &= options[:, 1:] != options[:, :-1]  # each is judged once
    valid[valid] = ~np.isin(options[valid], domain.sentinels)
    cell_of_option = np.nonzero(valid)[0]
    # A larger mark outlasts more noise, so a smaller one costs more.
    unused_room = 1 - change[valid] / room.far[cell_of_option, 0]
    costs = np.full(options.shape, np.inf)
    costs[valid] = _unlikeness(cells, cell_of_option, options[valid]) + unused_room
    return _cheapest(options, costs)


def _is_plausible(values: Floats, old: Floats, domain: Domain) -> Bools:
    """Says whether each value lies in the column's range and has the sign of its original."""
    return np.asarray(domain.spans(values) & ((values < 0) == (old < 0)))


def _room_for_marks(cells: CandidateCells, limit: Limit, domain: Domain, single: bool, bounds: Bounds) -> _Room:
    near, far = change_bounds(cells.values, limit, domain, single)
    near, far = near[:, None], far[:, None]
    low, high = bounds
    old = cells.values[:, None]

    def room_towards(side: Floats) -> Floats:
        to_bound = np.minimum(far, np.where(side > 0, high[:, None] - old, old - low[:, None]))
        least_moved = old + side * np.minimum(near, to_bound)
        return np.where(_is_plausible(least_moved, old, domain), to_bound, 0)

    # Without room a mark goes the other way, or the extreme values would have half their share of marks.
    green = green_side(cells.ids)[:, None]
    green_room = room_towards(green)
    side = np.where((green_room >= near) | (green_room > room_towards(-green)), green, -green)
    room = room_towards(side)
    near_if_cramped = np.maximum(least_change(near, limit, domain), room / 4)
    return _Room(side, near=np.where(room >= near, near, near_if_cramped), far=room)


def _number_options(cells: CandidateCells, domain: Domain, room: _Room) -> Floats:
    """Returns values to choose from, in the shape (cells, options). Not all of them lie in the cell's room.

    They are those of similar rows, some that the column has, some fresh ones, and the farthest that the limit allows.
    """
    old = cells.values[:, None]
    ends = np.sort(np.hstack([old + room.side * room.near, old + room.side * room.far]), axis=1)
    low, high = ends[:, :1], ends[:, 1:]
    first = np.searchsorted(domain.values, low)
    last = np.searchsorted(domain.values, high, "right")
    drawn = np.minimum(first + cells.draws("seen", _DRAWS) * (last - first), len(domain.values) - 1)
    seen = domain.values[drawn.astype(int)]
    fresh = domain.snap(low + cells.draws("fresh", _DRAWS) * (high - low))
    scale = 10.0 ** np.minimum(decimals_of(old), _MOST_DECIMALS)
    as_precise = domain.snap(np.round(fresh[:, :_ROUNDED_DRAWS] * scale) / scale)
    farthest = domain.snap(old + room.side * whole_steps(room.far, domain))
    return np.hstack([cells.nearby, seen, fresh, as_precise, farthest])


def _unlikeness(cells: CandidateCells, cell_of_option: Ints, options: Floats) -> Floats:
    """Returns how unlike its cell's original each option looks, in the shape (options,). 0 is alike in all respects.

    An option that is half as common as the original, and has one more decimal, costs log 2 + 0.7 = 1.39.
    """
    frequency, sharing, decimals = cells.appearance(cell_of_option, options)
    old_frequency, old_sharing, old_decimals = cells.appearance(np.arange(len(cells.values)), cells.values)
    frequency_cost = np.abs(np.log(frequency / old_frequency[cell_of_option]))
    sharing_cost = np.where((sharing > 0) != (old_sharing[cell_of_option] > 0), _SHARING_COST, 0.0)
    decimals_apart = np.minimum(np.abs(decimals - old_decimals[cell_of_option]), _MOST_COSTED_DECIMALS)
    return np.asarray(frequency_cost + sharing_cost + _DECIMAL_COST * decimals_apart)


def mark_categories(cells: CandidateCells, known: Floats) -> Floats:
    """Returns a green one of the `known` categories for each cell, or NaN. Those of similar rows come first."""
    anywhere = cells.column[(cells.draws("seen", _DRAWS) * len(cells.column)).astype(int)]
    options = np.hstack([cells.nearby, anywhere])
    valid = np.isin(options, known) & (options != cells.values[:, None])
    valid &= np.column_stack([is_green_category(cells.ids, np.ascontiguousarray(option)) for option in options.T])
    costs = cells.draws("order", options.shape[1])
    costs[:, -_DRAWS:] += 1  # a draw is under 1, so these lose to any similar row's
    return _cheapest(options, np.where(valid, costs, np.inf))


def _cheapest(options: Floats, costs: Floats) -> Floats:
    """Returns each cell's cheapest option, or NaN where every cost is infinite. Both are (cells, options)."""
    best = np.arange(len(options)), np.argmin(costs, axis=1)
    return np.where(np.isfinite(costs[best]), options[best], np.nan)


def preference(cells: CandidateCells, marked: Floats) -> Floats:
    """Returns a weight for each mark, under which the marks look, as a group, like the cells that they replace.

    This is importance weighting by a ratio of histograms. Cells are binned by what a buyer could measure, and each bin
    should hold as many marks as originals. A mark in a bin of 35 originals and 15 marks weighs (35 + 5) / (15 + 5) = 2.
    """
    has_mark = ~np.isnan(marked)
    count = len(marked)
    # Each of these has the originals, and then the marks.
    values = np.append(cells.values, np.where(has_mark, marked, cells.values))
    frequency, sharing, decimals = cells.appearance(np.tile(np.arange(count), 2), values)
    local_median = np.median(np.where(np.isnan(cells.nearby), cells.values[:, None], cells.nearby), axis=1)
    distance = np.abs(values - np.tile(local_median, 2)) / np.maximum(np.abs(np.tile(cells.values, 2)), 1e-12)

    bins = np.searchsorted(_SHARING_BINS, sharing, "right")
    for measure in (frequency, distance, decimals):
        terciles = np.quantile(measure[:count], [1 / 3, 2 / 3])
        bins = bins * 3 + np.searchsorted(terciles, measure)
    originals = np.bincount(bins[:count], has_mark, bins.max() + 1) + _PSEUDO_COUNT
    marks = np.bincount(bins[count:], has_mark, bins.max() + 1) + _PSEUDO_COUNT
    return np.asarray(np.minimum(originals / marks, _MOST_PREFERENCE)[bins[count:]])
