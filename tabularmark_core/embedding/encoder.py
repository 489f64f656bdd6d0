"""Which of a release's edits each buyer's copy has. It goes part by part, and holds only one part's marks."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field
from itertools import accumulate

import numpy as np

from tabularmark_core.arrays import Bools
from tabularmark_core.codebook.codebook import Codebook
from tabularmark_core.codebook.codeword import carried_edits, most_withheld, withheld_lots
from tabularmark_core.codebook.marks import Placed
from tabularmark_core.granting.filters import RowFilter
from tabularmark_core.granting.grant import Grant
from tabularmark_core.granting.portion import Portions
from tabularmark_core.running.spill import Series
from tabularmark_core.tables.base import PLANTED, WITHHELD, Edits
from tabularmark_core.tables.cells.typed import ColumnType
from tabularmark_core.tables.source import Source


@dataclass(repr=False)
class Allotment:
    """One buyer's. The counts are known once it is `counted`."""

    seed: bytes
    grant: Grant = field(default_factory=Grant)
    earlier: Collection[Grant] = ()  # that their other copies were made under
    cutoff: np.uint64 | None = None  # of the rows that are withheld
    changed_cells: int = 0  # in the granted columns
    edits: int = 0
    withheld: int = 0
    planted: int = 0

    @property
    def added_rows(self) -> int:
        return self.planted - self.withheld


class Encoder:
    def __init__(
        self, pool: Codebook, source: Source, types: Sequence[ColumnType], grants: Mapping[Grant, RowFilter]
    ) -> None:
        self.metadata, self.marks, columns = pool.metadata, Series[Placed](source.runner.spill_store()), set[int]()
        for marks in pool.by_part():
            self.marks.append(marks)
            columns.update(np.unique(marks.edits.columns).tolist())
        self.marked = [self.metadata.names[column] for column in sorted(columns) if column >= 0]
        self.moves_rows = min(columns, default=0) < 0
        parts = {grant: own for grant, own in grants.items() if not grant.is_whole}
        self.portions = Portions(parts, source, types, self.metadata, self.marks)

    def part_rows(self, grant: Grant) -> Sequence[int]:
        return self.metadata.part_rows if grant.is_whole else self.portions.counts[grant]

    def chosen(self, allotment: Allotment, part: int) -> Bools:
        allowed = None if allotment.grant.is_whole else self.portions.allowed(allotment.grant, part)
        for grant in allotment.earlier:
            allowed = ~self.portions.held_back(grant, part) & (True if allowed is None else allowed)
        left_out = self.portions.entities_left_out(allotment.grant, allotment.earlier)
        return carried_edits(allotment.seed, self.marks[part], allowed, allotment.cutoff, left_out)

    def _count(self, allotments: Collection[Allotment]) -> None:
        for own in allotments:
            own.changed_cells = own.edits = own.withheld = own.planted = 0
        for part in range(len(self.marks)) if allotments else ():
            for own in allotments:
                columns = self.marks[part].edits.columns[chosen := self.chosen(own, part)]
                shown = columns[self.portions.shown(own.grant, part)[chosen]] if own.grant.columns else columns
                own.edits += len(columns)
                own.changed_cells += int((shown >= 0).sum())
                own.withheld += int((columns == WITHHELD).sum())
                own.planted += int((columns == PLANTED).sum())

    def count(self, allotments: Collection[Allotment]) -> None:
        """Also keeps each copy from lacking more rows than it may."""
        self._count(allotments)
        for own in allotments:
            if own.withheld > (most := most_withheld(self.metadata, sum(self.part_rows(own.grant)))):
                lots = [withheld_lots(marks, self.chosen(own, part)) for part, marks in enumerate(self.marks)]
                own.cutoff = np.sort(np.concatenate(lots))[most]
        self._count([own for own in allotments if own.cutoff is not None])

    def all_edits(self, allotment: Allotment) -> Edits:
        """Of the whole source."""
        starts = enumerate(accumulate(self.metadata.part_rows[:-1], initial=0))
        parts = [self.marks[part][np.flatnonzero(self.chosen(allotment, part))].moved(start) for part, start in starts]
        return Placed.joined(parts).edits
