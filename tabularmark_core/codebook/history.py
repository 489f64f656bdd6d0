"""A dataset's releases taken together: every version of every kept row, and which releases have it."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from tabularmark_core.arrays import Bools, Floats, Ints
from tabularmark_core.codebook.kept import KeptRows
from tabularmark_core.codebook.segments import Metadata


@dataclass(frozen=True, repr=False)
class Lifetimes:
    """Some kept rows, with the first and the last release that have each."""

    rows: Ints
    first: Ints
    last: Ints

    def __getitem__(self, at: Ints | Bools) -> "Lifetimes":
        return Lifetimes(self.rows[at], self.first[at], self.last[at])

    def are_rivals(self, others: "Lifetimes") -> Bools:
        """Whether two rows stood in one release. If not, they may be versions of one row."""
        return np.asarray((self.rows != others.rows) & (others.first <= self.last) & (others.last >= self.first))


class History:
    """All in memory. Releases are numbered from the first, and `rows_of` gives the kept rows that one has."""

    searched = 1.0  # the share of the kept rows, drawn by lot, among which a suspect's rows are looked up

    def __init__(self, metadata: Sequence[Metadata], kept: KeptRows, rows_of: Callable[[int], Ints]) -> None:
        self.metadata, self.kept, self.rows_of = metadata, kept, rows_of

    @cached_property
    def lifetimes(self) -> Lifetimes:
        releases, count = range(len(self.metadata)), len(self.kept.rows)
        first, last = np.full(count, len(releases)), np.zeros(count, np.int64)
        for release in releases:
            rows = self.rows_of(release)
            first[rows], last[rows] = np.minimum(first[rows], release), release
        return Lifetimes(np.arange(count), first, last)

    @cached_property
    def sizes(self) -> Floats:
        """How many of each release's rows are searched."""
        return np.array([len(self.rows_of(release)) for release in range(len(self.metadata))], float)

    @property
    def size(self) -> int:
        """The same, of all releases together."""
        return len(self.kept.rows)

    @cached_property
    def sample(self) -> Ints:
        """Those of its rows that are a uniform sample of all."""
        return np.arange(len(self.kept.rows))

    @cached_property
    def stands_for(self) -> Floats:
        """How many searched rows each of its rows stands for. 0 for one that is here only because it was matched."""
        return np.ones(len(self.kept.rows))

    def holds(self, release: int) -> Bools:
        held = np.zeros(len(self.kept.rows), bool)
        held[self.rows_of(release)] = True
        return held

    def count(self, rows: Bools, release: int) -> float:
        """How many of a release's searched rows are like these."""
        own = rows[self.rows_of(release)]
        return np.count_nonzero(own) * float(self.sizes[release] / max(len(own), 1))

    def without_repeats(self) -> "History":
        """For releases that each have their own copy of the rows that they share."""
        if len(self.metadata) == 1:
            return self
        _, first, numbers = np.unique(self.kept.versions(), return_index=True, return_inverse=True)
        rows = [numbers[self.rows_of(release)] for release in range(len(self.metadata))]
        return History(self.metadata, self.kept.take(first), rows.__getitem__)

    def caseless(self) -> "History":
        return History(self.metadata, self.kept.without_case(), self.rows_of)


@dataclass(frozen=True, repr=False, eq=False)
class ReleasedDataset:
    """What a suspect is compared with. It knows how many buyers there are, and nothing else of them."""

    name: str
    releases: Sequence[str]  # oldest first
    buyer_count: int
    history: Callable[[], History]
    some_rows: Callable[[], KeptRows]  # of the last release. They are far cheaper to fetch than the history

    @classmethod
    def in_memory(cls, history: History, buyer_count: int, name: str = "trial") -> "ReleasedDataset":
        releases = [str(number) for number in range(len(history.metadata))]
        return cls(name, releases, buyer_count, lambda: history, lambda: history.kept)
