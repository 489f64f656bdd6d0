"""A link says which suspect column holds a source column, and how to read it back."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from tabularmark_core.arrays import Floats, lookup
from tabularmark_core.tables.cells import numbers_only


@dataclass(frozen=True, repr=False)
class Link:
    source: int
    suspect: int
    scale: float = 1.0  # source = suspect * scale + shift
    shift: float = 0.0
    recoding: tuple[Floats, Floats] | None = None  # suspect values, and the source values they stand for

    @property
    def converted(self) -> bool:
        return (self.scale, self.shift) != (1.0, 0.0)

    def read(self, cells: Floats) -> Floats:
        if self.recoding is not None:
            return np.append(self.recoding[1], np.nan)[lookup(self.recoding[0], cells)]
        return numbers_only(cells) * self.scale + self.shift if self.converted else cells


def read_through(links: Sequence[Link], rows: Floats) -> Floats:
    """Suspect rows in the source's terms, with a column for each link."""
    aligned = np.empty((len(rows), len(links)), order="F")
    for index, link in enumerate(links):
        aligned[:, index] = link.read(rows[:, link.suspect])
    return aligned
