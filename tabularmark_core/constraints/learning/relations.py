"""Finds columns that seem to add up, or to multiply. They are only candidates for a formula."""

from collections.abc import Iterator

import numpy as np

from tabularmark_core.arrays import Floats

Relation = dict[int, float]  # by column, the coefficients of a sum that is the same in every row

_PROBE_ROWS = 17
_ROWS_TO_REGRESS = 1500
_TRIMMINGS = 4
_MOST_TERMS = 12
_NEGLIGIBLE = 1e-5  # of the sum's spread
_EXACT = 0.02  # a sum's scatter, over that of its least varied term, past which no rounding explains it


def _spread(values: Floats) -> Floats:
    return np.asarray(np.abs(values - np.median(values, axis=0)).mean(axis=0))


def of_three(values: Floats) -> Iterator[Relation]:
    """Each a + b = c, give or take a constant, however many gaps other columns have. All are tried on a few rows."""
    filled, count = np.isfinite(values), values.shape[1]
    for a in range(count):
        # Rows that have `a`, and as many of the rarer columns as possible.
        rows = np.flatnonzero(filled[:, a])
        rows = rows[np.argsort(filled[rows] @ (-1 / np.maximum(filled.sum(axis=0), 1)), kind="stable")[:_PROBE_ROWS]]
        steps = np.diff(values[rows], axis=0).astype(np.float32)
        sums = steps[:, a, None, None] + steps[:, a + 1 :, None]
        sizes = np.minimum(
            np.minimum(np.abs(steps[:, a, None]), np.abs(steps[:, a + 1 :]))[:, :, None], np.abs(steps[:, None])
        )
        agreeing = (np.abs(sums - steps[:, None]) <= 0.1 * sizes).sum(axis=0, dtype=np.int8)
        for b, c in np.argwhere(agreeing > _PROBE_ROWS // 2):
            if c not in (a, a + 1 + b):
                yield {a: 1.0, int(a + 1 + b): 1.0, int(c): -1.0}


def lines(x: Floats, values: Floats) -> Iterator[tuple[int, float]]:
    """The columns that lie on a line against `x`, each with its slope, by Theil's pairs of rows."""
    order = np.argsort(x)[: np.isfinite(x).sum()]
    low, high = order[: len(order) // 2], order[len(order) - len(order) // 2 :]
    apart = x[high] > x[low]
    if apart.sum() < _PROBE_ROWS // 2:
        return
    slopes = np.sort((values[high] - values[low])[apart] / (x[high] - x[low])[apart, None], axis=0)
    counts, columns = np.isfinite(slopes).sum(axis=0), np.arange(values.shape[1])
    lower, middle, upper = (slopes[counts * quarter // 4, columns] for quarter in (1, 2, 3))
    for column in np.flatnonzero((upper - lower < _EXACT * np.abs(middle)) & (counts >= _PROBE_ROWS // 2)):
        yield int(column), float(middle[column])


def _complete(values: Floats) -> tuple[list[int], Floats]:
    """As many columns as still have enough rows without a gap."""
    filled, columns = np.isfinite(values), list[int]()
    rows = np.ones(len(values), bool)
    for column in np.argsort(-filled.sum(axis=0), kind="stable").tolist():
        if (both := rows & filled[:, column]).sum() >= max(3 * len(columns) + 30, 0.1 * len(values)):
            rows, columns = both, [*columns, column]
    return sorted(columns), values[rows][:_ROWS_TO_REGRESS]


def _solve(gram: Floats, moments: Floats) -> Floats:
    """Leaving rows out may leave a column constant, so a hair is added that keeps the equations solvable."""
    return np.asarray(np.linalg.solve(gram + np.diag(1e-12 * (np.diag(gram) + 1)), moments))


def _regress(inputs: Floats, target: Floats) -> tuple[Floats, Floats]:
    """The coefficients and the errors, leaving out the rows that fit worst."""
    inputs, good = np.column_stack([inputs, np.ones(len(target))]), np.ones(len(target), bool)
    for _ in range(_TRIMMINGS):
        some = inputs[good]
        weights = _solve(some.T @ some, some.T @ target[good])
        errors = np.abs(inputs @ weights - target)
        if np.median(errors) > 0.3:
            break
        good = errors <= np.quantile(errors, 0.9)
    return weights[:-1], errors


def of_any(values: Floats) -> Iterator[Relation]:
    """Each column is regressed on the earlier ones that are not themselves computed, so the answer is unique."""
    columns, rows = _complete(values)
    columns = [column for column in columns if np.ptp(rows[:, column]) > 0]
    spreads, basis = _spread(rows[:, columns]), list[int]()
    scaled = (rows[:, columns] - np.median(rows[:, columns], axis=0)) / spreads if columns else rows
    for at in range(len(columns)):
        weights, errors = _regress(scaled[:, basis], scaled[:, at])
        scatter = float(np.quantile(errors, 0.8))
        terms = [
            term for term, weight in zip(basis, weights, strict=True) if abs(weight) > max(3 * scatter, _NEGLIGIBLE)
        ]
        if scatter > _EXACT or not 0 < len(terms) <= _MOST_TERMS:
            basis.append(at)
            continue
        weights = _regress(scaled[:, terms], scaled[:, at])[0] * spreads[at] / spreads[terms]
        yield {columns[at]: -1.0} | {
            columns[term]: weight for term, weight in zip(terms, weights.tolist(), strict=True)
        }
