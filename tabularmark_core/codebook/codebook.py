"""A release's record: which rows of the dataset's segments make up its codebook."""

from collections.abc import Callable, Iterator
from dataclasses import asdict, dataclass
from functools import lru_cache

import numpy as np

from tabularmark_core.arrays import Blocks, Bools, Hashes, Ints, lookup
from tabularmark_core.codebook import legacy
from tabularmark_core.codebook.marks import KeptRows, Metadata, Placed, Pool, by_part
from tabularmark_core.codebook.segments import pack, unpack, unpack_places, unpack_rows
from tabularmark_core.running.spill import SpillStore


@dataclass(frozen=True, repr=False)
class Record:
    metadata: Metadata
    row_segments: dict[str, int]  # how many rows each has
    present: Bools  # of all their rows; the others were gone by this release
    place_segments: list[str]
    inline: Pool | None = None  # format 1 has no segments, and holds the codebook itself

    def to_bytes(self) -> bytes:
        header = {"outline": asdict(self.metadata), "rows": self.row_segments, "places": self.place_segments}
        return pack(header, {"present": np.packbits(self.present)})

    @classmethod
    def from_bytes(cls, data: bytes) -> "Record":
        header, arrays = unpack(data)
        if header["format"] == 1:
            return cls.around(legacy.read_pool(header, arrays))
        present = np.unpackbits(arrays["present"], count=sum(header["rows"].values())).view(bool)
        return cls(Metadata(**header["outline"]), header["rows"], present, header["places"])

    @classmethod
    def around(cls, pool: Pool) -> "Record":
        return cls(pool.metadata, {}, np.ones(len(pool.rows), bool), [], pool)


class Codebook:
    """Rows are numbered through the record's segments, without those that the release lacks."""

    def __init__(self, record: Record, read: Callable[[str], bytes], spill_store: SpillStore | None = None) -> None:
        """`read` gives a segment by its name. `spill store` is an empty one, for their rows' identities."""
        self.record, self.read, self.metadata = record, read, record.metadata
        self._words: SpillStore = {} if spill_store is None else spill_store
        sizes = list(record.row_segments.values()) if record.inline is None else [len(record.present)]
        self._present = np.split(record.present, np.cumsum(sizes)[:-1])
        self._starts = np.cumsum([0, *(present.sum() for present in self._present)])
        self._segment = lru_cache(1)(self._read_segment)

    @classmethod
    def around(cls, pool: Pool) -> "Codebook":
        return cls(Record.around(pool), dict[str, bytes]().__getitem__)

    @property
    def rows(self) -> int:
        return int(self._starts[-1])

    def _read_segment(self, at: int) -> KeptRows:
        if self.record.inline is not None:
            return self.record.inline
        kept = unpack_rows(self.read(list(self.record.row_segments)[at]))
        return kept if self._present[at].all() else kept.take(np.flatnonzero(self._present[at]))

    def segments(self) -> Iterator[KeptRows]:
        return map(self._segment, range(len(self._present)))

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
        wanted, starts = np.sort(identities[:, 0]), enumerate(self._starts[:-1])
        found = [start + np.flatnonzero(lookup(wanted, self._words_in(at)) >= 0) for at, start in starts]
        return self._take(numbers := np.concatenate(found)), numbers

    def _runs(self) -> Iterator[Placed]:
        if self.record.inline is not None:
            yield self.record.inline.placed
        for name in self.record.place_segments:
            places, rows = unpack_places(self.read(name))
            numbers, rows = np.unique(rows, return_inverse=True)
            yield Pool.of(self._take(numbers), self.metadata, places, rows).placed

    def by_part(self) -> Iterator[Placed]:
        return by_part(self._runs(), self.metadata.part_rows)

    def whole(self) -> Pool:
        if self.record.inline is not None:
            return self.record.inline
        places = np.hstack([unpack_places(self.read(name)) for name in self.record.place_segments])
        return Pool.of(KeptRows.joined(list(self.segments())), self.metadata, *places)
