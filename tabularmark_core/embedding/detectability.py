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

_ROW_ORDER = "it follows the order of the rows"
_JUDGED_ROWS = 5000
_PLAIN_TO_SEE = 0.5  # of a limit. A usual mark is at least this large, so a guess that is closer shows it
_FEWEST_CELLS = 20  # with fewer, a good guess may be luck
_BETTER_THAN_MEDIAN = 3  # a guess counts only if it is so many times closer than the column's median is
_IN_RUNS = 0.1  # changes of category from row to row, for each that shuffled rows would have
_VARIED = 0.9  # of the rows differ from the one before. Columns that vary less may be equal by chance
_MOSTLY_EQUAL = 0.5  # of the rows
_TINY = 1e-300  # stands in for a divisor of 0

_LEAST_FILLED = 0.7  # of a column's cells. The regression takes complete rows, and emptier columns would leave few
_FITS = 3  # each is on the rows that were not outliers in the one before
_INLIER_SHARE = 0.95
_RIDGE = 1e-10  # keeps the matrix invertible where a column is computed exactly from others


class Detectability:
    """Guesses a table's cells as a buyer could: from the row order, an equal column, or a linear regression."""

    def __init__(self, profile: Profile) -> None:
        self._profile = profile
        self._rows = profile.sample[evenly(len(profile.sample), _JUDGED_ROWS)]
        ordinary = [domain.is_ordinary(column) for domain, column in zip(profile.domains, self._rows.T, strict=True)]
        self._numbers = np.where(np.column_stack(ordinary), self._rows, np.nan)
        positive = np.where(self._numbers > 0, self._numbers, np.nan)
        # Sums and differences show in the values, products and ratios in their logarithms.
        self._errors = [_regression_errors(self._numbers), _regression_errors(np.log(positive)) * positive]

    def warnings(self, markers: Sequence[Marker]) -> Iterator[str]:
        """Yields a warning for each rule that the marks break, and for each other column whose marks stand out."""
        yield from breaking_warnings(markers)
        for marker in markers:
            if marker.constraints.broken:
                continue
            if reason := self.reason(marker):
                fix = "Shuffle the source's rows" if reason == _ROW_ORDER else "Mark other columns as well, or instead"
                yield f'A buyer could find and repair the marks in "{marker.name}", because {reason}. {fix}.'

    def reason(self, marker: Marker, margin: float = _PLAIN_TO_SEE) -> str | None:
        """Returns why these marks would stand out though they keep the rules, as the end of a sentence, or None.

        They do if a buyer's guess of a cell is usually off by less than `margin` times their limit.
        """
        constraints = marker.constraints
        if constraints.entity:
            return None
        keeps_order = any(isinstance(check, Sorted) for check in constraints.kept)
        if not keeps_order and self._follows_row_order(marker.column, marker.limit, margin):
            return _ROW_ORDER
        equal_column = self._mostly_equal_to(marker.column)
        if equal_column is not None and equal_column not in constraints.changed:
            return f'it mostly equals "{equal_column}"'
        if marker.limit.categorical or constraints.follows:
            return None
        if self._is_predicted(marker.column, marker.limit, margin):
            return "it can be computed from other columns"
        return None

    def _follows_row_order(self, column: int, limit: Limit, margin: float) -> bool:
        """Says whether categories stand in runs, or numbers lie close to the mean of those above and below."""
        values = self._profile.head[:, column]
        is_usable = ~np.isnan(values) if limit.categorical else self._profile.domains[column].is_ordinary(values)
        values = values[is_usable]
        if len(values) < _FEWEST_CELLS:
            return False
        if limit.categorical:
            changes = (values[1:] != values[:-1]).mean()
            changes_if_shuffled = (values != np.random.default_rng(0).permutation(values)).mean()
            return bool(changes < _IN_RUNS * changes_if_shuffled)
        inner = values[1:-1]
        guesses = (values[:-2] + values[2:]) / 2
        mark_sizes = np.maximum(margin * limit.allowed(inner), _TINY)
        return _is_guessed_closely(np.abs(inner - guesses), inner, mark_sizes)

    def _mostly_equal_to(self, column: int) -> str | None:
        """Returns the name of another column that has the same value in most rows, or None."""
        values = self._rows[:, column]
        if len(values) < 2 or (values[1:] != values[:-1]).mean() < _VARIED:
            return None
        equal = np.flatnonzero((self._rows == values[:, None]).mean(axis=0) > _MOSTLY_EQUAL)
        return next((self._profile.names[other] for other in equal if other != column), None)

    def _is_predicted(self, column: int, limit: Limit, margin: float) -> bool:
        """Says whether a regression on the other columns, or on their logarithms, guesses the column closely."""
        values = self._numbers[:, column]
        mark_sizes = margin * limit.allowed(values)
        for errors in self._errors:
            known = np.isfinite(errors[:, column]) & (mark_sizes > 0)
            if known.sum() <= _FEWEST_CELLS:
                continue
            if _is_guessed_closely(errors[known, column], values[known], mark_sizes[known]):
                return True
        return False


