"""Soft decoders: how colluders may merge their copies, and what that makes of each mark's weight.

A strategy is an array of shape (c + 1, outcomes). It gives the chance of each outcome when k of c colluders hold a
mark. A decoder is one strategy, under which each mark's weight is the log-likelihood ratio of "a leaker carried this
mark". There are seven, for coalitions of 1 to 10. None reads a seed.
"""

from math import comb

import numpy as np

from tabularmark_core.arrays import Floats, Ints, evenly
from tabularmark_core.codebook.kept import KeptRows
from tabularmark_core.codebook.marks import MarkTable
from tabularmark_core.tracing.attribution import Attribution
from tabularmark_core.tracing.evidence import Evidence
from tabularmark_core.tracing.observations import (
    ABSENT,
    MARKED,
    ORIGINAL,
    OTHER,
    OUTCOMES,
    CellObservations,
    CellOutcomes,
    RowObservations,
    cell_outcomes,
)

_MIXING_SIZES = (1, 4)  # of coalitions that are taken to mix their copies at random, the hardest strategy to trace
_LEARNT_SIZES = (1, 2, 3, 5, 10)  # of coalitions whose strategy is estimated from the suspect
DECODERS = len(_MIXING_SIZES) + len(_LEARNT_SIZES)

_DOUBT = 1e-3  # the chance of an outcome that a strategy rules out. Less, and one wrong match outweighs many right ones
_BIAS_LEVELS = (np.arange(200) + 0.5) / 200  # weights go by the nearest of these, so that each is worked out once
_CELLS_TO_LEARN_FROM = 5000  # a strategy has under 80 numbers; more marks only take longer
_ROW_MARKS_TO_LEARN_FROM = 4 * _CELLS_TO_LEARN_FROM
_MOST_ROUNDS = 120  # of expectation-maximisation
_CONVERGED = 2e-4  # the largest change in a strategy at which learning stops, if all key rows are there
_CHOSEN_ABSENCE = 0.1  # the chance, to start learning from, that colluders drop a row in which their copies differ


def _levels_of(biases: Floats) -> Ints:
    return (biases * len(_BIAS_LEVELS)).astype(np.int64)


def _holders(size: int) -> Floats:
    """Returns the binomial chance that k of `size` buyers hold a mark, in the shape (bias levels, size + 1)."""
    k = np.arange(size + 1)
    biases = _BIAS_LEVELS[:, None]
    return np.asarray([comb(size, holders) for holders in k] * biases**k * (1 - biases) ** (size - k))


def _learn_strategy(start: Floats, levels: Ints, likelihoods: Floats, counts: Floats, precision: float) -> Floats:
    """Estimates a coalition's strategy by expectation-maximisation, with `start` as the first guess and the prior.

    It needs no seed, as each mark's bias says how many holders to expect. `likelihoods` has the shape
    (marks, outcomes), and `counts` says how many marks each stands for.
    """
    # With a column for each mark, every step runs along long rows.
    holders = _holders(len(start) - 1)[levels].T.copy()
    likelihoods = likelihoods.T.copy()
    strategy = start
    for _ in range(_MOST_ROUNDS):
        chance_of_seen = np.einsum("kc,kc->c", strategy @ likelihoods, holders)
        totals = strategy * ((holders * (counts / chance_of_seen)) @ likelihoods.T) + start
        previous = strategy
        strategy = totals / totals.sum(axis=1, keepdims=True)
        if np.abs(strategy - previous).max() < _CONVERGED * precision:
            break
    return strategy


def _weights_under(strategy: Floats, levels: Ints, likelihoods: Floats) -> Floats:
    """Returns, for each mark, the nats by which what was seen is likelier if a given colluder holds it than if not.

    The other colluders hold it by its bias. If two mix their copies, a marked cell of the bias 0.5 has the chance 3/4
    if the given one holds the mark, and 1/4 if not. So it weighs log 3.
    """
    other_holders = _holders(len(strategy) - 2)

    def chance_of_seen(by_other_holders: Floats) -> Floats:
        outcomes = (other_holders @ by_other_holders).take(levels, axis=0)
        return np.asarray(np.einsum("co,co->c", outcomes, likelihoods))

    return np.asarray(np.log(chance_of_seen(strategy[1:]) / chance_of_seen(strategy[:-1])))


def _mixing_cells(size: int, presence: float) -> Floats:
    """Returns the strategy of colluders who take each cell from a random copy, and leak the share `presence`."""
    share = np.arange(size + 1) / size  # of the colluders who hold the mark
    strategy = np.zeros((size + 1, OUTCOMES))
    strategy[:, ORIGINAL] = 1 - share
    strategy[:, MARKED] = share
    strategy[:, :ABSENT] += _DOUBT
    # Where their copies differ, colluders may also overwrite, or average. An average falls in the third near `share`.
    middles_of_thirds = (np.arange(3) + 0.5) / 3
    strategy[1:-1, 1:MARKED] += 20 * _DOUBT * np.exp(-((middles_of_thirds - share[1:-1, None]) ** 2) / 0.03)
    strategy[1:-1, OTHER] += 10 * _DOUBT
    strategy *= presence / strategy.sum(axis=1, keepdims=True)
    strategy[:, ABSENT] = 1 - presence
    return strategy


