"""Searches one dataset for the summaries among a suspect's tables, and for the query that reproduces each.

Each likely grouping is tried on the unmarked table, without a filter and under those that are known. If none fits
exactly, every filter on one column is tried on a few of the groups, to find those that are worth a fit in full. The
search reads no seed, so any number of queries may be tried.
"""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from itertools import product, tee

import numpy as np

from tabularmark_core.arrays import Bools, Floats, Ints, evenly
from tabularmark_core.granting.grant import Condition
from tabularmark_core.linkage.reference import Reference
from tabularmark_core.tables.cells.grid import Grid
from tabularmark_core.tables.cells.values import numbers_only
from tabularmark_core.tracing.evidence import Derived
from tabularmark_core.tracing.summaries.dimensions import Dimension, are_times
from tabularmark_core.tracing.summaries.filters import Filters, HiddenFilter
from tabularmark_core.tracing.summaries.fit import misfit
from tabularmark_core.tracing.summaries.grouped import (
    HOPELESS,
    Candidate,
    Grouped,
    GroupTotals,
    Query,
    Reproduced,
    Statistic,
    measures,
)
from tabularmark_core.tracing.summaries.groupings import MOST_RENAMED, Hints, groupings, may_be_a_summary, respelled
from tabularmark_core.tracing.summaries.labels import Grouping, Labels
from tabularmark_core.tracing.summaries.unmarked import UnmarkedTable
from tabularmark_core.tracing.summaries.weighing import weigh_summaries

_MOST_STACKED = 24  # tables with one header that are tried apart, such as two years of monthly reports
_ALIKE_NATS = 3.0  # a release that fits within this of the best one may be the summary's too

_GROUPINGS_FOR_FILTERS = 2  # only the likeliest are tried under a filter
# The ranked candidates for which filters are sought, in turns. Under a filter, the true one may rank far down.
_CANDIDATES_FOR_COMPARISONS = (slice(0, 2), slice(2, 6), slice(6, 16))
_CANDIDATES_FOR_SELECTIONS = slice(0, 4)
_LABELS_TO_SELECT_FROM = range(4, 31)  # of fewer, a selection is one label, or all but one
# Filters are tried on as many groups as have about so many rows, within the two bounds that follow.
_ROWS_FOR_FILTERS = 150_000
_FEWEST_GROUPS_FOR_FILTERS = 13
_MOST_GROUPS_FOR_FILTERS = 40
_FILTERS_FITTED = 3  # the best of a turn are fitted in full
_ROWS_TO_TELL_TIMES = 1000
# The parts and ways of the dimensions that a time is filtered by, besides itself: March 2025, any March, and 2025.
_TIME_FILTERS = (("month", 0), ("month", 2), ("year", 0))

_ScoredFilter = tuple[float, HiddenFilter]  # a filter after its misfit


@dataclass(frozen=True, repr=False)
class Unmarked:
    """What it takes to trace summaries of a dataset. None of it is in the vault."""

    tables: Iterable[UnmarkedTable] = ()  # of the releases that are worth a try, read only when they are asked for
    if_none: Callable[[], str] | None = None  # says what the publisher can do if there is no such table
    granted: Callable[[], Sequence[Sequence[Condition]]] = list  # gives the filters of the buyers' grants
    hints: Hints = field(default_factory=Hints)


@dataclass(frozen=True)
class Question:
    """A question to the publisher, about a table that may be a summary and could not be tried."""

    text: str
    is_likely: bool  # the kept rows' own sums or means go with its figures


