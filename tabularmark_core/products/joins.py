"""Joins tables by their foreign keys: for each row, the row that it refers to."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import partial, reduce
from itertools import chain

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from tabularmark_core.arrays import Bools, Floats, Ints, spans
from tabularmark_core.constraints.relations import ForeignKey
from tabularmark_core.tables.base import find_column
from tabularmark_core.tables.cells.encoder import encode_column
from tabularmark_core.tables.cells.typed import texts_of
from tabularmark_core.tables.cells.values import Reading, is_empty
from tabularmark_core.tables.source import Piece, Source, with_partitions

NO_KEY, ORPHAN = -1, -2  # in place of a parent's row: the key is empty, or no row has it
_BETWEEN = "\x1f"
_WHOLE = r"^(-?\d+)\.0+$"  # pandas writes 7 as 7.0 once its column has a gap


def key_texts(rows: pa.Table, columns: Sequence[str]) -> pa.Array:
    """Keys are compared as text, so 007 is not 7. Null where any of the columns is blank."""
    cells = (pc.utf8_trim_whitespace(texts_of(rows[name])) for name in columns)
    cells = (pc.replace_substring_regex(own, _WHOLE, r"\1") if _has_a_point(own) else own for own in cells)
    return pc.binary_join_element_wise(*(pc.if_else(pc.equal(own, ""), None, own) for own in cells), _BETWEEN)


def _has_a_point(texts: pa.Array) -> bool:
    return bool(pc.any(pc.match_substring(texts, ".0")).as_py())


def _keys_in(columns: Sequence[str], partitions: Sequence[str], piece: Piece) -> list[pa.Array]:
    batches = (with_partitions(own, part.name, partitions) for part in piece.parts for own in piece.batches_of(part))
    return [key_texts(batch, columns) for batch in batches]


def keys_of(source: Source, columns: Sequence[str]) -> pa.ChunkedArray:
    for name in columns:
        find_column(name, [*source.names, *source.partitions], source.name)
    work = partial(_keys_in, columns, [name for name in source.partitions if name in columns])
    return pa.chunked_array(chain.from_iterable(source.pieces.each("Reading keys", work)), pa.string())


def _values_in(name: str, reading: Reading, piece: Piece) -> Floats:
    return np.concatenate([np.empty(0), *(encode_column(batch[name], reading) for batch in piece.batches())])


def values_of(source: Source, name: str) -> Floats:
    """A whole column, encoded."""
    work = partial(_values_in, name, source.readings[find_column(name, source.names, source.name)])
    return np.concatenate(list(source.pieces.each("Reading related columns", work)))


def parents_of(keys: pa.ChunkedArray, known: pa.ChunkedArray) -> Ints:
    """A key such as NA is Namibia where a parent has it, and is otherwise empty."""
    parents = np.array(pc.index_in(keys, known, skip_nulls=True).fill_null(ORPHAN), np.int64)
    cells = pc.split_pattern(keys.take(lost := np.flatnonzero(parents < 0)).combine_chunks().fill_null(""), _BETWEEN)
    parents[lost[np.asarray(pc.list_parent_indices(cells))[is_empty(cells.flatten())]]] = NO_KEY
    return parents


@dataclass(frozen=True, repr=False)
class Join:
    key: ForeignKey
    parents: Ints  # for each row of the child
    parent_rows: int
    repeats: int = 0  # rows of the parent whose key an earlier one has

    @classmethod
    def of(cls, key: ForeignKey, sources: Mapping[str, Source]) -> "Join":
        known = keys_of(sources[key.parent], key.parent_columns)
        repeats = len(known) - known.null_count - pc.count_distinct(known).as_py()
        return cls(key, parents_of(keys_of(sources[key.child], key.columns), known), len(known), repeats)

    @property
    def orphans(self) -> int:
        return int(np.count_nonzero(self.parents == ORPHAN))

    def down(self, values: Floats) -> Floats:
        """For each row of the child, its parent's value; NaN without one."""
        return np.asarray(np.append(values, [np.nan, np.nan])[self.parents])

    def has_parent_in(self, rows: Bools) -> Bools:
        return np.asarray(np.append(rows, [False, False])[self.parents])

    def has_children(self, rows: Bools) -> Bools:
        """For each row of the parent, whether any of these rows refers to it."""
        return np.bincount(self.parents[rows & (self.parents >= 0)], minlength=self.parent_rows) > 0

    def children_of(self, rows: Ints) -> tuple[Ints, Ints]:
        """The children of these rows, which may repeat, and for each its parent's place among them."""
        is_wanted = np.bincount(rows, minlength=self.parent_rows) > 0
        children = np.flatnonzero(self.has_parent_in(is_wanted))
        children = children[np.argsort(self.parents[children], kind="stable")]
        counts = np.bincount(self.parents[children], minlength=self.parent_rows)
        found = children[spans((counts.cumsum() - counts)[rows], counts[rows])]
        return found, np.repeat(np.arange(len(rows)), counts[rows])


def granted_through(
    table: str, joins: Sequence[Join], own: Mapping[str, Bools], path: Sequence[str] = ()
) -> Bools | None:
    """The rows whose parents, and theirs, are all granted. `own` has the tables with conditions. None: no limit.

    A row without a parent is not known to meet that parent's conditions, so it is not granted.
    """
    limits, path = [], [*path, table]
    for join in (join for join in joins if join.key.child == table and join.key.parent not in path):
        of_parent = own.get(join.key.parent), granted_through(join.key.parent, joins, own, path)
        limits += [join.has_parent_in(rows) for rows in of_parent if rows is not None]
    return reduce(np.logical_and, limits) if limits else None
