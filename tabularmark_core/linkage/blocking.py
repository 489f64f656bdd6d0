"""Blocking: finds the pairs of a suspect row and a kept row that are worth comparing, without trying all pairs."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np

from tabularmark_core.arrays import Bools, Floats, Hashes, Ints, mix, place_in_run, spans
from tabularmark_core.codebook.kept import KeptRows
from tabularmark_core.linkage.mapping import ColumnMapping
from tabularmark_core.linkage.noise import Noise
from tabularmark_core.linkage.reference import Reference


@dataclass(frozen=True)
class Effort:
    hashes: int  # the most; each makes it likelier that a disturbed row is found
    calibration: int  # more tell smaller chances from zero
    doubts_mapping: bool  # if so, no column is relied on, and pairs that fit badly are kept to learn from


GLANCE = Effort(4, 500, doubts_mapping=True)
EXPLORE = Effort(12, 2000, doubts_mapping=True)
FINAL = Effort(40, 6000, doubts_mapping=False)


_BUCKET = 24  # the most rows of one release that a bucket yields; fuller ones hold rows that cannot be told apart
_MISSED = 0.01  # the share of true pairs that may escape all hashes
# Chance pairs that one hash may yield. More means fewer columns in a hash, and so fewer true pairs lost to noise.
_CHANCE_PAIRS, _CHANCE_PAIRS_FOR_A_ROW = 30_000, (0.03, 3.0)
_PLANNING_ROWS = 2500
RIVAL_NATS = 7.0  # a row that fits this much worse than the best one is a thousand times less likely, and is dropped

Columns = Sequence[Floats]


@dataclass(frozen=True, repr=False)
class Pairs:
    """Rows that were looked up, each with the kept rows that it could be, best first."""

    numbers: Ints
    rows: Ints
    scores: Floats  # log-likelihoods; 0 is a perfect fit

    def __len__(self) -> int:
        return len(self.rows)

    def __getitem__(self, index: Ints | Bools) -> "Pairs":
        return Pairs(self.numbers[index], self.rows[index], self.scores[index])

    @staticmethod
    def joined(parts: Iterable["Pairs"]) -> "Pairs":
        return Pairs(*map(np.concatenate, zip(*((own.numbers, own.rows, own.scores) for own in parts), strict=True)))

    @property
    def is_best(self) -> Bools:
        return np.asarray(np.diff(self.numbers, prepend=-1) != 0)

    @property
    def group(self) -> Ints:
        """For each pair, the place of its looked-up row among those that have any."""
        return np.asarray(self.is_best.cumsum() - 1)


@dataclass(frozen=True)
class _BlockingKey:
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


def _hash(keys: Sequence[_BlockingKey], columns: Columns) -> Hashes:
    state = np.zeros(len(columns[0]), np.uint64)
    for key in keys:
        state = mix(state, key.buckets(columns))
    return state


def _collisions(hashes: Hashes) -> float:
    """The chance that two rows share a bucket. Crowded buckets count for less, since they are cut short anyway."""
    return float(2 * np.minimum(place_in_run(np.sort(hashes)), 0.1 * len(hashes)).sum()) / len(hashes) ** 2


def _options(noises: Sequence[Noise], sample: Columns, rare: float) -> list[tuple[int, float, float, float]]:
    """Each way to cut each column: its index, the width, the share of true pairs that it keeps, and its worth."""
    options = []
    for index, noise in enumerate(noises):
        blurred = not noise.column.nominal and noise.exact <= 0.9
        for width in [0.0, *(k * noise.size(0.7) for k in (2, 4, 8) if blurred)]:
            if (kept := noise.kept_together(width)) > 0.05:
                told = -np.log(max(_collisions(_hash([_BlockingKey(index, width, 0.5, noise)], sample)), rare))
                options.append((index, width, kept, told / (0.12 - np.log(kept))))
    return options


def _plan(
    noises: Sequence[Noise], sample: Columns, has_keys: Bools, rare: float, most: int, explore: bool
) -> list[list[_BlockingKey]]:
    """Hashes, each on enough columns that chance pairs are `rare`, until a true pair is unlikely to escape all."""
    random, options = np.random.default_rng(most), _options(noises, sample, rare)
    # Marked columns are left out of some hashes, in case a key cell holds neither of its values.
    marked = np.flatnonzero(has_keys).tolist()
    left_out = [marked, [], *([column] for column in marked if len(marked) > 1)]
    if explore:  # so are the most telling ones, which may be more disturbed than is known
        left_out = [marked, [0, 1], [0], [], [1], [0, 2], [2], [1, 2], [3], [*marked, 0], [0, 1, 2], [4]]
    plans: list[list[_BlockingKey]] = []
    missed = 1.0
    while options and len(plans) < most and (explore or missed > _MISSED):
        usable = [option for option in options if option[0] not in left_out[len(plans) % len(left_out)]] or options
        worth = [value * random.lognormal(0, 0.6) for *_, value in usable]
        keys: list[_BlockingKey] = []
        state, found, collisions = np.zeros(len(sample[0]), np.uint64), 1.0, 1.0
        for index, width, kept, _ in (usable[k] for k in np.argsort(worth)[::-1]):
            if collisions > rare and all(own.index != index for own in keys):
                key = _BlockingKey(index, width, random.random(), noises[index])
                # A column that parts no rows would only cost time, and lose disturbed ones.
                if (fewer := _collisions(with_it := mix(state, key.buckets(sample)))) < collisions:
                    keys, state, found, collisions = [*keys, key], with_it, found * kept, fewer
        plans.append(keys)
        is_sure = found > 0.97 and collisions <= rare and not any(has_keys[key.index] for key in keys)
        missed *= 0.03 if is_sure else 1 - min(found, 0.7)
    return plans


class _Table:
    """The kept rows under one hash, each with its key cells as they were and as marked."""

    def __init__(self, keys: Sequence[_BlockingKey], original: Columns, marked: Columns, bucket: int) -> None:
        self._keys, hashes = keys, _hash(keys, original)
        rows = np.arange(len(hashes), dtype=np.int32)
        if any(original[key.index] is not marked[key.index] for key in keys):
            twice = np.flatnonzero((as_marked := _hash(keys, marked)) != hashes)
            hashes, rows = np.append(hashes, as_marked[twice]), np.append(rows, rows[twice])
        order = np.argsort(hashes)
        self._rows, hashes = rows[order], hashes[order]
        starts = np.flatnonzero(place_in_run(hashes) == 0)
        self._hashes, self._starts = hashes[starts], starts.astype(np.int32)
        self._counts = np.minimum(np.diff(starts, append=len(hashes)), bucket).astype(np.int32)
        self._shift = np.uint64(64 - (8 * len(starts)).bit_length())
        self._filter = np.zeros(1 << (64 - int(self._shift)), bool)  # rules out most rows at one look
        self._filter[self._slots(self._hashes)] = True

    def _slots(self, hashes: Hashes) -> Ints:
        return (hashes >> self._shift).view(np.int64)

    def look_up(self, columns: Columns) -> Ints:
        """Each pair as one number: the looked-up row in its upper half, and the kept row in its lower."""
        hashes = _hash(self._keys, columns)
        near = np.flatnonzero(self._filter.take(self._slots(hashes)))
        near = near[np.argsort(hashes[near])]  # searching in order is several times faster
        at = np.minimum(np.searchsorted(self._hashes, hashes[near]), len(self._hashes) - 1)
        counts = np.where(self._hashes[at] == hashes[near], self._counts[at], 0)
        return np.asarray(np.repeat(near, counts) << 32 | self._rows[spans(self._starts[at].astype(np.int64), counts)])


class Blocking:
    """The hashes that are chosen for looking this many `rows` up among so many of the reference's `kept` ones."""

    def __init__(self, reference: Reference, mapping: ColumnMapping, rows: int, kept: int, effort: Effort) -> None:
        self.noises, self.sources = mapping.noises, [column.source for column in mapping.used]
        self.bucket, some = round(_BUCKET * reference.generations), reference.pick(_PLANNING_ROWS)
        self.plans = _plan(
            self.noises,
            [reference.original[some, source] for source in self.sources],
            reference.has_keys[self.sources],
            float(np.clip(_CHANCE_PAIRS / rows, *_CHANCE_PAIRS_FOR_A_ROW)) / kept,
            effort.hashes,
            effort.doubts_mapping,
        )


