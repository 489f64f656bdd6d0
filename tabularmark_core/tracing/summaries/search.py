"""Searches one dataset for the summaries among a suspect's tables.

Finds the query that reproduces a summary from the unmarked table. It reads no seed, so any number may be tried.

Tries every filter on a few of a summary's groups, to find those that are worth a fit in full.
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

_FILTERS_FITTED = 3
_LABELS_TO_SELECT_FROM = range(4, 31)  # of fewer, a selection is one label, or all but one
_GROUPS_FOR_FILTERS, _ROWS_FOR_FILTERS = (13, 40), 150_000
_TIME_FILTERS = (("month", 0), ("month", 2), ("year", 0))  # besides the time itself


def _filters_on(table: UnmarkedTable, rows: Ints) -> Iterator[Filters]:
    for name, cells in zip(table.names, table.cells.take(rows).T, strict=True):
        parts = [Dimension(name, *own) for own in _TIME_FILTERS] if are_times(cells[:1000]) else []
        yield from (Filters(own, own.labels(cells)) for own in (Dimension(name), *parts))


def _some_groups(sizes: Floats | Ints) -> Ints:
    """Among the larger half, as many as have rows that can be gone through quickly."""
    filled = np.count_nonzero(sizes)
    larger = np.argsort(-sizes, kind="stable")[: max(filled // 2, min(filled, _GROUPS_FOR_FILTERS[1]))]
    return larger[evenly(len(larger), int(np.clip(_ROWS_FOR_FILTERS / sizes[larger].mean(), *_GROUPS_FOR_FILTERS)))]


@dataclass(frozen=True, repr=False)
class FilterTrial:
    """One column of figures in a few groups, and one statistic of ours in those under each filter on a dimension."""

    filters: Filters
    counts: Floats
    sums: Floats
    statistic: Statistic
    theirs: Floats
    unfiltered: tuple[Floats, Floats]  # the statistic and its sampling error

    def _misfits(self, counts: Floats, sums: Floats) -> Floats:
        return misfit(GroupTotals(counts, sums, counts).value(self.statistic), self.theirs, *self.unfiltered)

    def comparison(self) -> Iterator[tuple[float, HiddenFilter]]:
        """The best with one value, after its misfit."""
        gaps = self._misfits(self.counts, self.sums)
        yield float(gaps.min()), self.filters[int(gaps.argmin())]

    def _starts(self, size: int) -> Iterator[Bools]:
        """None of the labels, and all. A sum is linear in them, so least squares gives a better start."""
        yield from (np.full(size, own) for own in (False, True))
        if self.statistic == "sum" and (known := np.isfinite(self.theirs)).any():
            factors = np.linalg.lstsq(sums := self.sums[known, :size], self.theirs[known])[0]
            unit = factors[np.abs(factors * sums.sum(axis=0)).argmax()]
            yield factors * unit > unit**2 / 2

    def selections(self) -> Iterator[tuple[float, HiddenFilter]]:
        """From each start, one label is taken in or left out for as long as that fits better."""
        size = self.filters.label_count
        for chosen in self._starts(size) if size in _LABELS_TO_SELECT_FROM else ():
            least = np.inf
            while True:
                options = chosen[:, None] ^ np.eye(size, dtype=bool)
                gaps = self._misfits(self.counts[:, :size] @ options, self.sums[:, :size] @ options)
                if not gaps.min() < least:
                    break
                chosen, least = options[:, gaps.argmin()], float(gaps.min())
            yield least, self.filters.any_of(chosen)


Search = Callable[[FilterTrial], Iterator[tuple[float, HiddenFilter]]]


def likeliest_filters(grouped: Grouped, pairs: slice, search: Search) -> list[HiddenFilter]:
    """By how a few groups fit under each."""
    table, theirs = grouped.table, numbers_only(grouped.query.grouping.values)
    if not (tried := grouped.ranked[pairs]):
        return []
    sizes = np.bincount(grouped.groups + 1, table.counts, len(theirs) + 1)[1:] * np.isfinite(theirs[:, tried[0][1]])
    some, places = _some_groups(sizes), np.full(len(theirs) + 1, -1)
    places[some] = np.arange(len(some))
    rows = np.flatnonzero((places[grouped.groups] >= 0) & (table.counts != 0))
    groups, found = places[grouped.groups[rows]], list[tuple[float, HiddenFilter]]()
    values = {measure: numbers_only(table.cells.take(rows, [measure])[:, 0]) for _, _, measure, _ in tried}
    for filters in _filters_on(table, rows):
        for measure, own in values.items():
            counts, sums = (
                filters.totals(groups, len(some), table.counts[rows] * x) for x in (~np.isnan(own), np.nan_to_num(own))
            )
            whole = grouped.totals[measure]
            for _, column, _, statistic in (pair for pair in tried if pair[2] == measure and counts.size):
                unfiltered = whole.value(statistic)[some], whole.error(statistic)[some]
                found += search(FilterTrial(filters, counts, sums, statistic, theirs[some, column], unfiltered))
    return [own for gap, own in sorted(found, key=lambda own: own[0])[:_FILTERS_FITTED] if gap < HOPELESS]


_SEARCHED_FOR_FILTERS = 2  # groupings
# Of a suspect's column and a statistic, likeliest first. Under a filter, the true pair may rank far down.
_PAIRS_SEARCHED = (slice(0, 2), slice(2, 6), slice(6, 16))
_PAIRS_FOR_SELECTIONS = slice(0, 4)


def _under_other_labels(found: Grouped) -> Iterator[Reproduced]:
    """Where one column of figures is of `origin = JFK`, the rest may be of other origins. The commonest are tried."""
    table, query = found.table, found.query
    left = query.grouping.values.shape[1] - len(found.reproduced)
    if not (left and found.reproduced and query.hidden and query.hidden.is_one_label):
        return
    values, codes = table.coded(table.names.index(query.hidden.dimension.column))
    labels, which = np.unique(query.hidden.dimension.labels(values), return_inverse=True)
    commonest = labels[np.argsort(-np.bincount(which, np.bincount(codes, minlength=len(values))))]
    others = commonest[np.isfinite(commonest) & (commonest != query.hidden.borders[0])]
    for label in others[: min(2 * left, MOST_RENAMED)]:
        yield from Grouped(table, replace(query, hidden=replace(query.hidden, borders=(float(label),)))).reproduced


def reproduce(
    table: UnmarkedTable, groupings: Sequence[Grouping], filters: Sequence[Sequence[Condition]]
) -> list[Reproduced]:
    """Under the query that fits best. `filters` are those that are known to be likely, of which one is taken."""
    known, best, nearest = set(table.names), list[Grouped](), list[tuple[float, Query]]()

    def is_settled_by(query: Query) -> bool:
        grouped = Grouped(table, query)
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
        searched = [*nearest[:1], *sorted(nearest[1:], key=lambda own: own[0])][:_SEARCHED_FOR_FILTERS]
        searches = [
            *product(_PAIRS_SEARCHED, [FilterTrial.comparison]),
            (_PAIRS_FOR_SELECTIONS, FilterTrial.selections),
        ]
        for (pairs, search), plain in product(searches, [Grouped(table, query) for _, query in searched]):
            if any(is_settled_by(replace(plain.query, hidden=own)) for own in likeliest_filters(plain, pairs, search)):
                break
    return [*best[0].reproduced, *_under_other_labels(best[0])] if best else []


_ALIKE_NATS = 3.0
_MOST_STACKED = 24  # tables with one header that are tried apart, such as two years of monthly reports


@dataclass(frozen=True, repr=False)
class Unmarked:
    """What it takes to trace summaries of a dataset. None of it is in the vault."""

    tables: Iterable[UnmarkedTable] = ()  # of the releases that are worth a try, read only when they are asked for
    if_none: Callable[[], str] | None = None  # what the publisher can do then
    granted: Callable[[], Sequence[Sequence[Condition]]] = list  # the rows that some buyers had
    hints: Hints = field(default_factory=Hints)


@dataclass(frozen=True)
class Question:
    """To the publisher, about a table that may be a summary and could not be tried."""

    text: str
    is_likely: bool  # by the kept rows


class SummarySearch:
    def __init__(self, reference: Reference, unmarked: Unmarked, texts: Callable[[], Mapping[float, str]]) -> None:
        """`texts` gives the suspect's texts, by their codes."""
        self._texts = texts
        self._kept, self._labels = reference.kept, Labels(reference, unmarked.hints.by)
        self._unmarked, self._tables = unmarked, iter(unmarked.tables)
        self._found, self._sources, self._rows = list[Reproduced](), list[UnmarkedTable](), 0
        self._alike = list[set[str]]()  # for each summary, the releases that give it about as well as the best
        self.questions = list[Question]()

    def is_summary(self, table: Grid) -> bool:
        """Tries the table's labels as they are written, and then as we would spell them."""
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
        are_summaries = [self.is_summary(part) for part in table.unstacked()]
        return any(are_summaries)

    def _is_reproduced(self, table: Grid) -> bool:
        hints, labels, summed = self._unmarked.hints, self._labels, measures(self._kept)
        if not (tried := groupings(labels, table)):
            return False
        tables, self._tables = tee(self._tables)
        filters = [hints.where] if hints.where else [(), *self._unmarked.granted()]
        tries = [(reproduce(source, tried, filters), source) for source in tables]
        if not tries:
            if self._unmarked.if_none:
                by, is_likely = (
                    ", ".join(map(str, tried[0].dimensions)),
                    any(labels.bear_out(one, summed) for one in tried),
                )
                self.questions.append(Question(f"This may be a summary by {by}. {self._unmarked.if_none()}", is_likely))
            return False
        nats = [sum(column.fit.nats for column in found) for found, _ in tries]
        found, source = tries[nats.index(max(nats))]
        if found:
            close = [tries[at][1] for at in range(len(tries)) if nats[at] > max(nats) - _ALIKE_NATS]
            self._alike.append({other.releases[-1] for other in close})
            self._found, self._rows = self._found + found, self._rows + table.rows
            self._sources += [source] * (source not in self._sources)
        return bool(found)

    def weighed(self) -> Derived | None:
        """All that were found, together."""
        if not self._found:
            return None
        derived = weigh_summaries(self._found, self._sources, self._rows)
        return replace(derived, releases_alike=set.intersection(*self._alike))
