"""Finds the query that reproduces a summary from the unmarked table. It reads no seed, so any number may be tried."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import product
from typing import Literal

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from scipy import sparse

from tabularmark_core.arrays import Floats, Ints, evenly, lookup
from tabularmark_core.codebook.marks import MarkTable
from tabularmark_core.granting.grant import Condition
from tabularmark_core.tables.cells.values import is_text, numbers_only
from tabularmark_core.tracing.finding import UNMARKED_NATS
from tabularmark_core.tracing.summaries.dimensions import Dimension, are_times
from tabularmark_core.tracing.summaries.filters import Filters, HiddenFilter
from tabularmark_core.tracing.summaries.fit import Expectation, Fit, misfit
from tabularmark_core.tracing.summaries.groupings import FEWEST_GROUPS, Grouping
from tabularmark_core.tracing.summaries.unmarked import UnmarkedTable

Statistic = Literal["sum", "mean"]
_STATISTICS: tuple[Statistic, ...] = ("sum", "mean")

# Nats by which a query must beat other data of our kind. Lower, and among thousands of filters one does so by luck;
# higher, and a summary of a dozen groups is not recognised.
_OURS, _FOR_A_FILTER = 15.0, 12.0
_HOPELESS = 5.0  # a misfit, in sampling errors, that coarse rounding does not explain
_MOST_MEASURES = 12
_FOR_EACH_COLUMN = 2  # of the suspect's: the statistics that are fitted in full
_SEARCHED_FOR_FILTERS, _PAIRS_SEARCHED, _FILTERS_FITTED = 2, 3, 3  # groupings; statistics in each; and the best filters
_GROUPS_FOR_FILTERS, _ROWS_FOR_FILTERS = 40, 150_000
_TIME_FILTERS = (("month", 0), ("month", 2), ("year", 0))  # besides the time itself


@dataclass(frozen=True, repr=False)
class Query:
    grouping: Grouping
    where: Sequence[Condition] = ()
    hidden: HiddenFilter | None = None


@dataclass(frozen=True, repr=False)
class Reproduced:
    """One column of a summary, in the groups that the query gives too."""

    text: str  # the query, for people
    groups: int  # that the suspect has
    keys: Floats
    seen: Floats
    fit: Fit
    marks: MarkTable  # each once
    steps: sparse.csr_array  # by how much each mark moves each group
    unmarked: Floats  # what is left in each group if it has no mark at all
    lacks_marks: bool


@dataclass(frozen=True, repr=False)
class _Totals:
    """Of one column, in each group."""

    counts: Floats
    sums: Floats
    variances: Floats  # of one value; small groups borrow from all

    def value(self, statistic: Statistic) -> Floats:
        counts = np.where(self.counts > 0.5, self.counts, np.nan)
        return np.asarray(self.sums / counts * (counts if statistic == "sum" else 1))

    def error(self, statistic: Statistic) -> Floats:
        return np.asarray(np.sqrt(self.variances * np.maximum(self.counts, 1) ** (1 if statistic == "sum" else -1)))


def _measures(table: UnmarkedTable) -> list[int]:
    """Columns with marks in their numbers. Row marks move the sums of any."""
    kept = table.kept
    is_numbers = np.isfinite(numbers_only(kept.rows[:1000])).sum(axis=0) > is_text(kept.rows[:1000]).sum(axis=0)
    columns = [*np.flatnonzero(kept.has_keys), *(np.flatnonzero(~kept.has_keys) if len(kept.row_marks) else ())]
    return [int(at) for at in columns if is_numbers[at] and at < len(table.names)][:_MOST_MEASURES]


def _groups(table: UnmarkedTable, query: Query) -> Ints:
    """For each row, which of the suspect's groups it is in, or -1."""
    ours, theirs = np.zeros(table.cells.rows, np.int64), np.zeros(len(query.grouping.keys), np.int64)
    is_in = np.ones(table.cells.rows, bool)
    for dimension, keys in zip(query.grouping.dimensions, query.grouping.keys.T, strict=True):
        (values, codes), (labels, which) = (
            table.coded(table.names.index(dimension.column)),
            np.unique(keys, return_inverse=True),
        )
        ours = ours * (len(labels) + 1) + (lookup(labels, dimension.labels(values)) + 1)[codes]
        theirs = theirs * (len(labels) + 1) + which + 1
    for condition in query.where:
        values, codes = table.coded(table.names.index(condition.column))
        is_in &= condition.holds(values, any_reading=True)[codes]
    if query.hidden:
        is_in &= query.hidden.admits(table.column(table.names.index(query.hidden.dimension.column)))
    return np.where(is_in, np.asarray(pc.index_in(ours, pa.array(theirs)).fill_null(-1), np.int64), -1)


