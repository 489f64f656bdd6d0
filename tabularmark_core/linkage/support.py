"""How well a linkage supports its mapping of columns, and which of its pairs to learn a better one from."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from tabularmark_core.arrays import Floats, Ints, evenly
from tabularmark_core.linkage.calibration import FOOTHOLD, SCORE_TOLERANCE
from tabularmark_core.linkage.mapping import ColumnMapping
from tabularmark_core.linkage.match import Linkage
from tabularmark_core.linkage.noise import Noise
from tabularmark_core.linkage.reference import Reference
from tabularmark_core.tables.cells.values import numbers_only

_MOST_PAIRS = 1200  # more take longer to learn from, and teach nothing more
# When no pairs stand out, the best are tried: one for so many true matches that are expected, and at least so many.
_EXPECTED_FOR_A_TRY = 8
_FEWEST_TO_TRY = 30
_LOWEST_SCORE = -200.0  # a worse score counts as this one, so that its likelihood does not underflow
_HIGHEST_BACKGROUND = 20.0  # a log-likelihood that leaves no pair any trust, since a perfect fit has 0
_BISECTIONS = 16

_WORST_CELL = -2.0  # nats; a few wild cells do not undo what the others in their column show
_ORDERED_ROWS = 20_000  # the kept rows that are sorted by the most telling number
_IN_STEP = 0.98  # the share of rows in which a column that follows from that number rises, or falls, with it


@dataclass(frozen=True, repr=False)
class Support:
    """Pairs of a linkage to learn a mapping from, each with a weight."""

    linkage: Linkage
    rows: Ints  # the kept row of each pair
    suspect_rows: Floats  # the suspect row of each pair, shape (pairs, suspect columns)
    trust: Floats  # the chance that each pair is a true match
    total: float  # the sum of the trust, also in the pairs that were left out

    @classmethod
    def of_best_fits(cls, linkage: Linkage) -> "Support":
        """Takes the best pairs, down to where they beat chance by most. This is for noise that is not known yet.

        Where no pairs stand out, a few of the best are taken anyway, as they may still show a misread column.
        """
        nats = linkage.beating_chance(information=0, times=1)[: math.ceil(linkage.expected())]
        if nats.max(initial=0) > FOOTHOLD / 2:
            count = len(nats) - int(np.argmax(nats[::-1]))
        else:
            count = max(round(linkage.expected() / _EXPECTED_FOR_A_TRY), _FEWEST_TO_TRY)
        pairs = linkage.contenders[evenly(min(count, len(linkage.contenders)), _MOST_PAIRS)]
        return cls(linkage, pairs.rows, linkage.suspect.take(pairs.numbers), trust=np.ones(len(pairs)), total=0.0)

    @classmethod
    def of(cls, linkage: Linkage, all_ours: bool = False) -> "Support":
        """Draws pairs by their likelihood, as in the expectation step of expectation-maximisation.

        As many are taken as fit the noise or are too many for chance, even if they fit badly. Otherwise noise that was
        underestimated once would pick the pairs that confirm it. With `all_ours`, as many are taken as a suspect
        without padding has.
        """
        total = max(float(linkage.row_confidence.sum()), _excess_over_chance(linkage))
        if all_ours or (linkage.is_crowded and total > linkage.expected() / 2):
            total = max(total, linkage.expected())  # chance hides the worse fits, but they must be there
        trust = _share_out_trust(linkage, total)
        # Systematic sampling: a pair is drawn wherever the running sum of the trust passes another `step`.
        step = max(trust.sum() / _MOST_PAIRS, trust.max(initial=1e-9) / 2)
        drawn = np.flatnonzero(np.diff(np.floor(trust.cumsum() / step + 0.5), prepend=0))
        pairs = linkage.best[drawn]
        weights = np.maximum(trust[drawn], step) / max(step, 1)
        return cls(linkage, pairs.rows, linkage.suspect.take(pairs.numbers), weights, float(trust.sum()))

    @cached_property
    def information(self) -> float:
        """The nats by which a typical pair agrees better than chance, were the columns independent.

        This is the mean match weight of Fellegi and Sunter: the sum over the columns of log(m / u).
        """
        gains = _column_gains(self.linkage.reference, self.linkage.mapping, self.rows, self.suspect_rows)
        return sum(gain for _, gain in gains)

    @cached_property
    def strength(self) -> float:
        """The nats by which the linkage has more good matches than chance would give it."""
        return self.linkage.nats_over_chance(self.information, 1.0)


def _share_out_trust(linkage: Linkage, total: float) -> Floats:
    """Returns, for each suspect row's best pair, the chance that it is true. These add up to about `total`.

    A pair's likelihood is set against those of its rivals on both sides, and against a background likelihood of
    matching no row. The background is found by bisection.
    """
    pairs = linkage.best
    likelihoods = np.exp(np.maximum(pairs.scores, _LOWEST_SCORE))
    competing = likelihoods * (linkage.rivalry - 1)  # other kept rows for this suspect row
    competing += np.bincount(pairs.rows, likelihoods)[pairs.rows]  # all suspect rows for this kept row
    low, high = _LOWEST_SCORE, _HIGHEST_BACKGROUND
    for _ in range(_BISECTIONS):
        log_background = (low + high) / 2
        trust: Floats = likelihoods / (competing + math.exp(log_background))
        if trust.sum() > total:
            low = log_background
        else:
            high = log_background
    return trust


def _excess_over_chance(linkage: Linkage) -> float:
    """Returns by how many the pairs down to some score outnumber chance ones, at the score where that is most."""
    negated_scores = np.sort(-linkage.best.scores)
    chance_rates = []
    for null in (linkage.calibration, linkage.jumbled()):
        hits = np.searchsorted(np.sort(-null.best), negated_scores + SCORE_TOLERANCE)
        chance_rates.append((hits + np.sqrt(hits + 1)) / null.count)
    found = np.searchsorted(negated_scores, negated_scores + SCORE_TOLERANCE)
    excess = found - np.maximum(*chance_rates) * linkage.tried
    # In a crowded slice chance matches are more than the probes', so this stops once nearly all are accounted for.
    return min(float(excess.max(initial=0)), linkage.expected(-3))


def _gain(noise: Noise, original: Floats, marked: Floats, seen: Floats) -> tuple[float, float]:
    """Returns the mean log-density of a column's matched cells, and the mean nats by which that beats chance."""
    if not noise.column.nominal:
        seen = numbers_only(seen)
    pair_count = len(seen)
    known = ~np.isnan(original) & ~np.isnan(seen)
    if not known.any():
        return 0.0, 0.0
    original, marked, seen = original[known], marked[known], seen[known]
    density = np.maximum(noise.density(original, seen), noise.density(marked, seen))
    # A value that many rows have exactly, such as a zero, is no surprise however precise its column is.
    repeated = noise.column.share_near(seen, noise.column.step / 2) - 1.5 / len(noise.column.values)
    chance = np.maximum(noise.by_chance(seen), repeated * noise.density(seen, seen))
    gains = np.log(density / chance).clip(_WORST_CELL, None)
    return float(np.log(density).mean()), max(float(gains.sum() / pair_count), 0)


