"""Scores buyers, with a p-value that is true whatever was done to the file.

The weights were fixed without any seed. An innocent buyer carries each mark independently, with the chance q that
is its bias, so for every t > 0 Markov's inequality gives

    P(score >= s) <= exp(sum(log(1 - q + q * exp(t * w))) - t * s).

The least of these Chernoff bounds is the buyer's p-value, with no normal approximation. It is then multiplied by the
number of tests (Bonferroni). It assumes that seeds stay secret, that AES is a pseudorandom function, and that the
suspect was made without the buyer's copy.
"""

import math
from collections import defaultdict
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from tabularmark_core.arrays import Bools, Floats, Hashes, Ints, is_among
from tabularmark_core.codebook.codeword import Codeword
from tabularmark_core.codebook.kept import KeptRows
from tabularmark_core.granting.grant import Grant
from tabularmark_core.granting.marks import marks_within
from tabularmark_core.tracing.evidence import Evidence
from tabularmark_core.tracing.finding import Score
from tabularmark_core.tracing.samples import NO_ROWS, FoundRows

# The values of t that are tried: over the score's standard deviation, and as they are. Where the weights are true
# log-likelihood ratios, the best t is near 1.
_RELATIVE_TILTS = np.geomspace(0.02, 50, 48)
_ABSOLUTE_TILTS = np.geomspace(0.5, 4, 16)
_NO_SPREAD = 1e-9  # under this standard deviation, scores tell nothing
_MARKS_AT_ONCE = 2_000_000  # of all the codewords in one batch
# Any weights are valid, so they are rounded to this many steps each side of zero. Equal ones are bounded together.
_WEIGHT_STEPS = 255
_BIAS_GROUPS = 64
_DECODER_FOR_A_SAMPLE = 4  # that for three colluders, which those for two and for five all but replace


@dataclass(frozen=True, repr=False)
class DatasetBuyers:
    """Everyone who was given any release of one dataset. Nothing that searches or weighs a suspect is handed this."""

    codewords: Mapping[str, Codeword]
    grants: Mapping[str, frozenset[Grant]] = field(default_factory=dict)  # all, of those who ever had only a part
    # Marks that have reached a source, and so accuse nobody; by the first words of their ids.
    void_marks: Hashes = field(default_factory=lambda: np.empty(0, np.uint64))
    # Marks that the seller took back after a complaint. They may speak for a buyer, and never against one.
    corrected_marks: Hashes = field(default_factory=lambda: np.empty(0, np.uint64))
    sample_biases: Mapping[str, float] = field(default_factory=dict)  # of those who were given a sample of this table
    delivered_to: Callable[[str | None], Collection[str]] = lambda buyer: ()  # releases; None is any buyer
    why_nobody: str | None = None  # if no mark of the dataset may accuse for now; then there are no codewords


BuyersOf = Callable[[str], DatasetBuyers]  # by dataset


def _cumulant(exponents: Floats, biases: Floats, counts: Ints) -> float:
    """Returns sum(log(1 - q + q * exp(x))), with positive x taken outside the logarithm so that nothing overflows."""
    outside = np.maximum(exponents, 0)
    return float(counts @ (outside + np.log((1 - biases) * np.exp(-outside) + biases * np.exp(exponents - outside))))


