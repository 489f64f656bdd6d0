"""A table of encoded cells that may be larger than memory."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import numpy as np

from tabularmark_core.arrays import Floats

_SAMPLE_CELLS = 4_000_000


@dataclass(frozen=True, repr=False)
class Grid:
    names: Sequence[str]
    rows: int
    pieces: Sequence[Floats | Path]

    @classmethod
    def of(cls, names: Sequence[str], cells: Floats) -> "Grid":
        return cls(names, len(cells), [cells])

    def chunks(self) -> Iterator[Floats]:
        for piece in self.pieces:
            yield np.asarray(np.load(piece, mmap_mode="r", allow_pickle=False)) if isinstance(piece, Path) else piece

    @cached_property
    def sample(self) -> Floats:
        """All rows, or rows from all over the table when they are too many to search again and again."""
        share = max(_SAMPLE_CELLS / len(self.names), 20_000) / max(self.rows, 1)
        random = np.random.default_rng(0)
        # Cells lie column by column, so rows are taken from the transposed chunks.
        kept = [c.T if share >= 1 else c.T.compress(random.random(len(c)) < share, axis=1) for c in self.chunks()]
        return np.asfortranarray(np.hstack(kept).T)
