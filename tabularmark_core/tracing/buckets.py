"""Finds the pairs of rows that are worth comparing.

Comparing all pairs is too slow, so rows are hashed into buckets on a few columns, coarsely enough to survive the
noise. Several such hashes, on different columns, make up for cells that are far off.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from tabularmark_core.arrays import Floats, Hashes, Ints, evenly, mix, place_in_run
from tabularmark_core.tracing.noise import Noise

_BUCKET = 24  # the most rows that one bucket yields from a chunk
_MISSED = 0.01
_FILTER_BITS = 20

Columns = Sequence[Floats] | Floats


@dataclass(frozen=True, repr=False)
class Wanted:
    """Rows to look for, with a column for each link. A key cell may show either value."""

    original: Floats
    marked: Floats

    def __len__(self) -> int:
        return len(self.original)


@dataclass(frozen=True)
class _Cut:
    """One column, cut into buckets of a width (0: by grid point) at a random offset."""

    index: int
    width: float
    offset: float
    noise: Noise

    def buckets(self, columns: Columns) -> Floats:
        values = columns[self.index]
        if self.width:
            if self.noise.relative:
                values = np.arcsinh(values / (20 * self.noise.column.step))
            values = np.floor(values / self.width + self.offset)
        elif not self.noise.column.nominal:
            values = np.rint(values / self.noise.column.step)  # a change of unit leaves rounding errors
        return np.fmin(values, np.inf)


def _hash(cuts: Sequence[_Cut], columns: Columns) -> Hashes:
    state = np.zeros(len(columns[0]), np.uint64)
    for cut in cuts:
        state = mix(state, cut.buckets(columns))
    return state


def _collisions(hashes: Hashes) -> float:
    """The chance that two rows share a bucket. Taken at the typical row, since crowded buckets are cut short anyway."""
    counts = np.unique(hashes, return_counts=True)[1]
    return float(np.mean(np.minimum(np.repeat(counts, counts) - 1, 0.2 * len(hashes))) + 0.01) / len(hashes)


def _plan(wanted: Wanted, noises: Sequence[Noise], rows: int, most: int) -> list[list[_Cut]]:
    """Hashes, each on enough columns to leave few rows in a bucket, until a true pair is unlikely to escape all."""
    random = np.random.default_rng(most)
    sample = np.asfortranarray(wanted.original[evenly(len(wanted), 2500)])
    has_keys = ((wanted.original != wanted.marked) & ~np.isnan(wanted.marked)).any(axis=0)
    options = []
    for index, noise in enumerate(noises):
        blurred = not noise.column.nominal and noise.exact <= 0.9
        for width in [0.0, *(k * noise.size(0.7) for k in (2, 4, 8) if blurred)]:
            kept = noise.kept_together(width)
            told = -np.log(_collisions(_hash([_Cut(index, width, 0.5, noise)], sample.T)))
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
                state, found = mix(state, cuts[-1].buckets(sample.T)), found * kept
                if _collisions(state) * rows < 3 or _collisions(state) * len(sample) < 0.02:
                    break
        plans.append(cuts)
        missed *= 1 - min(found, 0.7)
    return plans


def _slots(hashes: Hashes) -> Ints:
    return (hashes >> np.uint64(64 - _FILTER_BITS)).view(np.int64)


class _Index:
    """The wanted rows under one hash, each with its key cells as they were and as marked."""

    def __init__(self, cuts: Sequence[_Cut], wanted: Wanted) -> None:
        self._cuts = cuts
        original, marked = _hash(cuts, wanted.original.T), _hash(cuts, wanted.marked.T)
        twice = np.flatnonzero(original != marked)
        hashes = np.append(original, marked[twice])
        order = np.argsort(hashes)
        self._rows, self._hashes = np.append(np.arange(len(wanted)), twice)[order], hashes[order]
        self._filter = np.zeros(1 << _FILTER_BITS, bool)  # rules out most suspect rows at one look
        self._filter[_slots(hashes)] = True

    def pairs(self, columns: Columns) -> Ints:
        """Each as wanted row * suspect rows + suspect row."""
        hashes = _hash(self._cuts, columns)
        near = np.flatnonzero(self._filter.take(_slots(hashes)))
        near = near[np.argsort(hashes[near])]
        near = near[place_in_run(hashes[near]) < _BUCKET]
        first, last = (np.searchsorted(self._hashes, hashes[near], side) for side in ("left", "right"))
        entries = np.repeat(np.arange(len(near)), last - first)
        return np.asarray(self._rows[first[entries] + place_in_run(entries)] * len(hashes) + near[entries])


class Buckets:
    """The wanted rows under at most `hashes` hashes, chosen for a suspect of this many `rows`."""

    def __init__(self, wanted: Wanted, noises: Sequence[Noise], rows: int, hashes: int) -> None:
        self._indexes = [_Index(cuts, wanted) for cuts in _plan(wanted, noises, rows, hashes)]

    def pairs(self, columns: Columns) -> tuple[Ints, Ints]:
        """Wanted rows, and the suspect rows that share a bucket with them. Each pair comes once, in order."""
        pairs = np.sort(np.concatenate([np.empty(0, np.int64), *(index.pairs(columns) for index in self._indexes)]))
        return np.divmod(pairs[np.diff(pairs, prepend=-1) != 0], len(columns[0]))
