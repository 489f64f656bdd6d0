"""A table of encoded cells that may be larger than memory."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from threading import Lock

import numpy as np

from tabularmark_core.arrays import Floats, Ints
from tabularmark_core.running.threads import in_order

_SAMPLE_CELLS = 4_000_000
_FEWEST_SAMPLE_ROWS = 20_000
_PIECE_ROWS = 60_000

Found = tuple[
    Ints, Ints, Floats
]  # the numbers of the rows found, and an integer and a double that the search gives each

_sampling_seed = ContextVar("sampling seed", default=0)  # the default is for our own tables, which hide nothing
# NumPy reads a file's header with `ast.parse`, which in Python 3.11 can fail if two threads are in it at once.
_opening = Lock()


def _mapped(file: Path) -> Floats:
    with _opening:
        return np.asarray(np.load(file, mmap_mode="r", allow_pickle=False))


@contextmanager
def sampling_under(seed: int) -> Iterator[None]:
    """Makes this seed choose the rows that grids `pick`, also in the threads that are started meanwhile."""
    token = _sampling_seed.set(seed)
    try:
        yield
    finally:
        _sampling_seed.reset(token)


def most_sample_rows(width: int) -> int:
    """Returns how many rows of this width can be held in memory and searched again and again."""
    return max(_SAMPLE_CELLS // width, _FEWEST_SAMPLE_ROWS)


@dataclass(frozen=True, repr=False, eq=False)
class Grid:
    """A table of encoded cells. Each piece, shape (its rows, columns), is in memory or in a `.npy` file."""

    names: Sequence[str]
    rows: int
    pieces: Sequence[Floats | Path]
    caseless: Callable[[], "Grid"] | None = None  # reads its file again, without the letter case of its text
    stacked: Sequence[int] = field(default=(), kw_only=True)  # the rows of each table that it was joined from

    @classmethod
    def of(cls, names: Sequence[str], cells: Floats) -> "Grid":
        """Returns a grid of these cells, shape (rows, columns), in pieces that can be searched side by side."""
        return cls(names, len(cells), np.array_split(cells, len(cells) // _PIECE_ROWS + 1))

    def chunks(self) -> Iterator[tuple[int, Floats]]:
        """Yields the number of each piece's first row, and its cells."""
        first = 0
        for piece in self.pieces:
            cells = _mapped(piece) if isinstance(piece, Path) else piece
            yield first, cells
            first += len(cells)

    def search(self, find: Callable[[Floats], Found]) -> Iterator[Found]:
        """Yields what `find` finds in each piece, with the rows numbered through the table."""

        def in_chunk(chunk: tuple[int, Floats]) -> Found:
            first, cells = chunk
            found = find(cells)
            return found[0] + first, *found[1:]

        return in_order(in_chunk, self.chunks())

    def take(self, numbers: Ints, columns: Sequence[int] | None = None) -> Floats:
        """Returns these rows in this order, shape (numbers, columns)."""
        if columns is None:
            columns = range(len(self.names))
        order = np.argsort(numbers, kind="stable")
        ascending = numbers[order]
        taken = np.empty((len(numbers), len(columns)), order="F")
        for first, cells in self.chunks():
            inside = slice(*np.searchsorted(ascending, [first, first + len(cells)]))
            places = order[inside]
            rows = ascending[inside] - first
            for target, column in zip(taken.T, columns, strict=True):
                target[places] = cells[rows, column]
        return taken

    def unstacked(self) -> Iterator["Grid"]:
        """Yields the tables that it was joined from because they had the same columns."""
        first = 0
        for rows in self.stacked:
            yield Grid.of(self.names, self.take(np.arange(first, first + rows)))
            first += rows

    def pick(self, most: int) -> Floats:
        """Returns rows from all over the table, at random but the same each time under one `sampling_under`."""
        seed = _sampling_seed.get()
        count = min(most, self.rows)
        if (seed, count) not in self._picked:
            numbers = np.random.default_rng(seed).choice(self.rows, count, replace=False)
            self._picked[seed, count] = self.take(np.sort(numbers))
        return self._picked[seed, count]

    @cached_property
    def _picked(self) -> dict[tuple[int, int], Floats]:
        """The samples so far, by seed and size, since every dataset is compared with the same rows."""
        return {}

    @property
    def sample_rows(self) -> int:
        """The number of rows in the largest sample."""
        return min(most_sample_rows(len(self.names)), self.rows)
