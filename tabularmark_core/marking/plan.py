"""What the publisher allows: which columns may change, and by how much."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from tabularmark_core.arrays import Floats
from tabularmark_core.errors import TabularMarkError
from tabularmark_core.tables.base import find_column


@dataclass(frozen=True)
class Limit:
    """The most that a cell may change: an amount, a percentage of its value, or (no size) to another category."""

    size: float | None = None
    percent: bool = False

    @classmethod
    def parse(cls, text: str) -> "Limit":
        text = text.strip()
        if text.lower() == "category":
            return cls()
        try:
            size = float(text.removesuffix("%"))
        except ValueError:
            size = math.nan
        if not 0 < size < (100 if text.endswith("%") else math.inf):
            raise TabularMarkError(
                f'"{text}" is not a limit. Give an amount such as 0.5, a share such as 2%, or the word category.'
            )
        return cls(size, text.endswith("%"))

    @property
    def categorical(self) -> bool:
        return self.size is None

    def allowed(self, values: Floats) -> Floats:
        assert self.size is not None
        return np.abs(values) * self.size / 100 if self.percent else np.full(len(values), self.size)

    def __str__(self) -> str:
        return "category" if self.size is None else f"{self.size:.12g}" + "%" * self.percent


@dataclass(frozen=True)
class Plan:
    limits: Mapping[str, Limit]
    row_id: str | None = None
    colluders: int = 5
    trace_from: int = 1000  # the rows of the smallest verbatim leak that must be traced

    def in_terms_of(self, names: Sequence[str], file: str) -> "Plan":
        """With each column under the name that this table gives it."""
        limits = {names[find_column(name, names, file)]: limit for name, limit in self.limits.items()}
        row_id = None if self.row_id is None else names[find_column(self.row_id, names, file)]
        if row_id in limits:
            raise TabularMarkError(f'"{row_id}" is the row id, so it must not change. Mark another column.')
        return replace(self, limits=limits, row_id=row_id)

    def __str__(self) -> str:
        """Equal for plans that ask for the same marks."""
        limits = sorted(f"{column}={limit}" for column, limit in self.limits.items())
        return f"{', '.join(limits)}; colluders={self.colluders}; trace_from={self.trace_from}"
