"""A dataset's kept rows where they are stored. They are read a slab at a time, so their number has no limit.

A history of up to HELD_CELLS is read whole. Of a larger one, only a uniform sample is held, which describes the
columns. A search reads the rest on several threads, and keeps only the rows that match.
"""

from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from copy import copy
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import groupby

import numpy as np
from numpy.typing import NDArray

from tabularmark_core.arrays import Bools, Floats, Ints, spans
from tabularmark_core.codebook.codebook import Codebook
from tabularmark_core.codebook.history import History, Lifetimes, feed_tags, lined_up
from tabularmark_core.codebook.kept import KeptRows
from tabularmark_core.codebook.segments import Arrays, Header, Metadata, SegmentIndex, rows_in, unpack, unpack_rows
from tabularmark_core.codebook.synopsis import SAMPLE, SAMPLED, SYNOPSIS, Synopsis, segment_of
from tabularmark_core.running.runner import runs_of
from tabularmark_core.running.threads import in_order
from tabularmark_core.tables.naming import Naming, renamed

Fetch = Callable[[Collection[str]], Mapping[str, bytes]]  # segments by name. A synopsis or a sample may be missing

# The cells that are held at once: the kept rows of 2.7 million flights. A smaller history is read whole.
HELD_CELLS = 8_000_000
_CELLS_FOR_MARKS = 10  # what a row's identity and marks take
_FEWEST_HELD_ROWS = 20_000  # however wide the table is
_SAMPLE_ROWS = 20_000  # the most that the uniform sample of a large history has
_SLABS_HELD = 8  # as threads read ahead
_SYNOPSES_AT_ONCE = 16


@dataclass(frozen=True, repr=False)
class Slab:
    """Some of the stored rows."""

    numbers: Ints  # among all of them, ascending
    kept: KeptRows

    def __len__(self) -> int:
        return len(self.numbers)

    def take(self, indexes: Ints) -> "Slab":
        """Returns the rows at these indexes of the slab, which must ascend."""
        return self if len(indexes) == len(self) else Slab(self.numbers[indexes], self.kept.take(indexes))

    def only(self, numbers: Ints) -> "Slab":
        """Returns the rows with these numbers. They may come in any order, and the slab must have them all."""
        return self.take(np.searchsorted(self.numbers, np.unique(numbers)))

    @staticmethod
    def union(slabs: Sequence["Slab"]) -> "Slab":
        numbers = np.concatenate([slab.numbers for slab in slabs])
        kept = KeptRows.joined([slab.kept for slab in slabs])
        if (np.diff(numbers) > 0).all():
            return Slab(numbers, kept)
        numbers, first = np.unique(numbers, return_index=True)
        return Slab(numbers, kept.take(first))


def _bits_at(packed: NDArray[np.uint8], indexes: Ints) -> Bools:
    """Returns `np.unpackbits(packed)[indexes]`, without unpacking the rest."""
    return np.asarray(packed[indexes >> 3] >> (7 - (indexes & 7)) & 1, bool)


def _gaps_in(index: SegmentIndex, segments: Ints) -> dict[int, NDArray[np.uint8]]:
    """Returns, for each of a release's `segments` of which it lacks rows, packed bits for the rows that it has."""
    if index.present.all():
        return {}
    by_segment = zip(segments.tolist(), index.by_segment().values(), strict=True)
    return {segment: np.packbits(present) for segment, present in by_segment if not present.all()}


def _layout(segment: tuple[Header, Arrays]) -> tuple[list[str], bool]:
    """Returns what unpacked segments must have in common to be joined."""
    header, arrays = segment
    return header["names"], "caseless_columns" in arrays


