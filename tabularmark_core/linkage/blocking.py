"""Blocking: finds the pairs of a suspect row and a kept row that are worth comparing, without trying all pairs.

It takes several passes, as locality-sensitive hashing does. Each pass hashes rows on a few columns, and pairs those in
one bucket. A noised column is first cut into intervals that are wider than most of its errors. A true pair that one
hash parts is likely to meet under another.

The pairs are then scored as in the Fellegi-Sunter model, by a sum of log-likelihoods over the columns. Only the side of
true matches (m) is modelled here. `calibration` measures how well other rows score (u).
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np

from tabularmark_core.arrays import Bools, Floats, Hashes, Ints, mix, place_in_run, spans
from tabularmark_core.codebook.kept import KeptRows
from tabularmark_core.linkage.mapping import ColumnMapping
from tabularmark_core.linkage.noise import SMALLEST_SCALE, Noise
from tabularmark_core.linkage.reference import Reference

_BUCKET = 24  # the most rows of one release that a bucket yields; fuller ones hold rows that cannot be told apart
_RIVAL_NATS = 7.0  # a row that fits this much worse than the best one is a thousand times less likely, and is dropped

_PLANNING_ROWS = 2500  # the kept rows on which hashes are tried out
_MISSED = 0.01  # the share of true pairs that may escape all hashes
# Chance pairs that one hash may yield. More means fewer columns in a hash, and so fewer true pairs lost to noise.
_CHANCE_PAIRS = 30_000
_CHANCE_PAIRS_FOR_A_ROW = (0.03, 3.0)  # the fewest and the most, whatever the suspect's size
_CROWDED_BUCKET = 0.1  # of the rows. A row's chance pairs count only up to this, since buckets are cut short anyway
_MOSTLY_EXACT = 0.9  # a column with a greater share of exact cells is not cut into intervals
_USUAL_ERROR = 0.7  # a column's usual error is the one that this share of its cells stay under
_WIDTHS = (2, 4, 8)  # of an interval, in usual errors
_LEAST_RECALL = 0.05  # a way to cut a column that keeps fewer true pairs together is never used
_JITTER = 0.6  # the deviation of the log of a random factor on each column's worth, which makes the hashes differ
_SURE_RECALL = 0.97  # a selective hash on unmarked columns is sure if it keeps over this share of true pairs together
_MISSED_BY_A_SURE_HASH = 0.03
_MOST_CREDITED_RECALL = 0.7  # for any other hash

Columns = Sequence[Floats]  # some rows' cells in the source's terms: an array for each used column of a mapping


@dataclass(frozen=True)
class Effort:
    """How hard a search tries."""

    hashes: int  # the most blocking passes; each makes it likelier that a disturbed row is found
    calibration: int  # the most probes; more tell smaller chances from zero
    doubts_mapping: bool  # if so, no column is relied on, and pairs that fit badly are kept to learn from


GLANCE = Effort(hashes=4, calibration=500, doubts_mapping=True)
EXPLORE = Effort(hashes=12, calibration=2000, doubts_mapping=True)
FINAL = Effort(hashes=40, calibration=6000, doubts_mapping=False)


@dataclass(frozen=True, repr=False)
class Pairs:
    """Looked-up rows, each with the kept rows that it could be, best first. The arrays have the shape (pairs,)."""

    numbers: Ints  # the looked-up rows
    rows: Ints  # the kept rows
    scores: Floats  # log-likelihoods; 0 is a perfect fit

    def __len__(self) -> int:
        return len(self.rows)

    def __getitem__(self, index: Ints | Bools) -> "Pairs":
        return Pairs(self.numbers[index], self.rows[index], self.scores[index])

    @staticmethod
    def joined(parts: Iterable["Pairs"]) -> "Pairs":
        parts = list(parts)
        return Pairs(
            np.concatenate([part.numbers for part in parts]),
            np.concatenate([part.rows for part in parts]),
            np.concatenate([part.scores for part in parts]),
        )

    @property
    def is_best(self) -> Bools:
        """For each pair, whether it is the first of its looked-up row."""
        return np.asarray(np.diff(self.numbers, prepend=-1) != 0)

    @property
    def group(self) -> Ints:
        """For each pair, the place of its looked-up row among those that have any."""
        return np.asarray(self.is_best.cumsum() - 1)


def leading(pairs: Pairs) -> Pairs:
    """Returns each looked-up row's best pair and those that fit nearly as well, ordered by row and then by score."""
    best_scores = np.full(pairs.numbers.max(initial=0) + 1, -np.inf)
    np.maximum.at(best_scores, pairs.numbers, pairs.scores)
    pairs = pairs[np.flatnonzero(pairs.scores >= best_scores[pairs.numbers] - _RIVAL_NATS)]
    is_in_order = (np.diff(pairs.numbers) > 0).all()
    return pairs if is_in_order else pairs[np.lexsort((-pairs.scores, pairs.numbers))]


