"""The steps by which a change travels: each computes one column again from others, in its own table or across a key.

Which marks can change which rows of a column.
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
    """A column that no table has, with 1 for each row that is there and 0 for each that is not."""
    return TableColumn(table, "")


@dataclass(frozen=True)
class InRow:
    """A formula of a table's own, solved for one of its columns."""

    formula: FittedFormula
    target: TableColumn

    @property
    def inputs(self) -> list[TableColumn]:
        return [TableColumn(self.target.table, name) for name in self.formula.rule.columns if name != self.target.name]

    def __str__(self) -> str:
        return str(self.formula.rule)


Step = Relation | InRow


class HasRules(Protocol):
    @property
    def rulebook(self) -> Rulebook: ...


def inputs_of(step: Step) -> list[TableColumn]:
    """A total goes by which rows there are, too."""
    return step.inputs + ([presence(step.key.child)] if isinstance(step, GroupTotal) else [])


def steps_from(
    changed: Collection[TableColumn],
    rules: Sequence[Relation],
    tables: Mapping[str, HasRules],
    follow: Collection[TableColumn] | None,
) -> list[Step]:
    """All that these changes set off, each after those that it waits for.

    A step whose target is not to `follow` is among them, as a thing to be kept, and sets off no other. With None,
    every column follows that is computed from another.
    """
    steps, changed = list[Step](), set(changed)
    while new := [rule for rule in rules if rule not in steps and changed.intersection(inputs_of(rule))]:
        steps += new
        for table, name in (rule.target for rule in new if follow is None or rule.target in follow):
            formulas = tables[table].rulebook.formulas
            allowed = [own.rule.target for own in formulas] if follow is None else [c for t, c in follow if t == table]
            found = [InRow(formula, TableColumn(table, own)) for formula, own in followers(name, allowed, formulas)]
            steps += [own for own in found if all(own.target != other.target for other in steps)]
            changed |= {TableColumn(table, name), *(own.target for own in found)}
    return _in_order(steps)


def _in_order(steps: list[Step]) -> list[Step]:
    ordered = list[Step]()
    while steps:
        waited_for = {step.target for step in steps}
        if not (ready := [step for step in steps if waited_for.isdisjoint(step.inputs)]):
            circle = "; ".join(f"`{step}`" for step in steps)
            raise TabularMarkError(f"These rules compute each other in a circle: {circle}. Take one of them out.")
        ordered, steps = ordered + ready, [step for step in steps if all(step is not own for own in ready)]
    return ordered


def statistic_of(statistic: str, values: Floats, groups: Ints, size: int) -> Floats:
    """For each of `size` groups. Empty cells are passed over, as in SQL, and so are rows of a negative group."""
    counted = (groups >= 0) & ~np.isnan(values)
    values, groups = values[counted], groups[counted]
    if statistic in ("min", "max"):
        (np.fmin if statistic == "min" else np.fmax).at(found := np.full(size, np.nan), groups, values)
        return found
    sums = np.bincount(groups, values, size).astype(float)
    if statistic != "mean":
        return sums
    counts = np.bincount(groups, minlength=size)
    return np.where(counts > 0, sums / counts.clip(1), np.nan)


def total_of(rule: GroupTotal, cells: Cells, parents: Ints, size: int) -> Floats:
    values = np.where(cells[presence(rule.key.child)] > 0, 1.0, np.nan)
    for factor in rule.factors:
        values *= numbers_only(cells[factor])
    found = statistic_of(rule.statistic, values, parents, size)
    if rule.term:
        found += rule.sign * np.nan_to_num(numbers_only(cells[rule.term]))
    return found


def differs(old: Floats, new: Floats) -> Bools:
    return np.asarray((old != new) & ~(np.isnan(old) & np.isnan(new)))


@dataclass(frozen=True, repr=False)
class Causes:
    """Pairs of a row and a mark, which is known by the first word of its id."""

    rows: Ints
    marks: Hashes

    @classmethod
    def none(cls) -> "Causes":
        return cls(np.empty(0, np.int64), np.empty(0, np.uint64))

    @classmethod
    def joined(cls, parts: Sequence["Causes"]) -> "Causes":
        """Each pair once."""
        rows, marks = np.concatenate([own.rows for own in parts]), np.concatenate([own.marks for own in parts])
        order, is_new = np.lexsort((marks, rows)), np.ones(len(rows), bool)
        rows, marks = rows[order], marks[order]
        is_new[1:] = (rows[1:] != rows[:-1]) | (marks[1:] != marks[:-1])
        return cls(rows[is_new], marks[is_new])

    def __len__(self) -> int:
        return len(self.rows)

    def among(self, marks: Hashes) -> "Causes":
        return Causes(self.rows[kept := np.isin(self.marks, marks)], self.marks[kept])

    def down(self, join: Join) -> "Causes":
        """From parents to their children."""
        children, pairs = join.children_of(self.rows)
        return Causes(children, self.marks[pairs])

    def up(self, join: Join) -> "Causes":
        parents = join.parents[self.rows]
        return Causes(parents[parents >= 0], self.marks[parents >= 0])

    def behind(self, rows: Bools) -> Hashes:
        return self.marks[rows[self.rows]]

    def sole(self, rows: Ints, but: "Causes") -> Hashes:
        """For each of these rows its one mark. 0 where it has several, or has one in `but`."""
        distinct, first, counts = np.unique(self.rows, return_index=True, return_counts=True)
        marks = np.where((counts == 1) & ~np.isin(distinct, but.rows), self.marks[first], np.uint64(0))
        return np.asarray(np.append(marks, np.uint64(0))[lookup(distinct, rows)])
