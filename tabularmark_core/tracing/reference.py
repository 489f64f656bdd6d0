"""The rows that a suspect is searched for, from one release or from several."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from tabularmark_core.arrays import Bools, Floats
from tabularmark_core.marking.pool import Pool
from tabularmark_core.tables.cells import is_text, numbers_only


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
        low, high = np.quantile(numbers, [0.1, 0.9])
        spread = float((high - low) / 2.56 or numbers.std() or 1.0)
        if categorical:
            return cls(values, True, 1.0, 1.0)
        return cls(numbers, False, max(step, spread * 1e-7), spread)

    @cached_property
    def collision(self) -> float:
        """The chance that two rows agree."""
        counts = np.unique(self.values, return_counts=True)[1]
        return float((counts * (counts - 1.0)).sum() + 0.5) / max(len(self.values) * (len(self.values) - 1.0), 0.5)

    def share_near(self, values: Floats, width: float | Floats) -> Floats:
        """The share of rows within `width` of each value, never quite zero."""
        near = np.searchsorted(self.values, values + width, "right") - np.searchsorted(self.values, values - width)
        return (near + 0.5) / (len(self.values) + 1)


@dataclass(frozen=True, repr=False)
class Reference:
    names: Sequence[str]
    steps: Floats
    categorical: Bools
    original: Floats
    marked: Floats  # the same rows with every key cell marked
    source_rows: int

    @classmethod
    def of(cls, pool: Pool) -> "Reference":
        return cls(pool.names, pool.steps, pool.categorical, pool.rows, pool.marked_rows(), pool.source_rows)

    def __len__(self) -> int:
        return len(self.original)

    @cached_property
    def columns(self) -> list[Column]:
        return [Column.of(*parts) for parts in zip(self.original.T, self.steps, self.categorical, strict=True)]

    @cached_property
    def is_key(self) -> Bools:
        return np.asarray((self.original != self.marked) & ~np.isnan(self.marked))

    @cached_property
    def controls(self) -> Floats:
        """The cells that no copy changes; NaN for the rest."""
        cells = np.where(self.is_key, np.nan, self.original)
        numeric = [not column.nominal for column in self.columns]
        cells[:, numeric] = numbers_only(cells[:, numeric])
        return cells