def _is_guessed_closely(errors: Floats, values: Floats, mark_sizes: Floats) -> bool:
    """Says whether a guess is usually off by less than a mark, and much closer than the column's median is."""
    error_of_median = np.median(np.abs(values - np.median(values)))
    return bool(np.median(errors / mark_sizes) < 1 and np.median(errors) < error_of_median / _BETTER_THAN_MEDIAN)


def _regression_errors(rows: Floats) -> Floats:
    """Returns each cell's absolute residual when its column is regressed on all the others, in the shape of `rows`.

    One inverse gives all the least-squares fits at once. If P is the inverse of the second moments of the rows X, the
    residuals of column j are (X P)[:, j] / P[j, j]. Rows of high leverage are left out of the fit, so that a few
    outliers do not hide a relation. The result is infinite in a column that takes no part, and NaN in a row with gaps.
    """
    errors = np.full(rows.shape, np.inf)
    columns = np.flatnonzero(np.isfinite(rows).mean(axis=0) > _LEAST_FILLED)
    complete = np.flatnonzero(np.isfinite(rows[:, columns]).all(axis=1))
    if not len(complete):
        return errors
    columns = columns[np.ptp(rows[np.ix_(complete, columns)], axis=0) > 0]
    rows_for_a_fit = 3 * len(columns) + 10
    if len(columns) < 2 or len(complete) < rows_for_a_fit:
        return errors

    values, scale = _standardised(rows[np.ix_(complete, columns)])
    values = np.column_stack([values, np.ones(len(values))])  # for the intercept
    is_inlier = np.ones(len(values), bool)
    for _ in range(_FITS):
        moments = values[is_inlier].T @ values[is_inlier] / is_inlier.sum()
        precision = np.linalg.inv(moments + _RIDGE * np.eye(values.shape[1]))
        leverage = ((values @ precision) * values).sum(axis=1)
        is_inlier = leverage <= np.quantile(leverage, _INLIER_SHARE)
    errors[:, columns] = np.nan
    errors[np.ix_(complete, columns)] = np.abs(values @ precision / np.diag(precision))[:, :-1] * scale
    return errors


def _standardised(rows: Floats) -> tuple[Floats, Floats]:
    """Returns the rows as z-scores, and each column's standard deviation."""
    scale = np.maximum(rows.std(axis=0), _TINY)
    return (rows - rows.mean(axis=0)) / scale, scale


def breaking_warnings(markers: Sequence[Marker]) -> Iterator[str]:
    """Yields a warning for each rule that a column's marks cannot keep."""
    for marker in markers:
        for rule in marker.constraints.broken:
            yield (
                f'The marks in "{marker.name}" break the rule `{rule}`, so a buyer can find and repair them. '
                + _way_out(marker.constraints, rule)
            )


def _way_out(constraints: Constraints, rule: Rule) -> str:
    """Returns what the publisher can do so that the rule is no longer broken."""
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
