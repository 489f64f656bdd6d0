"""The kept rows among which a suspect's rows are looked up, and what their columns are like.

A dataset as a list of its entities, for a suspect with a row for each customer, say, and not for each order.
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

_DESCRIBED_ROWS = 20_000


@dataclass(frozen=True, repr=False)
class Column:
    values: Floats  # sorted, without empty cells
    nominal: bool  # its values are equal or unequal, never near
    step: float
    spread: float

    @classmethod
    def of(cls, values: Floats, step: float, categorical: bool) -> "Column":
        values = np.sort(values[~np.isnan(values)])
        if not len(values) or is_text(values).mean() > 0.5:
            return cls(values, True, 1.0, 1.0)
        numbers = values[~is_text(values)]
        low, high = numbers[[len(numbers) // 10, -1 - len(numbers) // 10]]  # 2.56 deviations apart, if normal
        spread = float((high - low) / 2.56 or numbers.std() or 1.0)
        if categorical:
            return cls(values, True, 1.0, 1.0)
        return cls(numbers, False, max(step, spread * 1e-7), spread)

    @cached_property
    def collision(self) -> float:
        """The chance that two rows agree."""
        return float(2 * place_in_run(self.values).sum() + 0.5) / max(len(self.values) * (len(self.values) - 1.0), 0.5)

    def differ(self, ours: Floats, theirs: Floats) -> Bools:
        """By more than the rounding that a change of unit leaves."""
        return np.asarray(ours != theirs if self.nominal else np.abs(ours - theirs) > self.step / 2)

    def share_near(self, values: Floats, width: float | Floats) -> Floats:
        """The share of rows within `width` of each value, never quite zero."""
        near = np.searchsorted(self.values, values + width, "right") - np.searchsorted(self.values, values - width)
        return (near + 0.5) / (len(self.values) + 1)


class Reference:
    """`len` counts the rows that are in memory, and `size` all that are searched. They differ for a large codebook."""

    def __init__(self, history: History) -> None:
        self.history, self.kept, self.names, self.size = history, history.kept, history.kept.names, history.size
        self.original, self.has_keys = self.kept.rows, self.kept.has_keys
        self.source_rows = max(metadata.source_rows for metadata in history.metadata)
        # The share of its source's rows that each release keeps, and so of a copy's rows that can be matched.
        self.shares = history.sizes / [metadata.source_rows for metadata in history.metadata]
        self.shares *= 1 - self.kept.is_decoy[history.sample].mean()
        self.share = float(self.shares.min())
        # 1 for a table that only grows, and up to the number of releases for one whose rows are all replaced.
        self.generations = self.size / float(history.sizes.max())

    def __len__(self) -> int:
        return len(self.original)

    def with_rows(self, history: History) -> "Reference":
        """Of a history with the same sample."""
        (other := Reference(history)).columns = self.columns
        return other

    @property
    def marked(self) -> list[Floats]:
        return self.kept.marked

    @cached_property
    def latest(self) -> Ints:
        """The sample's rows that the last release has. No two of them are versions of one row."""
        sample, last = self.history.sample, self.history.lifetimes.last[self.history.sample]
        return np.asarray(sample[last == last.max()])

    @cached_property
    def empty_shares(self) -> Floats:
        """Of each column's cells."""
        return np.asarray(np.isnan(self.original).T.take(self.history.sample, axis=1).mean(axis=1))

    @cached_property
    def is_by_entity(self) -> Bools:
        return (
            np.bincount(self.kept.cells.columns[self.kept.cells.kinds == MarkKind.ENTITY], minlength=len(self.names))
            > 0
        )

    def pick(self, most: int) -> Ints:
        """Row numbers at random, but the same each time."""
        return self.history.sample[at_random(len(self.history.sample), most)]

    @cached_property
    def columns(self) -> list[Column]:
        steps, categorical = dict.fromkeys(self.names, 0.0), dict.fromkeys(self.names, False)
        for metadata in self.history.metadata:
            for name, step, by_category in zip(metadata.names, metadata.steps, metadata.categorical, strict=True):
                steps[name], categorical[name] = max(steps[name], step), categorical[name] or by_category
        some = np.sort(self.pick(_DESCRIBED_ROWS))
        cells = zip(self.names, self.original.T, strict=True)
        return [Column.of(column[some], steps[name], categorical[name]) for name, column in cells]

    def cells(self, rows: Ints, column: int) -> tuple[Floats, Floats]:
        """As they are and as marked. Stray words in a column of numbers count as empty."""
        original, marked = self.original[rows, column], self.marked[column][rows]
        return (original, marked) if self.columns[column].nominal else (numbers_only(original), numbers_only(marked))


