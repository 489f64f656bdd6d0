"""Turns a long table, with a value in each row, into a wide one, and back."""

from dataclasses import dataclass, replace
from functools import cache, partial

import numpy as np
import pyarrow as pa

from tabularmark_core.arrays import Bools, Floats, Hashes, Ints, mix, row_hashes
from tabularmark_core.tables.cells.encoder import encode_column, folded
from tabularmark_core.tables.cells.grid import Found, Grid
from tabularmark_core.tables.cells.values import Reading

_JUDGED_ROWS = 10_000
_MOST_CELLS = 20_000_000  # of a reshaped table. Of a larger one, some rows are taken
_FEWEST_COLUMNS = 3  # of a long table: an id, the variable and the value
_MOST_COLUMNS = 60
_MOST_VARIABLES = 500
_ROWS_FOR_A_VARIABLE = 10  # a column whose labels have fewer rows each is not taken for the variable
_CANDIDATES = 4  # columns that are tried as the variable
_FEWEST_PAIRS = 20  # fewer repeated rows may be chance
_SHARE_OF_EXPECTED = 1 / 4  # of the repeats, as a long table may leave out the empty cells
_REPEATS_FOR_A_DUPLICATE = 10  # if one repeat in this many has the same variable too, the table is not long


def _repeats(hashes: Hashes) -> int:
    """Counts the hashes that equal an earlier one."""
    return int((np.diff(np.sort(hashes)) == 0).sum())


def _with_low_hash(columns: list[int], most: np.uint64, cells: Floats) -> Found:
    """Finds the rows whose hash over these columns is at most `most`."""
    rows = np.flatnonzero(row_hashes(cells[:, columns]) <= most)
    return rows, rows, np.zeros(len(rows))


@dataclass(frozen=True)
class _Melt:
    """How a wide table was made long."""

    variable: int  # the column that has the wide table's names
    value: int  # the column that has its cells
    labels: Floats  # the distinct cells of the variable's column, ascending

    def pivoted(self, table: Grid) -> Grid:
        """Returns the wide table: the other columns, which identify a row, and then a column for each label."""
        id_columns = [column for column in range(len(table.names)) if column not in (self.variable, self.value)]
        # Rows are sampled by the hash of their id, so that a wide row gets all its cells or none.
        share = min(_MOST_CELLS / table.rows / len(table.names), 1 - 1e-9)
        searched = table.search(partial(_with_low_hash, id_columns, np.uint64(share * 2**64)))
        long = table.take(np.concatenate([found[0] for found in searched]))

        _, firsts, wide_rows = np.unique(row_hashes(long[:, id_columns]), return_index=True, return_inverse=True)
        wide_columns = np.searchsorted(self.labels, long[:, self.variable]).clip(None, len(self.labels) - 1)
        is_known = self.labels[wide_columns] == long[:, self.variable]
        wide = np.full((len(firsts), len(self.labels)), np.nan)
        wide[wide_rows[is_known], wide_columns[is_known]] = long[is_known, self.value]

        names = [table.names[column] for column in id_columns]
        names += [f"value {index + 1}" for index in range(len(self.labels))]
        return Grid.of(names, np.hstack([long[firsts][:, id_columns], wide])[np.argsort(firsts)])


def _expected_repeats(sampled: int, rows: int, variables: int) -> float:
    """Estimates how many sampled rows repeat an earlier one's id, if every id has a row for every variable.

    Each row is in the sample with the chance `share`, so an id is with 1 - (1 - share) ** variables. The repeats are
    the sampled rows less the sampled ids. With 100 of 200 rows and 2 variables, that is 100 - 75 = 25.
    """
    share = sampled / rows
    return sampled * (1 - (1 - (1 - share) ** variables) / (variables * share))


def _likely_variables(counts: list[Ints], sampled: int) -> list[int]:
    """Returns the columns with few labels, the most evenly used first. `counts` has each column's rows by label."""
    most_labels = min(_MOST_VARIABLES, sampled / _ROWS_FOR_A_VARIABLE)
    columns = [column for column in range(len(counts)) if 1 < len(counts[column]) <= most_labels]
    columns.sort(key=lambda column: counts[column].std() / counts[column].mean())
    return columns[:_CANDIDATES]


def _find_melt(table: Grid) -> _Melt | None:
    """Finds the variable and the value of a long table, or returns None.

    Rows of a long table come again but for their variable and value, and never with the same variable.
    """
    if not _FEWEST_COLUMNS <= len(table.names) <= _MOST_COLUMNS:
        return None
    sample = np.fmin(table.pick(_JUDGED_ROWS), np.inf)
    # A row's hash is the sum of its cells', so that a column can be taken out by subtracting.
    hashes = [mix(np.full(len(sample), index + 1, np.uint64), cells) for index, cells in enumerate(sample.T)]
    whole = np.sum(hashes, axis=0)
    counts = [np.unique(cells, return_counts=True)[1] for cells in sample.T]

    found = []
    for variable in _likely_variables(counts, len(sample)):
        labels = len(counts[variable])
        fewest = max(_expected_repeats(len(sample), table.rows, labels) * _SHARE_OF_EXPECTED, _FEWEST_PAIRS)
        for value in range(len(counts)):
            if len(counts[value]) <= labels:
                continue
            repeats = _repeats(whole - hashes[variable] - hashes[value])
            if repeats > fewest and _repeats(whole - hashes[value]) < repeats / _REPEATS_FOR_A_DUPLICATE:
                found.append((repeats, variable, value))
    if not found:
        return None
    _, variable, value = max(found)
    return _Melt(variable, value, np.unique(sample[:, variable]))


def pivoted(table: Grid) -> Grid | None:
    """Returns the wide form of a long table, or None for any other."""
    melt = _find_melt(table)
    if melt is None:
        return None
    wide = melt.pivoted(table)
    read_caseless = table.caseless
    if read_caseless is None:
        return wide
    return replace(wide, caseless=cache(lambda: pivoted(read_caseless()) or wide))


def names_as_cells(table: Grid, caseless: bool = False) -> Floats:
    """Returns the columns' names, encoded as they would be in a cell."""
    names = pa.chunked_array([list(table.names)], pa.string())
    return encode_column(folded(names) if caseless else names, Reading())


def melted(table: Grid, columns: Bools, is_caseless: bool = False, names: Floats | None = None) -> Grid:
    """Returns the long form of a sample of the table, with a row for each filled cell of the flagged `columns`.

    Such a row has the other columns, the name of the cell's column, and the cell. `names` may give the encoded names.
    """
    cells_for_a_row = int(columns.sum() * (2 + (~columns).sum()))
    wide = table.pick(min(table.sample_rows, _MOST_CELLS // cells_for_a_row))
    rows, variables = np.nonzero(~np.isnan(wide[:, columns]))
    if names is None:
        names = names_as_cells(table, is_caseless)
    cells = np.column_stack([wide[rows][:, ~columns], names[columns][variables], wide[:, columns][rows, variables]])
    id_names = [name for name, is_melted in zip(table.names, columns, strict=True) if not is_melted]
    long = Grid.of([*id_names, "variable", "value"], cells)
    read_caseless = table.caseless
    if read_caseless is None:
        return long
    return replace(long, caseless=cache(lambda: melted(read_caseless(), columns, is_caseless=True)))
