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

_FEW_ROWS = 4000


@dataclass(frozen=True, repr=False)
class RuleSample:
    names: Sequence[str]
    sample: Floats  # distinct rows, in random order
    domains: Sequence[Domain]
    times: Collection[str]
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
        return {name: len(np.unique(cells[~np.isnan(cells)])) for name, cells in self.columns.items()}

    @cached_property
    def texts(self) -> set[str]:
        return {name for name, cells in self.columns.items() if is_text(cells).sum() > (~np.isnan(cells)).sum() / 2}

    @cached_property
    def numbers(self) -> dict[str, Floats]:
        """A few rows of the columns of numbers and times that vary."""
        names = [name for name in self.names if name not in self.texts and self.distinct[name] > 1]
        return {name: amounts(self.columns[name][:_FEW_ROWS], self.domain_of[name]) for name in names}

    def is_label(self, name: str) -> bool:
        """Whether its values could name things."""
        domain = self.domain_of[name]
        return name in self.texts or not (domain.decimals or name in self.times or domain.is_like_epochs)

    def is_counter(self, name: str) -> bool:
        """A running number. Whatever the table is sorted by goes with it, which says nothing of the data."""
        steps = np.diff(self.head[:, self.names.index(name)])
        return bool(len(steps) and (np.abs(steps) == 1).mean() > 0.9)
