"""Each row of a release as its id and two hashes: a key, of the id, and a content, of some of its columns."""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from tabularmark_core import keyed
from tabularmark_core.arrays import Bools, Hashes
from tabularmark_core.errors import TabularMarkError
from tabularmark_core.running.spill import Series
from tabularmark_core.tables.cells.texts import texts_of
from tabularmark_core.tables.naming import quoted_names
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
