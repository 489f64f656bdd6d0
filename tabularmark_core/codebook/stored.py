"""A dataset's kept rows where they are stored. They are read a slab at a time, so their number has no limit."""

from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from copy import copy
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import groupby

import numpy as np
from numpy.typing import NDArray

from tabularmark_core.arrays import Bools, Floats, Ints, spans
from tabularmark_core.codebook.codebook import Codebook
from tabularmark_core.codebook.history import History, Lifetimes, lined_up
from tabularmark_core.codebook.kept import KeptRows
from tabularmark_core.codebook.segments import Metadata, SegmentIndex, rows_in, unpack, unpack_rows
from tabularmark_core.codebook.synopsis import SAMPLE, SAMPLED, SYNOPSIS, Synopsis, segment_of
from tabularmark_core.running.runner import runs_of
from tabularmark_core.running.threads import in_order
from tabularmark_core.tables.naming import Naming, renamed

Fetch = Callable[[Collection[str]], Mapping[str, bytes]]  # segments by name. A synopsis or a sample may be missing

# The cells that are held at once: the kept rows of 2.7 million flights. A smaller history is read whole.
HELD_CELLS = 8_000_000
_CELLS_FOR_MARKS = 10  # what a row's identity and marks take
_FEWEST_HELD_ROWS = 20_000
_SAMPLE_ROWS = 20_000
_SLABS_HELD = 8  # as threads read ahead
_SYNOPSES_AT_ONCE = 16


@dataclass(frozen=True, repr=False)
class Slab:
    """Some of the stored rows."""

    numbers: Ints  # among all of them, ascending
    kept: KeptRows

    def __len__(self) -> int:
        return len(self.numbers)

    def take(self, at: Ints) -> "Slab":
        return self if len(at) == len(self) else Slab(self.numbers[at], self.kept.take(at))

    def only(self, numbers: Ints) -> "Slab":
        """Some of its own, in any order."""
        return self.take(np.searchsorted(self.numbers, np.unique(numbers)))

    @staticmethod
    def union(slabs: Sequence["Slab"]) -> "Slab":
        numbers, kept = np.concatenate([own.numbers for own in slabs]), KeptRows.joined([own.kept for own in slabs])
        if (np.diff(numbers) > 0).all():
            return Slab(numbers, kept)
        numbers, first = np.unique(numbers, return_index=True)
        return Slab(numbers, kept.take(first))


def _bits(packed: NDArray[np.uint8], at: Ints) -> Bools:
    return np.asarray(packed[at >> 3] >> (7 - (at & 7)) & 1, bool)


