"""Chooses the rows that are most worth looking up in someone's product. It reads no seed.

A mark whose bias is near a half tells one bit of any buyer, and a large one survives rounding.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pyarrow as pa

from tabularmark_core.arrays import Floats, Hashes, Ints, lookup, place_in_run, row_hashes
from tabularmark_core.codebook.codebook import Codebook
from tabularmark_core.codebook.kept import KeptRows
from tabularmark_core.codebook.marks import MarkKind
from tabularmark_core.codebook.segments import Metadata
from tabularmark_core.errors import TabularMarkError
from tabularmark_core.granting.grant import Condition
from tabularmark_core.tables.base import find_column
from tabularmark_core.tables.cells.values import as_text, is_text
from tabularmark_core.tracing.look_ups import LookUps
from tabularmark_core.tracing.summaries.dimensions import are_times

FEWEST_LOOK_UPS = 30
_ROWS_FOR_ONE_LEAKER = 60  # 28 right answers name one of 20 buyers; the rest allow for mistakes
_CANDIDATES_FOR_A_ROW = 50  # as the columns that can be searched by may single few of them out
_NEARLY_EVEN = 0.04  # a bias this near a half tells all but as much as any
_ROWS_OF_A_TYPICAL_DAY = 100  # kept rows. The newest day that has so many shows which columns to ask for

# For choosing the columns that people search by.
_MOST_KEYS = 6
_MOST_CODES = 100  # distinct whole numbers in a column of codes
_MOSTLY_FILLED = 0.9  # the share of a column of labels that is not empty
_MOST_TWINS = 0.5  # the other rows that a row may expect to share its keys with
_WORTH_A_KEY = 0.9  # a further key must leave at most this share of the twins


def rows_to_ask(colluders: int) -> int:
    """Returns the length of a sheet. What one answer tells falls with the square of the number of colluders."""
    return _ROWS_FOR_ONE_LEAKER * colluders**2


def _step(metadata: Metadata, column: str) -> float:
    """Returns a column's resolution, or NaN if it is marked by category."""
    index = metadata.names.index(column)
    return np.nan if metadata.categorical[index] else metadata.steps[index]


def _best_first(kept: KeptRows) -> Ints:
    """Orders rows that have one mark each: biases near a half come first, and among those the largest marks."""
    sizes = np.where(is_text(kept.cells.values), 0, np.abs(kept.cells.values - kept.originals))
    return np.lexsort((-sizes, np.maximum(np.abs(kept.cells.biases - 0.5), _NEARLY_EVEN)))


def _one_for_each_mark(kept: KeptRows, column: str, where: Sequence[Condition], spent: Hashes) -> KeptRows:
    """Returns one row for each unspent mark in this column, with just that mark. Every copy has those rows."""
    usable = np.bincount(kept.row_marks.rows, minlength=len(kept.rows)) == 0
    for condition in where:
        values = kept.rows[:, find_column(condition.column, kept.names, "The dataset")]
        usable &= condition.holds(values, any_reading=True)
    cells = kept.cells[(kept.cells.columns == kept.names.index(column)) & usable[kept.cells.rows]].without(spent)
    cells = cells[np.sort(np.unique(cells.ids[:, 0], return_index=True)[1])]
    cells = cells[place_in_run(cells.rows) == 0]
    return replace(kept.take(cells.rows), marks=replace(cells, rows=np.arange(len(cells))), caseless=None)


def _cells_in(kept: KeptRows, names: Sequence[str]) -> Floats:
    return kept.rows[:, [kept.names.index(name) for name in names]]


def _is_label(cells: Floats, source_rows: int) -> bool:
    """Returns whether a column's sample holds text, times, codes or running numbers, and not measurements."""
    filled = cells[~np.isnan(cells)]
    values = np.unique(filled)
    is_counted = len(values) <= _MOST_CODES or (len(values) == len(filled) and np.ptp(values) <= 2 * source_rows)
    is_code = is_counted and not (values % 1).any()
    return len(filled) > _MOSTLY_FILLED * len(cells) and bool(is_text(values).any() or are_times(values) or is_code)


def _keys(sample: KeptRows, metadata: Metadata, source_rows: int, marked_column: str) -> list[str]:
    """Returns the columns to search by: the entity's keys, the row id, or a few unmarked ones that single a row out.

    Those are picked greedily. Labels come first, as people search by those.
    """
    for entities in metadata.entities:
        if entities["column"] == marked_column:
            return entities["keys"]
    if metadata.row_id:
        return list(metadata.id_columns)

    def twins(columns: list[int]) -> float:
        """Estimates how many other source rows agree with a row in these columns, from the sample's equal pairs."""
        equal_pairs = place_in_run(np.sort(row_hashes(sample.rows[:, columns]))).sum()
        return float(2 * equal_pairs * source_rows / len(sample.rows) ** 2)

    unmarked = np.flatnonzero(~sample.has_keys).tolist()
    labels = [column for column in unmarked if _is_label(sample.rows[:, column], source_rows)]
    keys: list[int] = []
    for columns in (labels, unmarked):
        while columns and len(keys) < _MOST_KEYS and (not keys or twins(keys) > _MOST_TWINS):
            best = min(columns, key=lambda column: twins([*keys, column]))
            if keys and twins([*keys, best]) > _WORTH_A_KEY * twins(keys):
                break
            keys.append(best)
    return [sample.names[column] for column in sorted(keys)]


def _column_to_ask(sample: KeptRows) -> str:
    """Returns the column with the most marks. Echoes and cells that follow from others count only as a last resort."""
    cells = sample.cells[sample.cells.leads & (sample.cells.kinds != MarkKind.ECHO)]
    if not len(cells):
        cells = sample.cells
    if not len(cells):
        raise TabularMarkError("This dataset has no marked cell, so there is no value to look up.")
    first_of_each_mark = np.unique(cells.ids[:, 0], return_index=True)[1]
    return sample.names[int(np.bincount(cells.columns[first_of_each_mark]).argmax())]


