"""Marks that a buyer could find: those that break a rule, and those far from what other cells let one guess."""

from collections.abc import Iterator, Sequence

import numpy as np

from tabularmark_core.arrays import Floats, evenly
from tabularmark_core.constraints.derived import AcrossRows, Repeated, Stepped
from tabularmark_core.constraints.formulas import Formula
from tabularmark_core.constraints.plan import Limit
from tabularmark_core.constraints.rules import Dependency, Sorted
from tabularmark_core.constraints.wording import Rule
from tabularmark_core.embedding.feasibility import Constraints
from tabularmark_core.embedding.marker import Marker
from tabularmark_core.profiling.profile import Profile

ROW_ORDER = "it follows the order of the rows"
_ROWS = 5000
_PLAIN_TO_SEE = 0.5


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


class Detectability:
    def __init__(self, profile: Profile) -> None:
        self._profile = profile
        self._rows = profile.sample[evenly(len(profile.sample), _ROWS)]
        ordinary = [domain.is_ordinary(column) for domain, column in zip(profile.domains, self._rows.T, strict=True)]
        self._numbers = np.where(np.column_stack(ordinary), self._rows, np.nan)
        positive = np.where(self._numbers > 0, self._numbers, np.nan)
        # Sums and differences show in the values, products and ratios in their logarithms.
        self._errors = [_regression_errors(self._numbers), _regression_errors(np.log(positive)) * positive]

    def reason(self, marker: Marker, margin: float = _PLAIN_TO_SEE) -> str | None:
        """Why these marks would stand out though they keep the rules, as the end of a sentence.

        They do if a buyer's guess of a cell is usually off by less than `margin` times their limit.
        """
        column, limit, constraints = marker.column, marker.limit, marker.constraints
        if constraints.entity:
            return None
        if not any(isinstance(check, Sorted) for check in constraints.kept) and self._follows_row_order(
            column, limit, margin
        ):
            return ROW_ORDER
        if (other := self._mostly_equal_to(column)) not in (None, *constraints.changed):
            return f'it mostly equals "{other}"'
        if not limit.categorical and not constraints.follows:
            size = margin * limit.allowed(self._numbers[:, column])
            for errors in self._errors:
                known = np.isfinite(errors[:, column]) & (size > 0)
                if known.sum() > 20 and self._stands_out(
                    errors[known, column], self._numbers[known, column], size[known]
                ):
                    return "it can be computed from other columns"
        return None

    @staticmethod
    def _stands_out(errors: Floats, values: Floats, size: Floats) -> bool:
        """Whether a guess is usually closer than `size`, and much closer than the column's median is."""
        return bool(
            np.median(errors / size) < 1 and np.median(errors) < np.median(np.abs(values - np.median(values))) / 3
        )

    def _follows_row_order(self, column: int, limit: Limit, margin: float) -> bool:
        values = self._profile.head[:, column]
        values = values[~np.isnan(values) if limit.categorical else self._profile.domains[column].is_ordinary(values)]
        if len(values) < 20:
            return False
        if limit.categorical:
            return bool(
                (values[1:] != values[:-1]).mean()
                < 0.1 * (values != np.random.default_rng(0).permutation(values)).mean()
            )
        size = np.maximum(margin * limit.allowed(values[1:-1]), 1e-300)
        return self._stands_out(np.abs(values[1:-1] - (values[:-2] + values[2:]) / 2), values[1:-1], size)

    def _mostly_equal_to(self, column: int) -> str | None:
        values = self._rows[:, column]
        if len(values) < 2 or (values[1:] != values[:-1]).mean() < 0.9:
            return None
        equal = np.flatnonzero((self._rows == values[:, None]).mean(axis=0) > 0.5)
        return next((self._profile.names[other] for other in equal if other != column), None)

    def warnings(self, markers: Sequence[Marker]) -> Iterator[str]:
        yield from breaking_warnings(markers)
        for marker in markers:
            if not marker.constraints.broken and (reason := self.reason(marker)):
                fix = "Shuffle the source's rows" if reason == ROW_ORDER else "Mark other columns as well, or instead"
                yield f'A buyer could find and repair the marks in "{marker.name}", because {reason}. {fix}.'


def _way_out(constraints: Constraints, rule: Rule) -> str:
    if isinstance(rule, Formula) and rule.target not in constraints.changed:
        return f'Let "{rule.target}" follow (--follow), or mark another column.'
    if isinstance(rule, Formula):
        return f'Mark what it is computed from and let "{rule.target}" follow (--follow), or mark another column.'
    if isinstance(rule, Sorted):
        return "Shuffle the source's rows, allow a smaller change, or mark another column."
    if isinstance(rule, Dependency) and rule.column == constraints.name and constraints.entity is None:
        return "Mark another column as well; then this one changes in all the rows of an entity or in none."
    if isinstance(rule, Stepped):
        return "Allow a change of at least one step, or mark another column."
    if isinstance(rule, Dependency | AcrossRows | Repeated):
        return "Mark another column, or rows (--withhold)."
    return "Allow a smaller change, or mark another column."


def breaking_warnings(markers: Sequence[Marker]) -> Iterator[str]:
    for marker in markers:
        for rule in marker.constraints.broken:
            yield (
                f'The marks in "{marker.name}" break the rule `{rule}`, so a buyer can find and repair them. '
                + _way_out(marker.constraints, rule)
            )
