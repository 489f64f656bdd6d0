"""Finds the rows that resemble a row in everything but one column."""

import numpy as np
from scipy.spatial import KDTree

from tabularmark_core.arrays import Floats, Ints, mix
from tabularmark_core.tables.cells import is_text

_MOST_COLUMNS = 14
_NEIGHBOURS = 32


def _coordinates(column: Floats) -> Floats:
    """Numbers by their rank. Categories as points on a circle, so that equal ones meet and others mostly do not."""
    filled = np.where(np.isnan(column), -np.inf, column)
    if is_text(column).mean() > 0.5:
        angle = (mix(np.zeros(len(column), np.uint64), filled) >> np.uint64(40)) * (2 * np.pi / 2**24)
        return np.column_stack([np.cos(angle), np.sin(angle)])
    _, codes, counts = np.unique(filled, return_inverse=True, return_counts=True)
    return np.asarray((counts.cumsum() - counts / 2)[codes, None] / len(column))


class Neighbours:
    def __init__(self, rows: Floats) -> None:
        self._rows = rows
        labels_each_row = [is_text(c).mean() > 0.5 and len(np.unique(c)) > len(c) / 2 for c in rows.T]
        self._coordinates = {j: _coordinates(c) for j, c in enumerate(rows.T) if not labels_each_row[j]}

    def of(self, rows: Ints, column: int) -> Ints:
        """For each row, other rows, nearest first. Columns that say more about `column` count for more."""
        target = _centred(_coordinates(self._rows[:, column]))
        weights = {}
        for other, points in self._coordinates.items():
            if other != column and points.std() > 0:
                weights[other] = float(np.abs(_centred(points).T @ target).max()) / len(points)
        chosen = sorted(weights, key=lambda other: -weights[other] * self._coordinates[other].std())[:_MOST_COLUMNS]
        count = min(_NEIGHBOURS, len(self._rows) - 1)
        if not chosen or count < 1:
            return (rows[:, None] + np.arange(1, max(count, 1) + 1)) % len(self._rows)
        space = np.hstack([self._coordinates[other] * (0.15 + weights[other]) for other in chosen])
        # Identical points would all fall into one leaf of the tree.
        space += np.random.default_rng(0).uniform(0, 1e-6, space.shape)
        found = np.asarray(KDTree(space).query(space[rows], count + 1, eps=1.0, workers=-1)[1])
        return np.take_along_axis(found, np.argsort(found == rows[:, None], axis=1, kind="stable"), axis=1)[:, :count]


def _centred(points: Floats) -> Floats:
    return np.asarray((points - points.mean(axis=0)) / np.maximum(points.std(axis=0), 1e-12))
