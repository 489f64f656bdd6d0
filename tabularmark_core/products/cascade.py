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


def _distinct_ids(parts: Sequence[Hashes]) -> Hashes:
    return np.unique(np.concatenate([np.empty(0, np.uint64), *parts]))


def _unattributed(rows: Ints, column: int, values: Floats | float = np.nan, texts: Texts | None = None) -> MarkTable:
    """Returns echoes in these rows of a column, with ids of zero."""
    return MarkTable.of(rows, np.zeros((len(rows), 2), np.uint64), MarkKind.ECHO, column, values, texts)


def _of_table(table: str, cells: Cells) -> dict[str, Floats]:
    return {column.name: values for column, values in cells.items() if column.table == table}


class Cascade:
    """Works out what marks do across the keys. `marks` are all that any copy may have.

    A mark is known here by the first word of its id. A column's cells have shape (real rows + decoys,).
    """

    def __init__(
        self, tables: Mapping[str, RelatedTable], joins: Sequence[Join], relations: Relations, marks: Marks
    ) -> None:
        self.marks = marks
        self._follow = relations.follow
        self._rows = {name: TableRows(table, marks[name]) for name, table in tables.items()}
        self._joins = {join.key: self._rows[join.key.child].joined(join, self._rows[join.key.parent]) for join in joins}

        # The marks behind each column: first those of its own table, then those that reach it across keys.
        self._direct_causes: dict[TableColumn, Causes] = {}
        for rows in self._rows.values():
            self._direct_causes.update(rows.causes())
        self._causes = dict(self._direct_causes)
        self._withheld = self._withholding()
        for table, causes in self._withheld.items():
            self._add_causes(presence(table), causes)
        self._steps = steps_from(self._causes.keys(), relations.rules, tables, self._follow)
        for step in self._steps:
            for column in inputs_of(step):
                if column in self._causes:
                    self._add_causes(step.target, self._causes_through(step, column))

        targets = dict.fromkeys(step.target for step in self._steps)
        self.followers = [column for column in targets if column in self._follow]  # they change with the marks
        self.kept = [column for column in targets if column not in self._follow]  # they would have to, and may not
        self._old = self._unmarked_cells()

    @property
    def is_idle(self) -> bool:
        """Says whether no mark has any bearing on another table."""
        return not self._steps and not any(len(marks.row_marks) for marks in self.marks.values())

    def takes_rows_of(self, table: str) -> bool:
        """Says whether marks may take rows from a table, beyond those that its own marks withhold."""
        return table in self._withheld and len(self._withheld[table]) > len(self._rows[table].withheld)

    def reaches(self, table: str) -> bool:
        """Says whether marks may change a table beyond its own edits."""
        return self.takes_rows_of(table) or bool(self._followers_in(table))

    def copy(self, marks: Marks, granted: Granted) -> dict[str, MarkTable]:
        """Returns all the edits of a copy with these marks, for each table in which they are not just those marks."""
        settled, new = self._settle(marks, granted)
        edits = {}
        for table in marks:
            if not self.reaches(table) and len(settled[table]) == len(marks[table]):
                continue
            names = self._rows[table].table.source.names
            replaced = [WITHHELD, *(names.index(column.name) for column in self._followers_in(table))]
            unreplaced = settled[table][~np.isin(settled[table].columns, replaced)]
            edits[table] = MarkTable.joined([unreplaced, self._consequences(table, new)])
        return edits

    def unfit_decoys(self) -> dict[str, int]:
        """Counts for each table the decoys that no copy could have."""
        decoys = {table: marks[marks.is_planted] for table, marks in self.marks.items()}
        if not any(map(len, decoys.values())):
            return dict.fromkeys(decoys, 0)
        fit, _ = self._settle(decoys, {})
        return {table: len(np.setdiff1d(marks.ids[:, 0], fit[table].ids[:, 0])) for table, marks in decoys.items()}

    def echoes(self) -> tuple[dict[str, MarkTable], Hashes]:
        """Returns each table's echoes, and the marks to refuse, since a copy with all marks could not keep them.

        An echo is what a table shows of a single mark in another. By those it can be traced alone.
        """
        if self.is_idle:
            return {}, _distinct_ids([])
        wanted = {table: marks[~marks.is_planted] for table, marks in self.marks.items()}
        settled, new = self._settle(wanted, {})
        all_wanted = MarkTable.joined(list(wanted.values()))
        all_settled = MarkTable.joined(list(settled.values()))
        echoes = {table: self._echoes_in(table, new, all_settled) for table in self._rows if self.reaches(table)}
        return echoes, np.setdiff1d(all_wanted.ids[:, 0], all_settled.ids[:, 0])

    def _followers_in(self, table: str) -> list[TableColumn]:
        return [column for column in self.followers if column.table == table]

    # Which marks are behind which cells

    def _add_causes(self, column: TableColumn, causes: Causes) -> None:
        self._causes[column] = Causes.joined([self._causes.get(column, Causes.none()), causes])

    def _withholding(self) -> dict[str, Causes]:
        """Returns for each table the marks that take each row away: its own, and those of its parents.

        Keys may run in a circle, so this goes on while any pair is new.
        """
        withheld = {name: rows.withheld for name, rows in self._rows.items() if len(rows.withheld)}
        pending = dict(withheld)
        while pending:
            table, causes = pending.popitem()
            for join in self._joins.values():
                if join.key.parent != table:
                    continue
                child = join.key.child
                before = withheld.get(child, Causes.none())
                after = Causes.joined([before, causes.down(join)])
                if len(after) > len(before):
                    withheld[child] = pending[child] = after
        return withheld

    def _causes_through(self, step: Step, column: TableColumn) -> Causes:
        """Returns the marks that reach a step's target through one of its inputs."""
        causes = self._causes[column]
        if isinstance(step, InRow) or (isinstance(step, GroupTotal) and column == step.term):
            return causes
        join = self._joins[step.key]
        return causes.down(join) if isinstance(step, SharedValue) else causes.up(join)

    # The cells of a copy

    def _unmarked_cells(self) -> dict[TableColumn, Floats]:
        """Reads the columns of the steps, and those by which the followers' own rules go."""
        columns: set[TableColumn] = set()
        for step in self._steps:
            columns.update([step.target, *inputs_of(step)])
        for follower in self.followers:
            columns |= self._rows[follower.table].tied_to(follower.name)
        return {column: self._rows[column.table].cells(column.name) for column in columns}

    def _cells_with(self, marks: Marks) -> dict[TableColumn, Floats]:
        """Returns the cells of a copy with these marks, and all that follows from them. Nothing changes a decoy."""
        new = {}
        for column in {*self._old, *map(presence, self._rows)}:
            new[column] = self._rows[column.table].with_marks(column.name, marks[column.table])
        ids = _distinct_ids([table_marks.ids[:, 0] for table_marks in marks.values()])
        for table, causes in self._withheld.items():
            new[presence(table)][causes.among(ids).rows] = 0
        for step in self._steps:
            if step.target in self._follow:
                is_decoy = self._rows[step.target.table].is_decoy
                new[step.target] = np.where(is_decoy, new[step.target], self._computed(step, new))
        return new

    def _computed(self, step: Step, new: Cells) -> Floats:
        """Returns the values that a step's target must have, given a copy's other cells."""
        if isinstance(step, InRow):
            return self._computed_in_row(step, new)
        if isinstance(step, SharedValue):
            return self._computed_shared(step, new)
        return self._computed_total(step, new)

    def _computed_shared(self, step: SharedValue, new: Cells) -> Floats:
        """Gives the parent's new value to each child that had its old one, and to each decoy."""
        join = self._joins[step.key]
        is_tied = (join.down(self._old[step.origin]) == self._old[step.target]) | self._rows[step.key.child].is_decoy
        return np.where(is_tied & (join.parents >= 0), join.down(new[step.origin]), new[step.target])

    def _computed_total(self, step: GroupTotal, new: Cells) -> Floats:
        """Computes the totals whose rows changed. One that was off stays off by as much; a decoy's must be right."""
        join = self._joins[step.key]
        parent = self._rows[step.key.parent]
        rounded = parent.table.profile.domain_of[step.target.name].rounded
        stated = self._old[step.target]
        before = total_of(step, self._old, join.parents, join.parent_rows)
        after = total_of(step, new, join.parents, join.parent_rows)
        excess = np.where(parent.is_decoy | (rounded(before) == stated), 0, stated - before)
        is_moved = differs(before, after) & parent.is_amount(step.target.name, stated) & ~np.isnan(before)
        return np.where(is_moved | parent.is_decoy, rounded(after + excess), stated)

    def _computed_in_row(self, step: InRow, new: Cells) -> Floats:
        """Computes a formula again in the real rows in which one of its inputs changed."""
        rows = np.flatnonzero(np.any([differs(self._old[column], new[column]) for column in step.inputs], axis=0))
        rows = rows[rows < self._rows[step.target.table].real_rows]
        columns = (step.target, *step.inputs)
        before = {column.name: self._old[column][rows] for column in columns}
        after = {column.name: new[column][rows] for column in columns}
        recomputed = step.formula.recomputed(step.target.name, before, after)
        values = new[step.target].copy()
        values[rows] = np.where(step.formula.applies(before), recomputed, values[rows])
        return values

    # The marks that a copy cannot have

    def _settle(self, marks: Marks, granted: Granted) -> tuple[Marks, Cells]:
        """Returns those of the marks that can stay, and the cells that they make.

        Leaving one mark out may make another offend, so this goes on until none does.
        """
        while True:
            new = self._cells_with(marks)
            offenders = self._offenders(new, granted)
            fewer = {table: table_marks.without(offenders) for table, table_marks in marks.items()}
            if sum(map(len, fewer.values())) == sum(map(len, marks.values())):
                return marks, new
            marks = fewer

    def _offenders(self, new: Cells, granted: Granted) -> Hashes:
        """Returns the marks that a join would show, or that make a cell wrong."""
        offenders: list[Hashes] = []
        for join in self._joins.values():
            offenders += self._giveaways(join, new, granted)
        for table, rows in self._rows.items():  # a withheld row may have taken a decoy along
            offenders.append(rows.decoys_in(new[presence(table)] == 0))
        for column, is_wrong in self._faults(new, granted):
            rows = self._rows[column.table]
            is_shown = is_wrong & (new[presence(column.table)] > 0)
            offenders.append(self._causes[column].behind(is_shown & ~rows.is_decoy))
            offenders.append(rows.decoys_in(is_shown))
        return _distinct_ids(offenders)

    def _faults(self, new: Cells, granted: Granted) -> Iterator[tuple[TableColumn, Bools]]:
        """Yields columns, each with the cells that would break a step's rule, or change as they may not."""
        for step in self._steps:
            yield step.target, differs(self._computed(step, new), new[step.target])
        new_cells = {column: new[column] for column in self._old}
        for column in self.followers:
            before, after = _of_table(column.table, self._old), _of_table(column.table, new_cells)
            yield column, self._rows[column.table].breaks(column.name, before, after, granted.get(column.table))

    def _giveaways(self, join: Join, new: Cells, granted: Granted) -> Iterator[Hashes]:
        """Yields the row marks that one join would show.

        Those are decoys that refer to a row which the copy lacks, and marks that leave a parent without children where
        nearly every parent has some.
        """
        child, parent = self._rows[join.key.child], self._rows[join.key.parent]
        has_child = new[presence(join.key.child)] > 0
        has_parent = new[presence(join.key.parent)] > 0
        if len(child.decoys):
            if join.key.parent in granted:
                _, is_granted = granted[join.key.parent]
                has_parent[: parent.real_rows] &= is_granted
            is_dangling = has_child & ~join.has_parent_in(has_parent)
            if join.key.parent not in granted:  # then real rows with an empty key are in the copy too
                is_dangling &= join.parents != NO_KEY
            yield child.decoys_in(is_dangling)
        if len(child.withheld) or len(parent.decoys):
            had_children = join.has_children(~child.is_decoy)
            if had_children[: parent.real_rows].mean() >= NEARLY_ALL:
                is_left_alone = (had_children | parent.is_decoy) & ~join.has_children(has_child) & has_parent
                yield child.withheld.up(join).behind(is_left_alone)
                yield parent.decoys_in(is_left_alone)

    # From cells back to edits

    def _consequences(self, table: str, new: Cells) -> MarkTable:
        """Returns every change to a table's followers, and every row that it lacks, as echoes without ids."""
        real_rows = self._rows[table].real_rows
        names = self._rows[table].table.source.names
        labels = self._labels()
        is_there = new[presence(table)][:real_rows] > 0
        changes = []
        for column in self._followers_in(table):
            rows = np.flatnonzero(differs(self._old[column], new[column])[:real_rows] & is_there)
            values = new[column][rows]
            texts = np.array([labels.get(value) for value in values.tolist()], object) if labels else None
            changes.append(_unattributed(rows, names.index(column.name), values, texts))
        return MarkTable.joined([*changes, _unattributed(np.flatnonzero(~is_there), WITHHELD)])

    def _labels(self) -> dict[float, str]:
        """Returns the text of each marked category of a shared column, by its encoded value."""
        labels = {}
        for step in self._steps:
            if isinstance(step, SharedValue):
                table, name = step.origin
                marks = self._rows[table].in_column(name, self.marks[table])
                pairs = zip(marks.values.tolist(), marks.texts, strict=True)
                labels.update({value: text for value, text in pairs if text is not None})
        return labels

    def _echoes_in(self, table: str, new: Cells, marks: MarkTable) -> MarkTable:
        """Returns the changes to a table that a single one of these marks is behind, each with its id and bias."""
        effects = self._consequences(table, new)
        names = self._rows[table].table.source.names
        ids = np.zeros(len(effects), np.uint64)
        for number in np.unique(effects.columns).tolist():
            column = TableColumn(table, names[number]) if number >= 0 else presence(table)
            in_column = effects.columns == number
            causes = self._causes[column].among(marks.ids[:, 0])
            ids[in_column] = causes.sole(effects.rows[in_column], but=self._direct_causes.get(column, Causes.none()))
        origins = marks[lookup(marks.ids[:, 0], ids[ids > 0])]
        effects = replace(effects[ids > 0], ids=origins.ids, biases=origins.biases)
        # Tracing asks one row whether a mark has taken rows away.
        _, first_rows = np.unique(effects.row_marks.ids[:, 0], return_index=True)
        return MarkTable.joined([effects.cells, effects.row_marks[np.sort(first_rows)]])
