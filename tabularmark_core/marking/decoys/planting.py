"""Adds decoys to a pool."""

from dataclasses import replace

import numpy as np

from tabularmark_core import keyed
from tabularmark_core.marking import capacity
from tabularmark_core.marking.decoys.choosing import Decoys
from tabularmark_core.marking.gather import Gathered
from tabularmark_core.marking.plan import Plan
from tabularmark_core.marking.pool import KeptRows, Pool
from tabularmark_core.marking.row_marks import RowMarks
from tabularmark_core.tables.base import as_planted


def with_decoys(pool: Pool, found: Gathered, decoys: Decoys, plan: Plan, key: bytes) -> Pool:
    """Kept rows stay in the order of a copy, from which tracing tells which stretch of it a suspect has."""
    ids, numbers = keyed.encrypt(keyed.derive(key, "planted"), decoys.identities), np.arange(len(decoys))
    marks = RowMarks(numbers, ids, capacity.biases(key, ids, plan.colluders), as_planted(decoys.texts), decoys.lots)
    planted = replace(pool.take(numbers[:0]), rows=decoys.rows, identities=decoys.identities, row_marks=marks)
    order = np.argsort(np.append(found.first_places, decoys.places), kind="stable")
    places, rows = np.append(pool.places, decoys.places), np.append(pool.place_rows, len(pool.rows) + numbers)
    in_order = np.argsort(places, kind="stable")
    kept = KeptRows.joined([pool, planted]).take(order)
    return Pool.of(kept, pool.outline, places[in_order], np.argsort(order)[rows[in_order]])
