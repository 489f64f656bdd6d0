"""Tells from the kept rows alone whether a table may be a summary, and of which groups. Most tables end here.

People lay a summary out in many ways, so `groupings` first brings it to a long form: a row for each group, with its
labels in that row. It then looks for columns that are the table's key and have labels of ours. Where the labels are
not spelled as ours are, `respelled` gives another table to try.
"""

import re
import string
from collections import Counter
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cache
from itertools import combinations, pairwise, product

import numpy as np
import pyarrow as pa

from tabularmark_core.arrays import Bools, Floats, evenly, lookup, row_hashes
from tabularmark_core.granting.grant import Condition
from tabularmark_core.tables.base import column_names
from tabularmark_core.tables.cells.encoder import encode_column
from tabularmark_core.tables.cells.grid import Grid
from tabularmark_core.tables.cells.values import Reading, is_text, numbers_only
from tabularmark_core.tables.reshape import melted, names_as_cells
from tabularmark_core.tracing.summaries.dimensions import DAY, Dimension, are_times
from tabularmark_core.tracing.summaries.labels import FEWEST_GROUPS, Grouping, Labels, are_enough

_MOST_GROUPS = 500_000  # a table with more rows is not tried as a summary
_JUDGED_ROWS = 3000  # the suspect's rows that rule most groupings out
_MOST_KEYS = 4  # three columns, and a part of a time
_MOST_KEY_COLUMNS = 6  # the suspect's columns among which the keys are sought
MOST_RENAMED = 12  # labels of one column that are not ours, such as "Newark" for EWR
_MOST_REPEATED = 0.02  # the share of a summary's distinct rows that may repeat a group
_FOR_A_KEY = 1.05  # of two groupings whose labels are as like ours, the one with more keys is tried first
_MOST_JUDGED = 60  # the groupings that are held against the kept rows
_MOST_GROUPINGS = 10  # and of those, against the whole table
# Figures that look like cells, for few of our groups, are taken for rows. As means, they are too coarse to show marks.
_FEW_OF_OURS = 0.05

_BLANK_LABELS = 0.3  # with a greater share of blanks, a column's labels stand for the rows under them too
_PIVOT_ROWS = 100  # the rows that show which columns of a pivot table are its keys
_WIDEST = 12  # the most columns of a summary that is not pivoted
_SUMMER_AND_WINTER = 2  # times of day at which days start

_MOST_PIECES = 3  # labels that stand joined in one cell
_MOST_SEPARATORS = 10  # the first so many spaces and signs of a text are where it may be cut
_JUDGED_TEXTS = 24  # of a column, before all of them are read
_GAIN = 0.25  # the share of a column's texts that must become our labels. Fewer do so by chance, as "Total 2024" may
_AROUND_A_LABEL = string.punctuation + string.whitespace + "\u2013\u2014\u00b7\u2192"

Label = tuple[str, float]  # as we spell it, and its code


@dataclass(frozen=True)
class Hints:
    """What the publisher knows of a summary, where the search fails."""

    where: tuple[Condition, ...] = ()
    by: tuple[str, ...] = ()  # columns, or parts of times as a finding writes them


@dataclass(frozen=True)
class _KeyChoice:
    """Some columns that single out the rows of a long table, and a dimension of ours that each could be."""

    likeness: float
    keys: tuple[int, ...]
    dimensions: tuple[Dimension, ...]  # one for each of `keys`
    renamed: tuple[int, ...]  # at most one further column of the key, whose labels are not ours


def may_be_a_summary(labels: Labels, table: Grid) -> bool:
    """Says whether the table is short enough. A summary has no more rows than its source."""
    return table.rows <= min(_MOST_GROUPS, labels.rows)


def groupings(labels: Labels, table: Grid) -> list[Grouping]:
    """Returns the groupings that the table could be a summary by, likeliest first."""
    scored: list[tuple[float, Grouping]] = []
    for long_form in _long_forms(labels, table):
        scored += _scored_groupings(labels, long_form)
    scored.sort(key=lambda pair: -pair[0])
    return [grouping for _, grouping in scored[:_MOST_GROUPINGS]]


def _holds_numbers(cells: Floats) -> Bools:
    """Says of each column whether most of its filled cells are numbers. `cells` has the shape (rows, columns)."""
    return np.asarray(is_text(cells).sum(axis=0) < np.isfinite(cells).sum(axis=0) / 2)


