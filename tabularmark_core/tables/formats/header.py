"""Finds the header among the first rows of a text file or a sheet."""

import itertools
import re
import statistics
from collections.abc import Sequence

import numpy as np
import pyarrow as pa

from tabularmark_core.arrays import Floats
from tabularmark_core.tables.base import ReadOptions, column_names, tidy_name
from tabularmark_core.tables.cells.dates import parse_dates
from tabularmark_core.tables.cells.numbers import parse_numbers
from tabularmark_core.tables.cells.values import shape

Rows = Sequence[Sequence[str]]

# The kinds of cell. An empty one is NaN, and so of neither kind.
_VALUE = 1  # a number or a date
_WORD = 0  # any other text

_GAPS = ("", "NA", "?", "NaN", "\\N", "NULL", "null")
_JUDGED_ROWS = 50  # below a possible header
_MOST_HEADER_LINES = 5
_MOST_NOTE_LINES = 5  # that are wide enough for rows, and yet stand above the header
_NARROW_TABLE = 3  # cells in a row. Up to this, any two make a row, and in a wider table it takes over half
_FEWEST_VALUES = 3  # in a column, for a word at its top to be a unit
_VALUES_PER_WORD = 9  # and so many more for each word that stands among them

# Numbers may name columns: years, or the 0, 1, 2 that pandas writes for unnamed ones.
_YEAR = re.compile(r"(1[6-9]|20)\d\d")
_FEWEST_NUMBER_NAMES = 3
_MOST_NAME_DIGITS = 4
_EVEN_STEPS = ({1}, {5}, {10})
_FIRST_YEARS = range(1900, 2101)  # of names in even steps


def _filled(row: Sequence[str]) -> int:
    return sum(bool(cell.strip()) for cell in row)


def _padded(row: Sequence[str], width: int) -> list[str]:
    """Returns the row with just `width` cells."""
    return [*row, *[""] * width][:width]


def _columns(rows: Rows, width: int) -> list[list[str]]:
    return [[row[column] for row in rows if column < len(row)] for column in range(width)]


def _cell_kinds(rows: Rows, width: int) -> Floats:
    """Returns `_VALUE`, `_WORD` or NaN for each cell, in the shape (rows, width)."""
    cells = [cell.strip() for row in rows for cell in _padded(row, width)]
    texts = pa.array(cells, pa.string())
    parsed = [parse_numbers(texts, "."), parse_numbers(texts, ","), parse_dates(texts, True), parse_dates(texts, False)]
    kinds = np.where(np.isnan(parsed).all(axis=0), _WORD, _VALUE)
    return np.where([cell not in _GAPS for cell in cells], kinds, np.nan).reshape(-1, width)


def _has_values(rows: Rows, width: int) -> bool:
    return bool((_cell_kinds(rows, width) == _VALUE).any())


def share_of_values(rows: Rows, width: int) -> float:
    """Returns how much of the rows' text stands in cells that are a number or a date."""
    sizes = np.array([len(cell) for row in rows for cell in _padded(row, width)]).reshape(-1, width)
    return float(sizes[_cell_kinds(rows, width) == _VALUE].sum() / max(sizes.sum(), 1))


def _are_years_above_others(labels: list[str], below: list[str]) -> bool:
    """Checks whether the labels are ascending years, while most of the cells below them are no years."""
    return (
        len(labels) >= _FEWEST_NUMBER_NAMES
        and all(_YEAR.fullmatch(label) for label in labels)
        and labels == sorted(set(labels))
        and sum(bool(_YEAR.fullmatch(cell)) for cell in below) < len(below) / 2
    )


def _are_counted(labels: list[str], filled_cells: int) -> bool:
    """Checks whether the labels count in even steps: from a year, or from 0 through all of their row."""
    if not all(label.isdecimal() and len(label) <= _MOST_NAME_DIGITS for label in labels):
        return False
    steps = {int(after) - int(before) for before, after in itertools.pairwise(labels)}
    if steps not in _EVEN_STEPS:
        return False
    if int(labels[0]) in _FIRST_YEARS:
        return True
    return labels[0] == "0" and len(labels) == filled_cells and len(labels) >= _FEWEST_NUMBER_NAMES


def _looks_like_header(first: Sequence[str], rest: Rows) -> bool:
    """Checks whether a first row names the columns.

    It does if it has a word above a column of values, or values that can be names, or only words that no row repeats.
    """
    if not rest:
        return True
    judged = rest[:_JUDGED_ROWS]
    kinds = _cell_kinds([first, *judged], len(first))
    holds_values = np.sum(kinds[1:] == _VALUE, axis=0) > np.sum(kinds[1:] == _WORD, axis=0)
    if (kinds[0, holds_values] == _WORD).any():
        return True
    label_columns = np.flatnonzero(kinds[0] == _VALUE).tolist()
    if label_columns:
        labels = [first[column].strip() for column in label_columns]
        below = [row[column] for row in judged for column in label_columns if column < len(row)]
        return _are_years_above_others(labels, below) or _are_counted(labels, _filled(first))
    return not any(cell and cell == other for row in rest for cell, other in zip(first, row, strict=False))


