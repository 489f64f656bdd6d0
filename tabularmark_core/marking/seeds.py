"""The only place where a buyer's seed is read."""

import numpy as np

from tabularmark_core import keyed
from tabularmark_core.arrays import Blocks, Bools, Floats
from tabularmark_core.marking.pool import Pool


def carried(seed: bytes, cell_ids: Blocks, biases: Floats) -> Bools:
    """Which marks this buyer's copy has: each with the chance that is its bias."""
    return keyed.uniform(seed, cell_ids) < biases


def chosen_edits(seed: bytes, pool: Pool) -> Bools:
    """Which of the pool's edits make this buyer's copy."""
    cells, marks = carried(seed, pool.cell_ids, pool.biases)[pool.edit_cells], pool.edit_row_marks
    if not len(marks):
        return cells
    rows = carried(seed, marks.ids, marks.biases)
    # The pool is sized so that this seldom binds. It takes marks from a buyer's copy, which puts no other at risk.
    withheld = np.flatnonzero(rows & ~marks.is_planted)
    rows[withheld[np.argsort(marks.ids[withheld, 1])][int(pool.outline.withhold * pool.outline.source_rows) :]] = False
    return pool.edits().feasible(np.append(cells, rows))
