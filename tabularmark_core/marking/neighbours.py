"""A model of one column, fitted once on a sample: the values that it has in rows like a given one."""

from dataclasses import dataclass

import numpy as np
from scipy.spatial import KDTree

from tabularmark_core.arrays import Floats, Ints, evenly, mix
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
        filled = np.fmax(column, -np.inf)
        if self.ordered is None:
            angle = (mix(np.zeros(len(column), np.uint64), filled) >> np.uint64(40)) * (2 * np.pi / 2**24)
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
