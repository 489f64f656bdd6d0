"""Finds a pool's rows again when the same rows come in another order, as a database may give them."""

from dataclasses import replace

import numpy as np

from tabularmark_core.arrays import lookup
from tabularmark_core.marking.pool import Pool
from tabularmark_core.marking.survey import row_identities
from tabularmark_core.tables.cells.encoder import encoded_batches
from tabularmark_core.tables.source import Source


def relocated(pool: Pool, source: Source, key: bytes) -> Pool:
    """Decoys keep their places: where the rows are sorted, only those that tie can have moved."""
    is_decoy = np.isin(pool.place_rows, pool.row_marks.rows[pool.row_marks.is_planted])
    marked, first = np.unique(pool.place_rows[~is_decoy]), 0
    places, rows = [], []
    for _, _, cells in encoded_batches(source):
        at = lookup(pool.identities[marked, 0], row_identities(key, cells, source.names, pool.outline.row_id)[:, 0])
        places.append(first + np.flatnonzero(at >= 0))
        rows.append(marked[at[at >= 0]])
        first += len(cells)
    all_places, all_rows = (
        np.concatenate([*places, pool.places[is_decoy]]),
        np.concatenate([*rows, pool.place_rows[is_decoy]]),
    )
    order = np.argsort(all_places, kind="stable")
    return replace(pool, places=all_places[order], place_rows=all_rows[order])
