"""Works out which of a codebook's marks each buyer's copy has. It holds only one part's marks at a time."""

from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from itertools import accumulate

import numpy as np

from tabularmark_core.arrays import Bools
from tabularmark_core.codebook.codebook import Codebook
from tabularmark_core.codebook.codeword import Codeword
from tabularmark_core.codebook.marks import MarkKind, MarkTable
from tabularmark_core.codebook.segments import Metadata
from tabularmark_core.granting.grant import Grant
from tabularmark_core.granting.marks import GrantedMarks
from tabularmark_core.granting.rows import GrantedRows
from tabularmark_core.running.spill import Series, SpillStore
from tabularmark_core.tables.base import PLANTED, WITHHELD


@dataclass(frozen=True, repr=False)
class Recipient:
    """All that a copy's marks go by."""

    codeword: Codeword
    grant: Grant = field(default_factory=Grant)
    earlier: Collection[Grant] = ()  # that their other copies were made under


@dataclass(frozen=True, repr=False)
class Encoding:
    """One recipient's copy, counted."""

    recipient: Recipient
    cutoff: np.uint64 | None  # no row is withheld whose lot is this or more
    edits: int
    changed_cells: int  # in the granted columns
    withheld: int
    planted: int

    @property
    def added_rows(self) -> int:
        return self.planted - self.withheld


class Encoder:
    """`granted` has the rows of every grant that is not of the whole table. The `spill_store` is an empty one."""

    def __init__(self, codebook: Codebook, spill_store: SpillStore, granted: GrantedRows | None = None) -> None:
        self._hold(codebook.metadata, codebook.by_part(), spill_store, granted)

    def _hold(
        self, metadata: Metadata, by_part: Iterable[MarkTable], spill_store: SpillStore, granted: GrantedRows | None
    ) -> None:
        self.metadata, self.marks, columns = metadata, Series[MarkTable](spill_store), set[int]()
        for marks in by_part:
            self.marks.append(marks)
            columns.update(np.unique(marks.columns).tolist())
        self.marked = [self.metadata.names[column] for column in sorted(columns) if column >= 0]
        self.moves_rows = min(columns, default=0) < 0
        self.granted = GrantedMarks(granted or GrantedRows(), self.metadata, self.marks)

    def part_rows(self, grant: Grant) -> Sequence[int]:
        return self.metadata.part_rows if grant.is_whole else self.granted.rows.counts[grant]

    def _chosen(self, recipient: Recipient, cutoff: np.uint64 | None, part: int) -> Bools:
        marks, codeword = self.marks[part], recipient.codeword
        chosen = codeword.carries(marks.ids, marks.biases) & ~((marks.kinds == MarkKind.ECHO) & (marks.columns < 0))
        if not recipient.grant.is_whole:
            chosen &= self.granted.allowed(recipient.grant, part)
        for grant in recipient.earlier:
            chosen &= ~self.granted.held_back(grant, part)
        versions, ids, biases, wanted = marks.required
        if len(versions):  # of a decoy, a copy has the one that is marked like the rest of it
            left_out = self.granted.entities_left_out(recipient.grant, recipient.earlier)
            chosen[versions[(codeword.carries(ids, biases) & ~np.isin(ids[:, 0], left_out)) != wanted]] = False
        if cutoff is not None:
            chosen &= (marks.columns != WITHHELD) | (marks.ids[:, 1] < cutoff)
        return marks.edits.feasible(chosen) if marks.edits.moves_rows else chosen

    def chosen(self, encoding: Encoding, part: int) -> Bools:
        """Which of the part's `marks` the copy has."""
        return self._chosen(encoding.recipient, encoding.cutoff, part)

    def _counted(self, cutoffs: Sequence[tuple[Recipient, np.uint64 | None]]) -> list[Encoding]:
        counts = np.zeros((len(cutoffs), 4), np.int64)
        for part, marks in enumerate(self.marks if cutoffs else ()):
            for own, (recipient, cutoff) in zip(counts, cutoffs, strict=True):
                columns, grant = marks.columns[chosen := self._chosen(recipient, cutoff, part)], recipient.grant
                shown = columns[self.granted.shown(grant, part)[chosen]] if grant.columns else columns
                own += len(columns), (shown >= 0).sum(), (columns == WITHHELD).sum(), (columns == PLANTED).sum()
        return [Encoding(*terms, *own) for terms, own in zip(cutoffs, counts.tolist(), strict=True)]

    def _cutoff(self, encoding: Encoding) -> np.uint64 | None:
        """Keeps a copy from lacking more rows than it may. That costs its buyer marks, and no other anything.

        A feed has none: a row that one day had to let through would be withheld when another corrects it.
        """
        most = int(self.metadata.withhold * sum(self.part_rows(encoding.recipient.grant)))
        if encoding.withheld <= most or self.metadata.append:
            return None
        lots = [own.ids[self.chosen(encoding, at) & (own.columns == WITHHELD), 1] for at, own in enumerate(self.marks)]
        return np.uint64(np.sort(np.concatenate(lots))[most])

    def encode(self, recipients: Mapping[str, Recipient]) -> dict[str, Encoding]:
        """By buyer. All are done together, so that each part's marks are read once."""
        found = dict(zip(recipients, self._counted([(own, None) for own in recipients.values()]), strict=True))
        over = {
            name: (own.recipient, cutoff) for name, own in found.items() if (cutoff := self._cutoff(own)) is not None
        }
        return found | dict(zip(over, self._counted(list(over.values())), strict=True))

    def marks_of(self, encoding: Encoding | None = None) -> MarkTable:
        """Those of one copy, or all, in the whole source."""
        starts = accumulate(self.metadata.part_rows[:-1], initial=0)
        own = (marks[self.chosen(encoding, part)] if encoding else marks for part, marks in enumerate(self.marks))
        return MarkTable.joined([marks.moved(start) for marks, start in zip(own, starts, strict=True)])
