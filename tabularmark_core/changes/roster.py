"""The rows that buyers of changes were last compared with, and which of them each buyer has."""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import asdict, dataclass, field, replace
from functools import partial
from itertools import chain

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from tabularmark_core.arrays import Bools, Hashes
from tabularmark_core.changes.fingerprints import Ids, ids_of
from tabularmark_core.codebook.segments import Header, pack, unpack
from tabularmark_core.tables.naming import Naming, key_columns

Numbers = np.typing.NDArray[np.int32]

_SEGMENT_ROWS = 250_000
_ARRAYS = ("keys", "contents", "first", "last")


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
    last: Numbers  # ... and of the one that decides it
    ids: Ids

    @classmethod
    def empty(cls) -> "Roster":
        return cls(np.empty(0, np.uint64), np.empty(0, np.uint64), np.empty(0, np.int32), np.empty(0, np.int32), tuple)

    def __len__(self) -> int:
        return len(self.keys)

    def only(self, rows: Bools) -> "Roster":
        if rows.all():
            return self
        ids = partial(ids_of, self.ids, rows)
        return Roster(self.keys[rows], self.contents[rows], self.first[rows], self.last[rows], ids)

    def without_ids(self, rows: Bools) -> "Roster":
        """Returns the same roster with an empty id in these rows. Their keys still tell them when they come again."""

        def ids() -> Iterator[pa.Array]:
            start = 0
            for some in self.ids():
                yield pc.if_else(rows[start : start + len(some)], "", some)
                start += len(some)

        return replace(self, ids=ids)

    @staticmethod
    def joined(parts: Sequence["Roster"]) -> "Roster":
        parts = [part for part in parts if len(part)]
        if len(parts) < 2:
            return parts[0] if parts else Roster.empty()
        keys, contents, first, last = (np.concatenate([getattr(part, name) for part in parts]) for name in _ARRAYS)
        return Roster(keys, contents, first, last, lambda: chain.from_iterable(part.ids() for part in parts))

    def segments(self) -> Iterator[bytes]:
        for number, ids in enumerate(_in_segments(self.ids())):
            own = slice(number * _SEGMENT_ROWS, (number + 1) * _SEGMENT_ROWS)
            offsets = np.frombuffer(ids.buffers()[1], np.int32)[ids.offset : ids.offset + len(ids) + 1]
            arrays = {name: getattr(self, name)[own] for name in _ARRAYS}
            texts = np.frombuffer(ids.buffers()[2] or b"", np.uint8)[offsets[0] : offsets[-1]]
            yield pack({}, {**arrays, "lengths": np.diff(offsets), "ids": texts})

    @classmethod
    def from_segments(cls, segments: Callable[[], Iterable[bytes]]) -> "Roster":
        """They are read again for the ids."""
        parts = (unpack(segment)[1] for segment in segments())
        columns = zip(*([own[name].copy() for name in _ARRAYS] for own in parts), strict=True)
        keys, contents, first, last = map(np.concatenate, columns)
        return cls(keys, contents, first, last, lambda: map(_ids_in, segments()))


@dataclass(frozen=True)
class Terms:
    """How a buyer's rows are known, and what they look like. Changes can only build on the same terms."""

    row_id: tuple[str, ...]  # the identities of its columns
    append: bool
    format: str
    place: str

    def builds_on(self, before: "Terms") -> bool:
        """A table can go on as a feed. A feed cannot go on as a table, as it may have forgotten the ids to delete."""
        return self == before or (self.append and self == replace(before, append=True))


@dataclass(frozen=True, repr=False)
class Holding:
    """What one buyer has, once they have applied all their changes."""

    terms: Terms
    columns: list[str]
    days: Mapping[int, str]  # the number of each release that their rows come from, and the label of its grant
    granted: Bools  # for each row of a roster
    held: Bools  # the granted rows, but for those that are withheld and the decoys that are others'
    naming: Naming = field(default_factory=Naming)  # of its `columns`

    @classmethod
    def empty(cls, terms: Terms, columns: list[str], naming: Naming) -> "Holding":
        return cls(terms, columns, {}, np.zeros(0, bool), np.zeros(0, bool), naming)

    def wanted_again(self) -> "Holding":
        """Returns a holding in which no day counts as applied and no row as settled, so that all are sent again."""
        return replace(self, days={}, granted=np.zeros_like(self.granted))

    def packed(self) -> bytes:
        header: Header = {"terms": asdict(self.terms), "columns": self.columns, "days": [*self.days.items()]}
        header |= {"rows": len(self.held), "renamed": self.naming.names}
        return pack(header, {"bits": np.packbits([self.granted, self.held], axis=1)})

    @classmethod
    def unpacked(cls, packed: bytes, days_in_ledger: Callable[[bool], dict[int, str]]) -> "Holding":
        """`days_in_ledger` is asked, with whether it is of a feed, for a holding that was stored without its days."""
        header, arrays = unpack(packed)
        terms = Terms(**header["terms"] | {"row_id": key_columns(header["terms"]["row_id"])})
        days = dict(header["days"]) if "days" in header else days_in_ledger(terms.append)
        granted, held = np.unpackbits(arrays["bits"], axis=1, count=header["rows"]).view(bool)
        return cls(terms, header["columns"], days, granted, held, Naming(header.get("renamed", {})))
