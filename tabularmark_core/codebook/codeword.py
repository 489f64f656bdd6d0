"""The only place where a buyer's seed is read."""

import numpy as np

from tabularmark_core import keyed
from tabularmark_core.arrays import Blocks, Bools, Floats, Hashes
from tabularmark_core.codebook.marks import Metadata, Placed, Pool
from tabularmark_core.tables.base import WITHHELD


def carried(seed: bytes, cell_ids: Blocks, biases: Floats) -> Bools:
    """Which marks this buyer's copy has: each with the chance that is its bias."""
    return keyed.uniform(seed, cell_ids) < biases


def carried_edits(
    seed: bytes,
    marks: Placed,
    allowed: Bools | None = None,
    cutoff: np.uint64 | None = None,
    left_out: Hashes | None = None,
) -> Bools:
    """Which edits make this buyer's copy. No row is withheld whose lot is `cutoff` or more.

    `left_out` are the entities' marks that are not `allowed` in any part.
    """
    chosen = carried(seed, marks.ids, marks.biases) & (True if allowed is None else allowed)
    edits, ids, biases, wanted = marks.required
    chosen[
        edits[(carried(seed, ids, biases) & ~np.isin(ids[:, 0], [] if left_out is None else left_out)) != wanted]
    ] = False
    if cutoff is not None:
        chosen &= (marks.edits.columns != WITHHELD) | (marks.ids[:, 1] < cutoff)
    return marks.edits.feasible(chosen) if marks.edits.moves_rows else chosen


def withheld_lots(marks: Placed, chosen: Bools) -> Hashes:
    return np.asarray(marks.ids[chosen & (marks.edits.columns == WITHHELD), 1])


def most_withheld(metadata: Metadata, rows: int) -> int:
    """The codebook is sized so that this seldom binds. It takes marks from a buyer's copy, which puts no other at risk."""
    return int(metadata.withhold * rows)


def chosen_edits(seed: bytes, pool: Pool) -> Bools:
    """For a whole copy, from a codebook that is in memory."""
    chosen, most = carried_edits(seed, pool.placed), most_withheld(pool.metadata, pool.metadata.source_rows)
    lots = np.sort(withheld_lots(pool.placed, chosen))
    return chosen if len(lots) <= most else carried_edits(seed, pool.placed, cutoff=lots[most])
