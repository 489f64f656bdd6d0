"""The kept rows among which a suspect's rows are looked up, and what their columns are like."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from tabularmark_core.arrays import Bools, Floats, Ints, at_random, place_in_run
from tabularmark_core.codebook.history import History
from tabularmark_core.codebook.marks import MarkKind
from tabularmark_core.tables.cells.values import is_text, numbers_only

_DESCRIBED_ROWS = 20_000


@dataclass(frozen=True, repr=False)
class Column:
    values: Floats  # sorted, without empty cells
    nominal: bool  # its values are equal or unequal, never near
    step: float
    spread: float

    @classmethod
    def of(cls, values: Floats, step: float, categorical: bool) -> "Column":
        values = np.sort(values[~np.isnan(values)])
        if not len(values) or is_text(values).mean() > 0.5:
            return cls(values, True, 1.0, 1.0)
        numbers = values[~is_text(values)]
        low, high = numbers[[len(numbers) // 10, -1 - len(numbers) // 10]]  # 2.56 deviations apart, if normal
        spread = float((high - low) / 2.56 or numbers.std() or 1.0)
        if categorical:
            return cls(values, True, 1.0, 1.0)
        return cls(numbers, False, max(step, spread * 1e-7), spread)

    @cached_property
    def collision(self) -> float:
        """The chance that two rows agree."""
        return float(2 * place_in_run(self.values).sum() + 0.5) / max(len(self.values) * (len(self.values) - 1.0), 0.5)

    def differ(self, ours: Floats, theirs: Floats) -> Bools:
        """By more than the rounding that a change of unit leaves."""
        return np.asarray(ours != theirs if self.nominal else np.abs(ours - theirs) > self.step / 2)

    def share_near(self, values: Floats, width: float | Floats) -> Floats:
        """The share of rows within `width` of each value, never quite zero."""
        near = np.searchsorted(self.values, values + width, "right") - np.searchsorted(self.values, values - width)
        return (near + 0.5) / (len(self.values) + 1)


class Reference:
    """`len` counts the rows that are in memory, and `size` all that are searched. They differ for a large codebook."""

    def __init__(self, history: History) -> None:
        self.history, self.kept, self.names, self.size = history, history.kept, history.kept.names, history.size
        self.original, self.has_keys = self.kept.rows, self.kept.has_keys
        self.source_rows = max(metadata.source_rows for metadata in history.metadata)
        # The share of its source's rows that each release keeps, and so of a copy's rows that can be matched.
        self.shares = history.sizes / [metadata.source_rows for metadata in history.metadata]
        self.shares *= 1 - self.kept.is_decoy[history.sample].mean()
        self.share = float(self.shares.min())
        # 1 for a table that only grows, and up to the number of releases for one whose rows are all replaced.
        self.generations = self.size / float(history.sizes.max())

    def __len__(self) -> int:
        return len(self.original)

    def with_rows(self, history: History) -> "Reference":
        """Of a history with the same sample."""
        (other := Reference(history)).columns = self.columns
        return other

    @property
    def marked(self) -> list[Floats]:
        return self.kept.marked

    @cached_property
    def latest(self) -> Ints:
        """The sample's rows that the last release has. No two of them are versions of one row."""
        sample, last = self.history.sample, self.history.lifetimes.last[self.history.sample]
        return np.asarray(sample[last == last.max()])

    @cached_property
    def empty_shares(self) -> Floats:
        """Of each column's cells."""
        return np.asarray(np.isnan(self.original).T.take(self.history.sample, axis=1).mean(axis=1))

    @cached_property
    def is_by_entity(self) -> Bools:
        return (
            np.bincount(self.kept.cells.columns[self.kept.cells.kinds == MarkKind.ENTITY], minlength=len(self.names))
            > 0
        )

    def pick(self, most: int) -> Ints:
        """Row numbers at random, but the same each time."""
        return self.history.sample[at_random(len(self.history.sample), most)]

    @cached_property
    def columns(self) -> list[Column]:
        steps, categorical = dict.fromkeys(self.names, 0.0), dict.fromkeys(self.names, False)
        for metadata in self.history.metadata:
            for name, step, by_category in zip(metadata.names, metadata.steps, metadata.categorical, strict=True):
                steps[name], categorical[name] = max(steps[name], step), categorical[name] or by_category
        some = np.sort(self.pick(_DESCRIBED_ROWS))
        cells = zip(self.names, self.original.T, strict=True)
        return [Column.of(column[some], steps[name], categorical[name]) for name, column in cells]

    def cells(self, rows: Ints, column: int) -> tuple[Floats, Floats]:
        """As they are and as marked. Stray words in a column of numbers count as empty."""
        original, marked = self.original[rows, column], self.marked[column][rows]
        return (original, marked) if self.columns[column].nominal else (numbers_only(original), numbers_only(marked))


def is_key(original: Floats, marked: Floats) -> Bools:
    return np.asarray((original != marked) & ~np.isnan(marked))
