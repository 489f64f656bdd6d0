"""Takes the kept rows that no release needs any more out of the segments that releases share."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from functools import cache

import numpy as np

from tabularmark_core.arrays import Bools, Hashes, row_hashes
from tabularmark_core.codebook.codebook import Codebook, Read
from tabularmark_core.codebook.segments import SegmentIndex, new_name, pack_rows, unpack_rows

# The share of a forgotten release's marked rows, of those that live on, whose marks may have moved without a remnant
# being kept. A release may lose a few marks to a new range or rule, and still traces without them.
_FEW_MOVED = 0.1


class Remnants:
    """Finds what must be left of a forgotten release, for buyers who still hold its marks in rows that are on sale."""

    def __init__(self, staying: Sequence[Codebook]) -> None:
        self._hashes = cache(self._hashes_of_segment)
        self._readers: dict[str, Read] = {}
        present: dict[str, Bools] = {}
        for codebook in staying:
            for name, rows in codebook.index.by_segment().items():
                self._readers[name] = codebook.read
                present[name] = rows | present.get(name, False)
        self._staying_cells, self._staying_versions, _ = self._hashes_of_rows(present)

    def _hashes_of_segment(self, name: str) -> Hashes:
        """Returns the shape (3, rows): a hash of each row's cells, one of its cells and marks, and 1 if it has any."""
        kept = unpack_rows(self._readers[name](name))
        is_marked = np.bincount(kept.marks.rows, minlength=len(kept.rows)) > 0
        return np.array([row_hashes(kept.rows) ^ kept.identities[:, 0], kept.versions(), is_marked], np.uint64)

    def _hashes_of_rows(self, present: Mapping[str, Bools]) -> Hashes:
        """Returns those three lines for the rows that are `present` in each segment, side by side."""
        by_segment = [self._hashes(name)[:, rows] for name, rows in present.items()]
        return np.hstack([np.empty((3, 0), np.uint64), *by_segment])

    def of(self, forgotten: Codebook) -> SegmentIndex | None:
        """Returns an index of its rows that a staying release has unchanged, if the marks in those have since moved."""
        index = forgotten.index
        self._readers |= dict.fromkeys(index.row_segments, forgotten.read)
        cells, versions, is_marked = self._hashes_of_rows(index.by_segment())
        lives_on = np.isin(cells, self._staying_cells)
        marked = lives_on & is_marked.astype(bool)
        moved = marked & ~np.isin(versions, self._staying_versions)
        if np.count_nonzero(moved) <= _FEW_MOVED * np.count_nonzero(marked):
            return None
        present = index.present.copy()
        present[index.present] = lives_on
        used = {name: rows for name, rows in replace(index, present=present).by_segment().items() if rows.any()}
        sizes = {name: len(rows) for name, rows in used.items()}
        return SegmentIndex(index.metadata, sizes, np.concatenate(list(used.values())), [])


class Pruning:
    """Cuts segments down to the rows that any of the staying indexes has. A segment that is cut gets a new name.

    Places count only the rows that a release has, so they stay as they are.
    """

    def __init__(self, indexes: Sequence[SegmentIndex]) -> None:
        needed: dict[str, Bools] = {}
        for index in indexes:
            for name, present in index.by_segment().items():
                needed[name] = present | needed.get(name, False)
        # By the old name of each segment that is cut: its new name, and which of its rows stay.
        self._cut: Mapping[str, tuple[str, Bools]] = {
            name: (new_name(), rows) for name, rows in needed.items() if not rows.all()
        }

    def segments(self, read: Read) -> Iterator[tuple[str, bytes]]:
        """Yields the name and the bytes of each new segment."""
        for old_name, (name, staying) in self._cut.items():
            yield name, pack_rows(unpack_rows(read(old_name)).take(np.flatnonzero(staying)))

    def index(self, index: SegmentIndex) -> SegmentIndex:
        """Returns the index over the new segments. It is the same object if none of its segments is cut."""
        if self._cut.keys().isdisjoint(index.row_segments):
            return index
        pruned = {}
        for old_name, present in index.by_segment().items():
            name, staying = self._cut.get(old_name, (old_name, np.ones(len(present), bool)))
            pruned[name] = present[staying]
        sizes = {name: len(present) for name, present in pruned.items()}
        return replace(index, row_segments=sizes, present=np.concatenate(list(pruned.values())))
