"""The ways in which one table of a suspect can be read. Only one is scored, so trying them all costs no test."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from tabularmark_core.linkage.reference import Reference
from tabularmark_core.tables.cells.grid import Grid
from tabularmark_core.tables.decode import Suspect
from tabularmark_core.tables.reshape import melted, names_as_cells, pivoted

_MOST_TOKEN_TABLES = 3
_MUCH = 0.2  # of a file. With so much passed over, its tokens may show more than what was read


@dataclass(frozen=True, repr=False, eq=False)
class TableReading:
    table: Grid
    notes: tuple[str, ...] = ()  # how it came about


class Readings:
    def __init__(self, suspect: Suspect, table: Grid) -> None:
        self._suspect, self._table, self.went_unread = suspect, table, suspect.unread > _MUCH

    @cached_property
    def _wide(self) -> Grid | None:
        return pivoted(self._table)

    def reshaped(self, reference: Reference) -> Iterator[TableReading]:
        if wide := self._wide:
            note = f"its {self._table.rows:,} rows of one value each were pivoted into {wide.rows:,}"
            yield TableReading(wide, (note,))
        # A table was made wide if its names are the values of one of our columns.
        names = names_as_cells(self._table)
        is_value = max((own.share_near(names, 0) * len(own.values) > 1 for own in reference.columns), key=np.sum)
        if 1 < is_value.sum() < len(names):
            long = melted(self._table, is_value)
            yield TableReading(long, (f"{is_value.sum():,} of its columns were melted into {long.rows:,} rows",))

    def as_summary(self, shows_rows: bool) -> Iterator[Grid]:
        """A chart's figures may stand in nested lists, and a report's in sentences."""
        yield self._table
        if self.went_unread or not shows_rows:
            yield from (own.table for own in self.as_tokens())

    def as_tokens(self) -> Iterator[TableReading]:
        """They are of the whole suspect, so they stand in for its largest table alone."""
        is_largest = self._table is max(self._suspect.tables, key=lambda table: table.rows)
        if is_largest and self._suspect.as_tokens and (tokens := self._suspect.as_tokens()):
            thinned = [note for note in tokens.notes if "tokens" in note]
            for table in sorted(tokens.tables, key=lambda table: -table.rows)[:_MOST_TOKEN_TABLES]:
                yield TableReading(table, ("it was read as bare tokens, whatever stood between them", *thinned))
