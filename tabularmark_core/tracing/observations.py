"""What is observed of each mark in a suspect, as a likelihood for each thing that a leaker could have left there.

For a key cell, that goes by the value in the suspect rows that were linked to its row.

For a row mark, it goes by whether the row is there. Leaks are sampled and filtered, so a missing row tells only as much
as the control rows around it are there. Which rows are "around" is learnt: those with like values in the columns that
the filter seems to go by, or those nearby.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from tabularmark_core.arrays import Bools, Floats, Ints, evenly, is_among, lookup
from tabularmark_core.codebook.kept import KeptRows
from tabularmark_core.linkage.match import Linkage
from tabularmark_core.linkage.noise import Noise
from tabularmark_core.linkage.reference import Reference
from tabularmark_core.linkage.rework import CellReader

# The outcomes for a key cell. 1 to 3 are the thirds between the original and the marked value, where averages fall.
ORIGINAL = 0
MARKED = 4
OTHER = 5  # it was overwritten
ABSENT = 6  # its row is not in the suspect
OUTCOMES = 7

# The outcomes for a row mark: what a leaker made of the row, before any sampling.
THERE = 0
GONE = 1

LIKELY = 0.5  # the confidence past which a link counts as a match
OVERLOOKED = 1e-3  # the chance that a row is there and was not matched
_SUREST_MATCH = 0.999  # a wrong match is never ruled out ...
_UNEXPLAINED = 1e-4  # ... and nor is any outcome, so no single cell can clear or damn a buyer
_PLAUSIBLE = 0.2  # a confidence. It is under a half, as a row may fit a few versions of a kept row equally
_CLEARLY_MARKED = 2  # times as likely under the marked value as under the original
_OVERWRITTEN_WITHIN = 3  # sizes of the mark, from its middle. Half of all overwritten values are taken to fall there
_PRESENCE_ROUNDS = 10

_SUREST_OF_PRESENCE = 0.998
_MISTAKEN = 1e-3  # the chance that a row is matched though it is gone, as a share of that if it is there
# Presence is learnt from at most so many control rows, and from their first so many columns.
_MOST_CONTROLS = 20_000
_MOST_COLUMNS = 60
_RANGES = 24  # into which a number, or the order of the rows, is cut
_FEWEST_IN_A_CATEGORY = 5  # rarer categories form one group
_MOST_SPLITS = 3
_NATS_FOR_A_GROUP = 1.5  # what each group costs. Chance alone gains half a nat for each
_NATS_FOR_A_SPLIT = 8.0  # what a further split must gain, after those costs
_MOST_PRESENCE_OF_DECOYS = 0.9  # where it is estimated from the decoys themselves


@dataclass(frozen=True, repr=False)
class LinkedCells:
    """The key cells of each link that is not negligible. A cell comes once for each link to its row."""

    cells: Ints  # their indexes in `kept.cells`
    chances: Floats  # that the link is true
    likelihoods: Floats  # shape (cells, ABSENT)
    values: Floats  # in the suspect

    def as_marked(self) -> Ints:
        """Returns the key cells that any suspect row shows as marked, even if others show them as they were."""
        is_marked = self.likelihoods[:, MARKED] > np.maximum(_CLEARLY_MARKED * self.likelihoods[:, ORIGINAL], 1)
        return np.unique(self.cells[(self.chances > _PLAUSIBLE) & is_marked])


@dataclass(frozen=True, repr=False)
class CellObservations:
    """What a suspect shows in the key cells of the kept rows that were linked at all. Arrays have one entry a cell."""

    cells: Ints  # their indexes in `kept.cells`, ascending
    odds: Floats  # that the cell's row is in the suspect
    likelihoods: Floats  # shape (cells, ABSENT): of what was seen, under each outcome but ABSENT. About 1 is usual
    values: Floats  # the value in a suspect row that is more likely ours than not, else NaN
    share: Floats  # of its mark that each cell stands for. All the cells of a mark have that mark's odds and outcomes


@dataclass(frozen=True, repr=False)
class CellOutcomes:
    """What the decoders are told of some key cells, whether or not those were observed."""

    likelihoods: Floats  # shape (cells, OUTCOMES)
    is_observed: Bools
    counts: Floats  # how many of the searched key cells each stands for
    presence: float  # the share of key rows that the suspect holds


@dataclass(frozen=True, repr=False)
class RowObservations:
    """What a suspect shows of each row mark among the kept rows."""

    found: Bools
    presence: Floats  # the chance that its row would be found if the leaker had it

    @property
    def likelihoods(self) -> Floats:
        """The chance of what was seen, in the shape (marks, 2): under THERE, and under GONE."""
        chances = self.presence[:, None] * [1, _MISTAKEN]
        return np.where(self.found[:, None], chances, 1 - chances)


def value_likelihoods(noise: Noise, original: Floats, marked: Floats, seen: Floats) -> Floats:
    """Returns the likelihood of each `seen` value under each outcome but ABSENT, in the shape (cells, ABSENT)."""
    is_empty = np.isnan(seen)
    seen = np.where(is_empty, original, seen)
    likelihoods = np.zeros((len(seen), ABSENT))
    likelihoods[:, ORIGINAL] = noise.density(original, seen)
    likelihoods[:, MARKED] = noise.density(marked, seen)
    likelihoods[:, OTHER] = noise.by_chance(seen)
    if not noise.column.nominal:
        change = marked - original
        along = (seen - original) / change  # 0 at the original value, and 1 at the marked one
        # Averages fall anywhere, so a third is as likely as its whole stretch. Where the noise is wider than half a
        # third, and leaves few cells exact, it is as likely as its middle under the noise.
        is_blurred = (noise.size(0.5) * noise.scale(original) > np.abs(change) / 6) & (noise.exact < 0.5)
        for third in range(3):
            is_inside = (along > max(third / 3, 1e-6)) & (along <= min((third + 1) / 3, 1 - 1e-6))
            under_noise = noise.density(original + change * (third + 0.5) / 3, seen)
            likelihoods[:, 1 + third] = np.where(is_blurred, under_noise, is_inside * 3 / np.abs(change))
        is_nearby = np.abs(along - 0.5) < _OVERWRITTEN_WITHIN
        nearby = np.where(is_nearby, 1 / np.abs(4 * _OVERWRITTEN_WITHIN * change), 0)
        likelihoods[:, OTHER] = nearby + likelihoods[:, OTHER] / 2
    likelihoods[is_empty] = noise.blank
    likelihoods[is_empty, OTHER] = 0.5
    return _normalised(likelihoods)


def _normalised(likelihoods: Floats) -> Floats:
    """Divides each row by its mean under a prior that nearly all cells are as they were or as marked."""
    usual = 0.48 * (likelihoods[:, ORIGINAL] + likelihoods[:, MARKED]) + 0.01 * likelihoods.sum(axis=1)
    return np.asarray(likelihoods / usual[:, None])


def read_linked_cells(linkage: Linkage, readers: Sequence[CellReader]) -> LinkedCells:
    """Reads the suspect's value in each key cell of the linked rows."""
    kept = linkage.reference.kept
    links = np.flatnonzero(linkage.confidence > OVERLOOKED)
    cells, among_links = kept.cells.find(linkage.pairs.rows[links])
    suspect_rows = linkage.pairs.numbers[links[among_links]]
    chances = np.minimum(linkage.confidence[links[among_links]], _SUREST_MATCH)
    # A cell whose column is gone says nothing, but its row still may.
    likelihoods = np.ones((len(cells), ABSENT))
    values = np.full(len(cells), np.nan)
    for reader in readers:
        in_column = np.flatnonzero(kept.cells.columns[cells] == reader.source)
        if not in_column.size:
            continue
        rows = kept.cells.rows[cells[in_column]]
        suspect_cells = linkage.suspect.take(suspect_rows[in_column], [reader.suspect])[:, 0]
        values[in_column] = reader.read(suspect_cells, kept.rows[rows])
        if reader.rework:  # a cell that cannot be read back was not emptied, so it says nothing
            is_read = ~np.isnan(values[in_column])
            in_column = in_column[is_read]
            rows = rows[is_read]
        original = kept.rows[rows, reader.source]
        marked = kept.cells.values[cells[in_column]]
        likelihoods[in_column] = value_likelihoods(reader.noise, original, marked, values[in_column])
    return LinkedCells(cells, chances, likelihoods, values)


