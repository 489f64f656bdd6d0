"""Step 4: gives each key cell a weight: how much likelier the suspect is if a leaker carried its mark than if not.

That depends on how many leaked and how they merged their copies, so there is a decoder for each of several guesses.
A strategy gives, for k carriers among c colluders, the chance of each outcome.
"""

from math import comb

import numpy as np

from tabularmark_core.arrays import Floats, Ints, evenly
from tabularmark_core.tracing.evidence import Evidence
from tabularmark_core.tracing.match import Matching
from tabularmark_core.tracing.observe import ABSENT, MARKED, ORIGINAL, OTHER, OUTCOMES, Observations, observe, sight
from tabularmark_core.tracing.releases import drawn_on

_MIXING = (1, 4)  # coalition sizes taken to mix their copies at random, the hardest strategy to trace
_LEARNT = (1, 2, 3, 5, 10)  # coalition sizes whose strategy is estimated from the suspect
DECODERS = len(_MIXING) + len(_LEARNT)
_DOUBT = 1e-3  # the chance of an outcome that a strategy rules out. Less, and one wrong match outweighs many right ones
_BIASES = (np.arange(200) + 0.5) / 200  # weights go by the nearest of these, so that each is worked out once
_CELLS_TO_LEARN_FROM = 5000  # a strategy has under 80 numbers; more cells only take longer


def _carriers(size: int, biases: Floats) -> Floats:
    """For each cell, the chance of each number of carriers among `size` buyers."""
    k = np.arange(size + 1)
    return np.asarray([comb(size, i) for i in k] * biases[:, None] ** k * (1 - biases[:, None]) ** (size - k))


def _mixing(size: int, presence: float) -> Floats:
    share = np.arange(size + 1) / size
    strategy = np.zeros((size + 1, OUTCOMES))
    strategy[:, ORIGINAL], strategy[:, MARKED] = 1 - share, share
    strategy[:, :ABSENT] += _DOUBT
    # Where their copies differ, colluders may also average or overwrite.
    strategy[1:-1, 1:MARKED] += 20 * _DOUBT * np.exp(-(((np.arange(3) + 0.5) / 3 - share[1:-1, None]) ** 2) / 0.03)
    strategy[1:-1, OTHER] += 10 * _DOUBT
    strategy *= presence / strategy.sum(axis=1, keepdims=True)
    strategy[:, ABSENT] = 1 - presence
    return strategy


def _summary(levels: Ints, observations: Observations) -> tuple[Ints, Floats, Floats]:
    """A few cells that can stand for all: their bias levels, their likelihoods, and how many each stands for."""
    sighted, unseen = np.flatnonzero(observations.sighted), np.flatnonzero(~observations.sighted)
    some = sighted[evenly(len(sighted), _CELLS_TO_LEARN_FROM)]
    _, first, alike = np.unique(levels[unseen], return_index=True, return_counts=True)
    cells = np.append(some, unseen[first])
    counts = np.append(np.full(len(some), len(sighted) / max(len(some), 1)), alike)
    return levels[cells], observations.likelihoods[cells], counts


def _learn(size: int, presence: float, levels: Ints, likelihoods: Floats, counts: Floats) -> Floats:
    """Expectation-maximisation. The biases show the strategy without any seed: they say how many carriers to expect."""
    # With a column for each cell, every step runs along long rows.
    carriers, likelihoods = _carriers(size, _BIASES)[levels].T.copy(), likelihoods.T.copy()
    start = _mixing(size, presence)
    # Sampling hits all rows alike. More absence than that is what a leaker chose, and starts where copies differ.
    start[1 : max(size, 2), ABSENT] += 0.1
    start /= start.sum(axis=1, keepdims=True)
    strategy = start
    for _ in range(120):
        chance = np.einsum("kc,kc->c", strategy @ likelihoods, carriers)
        totals = strategy * ((carriers * (counts / chance)) @ likelihoods.T) + start
        before, strategy = strategy, totals / totals.sum(axis=1, keepdims=True)
        if np.abs(strategy - before).max() < 2e-4 * presence:
            break
    return strategy


def _weights(strategy: Floats, levels: Ints, likelihoods: Floats) -> Floats:
    others = _carriers(len(strategy) - 2, _BIASES)
    carrying, not_carrying = (
        np.einsum("co,co->c", (others @ part).take(levels, axis=0), likelihoods)
        for part in (strategy[1:], strategy[:-1])
    )
    return np.asarray(np.log(carrying / not_carrying))


def _decode(biases: Floats, observations: Observations) -> Floats:
    """A row of weights for each decoder."""
    levels, presence = (biases * len(_BIASES)).astype(np.int64), observations.presence
    summary = _summary(levels, observations)
    strategies = [_mixing(size, presence) for size in _MIXING] + [_learn(size, presence, *summary) for size in _LEARNT]
    return np.array([_weights(strategy, levels, observations.likelihoods) for strategy in strategies])


def weigh(matching: Matching) -> Evidence:
    sightings = sight(matching)
    releases = drawn_on(matching, sightings)
    cells, biases = releases.cells, matching.reference.kept.biases
    weights = _decode(biases[cells], observe(sightings, cells))
    if len(own := cells[: releases.own_cells]) < len(cells):
        # Other releases add evidence if the suspect joins them, and only blur it if not, so both are tried.
        alone = _decode(biases[own], observe(sightings, own))
        weights = np.vstack([weights, np.pad(alone, ((0, 0), (0, len(cells) - len(own))))])
    return Evidence(matching, sightings, releases, weights)