def _scored_groupings(labels: Labels, table: Grid) -> Iterator[tuple[float, Grouping]]:
    """Yields the groupings of a table in long form, each after a score that grows with its groups that are ours."""
    sample = table.pick(_JUDGED_ROWS)
    holds_numbers = _holds_numbers(sample)
    choices = sorted(_key_choices(labels, table.names, sample, holds_numbers), key=lambda choice: -choice.likeness)

    @cache
    def rows_by(keys: tuple[int, ...]) -> Floats | None:
        return _one_row_per_group(table.pick(table.rows), keys, holds_numbers)

    @cache
    def looks_like_cells(column: int) -> bool:
        return labels.are_cells(sample[:, column])

    for choice in choices[:_MOST_JUDGED]:
        share_of_groups, share_of_kept = labels.overlap(choice.dimensions, sample[:, choice.keys])
        figure_columns = [column for column in np.flatnonzero(holds_numbers) if column not in choice.keys]
        are_rows = share_of_kept < _FEW_OF_OURS and all(map(looks_like_cells, figure_columns))
        if not share_of_groups or are_rows:
            continue
        rows = rows_by(choice.keys + choice.renamed)
        if rows is None:
            continue
        keys = rows[:, choice.keys]
        figures = rows[:, figure_columns]
        figures[figures == 0] = np.nan  # it often stands for a group without rows
        if choice.renamed:
            keys, figures = _side_by_side(keys, rows[:, choice.renamed], figures)
        score = share_of_groups * share_of_kept * choice.likeness * len(keys)
        yield score, Grouping(choice.dimensions, keys, figures)


def _key_choices(labels: Labels, names: Sequence[str], sample: Floats, holds_numbers: Bools) -> Iterator[_KeyChoice]:
    """Yields each set of columns with our labels that is a key of the sample, under each choice of dimensions.

    A key must leave some column of numbers for the figures, and must take in the columns of text that have our labels.
    """
    likenesses = {}
    for column, name in enumerate(names):
        if by_dimension := labels.likeness(name, sample[:, column]):
            likenesses[column] = by_dimension
    columns = sorted(likenesses, key=lambda column: -max(likenesses[column].values()))[:_MOST_KEY_COLUMNS]
    text_columns = [column for column in columns if not holds_numbers[column]]
    required = set(text_columns[:_MOST_KEYS])

    renamings: list[tuple[int, ...]] = [()]
    for column in np.flatnonzero(~holds_numbers).tolist():
        if column not in likenesses and 1 < len(np.unique(sample[:, column])) <= MOST_RENAMED:
            renamings.append((column,))

    def renaming_for(keys: tuple[int, ...]) -> tuple[int, ...] | None:
        fitting = (more for more in renamings if _one_row_per_group(sample, keys + more, holds_numbers) is not None)
        return next(fitting, None)

    for size in range(1, _MOST_KEYS + 1):
        for keys in combinations(columns, size):
            leaves_figures = np.delete(holds_numbers, keys).any()
            if not leaves_figures or not required.issubset(keys):
                continue
            renamed = renaming_for(keys)
            if renamed is not None:
                for likeness, dimensions in _dimension_choices([likenesses[column] for column in keys]):
                    yield _KeyChoice(likeness, keys, dimensions, renamed)


def _dimension_choices(likenesses: list[dict[Dimension, float]]) -> Iterator[tuple[float, tuple[Dimension, ...]]]:
    """Yields each way to give every key column a dimension of its own, after how like ours the labels then are."""
    for dimensions in product(*likenesses):
        if len(set(dimensions)) == len(dimensions):
            chosen = [of_column[dimension] for of_column, dimension in zip(likenesses, dimensions, strict=True)]
            yield (0.1 + float(np.mean(chosen))) * _FOR_A_KEY ** len(dimensions), dimensions


def _one_row_per_group(cells: Floats, keys: Sequence[int], holds_numbers: Bools) -> Floats | None:
    """Returns the first row of each group, or None unless these columns are the table's key.

    Margins are left out. They have no label, or a word such as "Total" among numbers.
    """
    key_cells = cells[:, keys]
    is_margin = (np.isnan(key_cells) | (is_text(key_cells) & holds_numbers[list(keys)])).any(axis=1)
    cells = cells[~is_margin]
    _, first = np.unique(row_hashes(cells[:, keys]), return_index=True)
    distinct_rows = len(np.unique(row_hashes(cells)))
    if len(first) < max((1 - _MOST_REPEATED) * distinct_rows, FEWEST_GROUPS):
        return None
    return cells[np.sort(first)]


def _side_by_side(keys: Floats, renamed: Floats, figures: Floats) -> tuple[Floats, Floats]:
    """Pivots the figures so that each `renamed` label has columns of its own. Returns the distinct keys, and those.

    The figures under a label that is not ours then count as a summary of their own, under a filter.
    """
    _, first, groups = np.unique(row_hashes(keys), return_index=True, return_inverse=True)
    distinct, label_numbers = np.unique(row_hashes(renamed), return_inverse=True)
    pivoted = np.full((len(first), len(distinct), figures.shape[1]), np.nan)
    pivoted[groups, label_numbers] = figures
    return keys[first], pivoted.reshape(len(first), -1)


