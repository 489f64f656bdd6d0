"""All that tracing learns before it reads a seed."""

from dataclasses import dataclass

from tabularmark_core.arrays import Blocks, Floats
from tabularmark_core.tracing.match import Matching
from tabularmark_core.tracing.observe import Sightings
from tabularmark_core.tracing.releases import DrawnOn


@dataclass(frozen=True, repr=False)
class Evidence:
    matching: Matching
    sightings: Sightings
    drawn_on: DrawnOn
    weights: Floats  # a row for each decoder, a column for each of the key cells that are drawn on

    @property
    def cell_ids(self) -> Blocks:
        return self.matching.reference.kept.cell_ids[self.drawn_on.cells]

    @property
    def biases(self) -> Floats:
        return self.matching.reference.kept.biases[self.drawn_on.cells]
