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
    name: str
    source: Source
    profile: Profile
    suite: Suite | None = None  # on the columns that follow marks in other tables

    @cached_property
    def rulebook(self) -> Rulebook:
        return Rulebook(self.profile)


class TableRows:
    """`marks` are the table's own. A column without a name is `presence`."""

    def __init__(self, table: RelatedTable, marks: MarkTable) -> None:
        self.table, self._marks, self._names, self.real = table, marks, table.source.names, table.profile.rows
        planted, withheld = marks[marks.is_planted], marks[marks.columns == WITHHELD]
        self.decoys, first = np.unique(planted.ids[:, 0], return_index=True)
        self._decoy_texts = planted[first].edits.planted(self._names)
        self.is_decoy = np.arange(self.real + len(self.decoys)) >= self.real
        self.withheld = Causes.joined([Causes(withheld.rows, withheld.ids[:, 0])])
        self.cells = cache(self._cells)

    def causes(self) -> Iterator[tuple[TableColumn, Causes]]:
        """Of each column that its own marks change."""
        cells, decoys = self._marks.cells, Causes(np.flatnonzero(self.is_decoy), self.decoys)
        for number in np.unique(cells.columns).tolist():
            own = cells[cells.columns == number]
            yield TableColumn(self.table.name, self._names[number]), Causes(own.rows, own.ids[:, 0])
        if len(self._marks.row_marks):
            yield presence(self.table.name), Causes.joined([self.withheld, decoys])

    def decoys_in(self, rows: Bools) -> Hashes:
        return self.decoys[rows[self.real :]]

    def joined(self, join: Join, parent: "TableRows") -> Join:
        """A join of the real rows, with the decoys of both tables. No real row refers to a decoy."""
        parents, key = join.parents, join.key
        if len(self.decoys):
            real = keys_of(parent.table.source, key.parent_columns).chunks
            planted = [key_texts(parent._decoy_texts, key.parent_columns)] if len(parent.decoys) else []
            keys = pa.chunked_array([key_texts(self._decoy_texts, key.columns)])
            parents = np.append(parents, parents_of(keys, pa.chunked_array([*real, *planted], pa.string())))
        return replace(join, parents=parents, parent_rows=len(parent.is_decoy))

    def _encoded(self, texts: pa.Table, name: str) -> Floats:
        return encode_column(texts[name], self.table.source.readings[self._names.index(name)])

    def _cells(self, name: str) -> Floats:
        if not name:
            return (~self.is_decoy).astype(float)
        values = values_of(self.table.source, name)
        return np.append(values, self._encoded(self._decoy_texts, name)) if len(self.decoys) else values

    def in_column(self, name: str, marks: MarkTable) -> MarkTable:
        return marks[marks.columns == self._names.index(name)]

    def with_marks(self, name: str, marks: MarkTable) -> Floats:
        """A column with some of the table's own marks. Withheld rows are still there."""
        cells, planted = self.cells(name).copy(), marks[marks.is_planted]
        if len(planted):
            rows = self.real + lookup(self.decoys, planted.ids[:, 0])
            cells[rows] = self._encoded(planted.edits.planted(self._names), name) if name else 1
        if name:
            own = self.in_column(name, marks)
            cells[own.rows] = own.values
        return cells

    def is_amount(self, name: str, values: Floats) -> Bools:
        return ~np.isnan(amounts(values, self.table.profile.domain_of[name]))

    def tied_to(self, name: str) -> set[TableColumn]:
        """The columns that the table's rules on this one go by."""
        rules = (rule for rule in self.table.rulebook.rules if name in rule.columns)
        return {TableColumn(self.table.name, own) for rule in rules for own in rule.columns if own in self._names}

    def _breaks_suite(self, name: str, new: Floats, is_changed: Bools) -> Bools:
        suite, source, number = self.table.suite, self.table.source, self._names.index(name)
        rows, breaks = np.flatnonzero(is_changed), np.zeros(len(new), bool)
        if suite and number in suite.unique:
            _, group, counts = np.unique(new, return_inverse=True, return_counts=True)
            breaks |= counts[group] > 1
        if suite and name in suite.columns and len(rows):
            edits = Edits(rows, np.full(len(rows), number), new[rows], np.full(len(rows), None))
            breaks[rows] |= suite.forbids(edits, source.take(rows, self.table.profile.part_rows, suite.columns))
        return breaks

    def breaks(self, name: str, old: Columns, new: Columns, granted: tuple[Grant, Bools] | None) -> Bools:
        """The changed cells of a column that break a rule or the suite, pass a grant's border, or cannot be written."""
        is_changed = differs(old[name], new[name]) & ~self.is_decoy
        breaks = np.isnan(new[name]) | ((new[name] < 0) != (old[name] < 0)) | self.table.rulebook.breaks(name, old, new)
        for condition in (own for own in granted[0].conditions if own.column == name) if granted else ():
            breaks |= condition.holds(old[name], any_reading=True) & ~condition.holds(new[name], any_reading=True)
        is_number = self.is_amount(name, old[name])
        breaks |= self._breaks_suite(name, new[name], is_changed & ~breaks & is_number)
        return np.asarray(is_changed & breaks)
