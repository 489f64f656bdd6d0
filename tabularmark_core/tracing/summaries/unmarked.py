"""A release's unmarked table, restored from its source or from any whole copy without reading a seed.

A copy differs from the source only in its key rows. So those are taken out, in whichever version the copy has them, and
the vault's are put in. The count of rows must then come out exactly.
"""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from tabularmark_core.arrays import Blocks, Bools, Floats, Hashes, Ints, lookup, place_in_run, row_hashes
from tabularmark_core.codebook.codebook import Codebook
from tabularmark_core.codebook.kept import KeptRows
from tabularmark_core.codebook.marks import MarkTable
from tabularmark_core.tables.cells.grid import Grid
from tabularmark_core.tables.text import scratch_file

MOST_CELLS = 400_000_000  # of a table whose summaries are traced: 20 million flights, which take about 3 GB
_IN_MEMORY = 256 << 20  # bytes of cells; the rest wait on disk
_MOST_MARKS_IN_A_ROW = 6  # whose combinations are tried. A row with n marks has 2^n versions
_LONGEST_CHAIN = 50  # of key rows that each, as marked, equal the next

Spelling = Callable[[str, float], str | None]  # from a column's name and an encoded cell to that cell's text
_Codes = np.typing.NDArray[np.unsignedinteger]


@dataclass(frozen=True, repr=False)
class Shifts:
    """What marks do to a table: each puts some rows in, and takes some out. Each array has an item for each of those.

    A changed cell takes its row out, and puts the marked row in.
    """

    ids: Blocks  # of the marks. One may come many times
    biases: Floats
    rows: Ints
    counts: Ints  # how often the row is put in. Less than zero takes it out

    @staticmethod
    def joined(parts: Sequence["Shifts"], starts: Iterable[int]) -> "Shifts":
        """Joins the parts, each with its rows numbered from its start."""
        return Shifts(
            ids=np.concatenate([part.ids for part in parts]),
            biases=np.concatenate([part.biases for part in parts]),
            rows=np.concatenate([part.rows + start for part, start in zip(parts, starts, strict=False)]),
            counts=np.concatenate([part.counts for part in parts]),
        )


@dataclass(frozen=True, repr=False, eq=False)
class UnmarkedTable:
    """A source's rows, and all others that a mark can bring. `counts` tells them apart."""

    releases: Sequence[str]  # one, or a feed's days
    cells: Grid
    counts: Ints  # how often the source has each row; 0 for one that only a copy has
    shifts: Shifts
    kept: KeptRows  # the key rows
    spelling: Spelling
    is_repairable: bool  # its marks break a rule, by which a buyer could have undone them

    @classmethod
    def restored(
        cls, release: str, codebook: Codebook, chunks: Iterable[Floats], spelling: Spelling, scratch: Path | None = None
    ) -> "UnmarkedTable | None":
        """Restores a release from the `chunks` of its source or of a copy. Returns None if they do not give it.

        The table's cells are those chunks, then the vault's key rows, then those rows as each mark changes them.
        """
        kept = codebook.whole()
        repeats = codebook.repeats()  # how often the source has each kept row
        is_key = np.bincount(kept.marks.rows, minlength=len(kept.rows)) > 0
        control_hashes = row_hashes(kept.rows)[~is_key]
        kept = kept.take(np.flatnonzero(is_key))
        repeats = repeats[is_key]

        pieces, hashes = _hold(chunks, scratch)
        counts_in_chunks = _counts_without_key_rows(hashes, kept, repeats, control_hashes)
        if counts_in_chunks is None:
            return None
        counts = np.append(counts_in_chunks, np.where(kept.is_decoy, 0, repeats))
        if counts.sum() != codebook.metadata.source_rows:
            return None

        marked_rows, shifts = _shifts(kept, repeats)
        return cls(
            releases=[release],
            cells=Grid(kept.names, len(counts) + len(marked_rows), [*pieces, kept.rows, marked_rows]),
            counts=np.append(counts, np.zeros(len(marked_rows), np.int64)),
            shifts=replace(shifts, rows=shifts.rows + len(hashes)),
            kept=kept,
            spelling=spelling,
            is_repairable=codebook.metadata.repairable != [],
        )

    @classmethod
    def of_days(cls, days: Sequence["UnmarkedTable"], row_id: Sequence[str]) -> "UnmarkedTable":
        """Joins a feed's days, oldest first, under the last one's columns. A later row replaces one with its id."""
        names = list(days[-1].cells.names)
        all_names = list(dict.fromkeys([*names, *(name for day in days for name in day.cells.names)]))
        starts = np.cumsum([0, *(day.cells.rows for day in days)])

        def spelling(name: str, value: float) -> str | None:
            for day in reversed(days):
                if text := day.spelling(name, value):
                    return text
            return None

        table = cls(
            releases=[release for day in days for release in day.releases],
            cells=Grid(names, int(starts[-1]), [piece for day in days for piece in _pieces_under(names, day.cells)]),
            counts=np.concatenate([day.counts for day in days]),
            shifts=Shifts.joined([day.shifts for day in days], starts),
            kept=KeptRows.joined([day.kept.with_columns(all_names) for day in days]),
            spelling=spelling,
            is_repairable=any(day.is_repairable for day in days),
        )
        if not row_id or not set(row_id) <= set(names):
            return table
        # The rows are reversed, so that looking an id up finds the last day that has it.
        ids = row_hashes(np.column_stack([table.column(names.index(name)) for name in row_id]))[::-1]
        day_numbers = np.repeat(np.arange(len(days)), np.diff(starts))[::-1]
        is_current: Bools = (day_numbers[lookup(ids, ids)] == day_numbers)[::-1]
        shifts = replace(table.shifts, counts=np.where(is_current[table.shifts.rows], table.shifts.counts, 0))
        return replace(table, counts=np.where(is_current, table.counts, 0), shifts=shifts)

    @property
    def names(self) -> Sequence[str]:
        return self.cells.names

    def column(self, index: int) -> Floats:
        return np.concatenate([cells[:, index] for _, cells in self.cells.chunks()])

    def coded(self, index: int) -> tuple[Floats, _Codes]:
        """Returns a column's distinct values, and which of them each row has. They are worked out once."""
        if index not in self._coded:
            cells = self.column(index)
            cells += 0.0  # turns -0.0 into 0.0, without a second copy of a long column
            encoded = pc.dictionary_encode(pa.array(cells))
            codes = np.asarray(encoded.indices).astype(np.min_scalar_type(len(encoded.dictionary)))
            self._coded[index] = np.asarray(encoded.dictionary), codes
        return self._coded[index]

    @cached_property
    def _coded(self) -> dict[int, tuple[Floats, _Codes]]:
        return {}


