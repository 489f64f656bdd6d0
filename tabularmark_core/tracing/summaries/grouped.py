"""The unmarked table under one query, and which of a summary's columns that reproduces.

A measure is a column of ours whose sum or mean may be a column of the suspect's figures.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import product
from typing import Literal, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from scipy import sparse

from tabularmark_core.arrays import Blocks, Floats, Ints, lookup
from tabularmark_core.codebook.kept import KeptRows
from tabularmark_core.granting.grant import Condition
from tabularmark_core.tables.cells.values import is_text, numbers_only
from tabularmark_core.tracing.finding import UNMARKED_NATS
from tabularmark_core.tracing.summaries.filters import HiddenFilter
from tabularmark_core.tracing.summaries.fit import NEARLY_ALL, Expectation, Fit, misfit
from tabularmark_core.tracing.summaries.labels import FEWEST_GROUPS, Grouping
from tabularmark_core.tracing.summaries.unmarked import UnmarkedTable

Statistic = Literal["sum", "mean"]
_STATISTICS: tuple[Statistic, ...] = ("sum", "mean")

# Nats by which a query must beat other data of our kind: any query, more for a filter that was searched for, and more
# for each further label that the filter admits. Lower, and among thousands of filters one does so by luck; higher, and
# a summary of a dozen groups is not recognised.
_FOR_A_QUERY = 15.0
_FOR_A_FILTER = 12.0
_FOR_A_LABEL = 1.5
HOPELESS = 5.0  # a misfit, in sampling errors, that coarse rounding does not explain
_MOST_MEASURES = 12
_JUDGED_ROWS = 1000  # the kept rows that show whether a column holds numbers, and of what size
_FITTED_FOR_A_COLUMN = 2  # the statistics that are fitted in full to each of the suspect's columns
_SHARED_GROUPS = 0.25  # a statistic must have a value in this share of the groups that have a figure
_LEAST_ERROR = 3  # the sampling error is taken to be at least so many standard deviations of what marks do


@dataclass(frozen=True, repr=False)
class Query:
    """The groups and the rows that a summary may have been made of."""

    grouping: Grouping
    where: Sequence[Condition] = ()  # a filter that is known, from a hint or a grant
    hidden: HiddenFilter | None = None  # a filter that was searched for

    @property
    def nats(self) -> float:
        """The nats that a fit may owe to the search for the filter."""
        if not self.hidden:
            return 0.0
        return _FOR_A_FILTER + _FOR_A_LABEL * (len(self.hidden.borders) - 1)


class Candidate(NamedTuple):
    """A statistic of a measure that a column of figures may be. Candidates sort by their misfit."""

    misfit: float
    column: int  # among the grouping's figures
    measure: int
    statistic: Statistic


@dataclass(frozen=True, repr=False)
class Reproduced:
    """One column of a summary that a query reproduces. Its arrays have the groups that both of them give."""

    text: str  # the query, for people
    groups: int  # the number that the suspect has
    seen: Floats  # the suspect's figures
    fit: Fit
    ids: Blocks  # of its marks, each once
    biases: Floats
    steps: sparse.csr_array  # by how much each mark moves each group, shape (groups, marks)
    unmarked: Floats  # each figure in our unit, less what the source gives without any mark
    lacks_marks: bool  # the figures are plainly those of the source


@dataclass(frozen=True, repr=False)
class GroupTotals:
    """The totals of one measure in each group."""

    counts: Floats
    sums: Floats
    variances: Floats  # of one value; small groups borrow from all

    def value(self, statistic: Statistic) -> Floats:
        """Returns the statistic of each group, or NaN for a group without rows."""
        counts = np.where(self.counts > 0.5, self.counts, np.nan)
        means = self.sums / counts
        return np.asarray(means * counts if statistic == "sum" else means)

    def error(self, statistic: Statistic) -> Floats:
        """Returns the statistic's standard error. For 25 values with a variance of 4, it is 10 or, as a mean, 0.4."""
        power = 1 if statistic == "sum" else -1
        return np.asarray(np.sqrt(self.variances * np.maximum(self.counts, 1) ** power))


def measures(kept: KeptRows) -> list[int]:
    """Returns the columns of numbers whose sums the marks move: those with key cells, and with row marks any."""
    rows = kept.rows[:_JUDGED_ROWS]
    holds_numbers = np.isfinite(numbers_only(rows)).sum(axis=0) > is_text(rows).sum(axis=0)
    columns = np.flatnonzero(kept.has_keys).tolist()
    if len(kept.row_marks):
        columns += np.flatnonzero(~kept.has_keys).tolist()
    return [column for column in columns if holds_numbers[column]][:_MOST_MEASURES]


