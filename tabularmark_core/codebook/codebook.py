"""One release's kept rows and marks. They may be larger than memory, so they are read a segment at a time."""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import lru_cache

import numpy as np

from tabularmark_core.arrays import Blocks, Floats, Hashes, Ints, lookup, row_hashes
from tabularmark_core.codebook.kept import KeptRows
from tabularmark_core.codebook.marks import MarkTable
from tabularmark_core.codebook.segments import Metadata, SegmentIndex, new_name, pack_places, unpack_places, unpack_rows
from tabularmark_core.running.spill import SpillStore
from tabularmark_core.tables.naming import Naming, renamed

Read = Callable[[str], bytes]  # gives a segment by its name


def with_segments(held: Mapping[str, bytes], read: Read) -> Read:
    return lambda name: held[name] if name in held else read(name)


class Codebook:
    """Rows are numbered through the index's segments, without those that the release lacks."""

    def __init__(
        self, index: SegmentIndex, read: Read, spill_store: SpillStore | None = None, naming: Naming | None = None
    ) -> None:
        """The `spill_store` is an empty one, for the rows' identities.

        With a `naming`, its `metadata` and its rows have the names of that time. Its `index` stays as it is stored.
        """
        self.index, self.read, self.metadata = index, read, index.metadata
        self.renames = naming.since(index.metadata.naming) if naming else {}
        if naming and self.renames:
            self.metadata = index.metadata.under(naming, self.renames)
        self._words: SpillStore = {} if spill_store is None else spill_store
        self._present = list(index.by_segment().values())
        self._starts = np.cumsum([0, *(present.sum() for present in self._present)])
        self._segment = lru_cache(1)(self._read_segment)

    @classmethod
    def empty(
        cls, names: Sequence[str], part_rows: Sequence[int], append: bool = False, naming: Naming | None = None
    ) -> "Codebook":
        """It keeps no row, so nothing is traced to it."""
        columns = list(names), [0.0] * len(names), [False] * len(names)
        metadata = Metadata(*columns, sum(part_rows), list(part_rows), None, "", 0.0, 0.0, 0, append=append)
        metadata = replace(metadata, renamed=dict(naming.names) if naming else {})
        return cls(SegmentIndex(metadata, {}, np.zeros(0, bool), []), dict[str, bytes]().__getitem__)

    @property
    def rows(self) -> int:
        return int(self._starts[-1])

    @property
    def horizon(self) -> float:
        """It keeps every row of its source that ranks under this."""
        return self.metadata.horizon

    def _read_segment(self, at: int) -> KeptRows:
        kept = unpack_rows(self.read(list(self.index.row_segments)[at]))
        kept = replace(kept, names=renamed(kept.names, self.renames))
        return kept if self._present[at].all() else kept.take(np.flatnonzero(self._present[at]))

    def segments(self) -> Iterator[KeptRows]:
        """All its rows, some at a time."""
        return map(self._segment, range(len(self.index.row_segments)))

    def whole(self) -> KeptRows:
        return KeptRows.joined(list(self.segments()))

    def _take(self, numbers: Ints) -> KeptRows:
        """They ascend."""
        by_segment = enumerate(np.split(numbers, np.searchsorted(numbers, self._starts[1:-1])))
        parts = [self._segment(at).take(own - self._starts[at]) for at, own in by_segment if len(own)]
        return KeptRows.joined(parts or [self._segment(0).take(numbers)])

    def _words_in(self, at: int) -> Hashes:
        if at not in self._words:
            self._words[at] = self._segment(at).identities[:, 0].copy()
        return np.asarray(self._words[at])

    def rows_with(self, identities: Blocks) -> tuple[KeptRows, Ints]:
        """Those of its rows that have any of these, and their numbers."""
        wanted, starts = np.sort(identities[:, 0]), enumerate(self._starts[:-1])
        found = [start + np.flatnonzero(lookup(wanted, self._words_in(at)) >= 0) for at, start in starts]
        return self._take(numbers := np.concatenate(found)), numbers

    def places(self) -> Iterator[Ints]:
        """Some at a time: places in the source, and under each the key row that stands there."""
        return (unpack_places(self.read(name)) for name in self.index.place_segments)

    def repeats(self) -> Ints:
        """In how many of the source's places each key row stands. 0 for a control row."""
        return sum((np.bincount(rows, minlength=self.rows) for _, rows in self.places()), np.zeros(self.rows, np.int64))

    def _placed(self, places: Ints, rows: Ints) -> tuple[KeptRows, MarkTable]:
        numbers, rows = np.unique(rows, return_inverse=True)
        return (kept := self._take(numbers)), kept.placed(places, rows)

    def at_the_top(self) -> tuple[KeptRows, MarkTable, float]:
        """The source's first key rows, their marks in place, and the share of the source that they stand in."""
        runs = self.places()
        first, following = next(runs), next(runs, None)
        return *self._placed(*first), 1.0 if following is None else max(following[0, 0], 1) / self.metadata.source_rows

    def by_part(self) -> Iterator[MarkTable]:
        """The marks in place, for each part of the source, whose rows are counted from its own start."""
        starts, part, held = np.cumsum([0, *self.metadata.part_rows]), 0, list[MarkTable]()
        for _, run in (self._placed(*places) for places in self.places()):
            parts = np.searchsorted(starts, run.rows, "right") - 1
            order = np.argsort(parts, kind="stable")
            cuts = np.searchsorted(parts[order], np.arange(len(starts)))
            held.append(run[order[cuts[part] : cuts[part + 1]]])
            while cuts[part + 1] < len(run):
                yield MarkTable.joined(held).moved(-starts[part])
                part += 1
                held = [run[order[cuts[part] : cuts[part + 1]]]]
        yield MarkTable.joined(held).moved(-starts[part])
        yield from (MarkTable.empty() for _ in self.metadata.part_rows[part + 1 :])

    def reordered(self, batches: Iterable[Floats]) -> "Codebook":
        """For the same rows in another order, as a database may give them.

        Decoys keep their places: where the rows are sorted, only those that tie can have moved.
        """
        kept, before = self.whole(), np.hstack(list(self.places()))
        is_decoy = kept.is_decoy[before[1]]
        marked, found, start = np.unique(before[1, ~is_decoy]), [], 0
        marked_rows = row_hashes(kept.rows[marked])
        for some in batches:
            at = lookup(marked_rows, row_hashes(some))
            found.append([start + np.flatnonzero(at >= 0), marked[at[at >= 0]]])
            start += len(some)
        now = np.hstack([*found, before[:, is_decoy]])
        held = {new_name(): pack_places(*now[:, np.argsort(now[0], kind="stable")])}
        index = replace(self.index, place_segments=list(held))
        return Codebook(index, with_segments(held, self.read), naming=self.metadata.naming)
