"""Finds the header among the first rows of a text file or a sheet."""

import itertools
import statistics
from collections.abc import Sequence

import numpy as np
import pyarrow as pa

from tabularmark_core.tables.base import column_names
from tabularmark_core.tables.cells.dates import parse_dates
from tabularmark_core.tables.cells.numbers import parse_numbers

Rows = Sequence[Sequence[str]]

_GAPS = ("", "NA", "?", "NaN", "\\N", "NULL", "null")


def _filled(row: Sequence[str]) -> int:
    return sum(bool(cell.strip()) for cell in row)


def _is_value(rows: Rows, width: int) -> np.typing.NDArray[np.float64]:
    """1 for a number or a date, 0 for other text, NaN for an empty cell."""
    cells = [cell.strip() for row in rows for cell in [*row, *[""] * width][:width]]
    texts = pa.array(cells, pa.string())
    parsed = [*(parse_numbers(texts, mark) for mark in ".,"), *(parse_dates(texts, order) for order in (True, False))]
    value = np.any(~np.isnan(parsed), axis=0)
    return np.where([cell not in _GAPS for cell in cells], value, np.nan).reshape(-1, width)


def _looks_like_header(first: Sequence[str], rest: Rows) -> bool:
    if not rest:
        return True
    values = _is_value([first, *rest[:50]], len(first))
    valued = np.nansum(values[1:], axis=0) > np.sum(values[1:] == 0, axis=0)
    if (values[0, valued] == 0).any():
        return True
    labels = [cell.strip() for cell, value in zip(first, values[0], strict=True) if value == 1]
    if labels:  # years, or the 0, 1, 2 that pandas writes for unnamed columns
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


def read_header(rows: Rows, width: int, header: bool | None) -> tuple[list[str], bool]:
    """The column names of a table that starts with these rows, and whether its first row holds them."""
    first, rest = list(rows[0]), rows[1:]
    if header is None:
        header = _looks_like_header(first, [row for row in rest if _filled(row)])
    if not header:
        return column_names([""] * width), False
    if len(first) == width - 1 and any(row[-1].strip() for row in rest if len(row) == width):
        first.insert(0, "")  # R leaves the column of row names out of the header
    return column_names([*first, *[""] * width][:width]), True
