"""A change of unit keeps values evenly spaced, and keeps which of them are common. That gives it away exactly."""

from dataclasses import dataclass

import numpy as np

from tabularmark_core.arrays import Floats

_MOST_POINTS = 100_000
# Values lie on a lattice if at most this share of their gaps miss a whole number of steps by over this much.
_MOST_OFF_GRID, _OFF_GRID = 0.2, 0.2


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

    def onto(self, other: "Lattice") -> tuple[float, float, float]:
        """How unlike the two are at their best overlap, from 0 to 1, and the scale and shift that give it."""
        size = 1 << (len(self.heights) + len(other.heights)).bit_length()
        overlaps = np.fft.irfft(np.fft.rfft(other.heights, size) * np.fft.rfft(self.heights, size).conj(), size)
        best = int(np.argmax(overlaps))
        offset, scale = best - size * (best >= len(other.heights)), other.gap / self.gap
        return 1 - float(overlaps[best]), scale, other.origin + offset * other.gap - self.origin * scale
