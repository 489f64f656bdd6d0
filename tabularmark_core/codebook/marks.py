"""A codebook as making copies sees it: each edit to the source, with the mark that it belongs to."""

import json
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import KW_ONLY, dataclass, field, fields, replace
from enum import IntEnum
from functools import cached_property
from itertools import product
from typing import Any, Protocol, TypedDict

import numpy as np

from tabularmark_core import keyed
from tabularmark_core.arrays import Blocks, Bools, Floats, Hashes, Ints, Texts, lookup, mix, row_hashes, spans
from tabularmark_core.tables.base import PLANTED, WITHHELD, Edits

Choices = list[tuple[tuple[int, ...], float, bool]]  # marks, each as its id, its bias and whether it is carried


@dataclass(frozen=True, repr=False)
class Placed:
    edits: Edits
    ids: Blocks
    biases: Floats
    originals: Floats  # the values that edits of cells replace
    of_entity: Bools  # such a mark has edits in other rows, which may be in other parts
    choices: np.typing.NDArray[np.object_]  # for a version of a decoy, those that a copy must have made; else None

    def __len__(self) -> int:
        return len(self.ids)

    def __getitem__(self, at: Ints) -> "Placed":
        edits = Edits(*(getattr(self.edits, own.name)[at] for own in fields(Edits)))
        return Placed(edits, *(getattr(self, own.name)[at] for own in fields(self)[1:]))

    @cached_property
    def required(self) -> tuple[Ints, Blocks, Floats, Bools]:
        """All the `choices` in columns, after the edit that each belongs to."""
        planted = np.flatnonzero(self.edits.columns == PLANTED).tolist()
        found = [(at, *choice) for at in planted for choice in self.choices[at] or ()]
        edits, ids, biases, carried = zip(*found, strict=True) if found else [()] * 4
        return np.array(edits, int), np.array(ids, np.uint64).reshape(-1, 2), np.array(biases), np.array(carried, bool)

    def moved(self, rows: int) -> "Placed":
        return replace(self, edits=replace(self.edits, rows=self.edits.rows + rows))

    @staticmethod
    def joined(parts: Sequence["Placed"]) -> "Placed":
        """Of rows that follow each other. Edits of whole rows still come last."""
        if len(parts) == 1:
            return parts[0]
        edits = Edits(*(np.concatenate([getattr(part.edits, own.name) for part in parts]) for own in fields(Edits)))
        rest = (np.concatenate([getattr(part, own.name) for part in parts]) for own in fields(Placed)[1:])
        return Placed(edits, *rest)[np.argsort(edits.columns < 0, kind="stable")]


def by_part(runs: Iterable[Placed], part_rows: Sequence[int]) -> Iterator[Placed]:
    """Cuts runs of a source's edits at the borders of its parts, and counts each part's rows from its own start."""
    starts, part, held = np.cumsum([0, *part_rows]), 0, list[Placed]()
    for run in runs:
        parts = np.searchsorted(starts, run.edits.rows, "right") - 1
        order = np.argsort(parts, kind="stable")
        cuts = np.searchsorted(parts[order], np.arange(len(starts)))
        held.append(run[order[cuts[part] : cuts[part + 1]]])
        while cuts[part + 1] < len(run):
            yield Placed.joined(held).moved(-starts[part])
            part += 1
            held = [run[order[cuts[part] : cuts[part + 1]]]]
    yield Placed.joined(held).moved(-starts[part])
    for _ in part_rows[part + 1 :]:
        yield held[0][np.empty(0, np.int64)]


