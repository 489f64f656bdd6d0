"""One release's kept rows and marks. They may be larger than memory, so they are read a segment at a time."""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import lru_cache

import numpy as np

from tabularmark_core.arrays import Blocks, Floats, Hashes, Ints, is_among, lookup, row_hashes
from tabularmark_core.codebook.kept import KeptRows
from tabularmark_core.codebook.marks import MarkTable
from tabularmark_core.codebook.segments import Metadata, SegmentIndex, new_name, pack_places, unpack_places, unpack_rows
from tabularmark_core.running.spill import SpillStore
from tabularmark_core.tables.naming import Naming, renamed

Read = Callable[[str], bytes]  # gives a segment by its name

_HELD_CELLS = 4_000_000  # a codebook of up to so many keeps each segment that it has read, as a release reads it often


def with_segments(held: Mapping[str, bytes], read: Read) -> Read:
    """Returns a reader that gives the `held` segments from memory, and all others from `read`."""
    return lambda name: held[name] if name in held else read(name)


class Codebook:
    """The kept rows and marks of one release.

    Its rows are numbered through the index's segments, without those that the release lacks.
    """

    def __init__(
        self, index: SegmentIndex, read: Read, spill_store: SpillStore | None = None, naming: Naming | None = None
    ) -> None:
        """Opens a codebook without reading any segment. `spill_store` must be empty; it caches the rows' identities.

        With a `naming`, the `metadata` and the rows have the column names of that time. The `index` stays as stored.
        """
        self.index = index
        self.read = read
        self.metadata = index.metadata
        self.renames = naming.since(index.metadata.naming) if naming else {}
        if naming and self.renames:
            self.metadata = index.metadata.under(naming, self.renames)
        self._left_out: Hashes = np.empty(0, np.uint64)
        self._identity_cache: SpillStore = {} if spill_store is None else spill_store
        self._present = list(index.by_segment().values())
        self._starts = np.cumsum([0, *(present.sum() for present in self._present)])
        # A pass over more segments than are held would find none of them still there, so then one is enough.
        is_small = len(index.present) * len(index.metadata.names) <= _HELD_CELLS
        self._segment = lru_cache(None if is_small else 1)(self._read_segment)

    @classmethod
    def empty(
        cls, names: Sequence[str], part_rows: Sequence[int], append: bool = False, naming: Naming | None = None
    ) -> "Codebook":
        """Returns a codebook that keeps no row, so that nothing is traced to it."""
        metadata = Metadata(
            names=list(names),
            steps=[0.0] * len(names),
            categorical=[False] * len(names),
            source_rows=sum(part_rows),
            part_rows=list(part_rows),
            row_id=None,
            plan="",
            threshold=0.0,
            horizon=0.0,
            covered_rows=0,
            append=append,
            renamed=dict(naming.names) if naming else {},
        )
        no_segments: dict[str, bytes] = {}
        return cls(SegmentIndex(metadata, {}, np.zeros(0, bool), []), no_segments.__getitem__)

    @property
    def rows(self) -> int:
        return int(self._starts[-1])

    @property
    def horizon(self) -> float:
        """The rank up to which every row of the source is kept."""
        return self.metadata.horizon

    def _read_segment(self, segment: int) -> KeptRows:
        kept = unpack_rows(self.read(list(self.index.row_segments)[segment]))
        kept = replace(kept, names=renamed(kept.names, self.renames), marks=kept.marks.without(self._left_out))
        present = self._present[segment]
        return kept if present.all() else kept.take(np.flatnonzero(present))

    def segments(self) -> Iterator[KeptRows]:
        """Yields all the kept rows, a segment at a time."""
        return map(self._segment, range(len(self.index.row_segments)))

    def whole(self) -> KeptRows:
        return KeptRows.joined(list(self.segments()))

    def _take(self, numbers: Ints) -> KeptRows:
        """Returns the rows with these numbers, which must ascend."""
        by_segment = np.split(numbers, np.searchsorted(numbers, self._starts[1:-1]))
        parts = [
            self._segment(segment).take(in_segment - self._starts[segment])
            for segment, in_segment in enumerate(by_segment)
            if len(in_segment)
        ]
        return KeptRows.joined(parts or [self._segment(0).take(numbers)])

    def _identities_in(self, segment: int) -> Hashes:
        """Returns the first 64-bit word of the identity of each row in a segment."""
        if segment not in self._identity_cache:
            self._identity_cache[segment] = self._segment(segment).identities[:, 0].copy()
        return np.asarray(self._identity_cache[segment])

    def rows_with(self, identities: Blocks) -> tuple[KeptRows, Ints]:
        """Returns the kept rows that have any of these identities, and their numbers."""
        found = [
            start + np.flatnonzero(is_among(self._identities_in(segment), identities[:, 0]))
            for segment, start in enumerate(self._starts[:-1])
        ]
        numbers = np.concatenate(found)
        return self._take(numbers), numbers

    def places(self) -> Iterator[Ints]:
        """Yields arrays of shape (2, n): places in the source, and the number of the key row that stands in each."""
        return (unpack_places(self.read(name)) for name in self.index.place_segments)

    def repeats(self) -> Ints:
        """Returns, for each kept row, in how many of the source's places it stands. A control row has 0."""
        counts = np.zeros(self.rows, np.int64)
        for _, rows in self.places():
            counts = counts + np.bincount(rows, minlength=self.rows)
        return counts

    def _placed(self, places: Ints, rows: Ints) -> tuple[KeptRows, MarkTable]:
        """Returns the distinct key rows among `rows`, and their marks as edits to these places of the source."""
        numbers, among_distinct = np.unique(rows, return_inverse=True)
        kept = self._take(numbers)
        return kept, kept.placed(places, among_distinct)

    def at_the_top(self) -> tuple[KeptRows, MarkTable, float]:
        """Returns the source's first key rows, their marks in place, and the share of the source that they stand in."""
        segments = self.places()
        first = next(segments)
        second = next(segments, None)
        kept, marks = self._placed(*first)
        share = 1.0 if second is None else max(second[0, 0], 1) / self.metadata.source_rows
        return kept, marks, share

    def by_part(self) -> Iterator[MarkTable]:
        """Yields the marks in place for each part of the source, with rows counted from the start of that part."""
        starts = np.cumsum([0, *self.metadata.part_rows])
        part = 0
        pending: list[MarkTable] = []  # the marks of `part` so far. A part may span several segments of places
        for places in self.places():
            _, marks = self._placed(*places)
            part_of_mark = np.searchsorted(starts, marks.rows, "right") - 1
            order = np.argsort(part_of_mark, kind="stable")
            cuts = np.searchsorted(part_of_mark[order], np.arange(len(starts)))
            pending.append(marks[order[cuts[part] : cuts[part + 1]]])
            while cuts[part + 1] < len(marks):
                yield MarkTable.joined(pending).moved(-starts[part])
                part += 1
                pending = [marks[order[cuts[part] : cuts[part + 1]]]]
        yield MarkTable.joined(pending).moved(-starts[part])
        for _ in self.metadata.part_rows[part + 1 :]:
            yield MarkTable.empty()

    def without(self, marks: Hashes) -> "Codebook":
        """Returns the codebook without any effect of the marks whose ids start with these words."""
        if not len(marks):
            return self
        other = Codebook(self.index, self.read, naming=self.metadata.naming)
        other._left_out = marks
        return other

    def places_of(self, marks: Hashes) -> Ints:
        """Returns the rows of the source in which these marks have an effect. A decoy is none of those."""
        places = [np.empty(0, np.int64)]
        if len(marks) and self.index.place_segments:
            for start, effects in zip(np.cumsum([0, *self.metadata.part_rows]), self.by_part(), strict=False):
                places.append(start + effects.rows[np.isin(effects.ids[:, 0], marks) & ~effects.is_planted])
        return np.unique(np.concatenate(places))

    def reordered(self, batches: Iterable[Floats]) -> "Codebook":
        """Returns the codebook for the same source rows in another order, as a database may give them.

        Decoys keep their places: where the rows are sorted, only those that tie can have moved.
        """
        kept = self.whole()
        old_places = np.hstack(list(self.places()))
        is_decoy = kept.is_decoy[old_places[1]]
        key_rows = np.unique(old_places[1, ~is_decoy])
        key_hashes = row_hashes(kept.rows[key_rows])
        found = []
        start = 0
        for batch in batches:
            matches = lookup(key_hashes, row_hashes(batch))
            found.append([start + np.flatnonzero(matches >= 0), key_rows[matches[matches >= 0]]])
            start += len(batch)
        new_places = np.hstack([*found, old_places[:, is_decoy]])
        held = {new_name(): pack_places(*new_places[:, np.argsort(new_places[0], kind="stable")])}
        index = replace(self.index, place_segments=list(held))
        return Codebook(index, with_segments(held, self.read), naming=self.metadata.naming)
