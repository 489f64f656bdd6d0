"""All that tracing learns before it reads a seed."""

from dataclasses import dataclass

import numpy as np

from tabularmark_core.arrays import Blocks, Floats
from tabularmark_core.marking.row_marks import RowMarks
from tabularmark_core.tracing.match import Matching
from tabularmark_core.tracing.observe import Sightings
from tabularmark_core.tracing.presence import RowSightings
from tabularmark_core.tracing.releases import DrawnOn


@dataclass(frozen=True, repr=False)
class Evidence:
    matching: Matching
    sightings: Sightings
    row_sightings: RowSightings
    drawn_on: DrawnOn
    weights: Floats  # a row for each decoder, a column for each mark that is drawn on: those in cells, then the rows

    @property
    def row_marks(self) -> RowMarks:
        return self.matching.reference.kept.row_marks[self.drawn_on.row_marks]

    @property
    def mark_ids(self) -> Blocks:
        return np.vstack([self.matching.reference.kept.cell_ids[self.drawn_on.cells], self.row_marks.ids])

    @property
    def biases(self) -> Floats:
        return np.append(self.matching.reference.kept.biases[self.drawn_on.cells], self.row_marks.biases)
