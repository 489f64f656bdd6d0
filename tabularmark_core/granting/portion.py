"""Grants applied to one release: the rows that each gives in each part, and the marks that those may have."""

from collections import Counter
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cache, lru_cache, partial

import numpy as np

from tabularmark_core.arrays import Bits, Bools, Floats, Hashes
from tabularmark_core.codebook.marks import Metadata, Placed
from tabularmark_core.embedding.protection import marks_to_name_a_buyer
from tabularmark_core.errors import TabularMarkError
from tabularmark_core.granting.filters import RowFilter
from tabularmark_core.granting.grant import Grant
from tabularmark_core.granting.reach import crosses
from tabularmark_core.running.spill import Series
from tabularmark_core.tables.base import PLANTED
from tabularmark_core.tables.cells.encoder import encode_column
from tabularmark_core.tables.cells.typed import ColumnType
from tabularmark_core.tables.source import Piece, Source

Categories = dict[int, Floats]  # by column that is marked by category
Fault = Callable[[Grant, int], Bools]  # which of a part's edits a grant cannot have

_ENOUGH_BIASES = 1000  # to know what a mark tells on average


@dataclass(repr=False)
class _Granted:
    """What one grant gives of a piece."""

    categories: Categories
    rows: list[Bits] = field(default_factory=list)  # in each part
    near_misses: int = 0  # further rows that have one of its values in another spelling


def _granted_in(
    filters: Sequence[RowFilter], types: Sequence[ColumnType], labelled: Sequence[int], piece: Piece
) -> list[_Granted]:
    found = [_Granted({at: np.empty(0) for at in labelled}) for _ in filters]
    for own, row_filter in zip(found, filters, strict=True):
        for part in piece.parts:
            rows = [np.zeros(0, bool)]
            for batch in piece.batches_of(part):
                rows.append(row_filter.admits(batch, part.name))
                own.near_misses += int(row_filter.admits(batch, part.name, by_value=True).sum() - rows[-1].sum())
                for at, known in own.categories.items():
                    cells = encode_column(batch.column(at).filter(rows[-1]), types[at].reading)
                    own.categories[at] = np.union1d(known, cells)
            own.rows.append(Bits.of(np.concatenate(rows)))
    return found


