"""Step 3: looks suspect rows up among the kept rows, and says how sure each match is."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache, cached_property

import numpy as np
from scipy.optimize import isotonic_regression

from tabularmark_core.arrays import Floats, Ints, evenly
from tabularmark_core.codebook.stored import PartialHistory
from tabularmark_core.linkage.blocking import FINAL, Effort, Pairs
from tabularmark_core.linkage.calibration import ALONE, Calibration, chance_rate, rivalry, surprise
from tabularmark_core.linkage.mapping import PROBE_ROWS, ColumnMapping
from tabularmark_core.linkage.reference import Reference
from tabularmark_core.linkage.search import Probes, Scope, Search
from tabularmark_core.linkage.skipping import that_can_match
from tabularmark_core.tables.cells.grid import Grid

# Scores are judged in bands, each with these shares of the true matches under it.
_BANDS = np.array([0.002, 0.01, 0.03, 0.1, 0.2, 0.35, 0.5, 0.65, 0.8, 0.9])
# How many times as often as the probes a slice's rows may match by chance. Where the probes never do, this
# keeps a roughly learnt noise from casting doubt on plain matches. Lower, and a crowded slice gets false matches.
CROWDING = 20.0
_JUMBLED_ROWS = 2000
_ALIKE = 1.15  # releases whose shares of kept rows are within this factor are not worth telling apart
_MOST_MATCHES = 0.8  # of what the best release has, for a suspect to be possibly from another
_CROWDED = 0.3  # chance matches for each true one
# Shares of the rows that can be held. A large suspect is to match the first; under the second, more are searched.
_ROOM, _FEW = 0.95, 0.1


@dataclass(frozen=True, repr=False)
class Linkage:
    reference: Reference
    suspect: Grid
    mapping: ColumnMapping
    search: Search
    pairs: Pairs
    calibration: Calibration
    jumbled: Callable[[], Calibration]  # against rows that are made up from the suspect's cells
    tried: int  # the rows that `suspect` was picked from

    @cached_property
    def best(self) -> Pairs:
        """One for each suspect row that has any."""
        return self.pairs[self.pairs.is_best]

    @cached_property
    def rivalry(self) -> Floats:
        return rivalry(self.reference.history.lifetimes[self.pairs.rows], self.pairs)

    @cached_property
    def share(self) -> float:
        """Of the rows of the releases that it could be from, the most that are kept. A small one keeps nearly all."""
        reference = self.reference
        if reference.shares.max() < _ALIKE * reference.share:
            return float(reference.shares.max())
        rows = self.contenders.rows[self.contenders.scores >= self.calibration.reached_by(0.5)]
        is_matched = np.bincount(rows, minlength=len(reference)) > 0
        held = np.array([is_matched[reference.history.rows_of(own)].sum() for own in range(len(reference.shares))])
        return float(reference.shares[held >= _MOST_MATCHES * held.max()].max())

    def expected(self, deviations: float = 0) -> float:
        """How many true matches there are if all the suspect's rows are ours, give or take some `deviations`."""
        mean = min(self.tried * self.share, self.reference.size)
        return mean + deviations * math.sqrt(mean)

    @cached_property
    def contenders(self) -> Pairs:
        """Matches without a rival, best first, with each kept row once."""
        alone = self.best[self.rivalry < ALONE]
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
        by_chance, scores = np.sort(-self.calibration.alone), self.contenders.scores
        found, hits = (np.searchsorted(ordered, -scores + 1e-6) for ordered in (-scores, by_chance))
        if len(by_chance) and by_chance[0] <= -self._plausible:
            information = 0  # a probe matched nearly as well, so the best fits are not far rarer than were tried
        rate = chance_rate(hits, self.calibration.count, self.reference.size, information)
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
        own = self.calibration.own
        edges = np.unique(own[(_BANDS * len(own)).astype(int)].round(3)) - 2e-3

        def in_bands(scores: Floats) -> Ints:
            return np.bincount(np.searchsorted(edges, scores), minlength=len(edges) + 1)

        # A suspect has more than its share of kept rows only if it was made by comparing copies.
        total = max(min(self.true_matches(0), self.expected(+1)), self.true_matches(CROWDING))
        true, seen = total * (in_bands(own) + 0.1) / len(own), in_bands(self.best.scores)
        by_chance = CROWDING * (in_bands(self.calibration.best) + 0.01) * self.tried / self.calibration.count
        chances = (true + 1e-9) / (true + np.clip(seen - true, 0, by_chance) + 1e-9)
        return np.asarray(isotonic_regression(chances, weights=seen + 1e-3).x[np.searchsorted(edges, self.best.scores)])

    @cached_property
    def confidence(self) -> Floats:
        """For each pair, the chance that the suspect row came from that kept row. It came from one at most."""
        group = self.pairs.group
        shares = np.exp(self.pairs.scores - self.best.scores[group]) / self.rivalry[group]
        return np.asarray(self.row_confidence[group] * shares)


