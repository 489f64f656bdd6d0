"""Scores buyers, with a p-value that is true whatever was done to the file.

The weights were fixed without any seed. An innocent buyer carries each mark independently, with the chance q that
is its bias, so for every t > 0 Markov's inequality gives

    P(score >= s) <= exp(sum(log(1 - q + q * exp(t * w))) - t * s).
"""

import math
from collections import defaultdict
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from tabularmark_core.arrays import Bools, Floats, Hashes, Ints
from tabularmark_core.codebook.codeword import Codeword
from tabularmark_core.codebook.kept import KeptRows
from tabularmark_core.granting.grant import Grant
from tabularmark_core.granting.marks import marks_within
from tabularmark_core.tracing.evidence import Evidence
from tabularmark_core.tracing.finding import Score

_TILTS = np.geomspace(0.02, 50, 48)
_MARKS_AT_ONCE = 2_000_000
# Any weights are valid, so they are rounded to this many steps each side of zero. Equal ones are bounded together.
_WEIGHT_STEPS = 255
_BIAS_GROUPS = 64


@dataclass(frozen=True, repr=False)
class DatasetBuyers:
    """Everyone who was given any release of one dataset. Nothing that searches or weighs a suspect is handed this."""

    codewords: Mapping[str, Codeword]
    grants: Mapping[str, frozenset[Grant]] = field(default_factory=dict)  # all, of those who ever had only a part
    # Marks that have reached a source, and so accuse nobody; by the first words of their ids.
    void_marks: Hashes = field(default_factory=lambda: np.empty(0, np.uint64))
    delivered_to: Callable[[str | None], Collection[str]] = lambda buyer: ()  # releases; None is any buyer
    why_nobody: str | None = None  # if no mark of the dataset may accuse for now; then there are no codewords


BuyersOf = Callable[[str], DatasetBuyers]  # by dataset


def _cumulant(exponents: Floats, biases: Floats, counts: Ints) -> float:
    """sum(log(1 - q + q * exp(x))), with positive x taken outside the logarithm so that nothing overflows."""
    outside = np.maximum(exponents, 0)
    return float(counts @ (outside + np.log((1 - biases) * np.exp(-outside) + biases * np.exp(exponents - outside))))


def _grouped(weights: Floats, biases: Floats) -> tuple[Floats, Floats, Ints]:
    """Cells of equal weight and like bias: their weight, their mean bias and their number.

    log(1 - q + q * exp(x)) is concave in q, so the mean bias can only raise the bound.
    """
    encoded = pc.dictionary_encode(pa.array(weights))
    distinct, groups = np.asarray(encoded.dictionary), np.asarray(encoded.indices, np.int64)
    groups = groups * _BIAS_GROUPS + (biases * _BIAS_GROUPS).astype(np.int64)
    counts = np.bincount(groups)
    used = np.flatnonzero(counts)
    return distinct[used // _BIAS_GROUPS], np.bincount(groups, biases)[used] / counts[used], counts[used]


def log10_bound(weights: Floats, biases: Floats, scores: Floats) -> Floats:
    """The least of the bounds over a grid of t. Any t is valid, so the grid can only cost power."""
    spread = np.sqrt(biases * (1 - biases) @ weights**2)
    if spread < 1e-9:
        return np.zeros(len(scores))
    tilts = np.append(_TILTS / spread, np.geomspace(0.5, 4, 16))
    weights, biases, counts = _grouped(weights, biases)
    cumulants = np.array([_cumulant(tilt * weights, biases, counts) for tilt in tilts])
    return np.asarray((cumulants - scores[:, None] * tilts).min(axis=1).clip(None, 0) / np.log(10))


def score(evidence: Evidence, codewords: Sequence[Codeword]) -> Floats:
    """log10 p, before any correction, with a row for each decoder and a column for each codeword."""
    if not np.diff(np.sort(evidence.ids[:, 0])).all():
        raise ValueError("a mark counted twice would void the guarantee")
    steps = np.abs(evidence.weights).max(axis=1, keepdims=True, initial=1e-9) / _WEIGHT_STEPS
    weights = np.rint(evidence.weights / steps) * steps
    telling = np.flatnonzero(weights.any(axis=0))
    weights, ids, biases = weights[:, telling], evidence.ids[telling], evidence.biases[telling]
    scores, at_once = np.empty((len(weights), len(codewords))), _MARKS_AT_ONCE // (len(telling) + 1) + 1
    for start in range(0, len(codewords), at_once):
        marks = np.array([codeword.carries(ids, biases) for codeword in codewords[start : start + at_once]])
        scores[:, start : start + at_once] = weights @ marks.T
    return np.array([log10_bound(row, biases, totals) for row, totals in zip(weights, scores, strict=True)])


@dataclass(frozen=True, repr=False)
class DatasetEvidence:
    """What one table of a suspect shows of one dataset, without the void marks."""

    evidence: Evidence
    buyers: DatasetBuyers
    within: Mapping[frozenset[Grant], Bools]  # the marks that a buyer with these grants can have had

    @classmethod
    def of(cls, evidence: Evidence, buyers: DatasetBuyers, kept: KeptRows) -> "DatasetEvidence":
        evidence = evidence[evidence.weights.any(axis=0) & ~np.isin(evidence.ids[:, 0], buyers.void_marks)]
        reach = {own: [marks_within(grant, kept) for grant in own] for own in set(buyers.grants.values())}
        return cls(evidence, buyers, {own: np.isin(evidence.ids[:, 0], np.concatenate(reach[own])) for own in reach})

    def against(self, buyer: str) -> Evidence:
        grants = self.buyers.grants.get(buyer)
        return self.evidence[self.within[grants]] if grants else self.evidence


def score_together(parts: Sequence[DatasetEvidence], tests: int) -> list[Score]:
    """Each buyer by their worst decoder, corrected for all `tests` (Bonferroni), strongest first.

    A buyer is scored on the datasets that they were given, and in those on the marks that their grants let them have.
    """
    codewords = {buyer: codeword for part in parts for buyer, codeword in part.buyers.codewords.items()}
    alike, scores = defaultdict(list), list[Score]()
    for buyer in codewords:
        alike[tuple(buyer in part.buyers.codewords and part.buyers.grants.get(buyer) for part in parts)].append(buyer)
    for names in alike.values():
        own = Evidence.added_up([part.against(names[0]) for part in parts if names[0] in part.buyers.codewords])
        log10_p = score(own, [codewords[name] for name in names]).min(axis=0)
        corrected = np.minimum(np.ceil(100 * (log10_p + math.log10(max(tests, 1)))) / 100, 0) + 0.0
        scores += map(Score, names, corrected.tolist())
    return sorted(scores, key=lambda entry: (entry.log10_p, entry.buyer))


def score_buyers(evidence: Evidence, buyers: DatasetBuyers, kept: KeptRows, tests: int) -> list[Score]:
    """On one table's evidence, of the `kept` rows."""
    return score_together([DatasetEvidence.of(evidence, buyers, kept)], tests)
