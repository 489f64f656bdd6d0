"""How colluders may merge their copies, and what that makes of each mark's weight.

A strategy gives, for k holders of a mark among c colluders, the chance of each outcome.
"""

from math import comb

import numpy as np

from tabularmark_core.arrays import Floats, Ints

MIXING = (1, 4)  # coalition sizes taken to mix their copies at random, the hardest strategy to trace
LEARNT = (1, 2, 3, 5, 10)  # coalition sizes whose strategy is estimated from the suspect
DECODERS = len(MIXING) + len(LEARNT)
DOUBT = 1e-3  # the chance of an outcome that a strategy rules out. Less, and one wrong match outweighs many right ones
_BIASES = (np.arange(200) + 0.5) / 200  # weights go by the nearest of these, so that each is worked out once


def levels_of(biases: Floats) -> Ints:
    return (biases * len(_BIASES)).astype(np.int64)


def _holders(size: int) -> Floats:
    """For each level of bias, the chance of each number of holders among `size` buyers."""
    k = np.arange(size + 1)
    return np.asarray([comb(size, i) for i in k] * _BIASES[:, None] ** k * (1 - _BIASES[:, None]) ** (size - k))


def learn(start: Floats, levels: Ints, likelihoods: Floats, counts: Floats, precision: float) -> Floats:
    """Expectation-maximisation. The biases show the strategy without any seed: they say how many holders to expect."""
    # With a column for each mark, every step runs along long rows.
    holders, likelihoods, strategy = _holders(len(start) - 1)[levels].T.copy(), likelihoods.T.copy(), start
    for _ in range(120):
        chance = np.einsum("kc,kc->c", strategy @ likelihoods, holders)
        totals = strategy * ((holders * (counts / chance)) @ likelihoods.T) + start
        before, strategy = strategy, totals / totals.sum(axis=1, keepdims=True)
        if np.abs(strategy - before).max() < 2e-4 * precision:
            break
    return strategy


def weights_under(strategy: Floats, levels: Ints, likelihoods: Floats) -> Floats:
    """For each mark, how much likelier what was seen is if a given colluder holds it than if not."""
    others = _holders(len(strategy) - 2)
    holding, not_holding = (
        np.einsum("co,co->c", (others @ part).take(levels, axis=0), likelihoods)
        for part in (strategy[1:], strategy[:-1])
    )
    return np.asarray(np.log(holding / not_holding))