def _jumbled(suspect: Grid, mapping: ColumnMapping) -> Probes:
    """As padding and look-alikes are. Some share an id with ours."""
    random = np.random.default_rng(3)
    return Probes([random.choice(cells, _JUMBLED_ROWS) for cells in mapping.read(suspect.pick(PROBE_ROWS))])


def _linked(
    reference: Reference, suspect: Grid, mapping: ColumnMapping, effort: Effort, scope: Scope, share: float = 1.0
) -> Linkage | None:
    search = Search(reference, mapping, suspect.rows, effort, scope, share)
    (calibration, probes), made_up = Calibration.of(search, mapping, effort), _jumbled(suspect, mapping)
    # Jumbled rows are not always needed, but a second pass over the slabs would cost far more than they do.
    found = search.run(suspect, [probes, made_up] if scope.slabs else [probes], calibration.floor)
    if found is None:
        return None
    pairs, (by_probes, *by_made_up) = found.of_suspect, found.of_probes

    @cache
    def jumbled() -> Calibration:
        return calibration.against(search, made_up, *(by_made_up or search.by_chance([made_up], calibration.floor)))

    if isinstance(history := reference.history, PartialHistory):
        history = PartialHistory(history.stored, history.uniform, found.rows, (scope.near, scope.near_share), share)
        reference, pairs = reference.with_rows(history), replace(pairs, rows=history.numbers.searchsorted(pairs.rows))
    calibration = calibration.against(search, probes, by_probes)
    return Linkage(reference, suspect, mapping, search, pairs, calibration, jumbled, suspect.rows)


def _in_stored(
    reference: Reference, history: PartialHistory, suspect: Grid, mapping: ColumnMapping, effort: Effort
) -> Linkage:
    """A suspect that would match more rows than can be held is looked up in a share of them, drawn by lot."""
    stored, segments = history.stored, history.stored.segments
    if not effort.doubts_mapping and suspect.rows <= suspect.sample_rows:
        # Probes need a segment to come from, even where none can match.
        segments = own if len(own := that_can_match(stored, mapping, suspect.pick(suspect.rows))) else segments[-1:]
    most = min(suspect.rows * reference.shares.max() * reference.generations, stored.segment_rows[segments].sum())
    share, may_widen = min(_ROOM * stored.most_rows / float(most), 1.0), True
    while True:
        scope = Scope.of(history, segments, share, suspect.rows)
        if (linkage := _linked(reference, suspect, mapping, effort, scope, share)) is None:
            share, may_widen = share / 4, False
        elif may_widen and share < 1 and len(linkage.best) < _FEW * stored.most_rows:
            share = min(share * stored.most_rows / (2 * len(linkage.best) + 1), 1.0)
        else:
            return linkage


def match(
    reference: Reference, suspect: Grid, mapping: ColumnMapping, effort: Effort = FINAL, tried: int = 0
) -> Linkage:
    """`tried` is for a suspect that was picked from more rows. The linkage has its own reference, with the matches."""
    if isinstance(history := reference.history, PartialHistory):
        linkage: Linkage | None = _in_stored(reference, history, suspect, mapping, effort)
    else:
        linkage = _linked(reference, suspect, mapping, effort, Scope.in_memory(history))
    assert linkage
    return replace(linkage, tried=max(tried, suspect.rows))
