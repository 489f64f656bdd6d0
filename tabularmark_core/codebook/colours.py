"""Green domains: a secret half of the ways in which a key cell can deviate."""

import numpy as np

from tabularmark_core import keyed
from tabularmark_core.arrays import Blocks, Bools, Floats

# A cell's id is itself a secret, so this key need not be one.
_KEY = keyed.derive(b"", "colour")


def green_side(cell_ids: Blocks) -> Floats:
    """For numbers: 1 where deviations upwards are green, -1 where those downwards are."""
    return np.where(keyed.uniform(_KEY, cell_ids) < 0.5, 1.0, -1.0)


def is_green_category(cell_ids: Blocks, categories: Floats) -> Bools:
    """For categories: each is green with a chance of one half."""
    blocks = np.column_stack([cell_ids[:, 1], (categories + 0.0).view(np.uint64)])
    return keyed.uniform(_KEY, blocks) < 0.5
