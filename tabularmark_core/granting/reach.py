"""Which of a dataset's marks a grant can show. Tracing scores a buyer on those alone."""

from collections.abc import Sequence

import numpy as np

from tabularmark_core.arrays import Bools, Floats, Hashes
from tabularmark_core.codebook.marks import KeptRows
from tabularmark_core.granting.grant import Grant


def crosses(grant: Grant, names: Sequence[str], columns: np.typing.NDArray[np.int64], marked: Floats) -> Bools:
    """Which marked values would not meet the grant's conditions on their columns."""
    outside = np.zeros(len(marked), bool)
    for condition in (condition for condition in grant.conditions if condition.column in names):
        outside |= (columns == names.index(condition.column)) & ~condition.holds(marked, any_reading=True)
    return outside


def marks_within(grant: Grant, kept: KeptRows) -> Hashes:
    """The first words of their ids."""
    rows = np.ones(len(kept.rows), bool)
    for condition in (condition for condition in grant.conditions if condition.column in kept.names):
        rows &= condition.holds(kept.rows[:, kept.names.index(condition.column)], any_reading=True)
    ids, inside = kept.cell_ids[:, 0], rows[kept.cell_rows]
    shown = inside & np.isin(kept.cell_columns, grant.column_numbers(kept.names))
    left_out = inside & crosses(grant, kept.names, kept.cell_columns, kept.marked)
    return np.append(np.setdiff1d(ids[shown], ids[left_out]), kept.row_marks.ids[rows[kept.row_marks.rows], 0])
