"""A release's record: which rows of the dataset's segments make up its pool."""

import secrets
from collections.abc import Mapping
from dataclasses import asdict, dataclass

import numpy as np

from tabularmark_core.arrays import Bools, Ints, lookup
from tabularmark_core.marking.pool import KeptRows, Outline, Pool
from tabularmark_core.stored import format_1
from tabularmark_core.stored.container import pack, unpack
from tabularmark_core.stored.segments import SEGMENT_CELLS, pack_places, pack_rows, unpack_places, unpack_rows


@dataclass(frozen=True, repr=False)
class Record:
    outline: Outline
    row_segments: dict[str, int]  # how many rows each has
    present: Bools  # of all their rows; the others were gone by this release
    place_segments: list[str]
    inline: Pool | None = None  # format 1 has no segments, and holds the pool itself

    def to_bytes(self) -> bytes:
        header = {"outline": asdict(self.outline), "rows": self.row_segments, "places": self.place_segments}
        return pack(header, {"present": np.packbits(self.present)})

    @classmethod
    def from_bytes(cls, data: bytes) -> "Record":
        header, arrays = unpack(data)
        if header["format"] == 1:
            return cls.around(format_1.read_pool(header, arrays))
        present = np.unpackbits(arrays["present"], count=sum(header["rows"].values())).view(bool)
        return cls(Outline(**header["outline"]), header["rows"], present, header["places"])

    @classmethod
    def around(cls, pool: Pool) -> "Record":
        return cls(pool.outline, {}, np.ones(len(pool.rows), bool), [], pool)

    def pool(self, segments: Mapping[str, bytes]) -> Pool:
        if self.inline is not None:
            return self.inline
        parts, start = [], 0
        for name, count in self.row_segments.items():
            parts.append(unpack_rows(segments[name]).take(np.flatnonzero(self.present[start : start + count])))
            start += count
        places = np.hstack([unpack_places(segments[name]) for name in self.place_segments])
        return Pool.of(KeptRows.joined(parts), self.outline, *places)


@dataclass(frozen=True, repr=False)
class Addition:
    """What one release adds to a vault."""

    record: Record
    segments: Mapping[str, bytes]


def store(pool: Pool, previous: tuple[Record, Pool] | None = None) -> Addition:
    """Rows that the `previous` release has already, with the same values and marks, are not written again."""
    shared: dict[str, int] = {}
    present, earlier = np.zeros(0, bool), np.full(len(pool.rows), -1)
    if previous and previous[0].inline is None and previous[1].names == pool.names:
        earlier = lookup(previous[1].versions(), pool.versions())
        shared, present = _still_used(previous[0], earlier[earlier >= 0])
    old, new = np.flatnonzero(earlier >= 0), np.flatnonzero(earlier < 0)

    segments, sizes = {}, {}
    most = max(SEGMENT_CELLS // len(pool.names), 1)
    for rows in (new[start : start + most] for start in range(0, len(new), most)):
        name = secrets.token_hex(12)
        segments[name], sizes[name] = pack_rows(pool.take(rows)), len(rows)

    # Reading gives the shared rows first, in their old order.
    number_when_read = np.argsort(np.concatenate([old[np.argsort(earlier[old])], new]))
    places = {
        secrets.token_hex(12): pack_places(pool.places[some], number_when_read[pool.place_rows[some]])
        for some in (
            slice(start, start + SEGMENT_CELLS // 2) for start in range(0, len(pool.places), SEGMENT_CELLS // 2)
        )
    }
    record = Record(pool.outline, shared | sizes, np.append(present, np.ones(len(new), bool)), list(places))
    return Addition(record, segments | places)


def _still_used(record: Record, rows: Ints) -> tuple[dict[str, int], Bools]:
    """The segments that hold any of these rows of the record's pool, and which of their rows those are."""
    present = np.zeros(len(record.present), bool)
    present[np.flatnonzero(record.present)[rows]] = True
    sizes = np.array(list(record.row_segments.values()))
    used = np.logical_or.reduceat(present, sizes.cumsum() - sizes)
    kept = {name: size for (name, size), is_used in zip(record.row_segments.items(), used, strict=True) if is_used}
    return kept, present[np.repeat(used, sizes)]