def _column_gains(
    reference: Reference, mapping: ColumnMapping, rows: Ints, suspect_rows: Floats
) -> list[tuple[float, float]]:
    """Returns the `_gain` of each used column, in these kept rows and the suspect rows that were matched to them."""
    gains = []
    for column, noise in zip(mapping.used, mapping.noises, strict=True):
        original, marked = reference.cells(rows, column.source)
        gains.append(_gain(noise, original, marked, column.read(suspect_rows)))
    return gains


def independent_information(reference: Reference, mapping: ColumnMapping, rows: Ints, suspect_rows: Floats) -> Floats:
    """Returns each used column's nats in a typical pair, without what follows from the most telling number.

    Any two tables of hourly readings share their times, and with them the row number, year, month and day. So a column
    counts only as far as it tells a row from its neighbours in the order of that number.
    """
    densities, gains = np.array(_column_gains(reference, mapping, rows, suspect_rows)).T
    is_numeric = [not noise.column.nominal for noise in mapping.noises]
    if not any(is_numeric):
        return np.asarray(gains)
    lead = int(np.argmax(np.where(is_numeric, gains, -1)))
    sample = reference.pick(_ORDERED_ROWS)
    ordered = sample[np.argsort(reference.original[sample, mapping.used[lead].source], kind="stable")]
    for index, (column, noise) in enumerate(zip(mapping.used, mapping.noises, strict=True)):
        cells, _ = reference.cells(ordered, column.source)
        cells = cells[~np.isnan(cells)]
        if index == lead or len(cells) < 2:
            continue
        before, after = cells[:-1], cells[1:]
        neighbour_density = np.log(noise.density(before, after).mean())
        if max((after >= before).mean(), (after <= before).mean()) > _IN_STEP:
            gains[index] = 0
        else:
            gains[index] = np.clip(densities[index] - neighbour_density, 0, gains[index])
    return np.asarray(gains)
