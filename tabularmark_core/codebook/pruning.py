"""Takes the kept rows that no release needs any more out of the segments that releases share."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from functools import cache

import numpy as np

from tabularmark_core.arrays import Bools, Hashes, row_hashes
from tabularmark_core.codebook.codebook import Codebook, Read
from tabularmark_core.codebook.segments import SegmentIndex, new_name, pack_rows, unpack_rows

# Of the marked rows that live on. A release may lose a few marks to a new range or rule, and still traces without them.
_FEW_MOVED = 0.1


class Remnants:
    """Finds what must be left of a forgotten release, for buyers who still hold its marks in rows that are on sale."""

    def __init__(self, staying: Sequence[Codebook]) -> None:
        self._hashes = cache(self._hashes_of_segment)
        self._readers: dict[str, Read] = {}
        present: dict[str, Bools] = {}
        for codebook in staying:
            for name, rows in codebook.index.by_segment().items():
                self._readers[name], present[name] = codebook.read, rows | present.get(name, False)
        self._cells, self._versions, _ = self._joined(present)

    def _hashes_of_segment(self, name: str) -> Hashes:
        kept = unpack_rows(self._readers[name](name))
        is_marked = np.bincount(kept.marks.rows, minlength=len(kept.rows)) > 0
        return np.array([row_hashes(kept.rows) ^ kept.identities[:, 0], kept.versions(), is_marked], np.uint64)

    def _joined(self, present: Mapping[str, Bools]) -> Hashes:
        """Returns three lines: a hash of each row's cells, one of its cells and marks, and whether it has any mark."""
        return np.hstack([np.empty((3, 0), np.uint64), *(self._hashes(name)[:, present[name]] for name in present)])

    def of(self, forgotten: Codebook) -> SegmentIndex | None:
        """Returns an index of its rows that a staying release has unchanged, if the marks in those have since moved."""
        index = forgotten.index
        self._readers |= dict.fromkeys(index.row_segments, forgotten.read)
        cells, versions, is_marked = self._joined(index.by_segment())
        lives_on = np.isin(cells, self._cells)
        marked = lives_on & is_marked.astype(bool)
        if np.count_nonzero(marked & ~np.isin(versions, self._versions)) <= _FEW_MOVED * np.count_nonzero(marked):
            return None
        present = index.present.copy()
        present[index.present] = lives_on
        used = {name: rows for name, rows in replace(index, present=present).by_segment().items() if rows.any()}
        sizes = {name: len(rows) for name, rows in used.items()}
        return SegmentIndex(index.metadata, sizes, np.concatenate(list(used.values())), [])


class Pruning:
    """Given the indexes that stay. Places count only the rows that a release has, so they stay as they are."""

    def __init__(self, indexes: Sequence[SegmentIndex]) -> None:
        needed: dict[str, Bools] = {}
        for name, present in (own for index in indexes for own in index.by_segment().items()):
            needed[name] = present | needed.get(name, False)
        self._cut: Mapping[str, tuple[str, Bools]] = {
            name: (new_name(), rows) for name, rows in needed.items() if not rows.all()
        }

    def segments(self, read: Read) -> Iterator[tuple[str, bytes]]:
        """The new ones, each after its name."""
        for name, (new, rows) in self._cut.items():
            yield new, pack_rows(unpack_rows(read(name)).take(np.flatnonzero(rows)))

    def index(self, index: SegmentIndex) -> SegmentIndex:
        """It is the same object if none of its segments is cut."""
        if self._cut.keys().isdisjoint(index.row_segments):
            return index
        pruned = {}
        for name, present in index.by_segment().items():
            new, rows = self._cut.get(name, (name, np.ones(len(present), bool)))
            pruned[new] = present[rows]
        sizes = {name: len(present) for name, present in pruned.items()}
        return replace(index, row_segments=sizes, present=np.concatenate(list(pruned.values())))