def _grouped(weights: Floats, biases: Floats) -> tuple[Floats, Floats, Ints]:
    """Groups the marks of equal weight and like bias, and returns each group's weight, mean bias and size.

    log(1 - q + q * exp(x)) is concave in q, so the mean bias can only raise the bound.
    """
    encoded = pc.dictionary_encode(pa.array(weights))
    distinct_weights = np.asarray(encoded.dictionary)
    groups = np.asarray(encoded.indices, np.int64) * _BIAS_GROUPS + (biases * _BIAS_GROUPS).astype(np.int64)
    counts = np.bincount(groups)
    used = np.flatnonzero(counts)
    return distinct_weights[used // _BIAS_GROUPS], np.bincount(groups, biases)[used] / counts[used], counts[used]


def log10_bound(weights: Floats, biases: Floats, scores: Floats) -> Floats:
    """Returns, for each score, log10 of the least Chernoff bound on an innocent buyer's chance of reaching it.

    The least is taken over a grid of t. Any t is valid, so the grid can only cost power. With 30 marks of the weight 1
    and the bias 0.5, the score 30 gives -9.03, which is the chance 2^-30 of carrying them all.
    """
    spread = np.sqrt(biases * (1 - biases) @ weights**2)
    if spread < _NO_SPREAD:
        return np.zeros(len(scores))
    tilts = np.append(_RELATIVE_TILTS / spread, _ABSOLUTE_TILTS)
    weights, biases, counts = _grouped(weights, biases)
    cumulants = np.array([_cumulant(tilt * weights, biases, counts) for tilt in tilts])
    return np.asarray((cumulants - scores[:, None] * tilts).min(axis=1).clip(None, 0) / np.log(10))


def score(evidence: Evidence, codewords: Sequence[Codeword]) -> Floats:
    """Returns log10 p before any correction, in the shape (decoders, codewords).

    A codeword's score is the sum of the weights of the marks that it carries.
    """
    if not np.diff(np.sort(evidence.ids[:, 0])).all():
        raise ValueError("a mark counted twice would void the guarantee")
    steps = np.abs(evidence.weights).max(axis=1, keepdims=True, initial=1e-9) / _WEIGHT_STEPS
    weights = np.rint(evidence.weights / steps) * steps
    telling = np.flatnonzero(weights.any(axis=0))
    weights = weights[:, telling]
    ids = evidence.ids[telling]
    biases = evidence.biases[telling]
    scores = np.empty((len(weights), len(codewords)))
    at_once = _MARKS_AT_ONCE // (len(telling) + 1) + 1
    for start in range(0, len(codewords), at_once):
        carried = np.array([codeword.carries(ids, biases) for codeword in codewords[start : start + at_once]])
        scores[:, start : start + at_once] = weights @ carried.T
    return np.array([log10_bound(row, biases, totals) for row, totals in zip(weights, scores, strict=True)])


@dataclass(frozen=True, repr=False)
class AdmissibleEvidence:
    """One dataset's evidence without its void marks, and the part of it that each buyer could have been given."""

    evidence: Evidence
    buyers: DatasetBuyers
    within: Mapping[frozenset[Grant], Bools]  # the marks that each set of grants allows
    rows: FoundRows  # which speak of samples

    @classmethod
    def of(
        cls, evidence: Evidence, buyers: DatasetBuyers, kept: KeptRows, rows: FoundRows = NO_ROWS
    ) -> "AdmissibleEvidence":
        evidence = evidence[evidence.weights.any(axis=0) & ~np.isin(evidence.ids[:, 0], buyers.void_marks)]
        within = {}
        for grants in set(map(_with_marks, buyers.grants.values())):
            granted_marks = np.concatenate([np.empty(0, np.uint64), *(marks_within(grant, kept) for grant in grants)])
            within[grants] = is_among(evidence.ids[:, 0], granted_marks)
        return cls(evidence, buyers, within, rows[~np.isin(rows.ids[:, 0], buyers.void_marks)])

    def against(self, buyer: str) -> Evidence:
        """Returns the evidence of the marks that this buyer's grants let them have, and of their sample.

        If they had both, a file comes from one or the other. So one decoder weighs the sample, and the rest the marks.
        """
        _, grants, bias = self.access_of(buyer)
        of_marks = self.evidence if grants is None else self.evidence[self.within[grants]]
        if bias is None:
            return of_marks
        of_sample = self.rows.evidence(bias, len(of_marks.weights))
        if not len(of_marks.ids):
            return of_sample
        is_for_sample = np.arange(len(of_marks.weights))[:, None] == _DECODER_FOR_A_SAMPLE
        weights = np.hstack([of_marks.weights * ~is_for_sample, of_sample.weights * is_for_sample])
        return Evidence(np.vstack([of_marks.ids, of_sample.ids]), np.append(of_marks.biases, of_sample.biases), weights)

    def access_of(self, buyer: str) -> tuple[bool, frozenset[Grant] | None, float | None]:
        """Returns whether the buyer was given the dataset, their grants if of only a part, and their sample's bias."""
        if buyer not in self.buyers.codewords:
            return False, None, None
        grants = self.buyers.grants.get(buyer)
        return True, None if grants is None else _with_marks(grants), self.buyers.sample_biases.get(buyer)


def _with_marks(grants: frozenset[Grant]) -> frozenset[Grant]:
    return frozenset(grant for grant in grants if not grant.sample)


def _weakest_score(evidence: Evidence, corrected: Hashes, codewords: Sequence[Codeword]) -> Floats:
    """Returns each codeword's log10 p under its strongest decoder, with the corrected marks or without them.

    A buyer complains only of marks that they carry. So the marks that are left are no longer independent of their
    seed, and the bound is proven only for all of them together.
    """
    log10_p: Floats = score(evidence, codewords).min(axis=0)
    is_corrected = np.isin(evidence.ids[:, 0], corrected)
    if is_corrected.any():
        log10_p = np.maximum(log10_p, score(evidence[~is_corrected], codewords).min(axis=0))
    return log10_p


def score_together(parts: Sequence[AdmissibleEvidence], tests: int) -> list[Score]:
    """Scores each buyer by the decoder that speaks most against them, and returns the strongest score first.

    A buyer is scored on the datasets that they were given, and in those on the marks that their grants let them have.
    Scores are corrected for all `tests` (Bonferroni) and rounded up: -8.126 in 100 tests becomes -6.12.
    """
    codewords = {buyer: codeword for part in parts for buyer, codeword in part.buyers.codewords.items()}
    buyers_by_access = defaultdict(list)  # buyers with the same access share their evidence, and are scored at once
    for buyer in codewords:
        buyers_by_access[tuple(part.access_of(buyer) for part in parts)].append(buyer)
    corrected = np.concatenate([part.buyers.corrected_marks for part in parts])
    scores: list[Score] = []
    for buyers in buyers_by_access.values():
        evidence = Evidence.added_up([part.against(buyers[0]) for part in parts if buyers[0] in part.buyers.codewords])
        log10_p = _weakest_score(evidence, corrected, [codewords[buyer] for buyer in buyers])
        rounded_up = np.ceil(100 * (log10_p + math.log10(max(tests, 1)))) / 100
        capped = np.minimum(rounded_up, 0) + 0.0  # adding zero turns -0.0 into 0.0
        scores += map(Score, buyers, capped.tolist())
    return sorted(scores, key=lambda entry: (entry.log10_p, entry.buyer))


def score_buyers(
    evidence: Evidence, buyers: DatasetBuyers, kept: KeptRows, tests: int, rows: FoundRows = NO_ROWS
) -> list[Score]:
    """Scores each buyer on one table's evidence, whose marks stand in the `kept` rows."""
    return score_together([AdmissibleEvidence.of(evidence, buyers, kept, rows)], tests)