@dataclass(frozen=True, repr=False)
class RowMarks:
    rows: Ints = field(default_factory=lambda: np.empty(0, np.int64))  # among the kept rows; each has one at most
    ids: Blocks = field(default_factory=lambda: np.empty((0, 2), np.uint64))
    biases: Floats = field(default_factory=lambda: np.empty(0))
    decoys: Texts = field(default_factory=lambda: np.empty(0, object))  # its cells in JSON; None for a withheld row
    lots: Floats = field(default_factory=lambda: np.empty(0))  # by which a decoy finds its neighbour again

    def __len__(self) -> int:
        return len(self.rows)

    def __getitem__(self, index: Ints | Bools) -> "RowMarks":
        return RowMarks(*(getattr(self, part.name)[index] for part in fields(self)))

    @property
    def is_planted(self) -> Bools:
        return ~np.isnan(self.lots)

    def of_rows(self, rows: Ints) -> "RowMarks":
        """Those in these kept rows, numbered by their place among them."""
        at = lookup(self.rows, rows)
        return replace(self[at[at >= 0]], rows=np.flatnonzero(at >= 0))

    @staticmethod
    def joined(parts: Sequence["RowMarks"], starts: Sequence[int]) -> "RowMarks":
        """`starts` are the numbers of each part's first kept row."""
        moved = [replace(part, rows=part.rows + start) for part, start in zip(parts, starts, strict=True)]
        return RowMarks(*(np.concatenate([getattr(part, own.name) for part in moved]) for own in fields(RowMarks)))


_PER_CELL = ("cell_ids", "cell_columns", "marked", "texts", "biases", "kinds")


class MarkKind(IntEnum):
    """Of a mark. These numbers are stored."""

    CELL = 0
    ENTITY = 1
    WITHHELD = 2
    PLANTED = 3


@dataclass(frozen=True, repr=False)
class KeptRows:
    """Rows as they are in the source: key rows with their key cells, and control rows, which no copy changes."""

    names: list[str]
    rows: Floats
    identities: Blocks
    # The key cells, in the order of their rows. Those with one id are one mark: a marked cell and then the cells that
    # follow from it, in one row or in all the rows of an entity.
    cell_rows: Ints
    cell_ids: Blocks
    cell_columns: Ints
    marked: Floats
    texts: Texts  # how a marked category is written
    biases: Floats
    kinds: Ints
    _: KW_ONLY
    row_marks: RowMarks = field(default_factory=RowMarks)
    caseless: Floats | None = None  # the rows again, without the letter case of their text. Row marks need them

    @property
    def originals(self) -> Floats:
        return self.rows[self.cell_rows, self.cell_columns]

    @cached_property
    def ranks(self) -> Floats:
        return keyed.fraction(self.identities)

    @cached_property
    def cell_counts(self) -> Ints:
        """Of each row."""
        return np.bincount(self.cell_rows, minlength=len(self.rows))

    @cached_property
    def leads(self) -> Bools:
        """The key cells that follow from no other."""
        ids, leads = self.cell_ids[:, 0], np.ones(len(self.cell_ids), bool)
        leads[1:] = (ids[1:] != ids[:-1]) | (self.cell_rows[1:] != self.cell_rows[:-1])
        return leads

    @cached_property
    def marks(self) -> Ints | None:
        """For each key cell, a number that it shares with the others of its mark. None if each is a mark by itself."""
        if not (is_entity := self.kinds == MarkKind.ENTITY).any() and self.leads.all():
            return None
        marks = self.leads.cumsum() - 1
        marks[is_entity] = len(marks) + np.unique(self.cell_ids[is_entity, 0], return_inverse=True)[1]
        return np.unique(marks, return_inverse=True)[1]

    def with_cells(self, wanted: Bools) -> "KeptRows":
        """And no other marks."""
        per_cell = {name: getattr(self, name)[wanted] for name in _PER_CELL}
        return KeptRows(self.names, self.rows, self.identities, self.cell_rows[wanted], **per_cell)

    def cells_of(self, rows: Ints) -> tuple[Ints, Ints]:
        """The key cells in these rows, and for each its row's place among them."""
        counts, ends = self.cell_counts[rows], np.cumsum(self.cell_counts)[rows]
        return spans(ends - counts, counts), np.repeat(np.arange(len(rows)), counts)

    def versions(self) -> Hashes:
        """For each row, a hash of all that is kept of it."""
        versions = row_hashes(self.rows) ^ self.identities[:, 0]
        np.add.at(versions, self.cell_rows, mix(mix(self.cell_ids[:, 0], self.marked), self.biases))
        if self.caseless is not None:
            marks, spellings = self.row_marks, np.array([hash(text) for text in self.row_marks.decoys], np.float64)
            versions = mix(versions, np.ones(len(versions)))
            versions[marks.rows] += mix(mix(mix(marks.ids[:, 0], marks.biases), np.nan_to_num(marks.lots)), spellings)
        return versions

    def take(self, rows: Ints) -> "KeptRows":
        cells, cell_rows = self.cells_of(rows)
        per_cell = {name: getattr(self, name)[cells] for name in _PER_CELL}
        taken = KeptRows(self.names, self.rows.T.take(rows, axis=1).T, self.identities[rows], cell_rows, **per_cell)
        caseless = None if self.caseless is None else self.caseless[rows]
        return replace(taken, row_marks=self.row_marks.of_rows(rows), caseless=caseless)

    def with_columns(self, names: list[str]) -> "KeptRows":
        """`names` include this one's, in any order. The others are empty."""
        if names == self.names:
            return self
        places = np.array([names.index(name) for name in self.names])

        def widened(cells: Floats) -> Floats:
            rows = np.full((len(cells), len(names)), np.nan, order="F")
            rows[:, places] = cells
            return rows

        caseless = None if self.caseless is None else widened(self.caseless)
        columns = places[self.cell_columns]
        return replace(self, names=names, rows=widened(self.rows), cell_columns=columns, caseless=caseless)

    @staticmethod
    def joined(parts: Sequence["KeptRows"]) -> "KeptRows":
        """Of parts with the same columns."""
        if len(parts) == 1:
            return parts[0]
        starts, caseless = np.cumsum([0, *(len(part.rows) for part in parts[:-1])]), None
        if any(part.caseless is not None for part in parts):
            caseless = np.concatenate([part.rows if part.caseless is None else part.caseless for part in parts])
        return KeptRows(
            parts[0].names,
            np.concatenate([part.rows.T for part in parts], axis=1).T,
            np.concatenate([part.identities for part in parts]),
            np.concatenate([part.cell_rows + start for part, start in zip(parts, starts, strict=True)]),
            **{name: np.concatenate([getattr(part, name) for part in parts]) for name in _PER_CELL},
            row_marks=RowMarks.joined([part.row_marks for part in parts], starts.tolist()),
            caseless=caseless,
        )