class StoredHistory:
    """The kept rows of a dataset's releases, which are fetched only as they are read.

    Segments are numbered in the order in which they came, and rows through all the segments.
    """

    def __init__(self, indexes: Iterable[SegmentIndex], fetch: Fetch, naming: Naming | None = None) -> None:
        """Takes the indexes oldest first. Columns get the names of `naming`, or else those of the last release."""
        self._fetch = fetch
        self.is_caseless = False
        self._segments_of: list[Ints] = []  # by release
        self._gaps_of: list[dict[int, NDArray[np.uint8]]] = []  # by release
        segment_numbers: dict[str, int] = {}
        sizes: dict[str, int] = {}
        release_rows = []
        outlines = []  # the indexes without `present`, which takes a byte for each row of each release
        for index in indexes:
            for name in index.row_segments:
                segment_numbers.setdefault(name, len(segment_numbers))
            segments = np.array([segment_numbers[name] for name in index.row_segments], np.int64)
            self._segments_of.append(segments)
            self._gaps_of.append(_gaps_in(index, segments))
            outlines.append(replace(index, present=np.zeros(0, bool)))
            release_rows.append(np.count_nonzero(index.present))
            sizes |= index.row_segments

        naming = naming or outlines[-1].metadata.naming
        renames_by_release = lined_up(outlines, naming, lambda name: unpack_rows(fetch([name])[name]).rows)
        self.metadata: list[Metadata] = []
        self._renames: dict[str, Mapping[str, str]] = {}  # by segment
        for index, renames in zip(outlines, renames_by_release, strict=True):
            self.metadata.append(index.metadata.under(naming, renames) if renames else index.metadata)
            self._renames |= dict.fromkeys(index.row_segments, renames)
        self.names = list(dict.fromkeys(name for metadata in reversed(self.metadata) for name in metadata.names))

        self.segments = np.arange(len(sizes))
        self.segment_names = list(sizes)
        self.segment_rows = np.array(list(sizes.values()), np.int64)
        self._starts = np.append(0, self.segment_rows.cumsum())
        self.rows = int(self._starts[-1])
        self.release_rows = np.array(release_rows)
        self.most_rows = max(HELD_CELLS // (len(self.names) + _CELLS_FOR_MARKS), _FEWEST_HELD_ROWS)  # held at once
        self._tags = None  # of a large feed's rows. They are filled in as the rows are read
        if self.is_large and self.metadata[-1].append:
            self._tags = np.zeros((self.rows, 2), np.uint32)

    @classmethod
    def of(cls, codebooks: Sequence[Codebook]) -> "StoredHistory":
        """Returns the history of these codebooks, which are given oldest first. It has no synopses or samples."""
        holders = {name: codebook for codebook in codebooks for name in codebook.index.row_segments}

        def read(names: Collection[str]) -> dict[str, bytes]:
            return {name: holders[name].read(name) for name in names if segment_of(name) == name}

        return cls([codebook.index for codebook in codebooks], read, codebooks[-1].metadata.naming)

    @property
    def is_large(self) -> bool:
        return self.rows > self.most_rows

    def caseless(self) -> "StoredHistory":
        """Returns the same history, but one that gives its rows without letter case."""
        other = copy(self)
        other.is_caseless = True
        return other

    @cached_property
    def _segment_lifetimes(self) -> tuple[Ints, Ints, dict[int, list[int]]]:
        """For each segment, the first and the last release that have all of it, and those that have a part."""
        first = np.full(len(self.segments), len(self.metadata))
        last = np.zeros(len(self.segments), np.int64)
        in_part: dict[int, list[int]] = {}
        for release, (segments, gaps) in enumerate(zip(self._segments_of, self._gaps_of, strict=True)):
            whole = np.setdiff1d(segments, list(gaps)) if gaps else segments
            first[whole] = np.minimum(first[whole], release)
            last[whole] = release
            for segment in gaps:
                in_part.setdefault(segment, []).append(release)
        return first, last, in_part

    def _segments_with(self, numbers: Ints) -> Ints:
        return np.searchsorted(self._starts, numbers, "right") - 1

    def lifetimes(self, numbers: Ints) -> Lifetimes:
        """Returns the lifetimes of these rows, which must have been read."""
        segments = self._segments_with(numbers)
        tags = None if self._tags is None else self._tags[numbers]
        first_by_segment, last_by_segment, in_part = self._segment_lifetimes
        first = first_by_segment[segments]
        last = last_by_segment[segments]
        if not in_part:
            return Lifetimes(numbers, first, last, tags)
        for segment in in_part.keys() & np.unique(segments).tolist():
            inside = np.flatnonzero(segments == segment)
            for release in in_part[segment]:
                held = inside[_bits_at(self._gaps_of[release][segment], numbers[inside] - self._starts[segment])]
                first[held] = np.minimum(first[held], release)
                last[held] = np.maximum(last[held], release)
        return Lifetimes(numbers, first, last, tags)

    def rows_of(self, numbers: Ints) -> Callable[[int], Ints]:
        """Returns a function from a release to the indexes in `numbers` of its rows. `numbers` must ascend."""
        bounds = np.searchsorted(numbers, self._starts)

        def of_release(release: int) -> Ints:
            segments = self._segments_of[release]
            gaps = self._gaps_of[release]
            rows = spans(bounds[segments], bounds[segments + 1] - bounds[segments])
            if not gaps:
                return rows
            is_held = np.ones(len(numbers), bool)
            for segment, packed in gaps.items():
                inside = slice(bounds[segment], bounds[segment + 1])
                is_held[inside] = _bits_at(packed, numbers[inside] - self._starts[segment])
            return rows[is_held[rows]]

        return of_release

    def runs(self, segments: Ints, rows: float = 0) -> list[Ints]:
        """Groups these segments into runs of about this many rows. Small segments are grouped even without `rows`."""
        runs = runs_of(self.segment_rows[segments].tolist(), round(max(rows, self.most_rows / _SLABS_HELD)))
        return [np.sort(segments[run.start : run.stop]) for run in runs if run]

    def _read_run(self, segments: Ints, share: float) -> Slab:
        """Reads a share of the rows of some segments, from their stored samples where those have enough."""
        names = [self.segment_names[segment] for segment in segments]
        samples = self._fetch([name + SAMPLE for name in names]) if share <= SAMPLED else {}
        whole = self._fetch([name for name in names if name + SAMPLE not in samples])
        unpacked = [unpack(samples.get(name + SAMPLE) or whole[name]) for name in names]
        numbers = []
        for name, start, (header, arrays) in zip(names, self._starts[segments], unpacked, strict=True):
            header["names"] = renamed(header["names"], self._renames[name])
            in_segment = arrays["drawn"] if "drawn" in arrays else np.arange(len(arrays["identities"]))
            numbers.append(start + in_segment)
        parts = [rows_in(list(alike)).with_columns(self.names) for _, alike in groupby(unpacked, _layout)]
        slab = Slab(np.concatenate(numbers), KeptRows.joined(parts))
        if self._tags is not None:  # a feed's days share no segment
            self._tags[slab.numbers] = feed_tags(slab.kept, days=self._segments_with(slab.numbers))
        if share < 1:
            slab = slab.take(np.flatnonzero(slab.kept.lots < share))
        return Slab(slab.numbers, slab.kept.without_case()) if self.is_caseless else slab

    def read(self, segments: Ints, share: float = 1.0) -> Slab:
        """Reads this share of the rows of some segments, drawn by lot. The segments must ascend."""
        runs = self.runs(segments)
        if len(runs) == 1:
            return self._read_run(runs[0], share)
        return Slab.union(list(in_order(lambda run: self._read_run(run, share), runs)))

    def synopses(self) -> Iterator[Synopsis | None]:
        """Yields each segment's synopsis, or None where it has none yet or one that lacks the letter case compared."""
        for start in range(0, len(self.segments), _SYNOPSES_AT_ONCE):
            names = [name + SYNOPSIS for name in self.segment_names[start : start + _SYNOPSES_AT_ONCE]]
            found = {
                name: Synopsis.unpacked(stored, self._renames[segment_of(name)])
                for name, stored in self._fetch(names).items()
            }
            for name in names:
                synopsis = found.get(name)
                if synopsis and synopsis.is_caseless and not self.is_caseless:
                    yield None
                else:
                    yield synopsis

    def sample_share(self, rows: int) -> float:
        """Returns the share that is drawn from this many rows to stand for them all."""
        return min(SAMPLED, min(_SAMPLE_ROWS, self.most_rows / 4) / rows)

    def whole(self, segments: Ints | None = None) -> History:
        """Reads all rows into memory, or those of some segments, as if there were no others."""
        slab = self.read(self.segments if segments is None else segments)
        return History(self.metadata, slab.kept, self.rows_of(slab.numbers))

    def history(self) -> History:
        """Returns all the rows if they are few enough to hold, and else a sample that leads to the rest."""
        if not self.is_large:
            return self.whole()
        return PartialHistory(self, self.read(self.segments, self.sample_share(self.rows)))


class PartialHistory(History):
    """What is in memory of a history that is too large to hold: a `uniform` sample, and the rows that a search brought.

    Those are the `matched` rows, and `near`: a denser sample of the segments that were opened, with the share of their
    rows that it has.
    """

    def __init__(
        self,
        stored: StoredHistory,
        uniform: Slab,
        matched: Slab | None = None,
        near: tuple[Slab, float] | None = None,
        searched: float = 1.0,
    ) -> None:
        self.stored = stored
        self.uniform = uniform
        self.searched = searched
        self._samples = [(uniform, stored.sample_share(stored.rows))]  # each with the share of the rows that it has
        if near:
            self._samples.append(near)
        slabs = [sample for sample, _ in self._samples]
        if matched is not None:
            slabs.append(matched)
        held = Slab.union(slabs)
        super().__init__(stored.metadata, held.kept, stored.rows_of(held.numbers))
        self.numbers = held.numbers  # of the rows in memory, among all stored rows

    @cached_property
    def lifetimes(self) -> Lifetimes:
        return replace(self.stored.lifetimes(self.numbers), rows=np.arange(len(self.numbers)))

    @cached_property
    def sizes(self) -> Floats:
        return np.asarray(self.stored.release_rows * self.searched)

    @property
    def size(self) -> int:
        return round(self.stored.rows * self.searched)

    @cached_property
    def sample(self) -> Ints:
        return np.searchsorted(self.numbers, self.uniform.numbers)

    @cached_property
    def stands_for(self) -> Floats:
        weights = np.zeros(len(self.numbers))
        for slab, share in self._samples:
            weights[np.searchsorted(self.numbers, slab.numbers)] = self.searched / share
        return weights

    def caseless(self) -> "PartialHistory":
        return PartialHistory(self.stored.caseless(), Slab(self.uniform.numbers, self.uniform.kept.without_case()))
