"""Brings the ways in which people lay a summary out to one: a row for each group, with its labels in that row."""

from collections.abc import Callable, Iterator
from itertools import takewhile

import numpy as np

from tabularmark_core.arrays import Bools, Floats
from tabularmark_core.tables.base import column_names
from tabularmark_core.tables.cells.grid import Grid
from tabularmark_core.tables.cells.values import is_text, numbers_only
from tabularmark_core.tables.reshape import melted, names_as_cells
from tabularmark_core.tracing.summaries.dimensions import DAY, are_times
from tabularmark_core.tracing.summaries.labels import Labels, are_enough

MOST_KEYS = 4  # three columns, and a part of a time
JUDGED_ROWS = 3000  # of the suspect's
_WIDEST = 12  # columns of a summary that is not pivoted
_SUMMER_AND_WINTER = 2  # times of day at which days start
_BLANK_LABELS = 0.3  # of a column whose labels stand for the rows under them too


def holds_numbers(cells: Floats) -> Bools:
    """For each column."""
    return np.asarray(is_text(cells).sum(axis=0) < np.isfinite(cells).sum(axis=0) / 2)


def _and_filled_down(table: Grid) -> list[Grid]:
    """Pivot tables and merged cells give an outer label only in its first row. Other blanks may be margins."""
    keys = range(min(len(table.names), MOST_KEYS) - 1)
    is_blank = np.isnan(table.take(np.arange(min(table.rows, JUDGED_ROWS)), keys))
    outer = list(takewhile(lambda at: is_blank[:, at].mean() > _BLANK_LABELS and not is_blank[0, at], keys))
    if not outer or table.rows > table.sample_rows:
        return [table]
    cells = table.take(np.arange(table.rows))
    for at in outer:
        cells[:, at] = cells[np.maximum.accumulate(np.arange(table.rows) * ~np.isnan(cells[:, at])), at]
    return [table, Grid.of(table.names, cells)]


def _and_melted(labels: Labels, table: Grid) -> Iterator[Grid]:
    """A pivot has labels for its column names, and numbers under them. The kept rows lack its rarer labels."""
    some = table.pick(100)
    of_text = ~holds_numbers(some) & np.isfinite(some).any(axis=0)
    if len(table.names) > 2 and of_text.sum() < MOST_KEYS:
        # A header of numbers or dates is read as a row.
        has_header = list(table.names) != column_names([""] * len(table.names))
        names = names_as_cells(table) if has_header else table.take(np.zeros(1, np.int64))[0]
        is_label = max((labels.among(own, names) for own in labels.distinct), key=np.sum, default=names > names)
        is_key = ~is_label & (of_text | (np.arange(len(names)) < MOST_KEYS - 1) & ~np.isnan(some).any(axis=0))
        figure_rows = table.rows - (not has_header)
        is_keyed = figure_rows == 1 or (figure_rows > 1 and is_key.any())
        if is_keyed and is_label.sum() > 1 and are_enough(names[is_label], is_label[~is_key].mean()):
            rows = table if has_header else Grid.of(table.names, table.take(np.arange(1, table.rows)))
            yield melted(rows, ~is_key, names=names)
    if len(table.names) <= _WIDEST:
        yield table


def _nearest_day(seconds: Floats) -> Floats:
    return np.asarray(np.ceil(seconds / DAY - 0.5) * DAY)


def _reading_of_times(labels: Labels, name: str, some: Floats) -> Callable[[Floats], Floats] | None:
    """JavaScript writes times as milliseconds, and a day as its start in some time zone."""
    unit = 1000 if are_times(some / 1000) else 1
    if not are_times(some / unit) or labels.likeness(name, some):
        return None
    times_of_day = np.unique(some[~np.isnan(some)] / unit % DAY)
    if len(times_of_day) <= _SUMMER_AND_WINTER and not labels.likeness(name, some / unit):
        return lambda cells: _nearest_day(cells / unit)
    return (lambda cells: cells / unit) if unit > 1 else None


def _with_our_times(labels: Labels, table: Grid) -> Grid:
    columns = enumerate(zip(table.names, numbers_only(table.pick(JUDGED_ROWS)).T, strict=True))
    if not (readings := {at: read for at, column in columns if (read := _reading_of_times(labels, *column))}):
        return table
    cells = table.take(np.arange(table.rows))
    for at, read in readings.items():
        cells[:, at] = read(numbers_only(cells[:, at]))
    return Grid.of(table.names, cells)


def long_forms(labels: Labels, table: Grid) -> Iterator[Grid]:
    """Each that the table could have."""
    return (_with_our_times(labels, long) for own in _and_filled_down(table) for long in _and_melted(labels, own))