class Entities(TypedDict):
    """Of a column that is marked by entity."""

    column: str
    keys: list[str]
    columns: list[str]  # the keys, and all that follows from them
    count: int
    share: float  # entities that rank under this are key entities


@dataclass(frozen=True, repr=False)
class Metadata:
    """What a codebook knows of its source as a whole."""

    names: list[str]
    steps: list[float]  # each column's resolution
    categorical: list[bool]  # columns that are marked by category
    source_rows: int
    part_rows: list[int]
    row_id: str | None
    plan: str
    threshold: float  # rows that rank under this are key rows
    horizon: float  # every row that ranks at or under this is kept ...
    covered_rows: int  # ... and the source has this many of them, repeats included
    entities: list[Entities] = field(default_factory=list)
    repairable: list[str] | None = None  # columns whose marks break a rule. None: the rules were not known
    withhold: float = 0  # the most of its rows that a copy may lack
    withheld_share: float = 0  # rows whose mark's id ranks under this can be withheld
    caseless: bool = False  # its kept rows are stored without their letter case too


@dataclass(frozen=True, repr=False)
class Pool(KeptRows):
    metadata: Metadata
    # Where key rows stand in the source, in its order. A row that is repeated has its marks in every place.
    # A decoy's place is that of the row above it, or -1 at the top.
    places: Ints
    place_rows: Ints

    @classmethod
    def of(cls, kept: KeptRows, metadata: Metadata, places: Ints, place_rows: Ints) -> "Pool":
        parts: dict[str, Any] = {part.name: getattr(kept, part.name) for part in fields(KeptRows)}
        return cls(**parts, metadata=metadata, places=places, place_rows=place_rows)

    def __len__(self) -> int:
        return len(self.cell_ids) + len(self.row_marks)

    @cached_property
    def _edited(self) -> tuple[Ints, Ints]:
        cells, places = self.cells_of(self.place_rows)
        is_real = ~np.isin(self.cell_rows[cells], self.row_marks.rows[self.row_marks.is_planted])
        return cells[is_real], places[is_real]

    def _versions_of_decoy(self, row: int, text: str) -> Iterator[tuple[str, Choices]]:
        """Its cells under each choice among its entities' marks."""
        own = range(*np.searchsorted(self.cell_rows, [row, row + 1]))
        marks = {tuple(self.cell_ids[cell].tolist()): float(self.biases[cell]) for cell in own}
        for choice in product((False, True), repeat=len(marks)):
            cells, is_carried = json.loads(text), dict(zip(marks, choice, strict=True))
            for cell in (cell for cell in own if is_carried[tuple(self.cell_ids[cell].tolist())]):
                cells[self.cell_columns[cell]] = self.texts[cell]
            yield json.dumps(cells, ensure_ascii=False), [(mark, marks[mark], is_carried[mark]) for mark in marks]

    def _row_edits(self) -> tuple[RowMarks, Texts]:
        """A decoy that takes marks has an edit for each of its versions, of which a copy has at most one."""
        marks, rows = self.edit_row_marks, self.place_rows[self.edit_row_marks.rows]
        counts, versions = np.ones(len(marks), np.int64), list[tuple[str, Choices]]()
        for at in np.flatnonzero(varies := marks.is_planted & (self.cell_counts[rows] > 0)):
            own = list(self._versions_of_decoy(rows[at], marks.decoys[at]))
            counts[at], versions = len(own), versions + own
        marks, choices = marks[np.repeat(np.arange(len(marks)), counts)], np.full(counts.sum(), None, object)
        for at, version in zip(np.flatnonzero(np.repeat(varies, counts)), versions, strict=True):
            marks.decoys[at], choices[at] = version
        return marks, choices

    @property
    def edit_cells(self) -> Ints:
        """The key cell of each edit."""
        return self._edited[0]

    @cached_property
    def edit_row_marks(self) -> RowMarks:
        """The mark of each edit of a whole row. Those come after the edits of cells."""
        return self.row_marks.of_rows(self.place_rows)

    @cached_property
    def placed(self) -> Placed:
        (cells, places), (marks, choices) = self._edited, self._row_edits()
        of_rows = self.places[marks.rows]
        edits = Edits(
            np.append(self.places[places], of_rows.clip(0)),
            np.append(self.cell_columns[cells], np.where(marks.is_planted, PLANTED, WITHHELD)),
            np.append(self.marked[cells], np.where(of_rows < 0, -1.0, 1.0)),
            np.append(self.texts[cells], marks.decoys),
        )
        return Placed(
            edits,
            np.vstack([self.cell_ids[cells], marks.ids]),
            np.append(self.biases[cells], marks.biases),
            np.append(self.originals[cells], np.full(len(marks), np.nan)),
            np.append(self.kinds[cells] == MarkKind.ENTITY, np.zeros(len(marks), bool)),
            np.append(np.full(len(cells), None, object), choices),
        )

    def edits(self, chosen: Bools | None = None) -> Edits:
        return self.placed.edits if chosen is None else self.placed.edits.where(chosen)


class Earlier(Protocol):
    """The last release's codebook, which may be larger than memory."""

    @property
    def metadata(self) -> Metadata: ...

    def segments(self) -> Iterator[KeptRows]:
        """All its rows, some at a time."""

    def rows_with(self, identities: Blocks) -> tuple[KeptRows, Ints]:
        """Those of its rows that have any of these, and their numbers in it."""