def is_key(original: Floats, marked: Floats) -> Bools:
    return np.asarray((original != marked) & ~np.isnan(marked))


def _one_row_each(kept: KeptRows, entities: Entities) -> KeptRows:
    """Of the entities' own columns and marks."""
    columns = [kept.names.index(name) for name in entities["columns"]]
    hashes, first = np.unique(row_hashes(kept.rows[:, columns]), return_index=True)
    marks = kept.cells.in_rows(first)
    marks = marks[(marks.kinds == MarkKind.ENTITY) & np.isin(marks.columns, columns)]
    marks = replace(marks, columns=lookup(np.array(columns), marks.columns))
    return KeptRows(entities["columns"], kept.rows[first][:, columns], np.column_stack([hashes, hashes]), marks)


def _of_list(metadata: Metadata, listed: KeptRows, entities: Entities) -> Metadata:
    known = {name: at for at, name in enumerate(metadata.names)}
    count = next((own["count"] for own in metadata.entities if own["keys"] == entities["keys"]), entities["count"])
    return replace(
        metadata,
        names=listed.names,
        steps=[metadata.steps[known[name]] if name in known else 0.0 for name in listed.names],
        categorical=[name in known and metadata.categorical[known[name]] for name in listed.names],
        source_rows=max(count, len(listed.rows)),
        threshold=1.0,
        horizon=1.0,
        covered_rows=len(listed.rows),
        entities=[],
    )


def _with_every_entity(stored: StoredHistory, entities: Entities) -> History:
    """Of a large history, one row for each version of an entity, from the last segment that has it."""
    columns, seen, found = [stored.names.index(name) for name in entities["columns"]], np.empty(0, np.uint64), []
    for slab in map(stored.read, stored.runs(stored.segments)[::-1]):
        hashes, first = np.unique(row_hashes(slab.kept.rows[:, columns]), return_index=True)
        is_new = ~np.isin(hashes, seen, assume_unique=True)
        seen = np.append(seen, hashes[is_new])
        found.append(slab.take(np.sort(first[is_new])))
    slab = Slab.union(found[::-1])
    return History(stored.metadata, slab.kept, stored.rows_of(slab.numbers))


def _as_list(history: History, entities: Entities) -> History:
    """As if each release had been a table with one row for each entity."""
    if isinstance(history, PartialHistory):
        history = _with_every_entity(history.stored, entities)
    lists = [_one_row_each(history.kept.take(history.rows_of(at)), entities) for at in range(len(history.metadata))]
    metadata = [_of_list(own, listed, entities) for own, listed in zip(history.metadata, lists, strict=True)]
    starts = np.cumsum([0, *(len(listed.rows) for listed in lists)])
    return History(metadata, KeptRows.joined(lists), lambda at: np.arange(starts[at], starts[at + 1])).without_repeats()


def entity_lists(reference: Reference, shown: set[str]) -> Iterator[Reference]:
    """One for each kind of entity that has marks, and has all the `shown` columns."""
    history = reference.history
    kinds = {tuple(entities["keys"]): entities for metadata in history.metadata for entities in metadata.entities}
    for entities in (entities for entities in kinds.values() if shown <= set(entities["columns"])):
        if len((listed := _as_list(history, entities)).kept.marks):
            yield Reference(listed)
