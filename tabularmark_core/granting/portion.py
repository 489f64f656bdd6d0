"""A grant applied to one release: the rows and columns that it gives, and the marks that they may have."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from tabularmark_core.arrays import Bools, Floats
from tabularmark_core.errors import TabularMarkError
from tabularmark_core.granting.grant import Grant
from tabularmark_core.granting.reach import crosses
from tabularmark_core.marking.pool import Pool
from tabularmark_core.marking.protection import marks_to_name_a_buyer
from tabularmark_core.tables.base import PLANTED
from tabularmark_core.tables.cells.encoder import encode_column
from tabularmark_core.tables.cells.typed import ColumnType
from tabularmark_core.tables.source import Source


@dataclass(frozen=True, repr=False)
class Portion:
    rows: Bools  # of the source's
    columns: list[int]
    edits: Bools  # of the pool's: those that a copy of it may have
    shown: Bools  # of those, the ones in its columns

    @classmethod
    def of(cls, grant: Grant, source: Source, types: Sequence[ColumnType], pool: Pool) -> "Portion":
        grant.require_evaluable(source.names, types, source.name)
        edits, columns = pool.edits(), grant.column_numbers(source.names)
        rows, categories = _granted_rows(grant, source, types, pool)
        inside = rows[edits.rows]
        inside[edits.columns == PLANTED] = grant.admits(edits.planted(source.names), types)
        # A mark is left out whole if it would show a value from outside: past a border, or a category of other rows.
        is_foreign = crosses(grant, source.names, edits.columns, edits.numbers)
        for column, known in categories.items():
            is_foreign |= (edits.columns == column) & ~np.isin(edits.numbers, known)
        allowed = inside & ~np.isin(pool.edit_marks, pool.edit_marks[inside & is_foreign])
        return cls(rows, columns, allowed, allowed & ((edits.columns < 0) | np.isin(edits.columns, columns)))

    def require_traceable(self, pool: Pool, buyers: int) -> None:
        if not self.rows.any():
            raise TabularMarkError("No row meets this grant. Check its values, whose letter case counts.")
        marks, needed = len(np.unique(pool.edit_marks[self.shown])), marks_to_name_a_buyer(pool, buyers)
        if marks >= needed:
            return
        ungranted = [f'"{pool.names[at]}"' for at in np.setdiff1d(pool.cell_columns, self.columns)]
        fixes = [f"grant a marked column ({', '.join(ungranted)})"] if ungranted else []
        fixes += [
            "grant more rows",
            "give the dataset's next release more marks (a lower `trace_from`, or more `marks`)",
        ]
        raise TabularMarkError(
            f"This grant's {self.rows.sum():,} rows have {marks:,} marks, and tracing a copy takes about {needed:,}. "
            f"To mend that, {', or '.join(fixes)}."
        )


def _granted_rows(
    grant: Grant, source: Source, types: Sequence[ColumnType], pool: Pool
) -> tuple[Bools, dict[int, Floats]]:
    """And the categories that they have, in each column that is marked by category."""
    categories = {at: np.empty(0) for at, is_marked in enumerate(pool.outline.categorical) if is_marked}
    rows = []
    for batch in source.batches():
        rows.append(grant.admits(batch, types))
        for at, known in categories.items():
            categories[at] = np.union1d(known, encode_column(batch.column(at).filter(rows[-1]), types[at].reading))
    return np.concatenate(rows), categories
