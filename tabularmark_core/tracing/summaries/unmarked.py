"""A release's unmarked table, restored from its source or from any whole copy without reading a seed."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from tabularmark_core.arrays import Bools, Floats, Hashes, Ints, lookup, place_in_run, row_hashes
from tabularmark_core.codebook.codebook import Codebook
from tabularmark_core.codebook.kept import KeptRows
from tabularmark_core.codebook.marks import MarkTable
from tabularmark_core.tables.cells.grid import Grid
from tabularmark_core.tables.text import scratch_file

MOST_CELLS = 400_000_000  # of a table whose summaries are traced: 20 million flights, which take about 3 GB
_IN_MEMORY = 256 << 20  # bytes of cells; the rest wait on disk
_MOST_MARKS_IN_A_ROW = 6
_LONGEST_CHAIN = 50  # of key rows that each, as marked, equal the next

Spelling = Callable[[str, float], str | None]  # a column's name and an encoded cell, to that cell's text


@dataclass(frozen=True, repr=False)
class Shifts:
    """What marks do to a table: each puts some rows in, and takes some out."""

    marks: MarkTable  # for their ids and biases. One mark may come many times
    rows: Ints
    counts: Ints  # how often the row is put in. Less than zero takes it out

    @staticmethod
    def joined(parts: Sequence["Shifts"], starts: Iterable[int]) -> "Shifts":
        rows = np.concatenate([own.rows + start for own, start in zip(parts, starts, strict=False)])
        marks = [replace(own.marks, columns=np.zeros(len(own.marks), np.int64)) for own in parts]  # to keep their order
        return Shifts(MarkTable.joined(marks), rows, np.concatenate([own.counts for own in parts]))


def _as_marked(kept: KeptRows, rows: Ints, effects: MarkTable, places: Ints) -> Floats:
    """These rows, with each effect made in the one that stands in its place."""
    cells = kept.rows.T.take(rows, axis=1).T
    cells[places, effects.columns] = effects.values
    return cells


def _versions(kept: KeptRows) -> Iterator[tuple[Ints, Hashes]]:
    """Key rows, and their hashes under each choice among their marks."""
    yield np.empty(0, np.int64), np.empty(0, np.uint64)
    cells, leads = kept.cells, np.flatnonzero(kept.cells.leads)
    turn = place_in_run(cells.rows[leads])[cells.leads.cumsum() - 1]  # of each effect's mark, among its row's
    for choice in range(1, 1 << min(turn.max(initial=0) + 1, _MOST_MARKS_IN_A_ROW)):
        rows = np.unique(cells.rows[turn == choice.bit_length() - 1])
        effects = cells[((choice >> turn.clip(0, 62)) & 1 == 1) & np.isin(cells.rows, rows)]
        yield rows, row_hashes(_as_marked(kept, rows, effects, np.searchsorted(rows, effects.rows)))


def _counts(seen: Hashes, kept: KeptRows, repeats: Ints, controls: Hashes) -> Ints | None:
    """How often each row of a copy counts, once its key rows are taken out. None if that is in doubt, or it is no copy.

    A key row that is not there as it was has moved to one of its versions, which other rows may happen to equal.
    """
    (owners, versions), originals = map(np.concatenate, zip(*_versions(kept), strict=True)), row_hashes(kept.rows)
    known = pc.dictionary_encode(pa.array(np.concatenate([originals, versions.view(np.uint64), controls])))
    at, size = np.asarray(pc.index_in(seen, known.dictionary).fill_null(-1), np.int64), len(known.dictionary)
    of_originals, of_versions, of_controls = np.split(
        np.asarray(known.indices), np.cumsum([len(originals), len(versions)])
    )
    there, moved_in = np.bincount(at + 1, minlength=size + 1)[1:], np.zeros(size, np.int64)
    for _ in range(_LONGEST_CHAIN):
        has_moved = ((there - moved_in)[of_originals] < repeats)[owners] & (there[of_versions] > 0)
        before, moved_in = moved_in, np.bincount(of_versions, has_moved * repeats[owners], size).astype(np.int64)
        if (moved_in == before).all():
            break
    if (
        np.bincount(owners[has_moved]).max(initial=0) > 1
        or (moved_in > there).any()
        or not (there > moved_in)[of_controls].all()
    ):
        return None
    is_original = np.zeros(size + 1, bool)
    is_original[of_originals] = True
    counts, rows = (~is_original[at]).astype(np.int64), np.flatnonzero(np.append(moved_in, 0)[at] * ~is_original[at])
    rows = rows[np.unique(at[rows], return_index=True)[1]]
    counts[rows] -= moved_in[at[rows]]
    return counts


def _shifts(kept: KeptRows, repeats: Ints) -> tuple[Floats, Shifts]:
    """The rows that marks put in. They are numbered on from the kept rows."""
    cells, of_rows = kept.cells[~kept.is_decoy[kept.cells.rows]], kept.row_marks
    leads, sign = cells[cells.leads], np.where(of_rows.is_planted, 1, -1)
    marked = _as_marked(kept, leads.rows, cells, cells.leads.cumsum() - 1)
    parts = [
        Shifts(leads, leads.rows, -repeats[leads.rows]),
        Shifts(leads, len(kept.rows) + np.arange(len(leads)), repeats[leads.rows]),
        Shifts(of_rows, of_rows.rows, sign * repeats[of_rows.rows]),
    ]
    return marked, Shifts.joined(parts, [0, 0, 0])


@dataclass(frozen=True, repr=False, eq=False)
class UnmarkedTable:
    """Its cells have the source's rows, and all others that a mark can bring. `counts` tells them apart."""

    releases: Sequence[str]  # one, or a feed's days
    cells: Grid
    counts: Ints  # how often the source has each row
    shifts: Shifts
    kept: KeptRows  # the key rows
    spelling: Spelling
    is_repairable: bool  # by a rule that its marks break

    @classmethod
    def restored(
        cls, release: str, codebook: Codebook, chunks: Iterable[Floats], spelling: Spelling, scratch: Path | None = None
    ) -> "UnmarkedTable | None":
        """Key rows are dropped, in whichever version, for the vault's. None if that does not give the release."""
        kept, repeats = codebook.whole(), codebook.repeats()
        is_key, hashes = np.bincount(kept.marks.rows, minlength=len(kept.rows)) > 0, row_hashes(kept.rows)
        kept, repeats = kept.take(np.flatnonzero(is_key)), repeats[is_key]
        pieces, seen, room = list[Floats | Path](), [np.empty(0, np.uint64)], _IN_MEMORY
        for cells in chunks:
            seen.append(row_hashes(cells))
            if (room := room - cells.nbytes) < 0 and scratch:
                np.save(path := scratch_file(scratch).with_suffix(".npy"), cells, allow_pickle=False)
            pieces.append(path if room < 0 and scratch else cells)
        if (of_others := _counts(all_seen := np.concatenate(seen), kept, repeats, hashes[~is_key])) is None:
            return None
        if (counts := np.append(of_others, repeats * ~kept.is_decoy)).sum() != codebook.metadata.source_rows:
            return None
        marked, shifts = _shifts(kept, repeats)
        grid = Grid(kept.names, len(counts) + len(marked), [*pieces, kept.rows, marked])
        counts, is_repairable = np.append(counts, np.zeros(len(marked), np.int64)), codebook.metadata.repairable != []
        return cls([release], grid, counts, Shifts.joined([shifts], [len(all_seen)]), kept, spelling, is_repairable)

    @classmethod
    def of_days(cls, days: Sequence["UnmarkedTable"], row_id: Sequence[str]) -> "UnmarkedTable":
        """A feed's table, oldest day first, with the last one's columns. A later row replaces one with its id."""
        names, starts = list(days[-1].cells.names), np.cumsum([0, *(day.cells.rows for day in days)])
        everything = list(dict.fromkeys([*names, *(name for day in days for name in day.cells.names)]))

        def pieces(day: "UnmarkedTable") -> Sequence[Floats | Path]:
            if (own := list(day.cells.names)) == names:
                return day.cells.pieces
            at = [own.index(name) if name in own else -1 for name in names]
            return [np.column_stack([cells, np.full(len(cells), np.nan)])[:, at] for _, cells in day.cells.chunks()]

        def spelling(name: str, value: float) -> str | None:
            return next(filter(None, (day.spelling(name, value) for day in reversed(days))), None)

        table = cls(
            releases=[name for day in days for name in day.releases],
            cells=Grid(names, int(starts[-1]), [piece for day in days for piece in pieces(day)]),
            counts=np.concatenate([day.counts for day in days]),
            shifts=Shifts.joined([day.shifts for day in days], starts),
            kept=KeptRows.joined([day.kept.with_columns(everything) for day in days]),
            spelling=spelling,
            is_repairable=any(day.is_repairable for day in days),
        )
        if not row_id or not set(row_id) <= set(names):
            return table
        ids = row_hashes(np.column_stack([table.column(names.index(name)) for name in row_id]))[::-1]
        day_of = np.repeat(np.arange(len(days)), np.diff(starts))[::-1]
        stays: Bools = (day_of[lookup(ids, ids)] == day_of)[::-1]
        shifts = replace(table.shifts, counts=table.shifts.counts * stays[table.shifts.rows])
        return replace(table, counts=table.counts * stays, shifts=shifts)

    @property
    def names(self) -> Sequence[str]:
        return self.cells.names

    def column(self, at: int) -> Floats:
        return np.concatenate([cells[:, at] for _, cells in self.cells.chunks()])

    def coded(self, at: int) -> tuple[Floats, np.typing.NDArray[np.unsignedinteger]]:
        """A column's distinct values, and which of them each row has."""
        if at not in self._coded:
            encoded = pc.dictionary_encode(pa.array(self.column(at) + 0.0))
            codes = np.asarray(encoded.indices).astype(np.min_scalar_type(len(encoded.dictionary)))
            self._coded[at] = np.asarray(encoded.dictionary), codes
        return self._coded[at]

    @cached_property
    def _coded(self) -> dict[int, tuple[Floats, np.typing.NDArray[np.unsignedinteger]]]:
        return {}
