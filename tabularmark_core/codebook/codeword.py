"""A buyer's codeword. This is the only place where a seed is read."""

import numpy as np

from tabularmark_core import keyed
from tabularmark_core.arrays import Blocks, Bools, Floats, Hashes


class Codeword:
    """Which marks one buyer carries, of any codebook: each independently, with the chance that is its bias."""

    def __init__(self, seed: bytes, lacking: Hashes | None = None) -> None:
        self._seed = seed
        self._lacking = lacking

    def carries(self, ids: Blocks, biases: Floats) -> Bools:
        """Returns whether the buyer carries each mark: whether AES of its id, read as a fraction, is under its bias."""
        carries = keyed.uniform(self._seed, ids) < biases
        return carries if self._lacking is None else carries & ~np.isin(ids[:, 0], self._lacking)

    def without(self, marks: Hashes) -> "Codeword":
        """Returns the codeword for a copy that must lack these marks. It is for making copies, and not for scoring."""
        return Codeword(self._seed, marks)
