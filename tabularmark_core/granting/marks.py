"""The marks that a grant lets a copy have. A copy is made with those alone, and its buyer is scored on those alone.

Which of a codebook's kept rows each grant gives. The source tells, as a kept row has too little of it.
"""

from collections.abc import Callable, Collection, Sequence
from dataclasses import replace
from functools import cache, lru_cache, partial

import numpy as np

from tabularmark_core.arrays import Bools, Floats, Hashes, Ints, row_hashes
from tabularmark_core.codebook.codebook import Codebook
from tabularmark_core.codebook.kept import KeptRows
from tabularmark_core.codebook.marks import MarkKind, MarkTable
from tabularmark_core.codebook.segments import Metadata
from tabularmark_core.codebook.tardos import marks_to_name_a_buyer, rows_to_name_a_buyer, tests_among
from tabularmark_core.errors import TabularMarkError
from tabularmark_core.granting.grant import Grant
from tabularmark_core.granting.rows import GrantedRows
from tabularmark_core.running.spill import Series
from tabularmark_core.tables.base import PLANTED
from tabularmark_core.tables.cells.encoder import encoded_batches
from tabularmark_core.tables.cells.values import Reading
from tabularmark_core.tables.source import Piece, Source

Fault = Callable[[Grant, int], Bools]  # which of a part's marks a grant cannot have

_ENOUGH_BIASES = 1000  # to know what a mark tells on average
_ENOUGH_FOR_A_RATE = 50_000  # marks, to know how many a row has


def _crosses(grant: Grant, names: Sequence[str], columns: Ints, marked: Floats) -> Bools:
    """Which marked values would not meet the grant's conditions on their columns."""
    outside = np.zeros(len(marked), bool)
    for condition in (condition for condition in grant.conditions if condition.column in names):
        outside |= (columns == names.index(condition.column)) & ~condition.holds(marked, any_reading=True)
    return outside


def marks_within(grant: Grant, kept: KeptRows) -> Hashes:
    """Of all that tracing has, those that the grant can show, by the first words of their ids.

    The rows may have been compared without their letter case.
    """
    grant = replace(grant, conditions=tuple(condition.in_any_case() for condition in grant.conditions))
    rows = np.ones(len(kept.rows), bool)
    for condition in (condition for condition in grant.conditions if condition.column in kept.names):
        rows &= condition.holds(kept.rows[:, kept.names.index(condition.column)], any_reading=True)
    cells, row_marks = kept.cells, kept.row_marks
    shown = rows[cells.rows] & np.isin(cells.columns, grant.column_numbers(kept.names))
    left_out = rows[cells.rows] & _crosses(grant, kept.names, cells.columns, cells.values)
    return np.append(np.setdiff1d(cells.ids[shown, 0], cells.ids[left_out, 0]), row_marks.ids[rows[row_marks.rows], 0])


