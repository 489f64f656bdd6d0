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

_ROWS_FOR_ONE_LEAKER = 60  # 28 right answers name one of 20 buyers; the rest allow for mistakes
FEWEST_LOOK_UPS = 30
_SPARE = 50  # candidates for each row, as the columns that can be searched by may single few of them out
_EVEN = 0.04  # a bias this near a half tells all but as much as any
_MOST_KEYS = 6
_ROWS_OF_A_TYPICAL_DAY = 100  # kept rows. The newest day that has so many shows which columns to ask for
_MOST_CODES = 100
_MOST_TWINS = 0.5  # the other rows that a row may expect to share its keys with


def rows_to_ask(colluders: int) -> int:
    """What one answer tells falls with the square of their number."""
    return _ROWS_FOR_ONE_LEAKER * colluders**2


def _step(metadata: Metadata, column: str) -> float:
    at = metadata.names.index(column)
    return np.nan if metadata.categorical[at] else metadata.steps[at]


def _best_first(kept: KeptRows) -> Ints:
    """Of rows with one mark each."""
    sizes = np.where(is_text(kept.cells.values), 0, np.abs(kept.cells.values - kept.originals))
    return np.lexsort((-sizes, np.maximum(np.abs(kept.cells.biases - 0.5), _EVEN)))


def _one_for_each_mark(kept: KeptRows, column: str, where: Sequence[Condition], spent: Hashes) -> KeptRows:
    """Rows that every copy has, each with just its mark in this column."""
    usable = np.bincount(kept.row_marks.rows, minlength=len(kept.rows)) == 0
    for own in where:
        usable &= own.holds(kept.rows[:, find_column(own.column, kept.names, "The dataset")], any_reading=True)
    cells = kept.cells[(kept.cells.columns == kept.names.index(column)) & usable[kept.cells.rows]].without(spent)
    cells = cells[np.sort(np.unique(cells.ids[:, 0], return_index=True)[1])]
    cells = cells[place_in_run(cells.rows) == 0]
    return replace(kept.take(cells.rows), marks=replace(cells, rows=np.arange(len(cells))), caseless=None)


def _keys(sample: KeptRows, metadata: Metadata, rows: int, column: str) -> list[str]:
    """The fewest unmarked columns that single a row out. Labels come first, as people search by those."""
    if entities := next((own for own in metadata.entities if own["column"] == column), None):
        return entities["keys"]
    if metadata.row_id:
        return list(metadata.id_columns)

    def is_label(cells: Floats) -> bool:
        """Text, a time, a code or a running number, unlike a measurement."""
        values = np.unique(cells := cells[~np.isnan(cells)])
        is_counted = len(values) <= _MOST_CODES or (len(values) == len(cells) and np.ptp(values) <= 2 * rows)
        is_code = is_counted and not (values % 1).any()
        return len(cells) > 0.9 * len(sample.rows) and bool(is_text(values).any() or are_times(values) or is_code)

    def twins(columns: list[int]) -> float:
        return float(
            2 * place_in_run(np.sort(row_hashes(sample.rows[:, columns]))).sum() * rows / len(sample.rows) ** 2
        )

    keys, unmarked = list[int](), np.flatnonzero(~sample.has_keys).tolist()
    for columns in ([at for at in unmarked if is_label(sample.rows[:, at])], unmarked):
        while columns and len(keys) < _MOST_KEYS and (not keys or twins(keys) > _MOST_TWINS):
            best = min(columns, key=lambda at: twins([*keys, at]))
            if keys and twins([*keys, best]) > 0.9 * twins(keys):
                break
            keys.append(best)
    return [sample.names[at] for at in sorted(keys)]


