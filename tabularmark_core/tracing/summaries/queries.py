"""Finds the query that reproduces a summary from the unmarked table. It reads no seed, so any number may be tried."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import product

import numpy as np

from tabularmark_core.granting.grant import Condition
from tabularmark_core.tracing.summaries.filter_search import FilterTrial, likeliest_filters
from tabularmark_core.tracing.summaries.grouped import Grouped, Query, Reproduced
from tabularmark_core.tracing.summaries.groupings import MOST_RENAMED
from tabularmark_core.tracing.summaries.labels import Grouping
from tabularmark_core.tracing.summaries.unmarked import UnmarkedTable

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
