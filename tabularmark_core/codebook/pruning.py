"""Takes the kept rows that no release needs any more out of the segments that releases share."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace

import numpy as np

from tabularmark_core.arrays import Bools
from tabularmark_core.codebook.codebook import Read
from tabularmark_core.codebook.segments import SegmentIndex, new_name, pack_rows, unpack_rows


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
