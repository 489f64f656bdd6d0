"""Embeds the paper's watermark, by its Algorithm 1: each key cell moves into one of its green domains.

The ways in which a cell can deviate are split into domains. For each key cell a secret share of them is green, and the
rest is red. As in the paper, a mark may leave the column's range.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, Literal

import numpy as np
import pandas as pd
from scipy.special import ndtr, ndtri

from tabularmark_core import keyed
from tabularmark_core.arrays import Bools, Floats, Ints
from tabularmark_core.entropy import new_secret
from tabularmark_core.errors import TabularMarkError, suggestion

_DRAWS = 96  # of the noise that was asked for, for each cell, and as many again of uniform noise
# Numbers without p are categories only if they have few values: up to one for every ten rows, within these bounds.
_FEW_CATEGORIES = 10
_MOST_CATEGORIES = 1000
_ROWS_FOR_A_CATEGORY = 10


@dataclass(frozen=True, repr=False, eq=False)
class Domains:
    """The green and red domains of one column's key cells.

    For numbers they are `count` equal parts of [-p, p]. Categories have one domain each.
    """

    key: bytes
    column: Any
    rows: Ints  # the positions of the key cells
    count: int
    gamma: float  # the share of the domains that is green
    p: float = 0.0
    categories: "pd.Index[Any] | None" = None

    @property
    def green_count(self) -> int:
        """Returns the nearest whole number to gamma's share, rounding halves down: 3 of 7. Some are green, some red."""
        return int(np.clip(np.ceil(self.gamma * self.count - 0.5), 1, self.count - 1))

    @property
    def chance(self) -> float:
        """Returns the chance that any one domain is green."""
        return self.green_count / self.count

    @cached_property
    def green(self) -> Ints:
        """Returns the green domains, in the shape (key cells, green_count)."""
        return np.argsort(self.draws("colour", self.count), axis=1)[:, : self.green_count]

    def draws(self, label: str, count: int) -> Floats:
        """Returns keyed numbers in [0, 1), in the shape (key cells, count)."""
        key = keyed.derive(self.key, label, str(self.column))
        return keyed.stream(key, len(self.rows) * count).reshape(-1, count)

    def of_deviations(self, deviations: Floats) -> Ints:
        """Returns the domain of each deviation. Outside [-p, p] it is -1, which is red."""
        index = np.minimum(np.floor((deviations + self.p) / (2 * self.p) * self.count), self.count - 1)
        return np.where(np.abs(deviations) <= self.p, index, -1).astype(np.int64)

    def of_categories(self, cells: "pd.Series[Any]") -> Ints:
        """Returns the domain of each cell's category. For an unknown one it is -1, which is red."""
        assert self.categories is not None
        return self.categories.get_indexer(pd.Index(cells.astype(object))).astype(np.int64)

    def is_green(self, domains: Ints) -> Bools:
        """Says whether each domain is green for its cell. `domains` has a row for each key cell."""
        colours = np.zeros((len(self.rows), self.count + 1), bool)  # the last column stays red, for the domain -1
        np.put_along_axis(colours, self.green, True, axis=1)
        return np.take_along_axis(colours, domains, axis=1)


@dataclass(frozen=True, eq=False)
class Watermark:
    """All that `detect` needs: the source, and where its key cells and their green domains are. Keep it secret."""

    key_cells: int
    source: pd.DataFrame = field(repr=False)
    domains: Sequence[Domains] = field(repr=False)


def embed(
    frame: pd.DataFrame,
    columns: str | Sequence[str],
    key_cells: int = 300,
    p: float | Mapping[str, float] | None = None,
    k: int = 500,
    *,
    gamma: float = 0.5,
    noise: Literal["uniform", "normal"] = "uniform",
    sigma: float | None = None,
    key: bytes | None = None,
) -> tuple[pd.DataFrame, Watermark]:
    """Returns a marked copy of `frame`, and the secret that detects it.

    `key_cells` cells, drawn from all of `columns`, each move by at most `p` into a secret share `gamma` of the `k`
    parts of [-p, p]. `p` may differ by column. A column without one is marked by category, as is any column of text.
    Normal `noise` has the deviation `sigma` (by default p / 3) and is cut off at p. One `key` gives one set of marks.
    """
    columns = list(columns) if isinstance(columns, Sequence) and not isinstance(columns, str) else [columns]
    require_columns(frame, columns, "The table")
    if k < 2 or not 0 < gamma < 1 or noise not in ("uniform", "normal") or (sigma is not None and sigma <= 0):
        raise TabularMarkError('Give k of 2 or more, gamma between 0 and 1, sigma above 0, and "uniform" or "normal".')
    if key is None:
        key = new_secret("paper")
    marked = frame.copy()
    all_domains = []
    for column, rows in _choose_key_cells(frame, list(dict.fromkeys(columns)), key_cells, key).items():
        cells = frame[column]
        limit = p.get(column) if isinstance(p, Mapping) else p
        if limit is None or not pd.api.types.is_numeric_dtype(cells) or pd.api.types.is_bool_dtype(cells):
            categories = _categories(cells)
            domains = Domains(key, column, rows, len(categories), gamma, categories=categories)
            values = categories.to_numpy()[_draw_green_domains(domains)]
        elif 0 < limit < np.inf:
            domains = Domains(key, column, rows, k, gamma, limit)
            deviation = (sigma or limit / 3) if noise == "normal" else None
            values = _green_numbers(cells.iloc[rows], domains, deviation)
        else:
            raise TabularMarkError(f'p is the most that a cell of "{column}" may change, so it must be above 0.')
        changed = cells.array.copy()
        changed[rows] = pd.array(values, dtype=cells.dtype)
        marked[column] = pd.Series(changed, index=frame.index, dtype=cells.dtype)
        all_domains.append(domains)
    return marked, Watermark(key_cells, frame.copy(), all_domains)


