"""Carries marks across a product's tables, so that no join shows one.

A withheld row takes the rows that refer to it along, a shared value changes wherever it stands, and a total follows its
rows. A total may follow from many marks, so all this is worked out for each copy. A mark whose consequences would break
anything is left out of that copy, which costs its buyer a mark and puts no other at risk.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace

import numpy as np

from tabularmark_core.arrays import Bools, Floats, Hashes, Ints, Texts, lookup
from tabularmark_core.codebook.marks import MarkKind, MarkTable
from tabularmark_core.constraints.relations import GroupTotal, Relations, SharedValue, TableColumn
from tabularmark_core.constraints.rules import NEARLY_ALL
from tabularmark_core.granting.grant import Grant
from tabularmark_core.products.joins import NO_KEY, Join
from tabularmark_core.products.steps import (
    Causes,
    Cells,
    InRow,
    Step,
    differs,
    inputs_of,
    presence,
    steps_from,
    total_of,
)
from tabularmark_core.products.table import RelatedTable, TableRows
from tabularmark_core.tables.base import WITHHELD

Marks = Mapping[str, MarkTable]  # by table: its own marks, in their places in the whole of it
Granted = Mapping[str, tuple[Grant, Bools]]  # by table, where a buyer gets only some rows


def _words(parts: Sequence[Hashes]) -> Hashes:
    return np.unique(np.concatenate([np.empty(0, np.uint64), *parts]))


class Cascade:
    """`marks` are all that any copy may have."""

    def __init__(
        self, tables: Mapping[str, RelatedTable], joins: Sequence[Join], relations: Relations, marks: Marks
    ) -> None:
        self.marks, self._follow = marks, relations.follow
        self._rows = {name: TableRows(table, marks[name]) for name, table in tables.items()}
        self._joins = {own.key: self._rows[own.key.child].joined(own, self._rows[own.key.parent]) for own in joins}
        self._own_causes = {column: own for rows in self._rows.values() for column, own in rows.causes()}
        self._causes, self._withheld = dict(self._own_causes), self._withholding()
        for table, causes in self._withheld.items():
            self._add_causes(presence(table), causes)
        self._steps = steps_from(self._causes.keys(), relations.rules, tables, self._follow)
        for step in self._steps:
            for column in filter(self._causes.__contains__, inputs_of(step)):
                self._add_causes(step.target, self._through(step, column))
        self.followers = list(dict.fromkeys(step.target for step in self._steps if step.target in self._follow))
        self.kept = list(dict.fromkeys(step.target for step in self._steps if step.target not in self._follow))
        columns = {column for step in self._steps for column in (step.target, *inputs_of(step))}
        columns |= {own for column in self.followers for own in self._rows[column.table].tied_to(column.name)}
        self._old = {column: self._rows[column.table].cells(column.name) for column in columns}

    def _add_causes(self, column: TableColumn, causes: Causes) -> None:
        self._causes[column] = Causes.joined([self._causes.get(column, Causes.none()), causes])

    def _withholding(self) -> dict[str, Causes]:
        """By table, the marks that take each row away. Keys may run in a circle, so it goes on while any is new."""
        found = {name: own for name, rows in self._rows.items() if len(own := rows.withheld)}
        fresh = dict(found)
        while fresh:
            table, causes = fresh.popitem()
            for join in (join for join in self._joins.values() if join.key.parent == table):
                before = found.get(child := join.key.child, Causes.none())
                if len(after := Causes.joined([before, causes.down(join)])) > len(before):
                    found[child] = fresh[child] = after
        return found

    def _through(self, step: Step, column: TableColumn) -> Causes:
        causes = self._causes[column]
        if isinstance(step, InRow) or (isinstance(step, GroupTotal) and column == step.term):
            return causes
        return causes.down(self._joins[step.key]) if isinstance(step, SharedValue) else causes.up(self._joins[step.key])

    def _shared(self, step: SharedValue, new: Cells) -> Floats:
        join, old = self._joins[step.key], self._old
        is_tied = (join.down(old[step.origin]) == old[step.target]) | self._rows[step.key.child].is_decoy
        return np.where(is_tied & (join.parents >= 0), join.down(new[step.origin]), new[step.target])

    def _total(self, step: GroupTotal, new: Cells) -> Floats:
        """One that was off stays off by as much. A decoy has to be right."""
        join, rows = self._joins[step.key], self._rows[step.key.parent]
        before, after = (total_of(step, cells, join.parents, join.parent_rows) for cells in (self._old, new))
        old, rounded = self._old[step.target], rows.table.profile.domain_of[step.target.name].rounded
        excess = np.where(rows.is_decoy | (rounded(before) == old), 0, old - before)
        is_moved = (differs(before, after) & rows.is_amount(step.target.name, old) & ~np.isnan(before)) | rows.is_decoy
        return np.where(is_moved, rounded(after + excess), old)

    def _in_row(self, step: InRow, new: Cells) -> Floats:
        values = new[step.target].copy()
        at = np.flatnonzero(np.any([differs(self._old[own], new[own]) for own in step.inputs], axis=0))
        at = at[at < self._rows[step.target.table].real]
        old, now = ({own.name: cells[own][at] for own in (step.target, *step.inputs)} for cells in (self._old, new))
        recomputed = step.formula.recomputed(step.target.name, old, now)
        values[at] = np.where(step.formula.applies(old), recomputed, values[at])
        return values

    def _computed(self, step: Step, new: Cells) -> Floats:
        if isinstance(step, InRow):
            return self._in_row(step, new)
        return self._shared(step, new) if isinstance(step, SharedValue) else self._total(step, new)

    def _applied(self, marks: Marks) -> dict[TableColumn, Floats]:
        """The cells of a copy with these marks. Nothing changes a decoy."""
        words, new = _words([own.ids[:, 0] for own in marks.values()]), {}
        for column in {*self._old, *map(presence, self._rows)}:
            new[column] = self._rows[column.table].with_marks(column.name, marks[column.table])
        for table, causes in self._withheld.items():
            new[presence(table)][causes.rows[np.isin(causes.marks, words)]] = 0
        for step in (step for step in self._steps if step.target in self._follow):
            is_decoy = self._rows[step.target.table].is_decoy
            new[step.target] = np.where(is_decoy, new[step.target], self._computed(step, new))
        return new

    def _faults(self, new: Cells, granted: Granted) -> Iterator[tuple[TableColumn, Bools]]:
        """Cells that would be wrong."""
        for step in self._steps:
            yield step.target, differs(self._computed(step, new), new[step.target])
        for column in self.followers:
            old, now = (
                {own.name: cells[own] for own in self._old if own.table == column.table} for cells in (self._old, new)
            )
            yield column, self._rows[column.table].breaks(column.name, old, now, granted.get(column.table))

    def _giveaways(self, join: Join, new: Cells, granted: Granted) -> Iterator[Hashes]:
        """Decoys that refer to a row which the copy lacks, and rows that would leave their parent without any."""
        child, parent = self._rows[join.key.child], self._rows[join.key.parent]
        is_there, has_parent = (new[presence(table)] > 0 for table in (join.key.child, join.key.parent))
        if len(child.decoys):
            if join.key.parent in granted:
                has_parent[: parent.real] &= granted[join.key.parent][1]
            may_lack = (join.parents == NO_KEY) & (join.key.parent not in granted)
            yield child.decoys_in(is_there & ~join.has_parent_in(has_parent) & ~may_lack)
        if len(child.withheld) or len(parent.decoys):
            had, has = (join.has_children(rows) for rows in (~child.is_decoy, is_there))
            if had[: parent.real].mean() >= NEARLY_ALL:
                is_left_alone = (had | parent.is_decoy) & ~has & has_parent
                yield child.withheld.up(join).behind(is_left_alone)
                yield parent.decoys_in(is_left_alone)

    def _offenders(self, new: Cells, granted: Granted) -> Hashes:
        """Among them are the decoys that a withheld row has taken along."""
        found = [words for join in self._joins.values() for words in self._giveaways(join, new, granted)]
        found += [rows.decoys_in(new[presence(table)] == 0) for table, rows in self._rows.items()]
        for column, is_wrong in self._faults(new, granted):
            rows, is_wrong = self._rows[column.table], is_wrong & (new[presence(column.table)] > 0)
            found += [self._causes[column].behind(is_wrong & ~rows.is_decoy), rows.decoys_in(is_wrong)]
        return _words(found)

    def _settled(self, marks: Marks, granted: Granted) -> tuple[Marks, Cells]:
        """Those of the marks that can stay, and the cells that they make."""
        while True:
            new = self._applied(marks)
            offenders = self._offenders(new, granted)
            fewer = {table: own.without(offenders) for table, own in marks.items()}
            if sum(map(len, fewer.values())) == sum(map(len, marks.values())):
                return marks, new
            marks = fewer

    def _consequences(self, table: str, new: Cells) -> MarkTable:
        """Every change to the table's followers, and every row that it lacks, without ids."""
        rows, labels, parts = self._rows[table], self._labels(), []
        is_there = new[presence(table)][: rows.real] > 0
        for column in (column for column in self.followers if column.table == table):
            at = np.flatnonzero(differs(self._old[column], new[column])[: rows.real] & is_there)
            texts = np.array(list(map(labels.get, new[column][at].tolist())), object) if labels else None
            parts.append(_echoes(at, rows.table.source.names.index(column.name), new[column][at], texts))
        return MarkTable.joined([*parts, _echoes(np.flatnonzero(~is_there), WITHHELD)])

    def _labels(self) -> dict[float, str]:
        """How the marked categories of shared columns are written."""
        origins = [step.origin for step in self._steps if isinstance(step, SharedValue)]
        cells = (self._rows[table].in_column(name, self.marks[table]) for table, name in origins)
        pairs = (pair for own in cells for pair in zip(own.values.tolist(), own.texts, strict=True))
        return {value: text for value, text in pairs if text is not None}

    @property
    def is_idle(self) -> bool:
        """Whether no mark has any bearing on another table."""
        return not self._steps and not any(len(own.row_marks) for own in self.marks.values())

    def takes_rows_of(self, table: str) -> bool:
        """Beyond those that its own marks withhold."""
        return table in self._withheld and len(self._withheld[table]) > len(self._rows[table].withheld)

    def reaches(self, table: str) -> bool:
        """Whether marks may change it beyond its own edits."""
        return self.takes_rows_of(table) or any(column.table == table for column in self.followers)

    def copy(self, marks: Marks, granted: Granted) -> dict[str, MarkTable]:
        """All the edits of a copy that is to have these marks, for each table in which they are not just those."""
        settled, new = self._settled(marks, granted)
        edits = {}
        for table in (name for name in marks if self.reaches(name) or len(settled[name]) < len(marks[name])):
            own, names = settled[table], self._rows[table].table.source.names
            replaced = [WITHHELD, *(names.index(column.name) for column in self.followers if column.table == table)]
            edits[table] = MarkTable.joined([own[~np.isin(own.columns, replaced)], self._consequences(table, new)])
        return edits

    def unfit_decoys(self) -> dict[str, int]:
        """By table, how many no copy could have."""
        decoys = {table: own[own.is_planted] for table, own in self.marks.items()}
        fit = self._settled(decoys, {})[0] if any(map(len, decoys.values())) else decoys
        return {table: len(np.setdiff1d(own.ids[:, 0], fit[table].ids[:, 0])) for table, own in decoys.items()}

    def echoes(self) -> tuple[dict[str, MarkTable], Hashes]:
        """What each table shows of single marks in others, by which it is traced alone. Then the marks to refuse."""
        if self.is_idle:
            return {}, _words([])
        marks = {table: own[~own.is_planted] for table, own in self.marks.items()}
        settled, new = self._settled(marks, {})
        before, after = (MarkTable.joined(list(own.values())) for own in (marks, settled))
        found = {}
        for table in filter(self.reaches, self._rows):
            effects, names = self._consequences(table, new), self._rows[table].table.source.names
            words = np.zeros(len(effects), np.uint64)
            for number in np.unique(effects.columns).tolist():
                column, at = TableColumn(table, names[number] if number >= 0 else ""), effects.columns == number
                causes = self._causes[column].among(after.ids[:, 0])
                words[at] = causes.sole(effects.rows[at], but=self._own_causes.get(column, Causes.none()))
            origins = after[lookup(after.ids[:, 0], words[words > 0])]
            effects = replace(effects[words > 0], ids=origins.ids, biases=origins.biases)
            # Tracing asks one row whether a mark has taken rows away.
            one_each = effects.row_marks[np.sort(np.unique(effects.row_marks.ids[:, 0], return_index=True)[1])]
            found[table] = MarkTable.joined([effects.cells, one_each])
        return found, np.setdiff1d(before.ids[:, 0], after.ids[:, 0])


def _echoes(rows: Ints, column: int, values: Floats | float = np.nan, texts: Texts | None = None) -> MarkTable:
    return MarkTable.of(rows, np.zeros((len(rows), 2), np.uint64), MarkKind.ECHO, column, values, texts)