def _long_forms(labels: Labels, table: Grid) -> Iterator[Grid]:
    """Yields each long form that the table could have, with its times written as ours are."""
    tables = [table]
    if filled := _filled_down(table):
        tables.append(filled)
    for candidate in tables:
        if unpivoted := _unpivoted(labels, candidate):
            yield _with_our_times(labels, unpivoted)
        if len(candidate.names) <= _WIDEST:
            yield _with_our_times(labels, candidate)


def _filled_down(table: Grid) -> Grid | None:
    """Returns the table with its outer labels repeated in the blanks under them, or None if it has no such labels.

    Pivot tables and merged cells give an outer label only in its first row. Other blanks may be margins.
    """
    possible = range(min(len(table.names), _MOST_KEYS) - 1)
    is_blank = np.isnan(table.take(np.arange(min(table.rows, _JUDGED_ROWS)), possible))
    outer_columns = []
    for column in possible:
        is_outer = is_blank[:, column].mean() > _BLANK_LABELS and not is_blank[0, column]
        if not is_outer:
            break
        outer_columns.append(column)
    if not outer_columns or table.rows > table.sample_rows:
        return None
    rows = np.arange(table.rows)
    cells = table.take(rows)
    for column in outer_columns:
        last_filled = np.maximum.accumulate(np.where(np.isnan(cells[:, column]), 0, rows))
        cells[:, column] = cells[last_filled, column]
    return Grid.of(table.names, cells)


def _unpivoted(labels: Labels, table: Grid) -> Grid | None:
    """Returns the table melted if it may be a pivot table: one with labels for column names, and numbers under them.

    Not all those names need be known, since the kept rows lack the rarer labels.
    """
    sample = table.pick(_PIVOT_ROWS)
    holds_text = ~_holds_numbers(sample) & np.isfinite(sample).any(axis=0)
    if len(table.names) <= 2 or holds_text.sum() >= _MOST_KEYS:
        return None
    # A header of numbers or dates is read as a row.
    has_header = list(table.names) != column_names([""] * len(table.names))
    names = names_as_cells(table) if has_header else table.take(np.zeros(1, np.int64))[0]
    by_dimension = (labels.among(dimension, names) for dimension in labels.distinct)
    is_label = max(by_dimension, key=np.sum, default=np.zeros(len(names), bool))
    is_leading_and_full = (np.arange(len(names)) < _MOST_KEYS - 1) & ~np.isnan(sample).any(axis=0)
    is_key = ~is_label & (holds_text | is_leading_and_full)
    figure_rows = table.rows if has_header else table.rows - 1
    is_keyed = figure_rows == 1 or (figure_rows > 1 and is_key.any())
    if not (is_keyed and is_label.sum() > 1 and are_enough(names[is_label], is_label[~is_key].mean())):
        return None
    body = table if has_header else Grid.of(table.names, table.take(np.arange(1, table.rows)))
    return melted(body, ~is_key, names=names)


def _with_our_times(labels: Labels, table: Grid) -> Grid:
    """Returns the table with any times that are written in another way converted to ours."""
    sample = numbers_only(table.pick(_JUDGED_ROWS))
    conversions = {}
    for column, name in enumerate(table.names):
        if convert := _conversion_of_times(labels, name, sample[:, column]):
            conversions[column] = convert
    if not conversions:
        return table
    cells = table.take(np.arange(table.rows))
    for column, convert in conversions.items():
        cells[:, column] = convert(numbers_only(cells[:, column]))
    return Grid.of(table.names, cells)


def _conversion_of_times(labels: Labels, name: str, sample: Floats) -> Callable[[Floats], Floats] | None:
    """Returns what converts a column's times to ours, or None if it has no times or they are ours already.

    JavaScript writes times as milliseconds, and a day as its start in some time zone.
    """
    per_second = 1000 if are_times(sample / 1000) else 1
    if not are_times(sample / per_second) or labels.likeness(name, sample):
        return None
    times_of_day = np.unique(sample[~np.isnan(sample)] / per_second % DAY)
    if len(times_of_day) <= _SUMMER_AND_WINTER and not labels.likeness(name, sample / per_second):
        return lambda cells: _nearest_day(cells / per_second)
    if per_second > 1:
        return lambda cells: cells / per_second
    return None


def _nearest_day(seconds: Floats) -> Floats:
    return np.asarray(np.ceil(seconds / DAY - 0.5) * DAY)


