"""Step 1: finds anchors, pairs of a suspect row and a kept row that seem to be the same row.

There are two ways. Rare values are quick, and need nothing but some cells that are as they were. Near values are for
a suspect in which every telling column was noised, converted or recoded.
"""

from collections.abc import Iterator

from tabularmark_core.tables.cells.grid import Grid
from tabularmark_core.tracing.anchor.anchors import Anchors
from tabularmark_core.tracing.anchor.near_values import by_near_values, promise
from tabularmark_core.tracing.anchor.rare_values import by_rare_values
from tabularmark_core.tracing.reference import Reference

__all__ = ["Anchors", "anchor", "promise"]


def anchor(reference: Reference, suspect: Grid, thorough: bool) -> Iterator[Anchors]:
    """The cheapest to find come first. Later ones are only sought if the caller asks on."""
    if found := by_rare_values(reference, suspect):
        yield found
    if thorough:
        yield from by_near_values(reference, suspect)
