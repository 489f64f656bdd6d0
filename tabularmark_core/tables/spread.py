"""A table of encoded cells that stays with the runner's workers. Only a sample and the matches come here."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import partial
from itertools import chain
from typing import Any

import numpy as np

from tabularmark_core.arrays import Floats, Ints, lookup
from tabularmark_core.running.runner import Pieces
from tabularmark_core.running.spill import Series
from tabularmark_core.running.threads import in_order
from tabularmark_core.tables.cells.grid import Found, Grid

Chunks = Callable[[Any], Iterable[tuple[int, Floats]]]  # of an open piece, each after the number of its first row


def _search(chunks: Chunks, find: Callable[[Floats], Found], piece: Any) -> list[tuple[Found, Ints, Floats]]:
    """Returns, for each chunk of a piece, what `find` finds, and the numbers and cells of the rows that it finds."""

    def in_chunk(chunk: tuple[int, Floats]) -> tuple[Found, Ints, Floats]:
        first, cells = chunk
        found = find(cells)
        numbers = np.unique(found[0])
        return (found[0] + first, *found[1:]), numbers + first, cells[numbers]

    return list(in_order(in_chunk, chunks(piece)))


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class SpreadGrid(Grid):
    """A grid that is searched on the workers. It keeps the rows that its searches find, for `take`."""

    stage: str
    holders: Pieces[Any]
    chunks_of: Chunks
    firsts: Sequence[int]  # the number of each holder's first row
    sample: Floats  # in random order
    matches: list[Series[tuple[Ints, Floats]]] = field(default_factory=list)  # of each search: numbers and cells

    def search(self, find: Callable[[Floats], Found]) -> Iterator[Found]:
        matches = Series[tuple[Ints, Floats]](self.holders.runner.spill_store())
        self.matches.append(matches)
        results = self.holders.each(self.stage, partial(_search, self.chunks_of, find))
        for in_piece, first in zip(results, self.firsts, strict=True):
            for found, numbers, cells in in_piece:
                matches.append((numbers + first, cells))
                yield found[0] + first, *found[1:]

    def take(self, numbers: Ints, columns: Sequence[int] | None = None) -> Floats:
        """Returns these rows, shape (numbers, columns). A row that no search has found is all NaN."""
        if columns is None:
            columns = range(len(self.names))
        order = np.argsort(numbers)
        ascending = numbers[order]
        taken = np.full((len(numbers), len(columns)), np.nan)
        is_missing = np.ones(len(numbers), bool)
        # The last search has most often found them all, and then no earlier one is read.
        for known, cells in chain.from_iterable(reversed(self.matches)):
            if not len(known):
                continue
            near = slice(*np.searchsorted(ascending, [known[0], known[-1] + 1]))
            places = lookup(known, ascending[near])
            is_known = places >= 0
            taken[order[near][is_known]] = cells[places[is_known]][:, columns]
            is_missing[order[near][is_known]] = False
            if not is_missing.any():
                break
        return taken

    def pick(self, most: int) -> Floats:
        return np.asfortranarray(self.sample[:most])

    @property
    def sample_rows(self) -> int:
        return len(self.sample)