class _Grouped:
    """The table under one query."""

    def __init__(self, table: UnmarkedTable, query: Query) -> None:
        self.table, self.query, self.groups = table, query, _groups(table, query)
        self.totals = {measure: self._totals(measure) for measure in _measures(table)}

    def _totals(self, measure: int) -> _Totals:
        values = numbers_only(self.table.column(measure))
        weights, values = self.table.counts * ~np.isnan(values), np.nan_to_num(values, copy=False)

        def total(own: Floats | Ints) -> Floats:
            return np.asarray(np.bincount(self.groups + 1, own, len(self.query.grouping.keys) + 1)[1:], np.float64)

        counts, sums = total(weights), total(weights * values)
        values -= np.append(sums / np.maximum(counts, 1), 0)[self.groups]
        squares = total(weights * values**2)
        pooled = squares.sum() / max(np.maximum(counts - 1, 0).sum(), 1)
        return _Totals(counts, sums, (squares + pooled) / np.maximum(counts, 1) + 1e-18)

    @cached_property
    def ranked(self) -> list[tuple[float, int, int, Statistic]]:
        """The misfit of each of the suspect's columns with each measure and statistic, least first."""
        found = []
        for (column, theirs), (measure, totals), statistic in product(
            enumerate(numbers_only(self.query.grouping.values).T), self.totals.items(), _STATISTICS
        ):
            ours = totals.value(statistic)
            if (both := np.isfinite(theirs + ours)).sum() >= max(
                FEWEST_GROUPS, np.isfinite(theirs).sum() / 4
            ) and np.ptp(theirs[both]):
                gap = misfit(ours[both, None], theirs[both], ours[both], totals.error(statistic)[both])
                found.append((float(gap[0]), column, measure, statistic))
        return sorted(found)

    def _steps(self, measure: int, statistic: Statistic) -> tuple[MarkTable, sparse.csr_array]:
        """A mean is taken as linear in the marks, which fails only where they bring or take a tiny group's rows."""
        shifts, totals = self.table.shifts, self.totals[measure]
        groups, values = self.groups[shifts.rows], numbers_only(self.table.column(measure)[shifts.rows])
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
        fit, plain = (
            own.fit(theirs[both], may_shift=statistic == "mean")
            for own in (
                Expectation(ours[both] + usual, variances, errors),
                Expectation(ours[both], variances * 0, errors),
            )
        )
        if lacks_marks := plain.is_exact and plain.nats > fit.nats + UNMARKED_NATS:
            fit = replace(plain, residuals=plain.residuals - usual)
        if not fit.nats > _OURS + _FOR_A_FILTER * bool(self.query.hidden):
            return None
        keys, text, groups = (
            self.query.grouping.keys[both],
            self._text(measure, statistic),
            int(np.isfinite(theirs).sum()),
        )
        return Reproduced(text, groups, keys, theirs[both], fit, marks, steps, fit.residuals + usual, lacks_marks)

    @cached_property
    def reproduced(self) -> list[Reproduced]:
        """Each of the suspect's columns that any statistic gives."""
        found = []
        for column in range(self.query.grouping.values.shape[1]):
            tried = [own[1:] for own in self.ranked if own[1] == column and own[0] < _HOPELESS][:_FOR_EACH_COLUMN]
            found += sorted(filter(None, (self._reproduced(*own) for own in tried)), key=lambda own: own.fit.nats)[-1:]
        return found

    @property
    def nats(self) -> float:
        return sum(own.fit.nats for own in self.reproduced) - _FOR_A_FILTER * bool(
            self.query.hidden and self.reproduced
        )

    @property
    def is_exact(self) -> bool:
        return any(own.fit.is_exact for own in self.reproduced)


