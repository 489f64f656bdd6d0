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

# These stand in place of a parent's row. As indexes, they pick the two items that `Join` appends to an array.
NO_KEY = -1  # the key is empty
ORPHAN = -2  # no row has the key

_SEPARATOR = "\x1f"  # between the columns of a key
_WHOLE_WITH_POINT = r"^(-?\d+)\.0+$"  # pandas writes 7 as 7.0 once its column has a gap


def key_texts(rows: pa.Table, columns: Sequence[str]) -> pa.Array:
    """Returns each row's key as one text, or null where any of its columns is blank.

    Keys are compared as text, so 007 is not 7.
    """
    parts = []
    for name in columns:
        texts = pc.utf8_trim_whitespace(texts_of(rows[name]))
        if _has_a_point(texts):
            texts = pc.replace_substring_regex(texts, _WHOLE_WITH_POINT, r"\1")
        parts.append(pc.if_else(pc.equal(texts, ""), None, texts))
    return pc.binary_join_element_wise(*parts, _SEPARATOR)


def _has_a_point(texts: pa.Array) -> bool:
    return bool(pc.any(pc.match_substring(texts, ".0")).as_py())


def _keys_in(columns: Sequence[str], partitions: Sequence[str], piece: Piece) -> list[pa.Array]:
    keys = []
    for part in piece.parts:
        for batch in piece.batches_of(part):
            keys.append(key_texts(with_partitions(batch, part.name, partitions), columns))
    return keys


def keys_of(source: Source, columns: Sequence[str]) -> pa.ChunkedArray:
    """Reads the key of every row of a source. A column of it may be a partition, which stands in the parts' paths."""
    for name in columns:
        find_column(name, [*source.names, *source.partitions], source.name)  # refuses a name that is not there
    work = partial(_keys_in, columns, [name for name in source.partitions if name in columns])
    return pa.chunked_array(chain.from_iterable(source.pieces.each("Reading keys", work)), pa.string())


def _values_in(name: str, reading: Reading, piece: Piece) -> Floats:
    return np.concatenate([np.empty(0), *(encode_column(batch[name], reading) for batch in piece.batches())])


def values_of(source: Source, name: str) -> Floats:
    """Reads a whole column of a source, as encoded cells."""
    work = partial(_values_in, name, source.readings[find_column(name, source.names, source.name)])
    return np.concatenate(list(source.pieces.each("Reading related columns", work)))


def parents_of(keys: pa.ChunkedArray, known: pa.ChunkedArray) -> Ints:
    """Returns the index in `known` of each key, or else NO_KEY or ORPHAN.

    A key such as NA is Namibia where a parent has it, and is otherwise empty.
    """
    parents = np.array(pc.index_in(keys, known, skip_nulls=True).fill_null(ORPHAN), np.int64)
    unmatched = np.flatnonzero(parents < 0)
    cells = pc.split_pattern(keys.take(unmatched).combine_chunks().fill_null(""), _SEPARATOR)
    row_of_cell = unmatched[np.asarray(pc.list_parent_indices(cells))]
    parents[row_of_cell[is_empty(cells.flatten())]] = NO_KEY
    return parents


@dataclass(frozen=True, repr=False)
class Join:
    """A foreign key, with the row that each of the child's rows refers to."""

    key: ForeignKey
    parents: Ints  # for each row of the child: its parent's index, NO_KEY or ORPHAN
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
        """Takes a value for each row of the parent, and returns that of each child's parent, or NaN without one."""
        return np.asarray(np.append(values, [np.nan, np.nan])[self.parents])

    def has_parent_in(self, rows: Bools) -> Bools:
        """Says for each row of the child whether its parent is true in `rows`."""
        return np.asarray(np.append(rows, [False, False])[self.parents])

    def has_children(self, rows: Bools) -> Bools:
        """Says for each row of the parent whether any child that is true in `rows` refers to it."""
        return np.bincount(self.parents[rows & (self.parents >= 0)], minlength=self.parent_rows) > 0

    def children_of(self, rows: Ints) -> tuple[Ints, Ints]:
        """Returns the children of these parents, which may repeat, and for each child its parent's index in `rows`."""
        is_wanted = np.bincount(rows, minlength=self.parent_rows) > 0
        children = np.flatnonzero(self.has_parent_in(is_wanted))
        children = children[np.argsort(self.parents[children], kind="stable")]
        counts = np.bincount(self.parents[children], minlength=self.parent_rows)
        starts = counts.cumsum() - counts
        return children[spans(starts[rows], counts[rows])], np.repeat(np.arange(len(rows)), counts[rows])


def granted_through(
    table: str, joins: Sequence[Join], meeting: Mapping[str, Bools], path: Sequence[str] = ()
) -> Bools | None:
    """Says for each row of a table whether its parents, and theirs, are all granted. None means no limit.

    `meeting` has, for each table with conditions, the rows that meet them. A row without a parent is not known to meet
    that parent's conditions, so it is not granted. `path` has the tables on the way here, as keys may run in a circle.
    """
    path = [*path, table]
    limits = []
    for join in joins:
        parent = join.key.parent
        if join.key.child != table or parent in path:
            continue
        for granted in (meeting.get(parent), granted_through(parent, joins, meeting, path)):
            if granted is not None:
                limits.append(join.has_parent_in(granted))
    return reduce(np.logical_and, limits) if limits else None
