"""All that tracing learns before it reads a seed."""

from dataclasses import dataclass

import numpy as np

from tabularmark_core.arrays import Blocks, Floats
from tabularmark_core.codebook.marks import RowMarks
from tabularmark_core.linkage.match import Linkage
from tabularmark_core.tracing.attribution import Attribution
from tabularmark_core.tracing.presence import RowSightings
from tabularmark_core.tracing.sightings import Sightings


@dataclass(frozen=True, repr=False)
class Evidence:
    linkage: Linkage
    sightings: Sightings
    row_sightings: RowSightings
    attribution: Attribution
    weights: Floats  # a row for each decoder, a column for each mark that is drawn on: those in cells, then the rows

    @property
    def row_marks(self) -> RowMarks:
        return self.linkage.reference.kept.row_marks[self.attribution.row_marks]

    @property
    def mark_ids(self) -> Blocks:
        return np.vstack([self.linkage.reference.kept.cell_ids[self.attribution.cells], self.row_marks.ids])

    @property
    def biases(self) -> Floats:
        return np.append(self.linkage.reference.kept.biases[self.attribution.cells], self.row_marks.biases)