def _filters_on(table: UnmarkedTable, rows: Ints) -> Iterator[Filters]:
    for name, cells in zip(table.names, table.cells.take(rows).T, strict=True):
        parts = [Dimension(name, *own) for own in _TIME_FILTERS] if are_times(cells[:1000]) else []
        yield from (Filters(own, own.labels(cells)) for own in (Dimension(name), *parts))


def _likeliest_filters(grouped: _Grouped) -> list[HiddenFilter]:
    """By how a few groups fit under each. They are large ones, as far as their rows can be gone through quickly."""
    table, theirs, tried = grouped.table, numbers_only(grouped.query.grouping.values), grouped.ranked[:_PAIRS_SEARCHED]
    sizes = np.bincount(grouped.groups + 1, table.counts, len(theirs) + 1)[1:] * np.isfinite(theirs[:, tried[0][1]])
    by_size = np.argsort(-sizes, kind="stable")[
        : max(np.count_nonzero(sizes) // 2, min(np.count_nonzero(sizes), _GROUPS_FOR_FILTERS))
    ]
    count = np.clip(_ROWS_FOR_FILTERS / sizes[by_size].mean(), _GROUPS_FOR_FILTERS / 3, _GROUPS_FOR_FILTERS)
    some, places = by_size[evenly(len(by_size), int(count))], np.full(len(theirs) + 1, -1)
    places[some] = np.arange(len(some))
    rows = np.flatnonzero((places[grouped.groups] >= 0) & (table.counts != 0))
    groups, found = places[grouped.groups[rows]], list[tuple[float, HiddenFilter]]()
    values = {measure: numbers_only(table.cells.take(rows, [measure])[:, 0]) for _, _, measure, _ in tried}
    for filters in _filters_on(table, rows):
        for measure, own in values.items():
            counts, sums = (
                filters.totals(groups, len(some), table.counts[rows] * x) for x in (~np.isnan(own), np.nan_to_num(own))
            )
            whole, filtered = grouped.totals[measure], _Totals(counts, sums, counts)
            for _, column, _, statistic in (pair for pair in tried if pair[2] == measure and counts.size):
                gaps = misfit(
                    filtered.value(statistic),
                    theirs[some, column],
                    whole.value(statistic)[some],
                    whole.error(statistic)[some],
                )
                found.append((float(gaps.min()), filters[int(gaps.argmin())]))
    return [own for gap, own in sorted(found, key=lambda own: own[0])[:_FILTERS_FITTED] if gap < _HOPELESS]


def reproduce(
    table: UnmarkedTable, groupings: Sequence[Grouping], filters: Sequence[Sequence[Condition]]
) -> list[Reproduced]:
    """Under the query that fits best. `filters` are those that are known to be likely, of which one is taken."""
    known, best, nearest = set(table.names), list[_Grouped](), list[tuple[float, Query]]()

    def is_settled_by(query: Query) -> bool:
        grouped = _Grouped(table, query)
        best[:] = [max([*best, grouped], key=lambda own: own.nats)]
        nearest.extend((own[0], query) for own in grouped.ranked[:1] if not query.hidden and query.where == filters[0])
        return best[0].is_exact

    queries = (
        Query(grouping, where)
        for number, where in enumerate(filters)
        for grouping in groupings[: _SEARCHED_FOR_FILTERS if number else None]
        if known.issuperset([own.column for own in where] + [own.column for own in grouping.dimensions])
    )
    if not any(map(is_settled_by, queries)):
        # The likeliest grouping is searched however it fits, as a filter spoils every fit.
        for _, query in [*nearest[:1], *sorted(nearest[1:], key=lambda own: own[0])][:_SEARCHED_FOR_FILTERS]:
            if any(is_settled_by(replace(query, hidden=own)) for own in _likeliest_filters(_Grouped(table, query))):
                break
    return best[0].reproduced if best else []
