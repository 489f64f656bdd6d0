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
    """All that decides which marks a buyer's copy has."""

    codeword: Codeword
    grant: Grant = field(default_factory=Grant)
    earlier: Collection[Grant] = ()  # the grants that their other copies were made under


@dataclass(frozen=True, repr=False)
class Encoding:
    """One recipient's copy, with the counts of what it changes."""

    recipient: Recipient
    cutoff: np.uint64 | None  # no row is withheld whose lot, the second word of its mark's id, is this or more
    edits: int
    changed_cells: int  # in the granted columns
    withheld: int
    planted: int

    @property
    def added_rows(self) -> int:
        return self.planted - self.withheld


class Encoder:
    """Holds a codebook's marks in their places, by part of the source, and picks those of each copy.

    `granted` has the rows of every grant that is not of the whole table. The `spill_store` is an empty one.
    """

    def __init__(self, codebook: Codebook, spill_store: SpillStore, granted: GrantedRows | None = None) -> None:
        self._hold(codebook.metadata, codebook.by_part(), spill_store, granted)

    def _hold(
        self, metadata: Metadata, by_part: Iterable[MarkTable], spill_store: SpillStore, granted: GrantedRows | None
    ) -> None:
        """Stores each part's marks, and notes which columns they change and whether any adds or removes a row."""
        self.metadata = metadata
        self.marks = Series[MarkTable](spill_store)
        columns: set[int] = set()  # a mark on a whole row has a negative one
        for marks in by_part:
            self.marks.append(marks)
            columns.update(np.unique(marks.columns).tolist())
        self.marked = [self.metadata.names[column] for column in sorted(columns) if column >= 0]
        self.moves_rows = min(columns, default=0) < 0
        self.granted = GrantedMarks(granted or GrantedRows(), self.metadata, self.marks)

    def encode(self, recipients: Mapping[str, Recipient]) -> dict[str, Encoding]:
        """Returns each buyer's encoding. All are done together, so that each part's marks are read once."""
        counted = self._counted([(recipient, None) for recipient in recipients.values()])
        encodings = dict(zip(recipients, counted, strict=True))
        lacking_too_many = {}
        for name, encoding in encodings.items():
            cutoff = self._cutoff(encoding)
            if cutoff is not None:
                lacking_too_many[name] = encoding.recipient, cutoff
        recounted = self._counted(list(lacking_too_many.values()))
        return encodings | dict(zip(lacking_too_many, recounted, strict=True))

    def chosen(self, encoding: Encoding, part: int) -> Bools:
        """Says for each of the part's `marks` whether the copy has it."""
        return self._chosen(encoding.recipient, encoding.cutoff, part)

    def marks_of(self, encoding: Encoding | None = None) -> MarkTable:
        """Returns the marks of one copy, or all of them, with their rows numbered through the whole source."""
        starts = accumulate(self.metadata.part_rows[:-1], initial=0)
        by_part = []
        for part, (marks, start) in enumerate(zip(self.marks, starts, strict=True)):
            taken = marks[self.chosen(encoding, part)] if encoding else marks
            by_part.append(taken.moved(start))
        return MarkTable.joined(by_part)

    def part_rows(self, grant: Grant) -> Sequence[int]:
        """Returns how many of each part's rows the grant gives."""
        return self.metadata.part_rows if grant.is_whole else self.granted.rows.counts[grant]

    def _chosen(self, recipient: Recipient, cutoff: np.uint64 | None, part: int) -> Bools:
        marks = self.marks[part]
        codeword = recipient.codeword
        # Rows that come or go with a mark in a related table are listed only for tracing.
        is_row_echo = (marks.kinds == MarkKind.ECHO) & (marks.columns < 0)
        chosen = codeword.carries(marks.ids, marks.biases) & ~is_row_echo
        if recipient.grant.sample:
            return np.zeros(len(marks), bool)
        if not recipient.grant.is_whole:
            chosen &= self.granted.allowed(recipient.grant, part)
        for grant in recipient.earlier:
            chosen &= ~self.granted.held_back(grant, part)
        # A decoy has a version for each choice among its entities' marks. A copy gets the one that agrees with it.
        versions, ids, biases, must_carry = marks.required
        if len(versions):
            left_out = self.granted.entities_left_out(recipient.grant, recipient.earlier)
            carries = codeword.carries(ids, biases) & ~np.isin(ids[:, 0], left_out)
            chosen[versions[carries != must_carry]] = False
        if cutoff is not None:
            chosen &= (marks.columns != WITHHELD) | (marks.ids[:, 1] < cutoff)
        return marks.edits.feasible(chosen) if marks.edits.moves_rows else chosen

    def _counted(self, copies: Sequence[tuple[Recipient, np.uint64 | None]]) -> list[Encoding]:
        """Returns the encoding of each copy, which is given as its recipient and its cutoff."""
        if not copies:
            return []
        totals = np.zeros((len(copies), 4), np.int64)  # the counts of an `Encoding`, in its order
        for part, marks in enumerate(self.marks):
            for index, (recipient, cutoff) in enumerate(copies):
                chosen = self._chosen(recipient, cutoff, part)
                columns = marks.columns[chosen]
                shown = columns
                if recipient.grant.columns:
                    shown = columns[self.granted.shown(recipient.grant, part)[chosen]]
                withheld = (columns == WITHHELD).sum()
                planted = (columns == PLANTED).sum()
                totals[index] += len(columns), (shown >= 0).sum(), withheld, planted
        return [
            Encoding(recipient, cutoff, *counts)
            for (recipient, cutoff), counts in zip(copies, totals.tolist(), strict=True)
        ]

    def _cutoff(self, encoding: Encoding) -> np.uint64 | None:
        """Returns the cutoff that keeps a copy from lacking more rows than it may, or None if it needs none.

        A cutoff costs its buyer marks, and no other buyer anything. A feed has none: a row that one day had to let
        through would be withheld when another corrects it.
        """
        most = int(self.metadata.withhold * sum(self.part_rows(encoding.recipient.grant)))
        if encoding.withheld <= most or self.metadata.append:
            return None
        lots = []
        for part, marks in enumerate(self.marks):
            is_withheld = self.chosen(encoding, part) & (marks.columns == WITHHELD)
            lots.append(marks.ids[is_withheld, 1])
        return np.uint64(np.sort(np.concatenate(lots))[most])
