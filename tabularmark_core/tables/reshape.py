"""Turns a long table, with a value in each row, into a wide one, and back."""

from dataclasses import dataclass
from functools import cache, partial

import numpy as np
import pyarrow as pa

from tabularmark_core.arrays import Bools, Floats, Hashes, mix, row_hashes
from tabularmark_core.tables.cells.encoder import encode_column, folded
from tabularmark_core.tables.cells.grid import Found, Grid
from tabularmark_core.tables.cells.values import Reading

_JUDGED_ROWS = 10_000
_MOST_CELLS = 20_000_000  # of a reshaped table. Of a larger one, some rows are taken
_MOST_VARIABLES, _MOST_COLUMNS, _CANDIDATES = 500, 60, 4
_FEWEST_PAIRS = 20


def _repeats(hashes: Hashes) -> int:
    return int((np.diff(np.sort(hashes)) == 0).sum())


def _with_low_hash(columns: list[int], most: np.uint64, cells: Floats) -> Found:
    rows = np.flatnonzero(row_hashes(cells[:, columns]) <= most)
    return rows, rows, np.zeros(len(rows))


@dataclass(frozen=True)
class _Melt:
    """How a wide table was made long."""

    variable: int
    value: int
    labels: Floats  # of the variable, in order

    def pivoted(self, table: Grid) -> Grid:
        ids = [at for at in range(len(table.names)) if at not in (self.variable, self.value)]
        most = np.uint64(min(_MOST_CELLS / table.rows / len(table.names), 1 - 1e-9) * 2**64)
        long = table.take(np.concatenate([found[0] for found in table.search(partial(_with_low_hash, ids, most))]))
        _, first, rows = np.unique(row_hashes(long[:, ids]), return_index=True, return_inverse=True)
        labels = np.searchsorted(self.labels, long[:, self.variable]).clip(None, len(self.labels) - 1)
        wide, known = np.full((len(first), len(self.labels)), np.nan), self.labels[labels] == long[:, self.variable]
        wide[rows[known], labels[known]] = long[known, self.value]
        names = [*(table.names[at] for at in ids), *(f"value {at + 1}" for at in range(len(self.labels)))]
        return Grid.of(names, np.hstack([long[first][:, ids], wide])[np.argsort(first)])


def _find_melt(table: Grid) -> _Melt | None:
    """Rows of a long table come again but for their variable and value, and never with the same variable."""
    if not 3 <= len(table.names) <= _MOST_COLUMNS:
        return None
    sample = np.fmin(table.pick(_JUDGED_ROWS), np.inf)
    hashes = [mix(np.full(len(sample), at + 1, np.uint64), column) for at, column in enumerate(sample.T)]
    labels = {at: np.unique(column, return_counts=True) for at, column in enumerate(sample.T)}
    few = [at for at, (own, _) in labels.items() if 1 < len(own) <= min(_MOST_VARIABLES, len(sample) / 10)]
    whole, found = np.sum(hashes, axis=0), []
    for variable in sorted(few, key=lambda at: labels[at][1].std() / labels[at][1].mean())[:_CANDIDATES]:
        # The repeats that the sample would have if every row had every variable.
        count, share = len(labels[variable][0]), len(sample) / table.rows
        expected = len(sample) * (1 - (1 - (1 - share) ** count) / (count * share))
        for value in (at for at in labels if at != variable and len(labels[at][0]) > count):
            repeats = _repeats(whole - hashes[variable] - hashes[value])
            if repeats > max(expected / 4, _FEWEST_PAIRS) and _repeats(whole - hashes[value]) < repeats / 10:
                found.append((repeats, variable, value))
    return _Melt(*(best := max(found))[1:], labels[best[1]][0]) if found else None


def pivoted(table: Grid) -> Grid | None:
    """None unless it is long."""
    if (melt := _find_melt(table)) is None:
        return None
    wide, caseless = melt.pivoted(table), table.caseless
    return Grid(wide.names, wide.rows, wide.pieces, caseless and cache(lambda: pivoted(caseless()) or wide))


def names_as_cells(table: Grid, caseless: bool = False) -> Floats:
    names = pa.chunked_array([list(table.names)], pa.string())
    return encode_column(folded(names) if caseless else names, Reading())


def melted(table: Grid, columns: Bools, is_caseless: bool = False, names: Floats | None = None) -> Grid:
    """With a row for each filled cell of these columns, which has its column's name, or that of `names`."""
    wide = table.pick(min(table.sample_rows, _MOST_CELLS // int(columns.sum() * (2 + (~columns).sum()))))
    rows, variables = np.nonzero(~np.isnan(wide[:, columns]))
    labels = (names_as_cells(table, is_caseless) if names is None else names)[columns]
    header = [
        *(name for name, is_melted in zip(table.names, columns, strict=True) if not is_melted),
        "variable",
        "value",
    ]
    long = Grid.of(
        header, np.column_stack([wide[rows][:, ~columns], labels[variables], wide[:, columns][rows, variables]])
    )
    caseless = table.caseless
    return Grid(header, long.rows, long.pieces, caseless and cache(lambda: melted(caseless(), columns, True)))
