"""A dataset's releases taken together: every version of every kept row, and which releases have it."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pyarrow as pa

from tabularmark_core.arrays import Bools, Ints, spans
from tabularmark_core.codebook.codebook import Codebook
from tabularmark_core.codebook.kept import KeptRows
from tabularmark_core.codebook.segments import Metadata, SegmentIndex, unpack_rows
from tabularmark_core.running.threads import in_order
from tabularmark_core.tables.cells.caseless import folded
from tabularmark_core.tables.cells.encoder import encode_column
from tabularmark_core.tables.cells.values import Reading, is_text

_BYTES_FOR_A_THREAD = 1 << 20  # threads cost more than they save on the small segments that a week's growth leaves


class History:
    """Releases are numbered from the first. `rows_of` gives the kept rows that one has."""

    def __init__(self, metadata: Sequence[Metadata], kept: KeptRows, rows_of: Callable[[int], Ints]) -> None:
        self.metadata, self.kept, self.rows_of = metadata, kept, rows_of
        # The first and the last release that have each row, and how many rows each release has.
        self.first, self.last = np.full((2, len(kept.rows)), [[len(metadata)], [0]], np.int32)
        self.sizes = np.zeros(len(metadata), np.int64)
        for release in range(len(metadata)):
            rows = rows_of(release)
            self.first[rows], self.last[rows] = np.minimum(self.first[rows], release), release
            self.sizes[release] = len(rows)

    @classmethod
    def from_segments(cls, indexes: Sequence[SegmentIndex], segments: Mapping[str, bytes]) -> "History":
        names = list({name: None for index in reversed(indexes) for name in index.metadata.names})
        sizes = {name: size for index in indexes for name, size in index.row_segments.items()}
        starts = dict(zip(sizes, np.cumsum([0, *sizes.values()]).tolist(), strict=False))

        def read(name: str) -> KeptRows:
            return unpack_rows(segments[name]).with_columns(names)

        def rows_of(release: int) -> Ints:
            own = indexes[release].row_segments
            return spans(np.array([starts[name] for name in own]), np.array([*own.values()]))[indexes[release].present]

        is_large = sum(map(len, segments.values())) > _BYTES_FOR_A_THREAD * len(sizes)
        kept = KeptRows.joined(list(in_order(read, sizes) if is_large else map(read, sizes)))
        return cls([index.metadata for index in indexes], kept, rows_of)

    @classmethod
    def of(cls, codebooks: Sequence[Codebook]) -> "History":
        holders = {name: codebook for codebook in codebooks for name in codebook.index.row_segments}
        segments = {name: codebook.read(name) for name, codebook in holders.items()}
        return cls.from_segments([codebook.index for codebook in codebooks], segments)

    def without_repeats(self) -> "History":
        """For releases that each have their own copy of the rows that they share."""
        if len(self.metadata) == 1:
            return self
        _, first, numbers = np.unique(self.kept.versions(), return_index=True, return_inverse=True)
        rows = [numbers[self.rows_of(release)] for release in range(len(self.metadata))]
        return History(self.metadata, self.kept.take(first), rows.__getitem__)

    def caseless(self) -> "History":
        """With its text as `folded` gives it, in the releases that have it so."""
        kept, marks = self.kept, self.kept.marks
        assert kept.caseless is not None
        values, is_category = marks.values.copy(), is_text(marks.values)
        if is_category.any():
            values[is_category] = encode_column(folded(pa.chunked_array([marks.texts[is_category]])), Reading("text"))
        kept = replace(kept, rows=np.asfortranarray(kept.caseless), marks=replace(marks, values=values))
        return History(self.metadata, kept, self.rows_of)

    def holds(self, release: int) -> Bools:
        held = np.zeros(len(self.kept.rows), bool)
        held[self.rows_of(release)] = True
        return held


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
