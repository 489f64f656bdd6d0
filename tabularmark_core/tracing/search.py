"""Streams suspect rows past the wanted rows, and keeps the best few candidates for each.

Comparing all pairs is too slow, so rows are hashed into buckets on a few columns, coarsely enough to survive the
noise. Several such hashes, on different columns, make up for cells that are far off.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np

from tabularmark_core.arrays import Floats, Ints, evenly, mix, place_in_run, row_hashes
from tabularmark_core.tracing.links import Link, read_through
from tabularmark_core.tracing.noise import Noise

_KEPT = 6
_BUCKET = 24  # the most rows that one bucket yields from a chunk
_MISSED = 0.01
_FILTER_BITS = np.uint64(42)
Hashes = np.typing.NDArray[np.uint64]


@dataclass(frozen=True, repr=False)
class Wanted:
    """Rows to look for, with a column for each link. A key cell may show either value."""

    original: Floats
    marked: Floats

    def __len__(self) -> int:
        return len(self.original)


@dataclass(frozen=True, repr=False)
class Candidates:
    """Pairs of a wanted row and a suspect row, by wanted row and then best first."""

    wanted: Ints
    numbers: Ints  # of the suspect rows
    cells: Floats  # of the suspect rows, read through the links
    scores: Floats  # log-likelihoods; 0 is a perfect fit

    def __getitem__(self, index: Ints) -> "Candidates":
        return Candidates(self.wanted[index], self.numbers[index], self.cells[index], self.scores[index])

    def best(self, count: int) -> "Candidates":
        order = np.lexsort((self.numbers, -self.scores, self.wanted))
        return self[order[place_in_run(self.wanted[order]) < count]]


def cell_fit(noise: Noise, original: Floats, marked: Floats, seen: Floats) -> Floats:
    fit = noise.fit_of(original, seen)
    keys = np.flatnonzero((original != marked) & ~np.isnan(marked))
    if len(keys):
        # Colluders may have left anything in a key cell, so it is no reason to doubt the row.
        between = (seen[keys] - original[keys]) * (seen[keys] - marked[keys]) < 0
        either = np.maximum(fit[keys], noise.fit_of(marked[keys], seen[keys]))
        fit[keys] = np.maximum(either, np.where(between & (not noise.column.nominal), 0.2, 0.003))
    return fit


def score_pairs(wanted: Wanted, noises: Sequence[Noise], rows: Ints, cells: Floats, numbers: Ints) -> Floats:
    scores = np.zeros(len(rows))
    for index, noise in enumerate(noises):
        original, marked = wanted.original[:, index][rows], wanted.marked[:, index][rows]
        scores += np.log(cell_fit(noise, original, marked, cells[:, index][numbers]))
    return scores


@dataclass(frozen=True)
class _Cut:
    """One column, cut into buckets of a width (0: by grid point) at a random offset."""

    index: int
    width: float
    offset: float
    noise: Noise

    def buckets(self, rows: Floats) -> Floats:
        values = rows[:, self.index]
        if self.width:
            if self.noise.relative:
                values = np.arcsinh(values / (20 * self.noise.column.step))
            values = np.floor(values / self.width + self.offset)
        elif not self.noise.column.nominal:
            values = np.rint(values / self.noise.column.step)  # a change of unit leaves rounding errors
        return np.where(np.isnan(values), np.inf, values)


def _hash(cuts: Sequence[_Cut], rows: Floats) -> Hashes:
    state = np.zeros(len(rows), np.uint64)
    for cut in cuts:
        state = mix(state, cut.buckets(rows))
    return state


def _collisions(hashes: Hashes) -> float:
    """The chance that two rows share a bucket. Taken at the typical row, since crowded buckets are cut short anyway."""
    counts = np.unique(hashes, return_counts=True)[1]
    return float(np.mean(np.minimum(np.repeat(counts, counts) - 1, 0.2 * len(hashes))) + 0.01) / len(hashes)


def _plan(wanted: Wanted, noises: Sequence[Noise], rows: int, most: int, seed: int) -> list[list[_Cut]]:
    """Hashes, each on enough columns to leave few rows in a bucket, until a true pair is unlikely to escape all."""
    random = np.random.default_rng(seed)
    sample = np.asfortranarray(wanted.original[evenly(len(wanted), 2500)])
    has_keys = ((wanted.original != wanted.marked) & ~np.isnan(wanted.marked)).any(axis=0)
    options = []
    for index, noise in enumerate(noises):
        widths = (
            {0.0} if noise.column.nominal or noise.exact > 0.9 else {0.0, *(k * noise.size(0.7) for k in (2, 4, 8))}
        )
        for width in sorted(widths):
            kept = noise.kept_together(width)
            told = -np.log(_collisions(_hash([_Cut(index, width, 0.5, noise)], sample)))
            if kept > 0.05 and len(np.unique(sample[:, index])) > 1:
                options.append((index, width, kept, min(told, np.log(rows + 1)) / (0.12 - np.log(kept))))
    plans: list[list[_Cut]] = []
    missed = 1.0
    # Each marked column is left out of some hashes, in case colluders left neither value in a key cell.
    left_out = [-1, *np.flatnonzero(has_keys).tolist()]
    while options and len(plans) < most and (missed > _MISSED or len(plans) < max(4, len(left_out))):
        usable = [option for option in options if option[0] != left_out[len(plans) % len(left_out)]] or options
        worth = [value * random.lognormal(0, 0.6) for *_, value in usable]
        cuts: list[_Cut] = []
        state, found = np.zeros(len(sample), np.uint64), 1.0
        for index, width, kept, _ in (usable[k] for k in np.argsort(worth)[::-1]):
            if all(cut.index != index for cut in cuts):
                cuts.append(_Cut(index, width, random.random(), noises[index]))
                state, found = mix(state, cuts[-1].buckets(sample)), found * kept
                if _collisions(state) * rows < 3 or _collisions(state) * len(sample) < 0.02:
                    break
        plans.append(cuts)
        missed *= 1 - min(found, 0.7)
    return plans


class _Index:
    """The wanted rows under one hash, each with its key cells as they were and as marked."""

    def __init__(self, cuts: Sequence[_Cut], wanted: Wanted) -> None:
        self.cuts = cuts
        original, marked = _hash(cuts, wanted.original), _hash(cuts, wanted.marked)
        self.rows = np.append(np.arange(len(wanted)), np.flatnonzero(original != marked))
        self.hashes = np.append(original, marked[original != marked])
        self.filter = np.zeros(1 << (64 - int(_FILTER_BITS)), bool)
        self.filter[self.hashes >> _FILTER_BITS] = True

    def pairs(self, cells: Floats) -> Ints:
        """Each as wanted row * len(cells) + suspect row."""
        hashes = _hash(self.cuts, cells)
        near = np.flatnonzero(self.filter[hashes >> _FILTER_BITS])
        near = near[np.argsort(hashes[near])]
        first, last = (np.searchsorted(hashes[near], self.hashes, side) for side in ("left", "right"))
        entries = np.repeat(np.arange(len(first)), np.minimum(last - first, _BUCKET))
        return np.asarray(self.rows[entries] * len(cells) + near[first[entries] + place_in_run(entries)])


def _distinct(ordered: np.typing.NDArray[np.int64]) -> Ints:
    return np.asarray(ordered[np.diff(ordered, prepend=-1) != 0])


def search(
    wanted: Wanted, noises: Sequence[Noise], links: Sequence[Link], chunks: Iterable[Floats], rows: int, hashes: int
) -> Candidates:
    indexes = [_Index(cuts, wanted) for cuts in _plan(wanted, noises, rows, hashes, seed=hashes)]
    none = np.empty(0, np.int64)
    found, first = Candidates(none, none, np.empty((0, len(links))), np.empty(0)), 0
    for chunk in chunks if indexes else ():
        cells = read_through(links, chunk)
        targets, numbers = np.divmod(_distinct(np.sort(np.concatenate([i.pairs(cells) for i in indexes]))), len(cells))
        scores = score_pairs(wanted, noises, targets, cells, numbers)
        order = np.lexsort((-scores, targets))
        order = order[place_in_run(targets[order]) < 2 * _KEPT]
        found = _without_repeats(
            Candidates(
                np.append(found.wanted, targets[order]),
                np.append(found.numbers, numbers[order] + first),
                np.concatenate([found.cells, cells[numbers[order]]]),
                np.append(found.scores, scores[order]),
            )
        ).best(_KEPT)
        first += len(cells)
    return found


def _without_repeats(found: Candidates) -> Candidates:
    """A row that the suspect repeats counts once."""
    return found[np.unique(mix(row_hashes(found.cells), found.wanted.astype(np.float64)), return_index=True)[1]]
