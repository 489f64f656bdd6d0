"""Matches rows under one alignment, and says how sure each match is.

How sure a match is comes from decoys. They are rows of the suspect itself, searched for with their own line left
out, so they show how good the best candidate looks when the true row is not there.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.optimize import isotonic_regression

from tabularmark_core.arrays import Bools, Floats, Ints, row_hashes
from tabularmark_core.tables.grid import Grid
from tabularmark_core.tracing.buckets import Wanted
from tabularmark_core.tracing.links import Link, read_through
from tabularmark_core.tracing.noise import Noise
from tabularmark_core.tracing.reference import Reference
from tabularmark_core.tracing.search import Candidates, search

FEWEST_PAIRS = 6
FOOTHOLD = 12.0  # nats by which matches must beat the decoys
_DECOYS = 2000
_NO_CANDIDATE = -1e4
_QUICK_HASHES, _THOROUGH_HASHES = 14, 40


@dataclass(frozen=True, repr=False)
class Matching:
    reference: Reference
    links: Sequence[Link]  # all the columns that were aligned
    used: Sequence[Link]  # those that rows were matched on
    noises: Sequence[Noise]  # one for each of `used`
    candidates: Candidates
    scores: Floats  # of each reference row's best candidate
    confidence: Floats  # that each reference row is in the suspect
    strength: float  # nats by which matches beat the decoys

    @cached_property
    def sure_pairs(self) -> tuple[Candidates, Floats]:
        """Best candidates to learn from, and how far to trust each."""
        best = self.candidates.best()
        if self.strength <= FOOTHOLD / 2 or (self.confidence > 0).sum() < 3 * FEWEST_PAIRS:
            # Columns that are misread hold our rows back against the decoys. The best fits may still show how.
            best = best[np.flatnonzero(self.is_first_claim(best))]
            best = best[np.argsort(-best.scores, kind="stable")[: max(len(best.scores) // 8, 30)]]
            return best, np.ones(len(best.scores))
        rivalry = np.bincount(
            self.candidates.wanted, np.exp(self.candidates.scores - self.scores[self.candidates.wanted])
        )
        trust = self.confidence[best.wanted] / rivalry[best.wanted]
        sure = np.flatnonzero((self.confidence[best.wanted] >= 0.6 * self.confidence.max()) & self.is_first_claim(best))
        sure = sure[trust[sure] > 0]
        return best[sure], trust[sure]

    @staticmethod
    def is_first_claim(best: Candidates) -> Bools:
        """A suspect row came from one source row: the one that fits it best."""
        rows, group = np.unique(best.numbers, return_inverse=True)
        top = np.full(len(rows), -np.inf)
        np.maximum.at(top, group, best.scores)
        return np.asarray(best.scores >= top[group] - 0.5)

    @property
    def exact(self) -> bool:
        return all(noise.exact > 0.97 for noise in self.noises)

    @cached_property
    def information(self) -> float:
        """Nats by which a typical sure match beats two rows that agree by chance, were the columns independent."""
        pairs, trust = self.sure_pairs
        total = 0.0
        for link, noise, theirs in zip(self.used, self.noises, pairs.cells.T, strict=True):
            ours = self.reference.controls[pairs.wanted, link.source]
            if (known := ~np.isnan(ours) & ~np.isnan(theirs)).any():
                ratios = np.log(noise.density(ours[known], theirs[known]) / noise.by_chance(theirs[known]))
                total += max(float(trust[known] @ ratios.clip(-2, None) / trust[~np.isnan(ours)].sum()), 0)
        return total


def _against_decoys(scores: Floats, decoys: Floats) -> tuple[Floats, float]:
    """Each score's chance of being a true match, and how far the scores beat the decoys' in all."""
    levels, level = np.unique(np.round(np.append(scores, decoys), 1), return_inverse=True)
    ours = np.bincount(level[: len(scores)], minlength=len(levels))
    theirs = np.bincount(level[len(scores) :], minlength=len(levels))
    share = isotonic_regression(ours / (ours + theirs), weights=ours + theirs).x.clip(1e-9, 1 - 1e-9)
    odds = share / (1 - share) * len(decoys) / len(scores)
    # Where half the decoys lie, nearly all of our rows are absent ones too.
    low = np.arange(len(levels)) <= np.searchsorted(np.cumsum(theirs), len(decoys) / 2)
    absent = (ours[low].sum() / len(scores)) / (theirs[low].sum() / len(decoys))
    confidence = 1 - np.clip(absent, 1e-3, 1) / odds
    confidence[(confidence < 0.4) | (levels <= _NO_CANDIDATE)] = 0
    # Counted from the top, the likelihood ratio of our share of the rows against an even one.
    even = len(scores) / (len(scores) + len(decoys))
    above, total = np.cumsum(ours[::-1]), np.cumsum((ours + theirs)[::-1])
    seen = (above / total).clip(1e-12, 1 - 1e-12)
    nats = above * np.log(seen / even) + (total - above) * np.log((1 - seen) / (1 - even))
    clear = (seen / (1 - seen) > 2 * even / (1 - even)) & (levels[::-1] > _NO_CANDIDATE)
    return confidence[level[: len(scores)]], float(nats[clear].max(initial=0))


def _with_decoys(reference: Reference, columns: list[int], noises: Sequence[Noise], decoys: Floats) -> Wanted:
    """Decoys must be as easy to match as our rows: they get key cells too, and none of the leaker's blanks."""
    original, marked = reference.original[:, columns], reference.marked[:, columns]
    like = np.random.default_rng(2).integers(len(reference), size=len(decoys))
    decoys = np.where(np.isnan(decoys) & [noise.blank > 0.05 for noise in noises], original[like], decoys)
    moved = np.where([noise.column.nominal for noise in noises], marked[like], decoys + marked[like] - original[like])
    moved = np.where(reference.is_key[:, columns][like], moved, decoys)
    return Wanted(np.asfortranarray(np.vstack([original, decoys])), np.asfortranarray(np.vstack([marked, moved])))


