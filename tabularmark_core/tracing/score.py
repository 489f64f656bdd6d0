"""Scores buyers, with a p-value that is true whatever was done to the file.

The weights were fixed without any seed. An innocent buyer carries each cell independently, with the chance q that
is its bias, so for every t > 0 Markov's inequality gives

    P(score >= s) <= exp(sum(log(1 - q + q * exp(t * w))) - t * s).
"""

from collections.abc import Sequence

import numpy as np

from tabularmark_core.arrays import Blocks, Floats
from tabularmark_core.marking.seeds import carried

_TILTS = np.geomspace(0.02, 50, 48)
_BUYERS_AT_ONCE = 256


def _cumulant(exponents: Floats, biases: Floats) -> float:
    """sum(log(1 - q + q * exp(x))), with positive x taken outside the logarithm so that nothing overflows."""
    outside = np.maximum(exponents, 0)
    return float((outside + np.log((1 - biases) * np.exp(-outside) + biases * np.exp(exponents - outside))).sum())


def log10_bound(weights: Floats, biases: Floats, scores: Floats) -> Floats:
    """The least of the bounds over a grid of t. Any t is valid, so the grid can only cost power."""
    spread = np.sqrt(biases * (1 - biases) @ weights**2)
    if spread < 1e-9:
        return np.zeros(len(scores))
    tilts = np.append(_TILTS / spread, np.geomspace(0.5, 4, 16))
    cumulants = np.array([_cumulant(tilt * weights, biases) for tilt in tilts])
    return np.asarray((cumulants - scores[:, None] * tilts).min(axis=1).clip(None, 0) / np.log(10))


def score(weights: Floats, cell_ids: Blocks, biases: Floats, seeds: Sequence[bytes]) -> Floats:
    """log10 p, before any correction, with a row for each row of weights and a column for each seed."""
    if len(np.unique(cell_ids[:, 0])) < len(cell_ids):
        raise ValueError("a key cell counted twice would void the guarantee")
    scores = np.empty((len(weights), len(seeds)))
    for start in range(0, len(seeds), _BUYERS_AT_ONCE):
        marks = np.array([carried(seed, cell_ids, biases) for seed in seeds[start : start + _BUYERS_AT_ONCE]])
        scores[:, start : start + _BUYERS_AT_ONCE] = weights @ marks.T
    return np.array([log10_bound(row, biases, totals) for row, totals in zip(weights, scores, strict=True)])