class StoredHistory:
    """Rows are numbered through all the releases' segments, and segments in the order in which they came."""

    def __init__(self, indexes: Iterable[SegmentIndex], fetch: Fetch, naming: Naming | None = None) -> None:
        """Its columns have the names of `naming`, or else those of the last release."""
        self._fetch, self.is_caseless, outlines = fetch, False, list[SegmentIndex]()
        numbers, sizes, release_rows = dict[str, int](), dict[str, int](), []
        self._segments_of: list[Ints] = []
        self._gaps_of: list[dict[int, NDArray[np.uint8]]] = []  # where a release lacks rows: a bit for those it has
        for index in indexes:
            own = np.array([numbers.setdefault(name, len(numbers)) for name in index.row_segments], np.int64)
            parts = () if index.present.all() else zip(own.tolist(), index.by_segment().values(), strict=True)
            self._segments_of.append(own)
            self._gaps_of.append({segment: np.packbits(rows) for segment, rows in parts if not rows.all()})
            outlines.append(replace(index, present=np.zeros(0, bool)))
            release_rows.append(np.count_nonzero(index.present))
            sizes |= index.row_segments
        naming = naming or outlines[-1].metadata.naming
        renames = lined_up(outlines, naming, lambda name: unpack_rows(fetch([name])[name]).rows)
        self.metadata, self._renames = list[Metadata](), dict[str, Mapping[str, str]]()  # the latter by segment
        for index, changes in zip(outlines, renames, strict=True):
            self.metadata.append(index.metadata.under(naming, changes) if changes else index.metadata)
            self._renames |= dict.fromkeys(index.row_segments, changes)
        self.segment_names, self.segment_rows = list(sizes), np.array(list(sizes.values()), np.int64)
        self._starts, self.release_rows = np.append(0, self.segment_rows.cumsum()), np.array(release_rows)
        self.names = list({name: None for metadata in reversed(self.metadata) for name in metadata.names})
        self.segments, self.rows = np.arange(len(sizes)), int(self._starts[-1])
        self.most_rows = max(HELD_CELLS // (len(self.names) + _CELLS_FOR_MARKS), _FEWEST_HELD_ROWS)

    @classmethod
    def of(cls, codebooks: Sequence[Codebook]) -> "StoredHistory":
        """Without synopses."""
        holders = {name: codebook for codebook in codebooks for name in codebook.index.row_segments}

        def read(names: Collection[str]) -> dict[str, bytes]:
            return {name: holders[name].read(name) for name in names if segment_of(name) == name}

        return cls([codebook.index for codebook in codebooks], read, codebooks[-1].metadata.naming)

    @property
    def is_large(self) -> bool:
        return self.rows > self.most_rows

    def caseless(self) -> "StoredHistory":
        (other := copy(self)).is_caseless = True
        return other

    @cached_property
    def _lives(self) -> tuple[Ints, Ints, dict[int, list[int]]]:
        """For each segment, the first and the last release that have all of it, and those that have a part."""
        first, last = np.full(len(self.segments), len(self.metadata)), np.zeros(len(self.segments), np.int64)
        in_part: dict[int, list[int]] = {}
        for release, (own, gaps) in enumerate(zip(self._segments_of, self._gaps_of, strict=True)):
            whole = np.setdiff1d(own, list(gaps)) if gaps else own
            first[whole], last[whole] = np.minimum(first[whole], release), release
            for segment in gaps:
                in_part.setdefault(segment, []).append(release)
        return first, last, in_part

    def lifetimes(self, numbers: Ints) -> Lifetimes:
        segments, (firsts, lasts, in_part) = np.searchsorted(self._starts, numbers, "right") - 1, self._lives
        first, last = firsts[segments], lasts[segments]
        for segment in in_part.keys() & np.unique(segments).tolist() if in_part else ():
            at = np.flatnonzero(segments == segment)
            for release in in_part[segment]:
                has = at[_bits(self._gaps_of[release][segment], numbers[at] - self._starts[segment])]
                first[has], last[has] = np.minimum(first[has], release), np.maximum(last[has], release)
        return Lifetimes(numbers, first, last)

    def rows_of(self, numbers: Ints) -> Callable[[int], Ints]:
        """For each release, which of these rows it has. They ascend."""
        bounds = np.searchsorted(numbers, self._starts)

        def of_release(release: int) -> Ints:
            own, gaps = self._segments_of[release], self._gaps_of[release]
            rows = spans(bounds[own], bounds[own + 1] - bounds[own])
            if not gaps:
                return rows
            has = np.ones(len(numbers), bool)
            for segment, packed in gaps.items():
                inside = slice(bounds[segment], bounds[segment + 1])
                has[inside] = _bits(packed, numbers[inside] - self._starts[segment])
            return rows[has[rows]]

        return of_release

    def runs(self, segments: Ints, rows: float = 0) -> list[Ints]:
        """These segments, so many together as to have this many rows. Small ones always go together."""
        runs = runs_of(self.segment_rows[segments].tolist(), round(max(rows, self.most_rows / _SLABS_HELD)))
        return [np.sort(segments[run.start : run.stop]) for run in runs if run]

    def _read(self, segments: Ints, share: float) -> Slab:
        names = [self.segment_names[at] for at in segments]
        samples = self._fetch([name + SAMPLE for name in names]) if share <= SAMPLED else {}
        whole = self._fetch([name for name in names if name + SAMPLE not in samples])
        unpacked = [unpack(samples.get(name + SAMPLE) or whole[name]) for name in names]
        for name, (header, _) in zip(names, unpacked, strict=True):
            header["names"] = renamed(header["names"], self._renames[name])
        numbers = [
            start + (arrays["drawn"] if "drawn" in arrays else np.arange(len(arrays["identities"])))
            for start, (_, arrays) in zip(self._starts[segments], unpacked, strict=True)
        ]
        alike = groupby(unpacked, lambda own: (own[0]["names"], "caseless_columns" in own[1]))
        kept = KeptRows.joined([rows_in(list(run)).with_columns(self.names) for _, run in alike])
        slab = Slab(np.concatenate(numbers), kept)
        slab = slab if share >= 1 else slab.take(np.flatnonzero(kept.lots < share))
        return Slab(slab.numbers, slab.kept.without_case()) if self.is_caseless else slab

    def read(self, segments: Ints, share: float = 1.0) -> Slab:
        """This share of their rows, by lot. The segments ascend."""
        runs = self.runs(segments)
        if len(runs) == 1:
            return self._read(runs[0], share)
        return Slab.union(list(in_order(lambda run: self._read(run, share), runs)))

    def synopses(self) -> Iterator[Synopsis | None]:
        """Of each segment. None where it has none yet, or one with another letter case than is compared."""
        for start in range(0, len(self.segments), _SYNOPSES_AT_ONCE):
            names = [name + SYNOPSIS for name in self.segment_names[start : start + _SYNOPSES_AT_ONCE]]
            found = {
                name: Synopsis.unpacked(stored, self._renames[segment_of(name)])
                for name, stored in self._fetch(names).items()
            }
            yield from (own if own and own.is_caseless <= self.is_caseless else None for own in map(found.get, names))

    def sample_share(self, rows: int) -> float:
        """That is drawn from this many rows to stand for them."""
        return min(SAMPLED, min(_SAMPLE_ROWS, self.most_rows / 4) / rows)

    def whole(self, segments: Ints | None = None) -> History:
        """As if there were no other segments."""
        slab = self.read(self.segments if segments is None else segments)
        return History(self.metadata, slab.kept, self.rows_of(slab.numbers))

    def history(self) -> History:
        """All of it if it is small, and else a sample that leads to the rest."""
        if not self.is_large:
            return self.whole()
        return PartialHistory(self, self.read(self.segments, self.sample_share(self.rows)))


class PartialHistory(History):
    """Of a history that is too large to hold: a uniform sample, and the rows that a search has brought.

    Those are the `matched` ones, and a denser sample of the segments that it opened: `near` is the share of their rows.
    """

    def __init__(
        self,
        stored: StoredHistory,
        uniform: Slab,
        matched: Slab | None = None,
        near: tuple[Slab, float] | None = None,
        searched: float = 1.0,
    ) -> None:
        self.stored, self.uniform, self.searched = stored, uniform, searched
        self._drawn = [(uniform, stored.sample_share(stored.rows)), *([near] if near else [])]
        slab = Slab.union([*(own for own, _ in self._drawn), *([] if matched is None else [matched])])
        super().__init__(stored.metadata, slab.kept, stored.rows_of(slab.numbers))
        self.numbers = slab.numbers

    @cached_property
    def lifetimes(self) -> Lifetimes:
        own = self.stored.lifetimes(self.numbers)
        return Lifetimes(np.arange(len(self.numbers)), own.first, own.last)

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
        for slab, share in self._drawn:
            weights[np.searchsorted(self.numbers, slab.numbers)] = self.searched / share
        return weights

    def caseless(self) -> "PartialHistory":
        return PartialHistory(self.stored.caseless(), Slab(self.uniform.numbers, self.uniform.kept.without_case()))
