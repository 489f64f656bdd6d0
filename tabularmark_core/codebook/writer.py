"""Makes a codebook's segments, a partition at a time. Rows that the last release has are not written again."""

import numpy as np

from tabularmark_core.arrays import Bools, Hashes, Ints, lookup
from tabularmark_core.codebook.codebook import Codebook
from tabularmark_core.codebook.kept import KeptRows
from tabularmark_core.codebook.segments import SEGMENT_CELLS, Metadata, SegmentIndex, new_name, pack_places, pack_rows
from tabularmark_core.running.runner import Runner
from tabularmark_core.running.spill import Series, SpillStore

_PLACES_IN_A_SEGMENT = SEGMENT_CELLS // 2


class CodebookWriter:
    """New segments wait in one of the runner's spill stores.

    Until it is finished, rows are numbered as in the last release, and new ones after all of those.
    """

    def __init__(self, runner: Runner, previous: Codebook | None = None, for_rows: SpillStore | None = None) -> None:
        if previous and previous.renames:  # a segment has the names of its own time
            previous = None
        self._runner, self._previous, self._of_places = runner, previous, runner.spill_store()
        self._of_rows = runner.spill_store() if for_rows is None else for_rows
        self._still_there = np.zeros(previous.rows if previous else 0, bool)
        self._sizes: dict[str, int] = {}  # of the new segments of rows
        self._places = Series[tuple[Ints, Ints]](runner.spill_store())  # of each partition: where which rows stand
        self._marked = Series[tuple[Hashes, Ints]](runner.spill_store())  # and the marked rows that others have too

    def _read(self, name: str) -> bytes:
        if self._previous and name in self._previous.index.row_segments:
            return self._previous.read(name)
        return bytes((self._of_rows if name in self._sizes else self._of_places)[name])

    def add(self, kept: KeptRows, places: Ints, words: Hashes, shared: Hashes) -> None:
        """The rows that first stand in a partition, and where rows stand in it, by the first words of their identities.

        The `shared` ones stand in other partitions too. A place whose row has no mark is passed over.
        """
        marked = np.unique(kept.marks.rows)
        own = kept.identities[marked, 0], self._numbers(kept)[marked]
        numbers = np.append(own[1], -1)[lookup(own[0], words)]
        earlier = np.flatnonzero(~np.isin(words, kept.identities[:, 0])) if len(self._marked) else np.empty(0, int)
        for their_words, their_numbers in self._marked if len(earlier) else ():
            at = lookup(their_words, words[earlier])
            numbers[earlier[at >= 0]] = their_numbers[at[at >= 0]]
        order = np.argsort(places, kind="stable")  # a decoy stays below the row of its place
        order = order[numbers[order] >= 0]
        self._places.append((places[order], numbers[order]))
        is_shared = np.isin(own[0], shared)
        self._marked.append((own[0][is_shared], own[1][is_shared]))

    def _numbers(self, kept: KeptRows) -> Ints:
        """Writes the rows that the last release does not have with the same values and marks."""
        numbers = np.full(len(kept.rows), -1)
        if self._previous and self._previous.metadata.names == kept.names:
            before, their_numbers = self._previous.rows_with(kept.identities)
            numbers = np.append(their_numbers, -1)[lookup(before.versions(), kept.versions())]
            self._still_there[numbers[numbers >= 0]] = True
        new, most = np.flatnonzero(numbers < 0), max(SEGMENT_CELLS // len(kept.names), 1)
        numbers[new] = len(self._still_there) + sum(self._sizes.values()) + np.arange(len(new))
        for rows in (new[start : start + most] for start in range(0, len(new), most)):
            self._of_rows[name := new_name()] = pack_rows(kept.take(rows))
            self._sizes[name] = len(rows)
        return numbers

    def finish(self, metadata: Metadata) -> Codebook:
        """The codebook as it will be read from the vault."""
        gone, place_segments = np.flatnonzero(~self._still_there), []
        for places, numbers in self._places:
            numbers = numbers - np.searchsorted(gone, numbers)
            for start in range(0, len(places), _PLACES_IN_A_SEGMENT):
                some = slice(start, start + _PLACES_IN_A_SEGMENT)
                self._of_places[name := new_name()] = pack_places(places[some], numbers[some])
                place_segments.append(name)
        self._places.clear()
        shared, present = _still_used(self._previous.index, self._still_there) if self._previous else ({}, [])
        present = np.append(np.asarray(present, bool), np.ones(sum(self._sizes.values()), bool))
        index = SegmentIndex(metadata, shared | self._sizes, present, place_segments)
        return Codebook(index, self._read, self._runner.spill_store())


def _still_used(index: SegmentIndex, rows: Bools) -> tuple[dict[str, int], Bools]:
    """The segments that hold any of these rows of the index's codebook, and which of their rows those are."""
    present = index.present.copy()
    present[index.present] = rows
    sizes = np.array(list(index.row_segments.values()))
    used = np.logical_or.reduceat(present, sizes.cumsum() - sizes)
    kept = {name: size for (name, size), is_used in zip(index.row_segments.items(), used, strict=True) if is_used}
    return kept, present[np.repeat(used, sizes)]
