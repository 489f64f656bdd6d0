"""A source's gathered rows, in stretches of bounded size. Only one is in memory, however large the table is."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from tabularmark_core import keyed
from tabularmark_core.arrays import Bools, Hashes, Ints, lookup, row_hashes
from tabularmark_core.marking.gather import Gathered
from tabularmark_core.marking.rules.orders import Sorted
from tabularmark_core.running.pieces import runs_of
from tabularmark_core.running.spool import Series, Shelf

STRETCH_CELLS = 2_000_000  # pieces are joined until they have this many, from which marks are made to blend in


@dataclass(frozen=True, repr=False)
class Stretch:
    span: range  # of the source's rows
    found: Gathered
    repeats: Ints  # how often each row stands in the whole source
    is_own: Bools  # the others stand in an earlier stretch too, which chooses their marks and keeps them


@dataclass(frozen=True, repr=False)
class _Roll:
    """A stretch's rows, by the first words of their identities."""

    words: Hashes
    hashes: Hashes
    repeats: Ints

    @classmethod
    def of(cls, found: Gathered) -> "_Roll":
        order = np.argsort(found.identities[:, 0])
        return cls(found.identities[order, 0], row_hashes(found.rows)[order], np.bincount(found.place_rows)[order])


class Stretches:
    """Each is compared with every other for rows that both have, which takes milliseconds for a pair."""

    def __init__(
        self, pieces: Iterable[Gathered | None], kept: Shelf, spans: Sequence[range], horizon: float, shelf: Shelf
    ) -> None:
        """Once the `pieces` have come, they are `kept` by their numbers. `shelf` is an empty one."""
        self._kept, self._spans, self._shelf = kept, spans, shelf
        self._found = lru_cache(1)(self._joined)
        self.clash, self.covered_rows, sizes = False, 0, []
        for found in pieces:
            sizes.append(found.rows.size if found else 0)
            if found:
                self.covered_rows += int((keyed.fraction(found.identities)[found.place_rows] <= horizon).sum())
        self._runs, rolls = runs_of(sizes, STRETCH_CELLS), Series[_Roll](shelf)
        for number in range(len(self)):
            self.clash |= self._found(number).clash
            if len(self) > 1:
                rolls.append(_Roll.of(self._found(number)))
        for number in range(len(rolls)):
            shelf["elsewhere", number] = self._elsewhere(rolls, number)

    def __len__(self) -> int:
        return len(self._runs)

    def _joined(self, number: int) -> Gathered:
        return Gathered.joined(list(filter(None, (self._kept[piece] for piece in self._runs[number]))))

    def _elsewhere(self, rolls: Series[_Roll], number: int) -> tuple[Hashes, Ints, Bools]:
        """The stretch's rows that others have too: how often those have each, and whether an earlier one does."""
        own = rolls[number]
        repeats, is_later = np.zeros(len(own.words), np.int64), np.zeros(len(own.words), bool)
        for other_number in set(range(len(rolls))) - {number}:
            other = rolls[other_number]
            at = lookup(other.words, own.words)
            self.clash |= bool((own.hashes[at >= 0] != other.hashes[at[at >= 0]]).any())
            repeats[at >= 0] += other.repeats[at[at >= 0]]
            is_later |= (at >= 0) & (other_number < number)
        return own.words[repeats > 0], repeats[repeats > 0], is_later[repeats > 0]

    def each(self, orders: Mapping[Sorted, int]) -> Iterator[Stretch]:
        """`orders` are the sorted columns that may change."""
        for number, run in enumerate(self._runs):
            found, span = self._found(number), range(self._spans[run[0]].start, self._spans[run[-1]].stop)
            repeats, is_own = np.bincount(found.place_rows), np.ones(len(found.rows), bool)
            if len(self) > 1:
                words, elsewhere, is_later = self._shelf["elsewhere", number]
                at = lookup(words, found.identities[:, 0])
                repeats[at >= 0] += elsewhere[at[at >= 0]]
                is_own[at >= 0] = ~is_later[at[at >= 0]]
                found = found.pinned(at >= 0, orders)
            yield Stretch(span, found, repeats, is_own)