class Grouped:
    """The unmarked table under one query, with the totals of each measure in the suspect's groups."""

    def __init__(self, table: UnmarkedTable, query: Query) -> None:
        self.table = table
        self.query = query
        self.groups = _groups_of_rows(table, query)
        self.totals = {measure: self._totals(measure) for measure in measures(table.kept) if measure < len(table.names)}

    @cached_property
    def ranked(self) -> list[Candidate]:
        """Each of the suspect's columns with each measure and statistic, least misfit first."""
        candidates = []
        for column, figures in enumerate(numbers_only(self.query.grouping.values).T):
            fewest_groups = max(FEWEST_GROUPS, _SHARED_GROUPS * np.isfinite(figures).sum())
            for (measure, totals), statistic in product(self.totals.items(), _STATISTICS):
                values = totals.value(statistic)
                both = np.isfinite(figures + values)
                if both.sum() >= fewest_groups and np.ptp(figures[both]):
                    gaps = misfit(values[both, None], figures[both], values[both], totals.error(statistic)[both])
                    candidates.append(Candidate(float(gaps[0]), column, measure, statistic))
        return sorted(candidates)

    @cached_property
    def reproduced(self) -> list[Reproduced]:
        """Each of the suspect's columns that any statistic gives, under the one that gives it best."""
        best_by_column = []
        for column in range(self.query.grouping.values.shape[1]):
            hopeful = [tried for tried in self.ranked if tried.column == column and tried.misfit < HOPELESS]
            fitted = []
            for candidate in hopeful[:_FITTED_FOR_A_COLUMN]:
                if reproduced := self._reproduce(candidate):
                    fitted.append(reproduced)
            if fitted:
                fitted.sort(key=lambda reproduced: reproduced.fit.nats)
                best_by_column.append(fitted[-1])
        return best_by_column

    @property
    def nats(self) -> float:
        """The nats by which the query beats other data over all columns, once it has paid for its filter."""
        return max(sum(column.fit.nats for column in self.reproduced) - self.query.nats, 0)

    @property
    def is_exact(self) -> bool:
        """Whether marks and rounding explain all that is left of any column."""
        return any(column.fit.is_exact for column in self.reproduced)

    def _totals(self, measure: int) -> GroupTotals:
        """Sums a measure up, a piece at a time. Values count from a typical one, so their squares lose no digits."""
        sample = numbers_only(self.table.kept.rows[:_JUDGED_ROWS, measure])
        centre = 0.0 if np.isnan(sample).all() else float(np.round(np.nanmedian(sample)))
        bin_count = len(self.query.grouping.keys) + 1  # the first bin takes the rows that are in no group
        moments = np.zeros((3, bin_count))
        for first, cells in self.table.cells.chunks():
            rows = slice(first, first + len(cells))
            bins = self.groups[rows].astype(np.int64) + 1
            values = numbers_only(cells[:, measure]) - centre
            is_empty = np.isnan(values)
            weights = self.table.counts[rows] * ~is_empty
            values[is_empty] = 0
            moments += [
                np.bincount(bins, terms, bin_count) for terms in (weights, weights * values, weights * values**2)
            ]
        counts, sums, squares = moments[:, 1:]
        squares = np.maximum(squares - sums**2 / np.maximum(counts, 1), 0)  # about each group's mean
        pooled_variance = squares.sum() / max(np.maximum(counts - 1, 0).sum(), 1)
        variances = (squares + pooled_variance) / np.maximum(counts, 1) + 1e-18
        return GroupTotals(counts, sums + centre * counts, variances)

    def _reproduce(self, candidate: Candidate) -> Reproduced | None:
        """Fits a candidate in full, as a copy and as the source would give it. None if other data might fit as well."""
        measure, statistic = candidate.measure, candidate.statistic
        totals = self.totals[measure]
        all_figures = numbers_only(self.query.grouping.values[:, candidate.column])
        all_values = totals.value(statistic)
        both = np.flatnonzero(np.isfinite(all_figures + all_values))
        figures, values = all_figures[both], all_values[both]

        # A copy carries each mark with the chance of its bias, so marks move a group by a sum of Bernoulli terms.
        first_shifts, steps = self._steps(measure, statistic)
        biases = self.table.shifts.biases[first_shifts]
        steps = steps[both]
        mean_moves = steps @ biases
        variances = steps.power(2) @ (biases * (1 - biases))
        errors = np.maximum(totals.error(statistic)[both], _LEAST_ERROR * np.sqrt(variances))
        may_shift = statistic == "mean"
        fit = Expectation(values + mean_moves, variances, errors).fit(figures, may_shift)
        as_source = Expectation(values, variances * 0, errors).fit(figures, may_shift)

        # Where groups are small, most are as in the source in any copy. Only those that have marks can tell.
        moves_a_group = abs(steps).sum(axis=0) > 0
        has_enough_marks = -np.log1p(-biases[moves_a_group]).sum() > UNMARKED_NATS
        fits_source = has_enough_marks and as_source.is_exact and as_source.fits[variances > 0].mean() > NEARLY_ALL
        lacks_marks = bool(fits_source and as_source.nats > fit.nats + UNMARKED_NATS)
        if lacks_marks:
            fit = replace(as_source, residuals=as_source.residuals - mean_moves)
        if not fit.nats > _FOR_A_QUERY + self.query.nats:  # the nats may be NaN
            return None
        return Reproduced(
            text=self._text(measure, statistic),
            groups=int(np.isfinite(all_figures).sum()),
            seen=figures,
            fit=fit,
            ids=self.table.shifts.ids[first_shifts],
            biases=biases,
            steps=steps,
            unmarked=fit.residuals + mean_moves,
            lacks_marks=lacks_marks,
        )

    def _steps(self, measure: int, statistic: Statistic) -> tuple[Ints, sparse.csr_array]:
        """Returns the first shift of each mark in the groups, and by how much it moves each: shape (groups, marks).

        A mean is taken as linear in the marks, which fails only where they bring or take a tiny group's rows.
        """
        shifts = self.table.shifts
        totals = self.totals[measure]
        groups = self.groups[shifts.rows]
        moves = numbers_only(self.table.cells.take(shifts.rows, [measure])[:, 0])
        if statistic == "mean":
            moves = (moves - totals.value("mean")[groups]) / np.maximum(totals.counts, 1)[groups]
        used = np.flatnonzero((groups >= 0) & ~np.isnan(moves))
        _, first, mark_numbers = np.unique(shifts.ids[used, 0], return_index=True, return_inverse=True)
        entries = (moves * shifts.counts)[used], (groups[used], mark_numbers)
        return used[first], sparse.csr_array(entries, (len(totals.counts), len(first)))

    def _text(self, measure: int, statistic: Statistic) -> str:
        """Writes the query as a finding shows it, such as "mean(fare) by zone where payment = cash"."""
        query = self.query
        conditions = [str(condition) for condition in query.where]
        if query.hidden:
            conditions.append(query.hidden.spelled(self.table.spelling))
        text = f"{statistic}({self.table.names[measure]}) by {', '.join(map(str, query.grouping.dimensions))}"
        if conditions:
            text += f" where {' and '.join(conditions)}"
        return text


