"""Marked values that look as the original did: as common, as precise, and as often shared with similar rows."""

from dataclasses import dataclass

import numpy as np

from tabularmark_core import keyed
from tabularmark_core.arrays import Blocks, Bools, Floats, Ints
from tabularmark_core.marking.colours import green_side, is_green_category
from tabularmark_core.marking.neighbours import NEIGHBOURS
from tabularmark_core.marking.plan import Limit
from tabularmark_core.marking.profile import Profile, decimals_of
from tabularmark_core.marking.rules.base import Bounds

_DRAWS = 8
_MOST_PREFERENCE = 4.0
# The subkeys that `Candidates.draws` is asked for.
DRAW_LABELS = [
    ("draw", label, str(index))
    for label, count in (("seen", _DRAWS), ("fresh", _DRAWS), ("order", NEIGHBOURS + _DRAWS))
    for index in range(count)
]


@dataclass(frozen=True, repr=False)
class Candidates:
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


def change_bounds(values: Floats, limit: Limit, profile: Profile, single: bool) -> tuple[Floats, Floats]:
    """The least and the most that a mark moves each value. Steps under half of the limit would drown in noise."""
    allowed = limit.allowed(values)
    # The slack lets 61.5 + 0.3 pass as a change of 0.3. float32 needs room for its own rounding instead.
    far = allowed + (-np.abs(values) * 2e-7 if single else np.minimum(np.abs(values) * 1e-15 + 1e-13, 5e-10))
    return np.minimum(allowed / 2, _whole_steps(far, profile)) * (1 - 1e-9), far


def least_change(near: Floats, limit: Limit, profile: Profile) -> Floats:
    """Where a rule leaves no room for a mark of the usual size. Leakers add noise to numbers, but seldom to times."""
    return np.minimum(near, np.maximum(0 if limit.is_time else near / 5, profile.step * (1 - 1e-9)))


def _whole_steps(sizes: Floats, profile: Profile) -> Floats:
    return np.floor(sizes / profile.step) * profile.step if profile.step else sizes


def mark_numbers(cells: Candidates, limit: Limit, profile: Profile, single: bool, bounds: Bounds) -> Floats:
    """A value on each cell's green side, of the same sign, in the column's range and within `bounds`; else NaN."""
    near, far = (bound[:, None] for bound in change_bounds(cells.values, limit, profile, single))
    old, side = cells.values[:, None], green_side(cells.ids)[:, None]

    def is_inside(values: Floats) -> Bools:
        return np.asarray(profile.spans(values) & ((values < 0) == (old < 0)))

    def room(side: Floats) -> Floats:
        to_bound = np.minimum(far, np.where(side > 0, bounds[1][:, None] - old, old - bounds[0][:, None]))
        return np.where(is_inside(old + side * np.minimum(near, to_bound)), to_bound, 0)

    # Without room a mark goes the other way, or the extreme values would have half their share of marks.
    side = np.where((room(side) >= near) | (room(side) > room(-side)), side, -side)
    far = room(side)
    near = np.where(far >= near, near, np.maximum(least_change(near, limit, profile), far / 4))
    low, high = np.sort(np.hstack([old + side * near, old + side * far]), axis=1).T[:, :, None]
    first, last = np.searchsorted(profile.values, low), np.searchsorted(profile.values, high, "right")
    seen = profile.values[
        np.minimum(first + cells.draws("seen", _DRAWS) * (last - first), len(profile.values) - 1).astype(int)
    ]
    fresh = profile.snap(low + cells.draws("fresh", _DRAWS) * (high - low))
    scale = 10.0 ** np.minimum(decimals_of(old), 15)
    as_precise = profile.snap(np.round(fresh[:, :4] * scale) / scale)
    options = np.hstack([cells.nearby, seen, fresh, as_precise, profile.snap(old + side * _whole_steps(far, profile))])
    if single:
        options = options.astype(np.float32).astype(str).astype(np.float64)

    options.sort(axis=1)
    change = (options - old) * side
    valid = (change > 0) & (change >= near) & (change <= far) & is_inside(options)
    valid[:, 1:] &= options[:, 1:] != options[:, :-1]  # each is judged once
    valid[valid] = ~np.isin(options[valid], profile.sentinels)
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


def mark_categories(cells: Candidates, known: Floats) -> Floats:
    """A green category, drawn from similar rows where they have one; NaN where the cell has none."""
    anywhere = cells.column[(cells.draws("seen", _DRAWS) * len(cells.column)).astype(int)]
    options = np.hstack([cells.nearby, anywhere])
    valid = np.isin(options, known) & (options != cells.values[:, None])
    valid &= np.column_stack([is_green_category(cells.ids, np.ascontiguousarray(option)) for option in options.T])
    costs = cells.draws("order", options.shape[1])
    costs[:, -_DRAWS:] += 1
    return _cheapest(options, np.where(valid, costs, np.inf))


def preference(cells: Candidates, marked: Floats) -> Floats:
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
