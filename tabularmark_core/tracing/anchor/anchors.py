"""What either way of anchoring hands on."""

from collections.abc import Sequence
from dataclasses import dataclass

from tabularmark_core.arrays import Floats, Ints
from tabularmark_core.tables.cells.grid import Grid
from tabularmark_core.tracing.columns import AlignedColumn


@dataclass(frozen=True, repr=False)
class Anchors:
    rows: Ints  # kept rows ...
    theirs: Floats  # ... and the suspect rows that they seem to be
    columns: Sequence[AlignedColumn]  # as far as they are known
    probe: Grid  # suspect rows to try an alignment on
    tried: int  # the rows that the probe stands for: more than it has, if it was picked from them for fitting well