def _training_cells(levels: Ints, outcomes: CellOutcomes) -> tuple[Ints, Floats, Floats]:
    """Returns a few cells that can stand for all: their bias levels, their likelihoods, and how many each stands for.

    They are a sample of the observed cells, and one unobserved cell for each level.
    """
    observed = np.flatnonzero(outcomes.is_observed)
    unobserved = np.flatnonzero(~outcomes.is_observed)
    sample = observed[evenly(len(observed), _CELLS_TO_LEARN_FROM)]
    _, first_of_level, group = np.unique(levels[unobserved], return_index=True, return_inverse=True)
    counts_by_level = np.bincount(group, outcomes.counts[unobserved])
    cells = np.append(sample, unobserved[first_of_level])
    counts = np.append(np.full(len(sample), len(observed) / max(len(sample), 1)), counts_by_level)
    return levels[cells], outcomes.likelihoods[cells], counts


def _first_guess(size: int, presence: float) -> Floats:
    """Returns the strategy that learning starts from.

    Sampling hits all rows alike. More absence than that is what a leaker chose, and starts where copies differ.
    """
    start = _mixing_cells(size, presence)
    start[1 : max(size, 2), ABSENT] += _CHOSEN_ABSENCE
    return np.asarray(start / start.sum(axis=1, keepdims=True))


def weigh_cells(kept: KeptRows, observations: CellObservations, cells: Ints, row_counts: Floats) -> Floats:
    """Returns the weights of these key cells, in the shape (DECODERS, cells)."""
    if not len(cells):
        return np.empty((DECODERS, 0))
    outcomes = cell_outcomes(observations, cells, row_counts[kept.cells.rows[cells]])
    levels = _levels_of(kept.cells.biases[cells])
    training = _training_cells(levels, outcomes)
    presence = outcomes.presence
    strategies = [_mixing_cells(size, presence) for size in _MIXING_SIZES]
    for size in _LEARNT_SIZES:
        strategies.append(_learn_strategy(_first_guess(size, presence), *training, precision=presence))
    return np.array([_weights_under(strategy, levels, outcomes.likelihoods) for strategy in strategies])


def _mixing_rows(size: int) -> Floats:
    """Returns the strategy of colluders who take each row, or its absence, from a random copy: THERE or GONE."""
    there = (np.arange(size + 1) / size).clip(_DOUBT, 1 - _DOUBT)
    return np.column_stack([there, 1 - there])


def _weigh_rows(marks: MarkTable, likelihoods: Floats, counts: Floats) -> Floats:
    """Returns the weights of these row marks, in the shape (DECODERS, marks).

    Colluders cannot tell a decoy from a row that others lack, so both go by who has the row. To have a withheld row is
    not to carry its mark, so there the bias and the weight are turned round.
    """
    if not len(marks):
        return np.empty((DECODERS, 0))
    levels = _levels_of(np.where(marks.is_planted, marks.biases, 1 - marks.biases))
    sample = evenly(len(marks), _ROW_MARKS_TO_LEARN_FROM)
    strategies = [_mixing_rows(size) for size in _MIXING_SIZES]
    for size in _LEARNT_SIZES:
        start = _mixing_rows(size)
        strategies.append(_learn_strategy(start, levels[sample], likelihoods[sample], counts[sample], precision=1))
    weights = np.array([_weights_under(strategy, levels, likelihoods) for strategy in strategies])
    return np.where(marks.is_planted, weights, -weights)


def weigh(kept: KeptRows, in_cells: CellObservations, in_rows: RowObservations, drawn_on: Attribution) -> Evidence:
    """Returns the evidence of the marks that the suspect draws on: those in cells, and then the row marks.

    If it draws on several releases, there are twice as many decoders. The second half weighs only the best one's cells.
    """
    cells = drawn_on.cells
    row_marks = kept.row_marks[drawn_on.row_marks]
    row_weights = _weigh_rows(row_marks, in_rows.likelihoods[drawn_on.row_marks], drawn_on.row_counts[row_marks.rows])
    weights = np.hstack([weigh_cells(kept, in_cells, cells, drawn_on.row_counts), row_weights])
    if further_cells := len(cells) - drawn_on.cells_of_the_best:
        # Other releases add evidence if the suspect joins them, and only blur it if not, so both are tried.
        of_the_best = weigh_cells(kept, in_cells, cells[: drawn_on.cells_of_the_best], drawn_on.row_counts)
        padded = np.pad(of_the_best, ((0, 0), (0, further_cells)))
        weights = np.vstack([weights, np.hstack([padded, row_weights])])
    ids = np.vstack([kept.cells.ids[cells], row_marks.ids])
    return Evidence(ids, np.append(kept.cells.biases[cells], row_marks.biases), weights)
