"""What a suspect shows that holds none of our rows: a summary, or the answers to a sheet of look-ups."""

from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass

from tabularmark_core.arrays import Floats
from tabularmark_core.codebook.kept import KeptRows
from tabularmark_core.tracing.evidence import Evidence
from tabularmark_core.tracing.finding import DerivedReport


@dataclass(frozen=True, repr=False)
class Derived:
    """Like an examination of rows, it was made without any seed."""

    evidence: Evidence
    kept: KeptRows  # the rows of its marks
    releases: Sequence[str]  # best fit first
    rows: int  # of the suspect
    reports: Sequence[DerivedReport]
    lacks_marks: bool
    what_would_do: Callable[[int], str]  # for so many tests
    seen: Floats  # for each mark of the evidence, the suspect's figure that bears most on it
    is_repairable: bool = False  # its marks break a rule of the table, by which a buyer could have undone them
    releases_alike: Collection[str] = ()  # the best, and those that fit about as well
