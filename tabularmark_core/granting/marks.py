"""What a grant gives of a codebook: the marks that a copy may have, and the kept rows that a case may show.

A copy is made with those marks alone, and its buyer is scored on those alone. No mark may take a value past the border
of a grant, or give it a category that none of the granted rows has.
"""

from collections.abc import Callable, Collection, Sequence
from dataclasses import replace
from functools import cache, lru_cache, partial

import numpy as np

from tabularmark_core.arrays import Bools, Floats, Hashes, Ints, row_hashes
from tabularmark_core.codebook.codebook import Codebook
from tabularmark_core.codebook.kept import KeptRows
from tabularmark_core.codebook.marks import MarkKind, MarkTable
from tabularmark_core.codebook.pools import in_pool
from tabularmark_core.codebook.segments import Metadata
from tabularmark_core.codebook.tardos import marks_to_name_a_buyer, rows_to_name_a_buyer, tests_among
from tabularmark_core.errors import TabularMarkError
from tabularmark_core.granting.grant import Grant, may_meet
from tabularmark_core.granting.rows import GrantedRows
from tabularmark_core.running.spill import Series
from tabularmark_core.tables.base import PLANTED
from tabularmark_core.tables.cells.encoder import encoded_batches
from tabularmark_core.tables.cells.values import Reading
from tabularmark_core.tables.source import Piece, Source

_Fault = Callable[[Grant, int], Bools]  # says which of a part's edits a grant cannot have

_ENOUGH_BIASES = 1000  # to know what a mark tells on average
_ENOUGH_FOR_A_RATE = 50_000  # marks, to know how many a row has


def _is_outside(grant: Grant, names: Sequence[str], columns: Ints, values: Floats) -> Bools:
    """Returns whether each value fails one of the grant's conditions on the column that it stands in."""
    outside = np.zeros(len(values), bool)
    for condition in grant.conditions:
        if condition.column in names:
            outside |= (columns == names.index(condition.column)) & ~condition.holds(values, any_reading=True)
    return outside


def marks_within(grant: Grant, kept: KeptRows) -> Hashes:
    """Returns the marks of these kept rows that a copy under the grant can show, by the first words of their ids.

    The rows may be given without their letter case.
    """
    if grant.sample:
        return np.empty(0, np.uint64)
    grant = replace(grant, conditions=tuple(condition.in_any_case() for condition in grant.conditions))
    is_granted = may_meet(grant.conditions, kept.names, kept.rows)
    cells = kept.cells
    shown = is_granted[cells.rows] & np.isin(cells.columns, grant.column_numbers(kept.names))
    left_out = is_granted[cells.rows] & _is_outside(grant, kept.names, cells.columns, cells.values)
    cell_marks = np.setdiff1d(cells.ids[shown, 0], cells.ids[left_out, 0])
    return np.append(cell_marks, kept.row_marks.ids[is_granted[kept.row_marks.rows], 0])