def observe_cells(kept: KeptRows, linked: LinkedCells) -> CellObservations:
    """Returns what the suspect shows in key cells. Where several rows are linked to one, each counts by its odds."""
    observed, group = np.unique(linked.cells, return_inverse=True)
    odds = linked.chances / (1 - linked.chances)
    total_odds = np.bincount(group, odds, len(observed)).astype(np.float64)
    by_outcome = [np.bincount(group, odds * outcome, len(observed)) / total_odds for outcome in linked.likelihoods.T]
    values = np.full(len(observed), np.nan)
    is_likely = linked.chances > LIKELY
    values[group[is_likely]] = linked.values[is_likely]
    by_cell = CellObservations(observed, total_odds, np.column_stack(by_outcome), values, np.ones(len(observed)))
    if kept.cells.mark_numbers is None:
        return by_cell
    return _pooled_by_mark(kept, kept.cells.mark_numbers, by_cell)


def _pooled_by_mark(kept: KeptRows, mark_numbers: Ints, by_cell: CellObservations) -> CellObservations:
    """Gives every cell of an observed mark what all that mark's cells show together.

    Noise hits each cell by itself, so their likelihoods multiply.
    """
    observed_marks, group = np.unique(mark_numbers[by_cell.cells], return_inverse=True)
    chances = (by_cell.odds / (1 + by_cell.odds))[:, None]
    logs = np.zeros((len(observed_marks), ABSENT))
    np.add.at(logs, group, np.log(chances * by_cell.likelihoods + 1 - chances))
    likelihoods = _normalised(np.exp(logs - logs.max(axis=1, keepdims=True, initial=-np.inf)))
    odds = np.zeros(len(observed_marks))
    np.add.at(odds, group, by_cell.odds * kept.cells.leads[by_cell.cells])

    among_observed = lookup(observed_marks, mark_numbers)
    cells = np.flatnonzero(among_observed >= 0)
    marks = among_observed[cells]
    return CellObservations(
        cells=cells,
        odds=np.minimum(odds[marks], _SUREST_MATCH / (1 - _SUREST_MATCH)),
        likelihoods=likelihoods[marks],
        values=np.append(by_cell.values, np.nan)[lookup(by_cell.cells, cells)],
        share=1 / np.bincount(marks)[marks],
    )


