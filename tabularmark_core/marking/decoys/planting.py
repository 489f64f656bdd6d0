"""Adds decoys to a pool."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from tabularmark_core import keyed
from tabularmark_core.arrays import Ints
from tabularmark_core.marking import capacity
from tabularmark_core.marking.decoys.choosing import Decoys
from tabularmark_core.marking.letter_case import without_case
from tabularmark_core.marking.plan import Plan
from tabularmark_core.marking.pool import KeptRows, Pool
from tabularmark_core.marking.row_marks import RowMarks
from tabularmark_core.tables.base import as_planted
from tabularmark_core.tables.cells.values import Reading


def with_decoys(
    pool: Pool, first_places: Ints, decoys: Decoys, readings: Sequence[Reading], plan: Plan, key: bytes
) -> Pool:
    """Kept rows stay in the order of a copy, from which tracing tells which stretch of it a suspect has."""
    ids, numbers = keyed.encrypt(keyed.derive(key, "planted"), decoys.identities), np.arange(len(decoys))
    marks = RowMarks(numbers, ids, capacity.biases(key, ids, plan.colluders), as_planted(decoys.texts), decoys.lots)
    planted = replace(pool.take(numbers[:0]), rows=decoys.rows, identities=decoys.identities, row_marks=marks)
    if pool.caseless is not None:
        planted = replace(planted, caseless=without_case(decoys.texts, readings))
    order = np.argsort(np.append(first_places, decoys.places), kind="stable")
    places, rows = np.append(pool.places, decoys.places), np.append(pool.place_rows, len(pool.rows) + numbers)
    in_order = np.argsort(places, kind="stable")
    kept = KeptRows.joined([pool, planted]).take(order)
    return Pool.of(kept, pool.outline, places[in_order], np.argsort(order)[rows[in_order]])
