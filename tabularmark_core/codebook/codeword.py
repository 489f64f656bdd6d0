"""A buyer's codeword. This is the only place where a seed is read."""

from tabularmark_core import keyed
from tabularmark_core.arrays import Blocks, Bools, Floats


class Codeword:
    """Which marks one buyer carries, of any codebook: each independently, with the chance that is its bias."""

    def __init__(self, seed: bytes) -> None:
        self._seed = seed

    def carries(self, ids: Blocks, biases: Floats) -> Bools:
        """Returns whether the buyer carries each mark: whether AES of its id, read as a fraction, is under its bias."""
        return keyed.uniform(self._seed, ids) < biases