def _groups_of_rows(table: UnmarkedTable, query: Query) -> np.typing.NDArray[np.int32]:
    """Returns, for each row, which of the suspect's groups it is in, or -1 if it is in none or is filtered out."""
    # A combination of labels is one number with a digit for each dimension. Digit 0 is a label that the suspect lacks.
    row_keys = np.zeros(table.cells.rows, np.int64)
    group_keys = np.zeros(len(query.grouping.keys), np.int64)
    for dimension, group_labels in zip(query.grouping.dimensions, query.grouping.keys.T, strict=True):
        values, codes = table.coded(table.names.index(dimension.column))
        labels, label_numbers = np.unique(group_labels, return_inverse=True)
        base = len(labels) + 1
        row_keys *= base
        row_keys += (lookup(labels, dimension.labels(values)) + 1).astype(np.int32)[codes]
        group_keys = group_keys * base + label_numbers + 1

    is_admitted = np.ones(table.cells.rows, bool)
    for condition in query.where:
        values, codes = table.coded(table.names.index(condition.column))
        is_admitted &= condition.holds(values, any_reading=True)[codes]
    if query.hidden:
        values, codes = table.coded(table.names.index(query.hidden.dimension.column))
        is_admitted &= query.hidden.admits(values)[codes]
    groups = np.asarray(pc.index_in(row_keys, pa.array(group_keys)).fill_null(-1))
    return np.where(is_admitted, groups, np.int32(-1))