class SummarySearch:
    """Tries a suspect's tables as summaries of one dataset, and gathers those that are for `weighed`."""

    def __init__(self, reference: Reference, unmarked: Unmarked, texts: Callable[[], Mapping[float, str]]) -> None:
        """`texts` gives the suspect's texts, by their codes."""
        self._texts = texts
        self._kept = reference.kept
        self._labels = Labels(reference, unmarked.hints.by)
        self._unmarked = unmarked
        self._tables = iter(unmarked.tables)
        self._columns: list[Reproduced] = []
        self._sources: list[UnmarkedTable] = []  # the tables that they were reproduced from
        self._rows = 0
        self._alike: list[set[str]] = []  # for each summary, the releases that give it about as well as the best
        self.questions: list[Question] = []

    def is_summary(self, table: Grid) -> bool:
        """Says whether the table is a summary, and keeps it if so. Labels are tried as written, and then respelled."""
        if not measures(self._kept) or not may_be_a_summary(self._labels, table):
            return False
        if not table.pieces:  # it is not held here, and a sample of its groups tells as much
            table = Grid.of(table.names, table.pick(table.sample_rows))
        if self._is_reproduced(table):
            return True
        as_ours = respelled(self._labels, table, self._texts())
        return as_ours is not None and self._is_reproduced(as_ours)

    def has_summaries(self, table: Grid) -> bool:
        """Tries each of the tables that were joined into this one. A sum and a mean may well have the same header."""
        if not 1 < len(table.stacked) <= _MOST_STACKED or table.rows > table.sample_rows:
            return False
        are_summaries = [self.is_summary(part) for part in table.unstacked()]  # a list, so that every part is tried
        return any(are_summaries)

    def weighed(self) -> Derived | None:
        """Returns the evidence of all the summaries that were found, or None if there are none."""
        if not self._columns:
            return None
        derived = weigh_summaries(self._columns, self._sources, self._rows)
        return replace(derived, releases_alike=set.intersection(*self._alike))

    def _is_reproduced(self, table: Grid) -> bool:
        """Tries the table on each release, and keeps its columns from the release that reproduces them best."""
        likely_groupings = groupings(self._labels, table)
        if not likely_groupings:
            return False
        unmarked_tables, self._tables = tee(self._tables)  # each is read once, for all the suspect's tables
        hints = self._unmarked.hints
        known_filters = [hints.where] if hints.where else [(), *self._unmarked.granted()]
        sources = []
        columns_by_source = []
        for source in unmarked_tables:
            sources.append(source)
            columns_by_source.append(_reproduce(source, likely_groupings, known_filters))
        if not sources:
            self._ask_for_rows(likely_groupings)
            return False

        nats = [sum(column.fit.nats for column in columns) for columns in columns_by_source]
        best = nats.index(max(nats))
        if not columns_by_source[best]:
            return False
        alike = [source for index, source in enumerate(sources) if nats[index] > nats[best] - _ALIKE_NATS]
        self._alike.append({source.releases[-1] for source in alike})
        self._columns = self._columns + columns_by_source[best]
        self._rows += table.rows
        if sources[best] not in self._sources:
            self._sources.append(sources[best])
        return True

    def _ask_for_rows(self, likely_groupings: Sequence[Grouping]) -> None:
        if not self._unmarked.if_none:
            return
        by = ", ".join(map(str, likely_groupings[0].dimensions))
        summed = measures(self._kept)
        is_likely = any(self._labels.bear_out(grouping, summed) for grouping in likely_groupings)
        self.questions.append(Question(f"This may be a summary by {by}. {self._unmarked.if_none()}", is_likely))


def _reproduce(
    table: UnmarkedTable, likely_groupings: Sequence[Grouping], known_filters: Sequence[Sequence[Condition]]
) -> list[Reproduced]:
    """Returns the columns that the best query reproduces. The search ends once the best so far fits exactly."""
    best = None
    for grouped in _tried_queries(table, likely_groupings, known_filters):
        if best is None or grouped.nats > best.nats:
            best = grouped
        if best.is_exact:
            break
    if best is None:
        return []
    return [*best.reproduced, *_under_other_labels(best)]


