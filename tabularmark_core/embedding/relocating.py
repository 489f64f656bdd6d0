"""Finds a codebook's rows again when the same rows come in another order, as a database may give them."""

from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from tabularmark_core.arrays import lookup
from tabularmark_core.codebook.marks import Pool
from tabularmark_core.profiling.sample import Batch


def relocated(pool: Pool, batches: Iterable[Batch]) -> Pool:
    """Decoys keep their places: where the rows are sorted, only those that tie can have moved."""
    is_decoy = np.isin(pool.place_rows, pool.row_marks.rows[pool.row_marks.is_planted])
    marked, places, rows = np.unique(pool.place_rows[~is_decoy]), [], []
    for batch in batches:
        at = lookup(pool.identities[marked, 0], batch.identities[:, 0])
        places.append(batch.places[at >= 0])
        rows.append(marked[at[at >= 0]])
    all_places, all_rows = (
        np.concatenate([*places, pool.places[is_decoy]]),
        np.concatenate([*rows, pool.place_rows[is_decoy]]),
    )
    order = np.argsort(all_places, kind="stable")
    return replace(pool, places=all_places[order], place_rows=all_rows[order])
