"""The even spacing of a column's values, which gives a change of unit away exactly."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.ndimage import uniform_filter1d

from tabularmark_core.arrays import Floats

_MOST_POINTS = 100_000
# Values lie on a lattice if at most this share of their gaps miss a whole number of steps by over this much.
_MOST_OFF_GRID, _OFF_GRID = 0.2, 0.2
_SMOOTHED = 7  # points
# Standard errors by which two lattices' bumps must agree. Lower, and one of their many overlaps does so by luck.
_SAME_BUMPS = 4.5


@dataclass(frozen=True, repr=False)
class Lattice:
    origin: float
    gap: float
    heights: Floats  # at each point, the square root of its share of the values

    @classmethod
    def of(cls, values: Floats) -> "Lattice | None":
        distinct, counts = np.unique(values, return_counts=True)
        if len(distinct) < 8:
            return None
        gaps = np.diff(distinct)
        gap = float(gaps[gaps < 1.4 * np.sort(gaps)[len(gaps) // 10]].mean())
        steps = np.rint(gaps / gap)
        if steps.sum() > _MOST_POINTS or (np.abs(gaps / gap - steps) > _OFF_GRID).mean() > _MOST_OFF_GRID:
            return None
        points = np.append(0, steps.cumsum()).astype(int)
        gap, origin = np.polyfit(points, distinct, 1, w=np.sqrt(counts))
        return cls(float(origin), float(gap), np.sqrt(np.bincount(points, counts) / len(values)))

    @cached_property
    def _bumps(self) -> Floats:
        """What is left of the heights without their outline, which a filter changes."""
        return np.asarray(self.heights - uniform_filter1d(self.heights, _SMOOTHED, mode="nearest"))

    def _overlaps(self, own: Floats, others: Floats) -> Floats:
        """For each offset, their product where they overlap."""
        size = 1 << (len(own) + len(others)).bit_length()
        return np.fft.irfft(np.fft.rfft(others, size) * np.fft.rfft(own, size).conj(), size)

    def onto(self, other: "Lattice") -> tuple[float, float, float]:
        """How unlike the two are at their best overlap, from 0 to 1, and the scale and shift that give it."""
        overlaps, bumps = self._overlaps(self.heights, other.heights), self._overlaps(self._bumps, other._bumps)
        theirs = self._overlaps(np.ones(len(self.heights)), other._bumps**2).clip(0)
        cosines = bumps / np.sqrt((theirs + theirs.max() / 50) * (self._bumps @ self._bumps) + 1e-30)
        best, unlike = int(np.argmax(overlaps)), 1 - float(overlaps.max())
        if cosines.max() * np.sqrt(len(self.heights)) > _SAME_BUMPS and cosines.max() > 1.2 * np.sort(cosines)[-2]:
            best, unlike = int(np.argmax(cosines)), 0.0
        offset, scale = best - len(overlaps) * (best >= len(other.heights)), other.gap / self.gap
        return unlike, scale, other.origin + offset * other.gap - self.origin * scale
