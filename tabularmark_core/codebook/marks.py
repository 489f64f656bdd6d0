"""The one table that holds marks, from their selection to the written copy.

Green domains: a secret half of the ways in which a key cell can deviate.
"""

from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from enum import IntEnum
from functools import cached_property
from typing import Any

import numpy as np

from tabularmark_core import keyed
from tabularmark_core.arrays import Blocks, Bools, Floats, Hashes, Ints, Texts, spans
from tabularmark_core.tables.base import Edits


class MarkKind(IntEnum):
    """These numbers are stored."""

    CELL = 0  # an effect for the key cell, and one for each cell that follows from it
    ENTITY = 1  # the same, in each of the entity's rows
    WITHHELD = 2  # one effect: the row is left out
    PLANTED = 3  # one effect: the row is a decoy
    ECHO = 4  # what a mark in a related table does to this one. Only tracing goes by these


Choices = list[tuple[tuple[int, ...], float, bool]]  # marks, each as its id, its bias and whether it is carried


@dataclass(frozen=True, repr=False)
class MarkTable:
    """A line for each effect: what a copy that carries a mark shows in one cell or row. One id is one mark.

    Effects on cells come first, and then those on whole rows. In a codebook `rows` count the kept rows. Once the marks
    are placed, they count the source's, and the first four columns are `Edits`.
    """

    rows: Ints
    columns: Ints  # WITHHELD or PLANTED for a whole row
    values: Floats  # the marked value. For a decoy in a codebook, the lot by which it finds its neighbour
    texts: Texts  # how a marked category is written, or a decoy's cells in JSON
    ids: Blocks
    kinds: Ints
    biases: Floats  # NaN during selection, whose workers may not know them
    originals: Floats  # once placed: the value that each replaces
    choices: np.typing.NDArray[np.object_]  # once placed: the `Choices` that a version of a decoy stands for, or None

    @classmethod
    def of(
        cls,
        rows: Ints,
        ids: Blocks,
        kinds: Ints | int,
        columns: Ints | int,
        values: Floats | float = np.nan,
        texts: Texts | None = None,
        biases: Floats | float = np.nan,
    ) -> "MarkTable":
        """A single value stands for a whole column."""

        def column(given: Any, kind: type) -> Any:
            return given if isinstance(given, np.ndarray) else np.full(len(rows), given, kind)

        return cls(
            rows=rows,
            columns=column(columns, np.int64),
            values=column(values, float),
            texts=column(texts, object),
            ids=ids,
            kinds=column(kinds, np.uint8),
            biases=column(biases, float),
            originals=column(np.nan, float),
            choices=column(None, object),
        )

    @classmethod
    def empty(cls) -> "MarkTable":
        return cls.of(np.empty(0, np.int64), np.empty((0, 2), np.uint64), MarkKind.CELL, 0)

    @classmethod
    def joined(cls, tables: Sequence["MarkTable"]) -> "MarkTable":
        """One after the other, but effects on whole rows still come last."""
        if len(tables) < 2:
            return tables[0] if tables else cls.empty()
        runs = [*(table.cells for table in tables), *(table.row_marks for table in tables)]
        return cls(*(np.concatenate([getattr(run, own.name) for run in runs]) for own in fields(cls)))

    def __len__(self) -> int:
        return len(self.rows)

    def __getitem__(self, at: Ints | Bools | slice) -> "MarkTable":
        return MarkTable(*(getattr(self, own.name)[at] for own in fields(self)))

    def without(self, marks: Hashes) -> "MarkTable":
        """Without any effect of the marks whose ids start with these words."""
        return self[~np.isin(self.ids[:, 0], marks)] if len(marks) else self

    def in_order(self) -> "MarkTable":
        """Of their rows. A decoy stands above or below its row, as its value says."""
        return self[np.lexsort((np.where(self.is_planted, self.values, 0), self.rows, self.columns < 0))]

    def moved(self, rows: int) -> "MarkTable":
        return replace(self, rows=self.rows + rows)

    @property
    def cells(self) -> "MarkTable":
        return self[: np.count_nonzero(self.columns >= 0)]

    @property
    def row_marks(self) -> "MarkTable":
        return self[np.count_nonzero(self.columns >= 0) :]

    @property
    def is_planted(self) -> Bools:
        return np.asarray(self.kinds == MarkKind.PLANTED)

    @property
    def edits(self) -> Edits:
        """What changes, without any secret of the marks. Only this goes to a job that writes copies."""
        return Edits(self.rows, self.columns, self.values, self.texts)

    def find(self, rows: Ints) -> tuple[Ints, Ints]:
        """The effects in these rows, and for each its row's place among them. The table's own rows must ascend."""
        counts = np.bincount(self.rows, minlength=rows.max(initial=-1) + 1)
        return spans((counts.cumsum() - counts)[rows], counts[rows]), np.repeat(np.arange(len(rows)), counts[rows])

    def in_rows(self, rows: Ints) -> "MarkTable":
        """The effects in these rows, which may repeat, numbered by their row's place among them."""
        cells = self.cells
        (of_cells, their_rows), (of_rows, own_rows) = cells.find(rows), self.row_marks.find(rows)
        return replace(self[np.append(of_cells, len(cells) + of_rows)], rows=np.append(their_rows, own_rows))

    @cached_property
    def leads(self) -> Bools:
        """The effects that follow from no other. Each stands just ahead of those that follow from it."""
        ids, leads = self.ids[:, 0], np.ones(len(self), bool)
        leads[1:] = (ids[1:] != ids[:-1]) | (self.rows[1:] != self.rows[:-1])
        return leads

    @cached_property
    def mark_numbers(self) -> Ints | None:
        """For each effect, a number that it shares with the others of its mark. None if each is a mark by itself."""
        if not (is_entity := np.isin(self.kinds, (MarkKind.ENTITY, MarkKind.ECHO))).any() and self.leads.all():
            return None
        marks = self.leads.cumsum() - 1
        marks[is_entity] = len(marks) + np.unique(self.ids[is_entity, 0], return_inverse=True)[1]
        return np.unique(marks, return_inverse=True)[1]

    @cached_property
    def required(self) -> tuple[Ints, Blocks, Floats, Bools]:
        """All the `choices` in columns, after the effect that each belongs to."""
        found = [(at, *choice) for at in np.flatnonzero(self.is_planted).tolist() for choice in self.choices[at] or ()]
        effects, ids, biases, carried = zip(*found, strict=True) if found else [()] * 4
        blocks = np.array(ids, np.uint64).reshape(-1, 2)
        return np.array(effects, int), blocks, np.array(biases), np.array(carried, bool)


# A cell's id is itself a secret, so this key need not be one.
_KEY = keyed.derive(b"", "colour")


def green_side(cell_ids: Blocks) -> Floats:
    """For numbers: 1 where deviations upwards are green, -1 where those downwards are."""
    return np.where(keyed.uniform(_KEY, cell_ids) < 0.5, 1.0, -1.0)


def is_green_category(cell_ids: Blocks, categories: Floats) -> Bools:
    """For categories: each is green with a chance of one half."""
    blocks = np.column_stack([cell_ids[:, 1], (categories + 0.0).view(np.uint64)])
    return keyed.uniform(_KEY, blocks) < 0.5