class GrantedMarks:
    """Says which of one release's marks each grant lets a copy have. `marks` has them in place, a table for each part.

    A method that takes a `part` returns one flag for each edit in that part's table.
    """

    def __init__(self, rows: GrantedRows, metadata: Metadata, marks: Series[MarkTable]) -> None:
        self.rows = rows
        self._marks = marks
        self._names = metadata.names
        self._has_entities = bool(metadata.entities)
        self._part_rows = metadata.part_rows
        self._is_feed = metadata.append
        self.allowed = lru_cache(8)(self._allowed)
        self.held_back = lru_cache(8)(self._held_back)
        self._faulty_entities = cache(self._find_faulty_entities)

    def _find_faulty_entities(self, fault: _Fault, grant: Grant) -> Hashes:
        """Returns the marks of entities that have this fault in any part, by the first words of their ids."""
        found = [np.empty(0, np.uint64)]
        if self._has_entities:
            for part in range(len(self._marks)):
                marks = self._marks[part]
                found.append(np.unique(marks.ids[fault(grant, part) & (marks.kinds == MarkKind.ENTITY), 0]))
        return np.concatenate(found)

    def _of_faulty_marks(self, fault: _Fault, grant: Grant, part: int) -> Bools:
        """Flags all edits of each mark that has the fault in any edit, in whichever part. A mark is left out whole."""
        elsewhere = self._faulty_entities(fault, grant)
        words = self._marks[part].ids[:, 0]
        return np.isin(words, np.append(words[fault(grant, part)], elsewhere))

    def inside(self, grant: Grant, part: int) -> Bools:
        """Flags the edits to granted rows, and the decoys that meet the grant's conditions."""
        edits = self._marks[part].edits
        inside: Bools = self.rows.in_part(grant, part).unpacked()[edits.rows]
        decoys = edits.planted(self._names)
        inside[edits.columns == PLANTED] = self.rows.filters[grant].admits(decoys, self.rows.part_names[part])
        # Even the name of a part may tell of rows that are not the buyer's, so one without any of theirs gets no decoy.
        return inside & (self.rows.counts[grant][part] > 0)

    def _shows_foreign_value(self, grant: Grant, part: int) -> Bools:
        """Flags the edits that put into a granted row a value past a border, or a category of other rows."""
        edits = self._marks[part].edits
        is_foreign = self.rows.filters[grant].refuses(edits, self._names)
        for column, known in self.rows.categories[grant].items():
            is_foreign |= (edits.columns == column) & ~np.isin(edits.numbers, known)
        return is_foreign & self.inside(grant, part)

    def _allowed(self, grant: Grant, part: int) -> Bools:
        """Flags the edits that a copy under this grant may have."""
        if grant.sample:
            return np.zeros(len(self._marks[part]), bool)
        return ~self._of_faulty_marks(self._shows_foreign_value, grant, part) & self.inside(grant, part)

    def _crosses_border(self, grant: Grant, part: int) -> Bools:
        """Flags the edits that take a value from inside the grant to outside it."""
        marks = self._marks[part]
        was_outside = _is_outside(grant, self._names, marks.columns, marks.originals)
        return _is_outside(grant, self._names, marks.columns, marks.values) & ~was_outside

    def _held_back(self, earlier: Grant, part: int) -> Bools:
        """Flags the edits that an earlier grant's border kept from a buyer.

        Those stay out, or the buyer's two copies would differ there.
        """
        return self._of_faulty_marks(self._crosses_border, earlier, part)

    def in_sample(self, grant: Grant) -> Hashes:
        """Returns the marks that would change or withhold any row of a sample, by the first words of their ids."""
        found = [np.empty(0, np.uint64)]
        for part, marks in enumerate(self._marks):
            is_sampled = self.rows.in_part(grant, part).unpacked()[marks.rows]
            found.append(marks.ids[is_sampled & ~marks.is_planted, 0])
        return np.concatenate(found)

    def entities_left_out(self, grant: Grant, earlier: Collection[Grant]) -> Hashes:
        """Returns the marks of entities that are not `allowed`, or are `held_back`, wherever their rows stand."""
        not_allowed = np.empty(0, np.uint64)
        if not grant.is_whole:
            not_allowed = self._faulty_entities(self._shows_foreign_value, grant)
        held_back = [self._faulty_entities(self._crosses_border, other) for other in earlier]
        return np.concatenate([not_allowed, *held_back])

    def shown(self, grant: Grant, part: int) -> Bools:
        """Flags the edits to whole rows, and those to the granted columns."""
        columns = self._marks[part].columns
        return (columns < 0) | np.isin(columns, grant.column_numbers(self._names))

    def _visible(self, grant: Grant, part: int) -> Bools:
        """Flags the edits that can be seen in a copy under this grant."""
        return self.allowed(grant, part) & self.shown(grant, part)

    def count(self, grant: Grant) -> int:
        """Returns the number of marks that the grant's copies can show. An entity's mark counts once in each part."""
        return sum(len(np.unique(marks.ids[self._visible(grant, part), 0])) for part, marks in enumerate(self._marks))

    def smallest_leak(self, grant: Grant, buyers: int) -> int | None:
        """Returns the verbatim rows of a copy under this grant that name its buyer; None if it has no marks.

        All parts are marked as densely, so the first ones tell.
        """
        visible = []
        rows = start = 0
        for part, marks in enumerate(self._marks):
            visible.append(marks[self._visible(grant, part)].moved(start))
            rows += self.rows.counts[grant][part]
            start += self._part_rows[part]
            if sum(map(len, visible)) > _ENOUGH_FOR_A_RATE:
                break
        marks = MarkTable.joined(visible)
        if not len(marks):
            return None
        needed = rows_to_name_a_buyer(marks, max(rows, 1), tests_among(buyers))
        return needed if self._is_feed else min(needed, sum(self.rows.counts[grant]))

    def warnings(self, grant: Grant, buyers: int) -> list[str]:
        """Returns what a seller should know of a grant that is not whole."""
        warnings = []
        if of_spellings := self.rows.warning(grant):
            warnings.append(of_spellings)
        marked_columns = {int(column) for marks in self._marks for column in np.unique(marks.cells.columns)}
        lacks_cell_marks = marked_columns and marked_columns.isdisjoint(grant.column_numbers(self._names))
        if lacks_cell_marks and (rows := self.smallest_leak(grant, buyers)):
            names = ", ".join(f'"{self._names[column]}"' for column in sorted(marked_columns))
            warnings.append(
                f"The grant of {grant} has no marked column, so only row marks trace it, from about {rows:,} rows. "
                f"To trace smaller leaks, grant one of {names}."
            )
        return warnings

    def require_enough_marks(self, grant: Grant, buyers: int) -> None:
        """Raises unless a whole copy under this grant has enough marks to name its buyer."""
        rows = sum(self.rows.counts[grant])
        if not rows:
            raise TabularMarkError("No row meets this grant. Check its values, whose letter case and zeros count.")
        visible = np.empty(0, np.uint64)
        biases = np.empty(0)
        marked_columns: set[int] = set()
        needed = 0
        for part, marks in enumerate(self._marks):
            visible = np.union1d(visible, marks.ids[self._visible(grant, part), 0])
            marked_columns.update(np.unique(marks.cells.columns).tolist())
            if len(marks) and len(biases) < _ENOUGH_BIASES:
                biases = np.append(biases, marks.biases)
                needed = marks_to_name_a_buyer(biases, buyers)
            if len(visible) >= needed > 0:
                return
        fixes = []
        if ungranted := sorted(marked_columns.difference(grant.column_numbers(self._names))):
            names = ", ".join(f'"{self._names[column]}"' for column in ungranted)
            fixes.append(f"grant a marked column ({names})")
        fixes.append("grant more rows")
        fixes.append("give the dataset's next release more marks (a lower `trace_from`, or more `marks`)")
        raise TabularMarkError(
            f"This grant's {rows:,} rows have {len(visible):,} marks, and tracing a copy takes about {needed:,}. "
            f"To mend that, {', or '.join(fixes)}."
        )


