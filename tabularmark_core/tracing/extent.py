"""How many of a suspect's rows are ours. Kept rows are a secret random sample of the source, so matches scale up."""

import math
from dataclasses import dataclass

import numpy as np

from tabularmark_core.arrays import Floats
from tabularmark_core.linkage.match import Linkage

_DEVIATIONS = 2.2  # 1.96 would do for sampling alone, but how many rows escape matching is an estimate too
# Of disturbed rows. The noise is learnt from those that were matched, so it tells nothing of the rest.
_LEAST_RECALL = 0.25


@dataclass(frozen=True)
class Extent:
    rows: int
    least: int
    most: int


def _rows_stood_for(linkage: Linkage, release: int) -> Floats:
    """For each pair, the inverse of the chance that its row is kept (Horvitz and Thompson), or 0 if it was not by lot.

    A row of the best `release` goes by that one's horizon. Another is known to be none of its rows only under it too.
    """
    history, rows = linkage.reference.history, linkage.pairs.rows
    ranks, own = linkage.reference.kept.ranks[rows], history.metadata[release]
    if (is_own := history.holds(release)[rows]).all():
        return np.asarray((ranks <= own.horizon) * (own.source_rows / max(own.covered_rows, 1)))
    by_row = np.zeros(len(linkage.reference))
    for other, metadata in enumerate(history.metadata):
        held = history.rows_of(other)
        by_row[held] = np.maximum(by_row[held], min(metadata.horizon, own.horizon))
    horizons = by_row[rows]
    weights = np.where(is_own, own.source_rows / max(own.covered_rows, 1), 1 / np.maximum(horizons, 1e-12))
    has_own = np.bincount(linkage.pairs.group, is_own * linkage.confidence)[linkage.pairs.group] > 0.5
    return np.asarray(weights * (ranks <= horizons) * (is_own | ~has_own))


def extent(linkage: Linkage, release: int, is_verbatim: bool) -> Extent:
    pairs, confidence, history = linkage.pairs, linkage.confidence, linkage.reference.history
    metadata, rows = history.metadata[release], linkage.suspect.rows
    weights, ranks = _rows_stood_for(linkage, release), linkage.reference.kept.ranks[pairs.rows]
    # A suspect row may fit several versions of a kept row, and counts once.
    chances = confidence * (weights > 0)
    chances /= np.maximum(np.bincount(pairs.group, chances), 1)[pairs.group]
    # Padding can match by chance, so only matches beyond the false-match rate count.
    caution = linkage.true_matches(1) / max(linkage.true_matches(0), 1e-9)
    estimate = caution * float(chances @ weights)
    weight = metadata.source_rows / max(metadata.covered_rows, 1)
    # A leaker who drops the rows in which copies differ thins out the key rows, but not the control rows.
    controls, share = caution * float(chances @ (ranks >= metadata.threshold)), metadata.horizon - metadata.threshold
    if is_thinned := controls - 3 * math.sqrt(controls) > estimate * share > 0:
        estimate, weight = controls / share, 1 / share

    # A row that the suspect repeats is kept or not with all its repeats.
    repeats = np.bincount(pairs.rows, chances, len(linkage.reference))
    unknown = weight - 1
    if is_verbatim and not is_thinned and (weights[chances > 0.5] == weight).all():
        # The more of the release it has, the less is left to chance: a whole copy is counted exactly.
        kept = history.holds(release) & (linkage.reference.kept.ranks <= metadata.horizon)
        missing = float(history.stands_for @ (kept & (repeats <= 0.5)))
        if history.searched < 1 and not missing and rows == metadata.source_rows:
            return Extent(rows, rows, rows)
        missing += history.stands_for.max() - 1  # so many could hide from a sample
        unknown *= missing / max(missing + np.count_nonzero(repeats > 0.5), 1)
    unknown += weight * (1 / history.searched - 1)
    spread = unknown * float(repeats @ repeats) / max(float(repeats.sum()), 1e-9)
    estimate, if_all_true = estimate / history.searched, float(chances @ weights) / history.searched

    def bound(rows: float, side: int) -> float:
        """Wilson's score interval, for a count."""
        half = _DEVIATIONS**2 * spread / 2
        return rows + half + side * math.sqrt(half**2 + 2 * half * rows)

    recall = max(linkage.calibration.recall, 0.05) if is_verbatim else _LEAST_RECALL
    seen = int(np.count_nonzero(np.bincount(pairs.group[confidence > 0.5])))
    figures = estimate, bound(estimate, -1), bound(max(estimate, if_all_true) / recall, +1)
    return Extent(*(min(max(round(figure), round(caution * seen)), rows) for figure in figures))
