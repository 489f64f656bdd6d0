"""The unmarked table under one query, and which of a summary's columns that reproduces."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import product
from typing import Literal

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from scipy import sparse

from tabularmark_core.arrays import Floats, lookup
from tabularmark_core.codebook.kept import KeptRows
from tabularmark_core.codebook.marks import MarkTable
from tabularmark_core.granting.grant import Condition
from tabularmark_core.tables.cells.values import is_text, numbers_only
from tabularmark_core.tracing.finding import UNMARKED_NATS
from tabularmark_core.tracing.summaries.filters import HiddenFilter
from tabularmark_core.tracing.summaries.fit import NEARLY_ALL, Expectation, Fit, misfit
from tabularmark_core.tracing.summaries.labels import FEWEST_GROUPS, Grouping
from tabularmark_core.tracing.summaries.unmarked import UnmarkedTable

Statistic = Literal["sum", "mean"]
_STATISTICS: tuple[Statistic, ...] = ("sum", "mean")

# Nats by which a query must beat other data of our kind. Lower, and among thousands of filters one does so by luck;
# higher, and a summary of a dozen groups is not recognised.
_OURS, _FOR_A_FILTER, _FOR_A_LABEL = 15.0, 12.0, 1.5
HOPELESS = 5.0  # a misfit, in sampling errors, that coarse rounding does not explain
_MOST_MEASURES = 12
_FOR_EACH_COLUMN = 2  # of the suspect's: the statistics that are fitted in full


@dataclass(frozen=True, repr=False)
class Query:
    grouping: Grouping
    where: Sequence[Condition] = ()
    hidden: HiddenFilter | None = None

    @property
    def nats(self) -> float:
        """What a fit may owe to the search for the filter."""
        return _FOR_A_FILTER + _FOR_A_LABEL * (len(self.hidden.borders) - 1) if self.hidden else 0.0


@dataclass(frozen=True, repr=False)
class Reproduced:
    """One column of a summary, in the groups that the query gives too."""

    text: str  # the query, for people
    groups: int  # that the suspect has
    seen: Floats
    fit: Fit
    marks: MarkTable  # each once
    steps: sparse.csr_array  # by how much each mark moves each group
    unmarked: Floats  # what is left in each group if it has no mark at all
    lacks_marks: bool


@dataclass(frozen=True, repr=False)
class GroupTotals:
    """Of one column, in each group."""

    counts: Floats
    sums: Floats
    variances: Floats  # of one value; small groups borrow from all

    def value(self, statistic: Statistic) -> Floats:
        counts = np.where(self.counts > 0.5, self.counts, np.nan)
        return np.asarray(self.sums / counts * (counts if statistic == "sum" else 1))

    def error(self, statistic: Statistic) -> Floats:
        return np.asarray(np.sqrt(self.variances * np.maximum(self.counts, 1) ** (1 if statistic == "sum" else -1)))


def measures(kept: KeptRows) -> list[int]:
    """Columns with marks in their numbers. Row marks move the sums of any."""
    is_numbers = np.isfinite(numbers_only(kept.rows[:1000])).sum(axis=0) > is_text(kept.rows[:1000]).sum(axis=0)
    columns = [*np.flatnonzero(kept.has_keys), *(np.flatnonzero(~kept.has_keys) if len(kept.row_marks) else ())]
    return [int(at) for at in columns if is_numbers[at]][:_MOST_MEASURES]


def _groups(table: UnmarkedTable, query: Query) -> np.typing.NDArray[np.int32]:
    """For each row, which of the suspect's groups it is in, or -1."""
    ours, theirs = np.zeros(table.cells.rows, np.int64), np.zeros(len(query.grouping.keys), np.int64)
    is_in = np.ones(table.cells.rows, bool)
    for dimension, keys in zip(query.grouping.dimensions, query.grouping.keys.T, strict=True):
        values, codes = table.coded(table.names.index(dimension.column))
        labels, which = np.unique(keys, return_inverse=True)
        ours *= len(labels) + 1
        ours += (lookup(labels, dimension.labels(values)) + 1).astype(np.int32)[codes]
        theirs = theirs * (len(labels) + 1) + which + 1
    for condition in query.where:
        values, codes = table.coded(table.names.index(condition.column))
        is_in &= condition.holds(values, any_reading=True)[codes]
    if query.hidden:
        values, codes = table.coded(table.names.index(query.hidden.dimension.column))
        is_in &= query.hidden.admits(values)[codes]
    return np.where(is_in, np.asarray(pc.index_in(ours, pa.array(theirs)).fill_null(-1)), np.int32(-1))


