"""How well a matching supports its alignment, and which of its pairs to learn a better one from."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from tabularmark_core.arrays import Floats, Ints, evenly
from tabularmark_core.tracing.chance import FOOTHOLD, rivalry
from tabularmark_core.tracing.information import information
from tabularmark_core.tracing.match import Matching

_MOST_PAIRS = 1200  # more take longer to learn from, and teach nothing more
_FEWEST_TO_TRY = 30  # of the best pairs, when none stands out


@dataclass(frozen=True, repr=False)
class Support:
    matching: Matching
    rows: Ints  # kept rows ...
    theirs: Floats  # ... the suspect rows that they were matched to ...
    trust: Floats  # ... and the chance that each match is true
    total: float  # of the trust, also in the pairs that were left out

    @classmethod
    def of_best_fits(cls, matching: Matching) -> "Support":
        """For noise that is not known yet. Where no pairs stand out, the best may still show a misread column."""
        nats = matching.beating_chance(0, 1)[: math.ceil(matching.expected())]
        count = max(round(matching.expected() / 8), _FEWEST_TO_TRY)
        if nats.max(initial=0) > FOOTHOLD / 2:
            count = len(nats) - int(np.argmax(nats[::-1]))
        pairs = matching.contenders[evenly(min(count, len(matching.contenders)), _MOST_PAIRS)]
        return cls(matching, pairs.rows, matching.suspect.take(pairs.numbers), np.ones(len(pairs)), 0.0)

    @classmethod
    def of(cls, matching: Matching, all_ours: bool = False) -> "Support":
        """Pairs drawn by their likelihood, as in expectation-maximisation.

        As many are taken as fit the noise or are too many for chance, even if they fit badly. Otherwise noise that was
        underestimated once would pick the pairs that confirm it. With `all_ours`, as many as a suspect without
        padding has.
        """
        total = max(float(matching.row_confidence.sum()), _beyond_chance(matching))
        if all_ours or (matching.is_crowded and total > matching.expected() / 2):
            total = max(total, matching.expected())  # chance hides the worse fits, but they must be there
        trust = _shared_out(matching, total)
        step = max(trust.sum() / _MOST_PAIRS, trust.max(initial=1e-9) / 2)
        some = np.flatnonzero(np.diff(np.floor(trust.cumsum() / step + 0.5), prepend=0))
        pairs, weights = matching.best[some], np.maximum(trust[some], step) / max(step, 1)
        return cls(matching, pairs.rows, matching.suspect.take(pairs.numbers), weights, float(trust.sum()))

    @cached_property
    def information(self) -> float:
        return information(self.matching.reference, self.matching.alignment, self.rows, self.theirs)

    @cached_property
    def strength(self) -> float:
        return self.matching.nats_over_chance(self.information, 1.0)


def _shared_out(matching: Matching, total: float) -> Floats:
    """Each best pair's likelihood against its rivals on both sides, and against a background that leaves `total`."""
    pairs, likelihoods = matching.best, np.exp(np.maximum(matching.best.scores, -200))
    rivals = likelihoods * (rivalry(matching.reference, matching.pairs) - 1)
    rivals += np.bincount(pairs.rows, likelihoods)[pairs.rows]
    low, high = -200.0, 20.0
    for _ in range(16):
        trust: Floats = likelihoods / (rivals + math.exp(middle := (low + high) / 2))
        low, high = (middle, high) if trust.sum() > total else (low, middle)
    return trust


def _beyond_chance(matching: Matching) -> float:
    """By how many the pairs down to some score outnumber chance ones, at the score where that is most."""
    ordered, rates = np.sort(-matching.best.scores), []
    for null in (matching.stand_ins, matching.jumbled):
        hits = np.searchsorted(np.sort(-null.others.scores[null.others.is_best]), ordered + 1e-6)
        rates.append((hits + np.sqrt(hits + 1)) / null.count)
    excess = np.searchsorted(ordered, ordered + 1e-6) - np.maximum(*rates) * matching.tried
    # In a crowded slice chance matches are more than the stand-ins', so this stops once nearly all are accounted for.
    return min(float(excess.max(initial=0)), matching.expected(-3))
