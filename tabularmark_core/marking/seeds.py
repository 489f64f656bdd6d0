"""The only place where a buyer's seed is read."""

import numpy as np

from tabularmark_core import keyed
from tabularmark_core.arrays import Blocks, Bools, Floats
from tabularmark_core.marking.pool import Pool


def carried(seed: bytes, cell_ids: Blocks, biases: Floats) -> Bools:
    """Which marks this buyer's copy has: each with the chance that is its bias."""
    return keyed.uniform(seed, cell_ids) < biases


def chosen_edits(seed: bytes, pool: Pool, allowed: Bools | None = None, rows: int | None = None) -> Bools:
    """Which of the pool's edits make this buyer's copy. One with only so many `rows` has only `allowed` edits."""
    marks, cells = pool.edit_row_marks, carried(seed, pool.cell_ids, pool.biases)[pool.edit_cells]
    chosen = np.append(cells, carried(seed, marks.ids, marks.biases)) & (True if allowed is None else allowed)
    if not len(marks):
        return chosen
    # The pool is sized so that this seldom binds. It takes marks from a buyer's copy, which puts no other at risk.
    withheld = np.flatnonzero(chosen[len(cells) :] & ~marks.is_planted)
    most = int(pool.outline.withhold * (rows or pool.outline.source_rows))
    chosen[len(cells) + withheld[np.argsort(marks.ids[withheld, 1])][most:]] = False
    return pool.edits().feasible(chosen)