class BlockingIndex:
    """Some kept rows under those hashes."""

    def __init__(self, blocking: Blocking, kept: KeptRows) -> None:
        self._noises, self.marked = blocking.noises, [kept.marked[source] for source in blocking.sources]
        self.original = [
            kept.rows[:, source] if kept.has_keys[source] else marked
            for source, marked in zip(blocking.sources, self.marked, strict=True)
        ]
        self._tables = [_Table(keys, self.original, self.marked, blocking.bucket) for keys in blocking.plans]

    def compare(self, columns: Columns, numbers: Ints, rows: Ints, floor: float = -np.inf) -> Pairs:
        """Scores these pairs, and drops each as soon as it falls under `floor`."""
        pairs = Pairs(numbers, rows, np.zeros(len(rows)))
        for noise, original, marked, column in zip(self._noises, self.original, self.marked, columns, strict=True):
            ours, theirs = original[pairs.rows], column[pairs.numbers]
            if (differ := np.flatnonzero(ours != theirs)).size:
                pairs.scores[differ] += noise.log_fit(ours[differ], marked[pairs.rows[differ]], theirs[differ])
                pairs = pairs if (alive := pairs.scores >= floor).all() else pairs[np.flatnonzero(alive)]
        return pairs

    def candidates(self, columns: Columns) -> tuple[Ints, Ints]:
        """The rows of `columns` and the kept rows that share a bucket. Each pair comes once."""
        found = np.sort(np.concatenate([np.empty(0, np.int64), *(table.look_up(columns) for table in self._tables)]))
        found = found[np.diff(found, prepend=-1) != 0]
        return found >> 32, found & 0xFFFFFFFF


def leading(pairs: Pairs) -> Pairs:
    """Each looked-up row's best pair and its rivals, in order."""
    best = np.full(pairs.numbers.max(initial=0) + 1, -np.inf)
    np.maximum.at(best, pairs.numbers, pairs.scores)
    pairs = pairs[np.flatnonzero(pairs.scores >= best[pairs.numbers] - RIVAL_NATS)]
    is_in_order = (np.diff(pairs.numbers) > 0).all()
    return pairs if is_in_order else pairs[np.lexsort((-pairs.scores, pairs.numbers))]
