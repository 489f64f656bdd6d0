"""Finds a few of our rows in a large table, by joining all its rows to the kept ones on columns that are guessed."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import cycle, islice

import numpy as np

from tabularmark_core.arrays import Bools, Floats, Hashes, Ints, evenly, mix, row_hashes
from tabularmark_core.linkage.guesses import Guesses
from tabularmark_core.linkage.mapping import PROBE_ROWS, MappedColumn, most_telling
from tabularmark_core.linkage.reference import Reference
from tabularmark_core.tables.cells.grid import Found, Grid

_KEYS_FOR_A_GUESS = 3  # they share no unmarked column, so ids that were given anew do not hide the rows
_MOST_TWINS = 0.01  # of the kept rows, that a key may fail to tell apart
_SLOT_BITS = 20
_MOST_IN_A_CHUNK = 1000
_FEWEST_ROWS = 5  # fewer kept rows hold too few marks to say anything of a buyer


@dataclass(frozen=True, repr=False)
class JoinKey:
    columns: tuple[int, ...]  # of the table
    hashes: Hashes  # of the kept rows in those columns, as they are and as marked; sorted
    slots: Bools  # which leading bits any of them has. That rules most rows out at one look

    @classmethod
    def of(cls, reference: Reference, pairs: Sequence[tuple[int, int]]) -> "JoinKey":
        """`pairs` are a column of ours and one of the table."""
        sources, columns = zip(*pairs, strict=True)
        versions = reference.original[:, sources], np.array([reference.marked[at] for at in sources]).T
        hashes, slots = np.sort(np.concatenate(list(map(row_hashes, versions)))), np.zeros(1 << _SLOT_BITS, bool)
        slots[hashes >> np.uint64(64 - _SLOT_BITS)] = True
        return cls(columns, hashes[np.append(True, hashes[1:] != hashes[:-1])], slots)

    def rows_in(self, cells: Floats) -> Ints:
        """One for each kept row that they have."""
        hashes = row_hashes(cells[:, self.columns])
        near = np.flatnonzero(self.slots.take((hashes >> np.uint64(64 - _SLOT_BITS)).view(np.int64)))
        wanted, first = np.unique(hashes[near], return_index=True)
        return np.asarray(near[first[self.hashes.take(np.searchsorted(self.hashes, wanted), mode="clip") == wanted]])


def _keys_under(reference: Reference, guess: Sequence[MappedColumn]) -> Iterator[list[MappedColumn]]:
    """Each has a marked column, and as many of the most telling ones that are left as it takes to single a row out."""
    some, columns = (
        reference.original[reference.history.last == reference.history.last.max()],
        most_telling(reference, guess),
    )
    marked = [[column] for column in columns if reference.has_keys[column.source]] or [[]]
    others = (column for column in columns if not reference.has_keys[column.source])

    for key in map(list, islice(cycle(marked), _KEYS_FOR_A_GUESS)):
        hashes = row_hashes(some[:, [column.source for column in key]])
        for column in others:
            key, hashes = [*key, column], mix(hashes, np.fmin(some[:, column.source], np.inf))
            if (np.diff(np.sort(hashes)) == 0).sum() <= _MOST_TWINS * len(some):
                yield key
                break
    if len(columns) > 1:
        yield columns


def join_keys(reference: Reference, table: Grid) -> list[JoinKey]:
    """Under the guess by names, and the guess by the values in each column."""
    keys = (key for guess in Guesses(reference, table, PROBE_ROWS).plain() for key in _keys_under(reference, guess))
    pairs = dict.fromkeys(tuple(sorted((column.source, column.suspect) for column in key)) for key in keys)
    return [JoinKey.of(reference, own) for own in pairs]


def _join(keys: Sequence[JoinKey], cells: Floats) -> Found:
    """The rows that any key finds, and that key's number."""
    found = [rows[evenly(len(rows), _MOST_IN_A_CHUNK)] for rows in (key.rows_in(cells) for key in keys)]
    rows = np.concatenate(found)
    return rows, np.repeat(np.arange(len(keys)), list(map(len, found))), np.zeros(len(rows))


def rows_joined(table: Grid, keys: Sequence[JoinKey]) -> Iterator[Grid | None]:
    """For each key, the rows that it finds, unless they are very few. It takes one pass for all."""
    if keys:
        numbers, by_key, _ = map(np.concatenate, zip(*table.search(partial(_join, keys)), strict=True))
        for own in (numbers[by_key == at] for at in range(len(keys))):
            yield Grid.of(table.names, table.take(own)) if len(own) >= _FEWEST_ROWS else None
