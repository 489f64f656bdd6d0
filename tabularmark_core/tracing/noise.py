"""How a column was disturbed, learnt from control cells: the density of a cell's error, falling with its size."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.optimize import isotonic_regression

from tabularmark_core.arrays import Floats
from tabularmark_core.tracing.reference import Column

_GROWTH = 2**0.25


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
    def fit(cls, column: Column, ours: Floats, theirs: Floats, weights: Floats) -> "Noise":
        known = ~np.isnan(ours)
        filled = known & ~np.isnan(theirs)
        blank = float(weights[known & ~filled].sum() + 0.1) / (weights[known].sum() + 1)
        ours, theirs, weights = ours[filled], theirs[filled], weights[filled]
        fits = []
        for relative in (False, True) if not column.nominal and (ours != theirs).sum() > 0.3 * len(ours) else (False,):
            edges = _edges(column, relative)
            empty = cls(column, relative, edges, np.zeros(len(edges)), blank)
            counts = np.bincount(empty._bins(ours, theirs), weights, len(edges)) + 1 / len(edges)
            fits.append(cls(column, relative, edges, _falling(counts / counts.sum(), edges), blank))
        return max(fits, key=lambda noise: float(weights @ np.log(noise.density(ours, theirs))))

    def scale(self, ours: Floats) -> Floats | float:
        return np.maximum(np.abs(ours), 20 * self.column.step) if self.relative else 1.0

    def _bins(self, ours: Floats, theirs: Floats) -> np.typing.NDArray[np.intp]:
        if self.column.nominal:
            return np.asarray(ours != theirs, np.intp)
        # On a grid, an error of zero stands for anything under half a step.
        error = np.maximum(np.abs(ours - theirs), self.column.step / 4) / self.scale(ours)
        return np.minimum(np.searchsorted(self.edges, error), len(self.edges) - 1)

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
