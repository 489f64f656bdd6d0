"""Which marks can change which rows of a column."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from tabularmark_core.arrays import Bools, Hashes, Ints, lookup
from tabularmark_core.products.joins import Join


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
