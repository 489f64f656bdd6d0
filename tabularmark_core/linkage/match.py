"""Step 3: looks suspect rows up among the kept rows, and says how sure each match is."""

import math
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np
from scipy.optimize import isotonic_regression

from tabularmark_core.arrays import Floats, Ints, evenly
from tabularmark_core.linkage.blocking import FINAL, BlockingIndex, Effort, Pairs, leading
from tabularmark_core.linkage.calibration import Calibration, chance_rate, is_alone, rivalry, surprise
from tabularmark_core.linkage.mapping import PROBE_ROWS, ColumnMapping
from tabularmark_core.linkage.reference import Reference
from tabularmark_core.tables.cells.grid import Found, Grid

# Scores are judged in bands, each with these shares of the true matches under it.
_BANDS = np.array([0.002, 0.01, 0.03, 0.1, 0.2, 0.35, 0.5, 0.65, 0.8, 0.9])
# How many times as often as the probes a slice's rows may match by chance. Where the probes never do, this
# keeps a roughly learnt noise from casting doubt on plain matches. Lower, and a crowded slice gets false matches.
CROWDING = 20.0
_JUMBLED_ROWS = 2000
_ALIKE = 1.15  # releases whose shares of kept rows are within this factor are not worth telling apart
_MOST_MATCHES = 0.8  # of what the best release has, for a suspect to be possibly from another
_CROWDED = 0.3  # chance matches for each true one


