"""Which of a dataset's releases a suspect draws on, and so which key cells are weighed.

Each release is scored by the likelihood that the suspect is a sample of its rows, with its marks. The best one is
named, or the first of those that fit alike. Evidence from others adds up, if they have rows that the best one lacks.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from tabularmark_core.arrays import Bools, Floats, Ints
from tabularmark_core.codebook.kept import KeptRows
from tabularmark_core.codebook.marks import MarkTable
from tabularmark_core.linkage.blocking import Pairs
from tabularmark_core.linkage.match import Linkage
from tabularmark_core.tracing.finding import UNMARKED_NATS
from tabularmark_core.tracing.observations import (
    GONE,
    LIKELY,
    MARKED,
    ORIGINAL,
    THERE,
    CellObservations,
    RowObservations,
)

# The shares of a copy's marks that may be left in a suspect. Against a smaller one it takes more rows to call a file
# unmarked; without it, a copy whose marks were mostly undone would be.
_MARKS_LEFT = np.array([0.15, 0.4, 1.0])
_SOME_LEFT = 1  # the index of the share by which a further release is judged
_POOLING_BUYERS = 5  # whose pooled rows must not pass for the source. They lack only the rows that all of them lack
_STRAY = 1 / 300  # the chance that a suspect has a row that its release lacks
_ALIKE_NATS = 7.0  # a slice is no random sample, so even odds of 1,000 to 1 do not tell two releases apart
_SAME_SIZE_NATS = 3.0  # for a release with just as many rows as the suspect
# A suspect could be from a release that has this share of its matched rows, of those that the release would keep.
_COULD_BE_ITS_RELEASE = 0.8


@dataclass(frozen=True, repr=False)
class Attribution:
    """The releases that a suspect draws on, and their rows and marks. Cells are indexes into `kept.cells`."""

    releases: list[int]  # all that have any of the suspect's rows, best fit first
    alike: list[int]  # the best, and those that have the same rows of it and fit about as well. Oldest first
    rows: Bools  # the kept rows of the best, and of others that the suspect joins to it
    row_counts: Floats  # how many searched rows each kept row stands for. One that was matched stands for itself
    cells: Ints  # a key cell for each of those rows' marks, the best release's first
    cells_of_the_best: int  # how many of `cells` are the best release's
    all_cells: Ints  # with the other cells of those marks
    row_marks: Ints  # indexes into `kept.row_marks`, one for each mark in `rows`
    # The nats for marks against none, in the shape (releases that it could be from, _MARKS_LEFT, columns + 2).
    # The last two columns are for withheld rows and for decoys.
    marks_nats: Floats

    def lacks_marks(self, columns: Bools) -> bool:
        """Returns whether these columns have no marks and would show them, whichever release the suspect is from."""
        return bool((self.marks_nats @ columns).max() < -UNMARKED_NATS)


def _cell_marks_nats(linkage: Linkage, observations: CellObservations) -> Floats:
    """Returns the log-likelihood ratio of some marks being left against none, in the shape (_MARKS_LEFT, cells).

    With the share s left, a cell of the bias q is marked with the chance s * q. So one that plainly has its original
    value gives log(1 - s * q): -0.69 nats for s = 1 and q = 0.5.
    """
    original = observations.likelihoods[:, ORIGINAL] + 1e-3
    marked = observations.likelihoods[:, MARKED] + 1e-3
    ratio = (observations.odds * marked + 1) / (observations.odds * original + 1)
    biases = linkage.reference.kept.cells.biases[observations.cells]
    return np.asarray(np.log1p(_MARKS_LEFT[:, None] * biases * (ratio - 1)) * observations.share)


def _row_marks_nats(marks: MarkTable, observations: RowObservations) -> Floats:
    """Returns the log-likelihood ratio of some marks being left against none, in the shape (_MARKS_LEFT, row marks)."""
    there = observations.likelihoods[:, THERE]
    gone = observations.likelihoods[:, GONE]
    ratio = np.where(marks.is_planted, there / gone, gone / there)
    chances = _MARKS_LEFT[:, None] * marks.biases
    chances[0] = np.where(marks.is_planted, chances[0], np.minimum(chances[0], marks.biases**_POOLING_BUYERS))
    return np.asarray(np.log1p(chances * (ratio - 1)))


def _sample_nats(count: float, found: int, anywhere: int) -> float:
    """Returns the log-likelihood that a suspect is a sample of a release's `count` rows, at the rate that fits best.

    The suspect has `anywhere` rows of any release, and `found` of those are in this one. The others are strays.
    """
    share = np.clip(found / max(count, 1), 1e-6, 1 - 1e-6)
    return float(
        found * np.log(share) + (count - found) * np.log1p(-share) + (anywhere - found) * np.log(share * _STRAY)
    )


def _is_same_size(linkage: Linkage, release: int) -> bool:
    return linkage.reference.history.metadata[release].source_rows == linkage.suspect.rows


def _fit_releases(linkage: Linkage, matches: Pairs, nats_by_row: Floats) -> tuple[dict[int, float], list[int]]:
    """Returns the log-likelihood of each release that has any matched row, and the releases that it could be from.

    `nats_by_row` is the evidence for each kept row's marks, in the shape (_MARKS_LEFT, kept rows).
    """
    history = linkage.reference.history
    kept = linkage.reference.kept
    ranks = kept.ranks[matches.rows]
    is_matched = np.bincount(matches.rows, minlength=len(kept.rows)) > 0

    def suspect_rows(chosen: Bools) -> int:
        """Counts the suspect rows among some matches. One may fit several versions of a kept row."""
        return int(np.count_nonzero(np.diff(matches.numbers[chosen], prepend=-1)))

    horizon = history.lowest_horizon
    is_comparable = kept.ranks <= horizon
    in_any_release = suspect_rows(ranks <= horizon)
    lowest_rank = ranks.min(initial=np.inf)
    fits = {}
    possible = []
    for release, metadata in enumerate(history.metadata):
        rows = history.rows_of(release)
        has_any = is_matched[rows].any() or not len(matches)
        if not has_any and lowest_rank <= metadata.horizon:
            continue  # it would have kept a matched row, had that been in its source
        is_held = history.holds(release)[matches.rows]
        if has_any:
            in_this_release = suspect_rows(is_held & (ranks <= horizon))
            fit = _sample_nats(history.count(is_comparable, release), in_this_release, in_any_release)
            fit += nats_by_row.take(rows, axis=1).sum(axis=1).max()
            if _is_same_size(linkage, release):
                fit += _SAME_SIZE_NATS
            fits[release] = fit
        would_keep = ranks <= metadata.horizon
        if suspect_rows(is_held & would_keep) >= _COULD_BE_ITS_RELEASE * suspect_rows(would_keep):
            possible.append(release)
    return fits, possible


def _releases_alike(linkage: Linkage, matches: Pairs, fits: dict[int, float], best: int) -> list[int]:
    """Returns the releases that fit about as well as the best, and have the same rows of the suspect. Oldest first."""
    history = linkage.reference.history
    is_comparable = linkage.reference.kept.ranks[matches.rows] <= history.lowest_horizon

    def rows_explained(release: int) -> Ints:
        numbers = matches.numbers[history.holds(release)[matches.rows] & is_comparable]
        return np.asarray(numbers[np.diff(numbers, prepend=-1) != 0])  # they ascend, so these are the distinct ones

    close = [release for release in sorted(fits) if fits[release] > fits[best] - _ALIKE_NATS]
    if _is_same_size(linkage, best):
        close = [release for release in close if _is_same_size(linkage, release)]
    by_the_best = rows_explained(best)
    return [release for release in close if np.array_equal(rows_explained(release), by_the_best)]


def _rows_drawn_on(linkage: Linkage, matches: Pairs, releases: Sequence[int], nats_by_row: Floats) -> list[Ints]:
    """Returns the kept rows of the best release, and then those that each further one adds.

    A further release counts if it has suspect rows that better ones lack, unless most of its marks are missing.
    """
    history = linkage.reference.history
    is_taken = history.holds(releases[0])
    is_explained = np.zeros(linkage.suspect.rows, bool)
    parts = [np.flatnonzero(is_taken)]
    for release in releases[1:]:
        is_explained[matches.numbers[is_taken[matches.rows]]] = True
        rows = history.rows_of(release)
        added = np.sort(rows[~is_taken[rows]])
        explains_more = not is_explained[matches.numbers[history.holds(release)[matches.rows]]].all()
        if explains_more and nats_by_row[added].sum() > -UNMARKED_NATS:
            parts.append(added)
            is_taken[added] = True
    return parts


def _first_of_each_mark(kept: KeptRows, cells: Ints) -> Ints:
    return cells[np.sort(np.unique(kept.cells.ids[cells, 0], return_index=True)[1])]


def _cells_drawn_on(kept: KeptRows, observations: CellObservations, part_of_row: Ints) -> tuple[Ints, int, Ints]:
    """Returns one key cell for each mark, how many of those are the best release's, and all cells of those marks.

    `part_of_row` is 0 for the best release's rows, higher for those that further releases add, and -1 for the rest.
    Of the versions of a key cell, it takes the best release's; else one that was observed, if any was.
    """
    part_of_cell = part_of_row[kept.cells.rows]
    all_of_the_best = np.flatnonzero(part_of_cell == 0)
    others = np.flatnonzero(part_of_cell > 0)
    others = others[np.argsort(part_of_cell[others], kind="stable")]
    has_one_cell_a_mark = kept.cells.mark_numbers is None
    of_the_best = all_of_the_best if has_one_cell_a_mark else _first_of_each_mark(kept, all_of_the_best)
    cells = of_the_best
    if len(others):
        observed_first = others[np.argsort(~np.isin(others, observations.cells), kind="stable")]
        cells = _first_of_each_mark(kept, np.append(of_the_best, observed_first))
    all_cells = cells if has_one_cell_a_mark else np.append(all_of_the_best, others)
    return cells, len(of_the_best), all_cells


def attribution(linkage: Linkage, in_cells: CellObservations, in_rows: RowObservations) -> Attribution:
    """Ranks the releases by what was observed, and picks the rows and marks that are to be weighed."""
    history = linkage.reference.history
    kept = linkage.reference.kept
    row_marks = kept.row_marks
    matches = linkage.pairs[linkage.confidence > LIKELY]
    row_counts = history.stands_for.copy()
    row_counts[matches.rows] = 1

    # The evidence that marks are there at all, with a column for each observed cell and then for each row mark.
    of_row_marks = _row_marks_nats(row_marks, in_rows) * row_counts[row_marks.rows]
    nats_by_mark = np.hstack([_cell_marks_nats(linkage, in_cells), of_row_marks])
    row_of_mark = np.append(kept.cells.rows[in_cells.cells], row_marks.rows)
    column_of_row_mark = np.where(row_marks.is_planted, len(kept.names) + 1, len(kept.names))
    column_of_mark = np.append(kept.cells.columns[in_cells.cells], column_of_row_mark)
    nats_by_row = np.array([np.bincount(row_of_mark, nats, len(kept.rows)) for nats in nats_by_mark], float)

    fits, possible = _fit_releases(linkage, matches, nats_by_row)
    releases = sorted(fits, key=lambda release: (round(fits[release], 6), release), reverse=True)
    alike = _releases_alike(linkage, matches, fits, releases[0])

    part_of_row = np.full(len(kept.rows), -1)
    for part, added in enumerate(_rows_drawn_on(linkage, matches, releases, nats_by_row[_SOME_LEFT])):
        part_of_row[added] = part
    rows = part_of_row >= 0
    cells, cells_of_the_best, all_cells = _cells_drawn_on(kept, in_cells, part_of_row)
    marks_in_rows = np.flatnonzero(rows[row_marks.rows])
    marks_in_rows = marks_in_rows[np.unique(row_marks.ids[marks_in_rows, 0], return_index=True)[1]]

    def nats_by_column(held: Bools) -> list[Floats]:
        columns = len(kept.names) + 2
        return [np.bincount(column_of_mark, nats * held[row_of_mark], columns).astype(float) for nats in nats_by_mark]

    marks_nats = np.array([nats_by_column(rows), *(nats_by_column(history.holds(release)) for release in possible)])
    return Attribution(
        releases, alike, rows, row_counts, cells, cells_of_the_best, all_cells, marks_in_rows, marks_nats
    )
