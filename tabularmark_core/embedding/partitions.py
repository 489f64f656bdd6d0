"""Holds a source's sampled rows on disk, in partitions of bounded size.

Only one partition is in memory, however large the table is. A row may be repeated in several, so a short list of each
piece's rows is compared across them. What waits on disk is stored without all that the key gives again.
"""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np

from tabularmark_core import keyed
from tabularmark_core.arrays import Blocks, Bools, Hashes, Ints, lookup, row_hashes
from tabularmark_core.codebook.biases import BiasLaws
from tabularmark_core.codebook.marks import MarkTable
from tabularmark_core.codebook.segments import pack_rows, unpack_rows
from tabularmark_core.constraints.rules import Sorted
from tabularmark_core.embedding.sampling import SampledRows
from tabularmark_core.profiling.sample import Identifier, cell_ids
from tabularmark_core.running.runner import runs_of
from tabularmark_core.running.spill import Recoded, Series, SpillStore

PARTITION_CELLS = 2_000_000  # pieces are joined until they have this many, from which marks are made to blend in
_COMPARED_AT_ONCE = 1_000_000  # rows, which bounds the memory that the comparison across partitions takes

# An entry for a row: its identity's first word, a hash of its cells, how often it stands, and in what piece.
_ROW_ENTRY = np.dtype([("word", np.uint64), ("hash", np.uint64), ("repeats", np.int64), ("piece", np.int64)])
_RowEntries = np.ndarray[tuple[int], np.dtype[np.void]]


@dataclass(frozen=True, repr=False)
class Partition:
    """The sampled rows of a stretch of the source. Each array has a value for each of them."""

    span: range  # of the source's rows
    sampled: SampledRows
    repeats: Ints  # how often the row stands in the whole source
    is_shared: Bools  # it stands in several partitions
    is_first_seen: Bools  # no earlier partition has it. The first that does chooses its marks and keeps it


class Partitions:
    """Groups the samples of a source's pieces into partitions, and finds the rows that stand in more than one.

    `pieces` are read once. After that each must be in `piece_store` under its number. `spans` has each piece's rows in
    the source, and `spill_store` is an empty one.
    """

    def __init__(
        self,
        pieces: Iterable[SampledRows | None],
        piece_store: SpillStore,
        spans: Sequence[range],
        horizon: float,
        spill_store: SpillStore,
    ) -> None:
        self._piece_store = piece_store
        self._spans = spans
        self.sampled = lru_cache(1)(self._read_partition)
        self.clash = False  # different rows share a row id
        self.covered_rows = 0  # the source's rows that rank under the horizon, repeats and all

        entries = Series[_RowEntries](spill_store)
        rows = 0
        piece_cells = []
        for number, sampled in enumerate(pieces):
            piece_cells.append(sampled.rows.size if sampled else 0)
            if sampled:
                self.covered_rows += int((keyed.fraction(sampled.identities)[sampled.place_rows] <= horizon).sum())
                self.clash = self.clash or sampled.clash
                rows += len(sampled.rows)
                entries.append(_entries_of(sampled, number))
        self._piece_runs = runs_of(piece_cells, PARTITION_CELLS)
        self._shared = self._shared_rows(entries, rows)
        spill_store.clear()

    def __len__(self) -> int:
        return len(self._piece_runs)

    def each(self, orders: Mapping[Sorted, int]) -> Iterator[Partition]:
        """Yields the partitions in order. `orders` are the sorted columns that may change, with their numbers."""
        for number, pieces in enumerate(self._piece_runs):
            sampled = self.sampled(number)
            span = range(self._spans[pieces[0]].start, self._spans[pieces[-1]].stop)
            entry = lookup(self._shared["word"], sampled.identities[:, 0])
            is_shared = entry >= 0
            shared = self._shared[entry[is_shared]]
            repeats = np.bincount(sampled.place_rows)
            repeats[is_shared] = shared["repeats"]
            is_first_seen = np.ones(len(sampled.rows), bool)
            is_first_seen[is_shared] = shared["piece"] >= pieces.start
            yield Partition(span, sampled.pinned(is_shared, orders), repeats, is_shared, is_first_seen)

    def _read_partition(self, number: int) -> SampledRows:
        samples = [self._piece_store[piece] for piece in self._piece_runs[number]]
        return SampledRows.joined([sampled for sampled in samples if sampled is not None])

    def _shared_rows(self, by_piece: Series[_RowEntries], rows: int) -> _RowEntries:
        """Returns an entry for each row that stands in several partitions. Each round compares a share of the rows."""
        shared = [np.empty(0, _ROW_ENTRY)]
        if len(by_piece) > 1:
            rounds = rows // _COMPARED_AT_ONCE + 1
            for remainder in range(rounds):
                compared = np.concatenate([entries[entries["word"] % rounds == remainder] for entries in by_piece])
                shared.append(self._in_several_partitions(compared))
        return np.concatenate(shared)

    def _in_several_partitions(self, entries: _RowEntries) -> _RowEntries:
        """Returns one entry for each such row, with its first piece and all its repeats. It also notes any clash."""
        _, first, group = np.unique(entries["word"], return_index=True, return_inverse=True)
        self.clash |= bool((entries["hash"] != entries["hash"][first[group]]).any())
        partition = np.searchsorted([run.stop for run in self._piece_runs], entries["piece"], "right")
        distinct: _RowEntries = entries[first]
        distinct["repeats"] = np.bincount(group, entries["repeats"])
        return distinct.take(np.unique(group[partition != partition[first[group]]]))


