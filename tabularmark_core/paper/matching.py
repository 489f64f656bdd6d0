"""Algorithm 3: find key rows by the leading digits of other columns.

Marked columns take no part, so which cells count never depends on their colour.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from tabularmark_core.arrays import Floats, Ints, row_hashes
from tabularmark_core.paper.domains import as_floats

_DIGITS = (2, 3, 4, 5, 6, 8, 12)
_MOST_RIVALS = 2000


def _leading(values: Floats, digits: int) -> Floats:
    size = np.where(np.isfinite(values) & (values != 0), np.abs(values), 1)
    unit = 10.0 ** (np.floor(np.log10(size)) - digits + 1)
    return np.asarray(np.trunc(values / unit * (1 + 1e-14)) * unit)


def _comparable(source: pd.DataFrame, suspect: pd.DataFrame, columns: Sequence[Any]) -> tuple[Floats, list[bool]]:
    """Source rows above suspect rows, with text as codes, and which columns hold numbers."""
    numeric = [pd.api.types.is_numeric_dtype(source[column]) for column in columns]
    cells = [
        np.append(as_floats(source[column]), as_floats(suspect[column]))
        if is_number
        else pd.concat([source[column].astype(str), suspect[column].astype(str)]).factorize()[0] * 1.0
        for column, is_number in zip(columns, numeric, strict=True)
    ]
    return np.column_stack(cells), numeric


def match_rows(
    source: pd.DataFrame,
    suspect: pd.DataFrame,
    rows: Ints,
    on: Sequence[Any],
    others: Sequence[Any],
    digits: int | None,
) -> Ints:
    """The suspect's position of each source row, or -1.

    Without `digits`, a row is known by the fewest digits that single it out in the source. Of several suspect rows
    with those digits, the one nearest in `on` and `others` counts; on a tie, the first.
    """
    cells, numeric = _comparable(source, suspect, [*on, *others])
    spread = np.where(numeric, pd.DataFrame(cells[: len(source)]).std().fillna(0) + 1e-12, 1e-12)
    found, waiting = np.full(len(rows), -1), np.ones(len(rows), bool)
    lengths = _DIGITS if digits is None else (digits,)
    for length in lengths:
        keys = row_hashes(np.where(numeric[: len(on)], _leading(cells[:, : len(on)], length), cells[:, : len(on)]))
        ours, order = np.sort(keys[: len(source)]), np.argsort(keys[len(source) :], kind="stable")
        single = np.searchsorted(ours, keys[rows], "right") - np.searchsorted(ours, keys[rows]) == 1
        now = waiting & (single | (length == lengths[-1]))
        first, last = (np.searchsorted(keys[len(source) :][order], keys[rows], side) for side in ("left", "right"))
        for index in np.flatnonzero(now & (last > first)):
            rivals = order[first[index] : last[index]][:_MOST_RIVALS]
            distances = np.fmin(np.abs(cells[len(source) + rivals] - cells[rows[index]]) / spread, 1).sum(axis=1)
            found[index] = rivals[np.argmin(distances)]
        if not (waiting := waiting & ~now).any():
            break
    return found
