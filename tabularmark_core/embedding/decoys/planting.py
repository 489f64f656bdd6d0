"""Adds decoys to a codebook."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from tabularmark_core import keyed
from tabularmark_core.arrays import Ints
from tabularmark_core.codebook import tardos
from tabularmark_core.codebook.marks import KeptRows, Pool, RowMarks
from tabularmark_core.constraints.plan import Plan
from tabularmark_core.embedding.cells import all_effects
from tabularmark_core.embedding.decoys.screening import Decoys
from tabularmark_core.embedding.entities import EntityMarker
from tabularmark_core.embedding.marker import Marker
from tabularmark_core.embedding.offers import Offers
from tabularmark_core.embedding.sampling import SampledRows
from tabularmark_core.tables.base import as_planted
from tabularmark_core.tables.cells.caseless import without_case
from tabularmark_core.tables.cells.values import Reading

_MOST_MARKS = 6  # in one decoy, which is written once for each choice among them


def with_entity_marks(
    decoys: Decoys, markers: Sequence[Marker], by_entity: Sequence[EntityMarker]
) -> tuple[Decoys, Offers]:
    """A decoy that names a key entity takes its mark, or it would show the true value. One that cannot is left out."""
    if not by_entity:
        return decoys, Offers.none()
    numbers = np.arange(len(decoys))
    found = SampledRows(
        decoys.rows, decoys.identities, 2 * numbers, numbers, clash=False, room={}
    )  # none are neighbours
    effects = all_effects(markers, Offers.joined([own.offers(found)[0] for own in by_entity]), found, veto=None)
    wanted = np.sum([own.has_mark(decoys.rows) for own in by_entity], axis=0)
    taken = np.bincount(
        np.unique([effects.rows.astype(np.uint64), effects.ids[:, 0]], axis=1)[0].astype(int), minlength=len(decoys)
    )
    is_fit = (taken == wanted) & (wanted <= _MOST_MARKS)
    effects, old = effects[is_fit[effects.rows]], [column.to_pylist() for column in decoys.texts.columns]
    cells = zip(effects.rows.tolist(), effects.columns.tolist(), effects.marked.tolist(), effects.texts, strict=True)
    texts = [text or decoys.spellings[at].respell(old[at][row], value) for row, at, value, text in cells]
    return decoys.where(is_fit), replace(effects, rows=is_fit.cumsum()[effects.rows] - 1, texts=np.array(texts, object))


def with_decoys(
    pool: Pool, first_places: Ints, decoys: Decoys, cells: Offers, readings: Sequence[Reading], plan: Plan, key: bytes
) -> Pool:
    """Kept rows stay in the order of a copy, from which tracing tells which partition of it a suspect has."""
    ids, numbers = keyed.encrypt(keyed.derive(key, "planted"), decoys.identities), np.arange(len(decoys))
    marks = RowMarks(numbers, ids, tardos.biases(key, ids, plan.colluders), as_planted(decoys.texts), decoys.lots)
    planted = KeptRows(
        pool.names,
        decoys.rows,
        decoys.identities,
        cell_rows=cells.rows,
        cell_ids=cells.ids,
        cell_columns=cells.columns,
        marked=cells.marked,
        texts=cells.texts,
        biases=tardos.biases(key, cells.ids, plan.colluders),
        kinds=cells.kinds,
        row_marks=marks,
    )
    if pool.caseless is not None:
        planted = replace(planted, caseless=without_case(decoys.texts, readings))
    order = np.argsort(np.append(first_places, decoys.places), kind="stable")
    places, rows = np.append(pool.places, decoys.places), np.append(pool.place_rows, len(pool.rows) + numbers)
    in_order = np.argsort(places, kind="stable")
    kept = KeptRows.joined([pool, planted]).take(order)
    return Pool.of(kept, pool.metadata, places[in_order], np.argsort(order)[rows[in_order]])
