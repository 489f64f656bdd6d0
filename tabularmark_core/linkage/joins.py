"""Finds a few of our rows in a large table, by joining all its rows to the kept ones on columns that are guessed."""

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
_MOST_TWINS = 0.01  # of the kept rows, that a key may fail to tell apart
_SLOT_BITS = 20
_MOST_IN_A_CHUNK = 1000
_FEWEST_ROWS = 5  # fewer kept rows hold too few marks to say anything of a buyer


@dataclass(frozen=True, repr=False)
class JoinKey:
    columns: tuple[int, ...]  # of the table
    hashes: Hashes  # of the kept rows in those columns; sorted
    slots: Bools  # which leading bits any of them has. That rules most rows out at one look

    @classmethod
    def of(cls, columns: Sequence[int], hashes: Hashes) -> "JoinKey":
        hashes.sort()
        slots = np.zeros(1 << _SLOT_BITS, bool)
        slots[hashes >> np.uint64(64 - _SLOT_BITS)] = True
        return cls(tuple(columns), hashes, slots)

    def rows_in(self, cells: Floats) -> Ints:
        """One for each kept row that they have."""
        hashes = row_hashes(cells[:, self.columns])
        near = np.flatnonzero(self.slots.take((hashes >> np.uint64(64 - _SLOT_BITS)).view(np.int64)))
        wanted, first = np.unique(hashes[near], return_index=True)
        return np.asarray(near[first[self.hashes.take(np.searchsorted(self.hashes, wanted), mode="clip") == wanted]])


def _keys_under(reference: Reference, guess: Sequence[MappedColumn]) -> Iterator[list[MappedColumn]]:
    """Each has a marked column, and as many of the most telling ones that are left as it takes to single a row out."""
    some, columns = reference.original[reference.latest], most_telling(reference, guess)
    marked = [[column] for column in columns if reference.has_keys[column.source]] or [[]]
    others = (column for column in columns if not reference.has_keys[column.source])
    most_twins = _MOST_TWINS * len(some) * len(reference.history.sample) / reference.size

    for key in map(list, islice(cycle(marked), _KEYS_FOR_A_GUESS)):
        hashes = row_hashes(some[:, [column.source for column in key]])
        for column in others:
            key, hashes = [*key, column], mix(hashes, np.fmin(some[:, column.source], np.inf))
            if (np.diff(np.sort(hashes)) == 0).sum() <= most_twins:
                yield key
                break
    if len(columns) > 1:
        yield columns


def _hashes(kept: KeptRows, sources: Sequence[int], only_marks: bool) -> Hashes:
    original, marked = row_hashes(kept.rows[:, sources]), row_hashes(np.array([kept.marked[at] for at in sources]).T)
    return np.append(original[kept.is_decoy] if only_marks else original, marked[marked != original])


def join_keys(reference: Reference, table: Grid, known: ColumnMapping | None = None) -> list[JoinKey]:
    """Under a mapping that is `known`, or else the guess by names, and the guess by the values in each column.

    They find kept rows as they are and as marked. Of a large codebook they find only those that show a mark.
    """
    guessed = (key for guess in Guesses(reference, table, PROBE_ROWS).plain() for key in _keys_under(reference, guess))
    keys = [known.used] if known else guessed
    pairs = dict.fromkeys(tuple(sorted((column.source, column.suspect) for column in key)) for key in keys)
    sides = [tuple(zip(*own, strict=True)) for own in pairs]
    if not isinstance(history := reference.history, PartialHistory):
        return [JoinKey.of(theirs, _hashes(reference.kept, ours, only_marks=False)) for ours, theirs in sides]

    def in_slab(run: Ints) -> list[Hashes]:
        kept = history.stored.read(run).kept
        return [_hashes(kept, ours, only_marks=True) for ours, _ in sides]

    by_key = zip(*in_order(in_slab, history.stored.runs(history.stored.segments) if sides else ()), strict=True)
    joined = (JoinKey.of(theirs, np.concatenate(own)) for (_, theirs), own in zip(sides, by_key, strict=True))
    return [key for key in joined if len(key.hashes)]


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
            yield (
                Grid.of(table.names, table.take(own[evenly(len(own), table.sample_rows)]))
                if len(own) >= _FEWEST_ROWS
                else None
            )
