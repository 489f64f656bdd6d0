"""A dataset's releases taken together: every version of every kept row, and which releases have it.

The releases' columns are lined up, so that tracing sees one table however each release called them.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from tabularmark_core.arrays import Bools, Floats, Ints, row_hashes
from tabularmark_core.codebook.kept import KeptRows
from tabularmark_core.codebook.segments import Metadata, SegmentIndex
from tabularmark_core.tables.naming import Naming, renamed

# The Kolmogorov-Smirnov distance up to which two columns have the same values. A few hundred kept rows of one column
# stay well within it.
_SAME_VALUES_DISTANCE = 0.2

Tags = NDArray[np.uint32]  # shape (rows, 2)


def feed_tags(kept: KeptRows, days: Ints) -> Tags:
    """Returns two short hashes for each of a feed's kept rows, given their `days`. Versions of a row share either.

    A correction has the same identity. A row that comes again under another date, as in a daily price list, has the
    same cells but for the marked columns and those that stay the same all day.
    """
    differs_from_the_next = kept.rows[1:] != kept.rows[:-1]
    varies_in_a_day = (days[1:] == days[:-1]) @ differs_from_the_next
    contents = row_hashes(kept.rows[:, varies_in_a_day & ~kept.has_keys])
    return np.column_stack([kept.identities[:, 0], contents]).astype(np.uint32)


@dataclass(frozen=True, repr=False)
class Lifetimes:
    """Some kept rows, with the first and the last release that have each."""

    rows: Ints
    first: Ints
    last: Ints
    tags: Tags | None  # only a feed's rows have them

    def __getitem__(self, selection: Ints | Bools) -> "Lifetimes":
        tags = None if self.tags is None else self.tags[selection]
        return Lifetimes(self.rows[selection], self.first[selection], self.last[selection], tags)

    def are_rivals(self, others: "Lifetimes") -> Bools:
        """Returns, pair by pair, whether two rows are different ones. If not, they may be versions of one row.

        They are if they stood in one release. A feed's days add up, so its rows also are if they share no tag.
        """
        are_rivals = (self.rows != others.rows) & (others.first <= self.last) & (others.last >= self.first)
        if self.tags is not None:
            are_rivals |= (self.tags != others.tags).all(axis=1)
        return np.asarray(are_rivals)


class History:
    """The kept rows of all a dataset's releases, in memory.

    Releases are numbered from the oldest, and `rows_of(release)` gives the numbers of the kept rows that one has.
    Here every kept row is both in memory and searched. A `PartialHistory` holds only some of the searched rows.
    """

    searched = 1.0  # the share of the kept rows, drawn by lot, among which a suspect's rows are looked up

    def __init__(self, metadata: Sequence[Metadata], kept: KeptRows, rows_of: Callable[[int], Ints]) -> None:
        self.metadata = metadata
        self.kept = kept
        self.rows_of = rows_of

    @property
    def is_feed(self) -> bool:
        return self.metadata[-1].append

    @property
    def lowest_horizon(self) -> float:
        """The rank under which every release keeps all its rows. There, a row that some lack tells them apart."""
        return min(metadata.horizon for metadata in self.metadata)

    @cached_property
    def lifetimes(self) -> Lifetimes:
        count = len(self.kept.rows)
        first = np.full(count, len(self.metadata))
        last = np.zeros(count, np.int64)
        for release in range(len(self.metadata)):
            rows = self.rows_of(release)
            first[rows] = np.minimum(first[rows], release)
            last[rows] = release
        return Lifetimes(np.arange(count), first, last, feed_tags(self.kept, first) if self.is_feed else None)

    @cached_property
    def sizes(self) -> Floats:
        """The number of searched rows in each release."""
        return np.array([len(self.rows_of(release)) for release in range(len(self.metadata))], float)

    @property
    def size(self) -> int:
        """The number of searched rows in all releases together."""
        return len(self.kept.rows)

    @cached_property
    def sample(self) -> Ints:
        """The numbers of the rows in memory that are a uniform sample of all kept rows."""
        return np.arange(len(self.kept.rows))

    @cached_property
    def stands_for(self) -> Floats:
        """How many searched rows each row in memory stands for. It is 0 for one that is here only as it was matched."""
        return np.ones(len(self.kept.rows))

    def holds(self, release: int) -> Bools:
        """Returns, for each row in memory, whether this release has it."""
        held = np.zeros(len(self.kept.rows), bool)
        held[self.rows_of(release)] = True
        return held

    def count(self, rows: Bools, release: int) -> float:
        """Estimates how many of a release's searched rows are like the chosen `rows`, by their share in memory."""
        is_chosen = rows[self.rows_of(release)]
        return np.count_nonzero(is_chosen) * float(self.sizes[release] / max(len(is_chosen), 1))

    def without_repeats(self) -> "History":
        """Returns the history with one row in place of equal ones that several releases each have a copy of."""
        if len(self.metadata) == 1:
            return self
        _, first, numbers = np.unique(self.kept.versions(), return_index=True, return_inverse=True)
        rows = [numbers[self.rows_of(release)] for release in range(len(self.metadata))]
        return History(self.metadata, self.kept.take(first), rows.__getitem__)

    def caseless(self) -> "History":
        """Returns the history without the letter case of its text."""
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