def _checked_keys(sample: KeptRows, by: Sequence[str]) -> list[str]:
    """Returns the dataset's names for the columns that a user wants to search by. It refuses a marked one."""
    keys = [sample.names[find_column(name, sample.names, "The dataset")] for name in by]
    if marked := [name for name in keys if sample.has_keys[sample.names.index(name)]]:
        raise TabularMarkError(f'"{marked[0]}" has marks, so it differs from copy to copy. Search by other columns.')
    return keys


def _searchable(kept: KeptRows, keys: Sequence[str], metadata: Metadata) -> KeptRows:
    """Returns the rows that have a value in every key, or in any column of the row id if the keys are that."""
    is_empty = np.isnan(_cells_in(kept, keys))
    is_nameless = is_empty.all(axis=1) if tuple(keys) == metadata.id_columns else is_empty.any(axis=1)
    return kept.take(np.flatnonzero(~is_nameless))


@dataclass(frozen=True, repr=False)
class Candidates:
    """Key rows that may be asked for, best first."""

    kept: KeptRows
    releases: np.typing.NDArray[np.str_]  # of each row
    keys: tuple[str, ...]  # the columns to search by
    is_by_entity: bool  # all rows with one's keys show the same mark
    step: float  # of the marked column; NaN for categories

    @classmethod
    def of(
        cls, codebooks: dict[str, Codebook], where: Sequence[Condition], by: Sequence[str], spent: Hashes, count: int
    ) -> "Candidates":
        """Returns candidates for a sheet of `count` rows that meet the conditions, to be searched `by` some columns.

        `codebooks` are those of one release or of a feed's days, newest first. `spent` marks are not asked again.
        """
        typical = max(codebooks.values(), key=lambda codebook: min(codebook.rows, _ROWS_OF_A_TYPICAL_DAY))
        metadata = typical.metadata
        sample = next(typical.segments())
        column = _column_to_ask(sample)
        source_rows = sum(codebook.metadata.source_rows for codebook in codebooks.values())
        keys = _checked_keys(sample, by) or _keys(sample, metadata, source_rows, column)
        if not keys:
            raise TabularMarkError("Every column of this dataset has marks, so none can single a row out.")

        all_names = [name for codebook in (typical, *codebooks.values()) for name in codebook.metadata.names]
        names = list(dict.fromkeys(all_names))
        best = sample.take(np.empty(0, np.int64)).with_columns(names)
        releases = np.empty(0, str)
        for release, codebook in codebooks.items():
            for segment in codebook.segments():
                taken = np.append(spent, best.cells.ids[:, 0])
                found = _one_for_each_mark(segment.with_columns(names), column, where, taken)
                found = _searchable(found, keys, metadata)
                best = KeptRows.joined([replace(best, caseless=None), found])
                releases = np.append(releases, [release] * len(found.rows))
                order = _best_first(best)[: _CANDIDATES_FOR_A_ROW * count]
                best = best.take(order)
                releases = releases[order]
        is_by_entity = any(
            entities["column"] == column and set(entities["keys"]) <= set(keys) for entities in metadata.entities
        )
        return cls(best, releases, tuple(keys), is_by_entity, _step(metadata, column))

    @cached_property
    def key_hashes(self) -> Hashes:
        """A hash of each candidate's cells in the key columns."""
        return row_hashes(_cells_in(self.kept, self.keys))

    def seen_in(self, batches: Iterable[tuple[pa.Table, Floats]]) -> tuple[Ints, dict[int, list[str]]]:
        """Returns how many source rows have each candidate's keys, and by candidate how those keys are written.

        Each batch has the key columns of some source rows, as written and as encoded.
        """
        counts = np.zeros(len(self.key_hashes), np.int64)
        texts: dict[int, list[str]] = {}
        for written, encoded in batches:
            candidate_of_row = lookup(self.key_hashes, row_hashes(encoded))
            rows = np.flatnonzero(candidate_of_row >= 0)
            candidates = candidate_of_row[rows]
            counts += np.bincount(candidates, minlength=len(counts))
            by_column = [as_text(column.take(rows)).fill_null("").to_pylist() for column in written.columns]
            by_row = map(list, zip(*by_column, strict=True))
            texts |= dict(zip(candidates.tolist(), by_row, strict=True))
        return counts, texts

    def chosen(self, counts: Ints, count: int) -> tuple[Ints, list[LookUps]]:
        """Returns the best `count` candidates that their keys single out, and the same as a sheet for each release.

        `counts` says how many source rows have each candidate's keys.
        """
        rows = np.flatnonzero(counts > 0 if self.is_by_entity else counts == 1)[:count]
        sheets = [
            LookUps(str(release), self.keys, self.kept.take(rows[self.releases[rows] == release]), self.step)
            for release in np.unique(self.releases[rows])
        ]
        return rows, sheets


def rows_to_look_up(release: str, codebook: Codebook, keys: Sequence[str], column: str) -> LookUps:
    """Returns a sheet of every row that has a mark in the column, and that the keys single out among the key rows."""
    by_segment = []
    taken = np.empty(0, np.uint64)
    for segment in codebook.segments():
        found = _one_for_each_mark(segment, column, (), taken)
        by_segment.append(found)
        taken = np.append(taken, found.cells.ids[:, 0])
    rows = KeptRows.joined(by_segment)
    _, first, counts = np.unique(row_hashes(_cells_in(rows, keys)), return_index=True, return_counts=True)
    return LookUps(release, tuple(keys), rows.take(np.sort(first[counts == 1])), _step(codebook.metadata, column))
