"""A dataset's releases taken together: every version of every kept row, and which releases have it.

Lines the columns of a dataset's releases up, so that tracing sees one table however they were called.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from tabularmark_core.arrays import Bools, Floats, Ints
from tabularmark_core.codebook.kept import KeptRows
from tabularmark_core.codebook.segments import Metadata, SegmentIndex
from tabularmark_core.tables.naming import Naming, renamed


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


_MOST_APART = 0.2  # of two distribution functions. A few hundred kept rows of one column stay well within that


def _distance(one: Floats, other: Floats) -> float:
    """Kolmogorov and Smirnov's."""
    one, other = np.sort(np.fmin(one, np.inf)), np.sort(np.fmin(other, np.inf))
    values = np.append(one, other)
    shares = np.searchsorted(one, values, "right") / len(one), np.searchsorted(other, values, "right") / len(other)
    return float(np.abs(shares[0] - shares[1]).max())


def _successors(gone: dict[str, Floats], come: dict[str, Floats]) -> dict[str, str]:
    """Pairs columns that went with those that came in their place, if they have the same values."""
    pairs: dict[str, str] = {}
    for distance, old, new in sorted((_distance(gone[old], come[new]), old, new) for old in gone for new in come):
        if distance <= _MOST_APART and old not in pairs and new not in pairs.values():
            pairs[old] = new
    return pairs


def lined_up(
    indexes: Sequence[SegmentIndex], naming: Naming, cells_of: Callable[[str], Floats]
) -> list[dict[str, str]]:
    """Returns, for each release, what its columns are called under `naming`, where that differs.

    Version 0.2.0 recorded no rename. So a column that went when one with the same values came is taken for that one.
    `cells_of` reads a segment.
    """
    renames = [naming.since(index.metadata.naming) for index in indexes]

    def columns_only_in(release: int, other: int) -> list[str]:
        theirs = set(renamed(indexes[other].metadata.names, renames[other]))
        return [name for name in renamed(indexes[release].metadata.names, renames[release]) if name not in theirs]

    def cells(release: int, wanted: Sequence[str]) -> dict[str, Floats]:
        sizes, names = indexes[release].row_segments, renamed(indexes[release].metadata.names, renames[release])
        rows = cells_of(max(sizes, key=sizes.__getitem__))
        return {name: rows[:, names.index(name)] for name in wanted}

    for later in range(len(indexes) - 1, 0, -1):
        earlier = later - 1
        if indexes[earlier].metadata.names == indexes[later].metadata.names:
            if indexes[earlier].metadata.renamed == indexes[later].metadata.renamed:
                renames[earlier] = renames[later]
            continue
        gone, come = columns_only_in(earlier, later), columns_only_in(later, earlier)
        if gone and come and indexes[earlier].row_segments and indexes[later].row_segments:
            pairs = _successors(cells(earlier, gone), cells(later, come))
            names = indexes[earlier].metadata.names
            renames[earlier] = dict(zip(names, renamed(renamed(names, renames[earlier]), pairs), strict=True))
    return renames
