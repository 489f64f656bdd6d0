"""The only place where a buyer's seed is read."""

from tabularmark_core import keyed
from tabularmark_core.arrays import Blocks, Bools, Floats


def carried(seed: bytes, cell_ids: Blocks, biases: Floats) -> Bools:
    """Which key cells hold their marked value in this buyer's copy: each with the chance that is its bias."""
    return keyed.uniform(seed, cell_ids) < biases
