"""How a column was disturbed: the density of a cell's error in a true match, which Fellegi and Sunter call m.

It is learnt from control cells, as a histogram over bins that grow geometrically. Nothing is assumed of its form, but
that it falls with the size of the error.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.optimize import isotonic_regression

from tabularmark_core.arrays import Floats, Ints
from tabularmark_core.linkage.reference import Column, is_key
from tabularmark_core.tables.cells.values import numbers_only

_GROWTH = 2**0.25  # from one bin of errors to the next
_RELATIVE_EDGES = 1e-8 * _GROWTH ** np.arange(124)  # up to about 18 times the value
SMALLEST_SCALE = 20  # in steps. A relative error is a share of the value, or of this much if the value is near zero
_DROPPED_BITS = np.uint64(48)  # of a double. The rest cut each doubling of its size into 16 slots

# How many cells' worth of doubt is spread over all bins, so that an error that was never seen is still possible.
# With much more, a teaser's few matched rows would not show that it is verbatim.
_DOUBT = 0.2
# With fewer control cells than this, key cells are learnt from too. They are a poorer guide: colluders disturb them.
_FEW_CONTROLS = 60
_ROUNDS_WITH_KEY_CELLS = 4
# With a greater share of changed cells, errors that grow with the value are tried too. Without that, noise of 10% of
# each value leaves half the evidence.
_MAY_BE_RELATIVE = 0.3
PRIOR_BLANK = 0.02  # the share of cells that are taken to be emptied, before matched rows have shown it
_HEAVY = 0.08  # the median error of heavy noise, as a share of the spread

# How well some pairs of cells fit, where 1 is a perfect fit.
_ODD_KEY_CELL = 0.003  # a key cell that shows neither of its values, nor anything between
_FILLED_IN = 0.05  # a value where the source has none
_EMPTIED_AT_BEST = 0.3  # no value where the source has one, however many cells were emptied


@dataclass(frozen=True, repr=False)
class Noise:
    """The distribution of one column's errors. A nominal column has two bins, for equal and for unequal cells."""

    column: Column
    relative: bool  # errors grow with the value, and the edges are shares of it
    edges: Floats  # the upper bound of each bin
    shares: Floats  # of the cells that are not empty, in each bin
    blank: float  # the share of cells that were emptied
    changed: float = 0.0  # the share of control cells that were seen to differ

    @classmethod
    def unknown(cls, column: Column, blank: float) -> "Noise":
        """Returns the prior for before any row is matched: often exact, else any small size is as likely as another."""
        edges = _edges(column, relative=False)
        if column.nominal:
            return cls(column, False, edges, np.array([0.9, 0.1]), blank)
        # The shares are about even from 0.3% to 10% of the spread, and taper off on both sides.
        shares = 1 / (1 + (edges / (0.1 * column.spread)) ** 1.5) * np.minimum(edges / (0.003 * column.spread), 1)
        shares *= 0.6 / shares.sum()
        shares[0] += 0.4
        return cls(column, False, edges, _falling(shares, edges), blank)

    @classmethod
    def heavy(cls, column: Column, blank: float) -> "Noise":
        """Returns the prior for when small errors have matched no row, as after strong noise or coarse bins."""
        if column.nominal:
            return cls.unknown(column, blank)
        edges = _edges(column, relative=False)
        below = np.arctan(edges / (_HEAVY * column.spread))  # Cauchy's law, as the outer bins may be far off
        return cls(column, False, edges, np.diff(below, prepend=0) / below[-1], blank)

    @classmethod
    def fit(cls, column: Column, original: Floats, marked: Floats, seen: Floats, trust: Floats) -> "Noise":
        """Learns the noise from matched cells. Each array has an item for each pair, and `trust` is its weight.

        Where control cells are few, key cells count too. It is not known which of its two values the copy had, so
        expectation-maximisation counts each as far as it is likely.
        """
        keys = is_key(original, marked)
        controls = ~np.isnan(original) & ~keys
        if controls.sum() >= _FEW_CONTROLS or not keys.any():
            return cls._from_errors(column, original[controls], seen[controls], trust[controls])
        usable = controls | keys
        both_values = np.append(original[usable], marked[keys])
        seen_for_both = np.append(seen[usable], seen[keys])
        noise = cls.unknown(column, PRIOR_BLANK)
        for _ in range(_ROUNDS_WITH_KEY_CELLS):
            as_original = noise.fit_of(original, seen)
            as_marked = noise.fit_of(marked, seen)
            carried = np.where(keys, as_marked / (as_original + as_marked), 0)
            weights = np.append((trust * (1 - carried))[usable], (trust * carried)[keys])
            noise = cls._from_errors(column, both_values, seen_for_both, weights)
        return noise

    @classmethod
    def _from_errors(cls, column: Column, copied: Floats, seen: Floats, weights: Floats) -> "Noise":
        """Returns the weighted histogram of the errors, absolute or relative, whichever makes them likelier."""
        filled = ~np.isnan(seen)
        blank = float(weights[~filled].sum() + _DOUBT / 10) / (weights.sum() + _DOUBT)
        copied, seen, weights = copied[filled], seen[filled], weights[filled]
        changed = float(weights @ column.differ(copied, seen) / max(weights.sum(), 1e-9))

        def histogram(relative: bool) -> "Noise":
            edges = _edges(column, relative)
            empty = cls(column, relative, edges, np.zeros(len(edges)), blank)
            counts = np.bincount(empty._bins(copied, seen), weights, len(edges)) + _DOUBT / len(edges)
            return cls(column, relative, edges, _falling(counts / counts.sum(), edges), blank, changed)

        candidates = [histogram(relative=False)]
        if not column.nominal and changed > _MAY_BE_RELATIVE:
            candidates.append(histogram(relative=True))
        return max(candidates, key=lambda noise: float(weights @ np.log(noise.density(copied, seen))))

    def scale(self, values: Floats) -> Floats | float:
        """Returns the unit in which the errors of these values are measured, which is 1 unless they are relative."""
        return np.maximum(np.abs(values), SMALLEST_SCALE * self.column.step) if self.relative else 1.0

    def size(self, share: float) -> float:
        """Returns the error that this share of cells stay under."""
        last_bin = min(int(np.searchsorted(np.cumsum(self.shares), share)), len(self.edges) - 1)
        return float(self.edges[last_bin])

    @cached_property
    def exact(self) -> float:
        """The share of cells that are as they were."""
        typical = float(np.median(np.abs(self.column.values))) if self.relative else 1.0
        return float(self.shares[self.edges * typical <= self.column.step * 0.51].sum())

    def kept_together(self, width: float) -> float:
        """Returns the chance that a cell and its disturbed self fall into one bucket of this width; 0 means exactly."""
        if width == 0 or self.column.nominal:
            together = 0.0 if self.relative else float(self.shares[0])
        else:
            middles = self.edges - np.diff(self.edges, prepend=0) / 2
            together = float(self.shares @ np.maximum(1 - middles / width, 0))
        return together * (1 - self.blank)

    def disturb(self, cells: Floats, random: np.random.Generator) -> Floats:
        """Returns these cells as the suspect might show them, with errors and blanks drawn from this noise."""
        column = self.column
        bins = np.minimum(np.searchsorted(np.cumsum(self.shares), random.random(len(cells))), len(self.edges) - 1)
        can_change = ~np.isnan(cells if column.nominal else numbers_only(cells))
        hit = np.flatnonzero((bins > 0) & can_change)
        disturbed = cells.copy()
        if column.nominal:
            disturbed[hit] = random.choice(column.values, len(hit))
        else:
            sizes = random.uniform(self.edges[bins[hit] - 1], self.edges[bins[hit]]) * self.scale(cells[hit])
            disturbed[hit] += np.rint(sizes / column.step) * column.step * random.choice([-1, 1], len(hit))
        disturbed[random.random(len(cells)) < self.blank] = np.nan
        return disturbed

    def density(self, copied: Floats, seen: Floats) -> Floats:
        """Returns the density of reading `seen` where the copy had `copied`. Neither may be empty."""
        return self._densities[self._bins(copied, seen)] / self.scale(copied)

    def by_chance(self, seen: Floats) -> Floats:
        """Returns the density of reading `seen` in a row that has nothing to do with ours."""
        column = self.column
        if column.nominal:
            return np.minimum(column.share_near(seen, 0), 1e3 * column.collision)
        width = np.maximum(self.size(0.5) * self.scale(seen), column.spread / 50)
        return np.asarray(column.share_near(seen, width) / (2 * width))

    def fit_of(self, copied: Floats, seen: Floats) -> Floats:
        """Returns the density as a share of its peak, so 1 for a perfect fit. Cells may be empty.

        Two empty cells fit perfectly, and a cell that is empty on one side fits as well as a middling one.
        """
        fit: Floats = self._densities[self._bins(copied, seen)] / self._densities[0]
        was_empty = np.isnan(copied)
        is_empty = np.isnan(seen)
        if was_empty.any() or is_empty.any():
            if_alike = np.where(was_empty, 1, fit)
            if_one_is_empty = np.where(was_empty, _FILLED_IN, min(_EMPTIED_AT_BEST, self.blank * 2))
            fit = np.where(was_empty == is_empty, if_alike, if_one_is_empty)
        return fit

    def log_fit(self, original: Floats, marked: Floats, seen: Floats) -> Floats:
        """Returns each cell's part in its pair's score, where 0 is a perfect fit. A key cell may have either value."""
        fit = self.fit_of(original, seen)
        keys = np.flatnonzero(is_key(original, marked))
        original, marked, seen = original[keys], marked[keys], seen[keys]
        # Colluders average or blank the key cells in which they differ, so that is no reason to doubt the row.
        may_be_merged = np.isnan(seen)
        if not self.column.nominal:
            may_be_merged |= (seen - original) * (seen - marked) < 0
        either = np.maximum(fit[keys], self.fit_of(marked, seen))
        fit[keys] = np.maximum(either, np.where(may_be_merged, 1, _ODD_KEY_CELL))
        return np.log(fit)

    def _bins(self, copied: Floats, seen: Floats) -> Ints:
        if self.column.nominal:
            return np.asarray(copied != seen, np.int64)
        # On a grid, an error of zero stands for anything under half a step.
        errors = np.maximum(np.abs(copied - seen), self.column.step / 4) / self.scale(copied)
        return self._bins_by_size.of(errors)

    @cached_property
    def _bins_by_size(self) -> "Bins":
        return Bins(self.edges)

    @cached_property
    def _densities(self) -> Floats:
        """The density in each bin. It is halved, since an error may have either sign."""
        return self.shares / np.diff(self.edges, prepend=0) / 2


