"""Tells from a codebook what the source had in a row of a copy, and what a copy has in a row of the source.

Rows are encoded cells in the shape (rows, the codebook's columns). A copy of a part may lack some columns.
"""

from dataclasses import replace

import numpy as np

from tabularmark_core.arrays import Bools, Floats, Hashes, is_among
from tabularmark_core.codebook.codebook import Codebook
from tabularmark_core.codebook.kept import KeptRows
from tabularmark_core.codebook.marks import MarkTable
from tabularmark_core.tables.cells.values import is_text


def _fits(kept: KeptRows, row: Floats, columns: list[int]) -> Bools:
    """Says of each kept row whether its marks can make this row of it, going by these columns."""
    is_equal = (kept.rows == row) | (np.isnan(kept.rows) & np.isnan(row))
    cells = kept.cells
    is_possible = cells.values == row[cells.columns]
    is_equal[cells.rows[is_possible], cells.columns[is_possible]] = True
    return np.asarray(is_equal[:, columns].all(axis=1))


def rows_behind(codebook: Codebook, rows: Floats, columns: list[int], carried: Hashes) -> list[KeptRows]:
    """Returns, for each row, the kept rows that it may be, with or without the `carried` marks."""
    names = codebook.metadata.names
    nothing = KeptRows(names, np.empty((0, len(names))), np.empty((0, 2), np.uint64), MarkTable.empty())
    found = [[nothing] for _ in rows]
    for kept in codebook.segments():
        possible = replace(kept, marks=kept.marks[is_among(kept.marks.ids[:, 0], carried)])
        for row, candidates in zip(rows, found, strict=True):
            candidates.append(kept.take(np.flatnonzero(_fits(possible, row, columns))))
    return [KeptRows.joined(candidates) for candidates in found]


def with_marks(row: Floats, marks: MarkTable) -> Floats:
    """Returns a row of the source with these marks in its cells. Where several change one number, they add up."""
    marked = row.copy()
    for column in np.unique(marks.cells.columns):
        values = marks.values[marks.columns == column]
        if len(values) == 1 or is_text(values).any():
            marked[column] = values[0]
        else:
            marked[column] += (values - row[column]).sum()
    return marked
