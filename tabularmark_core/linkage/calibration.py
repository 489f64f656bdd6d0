"""How well rows match by chance, and how well when they are the same row.

Both come from probes: kept rows, disturbed as the suspect was, and looked up. Against itself a probe shows what
a true match looks like. Against the other kept rows it shows what any row of the same kind would find.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from tabularmark_core.arrays import Bools, Floats, Ints
from tabularmark_core.linkage.blocking import BlockingIndex, Effort, Pairs, leading
from tabularmark_core.linkage.mapping import ColumnMapping
from tabularmark_core.linkage.reference import Reference

# Nats by which matches must beat chance to be believed. Lower, and time goes on datasets that passed by luck;
# higher, and 100 rows of a large table are not recognised.
FOOTHOLD = 12.0
_ALONE = 1.01  # where rows crowd, a match has rivals; counting only those without makes chance ones far fewer
_FLOOR_NATS = 8.0  # under nearly all true matches; a pair that fits this much worse still is not kept


@dataclass(frozen=True, repr=False)
class Calibration:
    count: int
    own: Floats  # the scores of those that found themselves
    others: Pairs  # what each found besides
    floor: float

    @classmethod
    def of(cls, reference: Reference, mapping: ColumnMapping, index: BlockingIndex, effort: Effort) -> "Calibration":
        random = np.random.default_rng(2)
        rows = np.sort(reference.pick(effort.calibration))
        carried = random.random(len(rows)) < 0.5
        cells = zip(mapping.noises, index.original, index.marked, strict=True)
        columns = [noise.disturb(np.where(carried, new[rows], old[rows]), random) for noise, old, new in cells]
        numbers, found = index.candidates(columns)
        itself = found == rows[numbers]
        own = np.sort(index.compare(columns, numbers[itself], found[itself]).scores) if itself.any() else np.zeros(1)
        floor = -np.inf if effort.doubts_mapping else float(own[len(own) // 200]) - _FLOOR_NATS
        rival = reference.are_rivals(rows[numbers], found)
        return cls(len(rows), own, leading(index.compare(columns, numbers[rival], found[rival], floor)), floor)

    def reached_by(self, share: float) -> float:
        """The score that this share of true matches reach, less a hair for rounding."""
        return float(self.own[int((1 - share) * len(self.own))]) - 1e-6

    def false_match_rate(self, score: float) -> float:
        """The share of probes that found another row which fits this well."""
        return float((self.others.scores[self.others.is_best] >= score).sum() / self.count)

    def replaced_by(
        self, reference: Reference, index: BlockingIndex, rows: Ints, columns: Sequence[Floats]
    ) -> "Calibration":
        """With what these kept rows find besides themselves, when they show as these columns."""
        numbers, found = index.candidates(columns)
        rival = reference.are_rivals(rows[numbers], found)
        others = leading(index.compare(columns, numbers[rival], found[rival], self.floor))
        return replace(self, count=len(rows), others=others)


def is_alone(reference: Reference, pairs: Pairs) -> Bools:
    """For each looked-up row that has pairs, whether its best one has no rival that comes near."""
    return np.asarray(rivalry(reference, pairs) < _ALONE)


def rivalry(reference: Reference, pairs: Pairs) -> Floats:
    """For each looked-up row that has pairs, the likelihood of its best one and all its rivals, over the best's."""
    best, group = pairs[pairs.is_best], pairs.group
    rivals = np.exp(pairs.scores - best.scores[group]) * reference.are_rivals(best.rows[group], pairs.rows)
    return np.asarray(1 + np.bincount(group, rivals, len(best)))


def chance_rate(hits: Floats | Ints | float, tries: float, kept_rows: int, information: float) -> Floats:
    """A cautious estimate of how often a row matches by chance, if `hits` of `tries` probes did.

    With no hits the rate is only known to be under about 1 / tries. Matches that agree in many nats of `information`
    are rarer than that. Columns go together, so only half of those nats are believed.
    """
    unseen = min(1.0, tries * kept_rows * math.exp(-information / 2))
    return np.asarray((hits + 2 * np.sqrt(hits) + unseen) / tries + 1e-12)


def surprise(found: Floats | Ints | float, expected: Floats | float) -> Floats:
    """The nats by which this many matches beat a Poisson count of chance ones. A single match is never enough."""
    found = np.maximum(found, expected)
    return np.asarray(np.where(found >= 2, found * np.log(found / expected) - found + expected, 0))
