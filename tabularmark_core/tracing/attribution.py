"""Which of a dataset's releases a suspect draws on, and so which key cells are weighed."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import chain

import numpy as np

from tabularmark_core.arrays import Bools, Floats, Ints
from tabularmark_core.codebook.kept import KeptRows
from tabularmark_core.codebook.marks import MarkTable
from tabularmark_core.linkage.blocking import Pairs
from tabularmark_core.linkage.match import Linkage
from tabularmark_core.tracing.finding import UNMARKED_NATS
from tabularmark_core.tracing.sightings import GONE, MARKED, ORIGINAL, THERE, RowSightings, Sightings

# The shares of a copy's marks that may be left in a suspect. Against a smaller one it takes more rows to call a file
# unmarked; without it, a copy whose marks were mostly undone would be.
_MARKS_LEFT = np.array([0.15, 0.4, 1.0])
_STRAY = 1 / 300  # the chance that a suspect has a row that its release lacks
_ALIKE_NATS = 7.0  # a slice is no random sample, so even odds of 1,000 to 1 do not tell two releases apart
_SAME_SIZE_NATS = 3.0  # for a release with just as many rows as the suspect
_COULD_BE_ITS_RELEASE = 0.8  # the share of the matched rows that such a release has, of those that it would keep


@dataclass(frozen=True, repr=False)
class Attribution:
    releases: list[int]  # all that have any of the suspect's rows, best fit first
    alike: list[int]  # the best, and those that have the same rows of it and fit about as well. Oldest first
    rows: Bools  # the kept rows of the best, and of others that the suspect joins to it
    row_counts: Floats  # how many searched rows each kept row stands for. One that was matched stands for itself
    cells: Ints  # a key cell for each of their marks, the best one's first
    own_cells: int  # how many are the best one's
    all_cells: Ints  # with the other cells of those marks
    row_marks: Ints  # of the kept rows' own, one for each mark in `rows`
    # For each release that it could be from, each share of marks that may be left, and each column. Withheld
    # rows and decoys come last, as two more.
    marks_nats: Floats

    def lacks_marks(self, columns: Bools) -> bool:
        """Whether these of its columns have no marks and would show them, whichever release it is from."""
        return bool((self.marks_nats @ columns).max() < -UNMARKED_NATS)


def _marks_nats(linkage: Linkage, sightings: Sightings) -> Floats:
    """For each share of marks that may be left and each sighted cell, the nats for that against no marks at all."""
    original, marked = (sightings.shown[:, outcome] + 1e-3 for outcome in (ORIGINAL, MARKED))
    ratio = (sightings.odds * marked + 1) / (sightings.odds * original + 1)
    biases = linkage.reference.kept.cells.biases[sightings.cells]
    return np.asarray(np.log1p(_MARKS_LEFT[:, None] * biases * (ratio - 1)) * sightings.share)


def _row_marks_nats(marks: MarkTable, sightings: RowSightings) -> Floats:
    """The same for each row mark."""
    there, gone = sightings.likelihoods[:, THERE], sightings.likelihoods[:, GONE]
    return np.asarray(
        np.log1p(_MARKS_LEFT[:, None] * marks.biases * (np.where(marks.is_planted, there / gone, gone / there) - 1))
    )


def _sample_nats(count: float, found: int, anywhere: int) -> float:
    """The log-likelihood that a suspect is a sample of `count` rows, `found` of its `anywhere` rows being there."""
    share = np.clip(found / max(count, 1), 1e-6, 1 - 1e-6)
    return float(
        found * np.log(share) + (count - found) * np.log1p(-share) + (anywhere - found) * np.log(share * _STRAY)
    )


def _rank(linkage: Linkage, found: Pairs, nats: Floats) -> tuple[list[int], list[int], list[int]]:
    """Returns the releases by their fit, those alike at the top, and those that it could be from.

    `nats` are for each row's marks.
    """
    history, kept = linkage.reference.history, linkage.reference.kept
    ranks, is_found = kept.ranks[found.rows], np.bincount(found.rows, minlength=len(kept.rows)) > 0

    def count(pairs: Bools) -> int:
        """Of suspect rows. One may fit several versions of a row."""
        return int(np.count_nonzero(np.diff(found.numbers[pairs], prepend=-1)))

    # Under the lowest horizon every release keeps all its rows, so a row that only some have tells them apart.
    horizon = min(metadata.horizon for metadata in history.metadata)
    comparable, anywhere, lowest = kept.ranks <= horizon, count(ranks <= horizon), ranks.min(initial=np.inf)
    fits, possible = {}, []
    for release, metadata in enumerate(history.metadata):
        rows = history.rows_of(release)
        if not (has_any := is_found[rows].any() or not len(found)) and lowest <= metadata.horizon:
            continue
        has = history.holds(release)[found.rows]
        if has_any:
            fit = _sample_nats(history.count(comparable, release), count(has & (ranks <= horizon)), anywhere)
            fit += nats.take(rows, axis=1).sum(axis=1).max()
            fits[release] = fit + _SAME_SIZE_NATS * (metadata.source_rows == linkage.suspect.rows)
        if count(has & (ranks <= metadata.horizon)) >= _COULD_BE_ITS_RELEASE * count(ranks <= metadata.horizon):
            possible.append(release)
    ranked = sorted(fits, key=lambda release: (round(fits[release], 6), release), reverse=True)

    def rows_explained(release: int) -> Ints:
        return np.unique(found.numbers[history.holds(release)[found.rows] & (ranks <= horizon)])

    close = [release for release in sorted(fits) if fits[release] > fits[ranked[0]] - _ALIKE_NATS]
    if history.metadata[ranked[0]].source_rows == linkage.suspect.rows:
        close = [release for release in close if history.metadata[release].source_rows == linkage.suspect.rows]
    of_the_best = rows_explained(ranked[0])
    return ranked, [release for release in close if np.array_equal(rows_explained(release), of_the_best)], possible


def _drawn_on(linkage: Linkage, found: Pairs, releases: Sequence[int], nats: Floats) -> list[Ints]:
    """The kept rows of the best release, and those that each further one adds.

    One counts if it has suspect rows that better ones lack, unless by the rows' `nats` most of its marks are missing.
    """
    history = linkage.reference.history
    rows, explained = history.holds(releases[0]), np.zeros(linkage.suspect.rows, bool)
    parts = [np.flatnonzero(rows)]
    for release in releases[1:]:
        explained[found.numbers[rows[found.rows]]] = True
        added = np.sort((own := history.rows_of(release))[~rows[own]])
        if (
            not explained[found.numbers[history.holds(release)[found.rows]]].all()
            and nats[added].sum() > -UNMARKED_NATS
        ):
            parts.append(added)
            rows[added] = True
    return parts


def attribution(linkage: Linkage, sightings: Sightings, row_sightings: RowSightings) -> Attribution:
    history, kept = linkage.reference.history, linkage.reference.kept
    found, marks, row_counts = linkage.pairs[linkage.confidence > 0.5], kept.row_marks, history.stands_for.copy()
    row_counts[found.rows] = 1
    of_rows = _row_marks_nats(marks, row_sightings) * row_counts[marks.rows]
    by_mark = np.hstack([_marks_nats(linkage, sightings), of_rows])
    sighted_rows = np.append(kept.cells.rows[sightings.cells], marks.rows)
    columns = np.append(kept.cells.columns[sightings.cells], len(kept.names) + marks.is_planted)

    by_row = np.array([np.bincount(sighted_rows, nats, len(kept.rows)) for nats in by_mark], float)
    releases, alike, possible = _rank(linkage, found, by_row)
    added = _drawn_on(linkage, found, releases, by_row[1])
    part_of = np.full(len(kept.rows), -1)
    part_of[np.concatenate(added)] = np.repeat(np.arange(len(added)), list(map(len, added)))
    rows, parts = part_of >= 0, part_of[kept.cells.rows]

    def by_column(held: Bools) -> list[Floats]:
        return [np.bincount(columns, nats * held[sighted_rows], len(kept.names) + 2).astype(float) for nats in by_mark]

    nats = np.array([by_column(held) for held in chain([rows], map(history.holds, possible))])
    row_marks = np.flatnonzero(rows[marks.rows])
    row_marks = row_marks[np.unique(marks.ids[row_marks, 0], return_index=True)[1]]
    own, others = np.flatnonzero(parts == 0), np.flatnonzero(parts > 0)
    others = others[np.argsort(parts[others], kind="stable")]
    if kept.cells.mark_numbers is None:
        cells = all_cells = _each_once(kept, sightings, own, others)
    else:
        all_cells, own = np.append(own, others), _first_of_each(kept, own)
        cells = _each_once(kept, sightings, own, others)
    return Attribution(releases, alike, rows, row_counts, cells, len(own), all_cells, row_marks, nats)


def _first_of_each(kept: KeptRows, cells: Ints) -> Ints:
    return cells[np.sort(np.unique(kept.cells.ids[cells, 0], return_index=True)[1])]


def _each_once(kept: KeptRows, sightings: Sightings, own: Ints, others: Ints) -> Ints:
    """Of the versions of a key cell, the best release's `own`; else one that was sighted, if any was."""
    if not len(others):
        return own
    return _first_of_each(kept, np.append(own, others[np.argsort(~np.isin(others, sightings.cells), kind="stable")]))
