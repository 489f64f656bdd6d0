"""What the suspect shows in each key cell, as a likelihood for each thing that a leaker could have left there.

What the suspect shows of each row mark: whether its row is there, and how likely that is for rows like it.

Leaks are sampled and filtered, so a missing row tells only as much as the control rows around it are there. Which rows
are "around" is learnt: those with like values in the columns that the filter seems to go by, or those nearby.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from tabularmark_core.arrays import Bools, Floats, Ints, evenly, lookup
from tabularmark_core.codebook.kept import KeptRows
from tabularmark_core.linkage.match import Linkage
from tabularmark_core.linkage.noise import Noise
from tabularmark_core.linkage.reference import Reference
from tabularmark_core.linkage.rework import CellReader

# The outcomes. Between the original and the marked value lie three thirds, where averages fall.
ORIGINAL, MARKED, OTHER, ABSENT = 0, 4, 5, 6
OUTCOMES = 7

_SUREST = 0.999  # a wrong match is never ruled out ...
_UNEXPLAINED = 1e-4  # ... and nor is any outcome, so no single cell can clear or damn a buyer
_PLAUSIBLE = 0.2  # under a half, as a row may fit a few versions of a kept row equally
OVERLOOKED = 1e-3  # the chance that a row is there and was not matched


@dataclass(frozen=True, repr=False)
class Sightings:
    """Of the key cells in kept rows that were matched at all."""

    cells: Ints  # ascending
    odds: Floats  # that the row is in the suspect
    shown: Floats  # a row for each cell and a column for each outcome but ABSENT; about 1 is usual
    seen: Floats  # the value in a suspect row that is more likely ours than not, else NaN
    share: Floats  # of its mark that each cell stands for. All the cells of a mark have that mark's odds and outcomes


@dataclass(frozen=True, repr=False)
class Observations:
    """Of the key cells of one codebook, sighted or not."""

    likelihoods: Floats  # a row for each key cell, a column for each outcome
    sighted: Bools
    counts: Floats  # how many of the searched key cells each stands for
    presence: float  # the share of key rows that the suspect holds


def value_likelihoods(noise: Noise, original: Floats, marked: Floats, seen: Floats) -> Floats:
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
    return _about_one(likelihoods)


def _about_one(likelihoods: Floats) -> Floats:
    usual = 0.48 * (likelihoods[:, ORIGINAL] + likelihoods[:, MARKED]) + 0.01 * likelihoods.sum(axis=1)
    return np.asarray(likelihoods / usual[:, None])


def _by_pair(linkage: Linkage, readers: Sequence[CellReader]) -> tuple[Ints, Floats, Floats, Floats]:
    """The key cells of each likely pair: which, the pair's chance, what its cell shows, and that cell's value."""
    kept = linkage.reference.kept
    likely = np.flatnonzero(linkage.confidence > OVERLOOKED)
    cells, claims = kept.cells.find(linkage.pairs.rows[likely])
    numbers, chances = linkage.pairs.numbers[likely[claims]], np.minimum(linkage.confidence[likely[claims]], _SUREST)
    # A cell whose column is gone says nothing, but its row still may.
    shown, values = np.ones((len(cells), ABSENT)), np.full(len(cells), np.nan)
    for reader in readers:
        if (own := np.flatnonzero(kept.cells.columns[cells] == reader.source)).size:
            rows, theirs = kept.cells.rows[cells[own]], linkage.suspect.take(numbers[own], [reader.suspect])[:, 0]
            values[own] = reader.read(theirs, kept.rows[rows])
            if reader.rework:  # a cell that cannot be read back was not emptied, so it says nothing
                own, rows = own[known := ~np.isnan(values[own])], rows[known]
            original, marked = kept.rows[rows, reader.source], kept.cells.values[cells[own]]
            shown[own] = value_likelihoods(reader.noise, original, marked, values[own])
    return cells, chances, shown, values


def cells_as_marked(linkage: Linkage, readers: Sequence[CellReader]) -> Ints:
    """The key cells that any suspect row shows as marked, even if others show them as they were."""
    cells, chances, shown, _ = _by_pair(linkage, readers)
    return np.unique(cells[(chances > _PLAUSIBLE) & (shown[:, MARKED] > np.maximum(2 * shown[:, ORIGINAL], 1))])


def sight(linkage: Linkage, readers: Sequence[CellReader]) -> Sightings:
    """Each suspect row speaks for a kept row as far as it is likely to be that row."""
    kept, (cells, chances, shown, values) = linkage.reference.kept, _by_pair(linkage, readers)
    sighted, group = np.unique(cells, return_inverse=True)
    odds = chances / (1 - chances)
    total = np.bincount(group, odds, len(sighted)).astype(np.float64)
    shown = np.column_stack([np.bincount(group, odds * outcome, len(sighted)) / total for outcome in shown.T])
    seen = np.full(len(sighted), np.nan)
    seen[group[chances > 0.5]] = values[chances > 0.5]
    sightings = Sightings(sighted, total, shown, seen, np.ones(len(sighted)))
    return sightings if kept.cells.mark_numbers is None else _by_mark(kept, kept.cells.mark_numbers, sightings)


def _by_mark(kept: KeptRows, marks: Ints, own: Sightings) -> Sightings:
    """What the cells of one mark show together. Noise hits each by itself, so their likelihoods multiply."""
    sighted, group = np.unique(marks[own.cells], return_inverse=True)
    sure = (own.odds / (1 + own.odds))[:, None]
    logs, odds = np.zeros((len(sighted), ABSENT)), np.zeros(len(sighted))
    np.add.at(logs, group, np.log(sure * own.shown + 1 - sure))
    np.add.at(odds, group, own.odds * kept.cells.leads[own.cells])
    shown = _about_one(np.exp(logs - logs.max(axis=1, keepdims=True, initial=-np.inf)))
    cells = np.flatnonzero((at := lookup(sighted, marks)) >= 0)
    seen, at = np.append(own.seen, np.nan)[lookup(own.cells, cells)], at[cells]
    return Sightings(cells, np.minimum(odds[at], _SUREST / (1 - _SUREST)), shown[at], seen, 1 / np.bincount(at)[at])


def observe(sightings: Sightings, cells: Ints, counts: Floats) -> Observations:
    at = lookup(sightings.cells, cells)
    sighted = at >= 0
    counts = np.where(sighted, 1, counts)
    odds = sightings.odds[at[sighted]]
    # The more of the rows are there, the likelier it is that a doubtful match is one of them.
    presence = 0.0
    for _ in range(10):
        presence = float(np.clip((odds / (odds + 1 - presence)).sum() / max(counts.sum(), 1), 1e-6, _SUREST))
    likelihoods = np.full((len(cells), OUTCOMES), OVERLOOKED)
    likelihoods[sighted, :ABSENT] += (sightings.shown[at[sighted]] + _UNEXPLAINED) * odds[:, None] / presence
    likelihoods[:, ABSENT] = 1
    return Observations(likelihoods, sighted, counts, presence)


THERE, GONE = 0, 1  # what a leaker made of a row, before any sampling

_SUREST_OF_PRESENCE = 0.998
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
    return RowSightings(found, presence.clip(1e-6, _SUREST_OF_PRESENCE))