@dataclass(frozen=True)
class _BlockingKey:
    """One column's part in a hash."""

    index: int  # among the mapping's used columns
    width: float  # of the intervals that its values are cut into; 0 takes them as they are
    offset: float  # of those intervals, as a share of the width
    noise: Noise

    def buckets(self, columns: Columns) -> Floats:
        """Returns each row's value or interval in this column. All empty cells share one."""
        values = columns[self.index]
        if self.width:
            if self.noise.relative:  # on a logarithmic scale, such errors have one size everywhere
                values = np.arcsinh(values / (SMALLEST_SCALE * self.noise.column.step))
            values = np.floor(values / self.width + self.offset)
        elif not self.noise.column.nominal:
            values = np.rint(values / self.noise.column.step)  # a change of unit leaves rounding errors
        return np.fmin(values, np.inf)


@dataclass(frozen=True)
class _KeyOption:
    """One way to cut one column into buckets."""

    index: int
    width: float
    recall: float  # the share of true pairs that it keeps in one bucket
    worth: float  # the nats by which it thins chance pairs out, for each nat by which it thins true ones out


def _hash(keys: Sequence[_BlockingKey], columns: Columns) -> Hashes:
    state = np.zeros(len(columns[0]), np.uint64)
    for key in keys:
        state = mix(state, key.buckets(columns))
    return state


def _collision_rate(hashes: Hashes) -> float:
    """Estimates the chance that two rows share a bucket, as the share of the pairs among these rows that do."""
    earlier_in_bucket = np.minimum(place_in_run(np.sort(hashes)), _CROWDED_BUCKET * len(hashes))
    return float(2 * earlier_in_bucket.sum()) / len(hashes) ** 2


def _key_options(noises: Sequence[Noise], sample: Columns, wanted_rate: float) -> list[_KeyOption]:
    """Returns each useful way to cut each column. None gets credit for a collision rate under `wanted_rate`."""
    options = []
    for index, noise in enumerate(noises):
        widths = [0.0]
        if not noise.column.nominal and noise.exact <= _MOSTLY_EXACT:
            widths += [times * noise.size(_USUAL_ERROR) for times in _WIDTHS]
        for width in widths:
            recall = noise.kept_together(width)
            if recall > _LEAST_RECALL:
                rate = _collision_rate(_hash([_BlockingKey(index, width, 0.5, noise)], sample))
                nats = -np.log(max(rate, wanted_rate))
                options.append(_KeyOption(index, width, recall, worth=nats / (0.12 - np.log(recall))))
    return options


def _columns_to_leave_out(has_keys: Bools, doubts_mapping: bool) -> list[list[int]]:
    """Returns the columns that each hash in turn goes without.

    Marked columns are left out of some hashes, in case a key cell holds neither of its values. While the mapping is in
    doubt, so are the first columns, which are the most telling and may be more disturbed than is known.
    """
    marked = np.flatnonzero(has_keys).tolist()
    if doubts_mapping:
        return [marked, [0, 1], [0], [], [1], [0, 2], [2], [1, 2], [3], [*marked, 0], [0, 1, 2], [4]]
    left_out = [marked, []]
    if len(marked) > 1:
        left_out += [[column] for column in marked]
    return left_out


def _plan_one_hash(
    options: Sequence[_KeyOption],
    noises: Sequence[Noise],
    sample: Columns,
    wanted_rate: float,
    random: np.random.Generator,
) -> tuple[list[_BlockingKey], float, float]:
    """Takes columns greedily until chance pairs are rare enough. Returns their keys, recall and collision rate."""
    worth = [option.worth * random.lognormal(0, _JITTER) for option in options]
    keys: list[_BlockingKey] = []
    hashes = np.zeros(len(sample[0]), np.uint64)
    recall = 1.0
    rate = 1.0
    for place in np.argsort(worth)[::-1]:
        option = options[place]
        if rate > wanted_rate and all(key.index != option.index for key in keys):
            key = _BlockingKey(option.index, option.width, random.random(), noises[option.index])
            hashes_with_key = mix(hashes, key.buckets(sample))
            rate_with_key = _collision_rate(hashes_with_key)
            if rate_with_key < rate:  # a column that parts no rows would only cost time, and lose disturbed ones
                keys.append(key)
                hashes = hashes_with_key
                recall *= option.recall
                rate = rate_with_key
    return keys, recall, rate


def _plan_hashes(
    noises: Sequence[Noise], sample: Columns, has_keys: Bools, wanted_rate: float, effort: Effort
) -> list[list[_BlockingKey]]:
    """Returns the keys of each hash. Hashes are added until a true pair is unlikely to escape them all."""
    random = np.random.default_rng(effort.hashes)
    options = _key_options(noises, sample, wanted_rate)
    left_out_by_turn = _columns_to_leave_out(has_keys, effort.doubts_mapping)
    plans: list[list[_BlockingKey]] = []
    missed = 1.0
    while options and len(plans) < effort.hashes and (effort.doubts_mapping or missed > _MISSED):
        left_out = left_out_by_turn[len(plans) % len(left_out_by_turn)]
        usable = [option for option in options if option.index not in left_out] or options
        keys, recall, rate = _plan_one_hash(usable, noises, sample, wanted_rate, random)
        plans.append(keys)
        if recall > _SURE_RECALL and rate <= wanted_rate and not any(has_keys[key.index] for key in keys):
            missed *= _MISSED_BY_A_SURE_HASH
        else:
            missed *= 1 - min(recall, _MOST_CREDITED_RECALL)
    return plans


