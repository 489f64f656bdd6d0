"""What related tables have to say in one table's codebook."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from tabularmark_core.arrays import Bools, Hashes, Ints, lookup
from tabularmark_core.codebook.marks import MarkTable
from tabularmark_core.embedding.sampling import SampledRows
from tabularmark_core.profiling.sample import Batch


def _stands_in(places: Ints, batch: Batch) -> Bools:
    return np.isin(batch.places, places)


@dataclass(frozen=True, repr=False)
class Echoes:
    effects: MarkTable  # of their marks, in this table's places
    refused: Hashes  # marks whose consequences they cannot take, by the first words of their ids

    @property
    def moves_rows(self) -> bool:
        return self.effects.edits.moves_rows

    @property
    def pickers(self) -> list[Callable[[Batch], Bools]]:
        """They hold only places, so a worker may have them."""
        return [partial(_stands_in, np.unique(self.effects.rows))] if len(self.effects) else []

    def among(self, sampled: SampledRows, own: MarkTable) -> MarkTable:
        """With the table's `own` marks in the sampled rows. A repeated row has the echoes of its first place."""
        if not len(self.effects):
            return own.without(self.refused)
        effects = replace(self.effects, rows=lookup(sampled.first_places, self.effects.rows))
        return MarkTable.joined([own.without(self.refused), effects[effects.rows >= 0]]).in_order()


NO_ECHOES = Echoes(MarkTable.empty(), np.empty(0, np.uint64))
