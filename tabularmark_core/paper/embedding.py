"""Algorithm 1: move each key cell into one of its green domains.

The green and red domains of one column's key cells.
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


def as_floats(cells: "pd.Series[Any]") -> Floats:
    return pd.to_numeric(cells, errors="coerce").to_numpy(np.float64, na_value=np.nan)


@dataclass(frozen=True, repr=False, eq=False)
class Domains:
    """For numbers, `count` equal parts of [-p, p]. For categories, one domain each."""

    key: bytes
    column: Any
    rows: Ints  # the positions of the key cells
    count: int
    gamma: float
    p: float = 0.0
    categories: "pd.Index[Any] | None" = None

    @property
    def green_count(self) -> int:
        """The nearest whole number to gamma's share, rounding halves down: 3 of 7."""
        return int(np.clip(np.ceil(self.gamma * self.count - 0.5), 1, self.count - 1))

    @property
    def chance(self) -> float:
        """That any one domain is green."""
        return self.green_count / self.count

    def draws(self, label: str, count: int) -> Floats:
        """`count` keyed numbers in [0, 1) for each key cell."""
        key = keyed.derive(self.key, label, str(self.column))
        return keyed.stream(key, len(self.rows) * count).reshape(-1, count)

    @cached_property
    def green(self) -> Ints:
        """The green domains of each key cell."""
        return np.argsort(self.draws("colour", self.count), axis=1)[:, : self.green_count]

    def of_deviations(self, deviations: Floats) -> Ints:
        """The domain of each deviation; -1, which is red, outside [-p, p]."""
        index = np.minimum(np.floor((deviations + self.p) / (2 * self.p) * self.count), self.count - 1)
        return np.where(np.abs(deviations) <= self.p, index, -1).astype(np.int64)

    def of_categories(self, cells: "pd.Series[Any]") -> Ints:
        assert self.categories is not None
        return self.categories.get_indexer(pd.Index(cells.astype(object))).astype(np.int64)

    def is_green(self, domains: Ints) -> Bools:
        """`domains` has a row for each key cell."""
        colours = np.zeros((len(self.rows), self.count + 1), bool)
        np.put_along_axis(colours, self.green, True, axis=1)
        return np.take_along_axis(colours, domains, axis=1)


_DRAWS = 96
_MOST_CATEGORIES = 1000


@dataclass(frozen=True, eq=False)
class Watermark:
    """All that `detect` needs: the source, and where its key cells and their green domains are. Keep it secret."""

    key_cells: int
    source: pd.DataFrame = field(repr=False)
    domains: Sequence[Domains] = field(repr=False)


def require_columns(frame: pd.DataFrame, columns: Sequence[Any], what: str) -> None:
    for column in columns:
        if column not in frame.columns:
            raise TabularMarkError(f'{what} has no column "{column}"{suggestion(str(column), map(str, frame.columns))}')
        if list(frame.columns).count(column) > 1:
            raise TabularMarkError(f'{what} has several columns called "{column}". Rename all but one.')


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
    """A marked copy of `frame`, and the secret that detects it.

    `key_cells` cells, drawn from all of `columns`, each move by at most `p` into a secret share `gamma` of the `k`
    parts of [-p, p]. `p` may differ by column. A column without one is marked by category, as is any column of text.
    Normal `noise` has the deviation `sigma` (by default p / 3) and is cut off at p. One `key` gives one set of marks.
    """
    columns = list(columns) if isinstance(columns, Sequence) and not isinstance(columns, str) else [columns]
    require_columns(frame, columns, "The table")
    if k < 2 or not 0 < gamma < 1 or noise not in ("uniform", "normal") or (sigma is not None and sigma <= 0):
        raise TabularMarkError('Give k of 2 or more, gamma between 0 and 1, sigma above 0, and "uniform" or "normal".')
    key = new_secret("paper") if key is None else key
    marked, all_domains = frame.copy(), []
    for column, rows in _choose_key_cells(frame, list(dict.fromkeys(columns)), key_cells, key).items():
        cells, reach = frame[column], p.get(column) if isinstance(p, Mapping) else p
        if reach is None or not pd.api.types.is_numeric_dtype(cells) or pd.api.types.is_bool_dtype(cells):
            categories = _categories(cells)
            domains = Domains(key, column, rows, len(categories), gamma, categories=categories)
            chosen = (domains.draws("noise", 1) * domains.green_count).astype(int)
            values = categories.to_numpy()[np.take_along_axis(domains.green, chosen, axis=1)[:, 0]]
        elif 0 < reach < np.inf:
            domains = Domains(key, column, rows, k, gamma, reach)
            values = _green_numbers(cells.iloc[rows], domains, (sigma or reach / 3) if noise == "normal" else None)
        else:
            raise TabularMarkError(f'p is the most that a cell of "{column}" may change, so it must be above 0.')
        changed = cells.array.copy()
        changed[rows] = pd.array(values, dtype=cells.dtype)
        marked[column] = pd.Series(changed, index=frame.index, dtype=cells.dtype)
        all_domains.append(domains)
    return marked, Watermark(key_cells, frame.copy(), all_domains)


def _choose_key_cells(frame: pd.DataFrame, columns: list[Any], count: int, key: bytes) -> dict[Any, Ints]:
    rows, places = np.nonzero((frame[columns].notna() & ~frame[columns].isin([np.inf, -np.inf])).to_numpy(bool))
    if not 0 < count <= len(rows):
        raise TabularMarkError(f"key_cells must be from 1 to {len(rows):,}, the number of filled cells in the columns.")
    chosen = np.argsort(keyed.stream(keyed.derive(key, "key cells"), len(rows)))[:count]
    return {columns[place]: rows[chosen[places[chosen] == place]] for place in np.unique(places[chosen])}


def _categories(cells: "pd.Series[Any]") -> "pd.Index[Any]":
    categories: pd.Index[Any] = pd.Index(sorted(cells.dropna().unique(), key=str), dtype=object)
    if pd.api.types.is_numeric_dtype(cells) and len(categories) > min(_MOST_CATEGORIES, max(len(cells) / 10, 10)):
        raise TabularMarkError(f'"{cells.name}" holds numbers, so give p, the most that a cell may change.')
    if len(categories) < 2:
        raise TabularMarkError(f'"{cells.name}" has only one category, so it cannot change. Mark another column.')
    return categories


def _green_numbers(cells: "pd.Series[Any]", domains: Domains, sigma: float | None) -> Any:
    """Draws noise until the value, as the column's type holds it, is green. A cell with no such value stays."""
    draws, old = domains.draws("noise", 2 * _DRAWS), as_floats(cells)[:, None]
    steps = (2 * draws - 1) * domains.p
    if sigma is not None:  # the later draws stay uniform, for cells with no green domain near zero
        edge = ndtr(-domains.p / sigma)
        steps[:, :_DRAWS] = sigma * ndtri(edge + draws[:, :_DRAWS] * (1 - 2 * edge))
    kind: Any = getattr(cells.dtype, "numpy_dtype", cells.dtype)
    options = old + steps
    if kind.kind in "iu":
        options = np.rint(options).clip(np.iinfo(kind).min, np.iinfo(kind).max)
    options = options.astype(kind)
    green = domains.is_green(domains.of_deviations(options - old))
    return np.where(green.any(axis=1), options[np.arange(len(old)), green.argmax(axis=1)], cells.to_numpy(kind))