def _hold(chunks: Iterable[Floats], scratch: Path | None) -> tuple[list[Floats | Path], Hashes]:
    """Returns the chunks, each in memory or in a file under `scratch`, and the hash of every row."""
    pieces: list[Floats | Path] = []
    hashes = [np.empty(0, np.uint64)]
    room = _IN_MEMORY
    for cells in chunks:
        hashes.append(row_hashes(cells))
        room -= cells.nbytes
        if room < 0 and scratch:
            path = scratch_file(scratch).with_suffix(".npy")
            np.save(path, cells, allow_pickle=False)
            pieces.append(path)
        else:
            pieces.append(cells)
    return pieces, np.concatenate(hashes)


def _pieces_under(names: list[str], grid: Grid) -> Sequence[Floats | Path]:
    """Returns the grid's pieces with these columns. One that it lacks is empty."""
    grid_names = list(grid.names)
    if grid_names == names:
        return grid.pieces
    columns = [grid_names.index(name) if name in grid_names else -1 for name in names]
    return [np.column_stack([cells, np.full(len(cells), np.nan)])[:, columns] for _, cells in grid.chunks()]


def _counts_without_key_rows(hashes: Hashes, key_rows: KeptRows, repeats: Ints, control_hashes: Hashes) -> Ints | None:
    """Returns how often each row of a copy counts, once its key rows are taken out. None if in doubt, or no copy.

    `hashes` are those of the copy's rows, and `repeats` says how often the source has each key row. A key row that is
    not there as it was has moved to one of its marked versions, which other rows may happen to equal.

    Say the source has the rows 5, 6 and 7, of which the first two are key rows that a mark raises by 1. A copy with
    both marks has 6, 7, 7. It has no 5, so that row has moved to 6. This accounts for the only 6, so the next round
    finds that 6 has moved to 7. One 7 is left over, and the counts are 0, 0, 1.
    """
    versions = list(_marked_versions(key_rows))
    owners = np.concatenate([rows for rows, _ in versions])  # the key row of each version
    version_hashes = np.concatenate([of_rows for _, of_rows in versions]).view(np.uint64)
    original_hashes = row_hashes(key_rows.rows)

    # Each distinct row that the vault knows gets a code. Any other row of the copy has -1.
    known = pc.dictionary_encode(pa.array(np.concatenate([original_hashes, version_hashes, control_hashes])))
    code_count = len(known.dictionary)
    copy_codes = np.asarray(pc.index_in(hashes, known.dictionary).fill_null(-1), np.int64)
    original_codes, version_codes, control_codes = np.split(
        np.asarray(known.indices), np.cumsum([len(original_hashes), len(version_hashes)])
    )

    # For each code: how often the copy has it, and how many of those are key rows that have moved there.
    present = np.bincount(copy_codes + 1, minlength=code_count + 1)[1:]
    moved_in = np.zeros(code_count, np.int64)
    for _ in range(_LONGEST_CHAIN):
        is_missing = (present - moved_in)[original_codes] < repeats  # for each key row
        has_moved = is_missing[owners] & (present[version_codes] > 0)  # for each version
        moved_before = moved_in
        moved_in = np.bincount(version_codes, has_moved * repeats[owners], code_count).astype(np.int64)
        if (moved_in == moved_before).all():
            break
    has_two_versions = np.bincount(owners[has_moved]).max(initial=0) > 1
    lacks_a_control_row = not (present > moved_in)[control_codes].all()
    if has_two_versions or (moved_in > present).any() or lacks_a_control_row:
        return None

    # A row that equals an original key row does not count, as the vault's stands in for it. The key rows that moved to
    # any other code are all taken off the first row that has it. Both tables have a last item for the code -1.
    is_original = np.zeros(code_count + 1, bool)
    is_original[original_codes] = True
    has_moved_in = np.append(moved_in, 0) != 0
    counts = (~is_original[copy_codes]).astype(np.int64)
    rows = np.flatnonzero((has_moved_in & ~is_original)[copy_codes])
    _, first = np.unique(copy_codes[rows], return_index=True)
    rows = rows[first]
    counts[rows] -= moved_in[copy_codes[rows]]
    return counts