def match(
    reference: Reference,
    suspect: Grid,
    links: Sequence[Link],
    used: Sequence[Link],
    noises: Sequence[Noise],
    hashes: int = _QUICK_HASHES,
) -> Matching:
    count = len(reference)
    decoys = read_through(used, suspect.pick(max(_DECOYS, min(count // 2, 4 * _DECOYS))))
    wanted = _with_decoys(reference, [link.source for link in used], noises, decoys)
    found = search(wanted, noises, used, suspect, hashes)
    is_self = (found.wanted >= count) & (row_hashes(found.cells) == row_hashes(decoys)[(found.wanted - count).clip(0)])
    found = found[np.flatnonzero(~is_self)]
    scores = np.full(count + len(decoys), _NO_CANDIDATE)
    np.maximum.at(scores, found.wanted, found.scores)
    confidence, strength = _against_decoys(scores[:count], scores[count:])
    ours = found[np.flatnonzero(found.wanted < count)]
    return Matching(reference, links, used, noises, ours, scores[:count], confidence, strength)


def learn_noise(reference: Reference, used: Sequence[Link], rows: Ints, cells: Floats, trust: Floats) -> list[Noise]:
    return [
        Noise.fit(reference.columns[link.source], reference.controls[rows, link.source], cells[:, index], trust)
        for index, link in enumerate(used)
    ]


def match_all(reference: Reference, suspect: Grid, found: Matching) -> Matching:
    """Matches against every suspect row, thoroughly, with the alignment already `found`."""
    pairs, trust = found.sure_pairs
    noises = found.noises
    if len(trust) >= FEWEST_PAIRS:
        noises = learn_noise(found.reference, found.used, pairs.wanted, pairs.cells, trust)
    return match(reference, suspect, found.links, found.used, noises, _THOROUGH_HASHES)


def is_related(matching: Matching, suspect: Grid) -> bool:
    """Whether the suspect holds our rows, and not just rows of the same kind or the same values."""
    rows = min(suspect.rows, matching.reference.source_rows)
    if matching.strength <= FOOTHOLD or matching.information <= np.log(rows) + 1:
        return False
    if matching.exact and matching.information > np.log(rows) + 10:
        return True
    # Real rows resemble anything more than jumbled decoys do, so matches must also beat those in a jumbled suspect.
    jumbled = Grid.of(suspect.names, np.random.default_rng(3).permuted(suspect.pick(suspect.sample.rows), axis=0))
    chance = match(matching.reference, jumbled, matching.links, matching.used, matching.noises)
    return _against_decoys(matching.scores, chance.scores)[1] > FOOTHOLD
