"""The law of the biases. A mark's bias is its secret chance of being in any one copy.

Under Tardos's law a copy has half of the marks. Colluders cannot see those on which all their copies agree, and those
give them away. A lone leaker is told as well by rare marks, which change less. So a dataset has as many marks under
Tardos's law as its colluders need, and the others have one low bias.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import TypedDict

import numpy as np

from tabularmark_core import keyed
from tabularmark_core.arrays import Blocks, Bools, Floats
from tabularmark_core.codebook.marks import MarkKind, MarkTable

_LEVELS = np.linspace(0, 1, 101)  # over which a mean under Tardos's law is taken


class RareMarks(TypedDict):
    """Which of a dataset's marks of one kind have a low bias, as a codebook stores it."""

    share: float
    bias: float


def no_rare_marks() -> RareMarks:
    return RareMarks(share=0.0, bias=0.5)


def arcsine(uniform: Floats, colluders: int) -> Floats:
    """Turns uniform numbers in [0, 1] into biases under Tardos's arcsine law.

    Against five colluders they lie in [0.07, 0.93], and against more they come nearer to 0 and 1.
    """
    edge = np.arcsin(np.sqrt(min(0.15, 0.35 / colluders)))
    return np.asarray(np.sin(edge + uniform * (np.pi / 2 - 2 * edge)) ** 2)


def typical_biases(colluders: int) -> Floats:
    """Returns some biases that are spread as Tardos's law is."""
    return arcsine(_LEVELS, colluders)


def nats_if_carried(biases: Floats, power: int = 1) -> Floats:
    """Returns the nats, or their `power`, that each mark gives on average by being in its buyer's copy."""
    return np.asarray(biases * (-np.log(biases)) ** power)


def nats_if_lacking(biases: Floats, power: int = 1) -> Floats:
    """Returns the nats, or their `power`, that each mark gives on average by not being in its buyer's copy."""
    return np.asarray((1 - biases) * (-np.log1p(-biases)) ** power)


def nats_of_a_cell(biases: Floats, power: int = 1) -> Floats:
    """Returns the nats that each verbatim key cell gives on average: 0.69 at the bias 0.5, and 0.42 at 0.15."""
    return nats_if_carried(biases, power) + nats_if_lacking(biases, power)


@dataclass(frozen=True)
class BiasLaw:
    """The law of one kind of mark."""

    colluders: int
    rare: RareMarks

    @property
    def tardos_share(self) -> float:
        return 1 - self.rare["share"]

    @property
    def mean(self) -> float:
        """The share of the marks that a copy has."""
        return self.tardos_share / 2 + self.rare["share"] * self.rare["bias"]

    def mean_of(self, nats: Callable[[Floats, int], Floats], power: int = 1) -> float:
        """Returns the mean, over all marks, of one of the functions above."""
        of_tardos = nats(typical_biases(self.colluders), power).mean()
        return float(self.tardos_share * of_tardos + self.rare["share"] * nats(np.array(self.rare["bias"]), power))

    def is_rare(self, key: bytes, ids: Blocks) -> Bools:
        """Says which marks have the low bias. If their share falls, some join the others, and no other bias moves."""
        return keyed.uniform(keyed.derive(key, "rare"), ids) < self.rare["share"]


@dataclass(frozen=True)
class BiasLaws:
    """The laws of one table. Entities and decoys are few, so all their marks are under Tardos's law."""

    cells: BiasLaw
    withheld: BiasLaw

    def biases(self, key: bytes, marks: MarkTable) -> Floats:
        """Returns the secret bias of each mark, which follows from its id and the key."""
        biases = arcsine(keyed.uniform(keyed.derive(key, "bias"), marks.ids), self.cells.colluders)
        for kind, law in ((MarkKind.CELL, self.cells), (MarkKind.WITHHELD, self.withheld)):
            if law.rare["share"]:
                biases[(marks.kinds == kind) & law.is_rare(key, marks.ids)] = law.rare["bias"]
        return biases
