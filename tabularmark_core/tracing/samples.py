"""What a suspect's rows say of the prospects who were given samples.

Each of our rows that it has is a mark, which an innocent prospect carries with the chance that is their pool's bias.
Rows that it lacks would add little, and are not weighed.
"""

from dataclasses import dataclass, field

import numpy as np

from tabularmark_core.arrays import Blocks, Bools, Ints
from tabularmark_core.codebook.pools import sample_ids
from tabularmark_core.linkage.match import Linkage
from tabularmark_core.tracing.evidence import Evidence
from tabularmark_core.tracing.observations import LIKELY


@dataclass(frozen=True, repr=False)
class FoundRows:
    """The kept rows that a suspect has, each once."""

    ids: Blocks = field(default_factory=lambda: np.empty((0, 2), np.uint64))  # of the marks that put them into samples
    suspect_rows: Ints = field(default_factory=lambda: np.empty(0, np.int64))

    @classmethod
    def of(cls, linkage: Linkage) -> "FoundRows":
        """Returns the matched rows, or none if the dataset never had a pool."""
        reference = linkage.reference
        if not any(metadata.pools for metadata in reference.history.metadata):
            return cls()
        matches = linkage.pairs[(linkage.confidence > LIKELY) & ~reference.kept.is_decoy[linkage.pairs.rows]]
        ids = sample_ids(reference.kept.identities[matches.rows])
        once = np.sort(np.unique(ids[:, 0], return_index=True)[1])
        return cls(ids[once], matches.numbers[once])

    def __getitem__(self, rows: Bools) -> "FoundRows":
        return FoundRows(self.ids[rows], self.suspect_rows[rows])

    def evidence(self, bias: float, decoders: int = 1) -> Evidence:
        """Returns the rows as evidence. Equal weights suit any number of prospects who pool their samples."""
        biases = np.full(len(self.ids), bias)
        return Evidence(self.ids, biases, np.tile(-np.log(biases), (decoders, 1)))


NO_ROWS = FoundRows()
