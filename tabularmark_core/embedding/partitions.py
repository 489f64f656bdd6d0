"""A source's sampled rows, in partitions of bounded size. Only one is in memory, however large the table is.

Spills selection's results without what the key gives again. Of a narrow table's, that is four fifths.

Identities, ids and biases look random, and do not compress. Each is stored XORed with what it would be for a plain key
cell, which leaves zeros. Whatever the mark, the same XOR gives it back.
"""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np

from tabularmark_core import keyed
from tabularmark_core.arrays import Blocks, Bools, Hashes, Ints, lookup, row_hashes
from tabularmark_core.codebook import tardos
from tabularmark_core.codebook.marks import MarkTable
from tabularmark_core.codebook.segments import pack_rows, unpack_rows
from tabularmark_core.constraints.rules import Sorted
from tabularmark_core.embedding.sampling import SampledRows
from tabularmark_core.profiling.sample import Identifier, cell_ids
from tabularmark_core.running.runner import runs_of
from tabularmark_core.running.spill import Recoded, Series, SpillStore

PARTITION_CELLS = 2_000_000  # pieces are joined until they have this many, from which marks are made to blend in
_COMPARED_AT_ONCE = 1_000_000  # rows

# A roll's line for a row: its identity's first word, a hash of its cells, how often it stands, and in what piece.
_LINE = np.dtype([("word", np.uint64), ("hash", np.uint64), ("repeats", np.int64), ("piece", np.int64)])
Roll = np.ndarray[tuple[int], np.dtype[np.void]]


@dataclass(frozen=True, repr=False)
class Partition:
    span: range  # of the source's rows
    sampled: SampledRows
    repeats: Ints  # how often each row stands in the whole source
    is_shared: Bools  # it stands in several partitions
    is_own: Bools  # the others stand in an earlier partition too, which chooses their marks and keeps them


def _roll_of(sampled: SampledRows, piece: int) -> Roll:
    roll = np.empty(len(sampled.rows), _LINE)
    roll["word"], roll["hash"] = sampled.identities[:, 0], row_hashes(sampled.rows)
    roll["repeats"], roll["piece"] = np.bincount(sampled.place_rows), piece
    return roll


class Partitions:
    def __init__(
        self,
        pieces: Iterable[SampledRows | None],
        kept: SpillStore,
        spans: Sequence[range],
        horizon: float,
        spill_store: SpillStore,
    ) -> None:
        """Once the `pieces` have come, they are `kept` by their numbers. The `spill_store` is an empty one."""
        self._kept, self._spans, self.sampled = kept, spans, lru_cache(1)(self._joined)
        self.clash, self.covered_rows, rolls, rows, sizes = False, 0, Series[Roll](spill_store), 0, []
        for number, sampled in enumerate(pieces):
            sizes.append(sampled.rows.size if sampled else 0)
            if sampled:
                self.covered_rows += int((keyed.fraction(sampled.identities)[sampled.place_rows] <= horizon).sum())
                self.clash, rows = self.clash or sampled.clash, rows + len(sampled.rows)
                rolls.append(_roll_of(sampled, number))
        self._runs, rounds = runs_of(sizes, PARTITION_CELLS), rows // _COMPARED_AT_ONCE + 1
        shared = [np.empty(0, _LINE)]
        for remainder in range(rounds) if len(rolls) > 1 else ():
            lines = np.concatenate([roll[roll["word"] % rounds == remainder] for roll in rolls])
            shared.append(self._in_several_partitions(lines))
        self._shared = np.concatenate(shared)
        spill_store.clear()

    def __len__(self) -> int:
        return len(self._runs)

    def _joined(self, number: int) -> SampledRows:
        return SampledRows.joined(list(filter(None, (self._kept[piece] for piece in self._runs[number]))))

    def _in_several_partitions(self, lines: Roll) -> Roll:
        """One line for each such row, with its first piece and all its repeats. It notes any clash."""
        _, first, group = np.unique(lines["word"], return_index=True, return_inverse=True)
        self.clash |= bool((lines["hash"] != lines["hash"][first[group]]).any())
        partition = np.searchsorted([run.stop for run in self._runs], lines["piece"], "right")
        each_once: Roll = lines[first]
        each_once["repeats"] = np.bincount(group, lines["repeats"])
        return each_once.take(np.unique(group[partition != partition[first[group]]]))

    def each(self, orders: Mapping[Sorted, int]) -> Iterator[Partition]:
        """`orders` are the sorted columns that may change."""
        for number, run in enumerate(self._runs):
            sampled, span = self.sampled(number), range(self._spans[run[0]].start, self._spans[run[-1]].stop)
            repeats, is_own = np.bincount(sampled.place_rows), np.ones(len(sampled.rows), bool)
            at = lookup(self._shared["word"], sampled.identities[:, 0])
            shared = self._shared[at[at >= 0]]
            repeats[at >= 0], is_own[at >= 0] = shared["repeats"], shared["piece"] >= run.start
            yield Partition(span, sampled.pinned(at >= 0, orders), repeats, at >= 0, is_own)


@dataclass(frozen=True, repr=False)
class Lean:
    key: bytes
    identifier: Identifier
    columns: Sequence[str]  # their identities
    colluders: int

    def _ids(self, marks: MarkTable, identities: Blocks) -> MarkTable:
        ids = marks.ids.copy()
        for column in np.unique(marks.cells.columns):
            own = marks.columns == column
            ids[own] ^= cell_ids(self.key, identities[marks.rows[own]], self.columns[column])
        return replace(marks, ids=ids)

    def _biases(self, marks: MarkTable) -> MarkTable:
        usual = tardos.biases(self.key, marks.ids, self.colluders)
        return replace(marks, biases=(marks.biases.view(np.uint64) ^ usual.view(np.uint64)).view(np.float64))

    def of_rows(self, store: SpillStore) -> SpillStore:
        def xored(_: int, rows: SampledRows | None) -> SampledRows | None:
            return rows and replace(rows, identities=rows.identities ^ self.identifier.identities(rows.rows))

        return Recoded(store, xored, xored)

    def of_marks(self, store: SpillStore, rows_of: Callable[[int], SampledRows]) -> SpillStore:
        def xored(partition: int, found: tuple[MarkTable, Hashes]) -> tuple[MarkTable, Hashes]:
            return self._ids(found[0], rows_of(partition).identities), found[1]

        return Recoded(store, xored, xored)

    def of_segments(self, store: SpillStore) -> SpillStore:
        def lean(_: str, segment: bytes) -> bytes:
            marks = self._ids(self._biases((kept := unpack_rows(segment)).marks), kept.identities)
            return pack_rows(
                replace(kept, identities=kept.identities ^ self.identifier.identities(kept.rows), marks=marks)
            )

        def whole(_: str, segment: bytes) -> bytes:
            identities = (kept := unpack_rows(segment)).identities ^ self.identifier.identities(kept.rows)
            return pack_rows(
                replace(kept, identities=identities, marks=self._biases(self._ids(kept.marks, identities)))
            )

        return Recoded(store, lean, whole)
