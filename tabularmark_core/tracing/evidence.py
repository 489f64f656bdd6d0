"""All that scoring is told of a suspect. Whatever can weigh marks without reading a seed may produce it."""

from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass

import numpy as np

from tabularmark_core.arrays import Blocks, Bools, Floats
from tabularmark_core.codebook.kept import KeptRows
from tabularmark_core.tracing.finding import DerivedReport


@dataclass(frozen=True, repr=False)
class Evidence:
    """The marks that a suspect bears on, each once, with its bias and a weight under each decoder."""

    ids: Blocks  # shape (marks, 2)
    biases: Floats
    # Shape (decoders, marks): how much likelier the suspect is, in nats, if its leaker carried that mark. Wrong weights
    # cost power, and never accuse anyone.
    weights: Floats

    @classmethod
    def added_up(cls, parts: Sequence["Evidence"]) -> "Evidence":
        """Joins the parts, under the decoders that all have. A mark in several counts once, where it tells most."""
        if len(parts) == 1:
            return parts[0]
        decoders = min(len(part.weights) for part in parts)
        ids = np.vstack([part.ids for part in parts])
        biases = np.concatenate([part.biases for part in parts])
        weights = np.hstack([part.weights[:decoders] for part in parts])
        most_telling = np.argsort(-np.abs(weights[0]), kind="stable")
        once = most_telling[np.unique(ids[most_telling, 0], return_index=True)[1]]
        return cls(ids[once], biases[once], weights[:, once])

    @property
    def power(self) -> float:
        """How much the evidence can tell of any buyer. It grows with the marks that are there to be read.

        It is the variance of an innocent buyer's score under the first decoder, with weights capped at one nat. So a
        plainly legible mark of the bias 0.5 adds 0.25.
        """
        return float(self.weights[0].clip(-1, 1) ** 2 @ (self.biases * (1 - self.biases)))

    def __getitem__(self, marks: Bools) -> "Evidence":
        return self if marks.all() else Evidence(self.ids[marks], self.biases[marks], self.weights[:, marks])


@dataclass(frozen=True, repr=False)
class Derived:
    """What a suspect shows that holds none of our rows: a summary, or the answers to a sheet of look-ups.

    Like an examination of rows, it was made without any seed.
    """

    evidence: Evidence
    kept: KeptRows  # the rows of its marks
    releases: Sequence[str]  # best fit first
    rows: int  # of the suspect
    reports: Sequence[DerivedReport]
    lacks_marks: bool
    what_would_do: Callable[[int], str]  # from the number of tests, a phrase on what would name a buyer
    seen: Floats  # for each mark of the evidence, the suspect's figure that bears most on it
    is_repairable: bool = False  # its marks break a rule of the table, by which a buyer could have undone them
    releases_alike: Collection[str] = ()  # the best, and those that fit about as well
