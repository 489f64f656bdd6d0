"""Links a suspect's rows to the kept rows under a mapping of columns, and says how sure each match is.

The kept rows are a small random share of the source, so most rows of even a true copy match none of them. The scores
are thus a mixture of true matches and chance ones, and the calibration tells how many there are of each.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache, cached_property

import numpy as np
from scipy.optimize import isotonic_regression

from tabularmark_core.arrays import Bools, Floats, Ints, evenly
from tabularmark_core.codebook.stored import PartialHistory
from tabularmark_core.linkage.blocking import FINAL, Effort, Pairs
from tabularmark_core.linkage.calibration import ALONE, SCORE_TOLERANCE, Calibration, chance_rate, rivalry, surprise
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
_CROWDED = 0.3  # with more chance matches than this for each true one, a linkage is crowded
_JUMBLED_ROWS = 2000
_ALIKE = 1.15  # releases whose shares of kept rows are within this factor are not worth telling apart
_TELLING_MATCHES = 100  # with fewer, the share of them that differ is a guess
_MOST_MATCHES = 0.8  # a suspect may be from any release that has this share of the best release's matches
# Shares of the most kept rows that can be held. A large suspect is to match the first; under the second, more of a
# large codebook is searched.
_ROOM_TO_FILL = 0.95
_FEW_MATCHES = 0.1


@dataclass(frozen=True, repr=False)
class Linkage:
    """The kept rows that each suspect row could be, with what it takes to judge those pairs."""

    reference: Reference
    suspect: Grid
    mapping: ColumnMapping
    search: Search
    pairs: Pairs
    calibration: Calibration
    jumbled: Callable[[], Calibration]  # gives the calibration against rows that are made up from the suspect's cells
    tried: int  # the number of rows that `suspect` was picked from

    @cached_property
    def best(self) -> Pairs:
        """The best pair of each suspect row that has any."""
        return self.pairs[self.pairs.is_best]

    @cached_property
    def rivalry(self) -> Floats:
        """For each of the `best` pairs, its likelihood and that of its rivals, over its own: 1 if it has no rival."""
        return rivalry(self.reference.history.lifetimes[self.pairs.rows], self.pairs)

    @cached_property
    def contenders(self) -> Pairs:
        """The matches without a rival, best first, with each kept row once."""
        alone = self.best[self.rivalry < ALONE]
        alone = alone[np.argsort(-alone.scores, kind="stable")]
        _, first = np.unique(alone.rows, return_index=True)
        return alone[np.sort(first)]

    @cached_property
    def share(self) -> float:
        """The highest share of its rows that any release keeps which the suspect could be from.

        Releases can differ much in this, since a small one keeps nearly all its rows. So do a feed's first days, but
        there a suspect may draw on all days at once. Each match then stands for the rows of its own day: 10 from a day
        that keeps all and 100 from days that keep a tenth stand for 1,010 rows, which gives 110 / 1,010.
        """
        reference = self.reference
        if reference.shares.max() < _ALIKE * reference.share:
            return float(reference.shares.max())
        rows = self.contenders.rows[self.contenders.scores >= self.calibration.reached_by(0.5)]
        is_matched = np.bincount(rows, minlength=len(reference)) > 0
        releases = range(len(reference.shares))
        matches = np.array([is_matched[reference.history.rows_of(release)].sum() for release in releases])
        if reference.history.is_feed and matches.any():
            has_matches = matches > 0
            return float(matches.sum() / (matches[has_matches] / reference.shares[has_matches]).sum())
        return float(reference.shares[matches >= _MOST_MATCHES * matches.max()].max())

    def expected(self, deviations: float = 0) -> float:
        """Returns the number of true matches if all the suspect's rows are ours, plus so many Poisson `deviations`."""
        mean = min(self.tried * self.share, self.reference.size)
        return mean + deviations * math.sqrt(mean)

    @cached_property
    def _sample_of_best(self) -> Pairs:
        return self.best[evenly(len(self.best), PROBE_ROWS)]

    @cached_property
    def _differences(self) -> Bools:
        """Which cells of that sample are neither ours nor as marked, in the shape (pairs, used columns)."""
        sample = self._sample_of_best
        suspect_rows = self.suspect.take(sample.numbers)
        differences = np.zeros((len(sample), len(self.mapping.used)), bool)
        for index, (column, noise) in enumerate(zip(self.mapping.used, self.mapping.noises, strict=True)):
            original, marked = self.reference.cells(sample.rows, column.source)
            seen = column.read(suspect_rows)
            differs = (noise.column.differ(original, seen) & noise.column.differ(marked, seen)) | np.isnan(seen)
            differences[:, index] = differs & ~np.isnan(original)
        return differences

    @cached_property
    def is_untouched(self) -> bool:
        """Whether it has as many kept rows, cell for cell, as a copy would. Its other matches are then by chance."""
        is_exact = ~self._differences.any(axis=1)
        fewest_in_a_copy = max(self.expected(-2.5), 1)
        return bool(is_exact.sum() * len(self.best) >= fewest_in_a_copy * max(len(self._differences), 1))

    @cached_property
    def shares_by_the_leaker(self) -> Floats:
        """For each used column, the share of its differences that are not the seller's own corrections.

        A release that keeps fewer rows than an earlier one lacks some that it corrected. Those match their old
        versions, and look changed. Under the lowest horizon every version is kept, so the differences there are real.
        """
        ranks = self.reference.kept.ranks[self._sample_of_best.rows]
        has_all_versions = ranks <= self.reference.history.lowest_horizon
        if has_all_versions.sum() < _TELLING_MATCHES:
            return np.ones(len(self.mapping.used))
        in_all = self._differences.mean(axis=0)
        by_the_leaker = self._differences[has_all_versions].mean(axis=0)
        return np.asarray(np.divide(by_the_leaker, in_all, out=np.ones(len(in_all)), where=by_the_leaker < in_all))

    @cached_property
    def is_crowded(self) -> bool:
        """Whether rows are so alike under this noise that many which are not kept match as well as those that are."""
        return bool(self.calibration.false_match_rate(self.calibration.reached_by(0.9)) > _CROWDED * self.share)

    @property
    def _plausible_score(self) -> float:
        """The score that 19 in 20 true matches reach."""
        return self.calibration.reached_by(0.95)

    def beating_chance(self, information: float, times: float) -> Floats:
        """Returns for each contender the nats by which it and the better ones beat `times` the false-match rate.

        `information` is the nats in which a typical pair agrees. It bounds that rate where no probe matched.
        """
        # Scores are negated, so that a binary search counts those that are at least as good.
        negated_scores = -self.contenders.scores
        negated_by_chance = np.sort(-self.calibration.alone)
        found = np.searchsorted(negated_scores, negated_scores + SCORE_TOLERANCE)
        hits = np.searchsorted(negated_by_chance, negated_scores + SCORE_TOLERANCE)
        if len(negated_by_chance) and negated_by_chance[0] <= -self._plausible_score:
            information = 0  # a probe matched nearly as well, so the best fits are not far rarer than were tried
        rate = chance_rate(hits, self.calibration.count, self.reference.size, information)
        return surprise(found, times * rate * self.reference.generations * self.tried)

    def nats_over_chance(self, information: float, times: float) -> float:
        """Returns the highest of `beating_chance`, among the contenders that fit as true matches do."""
        is_plausible = self.contenders.scores >= self._plausible_score
        return float(self.beating_chance(information, times)[is_plausible].max(initial=0))

    def true_matches(self, crowding: float) -> float:
        """Estimates the number of true matches, if the suspect's rows have `crowding` times the false-match rate.

        By the method of moments, it counts the rows that reach the median score of a true match, takes the chance ones
        off, and scales the rest up. If 60 of 1,000 rows do, and the rate is 1%, that is (60 - 10) / (0.5 * 0.99) = 101.
        """
        median = self.calibration.reached_by(0.5)
        seen = int((self.best.scores >= median).sum())
        true_share = float((self.calibration.true_scores >= median).mean())  # over a half where scores are tied
        rate = min(crowding * self.calibration.false_match_rate(median), 0.99)
        return float(max(seen - rate * self.tried, 0) / (true_share * (1 - rate)))

    @cached_property
    def row_confidence(self) -> Floats:
        """For each suspect row that has pairs, the chance that it is any kept row.

        In each band of scores, the true matches that the band should hold are set against all that it does. Isotonic
        regression then sees to it that a better score never has a lower chance.
        """
        true_scores = self.calibration.true_scores
        edges = np.unique(true_scores[(_BANDS * len(true_scores)).astype(int)].round(3)) - 2e-3

        def in_bands(scores: Floats) -> Ints:
            return np.bincount(np.searchsorted(edges, scores), minlength=len(edges) + 1)

        # A suspect has more than its share of kept rows only if it was made by comparing copies.
        total = max(min(self.true_matches(0), self.expected(+1)), self.true_matches(CROWDING))
        true = total * (in_bands(true_scores) + 0.1) / len(true_scores)
        seen = in_bands(self.best.scores)
        most_by_chance = CROWDING * (in_bands(self.calibration.best) + 0.01) * self.tried / self.calibration.count
        chances = (true + 1e-9) / (true + np.clip(seen - true, 0, most_by_chance) + 1e-9)
        rising_chances = isotonic_regression(chances, weights=seen + 1e-3).x
        return np.asarray(rising_chances[np.searchsorted(edges, self.best.scores)])

    @cached_property
    def confidence(self) -> Floats:
        """For each pair, the chance that the suspect row came from that kept row. It came from one at most."""
        group = self.pairs.group
        shares = np.exp(self.pairs.scores - self.best.scores[group]) / self.rivalry[group]
        return np.asarray(self.row_confidence[group] * shares)


