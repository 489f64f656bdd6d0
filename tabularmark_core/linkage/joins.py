"""Finds a few of our rows in a large table, by joining all its rows to the kept ones on columns that are guessed.

This is deterministic linkage: rows must be equal on a key. It is cheap enough for every row of the table, where schema
matching sees only samples.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import cycle, islice

import numpy as np

from tabularmark_core.arrays import Bools, Floats, Hashes, Ints, evenly, mix, row_hashes
from tabularmark_core.codebook.kept import KeptRows
from tabularmark_core.codebook.stored import PartialHistory
from tabularmark_core.linkage.guesses import Guesses
from tabularmark_core.linkage.mapping import PROBE_ROWS, ColumnMapping, MappedColumn, most_telling
from tabularmark_core.linkage.reference import Reference
from tabularmark_core.running.threads import in_order
from tabularmark_core.tables.cells.grid import Found, Grid

_KEYS_FOR_A_GUESS = 3  # they share no unmarked column, so ids that were given anew do not hide the rows
_MOST_TWINS = 0.01  # the share of the kept rows that a key may fail to tell apart
_SLOT_BITS = 20  # the leading bits of a hash by which most rows are ruled out at one look
_MOST_IN_A_CHUNK = 1000  # the rows that one key may yield from one piece of the table
_FEWEST_ROWS = 5  # fewer kept rows hold too few marks to say anything of a buyer


@dataclass(frozen=True, repr=False)
class JoinKey:
    """Some columns of a table, with the hashes that the kept rows have in their counterparts."""

    columns: tuple[int, ...]  # of the table
    hashes: Hashes  # sorted
    slots: Bools  # for each value of the leading bits, whether any of the hashes has it

    @classmethod
    def of(cls, columns: Sequence[int], hashes: Hashes) -> "JoinKey":
        """Makes the key. It sorts `hashes` in place, and keeps them."""
        hashes.sort()
        slots = np.zeros(1 << _SLOT_BITS, bool)
        slots[hashes >> np.uint64(64 - _SLOT_BITS)] = True
        return cls(tuple(columns), hashes, slots)

    def rows_in(self, cells: Floats) -> Ints:
        """Returns the rows that equal a kept row on this key, in `cells` of shape (rows, columns). Repeats are cut."""
        hashes = row_hashes(cells[:, self.columns])
        possible = np.flatnonzero(self.slots.take((hashes >> np.uint64(64 - _SLOT_BITS)).view(np.int64)))
        distinct, first = np.unique(hashes[possible], return_index=True)
        is_kept = self.hashes.take(np.searchsorted(self.hashes, distinct), mode="clip") == distinct
        return np.asarray(possible[first[is_kept]])


def join_keys(reference: Reference, table: Grid, known: ColumnMapping | None = None) -> list[JoinKey]:
    """Returns the keys to join on: that of a `known` mapping, or else some for the guesses by names and by values.

    They find kept rows as they are and as marked. Of a large codebook they find only those that show a mark.
    """
    keys: list[Sequence[MappedColumn]] = []
    if known:
        keys.append(known.used)
    else:
        for guess in Guesses(reference, table, PROBE_ROWS).plain():
            keys += _keys_under(reference, guess)
    distinct_keys = dict.fromkeys(tuple(sorted((column.source, column.suspect) for column in key)) for key in keys)
    sides = [tuple(zip(*pairs, strict=True)) for pairs in distinct_keys]  # each key's source and table columns
    if not sides:
        return []

    history = reference.history
    if not isinstance(history, PartialHistory):
        return [JoinKey.of(columns, _hashes(reference.kept, sources, only_marks=False)) for sources, columns in sides]

    def hashes_in(run: Ints) -> list[Hashes]:
        kept = history.stored.read(run).kept
        return [_hashes(kept, sources, only_marks=True) for sources, _ in sides]

    by_slab = in_order(hashes_in, history.stored.runs(history.stored.segments))
    by_key = zip(*by_slab, strict=True)
    joined = [JoinKey.of(columns, np.concatenate(parts)) for (_, columns), parts in zip(sides, by_key, strict=True)]
    return [key for key in joined if len(key.hashes)]


def _keys_under(reference: Reference, guess: Sequence[MappedColumn]) -> Iterator[list[MappedColumn]]:
    """Yields a few short keys, and then one of all the telling columns.

    A short key has a marked column, and as many of the most telling ones that are left as it takes to single a row out.
    """
    rows = reference.original[reference.latest]
    most_twins = _MOST_TWINS * len(rows) * len(reference.history.sample) / reference.size
    columns = most_telling(reference, guess)
    starts = [[column] for column in columns if reference.has_keys[column.source]] or [[]]
    # One iterator serves all the keys, so each goes on where the one before it stopped.
    unmarked = (column for column in columns if not reference.has_keys[column.source])

    for start in islice(cycle(starts), _KEYS_FOR_A_GUESS):
        key = list(start)
        hashes = row_hashes(rows[:, [column.source for column in key]])
        for column in unmarked:
            key.append(column)
            hashes = mix(hashes, np.fmin(rows[:, column.source], np.inf))
            twins = (np.diff(np.sort(hashes)) == 0).sum()
            if twins <= most_twins:
                yield key
                break
    if len(columns) > 1:
        yield columns


def _hashes(kept: KeptRows, sources: Sequence[int], only_marks: bool) -> Hashes:
    """Hashes kept rows in these columns, as they are and as marked. `only_marks` keeps just marked rows and decoys."""
    original = row_hashes(kept.rows[:, sources])
    marked = row_hashes(np.array([kept.marked[source] for source in sources]).T)
    return np.append(original[kept.is_decoy] if only_marks else original, marked[marked != original])


def rows_joined(table: Grid, keys: Sequence[JoinKey]) -> Iterator[Grid | None]:
    """Yields for each key the rows that it finds, or None if they are very few. It takes one pass for all keys."""
    if not keys:
        return
    pieces = list(table.search(partial(_join, keys)))
    numbers = np.concatenate([rows for rows, _, _ in pieces])
    found_by = np.concatenate([key_numbers for _, key_numbers, _ in pieces])
    for key_number in range(len(keys)):
        rows = numbers[found_by == key_number]
        if len(rows) < _FEWEST_ROWS:
            yield None
        else:
            yield Grid.of(table.names, table.take(rows[evenly(len(rows), table.sample_rows)]))


def _join(keys: Sequence[JoinKey], cells: Floats) -> Found:
    """Returns the rows that any key finds in a piece of the table, that key's number for each, and unused zeros."""
    rows_by_key = []
    for key in keys:
        rows = key.rows_in(cells)
        rows_by_key.append(rows[evenly(len(rows), _MOST_IN_A_CHUNK)])
    key_numbers = np.repeat(np.arange(len(keys)), [len(rows) for rows in rows_by_key])
    return np.concatenate(rows_by_key), key_numbers, np.zeros(len(key_numbers))
