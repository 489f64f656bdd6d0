"""Step 5: scores buyers, with a p-value that is true whatever was done to the file.

The weights were fixed without any seed. An innocent buyer carries each cell independently, with the chance q that
is its bias, so for every t > 0 Markov's inequality gives

    P(score >= s) <= exp(sum(log(1 - q + q * exp(t * w))) - t * s).
"""

import math
from collections import defaultdict
from collections.abc import Sequence

import numpy as np

from tabularmark_core.arrays import Blocks, Floats, Ints
from tabularmark_core.codebook.codeword import carried
from tabularmark_core.codebook.marks import KeptRows
from tabularmark_core.granting.reach import marks_within
from tabularmark_core.tracing.dataset import TraceableDataset
from tabularmark_core.tracing.finding import Score

_TILTS = np.geomspace(0.02, 50, 48)
_MARKS_AT_ONCE = 2_000_000
# Any weights are valid, so they are rounded to this many steps each side of zero. Equal ones are bounded together.
_WEIGHT_STEPS = 255
_BIAS_GROUPS = 64


def _cumulant(exponents: Floats, biases: Floats, counts: Ints) -> float:
    """sum(log(1 - q + q * exp(x))), with positive x taken outside the logarithm so that nothing overflows."""
    outside = np.maximum(exponents, 0)
    return float(counts @ (outside + np.log((1 - biases) * np.exp(-outside) + biases * np.exp(exponents - outside))))


def _grouped(weights: Floats, biases: Floats) -> tuple[Floats, Floats, Ints]:
    """Cells of equal weight and like bias: their weight, their mean bias and their number.

    log(1 - q + q * exp(x)) is concave in q, so the mean bias can only raise the bound.
    """
    distinct = np.unique(weights)
    groups = np.searchsorted(distinct, weights) * _BIAS_GROUPS + (biases * _BIAS_GROUPS).astype(np.int64)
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


def score(weights: Floats, cell_ids: Blocks, biases: Floats, seeds: Sequence[bytes]) -> Floats:
    """log10 p, before any correction, with a row for each row of weights and a column for each seed."""
    if not np.diff(np.sort(cell_ids[:, 0])).all():
        raise ValueError("a key cell counted twice would void the guarantee")
    steps = np.abs(weights).max(axis=1, keepdims=True, initial=1e-9) / _WEIGHT_STEPS
    weights = np.rint(weights / steps) * steps
    telling = np.flatnonzero(weights.any(axis=0))
    weights, cell_ids, biases = weights[:, telling], cell_ids[telling], biases[telling]
    scores, at_once = np.empty((len(weights), len(seeds))), _MARKS_AT_ONCE // (len(telling) + 1) + 1
    for start in range(0, len(seeds), at_once):
        marks = np.array([carried(seed, cell_ids, biases) for seed in seeds[start : start + at_once]])
        scores[:, start : start + at_once] = weights @ marks.T
    return np.array([log10_bound(row, biases, totals) for row, totals in zip(weights, scores, strict=True)])


def score_buyers(
    weights: Floats, ids: Blocks, biases: Floats, dataset: TraceableDataset, kept: KeptRows, tests: int
) -> list[Score]:
    """Each by their worst decoder, corrected for all `tests`, strongest first.

    A buyer is scored on the marks that their grants let them have, but for any that have reached a source.
    """
    seeds, grants, alike = dataset.seeds(), dataset.grants(), defaultdict(list)
    for buyer in seeds:
        alike[grants.get(buyer)].append(buyer)
    scores, is_valid = list[Score](), ~np.isin(ids[:, 0], dataset.void_marks())
    if not is_valid.all():
        weights, ids, biases = weights[:, is_valid], ids[is_valid], biases[is_valid]
    for granted, buyers in alike.items():
        own = np.isin(ids[:, 0], np.concatenate([marks_within(g, kept) for g in granted])) if granted else slice(None)
        log10_p = score(weights[:, own], ids[own], biases[own], [seeds[name] for name in buyers]).min(axis=0)
        corrected = np.minimum(np.ceil(100 * (log10_p + math.log10(max(tests, 1)))) / 100, 0) + 0.0
        scores += map(Score, buyers, corrected.tolist())
    return sorted(scores, key=lambda entry: (entry.log10_p, entry.buyer))
