"""How well a linkage supports its mapping of columns, and which of its pairs to learn a better one from."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from tabularmark_core.arrays import Floats, Ints, evenly
from tabularmark_core.linkage.calibration import FOOTHOLD
from tabularmark_core.linkage.mapping import ColumnMapping
from tabularmark_core.linkage.match import Linkage
from tabularmark_core.linkage.noise import Noise
from tabularmark_core.linkage.reference import Reference
from tabularmark_core.tables.cells.values import numbers_only

_WORST_CELL = -2.0  # nats; a few wild cells do not undo what the others in their column show
_ORDERED_ROWS = 20_000
_IN_STEP = 0.98  # the share of rows in which a column that follows from that number rises, or falls, with it


def _gain(noise: Noise, original: Floats, marked: Floats, seen: Floats) -> tuple[float, float]:
    """The mean log-density of the seen cells, and the nats by which that beats the column's other values."""
    seen = seen if noise.column.nominal else numbers_only(seen)
    known = ~np.isnan(original) & ~np.isnan(seen)
    if not known.any():
        return 0.0, 0.0
    original, marked, theirs = original[known], marked[known], seen[known]
    density = np.maximum(noise.density(original, theirs), noise.density(marked, theirs))
    # A value that many rows have exactly, such as a zero, is no surprise however precise its column is.
    repeated = noise.column.share_near(theirs, noise.column.step / 2) - 1.5 / len(noise.column.values)
    chance = np.maximum(noise.by_chance(theirs), repeated * noise.density(theirs, theirs))
    gains = np.log(density / chance).clip(_WORST_CELL, None)
    return float(np.log(density).mean()), max(float(gains.sum() / len(seen)), 0)


def _gains(reference: Reference, mapping: ColumnMapping, rows: Ints, theirs: Floats) -> list[tuple[float, float]]:
    parts = zip(mapping.used, mapping.noises, strict=True)
    return [_gain(noise, *reference.cells(rows, column.source), column.read(theirs)) for column, noise in parts]


def information(reference: Reference, mapping: ColumnMapping, rows: Ints, theirs: Floats) -> float:
    """Of a typical pair of these kept rows and suspect rows, were the columns independent."""
    return sum(gain for _, gain in _gains(reference, mapping, rows, theirs))


def own_information(reference: Reference, mapping: ColumnMapping, rows: Ints, theirs: Floats) -> Floats:
    """The same for each column, without what follows from the most telling number.

    Any two tables of hourly readings share their times, and with them the row number, year, month and day. So a column
    counts only as far as it tells a row from its neighbours in the order of that number.
    """
    densities, gains = np.array(_gains(reference, mapping, rows, theirs)).T
    numeric = [not noise.column.nominal for noise in mapping.noises]
    if not any(numeric):
        return np.asarray(gains)
    lead, some = int(np.argmax(np.where(numeric, gains, -1))), reference.pick(_ORDERED_ROWS)
    ordered = some[np.argsort(reference.original[some, mapping.used[lead].source], kind="stable")]
    for index, (column, noise) in enumerate(zip(mapping.used, mapping.noises, strict=True)):
        cells = reference.cells(ordered, column.source)[0]
        if index != lead and len(cells := cells[~np.isnan(cells)]) > 1:
            neighbouring = np.log(noise.density(cells[:-1], cells[1:]).mean())
            in_step = max((cells[1:] >= cells[:-1]).mean(), (cells[1:] <= cells[:-1]).mean()) > _IN_STEP
            gains[index] = 0 if in_step else np.clip(densities[index] - neighbouring, 0, gains[index])
    return np.asarray(gains)


_MOST_PAIRS = 1200  # more take longer to learn from, and teach nothing more
_FEWEST_TO_TRY = 30  # of the best pairs, when none stands out


@dataclass(frozen=True, repr=False)
class Support:
    linkage: Linkage
    rows: Ints  # kept rows ...
    theirs: Floats  # ... the suspect rows that they were matched to ...
    trust: Floats  # ... and the chance that each match is true
    total: float  # of the trust, also in the pairs that were left out

    @classmethod
    def of_best_fits(cls, linkage: Linkage) -> "Support":
        """For noise that is not known yet. Where no pairs stand out, the best may still show a misread column."""
        nats = linkage.beating_chance(0, 1)[: math.ceil(linkage.expected())]
        count = max(round(linkage.expected() / 8), _FEWEST_TO_TRY)
        if nats.max(initial=0) > FOOTHOLD / 2:
            count = len(nats) - int(np.argmax(nats[::-1]))
        pairs = linkage.contenders[evenly(min(count, len(linkage.contenders)), _MOST_PAIRS)]
        return cls(linkage, pairs.rows, linkage.suspect.take(pairs.numbers), np.ones(len(pairs)), 0.0)

    @classmethod
    def of(cls, linkage: Linkage, all_ours: bool = False) -> "Support":
        """Pairs drawn by their likelihood, as in expectation-maximisation.

        As many are taken as fit the noise or are too many for chance, even if they fit badly. Otherwise noise that was
        underestimated once would pick the pairs that confirm it. With `all_ours`, as many as a suspect without
        padding has.
        """
        total = max(float(linkage.row_confidence.sum()), _beyond_chance(linkage))
        if all_ours or (linkage.is_crowded and total > linkage.expected() / 2):
            total = max(total, linkage.expected())  # chance hides the worse fits, but they must be there
        trust = _shared_out(linkage, total)
        step = max(trust.sum() / _MOST_PAIRS, trust.max(initial=1e-9) / 2)
        some = np.flatnonzero(np.diff(np.floor(trust.cumsum() / step + 0.5), prepend=0))
        pairs, weights = linkage.best[some], np.maximum(trust[some], step) / max(step, 1)
        return cls(linkage, pairs.rows, linkage.suspect.take(pairs.numbers), weights, float(trust.sum()))

    @cached_property
    def information(self) -> float:
        return information(self.linkage.reference, self.linkage.mapping, self.rows, self.theirs)

    @cached_property
    def strength(self) -> float:
        return self.linkage.nats_over_chance(self.information, 1.0)


def _shared_out(linkage: Linkage, total: float) -> Floats:
    """Each best pair's likelihood against its rivals on both sides, and against a background that leaves `total`."""
    pairs, likelihoods = linkage.best, np.exp(np.maximum(linkage.best.scores, -200))
    rivals = likelihoods * (linkage.rivalry - 1)
    rivals += np.bincount(pairs.rows, likelihoods)[pairs.rows]
    low, high = -200.0, 20.0
    for _ in range(16):
        trust: Floats = likelihoods / (rivals + math.exp(middle := (low + high) / 2))
        low, high = (middle, high) if trust.sum() > total else (low, middle)
    return trust


def _beyond_chance(linkage: Linkage) -> float:
    """By how many the pairs down to some score outnumber chance ones, at the score where that is most."""
    ordered, rates = np.sort(-linkage.best.scores), []
    for null in (linkage.calibration, linkage.jumbled()):
        hits = np.searchsorted(np.sort(-null.best), ordered + 1e-6)
        rates.append((hits + np.sqrt(hits + 1)) / null.count)
    excess = np.searchsorted(ordered, ordered + 1e-6) - np.maximum(*rates) * linkage.tried
    # In a crowded slice chance matches are more than the probes', so this stops once nearly all are accounted for.
    return min(float(excess.max(initial=0)), linkage.expected(-3))
