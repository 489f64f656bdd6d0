"""The reference table of the linkage: the kept rows among which a suspect's rows are looked up, and their columns.

A suspect may have a row for each customer, say, and not for each order. `entity_lists` gives references of that shape.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from tabularmark_core.arrays import Bools, Floats, Ints, at_random, lookup, place_in_run, row_hashes
from tabularmark_core.codebook.history import History
from tabularmark_core.codebook.kept import KeptRows
from tabularmark_core.codebook.marks import MarkKind
from tabularmark_core.codebook.segments import Entities, Metadata
from tabularmark_core.codebook.stored import PartialHistory, Slab, StoredHistory
from tabularmark_core.tables.cells.values import is_text, numbers_only

_DESCRIBED_ROWS = 20_000  # the most kept rows from which a column's distribution is taken
_DEVIATIONS_BETWEEN_DECILES = 2.56  # from the first decile of a normal distribution to the last
_FINEST_STEP = 1e-7  # as a share of the spread. A column of continuous numbers gets this step in place of zero


@dataclass(frozen=True, repr=False)
class Column:
    """The distribution of one source column, from a sample of its cells."""

    values: Floats  # sorted, without empty cells
    nominal: bool  # its values are equal or unequal, never near
    step: float  # the precision of its numbers, such as 0.01 for cents; 1 if it is nominal
    spread: float  # a robust standard deviation; 1 if it is nominal

    @classmethod
    def of(cls, values: Floats, step: float, categorical: bool) -> "Column":
        """Describes a sample of cells. The column is nominal if it is `categorical`, empty or mostly text."""
        values = np.sort(values[~np.isnan(values)])
        if not len(values) or is_text(values).mean() > 0.5 or categorical:
            return cls(values, nominal=True, step=1.0, spread=1.0)
        numbers = values[~is_text(values)]
        tenth = len(numbers) // 10
        low, high = numbers[[tenth, -1 - tenth]]
        spread = float((high - low) / _DEVIATIONS_BETWEEN_DECILES or numbers.std() or 1.0)
        return cls(numbers, nominal=False, step=max(step, spread * _FINEST_STEP), spread=spread)

    @cached_property
    def collision(self) -> float:
        """Estimates the chance that two different rows agree in this column: Fellegi and Sunter's u-probability.

        It is the share of ordered pairs of cells that are equal, with half a pair added so that it is never zero.
        Of the 12 pairs among (1, 1, 2, 3) two are equal, which gives 2.5 / 12.
        """
        equal_pairs = 2 * place_in_run(self.values).sum()
        all_pairs = len(self.values) * (len(self.values) - 1.0)
        return float(equal_pairs + 0.5) / max(all_pairs, 0.5)

    def differ(self, source_cells: Floats, suspect_cells: Floats) -> Bools:
        """Says of each pair of cells whether they differ by more than the rounding that a change of unit leaves."""
        if self.nominal:
            return np.asarray(source_cells != suspect_cells)
        return np.asarray(np.abs(source_cells - suspect_cells) > self.step / 2)

    def share_near(self, values: Floats, width: float | Floats) -> Floats:
        """Returns the share of rows within `width` of each value, smoothed so that it is never quite zero."""
        near = np.searchsorted(self.values, values + width, "right") - np.searchsorted(self.values, values - width)
        return (near + 0.5) / (len(self.values) + 1)


class Reference:
    """The kept rows of all of a dataset's releases.

    `len` counts the rows that are in memory, and `size` all that are searched. They differ for a large codebook, of
    which only a uniform sample and the rows that have matched are held.
    """

    def __init__(self, history: History) -> None:
        self.history = history
        self.kept = history.kept
        self.names = history.kept.names
        self.size = history.size
        self.original = self.kept.rows  # shape (rows, columns), as the source has them
        self.has_keys = self.kept.has_keys  # for each column, whether it has key cells
        self.source_rows = max(metadata.source_rows for metadata in history.metadata)
        # The share of its source's rows that each release keeps, and so of a copy's rows that can be matched.
        self.shares = history.sizes / [metadata.source_rows for metadata in history.metadata]
        self.shares *= 1 - self.kept.is_decoy[history.sample].mean()
        self.share = float(self.shares.min())

    def __len__(self) -> int:
        return len(self.original)

    def with_rows(self, history: History) -> "Reference":
        """Returns the reference of a history that has the same sample, so that its columns need no new description."""
        other = Reference(history)
        other.columns = self.columns
        return other

    @property
    def marked(self) -> list[Floats]:
        """Each column's cells as a copy with every mark would have them."""
        return self.kept.marked

    @cached_property
    def latest(self) -> Ints:
        """The numbers of the sample's rows that the last release has. No two of them are versions of one row.

        Of a feed they are all that no later day has a version of.
        """
        sample = self.history.sample
        lifetimes = self.history.lifetimes[sample]
        if lifetimes.tags is None:
            return np.asarray(sample[lifetimes.last == lifetimes.last.max()])
        is_latest = np.ones(len(sample), bool)
        for tags in lifetimes.tags.T.astype(np.uint64):
            is_latest &= lifetimes.last == lifetimes.last[::-1][lookup(tags[::-1], tags)]
        return np.asarray(sample[is_latest])

    @cached_property
    def generations(self) -> float:
        """The kept versions of a typical row: 1 if rows are only added, and one a release if all are replaced."""
        if self.history.is_feed:
            return len(self.history.sample) / len(self.latest)
        return self.size / float(self.history.sizes.max())

    @cached_property
    def empty_shares(self) -> Floats:
        """For each column, the share of its cells that are empty in the source."""
        return np.asarray(np.isnan(self.original).T.take(self.history.sample, axis=1).mean(axis=1))

    @cached_property
    def is_by_entity(self) -> Bools:
        """For each column, whether it has marks that change an entity's value in all its rows."""
        cells = self.kept.cells
        entity_columns = cells.columns[cells.kinds == MarkKind.ENTITY]
        return np.bincount(entity_columns, minlength=len(self.names)) > 0

    def pick(self, most: int) -> Ints:
        """Returns up to `most` row numbers at random, but the same each time."""
        return self.history.sample[at_random(len(self.history.sample), most)]

    @cached_property
    def columns(self) -> list[Column]:
        """Each column's distribution. It has the coarsest step of any release, and is categorical if it ever was."""
        steps = dict.fromkeys(self.names, 0.0)
        categorical = dict.fromkeys(self.names, False)
        for metadata in self.history.metadata:
            for name, step, by_category in zip(metadata.names, metadata.steps, metadata.categorical, strict=True):
                steps[name] = max(steps[name], step)
                categorical[name] = categorical[name] or by_category
        rows = np.sort(self.pick(_DESCRIBED_ROWS))
        return [
            Column.of(cells[rows], steps[name], categorical[name])
            for name, cells in zip(self.names, self.original.T, strict=True)
        ]

    def cells(self, rows: Ints, column: int) -> tuple[Floats, Floats]:
        """Returns a column's cells in these rows, as they are and as marked. Words among numbers count as empty."""
        original = self.original[rows, column]
        marked = self.marked[column][rows]
        if self.columns[column].nominal:
            return original, marked
        return numbers_only(original), numbers_only(marked)


