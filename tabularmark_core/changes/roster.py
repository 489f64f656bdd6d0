"""The rows that buyers of changes were last compared with, and which of them each buyer has.

Rows are compared by their fingerprints: the id and two hashes, a key of the id and a content of some of the columns. A
roster holds those for all buyers, and `HeldRows` adds two bits for each row of it for one buyer.
"""

from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from dataclasses import asdict, dataclass, field, replace
from functools import partial
from itertools import chain
from typing import Any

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
Ids = Callable[[], Iterable[pa.Array]]  # yields ids in pieces, as they take far more memory than their hashes
_ReleaseNumbers = np.typing.NDArray[np.int32]

OUTDATED = ""  # stands in place of a grant's label, for a held day that has to be read again

_SEPARATOR = "\x1f"  # stands between the cells of an id of several columns, and between those that are hashed
_SEGMENT_ROWS = 250_000
_STORED_ARRAYS = ("keys", "contents", "first", "last")  # the fields of a roster that a segment holds as they are


def ids_in(rows: pa.Table, row_id: Sequence[str]) -> pa.Array:
    """Returns each row's id as one text."""
    return _joined_ids([texts_of(rows[name]).fill_null("") for name in row_id])


def _joined_ids(columns: Sequence[pa.Array]) -> pa.Array:
    if len(columns) > 1 and any(pc.any(pc.match_substring(column, _SEPARATOR)).as_py() for column in columns):
        raise TabularMarkError("A `row_id` of several columns has the control character 0x1F in a cell. Take it out.")
    return pc.binary_join_element_wise(*columns, _SEPARATOR)


def id_cells(ids: pa.Array, row_id: Sequence[str]) -> pa.Table:
    """Returns the columns that these ids were made of, as text. An empty cell is null."""
    if len(row_id) == 1:
        return pa.table({row_id[0]: ids})
    split = pc.split_pattern(ids, _SEPARATOR)
    columns = []
    for index in range(len(row_id)):
        cells = pc.list_element(split, index)
        columns.append(pc.if_else(pc.equal(cells, ""), None, cells))
    return pa.table(columns, names=list(row_id))


def ids_of(ids: Ids, rows: Bools) -> Iterator[pa.Array]:
    """Yields the ids of these rows, in pieces. Without any row, no id is read."""
    if not rows.any():
        return
    start = 0
    for piece in ids():
        yield piece.filter(rows[start : start + len(piece)])
        start += len(piece)


@dataclass(frozen=True, repr=False)
class _Hasher:
    """Hashes cells as they are written. By value, 007 would be 7, and a correction of it would be lost."""

    key: str
    row_id: Sequence[str]
    column_sets: Sequence[ColumnSet]
    partitions: Sequence[str]  # the columns whose values stand in a part's path

    def of_rows(self, part: str, rows: pa.Table) -> tuple[pa.Array, Hashes]:
        """Returns the rows' ids, and their hashes in the shape (1 + column sets, rows): the keys, then the contents."""
        rows = with_partitions(rows, part, self.partitions)
        texts = {name: texts_of(rows[name]) for name in set(self.row_id).union(*self.column_sets)}
        ids = _joined_ids([texts[name].fill_null("") for name in self.row_id])
        hashes = [self._hashes(ids)]
        for names in self.column_sets:
            columns = [texts[name] for name in names]
            lines = pc.binary_join_element_wise(*columns, _SEPARATOR, null_handling="replace", null_replacement="\0")
            hashes.append(self._hashes(lines))
        return ids, np.array(hashes)

    def of_piece(self, piece: Piece) -> list[tuple[pa.Array, Hashes]]:
        """Returns `of_rows` for each batch of the piece."""
        batches = []
        for part in piece.parts:
            for rows in part.without_totals(part.file_batches()):
                batches.append(self.of_rows(part.name, rows))
        return batches

    def _hashes(self, texts: pa.Array) -> Hashes:
        return pd.util.hash_array(texts.to_numpy(zero_copy_only=False), hash_key=self.key, categorize=False)


@dataclass(frozen=True, repr=False)
class Fingerprints:
    """The ids and hashes of a release's rows: first the source's, and after those the decoys."""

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
        """Hashes every row, and raises if an id is empty or repeated. `decoys` has a table for each part."""
        hash_key = keyed.derive(key, "fingerprints").hex()[:16]  # pandas takes a key of 16 characters
        hasher = _Hasher(hash_key, row_id, column_sets, source.partitions)

        def batches() -> Iterator[tuple[pa.Array, Hashes]]:
            for piece in source.pieces.each("Comparing with the last release", hasher.of_piece):
                while piece:  # each batch is let go once it is stored
                    yield piece.pop(0)
            for part, part_decoys in zip(source.parts, decoys, strict=True):
                if part_decoys:
                    yield hasher.of_rows(part.name, part_decoys)

        ids = Series[pa.Array](source.runner.spill_store())
        hashes = [np.empty((1 + len(column_sets), 0), np.uint64)]
        empty_id = _SEPARATOR * (len(row_id) - 1)
        has_empty_id = False
        for batch_ids, batch_hashes in batches():
            ids.append(batch_ids)
            hashes.append(batch_hashes)
            has_empty_id = has_empty_id or bool(pc.any(pc.equal(batch_ids, empty_id)).as_py())
        keys, *contents = np.concatenate(hashes, axis=1)
        hashes.clear()
        ascending = np.sort(keys)
        if has_empty_id or (ascending[1:] == ascending[:-1]).any():
            raise TabularMarkError(
                f"In {source.name}, {quoted_names(row_id)} is empty or repeated in some rows, so changes cannot say "
                "which row they mean. Give every row an id of its own."
            )
        return cls(keys, dict(zip(column_sets, contents, strict=True)), partial(iter, ids))