def _ks_distance(one: Floats, other: Floats) -> float:
    """Returns the Kolmogorov-Smirnov distance: the widest gap between two samples' distribution functions.

    For [1, 2, 3, 4] and [3, 4, 5, 6] it is 0.5. Empty cells count as larger than any value.
    """
    one = np.sort(np.fmin(one, np.inf))
    other = np.sort(np.fmin(other, np.inf))
    values = np.append(one, other)
    share_of_one = np.searchsorted(one, values, "right") / len(one)
    share_of_other = np.searchsorted(other, values, "right") / len(other)
    return float(np.abs(share_of_one - share_of_other).max())


def _successors(removed: dict[str, Floats], added: dict[str, Floats]) -> dict[str, str]:
    """Pairs each removed column with an added one that has the same values, closest pairs first."""
    candidates = [(_ks_distance(removed[old], added[new]), old, new) for old in removed for new in added]
    pairs: dict[str, str] = {}
    for distance, old, new in sorted(candidates):
        if distance <= _SAME_VALUES_DISTANCE and old not in pairs and new not in pairs.values():
            pairs[old] = new
    return pairs


def lined_up(
    indexes: Sequence[SegmentIndex], naming: Naming, cells_of: Callable[[str], Floats]
) -> list[dict[str, str]]:
    """Returns, for each release, what its columns are called under `naming`, where that differs.

    A rename may not be on record, as version 0.2.0 recorded none. So a column that went when one with the same values
    came is taken for that one. `cells_of` reads a segment's cells, in the shape (rows, columns).
    """
    renames = [naming.since(index.metadata.naming) for index in indexes]

    def names_in(release: int) -> list[str]:
        return renamed(indexes[release].metadata.names, renames[release])

    def columns_only_in(release: int, other: int) -> list[str]:
        other_names = set(names_in(other))
        return [name for name in names_in(release) if name not in other_names]

    def sample_cells(release: int, wanted: Sequence[str]) -> dict[str, Floats]:
        sizes = indexes[release].row_segments
        rows = cells_of(max(sizes, key=sizes.__getitem__))
        names = names_in(release)
        return {name: rows[:, names.index(name)] for name in wanted}

    for later in range(len(indexes) - 1, 0, -1):
        earlier = later - 1
        stored_names = indexes[earlier].metadata.names
        if stored_names == indexes[later].metadata.names:
            if indexes[earlier].metadata.renamed == indexes[later].metadata.renamed:
                renames[earlier] = renames[later]
            continue
        removed = columns_only_in(earlier, later)
        added = columns_only_in(later, earlier)
        if removed and added and indexes[earlier].row_segments and indexes[later].row_segments:
            successors = _successors(sample_cells(earlier, removed), sample_cells(later, added))
            renames[earlier] = dict(zip(stored_names, renamed(names_in(earlier), successors), strict=True))
    return renames
