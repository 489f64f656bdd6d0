"""Marked values that look as the original did: as common, as precise, and as often shared with similar rows."""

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

_MOST_COLUMNS = 14
NEIGHBOURS = 32
# How much farther than the nearest rows the ones found may be. At 1 a cell takes about a millisecond; at this
# the search seldom leaves the first few leaves of the tree, and marks blend in about as well.
_SLACK = 8.0


@dataclass(frozen=True, repr=False)
class _Axis:
    """Numbers by their rank. Categories as points on a circle, so that equal ones meet and others mostly do not."""

    ordered: Floats | None  # the sample's values; None for categories

    @classmethod
    def of(cls, column: Floats) -> "_Axis":
        return cls(
            None if is_text(column).mean() > 0.5 else np.sort(np.fmax(column, -np.inf))[evenly(len(column), 4096)]
        )

    def place(self, column: Floats) -> Floats:
        """Most values come again and again, so each is placed once."""
        coded = pa.array(np.fmax(column, -np.inf)).dictionary_encode()
        return self._points(np.asarray(coded.dictionary)).take(np.asarray(coded.indices), axis=0)

    def _points(self, filled: Floats) -> Floats:
        if self.ordered is None:
            angle = (mix(np.zeros(len(filled), np.uint64), filled) >> np.uint64(40)) * (2 * np.pi / 2**24)
            return np.column_stack([np.cos(angle), np.sin(angle)])
        ranks = np.searchsorted(self.ordered, filled) + np.searchsorted(self.ordered, filled, "right")
        return ranks[:, None] / (2 * len(self.ordered))


def _centred(points: Floats) -> Floats:
    return np.asarray((points - points.mean(axis=0)) / np.maximum(points.std(axis=0), 1e-12))


class Neighbours:
    def __init__(self, sample: Floats, column: int) -> None:
        """Columns that say more about `column` count for more."""
        self._values, some = sample[:, column], sample[:20_000]
        target = _centred(_Axis.of(some[:, column]).place(some[:, column]))
        options = []
        for other, cells in enumerate(some.T):
            labels_each_row = is_text(cells).mean() > 0.5 and len(np.unique(cells)) > len(cells) / 2
            points = (axis := _Axis.of(cells)).place(cells)
            if other != column and not labels_each_row and points.std(axis=0).max() > 0:
                weight = float(np.abs(_centred(points).T @ target).max()) / len(points)
                options.append((weight * points.std(), other, axis, 0.15 + weight))
        self._axes = [option[1:] for option in sorted(options, key=lambda option: -option[0])[:_MOST_COLUMNS]]
        space = self._space(sample)
        # Identical points would all fall into one leaf of the tree.
        self._tree = KDTree(space + np.random.default_rng(0).uniform(0, 1e-6, space.shape), leafsize=NEIGHBOURS)

    def _space(self, rows: Floats) -> Floats:
        parts = [axis.place(rows[:, column]) * weight for column, axis, weight in self._axes]
        return np.hstack(parts) if parts else np.random.default_rng(1).random((len(rows), 1))

    def values_near(self, rows: Floats, in_sample: Ints) -> Floats:
        """For each row, the values of other rows, nearest first. `in_sample` is its own place there, or -1."""
        count = min(NEIGHBOURS + 1, len(self._values))
        found = np.asarray(self._tree.query(self._space(rows), count, eps=_SLACK)[1]).reshape(len(rows), count)
        others = np.take_along_axis(found, np.argsort(found == in_sample[:, None], axis=1, kind="stable"), axis=1)
        nearest: Ints = others[:, : max(count - 1, 1)]
        return self._values[nearest]


_DRAWS = 8
_MOST_PREFERENCE = 4.0
# The subkeys that `CandidateCells.draws` is asked for.
DRAW_LABELS = [
    ("draw", label, str(index))
    for label, count in (("seen", _DRAWS), ("fresh", _DRAWS), ("order", NEIGHBOURS + _DRAWS))
    for index in range(count)
]


@dataclass(frozen=True, repr=False)
class CandidateCells:
    """Cells of one column that may become key cells."""

    key: keyed.Key
    ids: Blocks
    values: Floats
    nearby: Floats  # a row for each cell: the values that similar rows have
    column: Floats  # a sample of the column, sorted
    unsampled: Bools  # cells that this sample lacks

    def draws(self, label: str, count: int) -> Floats:
        keys = (keyed.derive(self.key, "draw", label, str(index)) for index in range(count))
        return np.column_stack([keyed.uniform(key, self.ids) for key in keys])

    def looks(self, cells: Ints, values: Floats) -> tuple[Ints, Ints, Ints]:
        """If these cells had these values: how common each is, how many similar rows share it, and its decimals."""
        distinct, at = np.unique(values, return_inverse=True)
        others = (np.searchsorted(self.column, distinct, "right") - np.searchsorted(self.column, distinct))[at]
        is_counted = (values == self.values[cells]) & ~self.unsampled[cells]
        return others + ~is_counted, (self.nearby[cells] == values[:, None]).sum(axis=1), decimals_of(distinct)[at]