def is_key(original: Floats, marked: Floats) -> Bools:
    """Says of each cell whether it is a key cell: one whose marked value is not its original one."""
    return np.asarray((original != marked) & ~np.isnan(marked))


def entity_lists(reference: Reference, shown: set[str]) -> Iterator[Reference]:
    """Yields a reference with one row per entity, for each kind of entity that has marks and all `shown` columns."""
    history = reference.history
    kinds = {tuple(entities["keys"]): entities for metadata in history.metadata for entities in metadata.entities}
    for entities in kinds.values():
        if shown <= set(entities["columns"]):
            listed = _as_entity_list(history, entities)
            if len(listed.kept.marks):
                yield Reference(listed)


def _as_entity_list(history: History, entities: Entities) -> History:
    """Returns the history as if each release had been a table with one row for each entity."""
    if isinstance(history, PartialHistory):
        history = _with_every_entity(history.stored, entities)
    lists = [
        _one_row_per_entity(history.kept.take(history.rows_of(release)), entities)
        for release in range(len(history.metadata))
    ]
    metadata = [
        _list_metadata(of_release, listed, entities) for of_release, listed in zip(history.metadata, lists, strict=True)
    ]
    starts = np.cumsum([0, *(len(listed.rows) for listed in lists)])

    def rows_of(release: int) -> Ints:
        return np.arange(starts[release], starts[release + 1])

    return History(metadata, KeptRows.joined(lists), rows_of).without_repeats()


def _with_every_entity(stored: StoredHistory, entities: Entities) -> History:
    """Reads from a large history one row for each version of an entity, from the last segment that has it."""
    columns = [stored.names.index(name) for name in entities["columns"]]
    seen = np.empty(0, np.uint64)
    newest_first = []
    for run in stored.runs(stored.segments)[::-1]:
        slab = stored.read(run)
        hashes, first = np.unique(row_hashes(slab.kept.rows[:, columns]), return_index=True)
        is_new = ~np.isin(hashes, seen, assume_unique=True)
        seen = np.append(seen, hashes[is_new])
        newest_first.append(slab.take(np.sort(first[is_new])))
    slab = Slab.union(newest_first[::-1])
    return History(stored.metadata, slab.kept, stored.rows_of(slab.numbers))


def _one_row_per_entity(kept: KeptRows, entities: Entities) -> KeptRows:
    """Returns the distinct rows of the entities' columns, with the entity marks in those columns."""
    columns = [kept.names.index(name) for name in entities["columns"]]
    hashes, first = np.unique(row_hashes(kept.rows[:, columns]), return_index=True)
    marks = kept.cells.in_rows(first)
    marks = marks[(marks.kinds == MarkKind.ENTITY) & np.isin(marks.columns, columns)]
    marks = replace(marks, columns=lookup(np.array(columns), marks.columns))
    identities = np.column_stack([hashes, hashes])
    return KeptRows(entities["columns"], kept.rows[first][:, columns], identities, marks)


def _list_metadata(metadata: Metadata, listed: KeptRows, entities: Entities) -> Metadata:
    """Returns a release's metadata as if its source had been the list of entities."""
    places = {name: index for index, name in enumerate(metadata.names)}
    counts_in_release = (kind["count"] for kind in metadata.entities if kind["keys"] == entities["keys"])
    count = next(counts_in_release, entities["count"])
    return replace(
        metadata,
        names=listed.names,
        steps=[metadata.steps[places[name]] if name in places else 0.0 for name in listed.names],
        categorical=[name in places and metadata.categorical[places[name]] for name in listed.names],
        source_rows=max(count, len(listed.rows)),
        threshold=1.0,
        horizon=1.0,
        covered_rows=len(listed.rows),
        entities=[],
        append=False,
    )
