"""The only place where a buyer's seed is read."""

from tabularmark_core import keyed
from tabularmark_core.arrays import Blocks, Bools, Floats
from tabularmark_core.marking.pool import Pool


def carried(seed: bytes, cell_ids: Blocks, biases: Floats) -> Bools:
    """Which key cells hold their marked value in this buyer's copy: each with the chance that is its bias."""
    return keyed.uniform(seed, cell_ids) < biases


def chosen_edits(seed: bytes, pool: Pool) -> Bools:
    """Which of the pool's edits make this buyer's copy."""
    return carried(seed, pool.cell_ids, pool.biases)[pool.edit_cells]