class GrantedMarks:
    """Of one release, whose `marks` are in place and by part."""

    def __init__(self, rows: GrantedRows, metadata: Metadata, marks: Series[MarkTable]) -> None:
        self.rows, self._names, self._has_entities, self._marks = rows, metadata.names, bool(metadata.entities), marks
        self._part_rows, self._is_feed = metadata.part_rows, metadata.append
        self.allowed, self.held_back = lru_cache(8)(self._allowed), lru_cache(8)(self._held_back)
        self._of_entities = cache(self._faulty_entities)

    def _faulty_entities(self, fault: Fault, grant: Grant) -> Hashes:
        parts = range(len(self._marks)) if self._has_entities else ()
        words = (
            self._marks[part].ids[fault(grant, part) & (self._marks[part].kinds == MarkKind.ENTITY), 0]
            for part in parts
        )
        return np.concatenate([np.empty(0, np.uint64), *map(np.unique, words)])

    def _whole_marks(self, fault: Fault, grant: Grant, part: int) -> Bools:
        """A mark is left out whole if any of its edits is, in whichever part."""
        elsewhere, words = self._of_entities(fault, grant), self._marks[part].ids[:, 0]
        return np.isin(words, np.append(words[fault(grant, part)], elsewhere))

    def inside(self, grant: Grant, part: int) -> Bools:
        edits = self._marks[part].edits
        # Even the name of a part may tell of rows that are not theirs, so one without any gets no decoy.
        inside: Bools = self.rows.in_part(grant, part).unpacked()[edits.rows]
        inside[edits.columns == PLANTED] = self.rows.filters[grant].admits(
            edits.planted(self._names), self.rows.part_names[part]
        )
        return inside & (self.rows.counts[grant][part] > 0)

    def _shows_foreign_value(self, grant: Grant, part: int) -> Bools:
        """One that is past a border, or a category of other rows."""
        edits = self._marks[part].edits
        is_foreign = self.rows.filters[grant].refuses(edits, self._names)
        for column, known in self.rows.categories[grant].items():
            is_foreign |= (edits.columns == column) & ~np.isin(edits.numbers, known)
        return is_foreign & self.inside(grant, part)

    def _allowed(self, grant: Grant, part: int) -> Bools:
        """The part's edits that a copy under this grant may have."""
        return ~self._whole_marks(self._shows_foreign_value, grant, part) & self.inside(grant, part)

    def _leaves(self, grant: Grant, part: int) -> Bools:
        marks = self._marks[part]
        was, now = (_crosses(grant, self._names, marks.columns, own) for own in (marks.originals, marks.values))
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
        columns = self._marks[part].columns
        return (columns < 0) | np.isin(columns, grant.column_numbers(self._names))

    def count(self, grant: Grant) -> int:
        """Of the marks that its copies can show. An entity's counts once in each part."""
        own = (marks.ids[self.allowed(grant, at) & self.shown(grant, at), 0] for at, marks in enumerate(self._marks))
        return sum(len(np.unique(words)) for words in own)

    def smallest_leak(self, grant: Grant, buyers: int) -> int | None:
        """Returns the verbatim rows of a copy under this grant that name its buyer; None if it has no marks.

        All parts are marked as densely, so the first ones tell.
        """
        shown, rows, start = [], 0, 0
        for part, marks in enumerate(self._marks):
            shown.append(marks[self.allowed(grant, part) & self.shown(grant, part)].moved(start))
            rows, start = rows + self.rows.counts[grant][part], start + self._part_rows[part]
            if sum(map(len, shown)) > _ENOUGH_FOR_A_RATE:
                break
        if not len(marks := MarkTable.joined(shown)):
            return None
        needed = rows_to_name_a_buyer(marks, max(rows, 1), tests_among(buyers))
        return needed if self._is_feed else min(needed, sum(self.rows.counts[grant]))

    def warnings(self, grant: Grant, buyers: int) -> list[str]:
        """Returns what a seller should know of a grant that is not whole."""
        warnings = list(filter(None, [self.rows.warning(grant)]))
        marked = {int(column) for marks in self._marks for column in np.unique(marks.cells.columns)}
        lacks_cell_marks = marked and marked.isdisjoint(grant.column_numbers(self._names))
        if lacks_cell_marks and (rows := self.smallest_leak(grant, buyers)):
            names = ", ".join(f'"{self._names[column]}"' for column in sorted(marked))
            warnings.append(
                f"The grant of {grant} has no marked column, so only row marks trace it, from about {rows:,} rows. "
                f"To trace smaller leaks, grant one of {names}."
            )
        return warnings

    def require_enough_marks(self, grant: Grant, buyers: int) -> None:
        if not (rows := sum(self.rows.counts[grant])):
            raise TabularMarkError("No row meets this grant. Check its values, whose letter case and zeros count.")
        words, biases, marked, needed = np.empty(0, np.uint64), np.empty(0), set[int](), 0
        for part, marks in enumerate(self._marks):
            words = np.union1d(words, marks.ids[self.allowed(grant, part) & self.shown(grant, part), 0])
            marked.update(np.unique(marks.cells.columns).tolist())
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


def _hashes_of_rows(readings: Sequence[Reading], piece: Piece) -> Hashes:
    hashes = (row_hashes(rows) for _, _, rows in encoded_batches(piece, readings))
    return np.concatenate([np.empty(0, np.uint64), *hashes])


def _granted_decoys(codebook: Codebook, grant: Grant) -> Bools:
    found = []
    for kept in codebook.segments():
        decoys = kept.marks[kept.marks.is_planted]
        granted = decoys.rows[np.isin(decoys.ids[:, 0], marks_within(grant, kept))] if len(decoys) else decoys.rows
        found.append(np.bincount(granted, minlength=len(kept.rows)) > 0)
    return np.concatenate(found)


def kept_rows_granted(
    codebook: Codebook, source: Source, readings: Sequence[Reading], granted: GrantedRows, grants: Collection[Grant]
) -> dict[Grant, Bools]:
    """Returns, for each grant, whether it gives each kept row. One pass over the source serves them all."""
    found = {grant: np.ones(codebook.rows, bool) for grant in grants}
    if not (limited := [grant for grant in grants if grant.conditions or grant.through]):
        return found
    ours = np.concatenate([row_hashes(kept.rows) for kept in codebook.segments()])
    order = np.argsort(ours)
    found |= {grant: _granted_decoys(codebook, grant) for grant in limited}
    part_rows, part = codebook.metadata.part_rows, 0
    for theirs in source.pieces.each("Committing to the grants", partial(_hashes_of_rows, readings)):
        kept_rows = order[np.searchsorted(ours, theirs, sorter=order).clip(None, len(ours) - 1)]
        is_kept, start = ours[kept_rows] == theirs, 0
        while start < len(theirs):
            of_part = slice(start, start + part_rows[part])
            for grant in limited:
                found[grant][kept_rows[of_part][is_kept[of_part] & granted.in_part(grant, part).unpacked()]] = True
            start, part = of_part.stop, part + 1
    return found
