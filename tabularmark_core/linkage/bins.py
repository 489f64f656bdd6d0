"""Sorts sizes into bins that grow geometrically. Comparing noised rows does that for every cell that differs."""

import numpy as np

from tabularmark_core.arrays import Floats, Ints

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
