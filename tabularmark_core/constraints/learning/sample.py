"""What rules are learnt from."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pyarrow as pa

from tabularmark_core.arrays import Floats
from tabularmark_core.constraints.domain import Domain
from tabularmark_core.constraints.rules import amounts, by_name
from tabularmark_core.tables.cells.values import is_text

_FEW_ROWS = 4000  # the searches among numbers try many candidates, so they read no more
_COUNTING_SHARE = 0.9  # of the rows, in which a running number goes up or down by one. The rest may be gaps


@dataclass(frozen=True, repr=False)
class RuleSample:
    """A table's rows, as the learners need them. `sample` and `head` are encoded cells of shape (rows, columns)."""

    names: Sequence[str]
    sample: Floats  # distinct rows, in random order
    domains: Sequence[Domain]
    times: Collection[str]  # the columns of dates and times
    head: Floats  # the first rows, in the source's order
    share: float  # of the table's distinct rows that the sample has
    opening: pa.Table | None = None  # the first rows as they are written

    @cached_property
    def columns(self) -> dict[str, Floats]:
        return by_name(self.names, self.sample)

    @cached_property
    def domain_of(self) -> dict[str, Domain]:
        return dict(zip(self.names, self.domains, strict=True))

    @cached_property
    def distinct(self) -> dict[str, int]:
        """Counts the distinct values of each column."""
        return {name: len(np.unique(cells[~np.isnan(cells)])) for name, cells in self.columns.items()}

    @cached_property
    def texts(self) -> set[str]:
        """Returns the names of the columns in which most filled cells are text."""
        return {name for name, cells in self.columns.items() if is_text(cells).sum() > (~np.isnan(cells)).sum() / 2}

    @cached_property
    def numbers(self) -> dict[str, Floats]:
        """Returns a few rows of each column of numbers or times that varies, with NaN for sentinels."""
        names = [name for name in self.names if name not in self.texts and self.distinct[name] > 1]
        return {name: amounts(self.columns[name][:_FEW_ROWS], self.domain_of[name]) for name in names}

    def is_label(self, name: str) -> bool:
        """Says whether a column's values could name things: texts, or whole numbers that are no times."""
        domain = self.domain_of[name]
        return name in self.texts or not (domain.decimals or name in self.times or domain.is_like_epochs)

    def is_counter(self, name: str) -> bool:
        """Says whether a column is a running number.

        Whatever the table is sorted by goes with such a column, which says nothing of the data.
        """
        steps = np.diff(self.head[:, self.names.index(name)])
        return bool(len(steps) and (np.abs(steps) == 1).mean() > _COUNTING_SHARE)
