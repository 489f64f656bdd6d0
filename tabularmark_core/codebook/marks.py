"""The one table that holds marks, from their selection to the written copy.

A mark's id also decides its cell's green domain: the secret half of the ways in which the cell can deviate.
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

# A cell's id is itself a secret, so this key need not be one.
_GREEN_KEY = keyed.derive(b"", "colour")

Choices = list[tuple[tuple[int, ...], float, bool]]  # marks, each as its id, its bias and whether it is carried


class MarkKind(IntEnum):
    """What a mark does to a copy. These numbers are stored, so they must not change."""

    CELL = 0  # an effect for the key cell, and one for each cell that follows from it
    ENTITY = 1  # the same, in each of the entity's rows
    WITHHELD = 2  # one effect: the row is left out
    PLANTED = 3  # one effect: the row is a decoy
    ECHO = 4  # what a mark in a related table does to this one. Only tracing goes by these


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
    ids: Blocks  # shape (effects, 2). The first of the two words is enough to tell marks apart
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
        """Builds a table. Where a single value is given, every effect has it."""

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
        """Returns the tables one after the other, except that effects on whole rows still come last."""
        if len(tables) < 2:
            return tables[0] if tables else cls.empty()
        runs = [*(table.cells for table in tables), *(table.row_marks for table in tables)]
        return cls(*(np.concatenate([getattr(run, field.name) for run in runs]) for field in fields(cls)))

    def __len__(self) -> int:
        return len(self.rows)

    def __getitem__(self, selection: Ints | Bools | slice) -> "MarkTable":
        return MarkTable(*(getattr(self, field.name)[selection] for field in fields(self)))

    def without(self, marks: Hashes) -> "MarkTable":
        """Returns the table without any effect of the marks whose ids start with these words."""
        return self[~np.isin(self.ids[:, 0], marks)] if len(marks) else self

    def in_order(self) -> "MarkTable":
        """Returns the effects in the order of their rows. A decoy stands above or below its row, as its value says."""
        return self[np.lexsort((np.where(self.is_planted, self.values, 0), self.rows, self.columns < 0))]

    def moved(self, rows: int) -> "MarkTable":
        """Returns the same effects, this many rows further down."""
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
        """Returns the effects in these rows, and for each its row's index in `rows`. The table's rows must ascend."""
        counts = np.bincount(self.rows, minlength=rows.max(initial=-1) + 1)
        starts = counts.cumsum() - counts
        return spans(starts[rows], counts[rows]), np.repeat(np.arange(len(rows)), counts[rows])

    def in_rows(self, rows: Ints) -> "MarkTable":
        """Returns the effects in these rows, which may repeat, with each row numbered by its index in `rows`."""
        cells = self.cells
        cell_effects, rows_of_cells = cells.find(rows)
        row_effects, rows_of_row_marks = self.row_marks.find(rows)
        effects = self[np.append(cell_effects, len(cells) + row_effects)]
        return replace(effects, rows=np.append(rows_of_cells, rows_of_row_marks))

    @cached_property
    def leads(self) -> Bools:
        """Whether each effect follows from no other. Such a one stands just ahead of those that follow from it."""
        ids = self.ids[:, 0]
        leads = np.ones(len(self), bool)
        leads[1:] = (ids[1:] != ids[:-1]) | (self.rows[1:] != self.rows[:-1])
        return leads

    @cached_property
    def mark_numbers(self) -> Ints | None:
        """For each effect, a number that it shares with the others of its mark. None if each is a mark by itself."""
        spans_rows = np.isin(self.kinds, (MarkKind.ENTITY, MarkKind.ECHO))
        if not spans_rows.any() and self.leads.all():
            return None
        numbers = self.leads.cumsum() - 1
        numbers[spans_rows] = len(numbers) + np.unique(self.ids[spans_rows, 0], return_inverse=True)[1]
        return np.unique(numbers, return_inverse=True)[1]

    @cached_property
    def required(self) -> tuple[Ints, Blocks, Floats, Bools]:
        """All the `choices` as four columns: the effect, and a mark's id, its bias and whether it must be carried."""
        effects, ids, biases, carried = [], [], [], []
        for effect in np.flatnonzero(self.is_planted).tolist():
            for mark, bias, is_carried in self.choices[effect] or ():
                effects.append(effect)
                ids.append(mark)
                biases.append(bias)
                carried.append(is_carried)
        blocks = np.array(ids, np.uint64).reshape(-1, 2)
        return np.array(effects, int), blocks, np.array(biases), np.array(carried, bool)


def green_side(cell_ids: Blocks) -> Floats:
    """Returns, for each numeric cell, 1 if deviations upwards are green, and -1 if those downwards are."""
    return np.where(keyed.uniform(_GREEN_KEY, cell_ids) < 0.5, 1.0, -1.0)


def is_green_category(cell_ids: Blocks, categories: Floats) -> Bools:
    """Returns whether each category is green in its cell. Each is, with a chance of one half."""
    blocks = np.column_stack([cell_ids[:, 1], (categories + 0.0).view(np.uint64)])
    return keyed.uniform(_GREEN_KEY, blocks) < 0.5