def match(
    reference: Reference, suspect: Grid, mapping: ColumnMapping, effort: Effort = FINAL, tried: int = 0
) -> Linkage:
    """Looks every row of the suspect up. If its rows were picked from more, `tried` says from how many.

    For a large codebook the linkage has a reference of its own, which holds the rows that matched.
    """
    history = reference.history
    linkage: Linkage | None
    if isinstance(history, PartialHistory):
        linkage = _link_in_large_codebook(reference, history, suspect, mapping, effort)
    else:
        linkage = _link(reference, suspect, mapping, effort, Scope.in_memory(history))
    assert linkage
    return replace(linkage, tried=max(tried, suspect.rows))


def _link_in_large_codebook(
    reference: Reference, history: PartialHistory, suspect: Grid, mapping: ColumnMapping, effort: Effort
) -> Linkage:
    """Links the suspect in the segments that it can match, or in all while its noise has still to be learnt.

    A suspect that would match more rows than can be held is looked up in a share of them, drawn by lot. The share
    shrinks if too many match even so, and grows if few do.
    """
    stored = history.stored
    segments = stored.segments
    if not effort.doubts_mapping and suspect.rows <= suspect.sample_rows:
        matchable = that_can_match(stored, mapping, suspect.pick(suspect.rows))
        # Probes need a segment to come from, even where none can match.
        segments = matchable if len(matchable) else segments[-1:]
    most_matches = min(
        suspect.rows * reference.shares.max() * reference.generations, stored.segment_rows[segments].sum()
    )
    share = min(_ROOM_TO_FILL * stored.most_rows / float(most_matches), 1.0)
    may_grow = True
    while True:
        scope = Scope.of(history, segments, share, suspect.rows)
        linkage = _link(reference, suspect, mapping, effort, scope, share)
        if linkage is None:
            share /= 4
            may_grow = False
        elif may_grow and share < 1 and len(linkage.best) < _FEW_MATCHES * stored.most_rows:
            share = min(share * stored.most_rows / (2 * len(linkage.best) + 1), 1.0)
        else:
            return linkage


