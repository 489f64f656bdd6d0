"""Finds the query that reproduces a summary from the unmarked table. It reads no seed, so any number may be tried."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import product

import numpy as np

from tabularmark_core.arrays import Floats, Ints, evenly
from tabularmark_core.granting.grant import Condition
from tabularmark_core.tables.cells.values import numbers_only
from tabularmark_core.tracing.summaries.dimensions import Dimension, are_times
from tabularmark_core.tracing.summaries.filters import Filters, HiddenFilter
from tabularmark_core.tracing.summaries.fit import misfit
from tabularmark_core.tracing.summaries.grouped import HOPELESS, Grouped, GroupTotals, Query, Reproduced
from tabularmark_core.tracing.summaries.groupings import MOST_RENAMED
from tabularmark_core.tracing.summaries.labels import Grouping
from tabularmark_core.tracing.summaries.unmarked import UnmarkedTable

_SEARCHED_FOR_FILTERS, _FILTERS_FITTED = 2, 3  # groupings; and the best filters
# Of a suspect's column and a statistic, likeliest first. Under a filter, the true pair may rank far down.
_PAIRS_SEARCHED = (slice(0, 2), slice(2, 6), slice(6, 16))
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


def _likeliest_filters(grouped: Grouped, pairs: slice) -> list[HiddenFilter]:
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
            whole, filtered = grouped.totals[measure], GroupTotals(counts, sums, counts)
            for _, column, _, statistic in (pair for pair in tried if pair[2] == measure and counts.size):
                unfiltered = whole.value(statistic)[some], whole.error(statistic)[some]
                gaps = misfit(filtered.value(statistic), theirs[some, column], *unfiltered)
                found.append((float(gaps.min()), filters[int(gaps.argmin())]))
    return [own for gap, own in sorted(found, key=lambda own: own[0])[:_FILTERS_FITTED] if gap < HOPELESS]


def _under_other_labels(found: Grouped) -> Iterator[Reproduced]:
    """Where one column of figures is of `origin = JFK`, the rest may be of other origins. The commonest are tried."""
    table, query = found.table, found.query
    left = query.grouping.values.shape[1] - len(found.reproduced)
    if not (left and found.reproduced and query.hidden and query.hidden.is_equality):
        return
    values, codes = table.coded(table.names.index(query.hidden.dimension.column))
    labels, which = np.unique(query.hidden.dimension.labels(values), return_inverse=True)
    commonest = labels[np.argsort(-np.bincount(which, np.bincount(codes, minlength=len(values))))]
    for label in commonest[np.isfinite(commonest) & (commonest != query.hidden.border)][: min(2 * left, MOST_RENAMED)]:
        yield from Grouped(table, replace(query, hidden=replace(query.hidden, border=float(label)))).reproduced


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
        for pairs, plain in product(_PAIRS_SEARCHED, [Grouped(table, query) for _, query in searched]):
            if any(is_settled_by(replace(plain.query, hidden=own)) for own in _likeliest_filters(plain, pairs)):
                break
    return [*best[0].reproduced, *_under_other_labels(best[0])] if best else []
