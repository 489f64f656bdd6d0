"""How well rows match when they are the same row, and how well by chance: the m and u of Fellegi and Sunter.

Both distributions of scores are simulated with probes: kept rows, disturbed as the suspect was, and looked up. Against
itself a probe shows what a true match looks like. Against the other kept rows it shows what any row of the same kind
would find. Whole rows are looked up, so this does not take the columns to be independent.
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
# A match whose `rivalry` is under this stands alone. Where rows crowd, a match has rivals, so counting only those
# without makes chance ones far fewer.
ALONE = 1.01
SCORE_TOLERANCE = 1e-6  # scores this near differ only by rounding
# A pair is not kept if it fits so many nats worse than all but one in so many true matches.
_FLOOR_NATS = 8.0
_FLOOR_ONE_IN = 200


@dataclass(frozen=True, repr=False)
class Calibration:
    """The scores of true matches and of chance ones, as the probes show them."""

    true_scores: Floats  # of the probes that found themselves, in ascending order
    recall: float  # the share of the probes that found themselves
    floor: float  # the score under which a pair is dropped
    count: int = 0  # of the probes that were looked up among other rows
    best: Floats = field(default_factory=lambda: np.empty(0))  # the best score of each that found any
    alone: Floats = field(default_factory=lambda: np.empty(0))  # the same, of those whose match has no rival

    @classmethod
    def of(cls, search: Search, mapping: ColumnMapping, effort: Effort) -> tuple["Calibration", Probes]:
        """Makes probes, and returns them with the scores of true matches. `against` adds what they find by chance."""
        random = np.random.default_rng(2)
        index = search.index
        rows, origins = search.pick(effort.calibration)
        is_carried = random.random(len(rows)) < 0.5  # a copy has up to half of the marks
        columns = [
            noise.disturb(np.where(is_carried, marked[rows], original[rows]), random)
            for noise, original, marked in zip(mapping.noises, index.original, index.marked, strict=True)
        ]
        numbers, found_rows = index.candidates(columns)
        is_itself = found_rows == rows[numbers]
        if is_itself.any():
            true_scores = np.sort(index.compare(columns, numbers[is_itself], found_rows[is_itself]).scores)
        else:
            true_scores = np.zeros(1)
        if effort.doubts_mapping:
            floor = -np.inf
        else:
            floor = float(true_scores[len(true_scores) // _FLOOR_ONE_IN]) - _FLOOR_NATS
        recall = len(true_scores) / max(len(rows), 1)
        return cls(true_scores, recall, floor), Probes(columns, origins)

    def against(self, search: Search, probes: Probes, found: Pairs) -> "Calibration":
        """Returns this calibration with the pairs that these probes `found` as its chance matches."""
        best = found.scores[found.is_best]
        alone = best[rivalry(search.scope.lifetimes(found.rows), found) < ALONE]
        return replace(self, count=max(len(probes.columns[0]), 1), best=best, alone=alone)

    def reached_by(self, share: float) -> float:
        """Returns the score that this share of true matches reach, less a hair for rounding."""
        return float(self.true_scores[int((1 - share) * len(self.true_scores))]) - SCORE_TOLERANCE

    def false_match_rate(self, score: float) -> float:
        """Returns the share of probes that found another row which fits this well."""
        return float((self.best >= score).sum() / self.count)


def rivalry(lifetimes: Lifetimes, pairs: Pairs) -> Floats:
    """Returns, for each looked-up row that has pairs, the likelihood of its best one and its rivals, over the best's.

    That is 1 without a rival, and 2 with one that fits as well. `lifetimes` are those of the pairs' kept rows, and say
    which of those are rivals.
    """
    best = np.flatnonzero(pairs.is_best)
    group = pairs.group
    best_of_pair = best[group]
    rivals = np.exp(pairs.scores - pairs.scores[best_of_pair]) * lifetimes[best_of_pair].are_rivals(lifetimes)
    return np.asarray(1 + np.bincount(group, rivals, len(best)))


def chance_rate(hits: Floats | Ints | float, tries: float, kept_rows: int, information: float) -> Floats:
    """Returns a cautious estimate of how often a row matches by chance, if `hits` of `tries` probes did.

    It adds two standard deviations and up to one hit, so that 9 hits of 1,000 give (9 + 6 + 1) / 1,000.

    With no hits the rate is only known to be under about 1 / tries. Matches that agree in many nats of `information`
    are rarer than that. Columns go together, so only half of those nats are believed.
    """
    unseen = min(1.0, tries * kept_rows * math.exp(-information / 2))
    return np.asarray((hits + 2 * np.sqrt(hits) + unseen) / tries + 1e-12)


def surprise(found: Floats | Ints | float, expected: Floats | float) -> Floats:
    """Returns the nats by which this many matches beat a Poisson count of chance ones: their log-likelihood ratio.

    Ten matches where one is expected give 10 log 10 - 10 + 1 = 14.0 nats. A single match is never enough, and gives 0.
    """
    found = np.maximum(found, expected)
    return np.asarray(np.where(found >= 2, found * np.log(found / expected) - found + expected, 0))