def _tried_queries(
    table: UnmarkedTable, likely_groupings: Sequence[Grouping], known_filters: Sequence[Sequence[Condition]]
) -> Iterator[Grouped]:
    """Yields the table under ever bolder queries: with each known filter, then with hidden ones added to the first.

    Hidden filters are only sought if the caller asks on.
    """
    misfits: list[tuple[float, Query]] = []  # of the queries under the first known filter
    for number, where in enumerate(known_filters):
        for grouping in likely_groupings if number == 0 else likely_groupings[:_GROUPINGS_FOR_FILTERS]:
            needed = {condition.column for condition in where} | {dimension.column for dimension in grouping.dimensions}
            if not needed.issubset(table.names):
                continue
            grouped = Grouped(table, Query(grouping, where))
            if grouped.ranked and where == known_filters[0]:
                misfits.append((grouped.ranked[0].misfit, grouped.query))
            yield grouped

    # The likeliest grouping is searched however it fits, as a filter spoils every fit.
    searched = [*misfits[:1], *sorted(misfits[1:], key=lambda pair: pair[0])][:_GROUPINGS_FOR_FILTERS]
    unfiltered = [Grouped(table, query) for _, query in searched]
    turns: list[tuple[slice, _FilterSearch]] = [
        (ranks, _FilterTrial.comparison) for ranks in _CANDIDATES_FOR_COMPARISONS
    ]
    turns.append((_CANDIDATES_FOR_SELECTIONS, _FilterTrial.selections))
    for (ranks, search), grouped in product(turns, unfiltered):
        for hidden in _likeliest_filters(grouped, grouped.ranked[ranks], search):
            yield Grouped(table, replace(grouped.query, hidden=hidden))


def _under_other_labels(best: Grouped) -> Iterator[Reproduced]:
    """Yields the columns that the best query gives with another label in its filter. The commonest are tried.

    Where one column of figures is of `origin = JFK`, the rest may be of other origins.
    """
    table, query, hidden = best.table, best.query, best.query.hidden
    columns_left = query.grouping.values.shape[1] - len(best.reproduced)
    if not (columns_left and best.reproduced and hidden and hidden.is_one_label):
        return
    values, codes = table.coded(table.names.index(hidden.dimension.column))
    labels, label_numbers = np.unique(hidden.dimension.labels(values), return_inverse=True)
    rows_by_label = np.bincount(label_numbers, np.bincount(codes, minlength=len(values)))
    commonest = labels[np.argsort(-rows_by_label)]
    others = commonest[np.isfinite(commonest) & (commonest != hidden.borders[0])]
    for label in others[: min(2 * columns_left, MOST_RENAMED)]:
        other_filter = replace(hidden, borders=(float(label),))
        yield from Grouped(table, replace(query, hidden=other_filter)).reproduced


@dataclass(frozen=True, repr=False)
class _FilterTrial:
    """One column of figures in a few groups, and one statistic of ours in those under each filter on a dimension."""

    filters: Filters
    counts: Floats  # shape (groups, filters)
    sums: Floats  # the same
    statistic: Statistic
    figures: Floats  # shape (groups,)
    unfiltered: Floats  # the statistic without a filter
    errors: Floats  # its sampling error

    def comparison(self) -> Iterator[_ScoredFilter]:
        """Yields the best filter that compares with one value."""
        misfits = self._misfits(self.counts, self.sums)
        yield float(misfits.min()), self.filters[int(misfits.argmin())]

    def selections(self) -> Iterator[_ScoredFilter]:
        """Yields filters that admit several labels, found by hill climbing.

        From each start, one label is taken in or left out for as long as that fits better.
        """
        size = self.filters.label_count
        if size not in _LABELS_TO_SELECT_FROM:
            return
        for chosen in self._starts(size):
            least = np.inf
            while True:
                neighbours = chosen[:, None] ^ np.eye(size, dtype=bool)  # in each column, one label is switched
                misfits = self._misfits(self.counts[:, :size] @ neighbours, self.sums[:, :size] @ neighbours)
                if not misfits.min() < least:
                    break
                chosen = neighbours[:, misfits.argmin()]
                least = float(misfits.min())
            yield least, self.filters.any_of(chosen)

    def _starts(self, size: int) -> Iterator[Bools]:
        """Yields none of the labels, and all. A sum is linear in them, so for one least squares gives a third start."""
        yield np.full(size, False)
        yield np.full(size, True)
        known = np.isfinite(self.figures)
        if self.statistic == "sum" and known.any():
            sums = self.sums[known, :size]
            factors = np.linalg.lstsq(sums, self.figures[known])[0]
            # An admitted label has the suspect's unit for its factor, and any other has 0.
            unit = factors[np.abs(factors * sums.sum(axis=0)).argmax()]
            yield factors * unit > unit**2 / 2

    def _misfits(self, counts: Floats, sums: Floats) -> Floats:
        statistics = GroupTotals(counts, sums, variances=counts).value(self.statistic)  # which reads no variance
        return misfit(statistics, self.figures, self.unfiltered, self.errors)


