"""Finds the header among the first rows of a text file or a sheet."""

import itertools
import re
import statistics
from collections.abc import Sequence

import numpy as np
import pyarrow as pa

from tabularmark_core.tables.base import ReadOptions, column_names, tidy_name
from tabularmark_core.tables.cells.dates import parse_dates
from tabularmark_core.tables.cells.numbers import parse_numbers
from tabularmark_core.tables.cells.values import shape

Rows = Sequence[Sequence[str]]

_GAPS = ("", "NA", "?", "NaN", "\\N", "NULL", "null")
_MOST_HEADER_LINES = 5
_YEAR = re.compile(r"(1[6-9]|20)\d\d")


def _filled(row: Sequence[str]) -> int:
    return sum(bool(cell.strip()) for cell in row)


def _is_value(rows: Rows, width: int) -> np.typing.NDArray[np.float64]:
    """1 for a number or a date, 0 for other text, NaN for an empty cell."""
    cells = [cell.strip() for row in rows for cell in [*row, *[""] * width][:width]]
    texts = pa.array(cells, pa.string())
    parsed = [*(parse_numbers(texts, mark) for mark in ".,"), *(parse_dates(texts, order) for order in (True, False))]
    value = np.any(~np.isnan(parsed), axis=0)
    return np.where([cell not in _GAPS for cell in cells], value, np.nan).reshape(-1, width)


def share_of_values(rows: Rows, width: int) -> float:
    """How much of the rows' text stands in cells that are a number or a date."""
    sizes = np.array([len(cell) for row in rows for cell in [*row, *[""] * width][:width]]).reshape(-1, width)
    return float(sizes[_is_value(rows, width) == 1].sum() / max(sizes.sum(), 1))


def _looks_like_header(first: Sequence[str], rest: Rows) -> bool:
    if not rest:
        return True
    values = _is_value([first, *rest[:50]], len(first))
    valued = np.nansum(values[1:], axis=0) > np.sum(values[1:] == 0, axis=0)
    if (values[0, valued] == 0).any():
        return True
    labels = [cell.strip() for cell, value in zip(first, values[0], strict=True) if value == 1]
    if labels:  # years, or the 0, 1, 2 that pandas writes for unnamed columns
        below = [row[at] for row in rest[:50] for at in np.flatnonzero(values[0] == 1).tolist() if at < len(row)]
        if (
            len(labels) > 2
            and all(map(_YEAR.fullmatch, labels))
            and labels == sorted(set(labels))
            and sum(map(bool, map(_YEAR.fullmatch, below))) < len(below) / 2
        ):
            return True
        steps = {int(b) - int(a) for a, b in itertools.pairwise(labels) if (a + b).isdecimal()}
        counted = all(label.isdecimal() and len(label) < 5 for label in labels) and steps in ({1}, {5}, {10})
        return counted and (1900 <= int(labels[0]) <= 2100 or (labels[0] == "0" and len(labels) == _filled(first) > 2))
    return not any(cell and cell == other for row in rest for cell, other in zip(first, row, strict=False))


def first_table_row(rows: Rows) -> int:
    """Passes over titles and notes, which fill fewer cells than the table's rows do."""
    filled = [count for row in rows if (count := _filled(row))]
    usual = statistics.median_high(filled[len(filled) // 3 :]) if filled else 0
    enough = max(min(usual, 2), usual // 2 + 1 if usual > 3 else 0)
    start = next((index for index, row in enumerate(rows) if _filled(row) >= enough), 0)
    # A note of two cells, such as "Exported, 2024", may still stand above the header of a narrow table.
    for index in range(start + 1, min(start + 6, len(rows) - 1)):
        above = max(_filled(row) for row in rows[start:index])
        if above < usual <= _filled(rows[index]) and np.nansum(_is_value([rows[index]], len(rows[index]))) == 0:
            below = _is_value(rows[index + 1 : index + 4], len(rows[index]))
            return index if np.nansum(below) else start
    return start


def _stands_out(cell: str, below: Sequence[str]) -> bool:
    return shape(cell) not in map(shape, below)


def _further_header_lines(rest: Rows, width: int) -> int:
    """Lines of units or descriptions. They have words above numbers, and nothing that any row has."""
    if len(rest) < _MOST_HEADER_LINES + 3:
        return 0
    values = _is_value(rest, width)
    numbers, words = (np.sum(values[_MOST_HEADER_LINES:] == kind, axis=0) for kind in (1, 0))
    valued, columns = numbers > 9 * words + 2, _columns(rest[_MOST_HEADER_LINES:], width)
    for line, row in enumerate(rest[:_MOST_HEADER_LINES]):
        filled = {at: cell for at, cell in enumerate(row[:width]) if cell.strip() not in _GAPS}
        labels = int((values[line, valued] == 0).sum())
        if not labels or (values[line, valued] == 1).any() or any(cell in columns[at] for at, cell in filled.items()):
            return line
        if labels == 1 and not all(_stands_out(cell, columns[at]) for at, cell in filled.items()):
            return line  # a row may have one word in place of a number
    return 0


def _columns(rows: Rows, width: int) -> list[list[str]]:
    return [[row[at] for row in rows if at < len(row)] for at in range(width)]


def _is_a_row_under(names: Sequence[str], first: Sequence[str], rest: Rows) -> bool:
    """Whether a part starts without the header that another has. Among words, it takes one like no name."""
    if len(first) != len(names) or not set(names).isdisjoint(map(tidy_name, first)):
        return False
    if not rest:
        return bool(np.nansum(_is_value([first], len(first))))
    if not _looks_like_header(first, rest):
        return True
    if ((_is_value(rest[:50], len(first)) == 1).mean(axis=0) > 0.5).any():
        return False  # it has words above numbers
    cells = zip(names, first, _columns(rest, len(names)), strict=True)
    return any(_stands_out(name, below) and not _stands_out(cell, below) for name, cell, below in cells)


def read_header(rows: Rows, width: int, options: ReadOptions, names: Sequence[str] = ()) -> tuple[list[str], int]:
    """The column names of a table that starts with these rows, and how many of the rows are its header.

    `names` are those of the table's other parts.
    """
    first, rest, header = list(rows[0]), [row for row in rows[1:] if _filled(row)], options.header
    unnamed = column_names([""] * width)
    if names and list(names) != unnamed and header is not False and _is_a_row_under(names, first, rest):
        return list(names), 0
    if header is None:
        is_known = bool(names) and set(column_names(first)) == set(names)
        header = is_known or bool(options.header_lines) or _looks_like_header(first, rest)
    if not header:
        return unnamed, 0
    if len(first) == width - 1 and any(row[-1].strip() for row in rest if len(row) == width):
        first.insert(0, "")  # R leaves the column of row names out of the header
    lines = options.header_lines or 1 + _further_header_lines(rows[1:], width)
    return column_names([*first, *[""] * width][:width]), min(lines, len(rows))


def further_header_note(lines: int) -> str:
    return f"skipped {lines - 1} further line(s) of the header, which `read.header_lines: 1` takes for rows"