def _cheapest(options: Floats, costs: Floats) -> Floats:
    """NaN where every cost is infinite."""
    best = np.arange(len(options)), np.argmin(costs, axis=1)
    return np.where(np.isfinite(costs[best]), options[best], np.nan)


def mark_numbers(cells: CandidateCells, limit: Limit, domain: Domain, single: bool, bounds: Bounds) -> Floats:
    """A value on each cell's green side, of the same sign, in the column's range and within `bounds`; else NaN."""
    near, far = (bound[:, None] for bound in change_bounds(cells.values, limit, domain, single))
    old, side = cells.values[:, None], green_side(cells.ids)[:, None]

    def is_inside(values: Floats) -> Bools:
        return np.asarray(domain.spans(values) & ((values < 0) == (old < 0)))

    def reach(side: Floats) -> Floats:
        to_bound = np.minimum(far, np.where(side > 0, bounds[1][:, None] - old, old - bounds[0][:, None]))
        return np.where(is_inside(old + side * np.minimum(near, to_bound)), to_bound, 0)

    # Without room a mark goes the other way, or the extreme values would have half their share of marks.
    side = np.where((reach(side) >= near) | (reach(side) > reach(-side)), side, -side)
    far = reach(side)
    near = np.where(far >= near, near, np.maximum(least_change(near, limit, domain), far / 4))
    low, high = np.sort(np.hstack([old + side * near, old + side * far]), axis=1).T[:, :, None]
    first, last = np.searchsorted(domain.values, low), np.searchsorted(domain.values, high, "right")
    seen = domain.values[
        np.minimum(first + cells.draws("seen", _DRAWS) * (last - first), len(domain.values) - 1).astype(int)
    ]
    fresh = domain.snap(low + cells.draws("fresh", _DRAWS) * (high - low))
    scale = 10.0 ** np.minimum(decimals_of(old), 15)
    as_precise = domain.snap(np.round(fresh[:, :4] * scale) / scale)
    options = np.hstack([cells.nearby, seen, fresh, as_precise, domain.snap(old + side * whole_steps(far, domain))])
    if single:
        options = shortest(options)

    options.sort(axis=1)
    change = (options - old) * side
    valid = (change > 0) & (change >= near) & (change <= far) & is_inside(options)
    valid[:, 1:] &= options[:, 1:] != options[:, :-1]  # each is judged once
    valid[valid] = ~np.isin(options[valid], domain.sentinels)
    cell = np.nonzero(valid)[0]
    common, shared, decimals = cells.looks(cell, options[valid])
    was_common, was_shared, had_decimals = (look[cell] for look in cells.looks(np.arange(len(old)), cells.values))
    costs = np.full(options.shape, np.inf)
    costs[valid] = (
        np.abs(np.log(common / was_common))
        + 1.5 * ((shared > 0) != (was_shared > 0))
        + 0.7 * np.minimum(np.abs(decimals - had_decimals), 3)
        + (1 - change[valid] / far[cell, 0])
    )
    return _cheapest(options, costs)


def mark_categories(cells: CandidateCells, known: Floats) -> Floats:
    """A green category, drawn from similar rows where they have one; NaN where the cell has none."""
    anywhere = cells.column[(cells.draws("seen", _DRAWS) * len(cells.column)).astype(int)]
    options = np.hstack([cells.nearby, anywhere])
    valid = np.isin(options, known) & (options != cells.values[:, None])
    valid &= np.column_stack([is_green_category(cells.ids, np.ascontiguousarray(option)) for option in options.T])
    costs = cells.draws("order", options.shape[1])
    costs[:, -_DRAWS:] += 1
    return _cheapest(options, np.where(valid, costs, np.inf))


def preference(cells: CandidateCells, marked: Floats) -> Floats:
    """Weights under which these marks look, as a group, like the cells that they replace.

    Cells are binned by what a buyer could measure, and each bin should hold as many marks as originals.
    """
    usable, count = ~np.isnan(marked), len(marked)
    both = np.append(cells.values, np.where(usable, marked, cells.values))
    common, shared, decimals = cells.looks(np.tile(np.arange(count), 2), both)
    middle = np.median(np.where(np.isnan(cells.nearby), cells.values[:, None], cells.nearby), axis=1)
    apart = np.abs(both - np.tile(middle, 2)) / np.maximum(np.abs(np.tile(cells.values, 2)), 1e-12)
    bins = np.searchsorted([1, 2, 5], shared, "right")
    for measure in (common, apart, decimals):
        bins = bins * 3 + np.searchsorted(np.quantile(measure[:count], [1 / 3, 2 / 3]), measure)
    originals, marks = (np.bincount(half, usable, bins.max() + 1) + 5 for half in (bins[:count], bins[count:]))
    return np.asarray(np.minimum(originals / marks, _MOST_PREFERENCE)[bins[count:]])