def _edges(column: Column, relative: bool) -> Floats:
    """Returns the upper bounds of the error bins. Absolute ones lie halfway between points of the column's grid."""
    if column.nominal:
        other_values = max(1 / column.collision - 1, 0.5)
        return np.array([0.5, 0.5 + other_values / 2])
    if relative:
        return _RELATIVE_EDGES
    span_in_steps = max(float(np.ptp(column.values)), 10 * column.spread) / column.step
    powers = np.arange(np.log(span_in_steps + 2) / np.log(_GROWTH) + 2)
    return (np.unique(np.round(_GROWTH**powers)) - 0.5) * column.step


def _falling(shares: Floats, edges: Floats) -> Floats:
    """Returns the bins' shares under Grenander's estimate: the nearest density that never rises.

    In bins of one width, the shares (0.5, 0.1, 0.4) become (0.5, 0.25, 0.25).
    """
    widths = np.diff(edges, prepend=0)
    return np.asarray(isotonic_regression(shares / widths, weights=widths, increasing=False).x * widths)


class Bins:
    """Sorts sizes into bins as a binary search of their upper `edges` would, in a tenth of the time.

    Comparing noised rows does that for every cell that differs. The leading bits of a double give its slot, and a table
    gives the bin in which that slot starts. Each edge must be over a sixteenth above the one before, so that no slot
    has two. The last bin takes all that is left.
    """

    def __init__(self, edges: Floats) -> None:
        self._first_slot, last_slot = _slots(edges)[[0, -1]]
        starts = (np.arange(self._first_slot, last_slot + 1, dtype=np.uint64) << _DROPPED_BITS).view(np.float64)
        self._edges = np.append(edges[:-1], np.inf)
        self._bin_of_slot = np.searchsorted(self._edges, starts)

    def of(self, sizes: Floats) -> Ints:
        """Returns the bin of each size. None may be negative."""
        bins = self._bin_of_slot.take(_slots(sizes) - self._first_slot, mode="clip")
        is_past_edge = sizes > self._edges.take(bins)
        return np.asarray(bins + is_past_edge)


def _slots(sizes: Floats) -> Ints:
    return (sizes.view(np.uint64) >> _DROPPED_BITS).view(np.int64)
