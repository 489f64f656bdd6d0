"""A dataset as a list of its entities, for a suspect with a row for each customer, say, and not for each order."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from tabularmark_core.arrays import lookup, row_hashes
from tabularmark_core.codebook.history import History
from tabularmark_core.codebook.kept import KeptRows
from tabularmark_core.codebook.marks import MarkKind
from tabularmark_core.codebook.segments import Entities, Metadata
from tabularmark_core.codebook.stored import PartialHistory, Slab, StoredHistory
from tabularmark_core.linkage.reference import Reference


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
