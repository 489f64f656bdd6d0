"""The rows that buyers of changes were last compared with, and which of them each buyer has."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import asdict, dataclass

import numpy as np
import pyarrow as pa

from tabularmark_core.arrays import Bools, Hashes
from tabularmark_core.changes.fingerprints import Ids
from tabularmark_core.codebook.segments import pack, unpack

Numbers = np.typing.NDArray[np.int32]

_SEGMENT_ROWS = 250_000


def _in_segments(pieces: Iterable[pa.Array]) -> Iterator[pa.Array]:
    """At least one."""
    held = pa.array([], pa.string())
    for piece in pieces:
        held = pa.concat_arrays([held, piece])
        while len(held) > _SEGMENT_ROWS:
            yield held[:_SEGMENT_ROWS]
            held = held[_SEGMENT_ROWS:]
    yield held


def _ids_in(segment: bytes) -> pa.Array:
    arrays = unpack(segment)[1]
    offsets = np.append(0, arrays["lengths"].cumsum()).astype(np.int32)
    return pa.StringArray.from_buffers(len(offsets) - 1, pa.py_buffer(offsets), pa.py_buffer(arrays["ids"]))


@dataclass(frozen=True, repr=False)
class Roster:
    """It has no cell but the ids, which a delete has to name. Of a feed, it has the rows of all days."""

    keys: Hashes
    contents: Hashes
    first: Numbers  # the number of the release that brought each row ...
    last: Numbers  # ... and of the last one that had it
    ids: Ids

    @classmethod
    def empty(cls) -> "Roster":
        return cls(np.empty(0, np.uint64), np.empty(0, np.uint64), np.empty(0, np.int32), np.empty(0, np.int32), tuple)

    def __len__(self) -> int:
        return len(self.keys)

    def ids_of(self, rows: Bools) -> Iterator[pa.Array]:
        start = 0
        for ids in self.ids() if rows.any() else ():
            yield ids.filter(rows[start : start + len(ids)])
            start += len(ids)

    def only(self, rows: Bools) -> "Roster":
        return Roster(
            self.keys[rows], self.contents[rows], self.first[rows], self.last[rows], lambda: self.ids_of(rows)
        )

    def segments(self) -> Iterator[bytes]:
        for number, ids in enumerate(_in_segments(self.ids())):
            own = slice(number * _SEGMENT_ROWS, (number + 1) * _SEGMENT_ROWS)
            offsets = np.frombuffer(ids.buffers()[1], np.int32)[ids.offset : ids.offset + len(ids) + 1]
            arrays = {name: getattr(self, name)[own] for name in ("keys", "contents", "first", "last")}
            texts = np.frombuffer(ids.buffers()[2] or b"", np.uint8)[offsets[0] : offsets[-1]]
            yield pack({}, {**arrays, "lengths": np.diff(offsets), "ids": texts})

    @classmethod
    def from_segments(cls, segments: Callable[[], Iterable[bytes]]) -> "Roster":
        """They are read again for the ids."""
        parts = (unpack(segment)[1] for segment in segments())
        columns = zip(
            *([own[name].copy() for name in ("keys", "contents", "first", "last")] for own in parts), strict=True
        )
        keys, contents, first, last = map(np.concatenate, columns)
        return cls(keys, contents, first, last, lambda: map(_ids_in, segments()))


@dataclass(frozen=True)
class Terms:
    """How a buyer's rows are known, and what they look like. Changes can only build on the same terms."""

    row_id: str | None
    append: bool
    format: str
    place: str


@dataclass(frozen=True, repr=False)
class Holding:
    """What one buyer has, once they have applied all their changes."""

    terms: Terms
    columns: list[str]
    granted: Bools  # for each row of a roster
    held: Bools  # the granted rows, but for those that are withheld and the decoys that are others'

    def packed(self) -> bytes:
        header = {"terms": asdict(self.terms), "columns": self.columns, "rows": len(self.held)}
        return pack(header, {"bits": np.packbits([self.granted, self.held], axis=1)})

    @classmethod
    def unpacked(cls, packed: bytes) -> "Holding":
        header, arrays = unpack(packed)
        granted, held = np.unpackbits(arrays["bits"], axis=1, count=header["rows"]).view(bool)
        return cls(Terms(**header["terms"]), header["columns"], granted, held)