@dataclass(frozen=True, repr=False)
class Linkage:
    reference: Reference
    suspect: Grid
    mapping: ColumnMapping
    index: BlockingIndex
    pairs: Pairs
    calibration: Calibration
    tried: int  # the rows that `suspect` was picked from

    @cached_property
    def best(self) -> Pairs:
        """One for each suspect row that has any."""
        return self.pairs[self.pairs.is_best]

    @cached_property
    def jumbled(self) -> Calibration:
        """Rows made up from the suspect's cells, as padding and look-alikes are. Some share an id with ours."""
        random, count = np.random.default_rng(3), _JUMBLED_ROWS
        columns = [random.choice(cells, count) for cells in self.mapping.read(self.suspect.pick(PROBE_ROWS))]
        found = leading(self.index.compare(columns, *self.index.candidates(columns), self.calibration.floor))
        return replace(self.calibration, count=count, others=found)

    @cached_property
    def share(self) -> float:
        """Of the rows of the releases that it could be from, the most that are kept. A small one keeps nearly all."""
        reference = self.reference
        if reference.shares.max() < _ALIKE * reference.share:
            return float(reference.shares.max())
        rows = self.contenders.rows[self.contenders.scores >= self.calibration.reached_by(0.5)]
        held = np.array([reference.history.holds(release)[rows].sum() for release in range(len(reference.shares))])
        return float(reference.shares[held >= _MOST_MATCHES * held.max()].max())

    def expected(self, deviations: float = 0) -> float:
        """How many true matches there are if all the suspect's rows are ours, give or take some `deviations`."""
        mean = min(self.tried * self.share, len(self.reference))
        return mean + deviations * math.sqrt(mean)

    @cached_property
    def contenders(self) -> Pairs:
        """Matches without a rival, best first, with each kept row once."""
        alone = self.best[is_alone(self.reference, self.pairs)]
        alone = alone[np.argsort(-alone.scores, kind="stable")]
        return alone[np.sort(np.unique(alone.rows, return_index=True)[1])]

    @cached_property
    def is_untouched(self) -> bool:
        """Whether it has as many kept rows, cell for cell, as a copy would. Its other matches are then by chance."""
        best = self.best[evenly(len(self.best), PROBE_ROWS)]
        theirs, is_exact = self.suspect.take(best.numbers), np.ones(len(best), bool)
        for column, noise in zip(self.mapping.used, self.mapping.noises, strict=True):
            (original, marked), seen = self.reference.cells(best.rows, column.source), column.read(theirs)
            differs = noise.column.differ(original, seen) & noise.column.differ(marked, seen) | np.isnan(seen)
            is_exact &= ~differs | np.isnan(original)
        return bool(is_exact.sum() * len(self.best) >= max(self.expected(-2.5), 1) * max(len(best), 1))

    @property
    def _plausible(self) -> float:
        """The score that 19 in 20 true matches reach."""
        return self.calibration.reached_by(0.95)

    def beating_chance(self, information: float, times: float) -> Floats:
        """For each contender, the nats by which it and the better ones beat so many `times` the false-match rate."""
        others, scores = self.calibration.others, self.contenders.scores
        by_chance = np.sort(-others.scores[others.is_best][is_alone(self.reference, others)])
        found, hits = (np.searchsorted(ordered, -scores + 1e-6) for ordered in (-scores, by_chance))
        if len(by_chance) and by_chance[0] <= -self._plausible:
            information = 0  # a probe matched nearly as well, so the best fits are not far rarer than were tried
        rate = chance_rate(hits, self.calibration.count, len(self.reference), information)
        return surprise(found, times * rate * self.reference.generations * self.tried)

    def nats_over_chance(self, information: float, times: float) -> float:
        """The most of that, among the contenders that fit as true matches do."""
        plausible = self.contenders.scores >= self._plausible
        return float(self.beating_chance(information, times)[plausible].max(initial=0))

    def true_matches(self, crowding: float) -> float:
        """Their number, from their upper half, if the suspect's rows have `crowding` times the false-match rate."""
        middle = self.calibration.reached_by(0.5)
        seen, share = int((self.best.scores >= middle).sum()), float((self.calibration.own >= middle).mean())
        rate = min(crowding * self.calibration.false_match_rate(middle), 0.99)
        return float(max(seen - rate * self.tried, 0) / (share * (1 - rate)))

    @cached_property
    def is_crowded(self) -> bool:
        """Whether rows are so alike under this noise that many which are not kept match as well as those that are."""
        return bool(self.calibration.false_match_rate(self.calibration.reached_by(0.9)) > _CROWDED * self.share)

    @cached_property
    def row_confidence(self) -> Floats:
        """For each suspect row that has pairs, the chance that it is any kept row.

        In each band of scores, the true matches that the band should hold are set against all that it does.
        """
        own, others = self.calibration.own, self.calibration.others
        edges = np.unique(own[(_BANDS * len(own)).astype(int)].round(3)) - 2e-3

        def in_bands(scores: Floats) -> Ints:
            return np.bincount(np.searchsorted(edges, scores), minlength=len(edges) + 1)

        # A suspect has more than its share of kept rows only if it was made by comparing copies.
        total = max(min(self.true_matches(0), self.expected(+1)), self.true_matches(CROWDING))
        true, seen = total * (in_bands(own) + 0.1) / len(own), in_bands(self.best.scores)
        by_chance = CROWDING * (in_bands(others.scores[others.is_best]) + 0.01) * self.tried / self.calibration.count
        chances = (true + 1e-9) / (true + np.clip(seen - true, 0, by_chance) + 1e-9)
        return np.asarray(isotonic_regression(chances, weights=seen + 1e-3).x[np.searchsorted(edges, self.best.scores)])

    @cached_property
    def confidence(self) -> Floats:
        """For each pair, the chance that the suspect row came from that kept row. It came from one at most."""
        group = self.pairs.group
        shares = np.exp(self.pairs.scores - self.best.scores[group]) / rivalry(self.reference, self.pairs)[group]
        return np.asarray(self.row_confidence[group] * shares)


def _look_up(mapping: ColumnMapping, index: BlockingIndex, floor: float, cells: Floats) -> Found:
    """All that a worker gets of the vault is in `index`: kept rows and marked values, and no id, bias or seed."""
    columns = mapping.read(cells)
    pairs = leading(index.compare(columns, *index.candidates(columns), floor))
    return pairs.numbers, pairs.rows, pairs.scores


def match(
    reference: Reference, suspect: Grid, mapping: ColumnMapping, effort: Effort = FINAL, tried: int = 0
) -> Linkage:
    """`tried` is for a suspect that was picked from more rows."""
    index = BlockingIndex(reference, mapping, suspect.rows, effort)
    calibration = Calibration.of(reference, mapping, index, effort)
    found = suspect.search(partial(_look_up, mapping, index, calibration.floor))
    pairs = Pairs(*map(np.concatenate, zip(*found, strict=True)))
    return Linkage(reference, suspect, mapping, index, pairs, calibration, max(tried, suspect.rows))