def cell_outcomes(observations: CellObservations, cells: Ints, counts: Floats) -> CellOutcomes:
    """Returns the likelihood of every outcome in these key cells. `counts` says how many each stands for if unseen.

    The more of the rows are there, the likelier it is that a doubtful match is one of them. So the share that is there
    is estimated by fixed-point iteration.
    """
    among_observed = lookup(observations.cells, cells)
    is_observed = among_observed >= 0
    observed = among_observed[is_observed]
    counts = np.where(is_observed, 1, counts)
    odds = observations.odds[observed]
    presence = 0.0
    for _ in range(_PRESENCE_ROUNDS):
        presence = float(np.clip((odds / (odds + 1 - presence)).sum() / max(counts.sum(), 1), 1e-6, _SUREST_MATCH))
    likelihoods = np.full((len(cells), OUTCOMES), OVERLOOKED)
    likelihoods[is_observed, :ABSENT] += (observations.likelihoods[observed] + _UNEXPLAINED) * odds[:, None] / presence
    likelihoods[:, ABSENT] = 1
    return CellOutcomes(likelihoods, is_observed, counts, presence)


def _by_range(values: Floats) -> Ints:
    edges = np.unique(np.sort(values)[evenly(len(values), _RANGES)])
    return np.searchsorted(edges, values, "right")


def _by_category(values: Floats) -> Ints:
    _, group, counts = np.unique(values, return_inverse=True, return_counts=True)
    return np.where(counts[group] >= _FEWEST_IN_A_CATEGORY, group + 1, 0)


