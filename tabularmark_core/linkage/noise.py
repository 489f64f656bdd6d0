"""How a column was disturbed, learnt from control cells: the density of a cell's error, falling with its size.

Sorts sizes into bins that grow geometrically. Comparing noised rows does that for every cell that differs.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.optimize import isotonic_regression

from tabularmark_core.arrays import Floats, Ints
from tabularmark_core.linkage.reference import Column, is_key
from tabularmark_core.tables.cells.values import numbers_only

_DROPPED_BITS = np.uint64(48)  # of a double. The rest cut each doubling of its size into 16 cells


def _cells(sizes: Floats) -> Ints:
    return (sizes.view(np.uint64) >> _DROPPED_BITS).view(np.int64)


class Bins:
    """As a binary search of their upper `edges` would, in a tenth of the time. The last bin takes all that is left.

    Each edge must be over a sixteenth above the one before, so that no cell has two.
    """

    def __init__(self, edges: Floats) -> None:
        self._first_cell, last_cell = _cells(edges)[[0, -1]]
        starts = (np.arange(self._first_cell, last_cell + 1, dtype=np.uint64) << _DROPPED_BITS).view(np.float64)
        self._edges = np.append(edges[:-1], np.inf)
        self._bin_of_start = np.searchsorted(self._edges, starts)

    def of(self, sizes: Floats) -> Ints:
        """None may be negative."""
        bins = self._bin_of_start.take(_cells(sizes) - self._first_cell, mode="clip")
        return np.asarray(bins + (sizes > self._edges.take(bins)))


_GROWTH = 2**0.25  # from one bin of errors to the next
# How many cells' worth of doubt is spread over all bins, so that an error that was never seen is still possible.
# With much more, a teaser's few matched rows would not show that it is verbatim.
_DOUBT = 0.2
# With fewer control cells than this, key cells are learnt from too. They are a poorer guide: colluders disturb them.
_FEW_CONTROLS = 60
_HEAVY = 0.08  # the median error of heavy noise, as a share of the spread
_ODD_KEY_CELL = 0.003  # how well a key cell fits that shows neither of its values, nor anything between


def _edges(column: Column, relative: bool) -> Floats:
    """Upper bounds of the error bins. Absolute ones lie halfway between points of the column's grid."""
    if column.nominal:
        return np.array([0.5, 0.5 + max(1 / column.collision - 1, 0.5) / 2])
    if relative:
        return 1e-8 * _GROWTH ** np.arange(124)
    span = max(float(np.ptp(column.values)), 10 * column.spread) / column.step
    return (np.unique(np.round(_GROWTH ** np.arange(np.log(span + 2) / np.log(_GROWTH) + 2))) - 0.5) * column.step


