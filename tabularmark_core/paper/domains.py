"""The green and red domains of one column's key cells."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from tabularmark_core import keyed
from tabularmark_core.arrays import Bools, Floats, Ints


def as_floats(cells: "pd.Series[Any]") -> Floats:
    return pd.to_numeric(cells, errors="coerce").to_numpy(np.float64, na_value=np.nan)


@dataclass(frozen=True, repr=False, eq=False)
class Domains:
    """For numbers, `count` equal parts of [-p, p]. For categories, one domain each."""

    key: bytes
    column: Any
    rows: Ints  # the positions of the key cells
    count: int
    gamma: float
    p: float = 0.0
    categories: "pd.Index[Any] | None" = None

    @property
    def green_count(self) -> int:
        """The nearest whole number to gamma's share, rounding halves down: 3 of 7."""
        return int(np.clip(np.ceil(self.gamma * self.count - 0.5), 1, self.count - 1))

    @property
    def chance(self) -> float:
        """That any one domain is green."""
        return self.green_count / self.count

    def draws(self, label: str, count: int) -> Floats:
        """`count` keyed numbers in [0, 1) for each key cell."""
        key = keyed.derive(self.key, label, str(self.column))
        return keyed.stream(key, len(self.rows) * count).reshape(-1, count)

    @cached_property
    def green(self) -> Ints:
        """The green domains of each key cell."""
        return np.argsort(self.draws("colour", self.count), axis=1)[:, : self.green_count]

    def of_deviations(self, deviations: Floats) -> Ints:
        """The domain of each deviation; -1, which is red, outside [-p, p]."""
        index = np.minimum(np.floor((deviations + self.p) / (2 * self.p) * self.count), self.count - 1)
        return np.where(np.abs(deviations) <= self.p, index, -1).astype(np.int64)

    def of_categories(self, cells: "pd.Series[Any]") -> Ints:
        assert self.categories is not None
        return self.categories.get_indexer(pd.Index(cells.astype(object))).astype(np.int64)

    def is_green(self, domains: Ints) -> Bools:
        """`domains` has a row for each key cell."""
        colours = np.zeros((len(self.rows), self.count + 1), bool)
        np.put_along_axis(colours, self.green, True, axis=1)
        return np.take_along_axis(colours, domains, axis=1)