def first_table_row(rows: Rows) -> int:
    """Returns the index of the table's first line, below any titles and notes. Those fill fewer cells than rows do."""
    counts = [_filled(row) for row in rows]
    nonzero = [count for count in counts if count]
    usual = statistics.median_high(nonzero[len(nonzero) // 3 :]) if nonzero else 0  # the first third may be titles
    enough = usual // 2 + 1 if usual > _NARROW_TABLE else min(usual, 2)
    start = next((index for index, count in enumerate(counts) if count >= enough), 0)
    # A note of two cells, such as "Exported, 2024", may still stand above the header of a narrow table.
    for index in range(start + 1, min(start + _MOST_NOTE_LINES + 1, len(rows) - 1)):
        width = len(rows[index])
        is_first_full_row = max(counts[start:index]) < usual <= counts[index]
        if is_first_full_row and not _has_values([rows[index]], width):
            return index if _has_values(rows[index + 1 : index + 4], width) else start
    return start


def _stands_out(cell: str, below: Sequence[str]) -> bool:
    """Checks whether a cell is built unlike all of those below it."""
    return shape(cell) not in map(shape, below)


def _further_header_lines(rest: Rows, width: int) -> int:
    """Counts the lines of units or descriptions below the names. They have words above numbers, and no row's cell."""
    if len(rest) < _MOST_HEADER_LINES + _FEWEST_VALUES:
        return 0
    kinds = _cell_kinds(rest, width)
    values = np.sum(kinds[_MOST_HEADER_LINES:] == _VALUE, axis=0)
    words = np.sum(kinds[_MOST_HEADER_LINES:] == _WORD, axis=0)
    holds_values = values >= _FEWEST_VALUES + _VALUES_PER_WORD * words
    below = _columns(rest[_MOST_HEADER_LINES:], width)
    for line, row in enumerate(rest[:_MOST_HEADER_LINES]):
        filled = {column: cell for column, cell in enumerate(row[:width]) if cell.strip() not in _GAPS}
        above_values = kinds[line, holds_values]
        labels = int((above_values == _WORD).sum())
        repeats_a_cell = any(cell in below[column] for column, cell in filled.items())
        if not labels or (above_values == _VALUE).any() or repeats_a_cell:
            return line
        if labels == 1 and not all(_stands_out(cell, below[column]) for column, cell in filled.items()):
            return line  # a row may have one word in place of a number
    return 0


def _is_a_row_under(names: Sequence[str], first: Sequence[str], rest: Rows) -> bool:
    """Checks whether a part starts without the header that another part has.

    In a table of words, that takes a first cell that is built like its column, where the name is not.
    """
    if len(first) != len(names) or not set(names).isdisjoint(map(tidy_name, first)):
        return False
    if not rest:
        return _has_values([first], len(first))
    if not _looks_like_header(first, rest):
        return True
    value_shares = (_cell_kinds(rest[:_JUDGED_ROWS], len(first)) == _VALUE).mean(axis=0)
    if (value_shares > 0.5).any():
        return False  # it has words above numbers
    cells = zip(names, first, _columns(rest, len(names)), strict=True)
    return any(_stands_out(name, below) and not _stands_out(cell, below) for name, cell, below in cells)


def read_header(rows: Rows, width: int, options: ReadOptions, names: Sequence[str] = ()) -> tuple[list[str], int]:
    """Returns the column names of a table that starts with these rows, and how many of the rows are its header.

    `names` are those of the table's other parts.
    """
    first = list(rows[0])
    rest = [row for row in rows[1:] if _filled(row)]
    has_header = options.header
    unnamed = column_names([""] * width)
    if names and list(names) != unnamed and has_header is not False and _is_a_row_under(names, first, rest):
        return list(names), 0
    if has_header is None:
        is_known = bool(names) and set(column_names(first)) == set(names)
        has_header = is_known or bool(options.header_lines) or _looks_like_header(first, rest)
    if not has_header:
        return unnamed, 0
    if len(first) == width - 1 and any(row[-1].strip() for row in rest if len(row) == width):
        first.insert(0, "")  # R leaves the column of row names out of the header
    lines = options.header_lines or 1 + _further_header_lines(rows[1:], width)
    return column_names(_padded(first, width)), min(lines, len(rows))


def further_header_note(lines: int) -> str:
    return f"skipped {lines - 1} further line(s) of the header, which `read.header_lines: 1` takes for rows"