@dataclass(frozen=True, repr=False)
class Noise:
    column: Column
    relative: bool  # errors grow with the value
    edges: Floats
    shares: Floats  # of the cells, in each bin
    blank: float  # the share of cells that were emptied
    changed: float = 0.0  # the share of control cells that were seen to differ

    @classmethod
    def unknown(cls, column: Column, blank: float) -> "Noise":
        """Before any row is matched: often exact, else any small size is as likely as any other."""
        edges = _edges(column, relative=False)
        if column.nominal:
            return cls(column, False, edges, np.array([0.9, 0.1]), blank)
        shares = 1 / (1 + (edges / (0.1 * column.spread)) ** 1.5) * np.minimum(edges / (0.003 * column.spread), 1)
        shares *= 0.6 / shares.sum()
        shares[0] += 0.4
        return cls(column, False, edges, _falling(shares, edges), blank)

    @classmethod
    def heavy(cls, column: Column, blank: float) -> "Noise":
        """Before any row is matched, where no small error has shown any: as after strong noise or coarse bins."""
        if column.nominal:
            return cls.unknown(column, blank)
        edges = _edges(column, relative=False)
        below = np.arctan(edges / (_HEAVY * column.spread))  # Cauchy's law, as the outer bins may be far off
        return cls(column, False, edges, np.diff(below, prepend=0) / below[-1], blank)

    @classmethod
    def fit(cls, column: Column, original: Floats, marked: Floats, seen: Floats, trust: Floats) -> "Noise":
        """From matched cells. A key cell counts twice, as far as each of its values is the one that the copy had."""
        keys = is_key(original, marked)
        controls = ~np.isnan(original) & ~keys
        if controls.sum() >= _FEW_CONTROLS or not keys.any():
            return cls._fit(column, original[controls], seen[controls], trust[controls])
        ours, theirs = np.append(original[controls | keys], marked[keys]), np.append(seen[controls | keys], seen[keys])
        noise = cls.unknown(column, blank=0.02)
        for _ in range(4):
            as_was, as_marked = noise.fit_of(original, seen), noise.fit_of(marked, seen)
            carried = np.where(keys, as_marked / (as_was + as_marked), 0)
            weights = np.append((trust * (1 - carried))[controls | keys], (trust * carried)[keys])
            noise = cls._fit(column, ours, theirs, weights)
        return noise

    @classmethod
    def _fit(cls, column: Column, ours: Floats, theirs: Floats, weights: Floats) -> "Noise":
        filled = ~np.isnan(theirs)
        blank = float(weights[~filled].sum() + _DOUBT / 10) / (weights.sum() + _DOUBT)
        ours, theirs, weights = ours[filled], theirs[filled], weights[filled]
        changed = float(weights @ column.differ(ours, theirs) / max(weights.sum(), 1e-9))
        fits = []
        for relative in (False, True) if not column.nominal and changed > 0.3 else (False,):
            edges = _edges(column, relative)
            empty = cls(column, relative, edges, np.zeros(len(edges)), blank)
            counts = np.bincount(empty._bins(ours, theirs), weights, len(edges)) + _DOUBT / len(edges)
            fits.append(cls(column, relative, edges, _falling(counts / counts.sum(), edges), blank, changed))
        return max(fits, key=lambda noise: float(weights @ np.log(noise.density(ours, theirs))))

    def disturb(self, ours: Floats, random: np.random.Generator) -> Floats:
        """These cells as the suspect might show them."""
        column = self.column
        bins = np.minimum(np.searchsorted(np.cumsum(self.shares), random.random(len(ours))), len(self.edges) - 1)
        hit = np.flatnonzero((bins > 0) & ~np.isnan(numbers_only(ours) if not column.nominal else ours))
        theirs = ours.copy()
        if column.nominal:
            theirs[hit] = random.choice(column.values, len(hit))
        else:
            sizes = random.uniform(self.edges[bins[hit] - 1], self.edges[bins[hit]]) * self.scale(ours[hit])
            theirs[hit] += np.rint(sizes / column.step) * column.step * random.choice([-1, 1], len(hit))
        theirs[random.random(len(ours)) < self.blank] = np.nan
        return theirs

    def scale(self, ours: Floats) -> Floats | float:
        return np.maximum(np.abs(ours), 20 * self.column.step) if self.relative else 1.0

    @cached_property
    def _by_size(self) -> Bins:
        return Bins(self.edges)

    def _bins(self, ours: Floats, theirs: Floats) -> Ints:
        if self.column.nominal:
            return np.asarray(ours != theirs, np.int64)
        # On a grid, an error of zero stands for anything under half a step.
        error = np.maximum(np.abs(ours - theirs), self.column.step / 4) / self.scale(ours)
        return self._by_size.of(error)

    @cached_property
    def _densities(self) -> Floats:
        return self.shares / np.diff(self.edges, prepend=0) / 2

    def density(self, ours: Floats, theirs: Floats) -> Floats:
        """Of reading `theirs` where the copy had `ours`. Neither may be empty."""
        return self._densities[self._bins(ours, theirs)] / self.scale(ours)

    def by_chance(self, theirs: Floats) -> Floats:
        """The density of reading `theirs` in a row that has nothing to do with ours."""
        column = self.column
        if column.nominal:
            return np.minimum(column.share_near(theirs, 0), 1e3 * column.collision)
        width = np.maximum(self.size(0.5) * self.scale(theirs), column.spread / 50)
        return np.asarray(column.share_near(theirs, width) / (2 * width))

    def fit_of(self, ours: Floats, theirs: Floats) -> Floats:
        """The density as a share of its peak: 1 for a perfect fit. An empty cell fits as well as a middling one."""
        fit: Floats = self._densities[self._bins(ours, theirs)] / self._densities[0]
        absent, emptied = np.isnan(ours), np.isnan(theirs)
        if absent.any() or emptied.any():
            fit = np.where(
                absent == emptied, np.where(absent, 1, fit), np.where(absent, 0.05, min(0.3, self.blank * 2))
            )
        return fit

    def log_fit(self, original: Floats, marked: Floats, seen: Floats) -> Floats:
        """Of a cell that may be a key cell; 0 is a perfect fit."""
        fit = self.fit_of(original, seen)
        keys = np.flatnonzero(is_key(original, marked))
        original, marked, seen = original[keys], marked[keys], seen[keys]
        # Colluders average or blank the key cells in which they differ, so that is no reason to doubt the row.
        between = ((seen - original) * (seen - marked) < 0) & (not self.column.nominal)
        either = np.maximum(fit[keys], self.fit_of(marked, seen))
        fit[keys] = np.maximum(either, np.where(between | np.isnan(seen), 1, _ODD_KEY_CELL))
        return np.log(fit)

    def size(self, share: float) -> float:
        """The error that this share of cells stay under."""
        return float(self.edges[min(int(np.searchsorted(np.cumsum(self.shares), share)), len(self.edges) - 1)])

    def kept_together(self, width: float) -> float:
        """The chance that a cell and its disturbed self fall into one bucket of this width; 0 means exactly."""
        if width == 0 or self.column.nominal:
            return float(self.shares[0] * (not self.relative)) * (1 - self.blank)
        middles = self.edges - np.diff(self.edges, prepend=0) / 2
        return float(self.shares @ np.maximum(1 - middles / width, 0)) * (1 - self.blank)

    @cached_property
    def exact(self) -> float:
        """The share of cells that are as they were."""
        typical = float(np.median(np.abs(self.column.values))) if self.relative else 1.0
        return float(self.shares[self.edges * typical <= self.column.step * 0.51].sum())


def _falling(shares: Floats, edges: Floats) -> Floats:
    """Grenander's estimate: the nearest density that never rises."""
    widths = np.diff(edges, prepend=0)
    return np.asarray(isotonic_regression(shares / widths, weights=widths, increasing=False).x * widths)
