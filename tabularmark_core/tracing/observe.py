"""What the suspect shows in each key cell, as a likelihood for each thing that a leaker could have left there."""

from dataclasses import dataclass

import numpy as np

from tabularmark_core.arrays import Bools, Floats
from tabularmark_core.marking.pool import Pool
from tabularmark_core.tracing.match import Matching
from tabularmark_core.tracing.noise import Noise
from tabularmark_core.tracing.search import cell_fit

# The outcomes. Between the original and the marked value lie three thirds, where averages fall.
ORIGINAL, MARKED, OTHER, ABSENT = 0, 4, 5, 6
OUTCOMES = 7


@dataclass(frozen=True, repr=False)
class Observations:
    likelihoods: Floats  # a row for each key cell, a column for each outcome
    seen: Floats  # the value in the best candidate of a row that was found, else NaN
    deviates: Bools
    presence: float  # the share of reference rows that the suspect holds


def _value_likelihoods(noise: Noise, original: Floats, marked: Floats, seen: Floats) -> Floats:
    """Of `seen`, under each outcome but ABSENT."""
    empty = np.isnan(seen)
    seen = np.where(empty, original, seen)
    likelihoods = np.zeros((len(seen), ABSENT))
    likelihoods[:, ORIGINAL], likelihoods[:, MARKED] = noise.density(original, seen), noise.density(marked, seen)
    likelihoods[:, OTHER] = noise.by_chance(seen)
    if not noise.column.nominal:
        change = marked - original
        along = (seen - original) / change
        # Averages fall anywhere, so a third is as likely as its whole stretch, or as its middle under the noise.
        for third in range(3):
            inside = (along > max(third / 3, 1e-6)) & (along <= min((third + 1) / 3, 1 - 1e-6))
            blurred = noise.density(original + change * (third + 0.5) / 3, seen)
            wide = noise.size(0.5) * noise.scale(original) > np.abs(change) / 6
            likelihoods[:, 1 + third] = np.where(wide & (noise.exact < 0.5), blurred, inside * 3 / np.abs(change))
        likelihoods[:, OTHER] = (
            np.where(np.abs(along - 0.5) < 3, 1 / np.abs(12 * change), 0) + likelihoods[:, OTHER] / 2
        )
    likelihoods[empty] = noise.blank
    likelihoods[empty, OTHER] = 0.5
    return likelihoods


def observe(pool: Pool, matching: Matching) -> Observations:
    """`matching` is of the pool's rows."""
    found, confidence = matching.candidates, matching.confidence
    presence = float(np.clip(confidence.mean(), 1e-3, 1 - 1e-3))
    present = np.ones((len(pool), ABSENT))  # a cell whose column is gone says nothing, but its row still may
    seen, deviates = np.full(len(pool), np.nan), np.zeros(len(pool), bool)
    best = np.diff(found.wanted, prepend=-1) != 0
    for index, (link, noise) in enumerate(zip(matching.used, matching.noises, strict=True)):
        cell_of_row = np.full(len(pool.rows), -1)
        own = np.flatnonzero(pool.cell_columns == link.source)
        cell_of_row[pool.cell_rows[own]] = own
        pairs = np.flatnonzero(cell_of_row[found.wanted] >= 0)
        rows, values = found.wanted[pairs], found.cells[pairs, index]
        cells = cell_of_row[rows]
        original, marked = pool.originals[cells], pool.marked[cells]
        # Each candidate speaks as far as its other cells fit.
        voice = np.exp(found.scores[pairs] - matching.scores[rows]) / cell_fit(noise, original, marked, values)
        likelihoods = _value_likelihoods(noise, original, marked, values) * voice[:, None]
        total = np.column_stack([np.bincount(cells, column, len(pool)) for column in likelihoods.T])
        spoken = np.unique(cells)
        usual = 0.48 * (total[spoken, ORIGINAL] + total[spoken, MARKED]) + 0.01 * total[spoken].sum(axis=1)
        present[spoken] = total[spoken] / usual[:, None]
        shown = best[pairs] & (confidence[rows] > 0.5)
        seen[cells[shown]] = values[shown]
        deviates[cells[shown]] = np.abs(values - original)[shown] > (
            0 if noise.column.nominal else noise.column.step / 2
        )
    sure = confidence[pool.cell_rows, None]
    # A wrong match is never ruled out, so no single cell can clear or damn a buyer.
    likelihoods = np.hstack([(present + 1e-4) * sure / presence, (1 - sure) / (1 - presence)]) + 1e-6
    return Observations(likelihoods, seen, deviates, presence)