def _link(
    reference: Reference, suspect: Grid, mapping: ColumnMapping, effort: Effort, scope: Scope, share: float = 1.0
) -> Linkage | None:
    """Looks the suspect and the probes up in one pass. Returns None if more rows match than can be held."""
    search = Search(reference, mapping, suspect.rows, effort, scope, share)
    uncalibrated, probes = Calibration.of(search, mapping, effort)
    jumbled_probes = _jumbled_probes(suspect, mapping)
    # Jumbled rows are not always needed, but a second pass over the slabs would cost far more than they do.
    found = search.run(suspect, [probes, jumbled_probes] if scope.slabs else [probes], uncalibrated.floor)
    if found is None:
        return None
    pairs = found.of_suspect
    by_probes = found.of_probes[0]
    by_jumbled = found.of_probes[1] if scope.slabs else None

    @cache
    def jumbled() -> Calibration:
        by_chance = search.by_chance([jumbled_probes], uncalibrated.floor)[0] if by_jumbled is None else by_jumbled
        return uncalibrated.against(search, jumbled_probes, by_chance)

    history = reference.history
    if isinstance(history, PartialHistory):
        history = PartialHistory(history.stored, history.uniform, found.rows, (scope.near, scope.near_share), share)
        reference = reference.with_rows(history)
        pairs = replace(pairs, rows=history.numbers.searchsorted(pairs.rows))
    calibration = uncalibrated.against(search, probes, by_probes)
    return Linkage(reference, suspect, mapping, search, pairs, calibration, jumbled, suspect.rows)


def _jumbled_probes(suspect: Grid, mapping: ColumnMapping) -> Probes:
    """Makes rows up from the suspect's cells, each column by itself, as padding and look-alikes are made.

    Some of them share an id with ours.
    """
    random = np.random.default_rng(3)
    return Probes([random.choice(cells, _JUMBLED_ROWS) for cells in mapping.read(suspect.pick(PROBE_ROWS))])