@dataclass(frozen=True, repr=False)
class Candidates:
    """Key rows that may be asked for, best first."""

    kept: KeptRows
    releases: np.typing.NDArray[np.str_]  # of each
    keys: tuple[str, ...]
    is_by_entity: bool  # all rows with one's keys show the same mark
    step: float

    @classmethod
    def of(
        cls, codebooks: dict[str, Codebook], where: Sequence[Condition], by: Sequence[str], spent: Hashes, count: int
    ) -> "Candidates":
        """`codebooks` are those of one release or of a feed's days, newest first. `spent` marks are not asked again."""
        typical = max(codebooks.values(), key=lambda codebook: min(codebook.rows, _ROWS_OF_A_TYPICAL_DAY))
        names = list(
            dict.fromkeys(name for codebook in (typical, *codebooks.values()) for name in codebook.metadata.names)
        )
        metadata, sample = typical.metadata, next(typical.segments())
        own = sample.cells[sample.cells.leads & (sample.cells.kinds != MarkKind.ECHO)]
        if not len(own := own if len(own) else sample.cells):
            raise TabularMarkError("This dataset has no marked cell, so there is no value to look up.")
        by = [sample.names[find_column(name, sample.names, "The dataset")] for name in by]
        if marked := [name for name in by if sample.has_keys[sample.names.index(name)]]:
            raise TabularMarkError(
                f'"{marked[0]}" has marks, so it differs from copy to copy. Search by other columns.'
            )
        column = sample.names[int(np.bincount(own.columns[np.unique(own.ids[:, 0], return_index=True)[1]]).argmax())]
        rows = sum(codebook.metadata.source_rows for codebook in codebooks.values())
        if not (keys := by or _keys(sample, metadata, rows, column)):
            raise TabularMarkError("Every column of this dataset has marks, so none can single a row out.")
        best, releases = sample.take(np.empty(0, np.int64)).with_columns(names), np.empty(0, str)
        for release, codebook in codebooks.items():
            for kept in (kept.with_columns(names) for kept in codebook.segments()):
                found = _one_for_each_mark(kept, column, where, np.append(spent, best.cells.ids[:, 0]))
                is_empty = np.isnan(found.rows[:, list(map(names.index, keys))])
                is_nameless = is_empty.all(axis=1) if tuple(keys) == metadata.id_columns else is_empty.any(axis=1)
                found = found.take(np.flatnonzero(~is_nameless))
                best, releases = (
                    KeptRows.joined([replace(best, caseless=None), found]),
                    np.append(releases, [release] * len(found.rows)),
                )
                best, releases = best.take(order := _best_first(best)[: _SPARE * count]), releases[order]
        is_by_entity = any(own["column"] == column and set(own["keys"]) <= set(keys) for own in metadata.entities)
        return cls(best, releases, tuple(keys), is_by_entity, _step(metadata, column))

    @cached_property
    def key_hashes(self) -> Hashes:
        return row_hashes(self.kept.rows[:, list(map(self.kept.names.index, self.keys))])

    def seen_in(self, batches: Iterable[tuple[pa.Table, Floats]]) -> tuple[Ints, dict[int, list[str]]]:
        """How many rows have each one's keys, and their text. The batches have the keys, as written and as encoded."""
        ours = self.key_hashes
        counts, texts = np.zeros(len(ours), np.int64), dict[int, list[str]]()
        for batch, cells in batches:
            rows = np.flatnonzero((at := lookup(ours, row_hashes(cells))) >= 0)
            counts += np.bincount(at[rows], minlength=len(ours))
            spelled = zip(
                *(as_text(column.take(rows)).fill_null("").to_pylist() for column in batch.columns), strict=True
            )
            texts |= dict(zip(at[rows].tolist(), map(list, spelled), strict=True))
        return counts, texts

    def chosen(self, counts: Ints, count: int) -> tuple[Ints, list[LookUps]]:
        """The best of those that their keys single out, and the same by release."""
        rows = np.flatnonzero(counts > 0 if self.is_by_entity else counts == 1)[:count]
        return rows, [
            LookUps(str(name), self.keys, self.kept.take(rows[self.releases[rows] == name]), self.step)
            for name in np.unique(self.releases[rows])
        ]


def rows_to_look_up(release: str, codebook: Codebook, keys: Sequence[str], column: str) -> LookUps:
    """Returns a sheet of every row that has a mark in the column, and that the keys single out among the key rows."""
    found, taken = list[KeptRows](), np.empty(0, np.uint64)
    for kept in codebook.segments():
        found.append(_one_for_each_mark(kept, column, (), taken))
        taken = np.append(taken, found[-1].cells.ids[:, 0])
    rows = KeptRows.joined(found)
    hashes = row_hashes(rows.rows[:, list(map(rows.names.index, keys))])
    _, first, counts = np.unique(hashes, return_index=True, return_counts=True)
    return LookUps(release, tuple(keys), rows.take(np.sort(first[counts == 1])), _step(codebook.metadata, column))
