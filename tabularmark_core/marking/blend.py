"""Marked values that look as the original did: as common, as precise, and as often shared with similar rows."""

from dataclasses import dataclass

import numpy as np

from tabularmark_core import keyed
from tabularmark_core.arrays import Blocks, Bools, Floats, Ints
from tabularmark_core.marking.colours import green_side, is_green_category
from tabularmark_core.marking.plan import Limit
from tabularmark_core.marking.profile import Profile, decimals_of

_DRAWS = 12
_MOST_PREFERENCE = 4.0
_RAKINGS = 12


@dataclass(frozen=True, repr=False)
class Candidates:
    """Cells of one column that may become key cells."""

    key: bytes
    ids: Blocks
    values: Floats
    nearby: Floats  # a row for each cell: the values that similar rows have
    column: Floats  # all values of the column, sorted
    earlier: Floats  # the mark that the last release would put here, or NaN

    def draws(self, label: str, count: int) -> Floats:
        keys = (keyed.derive(self.key, "draw", label, str(index)) for index in range(count))
        return np.column_stack([keyed.uniform(key, self.ids) for key in keys])

    def occurrences(self, options: Floats) -> Ints:
        return np.searchsorted(self.column, options, "right") - np.searchsorted(self.column, options)

    def shared(self, options: Floats) -> Ints:
        return np.column_stack([(self.nearby == option[:, None]).sum(axis=1) for option in options.T])


def _cheapest(options: Floats, costs: Floats, valid: Bools) -> Floats:
    """The first option is the last release's, which stays whenever it still can."""
    costs[:, 0] = -1
    best = np.argmin(np.where(valid, costs, np.inf), axis=1)
    return np.where(valid.any(axis=1), options[np.arange(len(options)), best], np.nan)


def mark_numbers(cells: Candidates, limit: Limit, profile: Profile, single: bool) -> Floats:
    """A value on each cell's green side, inside the column's range; NaN where there is none."""
    old, side = cells.values[:, None], green_side(cells.ids)[:, None]
    allowed = limit.allowed(cells.values)[:, None]
    # The slack lets 61.5 + 0.3 pass as a change of 0.3. float32 needs room for its own rounding instead.
    far = allowed + (-np.abs(old) * 2e-7 if single else np.minimum(np.abs(old) * 1e-15 + 1e-13, 5e-10))
    steps = np.floor(far / profile.step) * profile.step if profile.step else far
    near = np.minimum(allowed / 2, steps) * (1 - 1e-9)
    low, high = np.sort(np.hstack([old + side * near, old + side * far]), axis=1).T[:, :, None]
    first, last = np.searchsorted(profile.values, low), np.searchsorted(profile.values, high, "right")
    seen = profile.values[
        np.minimum(first + cells.draws("seen", _DRAWS) * (last - first), len(profile.values) - 1).astype(int)
    ]
    fresh = profile.snap(low + cells.draws("fresh", _DRAWS) * (high - low))
    scale = 10.0 ** np.minimum(decimals_of(old), 15)
    as_precise = profile.snap(np.round(fresh[:, :4] * scale) / scale)
    options = np.hstack(
        [cells.earlier[:, None], cells.nearby, seen, fresh, as_precise, profile.snap(old + side * steps)]
    )
    if single:
        options = options.astype(np.float32).astype(str).astype(np.float64)

    change = (options - old) * side
    valid = (change > 0) & (change >= near) & (change <= far) & ((options < 0) == (old < 0))
    valid &= (options >= profile.values[0]) & (options <= profile.values[-1]) & ~np.isin(options, profile.sentinels)
    options = np.where(valid, options, old)
    costs = (
        np.abs(np.log((cells.occurrences(options) + 1) / cells.occurrences(old)))
        + 1.5 * ((cells.shared(options) > 0) != (cells.shared(old) > 0))
        + 0.7 * np.minimum(np.abs(decimals_of(options) - decimals_of(old)), 3)
        + (1 - np.abs(options - old) / np.maximum(far, 1e-300)).clip(0, 1)
    )
    return _cheapest(options, costs, valid)


def mark_categories(cells: Candidates, known: Floats) -> Floats:
    """A green category, drawn from similar rows where they have one; NaN where the cell has none."""
    anywhere = cells.column[(cells.draws("seen", _DRAWS) * len(cells.column)).astype(int)]
    options = np.hstack([cells.earlier[:, None], cells.nearby, anywhere])
    valid = np.isin(options, known) & (options != cells.values[:, None])
    valid &= np.column_stack([is_green_category(cells.ids, np.ascontiguousarray(option)) for option in options.T])
    costs = cells.draws("order", options.shape[1])
    costs[:, -_DRAWS:] += 1
    return _cheapest(options, costs, valid)


def _bins(cells: Candidates, both: Floats, categorical: bool) -> list[Ints]:
    """Ways to bin a cell, as it was and as marked, by what a buyer could measure."""
    bins = np.searchsorted([1, 2, 4, 8, 14, 22] if categorical else [1, 2, 5], cells.shared(both), "right")
    if categorical:
        return [bins, np.unique(both, return_inverse=True)[1].reshape(both.shape)]
    middle = np.median(np.where(np.isnan(cells.nearby), both[:, :1], cells.nearby), axis=1, keepdims=True)
    commonness = cells.occurrences(both) + np.array([0, 1])
    for measure in (commonness, np.abs(both - middle) / np.maximum(np.abs(both[:, :1]), 1e-12), decimals_of(both)):
        bins = bins * 3 + np.searchsorted(np.quantile(measure[:, 0], [1 / 3, 2 / 3]), measure)
    return [bins]


def preference(cells: Candidates, marked: Floats, categorical: bool) -> Floats:
    """Weights under which the chosen marks look, as a group, like the column's own cells.

    Each bin should hold as many marks as originals. Each category should also give up its fair share of key cells,
    and so about as many as it gains. The weights are raked towards all of these in turn.
    """
    usable = ~np.isnan(marked)
    binnings = _bins(cells, np.column_stack([cells.values, np.where(usable, marked, cells.values)]), categorical)
    margins = [(bins[:, 0], bins[:, 1]) for bins in binnings]
    margins += [(binnings[1][:, 0], binnings[1][:, 0])] if categorical else []
    weights = usable.astype(np.float64)
    for _ in range(_RAKINGS if categorical else 1):
        for originals, chosen in margins:
            size = max(originals.max(), chosen.max()) + 1
            ratios = (np.bincount(originals, minlength=size) + 5) / (np.bincount(chosen, weights, size) + 5)
            weights = np.minimum(weights * ratios[chosen] ** (0.5 if categorical else 1), _MOST_PREFERENCE)
    return weights