@dataclass(frozen=True, repr=False)
class Roster:
    """The fingerprints of the rows that are due. Of a feed, it has the rows of all days.

    It has no cell but the ids, which a delete has to name. Each array has the shape (rows,).
    """

    keys: Hashes
    contents: Hashes
    first: _ReleaseNumbers  # the number of the release that brought each row ...
    last: _ReleaseNumbers  # ... and of the one that decides it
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
            for piece in self.ids():
                yield pc.if_else(rows[start : start + len(piece)], "", piece)
                start += len(piece)

        return replace(self, ids=ids)

    @staticmethod
    def joined(parts: Sequence["Roster"]) -> "Roster":
        parts = [part for part in parts if len(part)]
        if len(parts) < 2:
            return parts[0] if parts else Roster.empty()
        return Roster(
            keys=np.concatenate([part.keys for part in parts]),
            contents=np.concatenate([part.contents for part in parts]),
            first=np.concatenate([part.first for part in parts]),
            last=np.concatenate([part.last for part in parts]),
            ids=lambda: chain.from_iterable(part.ids() for part in parts),
        )

    def segments(self) -> Iterator[bytes]:
        """Yields the roster in its stored form. A segment has its ids as their lengths and their joined bytes."""
        for number, ids in enumerate(_in_segments(self.ids())):
            rows = slice(number * _SEGMENT_ROWS, (number + 1) * _SEGMENT_ROWS)
            arrays = {name: getattr(self, name)[rows] for name in _STORED_ARRAYS}
            _, offset_buffer, text_buffer = ids.buffers()
            offsets = np.frombuffer(offset_buffer, np.int32)[ids.offset : ids.offset + len(ids) + 1]
            texts = np.frombuffer(text_buffer or b"", np.uint8)[offsets[0] : offsets[-1]]
            yield pack({}, {**arrays, "lengths": np.diff(offsets), "ids": texts})

    @classmethod
    def from_segments(cls, segments: Callable[[], Iterable[bytes]]) -> "Roster":
        """Reads a stored roster. The ids are not held, so `segments` is called again whenever they are needed."""
        pieces: dict[str, list[np.typing.NDArray[Any]]] = {name: [] for name in _STORED_ARRAYS}
        for segment in segments():
            _, arrays = unpack(segment)
            for name in _STORED_ARRAYS:
                pieces[name].append(arrays[name].copy())  # a view would keep the segment's ids in memory
        return cls(
            keys=np.concatenate(pieces["keys"]),
            contents=np.concatenate(pieces["contents"]),
            first=np.concatenate(pieces["first"]),
            last=np.concatenate(pieces["last"]),
            ids=lambda: map(_ids_in_segment, segments()),
        )


def _in_segments(pieces: Iterable[pa.Array]) -> Iterator[pa.Array]:
    """Yields the ids again, cut to the size of a segment. There is at least one, which may be empty."""
    held = pa.array([], pa.string())
    for piece in pieces:
        held = pa.concat_arrays([held, piece])
        while len(held) > _SEGMENT_ROWS:
            yield held[:_SEGMENT_ROWS]
            held = held[_SEGMENT_ROWS:]
    yield held


def _ids_in_segment(segment: bytes) -> pa.Array:
    _, arrays = unpack(segment)
    offsets = np.append(0, arrays["lengths"].cumsum()).astype(np.int32)
    return pa.StringArray.from_buffers(len(offsets) - 1, pa.py_buffer(offsets), pa.py_buffer(arrays["ids"]))


@dataclass(frozen=True)
class Terms:
    """How a buyer's rows are known, and what they look like. Changes can only build on the same terms."""

    row_id: tuple[str, ...]  # the identities of its columns
    append: bool
    format: str
    place: str

    def builds_on(self, before: "Terms") -> bool:
        """Says whether changes under these terms can follow a delivery under those `before`.

        A table can go on as a feed. A feed cannot go on as a table, as it may have forgotten the ids to delete.
        """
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
        """Returns these rows with no day counted as applied and no row as settled, so that all are sent again."""
        return replace(self, days={}, granted=np.zeros_like(self.granted))

    def compared_again(self, days: Collection[int]) -> "HeldRows":
        """Returns these rows with some days to be read again. Of those, only rows that differ are then sent."""
        return replace(self, days={day: OUTDATED if day in days else label for day, label in self.days.items()})

    def packed(self) -> bytes:
        header: Header = {
            "terms": asdict(self.terms),
            "columns": self.columns,
            "days": list(self.days.items()),
            "rows": len(self.held),
            "renamed": self.naming.names,
        }
        return pack(header, {"bits": np.packbits([self.granted, self.held], axis=1)})

    @classmethod
    def unpacked(cls, packed: bytes, days_in_ledger: Callable[[bool], dict[int, str]]) -> "HeldRows":
        """Reads what `packed` wrote. If that lacks its days, `days_in_ledger` is asked, with whether it is a feed."""
        header, arrays = unpack(packed)
        stored_terms = header["terms"]
        terms = Terms(**{**stored_terms, "row_id": key_columns(stored_terms["row_id"])})
        days = dict(header["days"]) if "days" in header else days_in_ledger(terms.append)
        granted, held = np.unpackbits(arrays["bits"], axis=1, count=header["rows"]).view(bool)
        return cls(terms, header["columns"], days, granted, held, Naming(header.get("renamed", {})))
