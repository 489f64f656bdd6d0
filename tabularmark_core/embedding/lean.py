"""Spills selection's results without what the key gives again. Of a narrow table's, that is four fifths.

Identities, ids and biases look random, and do not compress. Each is stored XORed with what it would be for a plain key
cell, which leaves zeros. Whatever the mark, the same XOR gives it back.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from tabularmark_core.arrays import Blocks, Hashes
from tabularmark_core.codebook import tardos
from tabularmark_core.codebook.marks import MarkTable
from tabularmark_core.codebook.segments import pack_rows, unpack_rows
from tabularmark_core.embedding.sampling import SampledRows
from tabularmark_core.profiling.sample import Identifier, cell_ids
from tabularmark_core.running.spill import Recoded, SpillStore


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
