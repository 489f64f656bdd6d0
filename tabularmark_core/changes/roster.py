"""The rows that buyers of changes were last compared with, and which of them each buyer has.

Each row of a release as its id and two hashes: a key, of the id, and a content, of some of its columns.
"""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import asdict, dataclass, field, replace
from functools import partial
from itertools import chain

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from tabularmark_core import keyed
from tabularmark_core.arrays import Bools, Hashes
from tabularmark_core.codebook.segments import Header, pack, unpack
from tabularmark_core.errors import TabularMarkError
from tabularmark_core.running.spill import Series
from tabularmark_core.tables.cells.typed import texts_of
from tabularmark_core.tables.naming import Naming, key_columns, quoted_names
from tabularmark_core.tables.source import Piece, Source, with_partitions

ColumnSet = tuple[str, ...]  # sorted, so that moving a column changes no row
Ids = Callable[[], Iterable[pa.Array]]  # in pieces, as they take far more memory than their hashes


_BETWEEN = "\x1f"  # the cells of an id of several columns


def _joined(cells: Sequence[pa.Array]) -> pa.Array:
    if len(cells) > 1 and any(pc.any(pc.match_substring(column, _BETWEEN)).as_py() for column in cells):
        raise TabularMarkError("A `row_id` of several columns has the control character 0x1F in a cell. Take it out.")
    return pc.binary_join_element_wise(*cells, _BETWEEN)


def id_cells(ids: pa.Array, row_id: Sequence[str]) -> pa.Table:
    """Returns the columns that these ids were made of, as text. An empty cell is null."""
    if len(row_id) == 1:
        return pa.table({row_id[0]: ids})
    split = pc.split_pattern(ids, _BETWEEN)
    cells = (pc.list_element(split, at) for at in range(len(row_id)))
    return pa.table([pc.if_else(pc.equal(column, ""), None, column) for column in cells], names=list(row_id))


def ids_in(rows: pa.Table, row_id: Sequence[str]) -> pa.Array:
    return _joined([texts_of(rows[name]).fill_null("") for name in row_id])


def ids_of(ids: Ids, rows: Bools) -> Iterator[pa.Array]:
    """Yields the ids of these rows, in pieces."""
    start = 0
    for piece in ids() if rows.any() else ():
        yield piece.filter(rows[start : start + len(piece)])
        start += len(piece)


@dataclass(frozen=True, repr=False)
class _Hasher:
    """Cells are hashed as they are written. By value, 007 would be 7, and a correction of it would be lost."""

    key: str
    row_id: Sequence[str]
    column_sets: Sequence[ColumnSet]
    partitions: Sequence[str]

    def _hashes(self, texts: pa.Array) -> Hashes:
        return pd.util.hash_array(texts.to_numpy(zero_copy_only=False), hash_key=self.key, categorize=False)

    def of_rows(self, part: str, rows: pa.Table) -> tuple[pa.Array, Hashes]:
        """The ids. Then a line of keys, and a line of contents for each set of columns."""
        rows = with_partitions(rows, part, self.partitions)
        texts = {name: texts_of(rows[name]) for name in set(self.row_id).union(*self.column_sets)}
        lines = (
            pc.binary_join_element_wise(*map(texts.get, own), "\x1f", null_handling="replace", null_replacement="\0")
            for own in self.column_sets
        )
        ids = _joined([texts[name].fill_null("") for name in self.row_id])
        return ids, np.array([self._hashes(ids), *map(self._hashes, lines)])

    def of_piece(self, piece: Piece) -> list[tuple[pa.Array, Hashes]]:
        return [
            self.of_rows(part.name, own) for part in piece.parts for own in part.without_totals(part.file_batches())
        ]


@dataclass(frozen=True, repr=False)
class Fingerprints:
    """Of the source's rows, and after those of the decoys."""

    keys: Hashes
    contents: Mapping[ColumnSet, Hashes]
    ids: Ids

    @classmethod
    def of(
        cls,
        source: Source,
        decoys: Sequence[pa.Table],
        key: bytes,
        row_id: Sequence[str],
        column_sets: Sequence[ColumnSet],
    ) -> "Fingerprints":
        """`decoys` has those of each part."""
        hasher = _Hasher(keyed.derive(key, "fingerprints").hex()[:16], row_id, column_sets, source.partitions)

        def batches() -> Iterator[tuple[pa.Array, Hashes]]:
            for piece in source.pieces.each("Comparing with the last release", hasher.of_piece):
                while piece:
                    yield piece.pop(0)
            yield from (hasher.of_rows(part.name, own) for part, own in zip(source.parts, decoys, strict=True) if own)

        ids, hashes = Series[pa.Array](source.runner.spill_store()), [np.empty((1 + len(column_sets), 0), np.uint64)]
        has_gap = False
        for some, theirs in batches():
            ids.append(some)
            hashes.append(theirs)
            has_gap = has_gap or bool(pc.any(pc.equal(some, _BETWEEN * (len(row_id) - 1))).as_py())
        keys, *contents = np.concatenate(hashes, axis=1)
        if has_gap or not np.diff(np.sort(keys)).all():
            raise TabularMarkError(
                f"In {source.name}, {quoted_names(row_id)} is empty or repeated in some rows, so changes cannot say "
                "which row they mean. Give every row an id of its own."
            )
        return cls(keys, dict(zip(column_sets, contents, strict=True)), partial(iter, ids))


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
class HeldRows:
    """What one buyer has, once they have applied all their changes."""

    terms: Terms
    columns: list[str]
    days: Mapping[int, str]  # the number of each release that their rows come from, and the label of its grant
    granted: Bools  # for each row of a roster
    held: Bools  # the granted rows, but for those that are withheld and the decoys that are others'
    naming: Naming = field(default_factory=Naming)  # of its `columns`

    @classmethod
    def empty(cls, terms: Terms, columns: list[str], naming: Naming) -> "HeldRows":
        return cls(terms, columns, {}, np.zeros(0, bool), np.zeros(0, bool), naming)

    def wanted_again(self) -> "HeldRows":
        """Returns a holding in which no day counts as applied and no row as settled, so that all are sent again."""
        return replace(self, days={}, granted=np.zeros_like(self.granted))

    def packed(self) -> bytes:
        header: Header = {"terms": asdict(self.terms), "columns": self.columns, "days": [*self.days.items()]}
        header |= {"rows": len(self.held), "renamed": self.naming.names}
        return pack(header, {"bits": np.packbits([self.granted, self.held], axis=1)})

    @classmethod
    def unpacked(cls, packed: bytes, days_in_ledger: Callable[[bool], dict[int, str]]) -> "HeldRows":
        """`days_in_ledger` is asked, with whether it is of a feed, for a holding that was stored without its days."""
        header, arrays = unpack(packed)
        terms = Terms(**header["terms"] | {"row_id": key_columns(header["terms"]["row_id"])})
        days = dict(header["days"]) if "days" in header else days_in_ledger(terms.append)
        granted, held = np.unpackbits(arrays["bits"], axis=1, count=header["rows"]).view(bool)
        return cls(terms, header["columns"], days, granted, held, Naming(header.get("renamed", {})))