_FilterSearch = Callable[[_FilterTrial], Iterator[_ScoredFilter]]


def _likeliest_filters(grouped: Grouped, candidates: Sequence[Candidate], search: _FilterSearch) -> list[HiddenFilter]:
    """Returns the few filters under which any of these candidates fits best, judged on a few of the groups."""
    if not candidates:
        return []
    table = grouped.table
    figures = numbers_only(grouped.query.grouping.values)
    sizes = np.bincount(grouped.groups + 1, table.counts, len(figures) + 1)[1:]
    chosen = _groups_to_try(sizes * np.isfinite(figures[:, candidates[0].column]))
    places = np.full(len(figures) + 1, -1)  # of each group among the chosen. The last is for the rows in no group
    places[chosen] = np.arange(len(chosen))
    rows = np.flatnonzero((places >= 0)[grouped.groups] & (table.counts != 0))
    groups = places[grouped.groups[rows]]
    values_by_measure = {
        candidate.measure: numbers_only(table.cells.take(rows, [candidate.measure])[:, 0]) for candidate in candidates
    }

    scored: list[_ScoredFilter] = []
    for filters in _filters_on(table, rows):
        for measure, values in values_by_measure.items():
            counts = filters.totals(groups, len(chosen), table.counts[rows] * ~np.isnan(values))
            sums = filters.totals(groups, len(chosen), table.counts[rows] * np.nan_to_num(values))
            totals = grouped.totals[measure]
            for candidate in candidates:
                if candidate.measure == measure and counts.size:
                    trial = _FilterTrial(
                        filters,
                        counts,
                        sums,
                        candidate.statistic,
                        figures=figures[chosen, candidate.column],
                        unfiltered=totals.value(candidate.statistic)[chosen],
                        errors=totals.error(candidate.statistic)[chosen],
                    )
                    scored += search(trial)
    scored.sort(key=lambda pair: pair[0])
    return [hidden for gap, hidden in scored[:_FILTERS_FITTED] if gap < HOPELESS]


def _groups_to_try(sizes: Floats | Ints) -> Ints:
    """Returns groups from among the larger half, as many as have rows that can be gone through quickly."""
    filled = np.count_nonzero(sizes)
    larger = np.argsort(-sizes, kind="stable")[: max(filled // 2, min(filled, _MOST_GROUPS_FOR_FILTERS))]
    count = np.clip(_ROWS_FOR_FILTERS / sizes[larger].mean(), _FEWEST_GROUPS_FOR_FILTERS, _MOST_GROUPS_FOR_FILTERS)
    return larger[evenly(len(larger), int(count))]


def _filters_on(table: UnmarkedTable, rows: Ints) -> Iterator[Filters]:
    """Yields the filters on each column in these rows, and on the months and years of those that hold times."""
    for name, cells in zip(table.names, table.cells.take(rows).T, strict=True):
        dimensions = [Dimension(name)]
        if are_times(cells[:_ROWS_TO_TELL_TIMES]):
            dimensions += [Dimension(name, part, way) for part, way in _TIME_FILTERS]
        for dimension in dimensions:
            yield Filters(dimension, dimension.labels(cells))
