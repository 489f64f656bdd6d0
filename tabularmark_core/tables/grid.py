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
            yield np.load(piece, allow_pickle=False) if isinstance(piece, Path) else piece

    @cached_property
    def sample(self) -> Floats:
        """All rows, or rows from all over the table when they are too many to search again and again."""
        share = max(_SAMPLE_CELLS / len(self.names), 20_000) / max(self.rows, 1)
        random = np.random.default_rng(0)
        kept = [chunk if share >= 1 else chunk[random.random(len(chunk)) < share] for chunk in self.chunks()]
        return np.asfortranarray(np.concatenate(kept))
