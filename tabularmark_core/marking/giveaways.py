"""Finds columns whose values a buyer can tell from row order or from other columns, and so could repair."""

import numpy as np

from tabularmark_core.arrays import Floats, evenly
from tabularmark_core.marking.plan import Limit
from tabularmark_core.marking.survey import Survey

ROW_ORDER = "it follows the order of the rows"
_ROWS = 5000


def _standardised(rows: Floats) -> tuple[Floats, Floats]:
    scale = np.maximum(rows.std(axis=0), 1e-300)
    return (rows - rows.mean(axis=0)) / scale, scale


def _regression_errors(rows: Floats) -> Floats:
    """Each cell's error when its column is regressed on all the others, leaving out rows that fit badly."""
    errors = np.full(rows.shape, np.inf)
    columns = np.flatnonzero(np.isfinite(rows).mean(axis=0) > 0.7)
    complete = np.flatnonzero(np.isfinite(rows[:, columns]).all(axis=1))
    columns = columns[np.ptp(rows[np.ix_(complete, columns)], axis=0) > 0] if len(complete) else columns[:0]
    if len(columns) < 2 or len(complete) < 3 * len(columns) + 10:
        return errors
    values, scale = _standardised(rows[np.ix_(complete, columns)])
    values, good = np.column_stack([values, np.ones(len(values))]), np.ones(len(values), bool)
    for _ in range(3):
        precision = np.linalg.inv(values[good].T @ values[good] / good.sum() + 1e-10 * np.eye(values.shape[1]))
        leverage = ((values @ precision) * values).sum(axis=1)
        good = leverage <= np.quantile(leverage, 0.95)
    errors[:, columns] = np.nan
    errors[np.ix_(complete, columns)] = np.abs(values @ precision / np.diag(precision))[:, :-1] * scale
    return errors


class Giveaways:
    def __init__(self, survey: Survey) -> None:
        self._survey = survey
        self._rows = survey.sample[evenly(len(survey.sample), _ROWS)]
        ordinary = [profile.is_ordinary(column) for profile, column in zip(survey.profiles, self._rows.T, strict=True)]
        self._numbers = np.where(np.column_stack(ordinary), self._rows, np.nan)
        positive = np.where(self._numbers > 0, self._numbers, np.nan)
        # Sums and differences show in the values, products and ratios in their logarithms.
        self._errors = [_regression_errors(self._numbers), _regression_errors(np.log(positive)) * positive]

    def reason(self, column: int, limit: Limit) -> str | None:
        """Why marks in this column would stand out, as the end of a sentence; None if they would not."""
        if self._follows_row_order(column, limit):
            return ROW_ORDER
        if (other := self._determined_by(column)) is not None:
            return f'it can be told from "{self._survey.names[other]}"'
        if not limit.categorical:
            size = limit.allowed(self._numbers[:, column])
            for errors in self._errors:
                known = np.isfinite(errors[:, column]) & (size > 0)
                if known.sum() > 20 and self._stands_out(
                    errors[known, column], self._numbers[known, column], size[known]
                ):
                    return "it can be computed from other columns"
        return None

    @staticmethod
    def _stands_out(errors: Floats, values: Floats, size: Floats) -> bool:
        """Whether a guess is usually closer than a mark, and much closer than the column's median is."""
        return bool(
            np.median(errors / size) < 0.5 and np.median(errors) < np.median(np.abs(values - np.median(values))) / 3
        )

    def _follows_row_order(self, column: int, limit: Limit) -> bool:
        values = self._survey.head[:, column]
        values = values[~np.isnan(values) if limit.categorical else self._survey.profiles[column].is_ordinary(values)]
        if len(values) < 20:
            return False
        if limit.categorical:
            return bool(
                (values[1:] != values[:-1]).mean()
                < 0.1 * (values != np.random.default_rng(0).permutation(values)).mean()
            )
        size = np.maximum(limit.allowed(values[1:-1]), 1e-300)
        return self._stands_out(np.abs(values[1:-1] - (values[:-2] + values[2:]) / 2), values[1:-1], size)

    def _determined_by(self, column: int) -> int | None:
        values = self._rows[:, column]
        differ_by_chance = (values[1:] != values[:-1]).mean() if len(values) > 1 else 0
        for other, keys in enumerate(self._rows.T):
            if other != column and differ_by_chance > 0.9 and (keys == values).mean() > 0.5:
                return other
            order = np.argsort(keys, kind="stable")
            paired = keys[order][1:] == keys[order][:-1]
            if other != column and paired.sum() > max(20, 0.5 * len(keys)):
                differ = (values[order][1:] != values[order][:-1])[paired].mean()
                if differ < 0.03 * differ_by_chance:
                    return other
        return None