def _entries_of(sampled: SampledRows, piece: int) -> _RowEntries:
    entries = np.empty(len(sampled.rows), _ROW_ENTRY)
    entries["word"] = sampled.identities[:, 0]
    entries["hash"] = row_hashes(sampled.rows)
    entries["repeats"] = np.bincount(sampled.place_rows)
    entries["piece"] = piece
    return entries


@dataclass(frozen=True, repr=False)
class SpillCompactor:
    """Wraps spill stores, so that selection's results are stored without what the key gives again.

    Of a narrow table's results, that is four fifths. Identities, ids and biases look random, and do not compress. Each
    is stored XORed with what it would be for a plain key cell, which leaves zeros. Whatever the mark, the same XOR
    gives it back.
    """

    key: bytes
    identifier: Identifier
    columns: Sequence[str]  # their identities
    laws: BiasLaws

    def for_rows(self, store: SpillStore) -> SpillStore:
        """Wraps a store of each piece's sampled rows."""

        def xored(_piece: int, sampled: SampledRows | None) -> SampledRows | None:
            if sampled is None:
                return None
            identities = sampled.identities ^ self.identifier.identities(sampled.rows)
            place_rows = sampled.place_rows ^ np.arange(len(sampled.places))  # as they are unless a row repeats
            return replace(sampled, identities=identities, place_rows=place_rows)

        return Recoded(store, xored, xored)

    def for_marks(self, store: SpillStore, rows_of: Callable[[int], SampledRows]) -> SpillStore:
        """Wraps a store of each partition's marks and refused entities. `rows_of` gives a partition's rows."""

        def xored(partition: int, selected: tuple[MarkTable, Hashes]) -> tuple[MarkTable, Hashes]:
            marks, refused = selected
            return self._xor_ids(marks, rows_of(partition).identities), refused

        return Recoded(store, xored, xored)

    def for_segments(self, store: SpillStore) -> SpillStore:
        """Wraps a store of a codebook's packed segments.

        Biases follow from ids, and ids from identities. So they are taken out in that order, and put back in reverse.
        """

        def compacted(_name: str, segment: bytes) -> bytes:
            kept = unpack_rows(segment)
            marks = self._xor_ids(self._xor_biases(kept.marks), kept.identities)
            identities = kept.identities ^ self.identifier.identities(kept.rows)
            return pack_rows(replace(kept, identities=identities, marks=marks))

        def restored(_name: str, segment: bytes) -> bytes:
            kept = unpack_rows(segment)
            identities = kept.identities ^ self.identifier.identities(kept.rows)
            marks = self._xor_biases(self._xor_ids(kept.marks, identities))
            return pack_rows(replace(kept, identities=identities, marks=marks))

        return Recoded(store, compacted, restored)

    def _xor_ids(self, marks: MarkTable, identities: Blocks) -> MarkTable:
        ids = marks.ids.copy()
        for column in np.unique(marks.cells.columns):
            in_column = marks.columns == column
            ids[in_column] ^= cell_ids(self.key, identities[marks.rows[in_column]], self.columns[column])
        return replace(marks, ids=ids)

    def _xor_biases(self, marks: MarkTable) -> MarkTable:
        usual = self.laws.biases(self.key, marks)
        return replace(marks, biases=(marks.biases.view(np.uint64) ^ usual.view(np.uint64)).view(np.float64))
