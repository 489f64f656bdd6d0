"""Soft decoders: how colluders may merge their copies, and what that makes of each mark's weight.

A strategy gives, for k holders of a mark among c colluders, the chance of each outcome.
"""

from math import comb

import numpy as np

from tabularmark_core.arrays import Floats, Ints, evenly
from tabularmark_core.codebook.kept import KeptRows
from tabularmark_core.codebook.marks import MarkTable
from tabularmark_core.tracing.attribution import Attribution
from tabularmark_core.tracing.evidence import Evidence
from tabularmark_core.tracing.sightings import (
    ABSENT,
    MARKED,
    ORIGINAL,
    OTHER,
    OUTCOMES,
    Observations,
    RowSightings,
    Sightings,
    observe,
)

MIXING = (1, 4)  # coalition sizes taken to mix their copies at random, the hardest strategy to trace
LEARNT = (1, 2, 3, 5, 10)  # coalition sizes whose strategy is estimated from the suspect
DECODERS = len(MIXING) + len(LEARNT)
DOUBT = 1e-3  # the chance of an outcome that a strategy rules out. Less, and one wrong match outweighs many right ones
_BIASES = (np.arange(200) + 0.5) / 200  # weights go by the nearest of these, so that each is worked out once
_MARKS_TO_LEARN_FROM = 5000  # a strategy has under 80 numbers; more marks only take longer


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


def _mixing(size: int, presence: float) -> Floats:
    share = np.arange(size + 1) / size
    strategy = np.zeros((size + 1, OUTCOMES))
    strategy[:, ORIGINAL], strategy[:, MARKED] = 1 - share, share
    strategy[:, :ABSENT] += DOUBT
    # Where their copies differ, colluders may also average or overwrite.
    strategy[1:-1, 1:MARKED] += 20 * DOUBT * np.exp(-(((np.arange(3) + 0.5) / 3 - share[1:-1, None]) ** 2) / 0.03)
    strategy[1:-1, OTHER] += 10 * DOUBT
    strategy *= presence / strategy.sum(axis=1, keepdims=True)
    strategy[:, ABSENT] = 1 - presence
    return strategy


def _summary(levels: Ints, observations: Observations) -> tuple[Ints, Floats, Floats]:
    """A few cells that can stand for all: their bias levels, their likelihoods, and how many each stands for."""
    sighted, unseen = np.flatnonzero(observations.sighted), np.flatnonzero(~observations.sighted)
    some = sighted[evenly(len(sighted), _MARKS_TO_LEARN_FROM)]
    _, first, group = np.unique(levels[unseen], return_index=True, return_inverse=True)
    alike = np.bincount(group, observations.counts[unseen])
    cells = np.append(some, unseen[first])
    counts = np.append(np.full(len(some), len(sighted) / max(len(some), 1)), alike)
    return levels[cells], observations.likelihoods[cells], counts


def _first_guess(size: int, presence: float) -> Floats:
    """Sampling hits all rows alike. More absence than that is what a leaker chose, and starts where copies differ."""
    start = _mixing(size, presence)
    start[1 : max(size, 2), ABSENT] += 0.1
    return np.asarray(start / start.sum(axis=1, keepdims=True))


def weigh_cells(kept: KeptRows, sightings: Sightings, cells: Ints, row_counts: Floats) -> Floats:
    """A row of weights for each decoder."""
    if not len(cells):
        return np.empty((DECODERS, 0))
    observations = observe(sightings, cells, row_counts[kept.cells.rows[cells]])
    levels = levels_of(kept.cells.biases[cells])
    summary, presence = _summary(levels, observations), observations.presence
    strategies = [_mixing(size, presence) for size in MIXING]
    strategies += [learn(_first_guess(size, presence), *summary, precision=presence) for size in LEARNT]
    return np.array([weights_under(strategy, levels, observations.likelihoods) for strategy in strategies])


def _mixing_rows(size: int) -> Floats:
    """The chance that a row is there or gone, by how many of the colluders have it."""
    there = (np.arange(size + 1) / size).clip(DOUBT, 1 - DOUBT)
    return np.column_stack([there, 1 - there])


def _of_rows(marks: MarkTable, likelihoods: Floats, counts: Floats) -> Floats:
    """Colluders cannot tell a decoy from a row that others lack, so both go by who has the row."""
    if not len(marks):
        return np.empty((DECODERS, 0))
    levels, some = (
        levels_of(np.where(marks.is_planted, marks.biases, 1 - marks.biases)),
        evenly(len(marks), 4 * _MARKS_TO_LEARN_FROM),
    )
    strategies = [_mixing_rows(size) for size in MIXING]
    strategies += [learn(_mixing_rows(size), levels[some], likelihoods[some], counts[some], 1) for size in LEARNT]
    weights = np.array([weights_under(strategy, levels, likelihoods) for strategy in strategies])
    return np.where(marks.is_planted, weights, -weights)


def weigh(kept: KeptRows, sightings: Sightings, row_sightings: RowSightings, drawn_on: Attribution) -> Evidence:
    """Of the marks that the suspect draws on: those in cells, and then the rows'."""
    cells, rows, biases = drawn_on.cells, kept.row_marks[drawn_on.row_marks], kept.cells.biases
    of_rows = _of_rows(rows, row_sightings.likelihoods[drawn_on.row_marks], drawn_on.row_counts[rows.rows])
    weights = np.hstack([weigh_cells(kept, sightings, cells, drawn_on.row_counts), of_rows])
    if len(own := cells[: drawn_on.own_cells]) < len(cells):
        # Other releases add evidence if the suspect joins them, and only blur it if not, so both are tried.
        alone = np.pad(weigh_cells(kept, sightings, own, drawn_on.row_counts), ((0, 0), (0, len(cells) - len(own))))
        weights = np.vstack([weights, np.hstack([alone, of_rows])])
    return Evidence(np.vstack([kept.cells.ids[cells], rows.ids]), np.append(biases[cells], rows.biases), weights)