def _hashes_of_rows(readings: Sequence[Reading], piece: Piece) -> Hashes:
    hashes = (row_hashes(rows) for _, _, rows in encoded_batches(piece, readings))
    return np.concatenate([np.empty(0, np.uint64), *hashes])


def _granted_decoys(codebook: Codebook, grant: Grant) -> Bools:
    """Returns, for each kept row, whether it is a decoy that the grant gives."""
    found = []
    for kept in codebook.segments():
        decoys = kept.marks[kept.marks.is_planted]
        granted = decoys.rows[np.isin(decoys.ids[:, 0], marks_within(grant, kept))] if len(decoys) else decoys.rows
        found.append(np.bincount(granted, minlength=len(kept.rows)) > 0)
    return np.concatenate(found)


def _rows_in_pool(codebook: Codebook, grant: Grant) -> Bools:
    """Returns, for each kept row, whether a sample could have had it. Its own rows alone would prove nothing."""
    assert grant.sample is not None
    share = codebook.metadata.pools[grant.sample.pool]["share"] if grant.is_drawn else 0
    return np.concatenate(
        [
            in_pool(kept.identities, share) & may_meet(grant.conditions, kept.names, kept.rows) & ~kept.is_decoy
            for kept in codebook.segments()
        ]
    )


def kept_rows_granted(
    codebook: Codebook, source: Source, readings: Sequence[Reading], granted: GrantedRows, grants: Collection[Grant]
) -> dict[Grant, Bools]:
    """Returns, for each grant, whether it gives each kept row, or in the case of a sample might.

    A kept row has too little of the source to tell, so the source is read. One pass over it serves all the grants.
    """
    gives = {grant: np.ones(codebook.rows, bool) for grant in grants}
    gives |= {grant: _rows_in_pool(codebook, grant) for grant in grants if grant.sample}
    limited = [grant for grant in grants if (grant.conditions or grant.through) and not grant.sample]
    if not limited:
        return gives
    kept_hashes = np.concatenate([row_hashes(kept.rows) for kept in codebook.segments()])
    order = np.argsort(kept_hashes)
    gives |= {grant: _granted_decoys(codebook, grant) for grant in limited}
    part = 0
    for source_hashes in source.pieces.each("Committing to the grants", partial(_hashes_of_rows, readings)):
        kept_rows = order[np.searchsorted(kept_hashes, source_hashes, sorter=order).clip(None, len(kept_hashes) - 1)]
        is_kept = kept_hashes[kept_rows] == source_hashes
        start = 0
        while start < len(source_hashes):  # a piece may have several parts
            span = slice(start, start + codebook.metadata.part_rows[part])
            for grant in limited:
                is_granted = granted.in_part(grant, part).unpacked()
                gives[grant][kept_rows[span][is_kept[span] & is_granted]] = True
            start = span.stop
            part += 1
    return gives
