"""Tells from the kept rows alone whether a table may be a summary, and of which groups. Most tables end here.

Brings the ways in which people lay a summary out to one: a row for each group, with its labels in that row.

Reads labels that are ours in another letter case, or that stand joined in one cell, as in "Idaho - GARDEN".

The vault has only codes of our labels. So the suspect's texts are cut and spelled in each plausible way, and a way is
taken if all its pieces have codes that we know.
"""

import re
import string
from collections import Counter
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cache
from itertools import combinations, pairwise, product, takewhile

import numpy as np
import pyarrow as pa

from tabularmark_core.arrays import Bools, Floats, evenly, lookup, row_hashes
from tabularmark_core.granting.grant import Condition
from tabularmark_core.tables.base import column_names
from tabularmark_core.tables.cells.encoder import encode_column
from tabularmark_core.tables.cells.grid import Grid
from tabularmark_core.tables.cells.values import Reading, is_text, numbers_only
from tabularmark_core.tables.reshape import melted, names_as_cells
from tabularmark_core.tracing.summaries.dimensions import DAY, are_times
from tabularmark_core.tracing.summaries.labels import FEWEST_GROUPS, Grouping, Labels, are_enough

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


MOST_RENAMED = 12  # labels of one column that are not ours, such as "Newark" for EWR
_MOST_GROUPS, _MOST_KEY_COLUMNS = 500_000, 6  # of the suspect's
_MOST_JUDGED, _MOST_GROUPINGS = 60, 10  # groupings that are held against the kept rows, and against the whole table
# Figures that look like cells, for few of our groups, are taken for rows. As means, they are too coarse to show marks.
_FEW_OF_OURS = 0.05
_MOST_REPEATED = 0.02  # of its groups


@dataclass(frozen=True)
class Hints:
    """What the publisher knows of a summary, where the search fails."""

    where: tuple[Condition, ...] = ()
    by: tuple[str, ...] = ()  # columns, or parts of times as a finding writes them


def _one_for_each_group(cells: Floats, keys: Sequence[int], is_numbers: Bools) -> Floats | None:
    """None unless these columns are its key. Margins are left out: they have a label such as "Total", or none."""
    cells = cells[~(np.isnan(cells[:, keys]) | (is_text(cells[:, keys]) & is_numbers[list(keys)])).any(axis=1)]
    first = np.sort(np.unique(row_hashes(cells[:, keys]), return_index=True)[1])
    distinct = len(np.unique(row_hashes(cells)))
    return cells[first] if len(first) >= max((1 - _MOST_REPEATED) * distinct, FEWEST_GROUPS) else None


def _side_by_side(keys: Floats, renamed: Floats, figures: Floats) -> tuple[Floats, Floats]:
    """With a row for each key, and the figures in columns of their own for each row of `renamed` labels."""
    _, first, groups = np.unique(row_hashes(keys), return_index=True, return_inverse=True)
    distinct, which = np.unique(row_hashes(renamed), return_inverse=True)
    spread = np.full((len(first), len(distinct), figures.shape[1]), np.nan)
    spread[groups, which] = figures
    return keys[first], spread.reshape(len(first), -1)


def _of_long(labels: Labels, table: Grid) -> Iterator[tuple[float, Grouping]]:
    """Some of its rows rule most groupings out."""
    is_numbers = holds_numbers(some := table.pick(JUDGED_ROWS))
    alike = {at: own for at, name in enumerate(table.names) if (own := labels.likeness(name, some[:, at]))}
    columns = sorted(alike, key=lambda at: -max(alike[at].values()))[:_MOST_KEY_COLUMNS]
    texts, found = set([at for at in columns if not is_numbers[at]][:MOST_KEYS]), []
    strange = [at for at in np.flatnonzero(~is_numbers).tolist() if at not in alike]
    renamings = [(), *((at,) for at in strange if 1 < len(np.unique(some[:, at])) <= MOST_RENAMED)]
    for keys in (own for size in range(1, MOST_KEYS + 1) for own in combinations(columns, size)):
        if not np.delete(is_numbers, keys).any() or not texts.issubset(keys):
            continue
        fitting = (own for own in renamings if _one_for_each_group(some, keys + own, is_numbers) is not None)
        if (renamed := next(fitting, None)) is not None:
            for dimensions in (own for own in product(*(alike[at] for at in keys)) if len(set(own)) == len(keys)):
                likeness = float(np.mean([alike[at][own] for at, own in zip(keys, dimensions, strict=True)]))
                found.append(((0.1 + likeness) * 1.05 ** len(keys), keys, renamed, dimensions))
    in_all = cache(lambda keys: _one_for_each_group(table.pick(table.rows), keys, is_numbers))
    are_cells = cache(lambda at: labels.are_cells(some[:, at]))
    for likeness, keys, renamed, dimensions in sorted(found, key=lambda own: -own[0])[:_MOST_JUDGED]:
        of_theirs, of_ours = labels.overlap(dimensions, some[:, keys])
        figures = [at for at in np.flatnonzero(is_numbers) if at not in keys]
        are_rows = of_ours < _FEW_OF_OURS and all(map(are_cells, figures))
        if of_theirs and not are_rows and (rows := in_all(keys + renamed)) is not None:
            groups, values = rows[:, keys], rows[:, figures]
            values[values == 0] = np.nan  # it often stands for a group without rows
            if renamed:
                groups, values = _side_by_side(groups, rows[:, renamed], values)
            yield of_theirs * of_ours * likeness * len(groups), Grouping(dimensions, groups, values)