class Grouped:
    """The table under one query."""

    def __init__(self, table: UnmarkedTable, query: Query) -> None:
        self.table, self.query, self.groups = table, query, _groups(table, query)
        self.totals = {measure: self._totals(measure) for measure in measures(table.kept) if measure < len(table.names)}

    def _totals(self, measure: int) -> GroupTotals:
        """A piece at a time. Values count from a typical one, so that their squares lose no digits."""
        size, some = len(self.query.grouping.keys) + 1, numbers_only(self.table.kept.rows[:1000, measure])
        centre = 0.0 if np.isnan(some).all() else float(np.round(np.nanmedian(some)))
        powers = np.zeros((3, size))
        for first, cells in self.table.cells.chunks():
            rows, values = slice(first, first + len(cells)), numbers_only(cells[:, measure]) - centre
            groups, weights = self.groups[rows].astype(np.int64) + 1, self.table.counts[rows] * ~np.isnan(values)
            values[np.isnan(values)] = 0
            powers += [np.bincount(groups, own, size) for own in (weights, weights * values, weights * values**2)]
        counts, sums, squares = powers[:, 1:]
        squares = np.maximum(squares - sums**2 / np.maximum(counts, 1), 0)
        pooled = squares.sum() / max(np.maximum(counts - 1, 0).sum(), 1)
        return GroupTotals(counts, sums + centre * counts, (squares + pooled) / np.maximum(counts, 1) + 1e-18)

    @cached_property
    def ranked(self) -> list[tuple[float, int, int, Statistic]]:
        """The misfit of each of the suspect's columns with each measure and statistic, least first."""
        found = []
        for (column, theirs), (measure, totals), statistic in product(
            enumerate(numbers_only(self.query.grouping.values).T), self.totals.items(), _STATISTICS
        ):
            ours = totals.value(statistic)
            both, enough = np.isfinite(theirs + ours), max(FEWEST_GROUPS, np.isfinite(theirs).sum() / 4)
            if both.sum() >= enough and np.ptp(theirs[both]):
                gap = misfit(ours[both, None], theirs[both], ours[both], totals.error(statistic)[both])
                found.append((float(gap[0]), column, measure, statistic))
        return sorted(found)

    def _steps(self, measure: int, statistic: Statistic) -> tuple[MarkTable, sparse.csr_array]:
        """A mean is taken as linear in the marks, which fails only where they bring or take a tiny group's rows."""
        shifts, totals = self.table.shifts, self.totals[measure]
        groups, values = self.groups[shifts.rows], numbers_only(self.table.cells.take(shifts.rows, [measure])[:, 0])
        if statistic == "mean":
            values = (values - totals.value("mean")[groups]) / np.maximum(totals.counts, 1)[groups]
        used = np.flatnonzero((groups >= 0) & ~np.isnan(values))
        _, first, marks = np.unique(shifts.marks.ids[used, 0], return_index=True, return_inverse=True)
        entries = (values * shifts.counts)[used], (groups[used], marks)
        return shifts.marks[used[first]], sparse.csr_array(entries, (len(totals.counts), len(first)))

    def _text(self, measure: int, statistic: Statistic) -> str:
        query = self.query
        where = [*map(str, query.where), *([query.hidden.spelled(self.table.spelling)] if query.hidden else [])]
        text = f"{statistic}({self.table.names[measure]}) by {', '.join(map(str, query.grouping.dimensions))}"
        return text + (f" where {' and '.join(where)}" if where else "")

    def _reproduced(self, column: int, measure: int, statistic: Statistic) -> Reproduced | None:
        theirs, totals = numbers_only(self.query.grouping.values[:, column]), self.totals[measure]
        both = np.flatnonzero(np.isfinite(theirs + (ours := totals.value(statistic))))
        marks, steps = self._steps(measure, statistic)
        steps = steps[both]
        variances, usual = steps.power(2) @ (marks.biases * (1 - marks.biases)), steps @ marks.biases
        errors = np.maximum(totals.error(statistic)[both], 3 * np.sqrt(variances))
        fit = Expectation(ours[both] + usual, variances, errors).fit(theirs[both], may_shift=statistic == "mean")
        plain = Expectation(ours[both], variances * 0, errors).fit(theirs[both], may_shift=statistic == "mean")
        # Where groups are small, most are as in the source in any copy. Only those that have marks can tell.
        is_telling = -np.log1p(-marks.biases[abs(steps).sum(axis=0) > 0]).sum() > UNMARKED_NATS
        is_plain = is_telling and plain.is_exact and plain.fits[variances > 0].mean() > NEARLY_ALL
        if lacks_marks := bool(is_plain and plain.nats > fit.nats + UNMARKED_NATS):
            fit = replace(plain, residuals=plain.residuals - usual)
        if not fit.nats > _OURS + self.query.nats:
            return None
        text, groups = self._text(measure, statistic), int(np.isfinite(theirs).sum())
        return Reproduced(text, groups, theirs[both], fit, marks, steps, fit.residuals + usual, lacks_marks)

    @cached_property
    def reproduced(self) -> list[Reproduced]:
        """Each of the suspect's columns that any statistic gives."""
        found = []
        for column in range(self.query.grouping.values.shape[1]):
            tried = [own[1:] for own in self.ranked if own[1] == column and own[0] < HOPELESS][:_FOR_EACH_COLUMN]
            found += sorted(filter(None, (self._reproduced(*own) for own in tried)), key=lambda own: own.fit.nats)[-1:]
        return found

    @property
    def nats(self) -> float:
        return max(sum(own.fit.nats for own in self.reproduced) - self.query.nats, 0)

    @property
    def is_exact(self) -> bool:
        return any(own.fit.is_exact for own in self.reproduced)