def require_columns(frame: pd.DataFrame, columns: Sequence[Any], what: str) -> None:
    """Raises unless the frame has each column exactly once. `what` names the frame in the message."""
    for column in columns:
        if column not in frame.columns:
            raise TabularMarkError(f'{what} has no column "{column}"{suggestion(str(column), map(str, frame.columns))}')
        if list(frame.columns).count(column) > 1:
            raise TabularMarkError(f'{what} has several columns called "{column}". Rename all but one.')


def as_floats(cells: "pd.Series[Any]") -> Floats:
    """Returns the cells as doubles, with NaN for any that is no number."""
    return pd.to_numeric(cells, errors="coerce").to_numpy(np.float64, na_value=np.nan)


def _choose_key_cells(frame: pd.DataFrame, columns: list[Any], count: int, key: bytes) -> dict[Any, Ints]:
    """Draws `count` of the filled, finite cells, and returns their rows by column."""
    is_filled = frame[columns].notna() & ~frame[columns].isin([np.inf, -np.inf])
    rows, column_numbers = np.nonzero(is_filled.to_numpy(bool))
    if not 0 < count <= len(rows):
        raise TabularMarkError(f"key_cells must be from 1 to {len(rows):,}, the number of filled cells in the columns.")
    chosen = np.argsort(keyed.stream(keyed.derive(key, "key cells"), len(rows)))[:count]
    rows, column_numbers = rows[chosen], column_numbers[chosen]
    return {columns[number]: rows[column_numbers == number] for number in np.unique(column_numbers)}


def _categories(cells: "pd.Series[Any]") -> "pd.Index[Any]":
    """Returns a column's different values, or raises if it cannot be marked by category."""
    categories: pd.Index[Any] = pd.Index(sorted(cells.dropna().unique(), key=str), dtype=object)
    most_of_numbers = min(_MOST_CATEGORIES, max(len(cells) / _ROWS_FOR_A_CATEGORY, _FEW_CATEGORIES))
    if pd.api.types.is_numeric_dtype(cells) and len(categories) > most_of_numbers:
        raise TabularMarkError(f'"{cells.name}" holds numbers, so give p, the most that a cell may change.')
    if len(categories) < 2:
        raise TabularMarkError(f'"{cells.name}" has only one category, so it cannot change. Mark another column.')
    return categories


def _draw_green_domains(domains: Domains) -> Ints:
    """Returns one green domain of each key cell."""
    drawn = (domains.draws("noise", 1) * domains.green_count).astype(int)
    return np.take_along_axis(domains.green, drawn, axis=1)[:, 0]


def _green_numbers(cells: "pd.Series[Any]", domains: Domains, sigma: float | None) -> Any:
    """Returns a marked value for each key cell, in the column's type. A cell with no green value stays as it is.

    This is rejection sampling: noise is drawn until the value, as that type holds it, is green. With `sigma` the noise
    is normal and cut off at p, and is drawn through the inverse of its distribution function.
    """
    draws = domains.draws("noise", 2 * _DRAWS)
    steps = (2 * draws - 1) * domains.p
    if sigma is not None:  # the later draws stay uniform, for cells with no green domain near zero
        tail = ndtr(-domains.p / sigma)
        steps[:, :_DRAWS] = sigma * ndtri(tail + draws[:, :_DRAWS] * (1 - 2 * tail))
    dtype: Any = getattr(cells.dtype, "numpy_dtype", cells.dtype)
    old = as_floats(cells)[:, None]
    options = old + steps
    if dtype.kind in "iu":  # integers, with a sign or without
        options = np.rint(options).clip(np.iinfo(dtype).min, np.iinfo(dtype).max)
    options = options.astype(dtype)
    is_green = domains.is_green(domains.of_deviations(options - old))
    first_green = options[np.arange(len(old)), is_green.argmax(axis=1)]
    return np.where(is_green.any(axis=1), first_green, cells.to_numpy(dtype))
