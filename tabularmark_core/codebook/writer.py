"""Makes a codebook's segments, a partition at a time. Rows that the last release has are not written again."""

import numpy as np

from tabularmark_core.arrays import Bools, Hashes, Ints, is_among, lookup
from tabularmark_core.codebook.codebook import Codebook
from tabularmark_core.codebook.kept import KeptRows
from tabularmark_core.codebook.segments import SEGMENT_CELLS, Metadata, SegmentIndex, new_name, pack_places, pack_rows
from tabularmark_core.running.runner import Runner
from tabularmark_core.running.spill import Series, SpillStore

_PLACES_IN_A_SEGMENT = SEGMENT_CELLS // 2


class CodebookWriter:
    """Builds one release's codebook from its partitions. New segments wait in the runner's spill stores.

    Until it is finished, rows are numbered as in the last release, and new ones after all of those.
    """

    def __init__(self, runner: Runner, previous: Codebook | None = None, for_rows: SpillStore | None = None) -> None:
        if previous and previous.renames:  # a segment has the column names of its time, so none can be shared
            previous = None
        self._runner = runner
        self._previous = previous
        self._place_store = runner.spill_store()
        self._row_store = runner.spill_store() if for_rows is None else for_rows
        self._still_there = np.zeros(previous.rows if previous else 0, bool)  # for each row of the last release
        self._new_sizes: dict[str, int] = {}  # the rows in each new segment
        # For each partition, places in the source and the numbers of the rows that stand there.
        self._places = Series[tuple[Ints, Ints]](runner.spill_store())
        # For each partition, the identities and numbers of its marked rows that other partitions have too.
        self._shared_rows = Series[tuple[Hashes, Ints]](runner.spill_store())

    def _read(self, name: str) -> bytes:
        if self._previous and name in self._previous.index.row_segments:
            return self._previous.read(name)
        store = self._row_store if name in self._new_sizes else self._place_store
        return bytes(store[name])

    def add(self, kept: KeptRows, places: Ints, words: Hashes, shared: Hashes) -> None:
        """Adds a partition of the source. `kept` has the rows that no earlier partition has.

        `words` says which row stands in each of the `places`, by the first word of its identity. The `shared` words
        stand in other partitions too. A place whose row has no mark is passed over.
        """
        marked = np.unique(kept.marks.rows)
        marked_words = kept.identities[marked, 0]
        marked_numbers = self._write_new_rows(kept)[marked]
        numbers = np.append(marked_numbers, -1)[lookup(marked_words, words)]  # -1 where the row is not among them
        self._number_repeated_rows(kept, words, numbers)
        order = np.argsort(places, kind="stable")  # a decoy stays below the row of its place
        order = order[numbers[order] >= 0]
        self._places.append((places[order], numbers[order]))
        is_shared = is_among(marked_words, shared)
        self._shared_rows.append((marked_words[is_shared], marked_numbers[is_shared]))

    def _number_repeated_rows(self, kept: KeptRows, words: Hashes, numbers: Ints) -> None:
        """Fills in `numbers` for the places whose marked rows first stood in an earlier partition."""
        if not len(self._shared_rows):
            return
        repeated = np.flatnonzero(~is_among(words, kept.identities[:, 0]))
        if not len(repeated):
            return
        for earlier_words, earlier_numbers in self._shared_rows:
            found = lookup(earlier_words, words[repeated])
            numbers[repeated[found >= 0]] = earlier_numbers[found[found >= 0]]

    def _write_new_rows(self, kept: KeptRows) -> Ints:
        """Writes the rows that the last release lacks, or has with other values or marks. Returns all rows' numbers."""
        numbers = np.full(len(kept.rows), -1)
        if self._previous and self._previous.metadata.names == kept.names:
            previous_rows, previous_numbers = self._previous.rows_with(kept.identities)
            numbers = np.append(previous_numbers, -1)[lookup(previous_rows.versions(), kept.versions())]
            self._still_there[numbers[numbers >= 0]] = True
        new_rows = np.flatnonzero(numbers < 0)
        numbers[new_rows] = len(self._still_there) + sum(self._new_sizes.values()) + np.arange(len(new_rows))
        rows_in_a_segment = max(SEGMENT_CELLS // len(kept.names), 1)
        for start in range(0, len(new_rows), rows_in_a_segment):
            rows = new_rows[start : start + rows_in_a_segment]
            name = new_name()
            self._row_store[name] = pack_rows(kept.take(rows))
            self._new_sizes[name] = len(rows)
        return numbers

    def _write_places(self) -> list[str]:
        """Writes the segments of places, with rows numbered without those that are gone, and returns their names."""
        gone = np.flatnonzero(~self._still_there)
        names = []
        for places, numbers in self._places:
            numbers = numbers - np.searchsorted(gone, numbers)
            for start in range(0, len(places), _PLACES_IN_A_SEGMENT):
                span = slice(start, start + _PLACES_IN_A_SEGMENT)
                name = new_name()
                self._place_store[name] = pack_places(places[span], numbers[span])
                names.append(name)
        self._places.clear()
        return names

    def finish(self, metadata: Metadata) -> Codebook:
        """Returns the codebook as it will be read from the vault."""
        place_segments = self._write_places()
        old_sizes: dict[str, int] = {}
        old_present = np.zeros(0, bool)
        if self._previous:
            old_sizes, old_present = _still_used(self._previous.index, self._still_there)
        present = np.append(old_present, np.ones(sum(self._new_sizes.values()), bool))
        index = SegmentIndex(metadata, old_sizes | self._new_sizes, present, place_segments)
        return Codebook(index, self._read, self._runner.spill_store())


def _still_used(index: SegmentIndex, rows: Bools) -> tuple[dict[str, int], Bools]:
    """Returns the sizes of the segments that hold any of these rows of a codebook, and which of their rows they are."""
    present = index.present.copy()
    present[index.present] = rows
    sizes = np.array(list(index.row_segments.values()))
    used = np.logical_or.reduceat(present, sizes.cumsum() - sizes)
    used_sizes = {name: size for (name, size), is_used in zip(index.row_segments.items(), used, strict=True) if is_used}
    return used_sizes, present[np.repeat(used, sizes)]
