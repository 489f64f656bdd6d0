"""A table of encoded cells that stays with the runner's workers. Only a sample and the matches come here."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np

from tabularmark_core.arrays import Floats, Ints, lookup
from tabularmark_core.running.runner import Pieces
from tabularmark_core.running.spill import Series
from tabularmark_core.running.threads import in_order
from tabularmark_core.tables.cells.grid import Found, Grid

Chunks = Callable[[Any], Iterable[tuple[int, Floats]]]  # of an open piece, each after the number of its first row


def _search(chunks: Chunks, find: Callable[[Floats], Found], piece: Any) -> list[tuple[Found, Ints, Floats]]:
    """For each chunk, what `find` finds, and those rows' numbers and cells."""

    def in_chunk(chunk: tuple[int, Floats]) -> tuple[Found, Ints, Floats]:
        (first, cells), found = chunk, find(chunk[1])
        numbers = np.unique(found[0])
        return (found[0] + first, *found[1:]), numbers + first, cells[numbers]

    return list(in_order(in_chunk, chunks(piece)))


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class SpreadGrid(Grid):
    stage: str
    holders: Pieces[Any]
    chunks_of: Chunks
    firsts: Sequence[int]  # the number of each holder's first row
    sample: Floats  # in random order
    matches: list[Series[tuple[Ints, Floats]]] = field(default_factory=list)

    def search(self, find: Callable[[Floats], Found]) -> Iterator[Found]:
        self.matches.append(matches := Series[tuple[Ints, Floats]](self.holders.runner.spill_store()))
        results = self.holders.each(self.stage, partial(_search, self.chunks_of, find))
        for in_piece, first in zip(results, self.firsts, strict=True):
            for found, numbers, cells in in_piece:
                matches.append((numbers + first, cells))
                yield found[0] + first, *found[1:]

    def take(self, numbers: Ints, columns: Sequence[int] | None = None) -> Floats:
        """Of rows that a search has found."""
        columns = range(len(self.names)) if columns is None else columns
        order, taken = np.argsort(numbers), np.full((len(numbers), len(columns)), np.nan)
        ascending = numbers[order]
        for known, cells in (chunk for matches in self.matches for chunk in matches if len(chunk[0])):
            near = slice(*np.searchsorted(ascending, [known[0], known[-1] + 1]))
            at = lookup(known, ascending[near])
            taken[order[near][at >= 0]] = cells[at[at >= 0]][:, columns]
        return taken

    def pick(self, most: int) -> Floats:
        return np.asfortranarray(self.sample[:most])

    @property
    def sample_rows(self) -> int:
        return len(self.sample)
