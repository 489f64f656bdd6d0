"""Gives each key cell a weight: how much likelier the suspect is if a leaker carried its mark than if not.

That depends on how many leaked and how they merged their copies, so there is a decoder for each of several guesses.
A strategy gives, for k carriers among c colluders, the chance of each outcome.
"""

from math import comb

import numpy as np

from tabularmark_core.arrays import Floats
from tabularmark_core.tracing.observe import ABSENT, MARKED, ORIGINAL, OTHER, OUTCOMES, Observations

_MIXING = (1, 4)  # coalition sizes taken to mix their copies at random, the hardest strategy to trace
_LEARNT = (1, 2, 3, 5, 10)  # coalition sizes whose strategy is estimated from the suspect
DECODERS = len(_MIXING) + len(_LEARNT)


def _carriers(size: int, biases: Floats) -> Floats:
    """For each cell, the chance of each number of carriers among `size` buyers."""
    k = np.arange(size + 1)
    return np.asarray([comb(size, i) for i in k] * biases[:, None] ** k * (1 - biases[:, None]) ** (size - k))


def _mixing(size: int, presence: float, doubt: float) -> Floats:
    share = np.arange(size + 1) / size
    strategy = np.zeros((size + 1, OUTCOMES))
    strategy[:, ORIGINAL], strategy[:, MARKED] = 1 - share, share
    strategy[:, :ABSENT] += doubt
    # Where their copies differ, colluders may also average or overwrite.
    strategy[1:-1, 1:MARKED] += 20 * doubt * np.exp(-(((np.arange(3) + 0.5) / 3 - share[1:-1, None]) ** 2) / 0.03)
    strategy[1:-1, OTHER] += 10 * doubt
    strategy *= presence / strategy.sum(axis=1, keepdims=True)
    strategy[:, ABSENT] = 1 - presence
    return strategy


def _learn(size: int, biases: Floats, observations: Observations) -> Floats:
    """Expectation-maximisation. The biases show the strategy without any seed: they say how many carriers to expect."""
    # With a column for each cell, every step runs along long rows.
    carriers, likelihoods = _carriers(size, biases).T.copy(), observations.likelihoods.T.copy()
    start = _mixing(size, observations.presence, 1e-3)
    # Sampling hits all rows alike. More absence than that is what a leaker chose, and starts where copies differ.
    start[1 : max(size, 2), ABSENT] += 0.1
    start /= start.sum(axis=1, keepdims=True)
    strategy = start
    for _ in range(120):
        chance = np.einsum("kc,kc->c", strategy @ likelihoods, carriers)
        counts = strategy * ((carriers / chance) @ likelihoods.T) + start
        before, strategy = strategy, counts / counts.sum(axis=1, keepdims=True)
        if np.abs(strategy - before).max() < 2e-4:
            break
    return strategy


def _weights(strategy: Floats, biases: Floats, likelihoods: Floats) -> Floats:
    others = _carriers(len(strategy) - 2, biases)
    carrying, not_carrying = (((others @ part) * likelihoods).sum(axis=1) for part in (strategy[1:], strategy[:-1]))
    return np.asarray(np.log(carrying / not_carrying))


def weigh(biases: Floats, observations: Observations) -> Floats:
    """A row of weights for each decoder."""
    strategies = [_mixing(size, observations.presence, 1e-3) for size in _MIXING]
    strategies += [_learn(size, biases, observations) for size in _LEARNT]
    return np.array([_weights(strategy, biases, observations.likelihoods) for strategy in strategies])


def evidence_of_source(biases: Floats, observations: Observations) -> float:
    """Nats for "no cell is marked" against the likeliest of "some share of a copy's marks is here"."""
    original, marked = observations.likelihoods[:, ORIGINAL], observations.likelihoods[:, MARKED]
    absent = observations.likelihoods[:, ABSENT] * (1 - observations.presence) / observations.presence
    ratio = (marked + absent) / (original + absent)
    return -max(float(np.log1p(share * biases * (ratio - 1)).sum()) for share in (0.1, 0.3, 1.0))
