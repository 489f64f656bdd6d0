"""Turns a release's codebook into segments, a partition at a time. Rows that the last release has are not written again."""

import secrets

import numpy as np

from tabularmark_core.arrays import Bools, Hashes, Ints, lookup
from tabularmark_core.codebook.codebook import Codebook, Record
from tabularmark_core.codebook.marks import Metadata, Pool
from tabularmark_core.codebook.segments import SEGMENT_CELLS, pack_places, pack_rows
from tabularmark_core.embedding.selection import Chosen
from tabularmark_core.running.runner import Runner
from tabularmark_core.running.spill import Series

_PLACES_IN_A_SEGMENT = SEGMENT_CELLS // 2


class CodebookWriter:
    """What one release adds to a vault. Its segments wait on one of the runner's spill stores.

    Until it is finished, rows are numbered as in the last release, and new ones after all of those.
    """

    def __init__(self, runner: Runner, previous: Codebook | None = None) -> None:
        self._runner, self._spill_store = runner, runner.spill_store()
        self._previous = previous if previous and previous.record.inline is None else None
        self._still_there = np.zeros(self._previous.rows if self._previous else 0, bool)
        self._sizes: dict[str, int] = {}  # of the new segments of rows
        self._places = Series[tuple[Ints, Ints]](runner.spill_store())  # of each partition: where which rows stand
        self._marked = Series[tuple[Hashes, Ints]](runner.spill_store())  # and its marked rows' words and numbers
        self._outline: Metadata | None = None
        self.segments: list[str] = []
        self.marks = 0

    def _write(self, segment: bytes) -> str:
        self.segments.append(name := secrets.token_hex(12))
        self._spill_store[name] = segment
        return name

    def read(self, name: str) -> bytes:
        if self._previous and name in self._previous.record.row_segments:
            return self._previous.read(name)
        return bytes(self._spill_store[name])

    def add(self, chosen: Chosen) -> None:
        pool, numbers = chosen.pool, self._numbers(chosen.pool)
        again = np.full(len(chosen.words_again), -1)
        for words, earlier in self._marked if len(again) else ():
            at = lookup(words, chosen.words_again)
            again[at >= 0] = earlier[at[at >= 0]]
        order = np.argsort(np.append(chosen.places_again[again >= 0], pool.places), kind="stable")
        places = np.append(chosen.places_again[again >= 0], pool.places)  # a decoy stays below the row of its place
        self._places.append((places[order], np.append(again[again >= 0], numbers[pool.place_rows])[order]))
        self._marked.append((pool.identities[pool.place_rows, 0], numbers[pool.place_rows]))
        self._outline, self.marks = pool.metadata, self.marks + len(pool)

    def _numbers(self, pool: Pool) -> Ints:
        """Writes the rows that the last release does not have with the same values and marks."""
        numbers = np.full(len(pool.rows), -1)
        if self._previous and self._previous.metadata.names == pool.names:
            before, their_numbers = self._previous.rows_with(pool.identities)
            numbers = np.append(their_numbers, -1)[lookup(before.versions(), pool.versions())]
            self._still_there[numbers[numbers >= 0]] = True
        new, most = np.flatnonzero(numbers < 0), max(SEGMENT_CELLS // len(pool.names), 1)
        numbers[new] = len(self._still_there) + sum(self._sizes.values()) + np.arange(len(new))
        for rows in (new[start : start + most] for start in range(0, len(new), most)):
            self._sizes[self._write(pack_rows(pool.take(rows)))] = len(rows)
        return numbers

    def finish(self) -> Codebook:
        """The codebook as it will be read from the vault."""
        assert self._outline is not None
        gone, place_segments = np.flatnonzero(~self._still_there), []
        for places, numbers in self._places:
            numbers = numbers - np.searchsorted(gone, numbers)
            for start in range(0, len(places), _PLACES_IN_A_SEGMENT):
                some = slice(start, start + _PLACES_IN_A_SEGMENT)
                place_segments.append(self._write(pack_places(places[some], numbers[some])))
        shared, present = _still_used(self._previous.record, self._still_there) if self._previous else ({}, [])
        present = np.append(np.asarray(present, bool), np.ones(sum(self._sizes.values()), bool))
        record = Record(self._outline, shared | self._sizes, present, place_segments)
        return Codebook(record, self.read, self._runner.spill_store())


def _still_used(record: Record, rows: Bools) -> tuple[dict[str, int], Bools]:
    """The segments that hold any of these rows of the record's codebook, and which of their rows those are."""
    present = record.present.copy()
    present[record.present] = rows
    sizes = np.array(list(record.row_segments.values()))
    used = np.logical_or.reduceat(present, sizes.cumsum() - sizes)
    kept = {name: size for (name, size), is_used in zip(record.row_segments.items(), used, strict=True) if is_used}
    return kept, present[np.repeat(used, sizes)]
