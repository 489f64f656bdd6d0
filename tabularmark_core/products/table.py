"""One of a product's tables, as whole columns. Its decoys are further rows, after the real ones."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cache, cached_property

import numpy as np
import pyarrow as pa

from tabularmark_core.arrays import Bools, Floats, Hashes, lookup
from tabularmark_core.codebook.marks import MarkTable
from tabularmark_core.constraints.relations import TableColumn
from tabularmark_core.constraints.rules import Columns, amounts
from tabularmark_core.embedding.feasibility import Rulebook
from tabularmark_core.embedding.suite import Suite
from tabularmark_core.granting.grant import Grant
from tabularmark_core.products.joins import Join, key_texts, keys_of, parents_of, values_of
from tabularmark_core.products.steps import Causes, differs, presence
from tabularmark_core.profiling.profile import Profile
from tabularmark_core.tables.base import WITHHELD, Edits
from tabularmark_core.tables.cells.encoder import encode_column
from tabularmark_core.tables.source import Source


@dataclass(frozen=True, repr=False)
class RelatedTable:
    """One table of a product: its source, and what is known of it."""

    name: str
    source: Source
    profile: Profile
    suite: Suite | None = None  # on the columns that follow marks in other tables

    @cached_property
    def rulebook(self) -> Rulebook:
        return Rulebook(self.profile)


class TableRows:
    """Whole columns of a table, each of shape (real rows + decoys,), with the table's own marks.

    The column without a name is `presence`. A decoy is known by the first word of its mark's id.
    """

    def __init__(self, table: RelatedTable, marks: MarkTable) -> None:
        self.table = table
        self.real_rows = table.profile.rows
        self._marks = marks
        self._names = table.source.names

        planted = marks[marks.is_planted]
        self.decoys, first = np.unique(planted.ids[:, 0], return_index=True)
        self._decoy_texts = planted[first].edits.planted(self._names)
        self.is_decoy = np.arange(self.real_rows + len(self.decoys)) >= self.real_rows

        withheld = marks[marks.columns == WITHHELD]
        self.withheld = Causes.joined([Causes(withheld.rows, withheld.ids[:, 0])])
        self.cells = cache(self._cells)

    def causes(self) -> Iterator[tuple[TableColumn, Causes]]:
        """Yields each column that the table's own marks change, with the marks behind its rows."""
        cell_marks = self._marks.cells
        for column in np.unique(cell_marks.columns).tolist():
            marks = cell_marks[cell_marks.columns == column]
            yield TableColumn(self.table.name, self._names[column]), Causes(marks.rows, marks.ids[:, 0])
        if len(self._marks.row_marks):
            decoys = Causes(np.flatnonzero(self.is_decoy), self.decoys)
            yield presence(self.table.name), Causes.joined([self.withheld, decoys])

    def decoys_in(self, rows: Bools) -> Hashes:
        """Returns the decoys whose rows are true in `rows`."""
        return self.decoys[rows[self.real_rows :]]

    def joined(self, join: Join, parent: "TableRows") -> Join:
        """Extends a join of the real rows to the decoys of both tables. No real row refers to a decoy."""
        parents = join.parents
        key = join.key
        if len(self.decoys):
            real = keys_of(parent.table.source, key.parent_columns).chunks
            planted = [key_texts(parent._decoy_texts, key.parent_columns)] if len(parent.decoys) else []
            keys = pa.chunked_array([key_texts(self._decoy_texts, key.columns)])
            parents = np.append(parents, parents_of(keys, pa.chunked_array([*real, *planted], pa.string())))
        return replace(join, parents=parents, parent_rows=len(parent.is_decoy))

    def _encoded(self, texts: pa.Table, name: str) -> Floats:
        return encode_column(texts[name], self.table.source.readings[self._names.index(name)])

    def _cells(self, name: str) -> Floats:
        """Reads a column without any mark. No decoy is present then, though each has its cells."""
        if not name:
            return (~self.is_decoy).astype(float)
        values = values_of(self.table.source, name)
        return np.append(values, self._encoded(self._decoy_texts, name)) if len(self.decoys) else values

    def in_column(self, name: str, marks: MarkTable) -> MarkTable:
        return marks[marks.columns == self._names.index(name)]

    def with_marks(self, name: str, marks: MarkTable) -> Floats:
        """Returns a column with these of the table's own marks. Withheld rows are still there."""
        cells = self.cells(name).copy()
        planted = marks[marks.is_planted]
        if len(planted):
            rows = self.real_rows + lookup(self.decoys, planted.ids[:, 0])
            cells[rows] = self._encoded(planted.edits.planted(self._names), name) if name else 1
        if name:
            cell_marks = self.in_column(name, marks)
            cells[cell_marks.rows] = cell_marks.values
        return cells

    def is_amount(self, name: str, values: Floats) -> Bools:
        return ~np.isnan(amounts(values, self.table.profile.domain_of[name]))

    def tied_to(self, name: str) -> set[TableColumn]:
        """Returns the columns that stand in any of the table's rules on this one."""
        tied: set[str] = set()
        for rule in self.table.rulebook.rules:
            if name in rule.columns:
                tied.update(rule.columns)
        return {TableColumn(self.table.name, other) for other in tied if other in self._names}

    def _breaks_suite(self, name: str, new: Floats, is_changed: Bools) -> Bools:
        """Says for each new cell of a column whether it repeats another where none may, or is changed and forbidden."""
        breaks = np.zeros(len(new), bool)
        suite = self.table.suite
        if not suite:
            return breaks
        column = self._names.index(name)
        if column in suite.unique:
            _, group, counts = np.unique(new, return_inverse=True, return_counts=True)
            breaks |= counts[group] > 1
        rows = np.flatnonzero(is_changed)
        if name in suite.columns and len(rows):
            edits = Edits(rows, np.full(len(rows), column), new[rows], np.full(len(rows), None))
            originals = self.table.source.take(rows, self.table.profile.part_rows, suite.columns)
            breaks[rows] |= suite.forbids(edits, originals)
        return breaks

    def breaks(self, name: str, old: Columns, new: Columns, granted: tuple[Grant, Bools] | None) -> Bools:
        """Says for each cell of a column whether it has changed in a way that is not allowed.

        It may not become empty, change its sign, break a rule or the suite, or pass the border of the buyer's grant.
        """
        before, after = old[name], new[name]
        is_changed = differs(before, after) & ~self.is_decoy
        breaks = np.isnan(after) | ((after < 0) != (before < 0)) | self.table.rulebook.breaks(name, old, new)
        if granted:
            grant, _ = granted
            for condition in grant.conditions:
                if condition.column == name:
                    breaks |= condition.holds(before, any_reading=True) & ~condition.holds(after, any_reading=True)
        breaks |= self._breaks_suite(name, after, is_changed & ~breaks & self.is_amount(name, before))
        return np.asarray(is_changed & breaks)
