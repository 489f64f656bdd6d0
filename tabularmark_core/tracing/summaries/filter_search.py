"""Tries every filter on a few of a summary's groups, to find those that are worth a fit in full."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from tabularmark_core.arrays import Bools, Floats, Ints, evenly
from tabularmark_core.tables.cells.values import numbers_only
from tabularmark_core.tracing.summaries.dimensions import Dimension, are_times
from tabularmark_core.tracing.summaries.filters import Filters, HiddenFilter
from tabularmark_core.tracing.summaries.fit import misfit
from tabularmark_core.tracing.summaries.grouped import HOPELESS, Grouped, GroupTotals, Statistic
from tabularmark_core.tracing.summaries.unmarked import UnmarkedTable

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
