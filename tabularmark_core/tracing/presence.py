"""What the suspect shows of each row mark: whether its row is there, and how likely that is for rows like it.

Leaks are sampled and filtered, so a missing row tells only as much as the control rows around it are there. Which rows
are "around" is learnt: those with like values in the columns that the filter seems to go by, or those nearby.
"""

from dataclasses import dataclass

import numpy as np

from tabularmark_core.arrays import Bools, Floats, Ints, evenly
from tabularmark_core.linkage.match import Linkage
from tabularmark_core.linkage.reference import Reference

THERE, GONE = 0, 1  # what a leaker made of a row, before any sampling

_SUREST = 0.998
_MISTAKEN = 1e-3  # the chance that a row is matched though it is gone, as a share of that if it is there
_MOST_CONTROLS, _MOST_COLUMNS = 20_000, 60
_RANGES = 24  # into which a number, or the order of the rows, is cut
_FEWEST_IN_A_CATEGORY = 5
_MOST_SPLITS = 3
_NATS_FOR_A_GROUP, _NATS_FOR_A_SPLIT = 1.5, 8.0  # chance alone gains half a nat for each group


@dataclass(frozen=True, repr=False)
class RowSightings:
    """Of each row mark among the kept rows."""

    found: Bools
    presence: Floats  # the chance that its row would be found if the leaker had it

    @property
    def likelihoods(self) -> Floats:
        """A column for THERE and one for GONE."""
        chances = self.presence[:, None] * [1, _MISTAKEN]
        return np.where(self.found[:, None], chances, 1 - chances)


def _groupings(reference: Reference, rows: Ints) -> list[Ints]:
    def ranges(values: Floats) -> Ints:
        edges = np.unique(np.sort(values)[evenly(len(values), _RANGES)])
        return np.searchsorted(edges, values, "right")

    def categories(values: Floats) -> Ints:
        _, group, counts = np.unique(values, return_inverse=True, return_counts=True)
        return np.where(counts[group] >= _FEWEST_IN_A_CATEGORY, group + 1, 0)

    history, cells = reference.history, np.fmin(reference.original[rows, :_MOST_COLUMNS], np.inf).T
    by_value = [
        (categories if own.nominal else ranges)(values) for own, values in zip(reference.columns, cells, strict=False)
    ]
    return [
        *by_value,
        ranges(rows.astype(np.float64)),
        history.lifetimes.first[rows] * len(history.metadata) + history.lifetimes.last[rows],
    ]


def _fit(groups: Ints, found: Bools) -> float:
    """The log-likelihood of the controls, with a share of its own for each group, less what those shares cost."""
    counts, hits = np.bincount(groups), np.bincount(groups, found)
    counts, hits = counts[counts > 0], hits[counts > 0]
    shares = (hits / counts).clip(1e-9, 1 - 1e-9)
    return float(hits @ np.log(shares) + (counts - hits) @ np.log1p(-shares)) - _NATS_FOR_A_GROUP * len(counts)


def _presence(groupings: list[Ints], found: Bools) -> Floats:
    """For all rows. The first ones are controls, and `found` is of those."""
    own, groups = slice(len(found)), np.zeros(len(groupings[0]), np.int64)
    presence = np.full(len(groups), (found.sum() + 0.5) / (len(found) + 1))
    for _ in range(_MOST_SPLITS):
        splits = (np.unique(groups * (by.max() + 1) + by, return_inverse=True)[1] for by in groupings)
        split = max(splits, key=lambda split: _fit(split[own], found))
        if _fit(split[own], found) < _fit(groups[own], found) + _NATS_FOR_A_SPLIT:
            break
        groups, size = split, split.max() + 1
        counts, hits = np.bincount(groups[own], minlength=size), np.bincount(groups[own], found, size)
        presence = (hits[groups] + presence) / (counts[groups] + 1)
    return presence


def sight_rows(linkage: Linkage) -> RowSightings:
    reference, marks = linkage.reference, linkage.reference.kept.row_marks
    if not len(marks):
        return RowSightings(np.empty(0, bool), np.empty(0))
    is_found = np.bincount(linkage.pairs.rows, linkage.confidence, len(reference)) > 0.5
    controls = np.setdiff1d(np.flatnonzero(stands_for := reference.history.stands_for), marks.rows)
    controls = controls[evenly(len(controls), _MOST_CONTROLS)]
    presence = _presence(_groupings(reference, np.append(controls, marks.rows)), is_found[controls])[len(controls) :]
    # A row that was updated is kept once for each version, and is there if any is.
    found, planted = np.isin(marks.ids[:, 0], marks.ids[is_found[marks.rows], 0]), marks.is_planted
    counts = np.where(found, 1, stands_for[marks.rows])[planted]
    expected = presence[planted] @ counts
    if found[planted].sum() > expected + 3 * np.sqrt(expected) + 1:  # as in a list of the addresses that got mail
        presence[planted] = np.maximum(presence[planted], min(2 * found[planted].sum() / counts.sum(), 0.9))
    return RowSightings(found, presence.clip(1e-6, _SUREST))
