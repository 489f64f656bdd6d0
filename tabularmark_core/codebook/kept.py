"""The rows that a codebook keeps of its source, with their marks."""

import json
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import chain, product

import numpy as np
import pyarrow as pa

from tabularmark_core import keyed
from tabularmark_core.arrays import Blocks, Bools, Floats, Hashes, Ints, mix, row_hashes
from tabularmark_core.codebook.marks import Choices, MarkTable
from tabularmark_core.tables.cells.encoder import encode_column, folded
from tabularmark_core.tables.cells.values import Reading, is_text


@dataclass(frozen=True, repr=False)
class KeptRows:
    """Distinct rows as they are in the source: key rows, which have marks, and control rows, which no copy changes."""

    names: list[str]
    rows: Floats  # shape (rows, columns)
    identities: Blocks  # shape (rows, 2)
    marks: MarkTable  # its cells, and its row marks, each in the order of their rows
    caseless: Floats | None = None  # the rows again, without the letter case of their text. Row marks need them

    @cached_property
    def cells(self) -> MarkTable:
        """The effects of marks on cells."""
        return self.marks.cells

    @cached_property
    def row_marks(self) -> MarkTable:
        """The marks that withhold or plant a row. A row has one at most."""
        return self.marks.row_marks

    @property
    def originals(self) -> Floats:
        """The source's value in each of the `cells`."""
        return self.rows[self.cells.rows, self.cells.columns]

    @cached_property
    def ranks(self) -> Floats:
        """Each row's identity as a number in [0, 1). Key rows and control rows are picked by it."""
        return keyed.fraction(self.identities)

    @property
    def lots(self) -> Floats:
        """A second number in [0, 1) for each row, by which samples of kept rows are drawn.

        It owes nothing to the rank, and all versions of a row share it.
        """
        return keyed.fraction(self.identities[:, ::-1])

    @cached_property
    def has_keys(self) -> Bools:
        """Whether each column has any key cell."""
        return np.bincount(self.cells.columns, minlength=len(self.names)) > 0

    @cached_property
    def marked(self) -> list[Floats]:
        """The cells of each column, with all its key cells marked."""
        columns = list(self.rows.T)
        for column in np.flatnonzero(self.has_keys):
            in_column = self.cells.columns == column
            columns[column] = columns[column].copy()
            columns[column][self.cells.rows[in_column]] = self.cells.values[in_column]
        return columns

    @property
    def is_decoy(self) -> Bools:
        return np.bincount(self.marks.rows[self.marks.is_planted], minlength=len(self.rows)) > 0

    def versions(self) -> Hashes:
        """Returns, for each row, a hash of all that is kept of it: its cells, its identity and its marks."""
        versions = row_hashes(self.rows) ^ self.identities[:, 0]
        cells = self.cells
        np.add.at(versions, cells.rows, mix(mix(cells.ids[:, 0], cells.values), cells.biases))
        if self.caseless is not None:
            marks = self.row_marks
            lots = np.nan_to_num(marks.values)
            spellings = np.array([hash(text) for text in marks.texts], np.float64)
            versions = mix(versions, np.ones(len(versions)))
            versions[marks.rows] += mix(mix(mix(marks.ids[:, 0], marks.biases), lots), spellings)
        return versions

    def take(self, rows: Ints) -> "KeptRows":
        cells = self.rows.T.take(rows, axis=1).T  # stays column by column in memory
        caseless = None if self.caseless is None else self.caseless[rows]
        return KeptRows(self.names, cells, self.identities[rows], self.marks.in_rows(rows), caseless)

    def without_case(self) -> "KeptRows":
        """Returns the rows and marked categories without letter case, or unchanged if they were not stored so."""
        if self.caseless is None:
            return self
        marks = self.marks
        values = marks.values.copy()
        is_category = is_text(marks.values)
        if is_category.any():
            values[is_category] = encode_column(folded(pa.chunked_array([marks.texts[is_category]])), Reading("text"))
        return replace(self, rows=np.asfortranarray(self.caseless), marks=replace(marks, values=values))

    def with_columns(self, names: list[str]) -> "KeptRows":
        """Returns the rows under `names`, which include all their columns in any order. Further columns are empty."""
        if names == self.names:
            return self
        places = np.array([names.index(name) for name in self.names])

        def widened(cells: Floats) -> Floats:
            rows = np.full((len(cells), len(names)), np.nan, order="F")
            rows[:, places] = cells
            return rows

        marks = replace(self.marks, columns=np.append(places[self.cells.columns], self.row_marks.columns))
        caseless = None if self.caseless is None else widened(self.caseless)
        return KeptRows(names, widened(self.rows), self.identities, marks, caseless)

    @staticmethod
    def joined(parts: Sequence["KeptRows"]) -> "KeptRows":
        """Returns the parts one after the other. They must have the same columns."""
        if len(parts) == 1:
            return parts[0]
        starts = np.cumsum([0, *(len(part.rows) for part in parts[:-1])])
        caseless = None
        if any(part.caseless is not None for part in parts):
            caseless = np.concatenate([part.rows if part.caseless is None else part.caseless for part in parts])
        return KeptRows(
            parts[0].names,
            np.concatenate([part.rows.T for part in parts], axis=1).T,
            np.concatenate([part.identities for part in parts]),
            MarkTable.joined([part.marks.moved(start) for part, start in zip(parts, starts, strict=True)]),
            caseless,
        )

    def placed(self, places: Ints, rows: Ints) -> MarkTable:
        """Returns the marks as edits to a source that has these of the rows in these places.

        A repeated row has its marks in every place. A decoy's place is that of the row above it, or -1 at the top.
        """
        marks = replace(self.marks, originals=np.append(self.originals, np.full(len(self.row_marks), np.nan)))
        marks = marks.in_rows(rows)
        if marks.is_planted.any():
            marks = self._with_versions_of_decoys(marks, rows)
        in_source = places[marks.rows]
        above_or_below = np.where(in_source < 0, -1, 1)
        return replace(marks, rows=in_source.clip(0), values=np.where(marks.columns < 0, above_or_below, marks.values))

    def _with_versions_of_decoys(self, marks: MarkTable, rows: Ints) -> MarkTable:
        """Replaces the effects on decoys' cells by one version of the decoy for each choice of those marks.

        A decoy that names a key entity must be planted as marked as the rest of its copy is.
        """
        is_in_decoy = self.is_decoy[rows[marks.rows]] & (marks.columns >= 0)
        in_decoys = marks[is_in_decoy]
        marks = marks[~is_in_decoy]
        varies = marks.is_planted & np.isin(marks.rows, in_decoys.rows)
        versions_by_decoy = [
            list(_versions_of_decoy(marks.texts[decoy], in_decoys[in_decoys.rows == marks.rows[decoy]]))
            for decoy in np.flatnonzero(varies)
        ]
        counts = np.ones(len(marks), np.int64)
        counts[varies] = [len(versions) for versions in versions_by_decoy]
        marks = marks[np.repeat(np.arange(len(marks)), counts)]
        lines = np.flatnonzero(np.repeat(varies, counts))
        for line, (text, choices) in zip(lines, chain.from_iterable(versions_by_decoy), strict=True):
            marks.texts[line] = text
            marks.choices[line] = choices
        return marks


def _versions_of_decoy(decoy: str, effects: MarkTable) -> Iterator[tuple[str, Choices]]:
    """Yields the decoy's cells in JSON under each choice among the marks that have `effects` in it, with the choice."""
    ids = [tuple(words) for words in effects.ids.tolist()]
    biases = dict(zip(ids, effects.biases.tolist(), strict=True))
    for choice in product((False, True), repeat=len(biases)):
        cells = json.loads(decoy)
        is_carried = dict(zip(biases, choice, strict=True))
        for mark, column, text in zip(ids, effects.columns, effects.texts, strict=True):
            if is_carried[mark]:
                cells[column] = text
        yield json.dumps(cells, ensure_ascii=False), [(mark, biases[mark], is_carried[mark]) for mark in biases]
