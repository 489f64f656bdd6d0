"""How a change travels through a product: the steps that it sets off, and the marks behind each changed row.

A step computes one column again from others, in its own table or across a key.
"""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from tabularmark_core.arrays import Bools, Floats, Hashes, Ints, lookup
from tabularmark_core.constraints.formulas import FittedFormula
from tabularmark_core.constraints.relations import GroupTotal, Relation, TableColumn
from tabularmark_core.embedding.feasibility import Rulebook, followers
from tabularmark_core.errors import TabularMarkError
from tabularmark_core.products.joins import Join
from tabularmark_core.tables.cells.values import numbers_only

Cells = Mapping[TableColumn, Floats]


def presence(table: str) -> TableColumn:
    """Returns the name of a made-up column, which has 1 for each row that a copy has and 0 for each that it lacks."""
    return TableColumn(table, "")


@dataclass(frozen=True)
class InRow:
    """A step within one table: one of its formulas, solved for the `target`."""

    formula: FittedFormula
    target: TableColumn

    @property
    def inputs(self) -> list[TableColumn]:
        return [TableColumn(self.target.table, name) for name in self.formula.rule.columns if name != self.target.name]

    def __str__(self) -> str:
        return str(self.formula.rule)


Step = Relation | InRow


class HasRules(Protocol):
    """A table, as far as its steps need it."""

    @property
    def rulebook(self) -> Rulebook: ...


def inputs_of(step: Step) -> list[TableColumn]:
    """Returns the columns that a step reads. A total also goes by which of its rows are there."""
    if isinstance(step, GroupTotal):
        return [*step.inputs, presence(step.key.child)]
    return step.inputs


def steps_from(
    changed: Collection[TableColumn],
    rules: Sequence[Relation],
    tables: Mapping[str, HasRules],
    follow: Collection[TableColumn] | None,
) -> list[Step]:
    """Returns all the steps that a change to these columns sets off, each after those that it waits for.

    A step whose target is not to `follow` is among them, as a rule to be kept, and sets off no other. With None, every
    column follows that is computed from another. Rules that compute each other in a circle are refused.
    """
    steps: list[Step] = []
    reached = set(changed)
    while set_off := [rule for rule in rules if rule not in steps and reached.intersection(inputs_of(rule))]:
        steps += set_off
        for rule in set_off:
            if follow is not None and rule.target not in follow:
                continue
            in_row = _steps_in_row(rule.target, tables[rule.target.table].rulebook, follow)
            targets = {step.target for step in steps}
            steps += [step for step in in_row if step.target not in targets]
            reached |= {rule.target, *(step.target for step in in_row)}
    return _in_order(steps)


def _steps_in_row(column: TableColumn, rulebook: Rulebook, follow: Collection[TableColumn] | None) -> list[InRow]:
    """Returns the steps that a change to a column sets off by its own table's formulas."""
    if follow is None:
        allowed = [formula.rule.target for formula in rulebook.formulas]
    else:
        allowed = [name for table, name in follow if table == column.table]
    solved = followers(column.name, allowed, rulebook.formulas)
    return [InRow(formula, TableColumn(column.table, name)) for formula, name in solved]


def _in_order(steps: list[Step]) -> list[Step]:
    """Sorts the steps topologically, so that each comes after those that compute its inputs."""
    ordered: list[Step] = []
    while steps:
        waited_for = {step.target for step in steps}
        ready = [step for step in steps if waited_for.isdisjoint(step.inputs)]
        if not ready:
            circle = "; ".join(f"`{step}`" for step in steps)
            raise TabularMarkError(f"These rules compute each other in a circle: {circle}. Take one of them out.")
        ordered += ready
        steps = [step for step in steps if not waited_for.isdisjoint(step.inputs)]
    return ordered


def _statistic_of(statistic: str, values: Floats, groups: Ints, size: int) -> Floats:
    """Returns a statistic of the values in each of `size` groups. A count is a sum of ones.

    Empty cells are passed over, as in SQL, and so are rows of a negative group.
    """
    counted = (groups >= 0) & ~np.isnan(values)
    values, groups = values[counted], groups[counted]
    if statistic in ("min", "max"):
        extremes = np.full(size, np.nan)
        pick = np.fmin if statistic == "min" else np.fmax
        pick.at(extremes, groups, values)
        return extremes
    sums = np.bincount(groups, values, size).astype(float)
    if statistic != "mean":
        return sums
    counts = np.bincount(groups, minlength=size)
    return np.where(counts > 0, sums / counts.clip(1), np.nan)


def total_of(rule: GroupTotal, cells: Cells, parents: Ints, size: int) -> Floats:
    """Computes a total for each of `size` parents, over the children that are there. `parents` has each child's."""
    values = np.where(cells[presence(rule.key.child)] > 0, 1.0, np.nan)
    for factor in rule.factors:
        values *= numbers_only(cells[factor])
    totals = _statistic_of(rule.statistic, values, parents, size)
    if rule.term:
        totals += rule.sign * np.nan_to_num(numbers_only(cells[rule.term]))
    return totals


def differs(old: Floats, new: Floats) -> Bools:
    """Says for each cell whether it has changed. Two empty cells are equal."""
    return np.asarray((old != new) & ~(np.isnan(old) & np.isnan(new)))


@dataclass(frozen=True, repr=False)
class Causes:
    """Which marks can change which rows of a column, as pairs of a row and a mark.

    Both arrays have shape (pairs,). A mark is known by the first word of its id.
    """

    rows: Ints
    marks: Hashes

    @classmethod
    def none(cls) -> "Causes":
        return cls(np.empty(0, np.int64), np.empty(0, np.uint64))

    @classmethod
    def joined(cls, parts: Sequence["Causes"]) -> "Causes":
        """Returns the pairs of all the parts, sorted and each once."""
        rows = np.concatenate([part.rows for part in parts])
        marks = np.concatenate([part.marks for part in parts])
        order = np.lexsort((marks, rows))
        rows, marks = rows[order], marks[order]
        is_new = np.ones(len(rows), bool)
        is_new[1:] = (rows[1:] != rows[:-1]) | (marks[1:] != marks[:-1])
        return cls(rows[is_new], marks[is_new])

    def __len__(self) -> int:
        return len(self.rows)

    def among(self, marks: Hashes) -> "Causes":
        """Returns the pairs that have one of these marks."""
        is_kept = np.isin(self.marks, marks)
        return Causes(self.rows[is_kept], self.marks[is_kept])

    def down(self, join: Join) -> "Causes":
        """Passes each parent's marks on to its children."""
        children, pairs = join.children_of(self.rows)
        return Causes(children, self.marks[pairs])

    def up(self, join: Join) -> "Causes":
        """Passes each child's marks on to its parent."""
        parents = join.parents[self.rows]
        return Causes(parents[parents >= 0], self.marks[parents >= 0])

    def behind(self, rows: Bools) -> Hashes:
        """Returns the marks that can change any row that is true in `rows`."""
        return self.marks[rows[self.rows]]

    def sole(self, rows: Ints, but: "Causes") -> Hashes:
        """Returns the one mark of each of these rows, or 0 if it has none, has several, or has one in `but`."""
        distinct, first, counts = np.unique(self.rows, return_index=True, return_counts=True)
        marks = np.where((counts == 1) & ~np.isin(distinct, but.rows), self.marks[first], np.uint64(0))
        return np.asarray(np.append(marks, np.uint64(0))[lookup(distinct, rows)])
