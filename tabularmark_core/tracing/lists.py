"""A dataset as a list of its entities. A leak that has one row for each customer is looked up in that.

Among the kept rows, such a row would fit all of the customer's orders equally, and so none of them.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from tabularmark_core.arrays import Ints, row_hashes
from tabularmark_core.marking.pool import Entities, KeptRows, Kind, Pool
from tabularmark_core.stored.record import Record
from tabularmark_core.tracing.history import History
from tabularmark_core.tracing.reference import Reference


def _one_row_each(kept: KeptRows, rows: Ints, entities: Entities) -> KeptRows:
    columns = [kept.names.index(name) for name in entities["columns"]]
    hashes, first = np.unique(row_hashes(kept.rows[rows][:, columns]), return_index=True)
    some = kept.take(rows[first])
    some = some.with_cells((some.kinds == Kind.ENTITY) & np.isin(some.cell_columns, columns))
    places = np.zeros(len(kept.names), np.int64)
    places[columns] = np.arange(len(columns))
    return replace(
        some,
        names=entities["columns"],
        rows=some.rows[:, columns],
        identities=np.column_stack([hashes, hashes]),
        cell_columns=places[some.cell_columns],
    )


def _as_list(history: History, release: int, entities: Entities) -> Record:
    outline, listed = history.outlines[release], _one_row_each(history.kept, history.rows_of(release), entities)
    known = {name: at for at, name in enumerate(outline.names)}
    count = next((own["count"] for own in outline.entities if own["keys"] == entities["keys"]), entities["count"])
    outline = replace(
        outline,
        names=listed.names,
        steps=[outline.steps[known[name]] if name in known else 0.0 for name in listed.names],
        categorical=[name in known and outline.categorical[known[name]] for name in listed.names],
        source_rows=max(count, len(listed.rows)),
        threshold=1.0,
        horizon=1.0,
        covered_rows=len(listed.rows),
        entities=[],
    )
    return Record.around(Pool.of(listed, outline, np.empty(0, np.int64), np.empty(0, np.int64)))


def entity_lists(reference: Reference, shown: set[str]) -> Iterator[Reference]:
    """One for each kind of entity that has marks, and has all the `shown` columns."""
    history = reference.history
    kinds = {tuple(entities["keys"]): entities for outline in history.outlines for entities in outline.entities}
    for entities in (entities for entities in kinds.values() if shown <= set(entities["columns"])):
        records = [_as_list(history, release, entities) for release in range(len(history.outlines))]
        if len((listed := History(records, segments={})).kept.cell_ids):
            yield Reference(listed)