class Portions:
    def __init__(
        self,
        grants: Mapping[Grant, RowFilter],
        source: Source,
        types: Sequence[ColumnType],
        metadata: Metadata,
        marks: Series[Placed],
    ) -> None:
        """`marks` are by part."""
        self._names, self._filters, self._outline, self._marks = source.names, grants, metadata, marks
        self._part_names, self._near_misses = [part.name for part in source.parts], Counter[Grant]()
        labelled = np.flatnonzero(metadata.categorical).tolist()
        self._categories = {grant: {at: np.empty(0) for at in labelled} for grant in grants}
        self._rows = Series[dict[Grant, Bits]](source.runner.spill_store())
        self.counts: dict[Grant, list[int]] = {grant: [] for grant in grants}  # of its rows in each part
        work = partial(_granted_in, list(grants.values()), types, labelled)
        for found in source.pieces.each("Applying grants", work) if grants else ():
            for grant, granted in zip(grants, found, strict=True):
                self.counts[grant] += [int(own.unpacked().sum()) for own in granted.rows]
                self._near_misses[grant] += granted.near_misses
                self._categories[grant] = {
                    at: np.union1d(own, granted.categories[at]) for at, own in self._categories[grant].items()
                }
            for in_part in zip(*(granted.rows for granted in found), strict=True):
                self._rows.append(dict(zip(grants, in_part, strict=True)))
        self.allowed, self.held_back = lru_cache(8)(self._allowed), lru_cache(8)(self._held_back)
        self._of_entities = cache(self._faulty_entities)

    def rows(self, grant: Grant, part: int) -> Bits:
        return self._rows[part][grant]

    def _faulty_entities(self, fault: Fault, grant: Grant) -> Hashes:
        parts = range(len(self._marks)) if self._outline.entities else ()
        words = (self._marks[part].ids[fault(grant, part) & self._marks[part].of_entity, 0] for part in parts)
        return np.concatenate([np.empty(0, np.uint64), *map(np.unique, words)])

    def _whole_marks(self, fault: Fault, grant: Grant, part: int) -> Bools:
        """A mark is left out whole if any of its edits is, in whichever part."""
        elsewhere, words = self._of_entities(fault, grant), self._marks[part].ids[:, 0]
        return np.isin(words, np.append(words[fault(grant, part)], elsewhere))

    def _inside(self, grant: Grant, part: int) -> Bools:
        edits = self._marks[part].edits
        # Even the name of a part may tell of rows that are not theirs, so one without any gets no decoy.
        inside: Bools = self.rows(grant, part).unpacked()[edits.rows]
        inside[edits.columns == PLANTED] = self._filters[grant].admits(
            edits.planted(self._names), self._part_names[part]
        )
        return inside & (self.counts[grant][part] > 0)

    def _shows_foreign_value(self, grant: Grant, part: int) -> Bools:
        """One that is past a border, or a category of other rows."""
        edits = self._marks[part].edits
        is_foreign = self._filters[grant].refuses(edits, self._names)
        for column, known in self._categories[grant].items():
            is_foreign |= (edits.columns == column) & ~np.isin(edits.numbers, known)
        return is_foreign & self._inside(grant, part)

    def _allowed(self, grant: Grant, part: int) -> Bools:
        """The part's edits that a copy under this grant may have."""
        return ~self._whole_marks(self._shows_foreign_value, grant, part) & self._inside(grant, part)

    def _leaves(self, grant: Grant, part: int) -> Bools:
        marks = self._marks[part]
        was, now = (
            crosses(grant, self._names, marks.edits.columns, own) for own in (marks.originals, marks.edits.numbers)
        )
        return now & ~was

    def _held_back(self, earlier: Grant, part: int) -> Bools:
        """A mark that an earlier grant's border kept from a buyer stays out, or their two copies would differ there."""
        return self._whole_marks(self._leaves, earlier, part)

    def entities_left_out(self, grant: Grant, earlier: Collection[Grant]) -> Hashes:
        """The marks of entities that are not `allowed`, or are `held_back`, wherever their rows stand."""
        own = np.empty(0, np.uint64) if grant.is_whole else self._of_entities(self._shows_foreign_value, grant)
        return np.concatenate([own, *(self._of_entities(self._leaves, other) for other in earlier)])

    def shown(self, grant: Grant, part: int) -> Bools:
        """The part's edits to whole rows, and to the granted columns."""
        columns = self._marks[part].edits.columns
        return (columns < 0) | np.isin(columns, grant.column_numbers(self._names))

    def warning(self, grant: Grant) -> str | None:
        if not (rows := self._near_misses[grant]):
            return None
        return (
            f"The grant of {grant} leaves out {rows:,} row(s) that have one of its values in another spelling, as 007 "
            "is one of 7. If they belong to it, list that spelling too."
        )

    def require_enough_marks(self, grant: Grant, buyers: int) -> None:
        if not (rows := sum(self.counts[grant])):
            raise TabularMarkError("No row meets this grant. Check its values, whose letter case and zeros count.")
        words, biases, marked, needed = np.empty(0, np.uint64), np.empty(0), set[int](), 0
        for part, marks in enumerate(self._marks):
            words = np.union1d(words, marks.ids[self.allowed(grant, part) & self.shown(grant, part), 0])
            marked.update(np.unique(marks.edits.of_cells.columns).tolist())
            if len(marks) and len(biases) < _ENOUGH_BIASES:
                needed = marks_to_name_a_buyer(biases := np.append(biases, marks.biases), buyers)
            if len(words) >= needed > 0:
                return
        ungranted = [f'"{self._names[at]}"' for at in sorted(marked.difference(grant.column_numbers(self._names)))]
        fixes = [f"grant a marked column ({', '.join(ungranted)})"] if ungranted else []
        fixes += [
            "grant more rows",
            "give the dataset's next release more marks (a lower `trace_from`, or more `marks`)",
        ]
        raise TabularMarkError(
            f"This grant's {rows:,} rows have {len(words):,} marks, and tracing a copy takes about {needed:,}. "
            f"To mend that, {', or '.join(fixes)}."
        )
