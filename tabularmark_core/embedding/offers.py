"""Cells that are offered as key cells, each with its mark, and the publisher's veto on them."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, fields

import numpy as np

from tabularmark_core.arrays import Blocks, Bools, Floats, Hashes, Ints, Texts
from tabularmark_core.codebook.marks import MarkKind
from tabularmark_core.embedding.marker import Marker
from tabularmark_core.tables.base import Edits

# Given edits to rows, one each, says which of them the publisher's own rules forbid.
Veto = Callable[[Edits], Bools]


@dataclass(frozen=True, repr=False)
class Offers:
    rows: Ints
    columns: Ints
    ids: Blocks
    marked: Floats
    texts: Texts
    kinds: Ints
    priority: Floats  # of a row's offers, the lowest are taken

    @classmethod
    def of(cls, marker: Marker, ids: Blocks, rows: Ints, marked: Floats, priority: Floats) -> "Offers":
        """Those of the rows that have a marked value."""
        found = ~np.isnan(marked)
        rows, marked = rows[found], marked[found]
        columns = np.full(len(rows), marker.column)
        kinds = np.full(len(rows), MarkKind.ENTITY if marker.constraints.entity else MarkKind.CELL)
        return cls(rows, columns, ids[found], marked, marker.texts(marked), kinds, priority[found])

    @classmethod
    def none(cls) -> "Offers":
        whole, real = np.empty(0, np.int64), np.empty(0)
        return cls(whole, whole, np.empty((0, 2), np.uint64), real, np.empty(0, object), whole, real)

    @classmethod
    def joined(cls, parts: Sequence["Offers"]) -> "Offers":
        return cls(*(np.concatenate([getattr(part, field.name) for part in parts]) for field in fields(cls)))

    def __getitem__(self, index: Ints | Bools) -> "Offers":
        return Offers(*(getattr(self, field.name)[index] for field in fields(self)))

    def vetoed_by(self, veto: Veto | None) -> Bools:
        if veto is None or not len(self.rows):
            return np.zeros(len(self.rows), bool)
        return veto(Edits(self.rows, self.columns, self.marked, self.texts))

    def allowed_by(self, veto: Veto | None) -> "Offers":
        return self[~self.vetoed_by(veto)]

    def without(self, marks: Hashes) -> "Offers":
        """`marks` are the first words of their ids."""
        return self[~np.isin(self.ids[:, 0], marks)] if len(marks) else self
