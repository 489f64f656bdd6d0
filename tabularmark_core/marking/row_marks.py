"""Marks that are whole rows: a copy that carries one lacks a row of the source, or has a decoy."""

from collections.abc import Sequence
from dataclasses import dataclass, field, fields, replace

import numpy as np

from tabularmark_core.arrays import Blocks, Bools, Floats, Ints, Texts, lookup


@dataclass(frozen=True, repr=False)
class RowMarks:
    rows: Ints = field(default_factory=lambda: np.empty(0, np.int64))  # among the kept rows; each has one at most
    ids: Blocks = field(default_factory=lambda: np.empty((0, 2), np.uint64))
    biases: Floats = field(default_factory=lambda: np.empty(0))
    decoys: Texts = field(default_factory=lambda: np.empty(0, object))  # its cells in JSON; None for a withheld row
    lots: Floats = field(default_factory=lambda: np.empty(0))  # by which a decoy finds its neighbour again

    def __len__(self) -> int:
        return len(self.rows)

    def __getitem__(self, index: Ints | Bools) -> "RowMarks":
        return RowMarks(*(getattr(self, part.name)[index] for part in fields(self)))

    @property
    def is_planted(self) -> Bools:
        return ~np.isnan(self.lots)

    def of_rows(self, rows: Ints) -> "RowMarks":
        """Those in these kept rows, numbered by their place among them."""
        at = lookup(self.rows, rows)
        return replace(self[at[at >= 0]], rows=np.flatnonzero(at >= 0))

    @staticmethod
    def joined(parts: Sequence["RowMarks"], starts: Sequence[int]) -> "RowMarks":
        """`starts` are the numbers of each part's first kept row."""
        moved = [replace(part, rows=part.rows + start) for part, start in zip(parts, starts, strict=True)]
        return RowMarks(*(np.concatenate([getattr(part, own.name) for part in moved]) for own in fields(RowMarks)))
