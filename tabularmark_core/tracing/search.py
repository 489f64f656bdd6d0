"""Streams suspect rows past the wanted rows, and keeps the best few candidates for each."""

from collections.abc import Sequence
from dataclasses import dataclass, fields

import numpy as np

from tabularmark_core.arrays import Floats, Ints, mix, place_in_run, row_hashes
from tabularmark_core.parallel import in_order
from tabularmark_core.tables.grid import Grid
from tabularmark_core.tracing.buckets import Buckets, Wanted
from tabularmark_core.tracing.links import Link
from tabularmark_core.tracing.noise import Noise

_KEPT = 6
_MOST_WAITING = 200_000  # candidates that are gathered before the best are picked


@dataclass(frozen=True, repr=False)
class Candidates:
    """Pairs of a wanted row and a suspect row, by wanted row and then best first."""

    wanted: Ints
    numbers: Ints  # of the suspect rows
    cells: Floats  # of the suspect rows, read through the links
    scores: Floats  # log-likelihoods; 0 is a perfect fit

    def __len__(self) -> int:
        return len(self.wanted)

    def __getitem__(self, index: Ints) -> "Candidates":
        return Candidates(self.wanted[index], self.numbers[index], self.cells[index], self.scores[index])

    def best(self) -> "Candidates":
        """One for each wanted row."""
        return self[np.flatnonzero(np.diff(self.wanted, prepend=-1))]


def cell_fit(noise: Noise, original: Floats, marked: Floats, seen: Floats) -> Floats:
    fit = noise.fit_of(original, seen)
    keys = np.flatnonzero((original != marked) & ~np.isnan(marked))
    if len(keys):
        # Colluders may have left anything in a key cell, so it is no reason to doubt the row.
        between = (seen[keys] - original[keys]) * (seen[keys] - marked[keys]) < 0
        either = np.maximum(fit[keys], noise.fit_of(marked[keys], seen[keys]))
        fit[keys] = np.maximum(either, np.where(between & (not noise.column.nominal), 0.2, 0.003))
    return fit


def _leading(wanted: Ints, scores: Floats, count: int) -> Ints:
    """The indexes of each wanted row's best few, in order. Of equals, the earlier one leads."""
    order = np.lexsort((-scores, wanted))
    return order[place_in_run(wanted[order]) < count]


def _merge(parts: Sequence[Candidates]) -> Candidates:
    """A row that the suspect repeats counts once."""
    found = Candidates(*(np.concatenate([getattr(part, f.name) for part in parts]) for f in fields(Candidates)))
    first = np.sort(np.unique(mix(row_hashes(found.cells), found.wanted.astype(np.float64)), return_index=True)[1])
    return found[first[_leading(found.wanted[first], found.scores[first], _KEPT)]]


def search(wanted: Wanted, noises: Sequence[Noise], links: Sequence[Link], suspect: Grid, hashes: int) -> Candidates:
    buckets = Buckets(wanted, noises, suspect.rows, hashes)

    def search_chunk(numbered: tuple[int, Floats]) -> Candidates:
        first, chunk = numbered
        columns = [link.read(chunk[:, link.suspect]) for link in links]
        rows, numbers = buckets.pairs(columns)
        scores = np.zeros(len(rows))
        for noise, original, marked, column in zip(noises, wanted.original.T, wanted.marked.T, columns, strict=True):
            scores += np.log(cell_fit(noise, original[rows], marked[rows], column[numbers]))
        kept = _leading(rows, scores, 2 * _KEPT)
        cells = np.array([column[numbers[kept]] for column in columns]).T
        return Candidates(rows[kept], numbers[kept] + first, cells, scores[kept])

    found: list[Candidates] = []
    for candidates in in_order(search_chunk, suspect.chunks()):
        found.append(candidates)
        if sum(map(len, found[1:])) > _MOST_WAITING:
            found = [_merge(found)]
    return _merge(found)