def _marked_versions(kept: KeptRows) -> Iterator[tuple[Ints, Hashes]]:
    """Yields key rows and their hashes, under each choice of one or more among a row's marks."""
    yield np.empty(0, np.int64), np.empty(0, np.uint64)  # so that there is something to concatenate
    cells = kept.cells  # a mark's first effect leads, and those that follow from it stand behind it
    mark_places = place_in_run(cells.rows[cells.leads])[cells.leads.cumsum() - 1]  # of each effect's mark, in its row
    most_marks = min(mark_places.max(initial=0) + 1, _MOST_MARKS_IN_A_ROW)
    for choice in range(1, 1 << most_marks):  # bit i says whether a row's mark i is carried
        rows = np.unique(cells.rows[mark_places == choice.bit_length() - 1])  # those that have so many marks
        is_chosen = (choice >> mark_places.clip(0, 62)) & 1 == 1
        effects = cells[is_chosen & np.isin(cells.rows, rows)]
        yield rows, row_hashes(_as_marked(kept, rows, effects, np.searchsorted(rows, effects.rows)))


def _as_marked(kept: KeptRows, rows: Ints, effects: MarkTable, places: Ints) -> Floats:
    """Returns these kept rows with the effects made. `places` has, for each effect, the place of its row among them."""
    cells = kept.rows.T.take(rows, axis=1).T
    cells[places, effects.columns] = effects.values
    return cells


def _shifts(kept: KeptRows, repeats: Ints) -> tuple[Floats, Shifts]:
    """Returns a marked row for each mark of cells, and all marks' shifts. Marked rows are numbered after kept ones."""
    effects = kept.cells[~kept.is_decoy[kept.cells.rows]]
    cell_marks = effects[effects.leads]
    marked_rows = _as_marked(kept, cell_marks.rows, effects, effects.leads.cumsum() - 1)
    originals_out = Shifts(cell_marks.ids, cell_marks.biases, cell_marks.rows, -repeats[cell_marks.rows])
    marked_in = replace(originals_out, rows=len(kept.rows) + np.arange(len(cell_marks)), counts=-originals_out.counts)

    row_marks = kept.row_marks
    signs = np.where(row_marks.is_planted, 1, -1)  # a decoy is put in, and a withheld row is taken out
    whole_rows = Shifts(row_marks.ids, row_marks.biases, row_marks.rows, signs * repeats[row_marks.rows])
    return marked_rows, Shifts.joined([originals_out, marked_in, whole_rows], starts=[0, 0, 0])