def respelled(labels: Labels, table: Grid, texts: Mapping[float, str]) -> Grid | None:
    """Returns the table with its labels as we spell them, each in a column of its own; None if that changes nothing.

    This reads labels that are ours in another letter case, or that stand joined in one cell, as in "Idaho - GARDEN".
    The vault has only codes of our labels. So the suspect's texts are cut and spelled in each plausible way, and a way
    is taken if all its pieces have codes that we know.

    `texts` are the suspect's, by their codes. A pivot table has labels for its column names too.
    """
    sample = table.pick(_JUDGED_ROWS)
    text_columns = np.flatnonzero(is_text(sample).any(axis=0)).tolist()
    if len(text_columns) > _MOST_KEYS:
        return None
    label_counts = {}
    for column in text_columns:
        if count := _labels_in_a_cell(sample[:, column], labels, texts):
            label_counts[column] = count

    names = list(table.names)
    for column, found in enumerate(_as_labels(names[:_JUDGED_ROWS], labels, most_pieces=1)):
        if found:
            names[column], _ = found[0]
    respelled_names = sum(new != old for new, old in zip(names, table.names, strict=True))
    if not label_counts and respelled_names < 2:
        return None

    header = []
    columns = []
    for column, cells in enumerate(table.pick(table.rows).T):
        header.append(names[column])
        if column in label_counts:
            header += [f"{names[column]}, part {part}" for part in range(2, label_counts[column] + 1)]
            columns.append(_split_into_labels(cells, label_counts[column], labels, texts))
        else:
            columns.append(cells)
    return Grid.of(header, np.column_stack(columns))


def _labels_in_a_cell(cells: Floats, labels: Labels, texts: Mapping[float, str]) -> int:
    """Returns how many of our labels a column's cells usually hold; 0 if another spelling gains nothing."""
    distinct = np.unique(cells[is_text(cells)])
    distinct = distinct[evenly(len(distinct), _JUDGED_TEXTS)]
    unknown = [texts[code] for code in distinct[~labels.are_known(distinct)].tolist() if code in texts]
    if len(unknown) <= _GAIN * len(distinct):
        return 0
    counts = Counter(len(found) for found in _as_labels(unknown, labels) if found)
    if not counts:
        return 0
    count, text_count = counts.most_common(1)[0]
    return count if text_count > _GAIN * len(distinct) else 0


def _split_into_labels(cells: Floats, count: int, labels: Labels, texts: Mapping[float, str]) -> Floats:
    """Returns `count` labels for each cell, with the shape (cells, count). They are NaN where it holds no such."""
    distinct = [code for code in np.unique(cells[is_text(cells)]).tolist() if code in texts]
    codes = np.full((len(distinct) + 1, count), np.nan)  # the last row is for cells that are not looked up
    for row, found in enumerate(_as_labels([texts[code] for code in distinct], labels, count)):
        if len(found) == count:
            codes[row] = [code for _, code in found]
    return codes[lookup(np.array(distinct), cells)]


def _as_labels(texts: Sequence[str], labels: Labels, most_pieces: int = _MOST_PIECES) -> list[list[Label]]:
    """Returns for each text the labels of ours that it consists of, or an empty list."""
    cuts_by_text = [list(_cuts(text, most_pieces)) for text in texts]
    pieces: list[str] = []
    for cuts in cuts_by_text:
        for cut in cuts:
            pieces += cut
    tried = [(piece, spelling) for piece in dict.fromkeys(pieces) for spelling in _spellings(piece)]
    codes = encode_column(pa.chunked_array([[spelling for _, spelling in tried]], pa.string()), Reading())
    known: dict[str, Label] = {}
    for index in np.flatnonzero(labels.are_known(codes)).tolist():
        piece, spelling = tried[index]
        known.setdefault(piece, (spelling, codes[index]))

    def first_known(cuts: list[list[str]]) -> list[Label]:
        for cut in cuts:
            if all(piece in known for piece in cut):
                return [known[piece] for piece in cut]
        return []

    return [first_known(cuts) for cuts in cuts_by_text]


def _cuts(text: str, most_pieces: int) -> Iterator[list[str]]:
    """Yields each way to cut the text at its spaces and signs, those with the fewest pieces first."""
    separators = [found.start() for found in re.finditer(r"[\W_]", text)][:_MOST_SEPARATORS]
    for count in range(most_pieces):
        for chosen in combinations(separators, count):
            yield [text[start + 1 : end] for start, end in pairwise((-1, *chosen, len(text)))]


def _spellings(piece: str) -> list[str]:
    """Returns the piece in each letter case, with the signs around it and without."""
    cases = (str, str.title, string.capwords, str.lower, str.upper, str.capitalize)
    stripped = (piece.strip(), piece.strip(_AROUND_A_LABEL))
    return list(dict.fromkeys(case(text) for text in stripped for case in cases))