class Blocking:
    """The hashes that are chosen for looking so many suspect rows up among so many of the reference's kept rows."""

    def __init__(
        self, reference: Reference, mapping: ColumnMapping, suspect_count: int, kept_count: int, effort: Effort
    ) -> None:
        self.noises = mapping.noises
        self.sources = [column.source for column in mapping.used]
        self.bucket_size = round(_BUCKET * reference.generations)
        rows = reference.pick(_PLANNING_ROWS)
        sample = [reference.original[rows, source] for source in self.sources]
        wanted_rate = float(np.clip(_CHANCE_PAIRS / suspect_count, *_CHANCE_PAIRS_FOR_A_ROW)) / kept_count
        self.plans = _plan_hashes(self.noises, sample, reference.has_keys[self.sources], wanted_rate, effort)


class _HashTable:
    """The kept rows under one hash. A key row is entered as it was, and again as marked if that is another bucket."""

    def __init__(self, keys: Sequence[_BlockingKey], original: Columns, marked: Columns, bucket_size: int) -> None:
        self._keys = keys
        hashes = _hash(keys, original)
        rows = np.arange(len(hashes), dtype=np.int32)
        if any(original[key.index] is not marked[key.index] for key in keys):
            as_marked = _hash(keys, marked)
            moved = np.flatnonzero(as_marked != hashes)
            hashes = np.append(hashes, as_marked[moved])
            rows = np.append(rows, rows[moved])
        order = np.argsort(hashes)
        hashes = hashes[order]
        self._rows = rows[order]

        starts = np.flatnonzero(place_in_run(hashes) == 0)
        self._hashes = hashes[starts]  # one for each bucket
        self._starts = starts.astype(np.int32)
        self._counts = np.minimum(np.diff(starts, append=len(hashes)), bucket_size).astype(np.int32)

        # The leading bits of a hash rule most rows out at one look.
        slot_bits = (8 * len(starts)).bit_length()
        self._shift = np.uint64(64 - slot_bits)
        self._is_taken = np.zeros(1 << slot_bits, bool)
        self._is_taken[self._slots(self._hashes)] = True

    def _slots(self, hashes: Hashes) -> Ints:
        return (hashes >> self._shift).view(np.int64)

    def look_up(self, columns: Columns) -> Ints:
        """Returns each pair as one number: the looked-up row in its upper half, and the kept row in its lower."""
        hashes = _hash(self._keys, columns)
        possible = np.flatnonzero(self._is_taken.take(self._slots(hashes)))
        possible = possible[np.argsort(hashes[possible])]  # searching in order is several times faster
        buckets = np.minimum(np.searchsorted(self._hashes, hashes[possible]), len(self._hashes) - 1)
        counts = np.where(self._hashes[buckets] == hashes[possible], self._counts[buckets], 0)
        rows = self._rows[spans(self._starts[buckets].astype(np.int64), counts)]
        return np.asarray(np.repeat(possible, counts) << 32 | rows)


class BlockingIndex:
    """Some kept rows, indexed under each hash of a `Blocking`."""

    def __init__(self, blocking: Blocking, kept: KeptRows) -> None:
        self._noises = blocking.noises
        self.marked = [kept.marked[source] for source in blocking.sources]
        # A column without key cells is the very same array in both lists, which spares hashing it twice.
        self.original = [
            kept.rows[:, source] if kept.has_keys[source] else marked
            for source, marked in zip(blocking.sources, self.marked, strict=True)
        ]
        self._tables = [_HashTable(keys, self.original, self.marked, blocking.bucket_size) for keys in blocking.plans]

    def candidates(self, columns: Columns) -> tuple[Ints, Ints]:
        """Returns the rows of `columns` and the kept rows that share a bucket. Each pair comes once."""
        packed = np.sort(np.concatenate([np.empty(0, np.int64), *(table.look_up(columns) for table in self._tables)]))
        packed = packed[np.diff(packed, prepend=-1) != 0]
        return packed >> 32, packed & 0xFFFFFFFF

    def compare(self, columns: Columns, numbers: Ints, rows: Ints, floor: float = -np.inf) -> Pairs:
        """Scores these pairs a column at a time, and drops each as soon as it falls under `floor`."""
        pairs = Pairs(numbers, rows, np.zeros(len(rows)))
        for noise, original, marked, column in zip(self._noises, self.original, self.marked, columns, strict=True):
            kept_cells = original[pairs.rows]
            seen = column[pairs.numbers]
            differing = np.flatnonzero(kept_cells != seen)
            if differing.size:
                marked_cells = marked[pairs.rows[differing]]
                pairs.scores[differing] += noise.log_fit(kept_cells[differing], marked_cells, seen[differing])
                is_alive = pairs.scores >= floor
                if not is_alive.all():
                    pairs = pairs[np.flatnonzero(is_alive)]
        return pairs