def may_be_a_summary(labels: Labels, table: Grid) -> bool:
    return table.rows <= min(_MOST_GROUPS, labels.rows)


def groupings(labels: Labels, table: Grid) -> list[Grouping]:
    """The likeliest first."""
    found = [own for long in long_forms(labels, table) for own in _of_long(labels, long)]
    return [grouping for _, grouping in sorted(found, key=lambda own: -own[0])[:_MOST_GROUPINGS]]


_MOST_PIECES, _MOST_SEPARATORS = 3, 10
_JUDGED_TEXTS = 24  # of a column, before all of them are read
_GAIN = 0.25  # the share of a column's texts that must become our labels. Fewer do so by chance, as "Total 2024" may
_AROUND_A_LABEL = string.punctuation + string.whitespace + "\u2013\u2014\u00b7\u2192"

Label = tuple[str, float]  # as we spell it, and its code


def _cuts(text: str, most_pieces: int) -> Iterator[list[str]]:
    """Yields each way to cut the text at its spaces and signs, those with the fewest pieces first."""
    separators = [found.start() for found in re.finditer(r"[\W_]", text)][:_MOST_SEPARATORS]
    for count in range(most_pieces):
        for chosen in combinations(separators, count):
            yield [text[start + 1 : end] for start, end in pairwise((-1, *chosen, len(text)))]


def _spellings(piece: str) -> list[str]:
    cases = (str, str.title, string.capwords, str.lower, str.upper, str.capitalize)
    return list(dict.fromkeys(case(bare) for bare in (piece.strip(), piece.strip(_AROUND_A_LABEL)) for case in cases))


def _as_labels(texts: Sequence[str], labels: Labels, most_pieces: int = _MOST_PIECES) -> list[list[Label]]:
    """Returns for each text the labels of ours that it consists of, or an empty list."""
    cuts = [list(_cuts(text, most_pieces)) for text in texts]
    pieces = dict.fromkeys(piece for ways in cuts for cut in ways for piece in cut)
    tried = [(piece, spelling) for piece in pieces for spelling in _spellings(piece)]
    codes = encode_column(pa.chunked_array([[spelling for _, spelling in tried]], pa.string()), Reading())
    known: dict[str, Label] = {}
    for at in np.flatnonzero(labels.are_known(codes)).tolist():
        known.setdefault(tried[at][0], (tried[at][1], codes[at]))
    whole_cuts = (next((cut for cut in ways if all(piece in known for piece in cut)), []) for ways in cuts)
    return [[known[piece] for piece in cut] for cut in whole_cuts]


def _count_of_labels(cells: Floats, labels: Labels, texts: Mapping[float, str]) -> int:
    """Returns how many of our labels a column's cells usually hold; 0 if another spelling gains nothing."""
    distinct = np.unique(cells[is_text(cells)])
    distinct = distinct[evenly(len(distinct), _JUDGED_TEXTS)]
    strange = [texts[code] for code in distinct[~labels.are_known(distinct)].tolist() if code in texts]
    if len(strange) <= _GAIN * len(distinct):
        return 0
    counts = Counter(len(found) for found in _as_labels(strange, labels) if found)
    return next((count for count, often in counts.most_common(1) if often > _GAIN * len(distinct)), 0)


def _in_columns(cells: Floats, count: int, labels: Labels, texts: Mapping[float, str]) -> Floats:
    """Returns `count` labels for each cell, with the shape (cells, count). They are NaN where it holds no such."""
    distinct = [code for code in np.unique(cells[is_text(cells)]).tolist() if code in texts]
    codes = np.full((len(distinct) + 1, count), np.nan)
    for row, found in enumerate(_as_labels([texts[code] for code in distinct], labels, count)):
        if len(found) == count:
            codes[row] = [code for _, code in found]
    return codes[lookup(np.array(distinct), cells)]


def respelled(labels: Labels, table: Grid, texts: Mapping[float, str]) -> Grid | None:
    """Returns the table with its labels as we spell them, each in a column of its own; None if that changes nothing.

    `texts` are the suspect's, by their codes. A pivot table has labels for its column names too.
    """
    some = table.pick(JUDGED_ROWS)
    of_text = np.flatnonzero(is_text(some).any(axis=0)).tolist()
    if len(of_text) > MOST_KEYS:
        return None
    counts = {at: count for at in of_text if (count := _count_of_labels(some[:, at], labels, texts))}
    names = list(table.names)
    for at, found in enumerate(_as_labels(names[:JUDGED_ROWS], labels, most_pieces=1)):
        names[at] = found[0][0] if found else names[at]
    if not counts and sum(map(str.__ne__, names, table.names)) < 2:
        return None
    header, columns = [], []
    for at, cells in enumerate(table.pick(table.rows).T):
        if at in counts:
            header += [names[at], *(f"{names[at]}, part {part + 1}" for part in range(1, counts[at]))]
            columns.append(_in_columns(cells, counts[at], labels, texts))
        else:
            header.append(names[at])
            columns.append(cells)
    return Grid.of(header, np.column_stack(columns))
