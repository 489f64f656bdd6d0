"""How well rows match by chance, and how well when they are the same row.

Both come from probes: kept rows, disturbed as the suspect was, and looked up. Against itself a probe shows what
a true match looks like. Against the other kept rows it shows what any row of the same kind would find.
"""

import math
from dataclasses import dataclass, field, replace

import numpy as np

from tabularmark_core.arrays import Floats, Ints
from tabularmark_core.codebook.history import Lifetimes
from tabularmark_core.linkage.blocking import Effort, Pairs
from tabularmark_core.linkage.mapping import ColumnMapping
from tabularmark_core.linkage.search import Probes, Search

# Nats by which matches must beat chance to be believed. Lower, and time goes on datasets that passed by luck;
# higher, and 100 rows of a large table are not recognised.
FOOTHOLD = 12.0
ALONE = 1.01  # where rows crowd, a match has rivals; counting only those without makes chance ones far fewer
_FLOOR_NATS = 8.0  # under nearly all true matches; a pair that fits this much worse still is not kept


@dataclass(frozen=True, repr=False)
class Calibration:
    own: Floats  # the scores of the probes that found themselves
    recall: float  # their share
    floor: float
    count: int = 0  # of the probes that were looked up among other rows
    best: Floats = field(default_factory=lambda: np.empty(0))  # the score of each that found any ...
    alone: Floats = field(default_factory=lambda: np.empty(0))  # ... and of those whose match has no rival

    @classmethod
    def of(cls, search: Search, mapping: ColumnMapping, effort: Effort) -> tuple["Calibration", Probes]:
        """Without what the probes find by chance."""
        random, index, (rows, origins) = np.random.default_rng(2), search.index, search.pick(effort.calibration)
        carried = random.random(len(rows)) < 0.5
        cells = zip(mapping.noises, index.original, index.marked, strict=True)
        columns = [noise.disturb(np.where(carried, new[rows], old[rows]), random) for noise, old, new in cells]
        numbers, found = index.candidates(columns)
        itself = found == rows[numbers]
        own = np.sort(index.compare(columns, numbers[itself], found[itself]).scores) if itself.any() else np.zeros(1)
        floor = -np.inf if effort.doubts_mapping else float(own[len(own) // 200]) - _FLOOR_NATS
        return cls(own, len(own) / max(len(rows), 1), floor), Probes(columns, origins)

    def against(self, search: Search, probes: Probes, found: Pairs) -> "Calibration":
        """With what these probes found."""
        best = found.scores[found.is_best]
        alone = best[rivalry(search.scope.lifetimes(found.rows), found) < ALONE]
        return replace(self, count=max(len(probes.columns[0]), 1), best=best, alone=alone)

    def reached_by(self, share: float) -> float:
        """The score that this share of true matches reach, less a hair for rounding."""
        return float(self.own[int((1 - share) * len(self.own))]) - 1e-6

    def false_match_rate(self, score: float) -> float:
        """The share of probes that found another row which fits this well."""
        return float((self.best >= score).sum() / self.count)


def rivalry(rows: Lifetimes, pairs: Pairs) -> Floats:
    """For each looked-up row that has pairs, the likelihood of its best one and all its rivals, over the best's.

    `rows` are those of the pairs.
    """
    best, group = np.flatnonzero(pairs.is_best), pairs.group
    rivals = np.exp(pairs.scores - pairs.scores[best[group]]) * rows[best[group]].are_rivals(rows)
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