def _groupings(reference: Reference, rows: Ints) -> list[Ints]:
    """Returns each row's group under each thing that a filter may go by: a column, the order of rows, or releases."""
    cells = np.fmin(reference.original[rows, :_MOST_COLUMNS], np.inf).T
    groupings = [
        _by_category(values) if column.nominal else _by_range(values)
        for column, values in zip(reference.columns, cells, strict=False)
    ]
    groupings.append(_by_range(rows.astype(np.float64)))
    history = reference.history
    groupings.append(history.lifetimes.first[rows] * len(history.metadata) + history.lifetimes.last[rows])
    return groupings


def _penalised_fit(groups: Ints, found: Bools) -> float:
    """Returns the log-likelihood of which rows were `found`, with a rate for each group, less what those rates cost."""
    counts = np.bincount(groups)
    hits = np.bincount(groups, found)[counts > 0]
    counts = counts[counts > 0]
    shares = (hits / counts).clip(1e-9, 1 - 1e-9)
    return float(hits @ np.log(shares) + (counts - hits) @ np.log1p(-shares)) - _NATS_FOR_A_GROUP * len(counts)


def _presence(groupings: list[Ints], found: Bools) -> Floats:
    """Estimates each row's chance of being found. The first rows are controls, and `found` is of those.

    As in a decision tree, the rows are split again and again by the grouping that fits the controls best. A group's
    rate is drawn towards the one before the split by one row's worth: with 3 of 4 found, after 0.5, it is 0.7.
    """
    controls = slice(len(found))
    groups = np.zeros(len(groupings[0]), np.int64)
    presence = np.full(len(groups), (found.sum() + 0.5) / (len(found) + 1))
    for _ in range(_MOST_SPLITS):
        splits = (np.unique(groups * (by.max() + 1) + by, return_inverse=True)[1] for by in groupings)
        best = max(splits, key=lambda split: _penalised_fit(split[controls], found))
        if _penalised_fit(best[controls], found) < _penalised_fit(groups[controls], found) + _NATS_FOR_A_SPLIT:
            break
        groups = best
        counts = np.bincount(groups[controls], minlength=groups.max() + 1)
        hits = np.bincount(groups[controls], found, groups.max() + 1)
        presence = (hits[groups] + presence) / (counts[groups] + 1)
    return presence


def _presence_of_decoys(presence: Floats, found: Bools, counts: Floats) -> Floats:
    """Raises the decoys' `presence` if three deviations more of them were found than the controls lead one to expect.

    That happens in a list of the addresses that got mail. A copy has about half of the decoys, hence twice their rate.
    """
    expected = presence @ counts
    if found.sum() > expected + 3 * np.sqrt(expected) + 1:
        return np.asarray(np.maximum(presence, min(2 * found.sum() / counts.sum(), _MOST_PRESENCE_OF_DECOYS)))
    return presence


def observe_rows(linkage: Linkage) -> RowObservations:
    """Returns whether each row mark's row is in the suspect, and how likely that is for rows like it."""
    reference = linkage.reference
    marks = reference.kept.row_marks
    if not len(marks):
        return RowObservations(np.empty(0, bool), np.empty(0))
    is_row_found = np.bincount(linkage.pairs.rows, linkage.confidence, len(reference)) > LIKELY
    stands_for = reference.history.stands_for
    controls = np.setdiff1d(np.flatnonzero(stands_for), marks.rows)
    controls = controls[evenly(len(controls), _MOST_CONTROLS)]
    groupings = _groupings(reference, np.append(controls, marks.rows))
    presence = _presence(groupings, is_row_found[controls])[len(controls) :]
    # A row that was updated is kept once for each version, and is there if any is.
    found = is_among(marks.ids[:, 0], marks.ids[is_row_found[marks.rows], 0])
    counts = np.where(found, 1, stands_for[marks.rows])
    decoys = marks.is_planted
    presence[decoys] = _presence_of_decoys(presence[decoys], found[decoys], counts[decoys])
    return RowObservations(found, presence.clip(1e-6, _SUREST_OF_PRESENCE))
