"""Array types and the few array helpers that several stages share."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Ints = NDArray[np.int64]
Bools = NDArray[np.bool_]
Hashes = NDArray[np.uint64]
Blocks = NDArray[np.uint64]  # shape (n, 2): n values of 128 bits
Texts = NDArray[np.object_]  # each a str or None

STRING_TYPES = (pa.string(), pa.large_string())

_EVEN, _ODD = slice(0, None, 2), slice(1, None, 2)
HALVES = ((_EVEN, _ODD), (_ODD, _EVEN))  # for cross-fitting: each half of an array's items, with the other half


@dataclass(frozen=True, repr=False)
class Bits:
    """Which edits or rows a copy has, packed, as there may be millions of them and thousands of buyers."""

    packed: bytes
    count: int

    @classmethod
    def of(cls, chosen: Bools) -> "Bits":
        return cls(np.packbits(chosen).tobytes(), len(chosen))

    def unpacked(self) -> Bools:
        return np.unpackbits(np.frombuffer(self.packed, np.uint8), count=self.count).view(bool)


def evenly(count: int, most: int) -> Ints:
    """Returns up to `most` ascending indexes, spread evenly over range(count)."""
    return np.arange(count) if count <= most else np.arange(most) * count // most


def at_random(count: int, most: int) -> Ints:
    """Returns up to `most` distinct random indexes of range(count), the same each time."""
    return np.random.default_rng(0).choice(count, min(most, count), replace=False)


def place_in_run(ordered: NDArray[np.generic]) -> Ints:
    """Counts, for each item of a sorted array, the equal items before it: [5, 5, 7, 7, 7] gives [0, 1, 0, 1, 2]."""
    index = np.arange(len(ordered))
    starts = np.ones(len(ordered), bool)
    starts[1:] = ordered[1:] != ordered[:-1]
    return index - np.maximum.accumulate(np.where(starts, index, 0))


def spans(starts: Ints, counts: Ints) -> Ints:
    """Joins range(start, start + count) for each start and count: [3, 10] and [2, 3] give [3, 4, 10, 11, 12]."""
    return np.asarray(np.repeat(starts - (np.cumsum(counts) - counts), counts) + np.arange(counts.sum()))


def lookup(keys: NDArray[np.generic], wanted: NDArray[np.generic]) -> Ints:
    """Returns the first index in `keys` of each wanted item, or -1 where there is none."""
    if keys.dtype == wanted.dtype == np.uint64:  # for hashes, a hash table is five times as fast as sorting
        return np.array(pc.index_in(wanted.ravel(), pa.array(keys)).fill_null(-1), np.int64).reshape(wanted.shape)
    if not len(keys):
        return np.full(len(wanted), -1)
    order = np.argsort(keys, kind="stable")
    found = order[np.minimum(np.searchsorted(keys[order], wanted), len(keys) - 1)]
    return np.where(keys[found] == wanted, found, -1)


def is_among(hashes: Hashes, others: Hashes) -> Bools:
    """Says whether each hash is among the others. `np.isin` sorts both, which takes about four times as long."""
    return lookup(others, hashes) >= 0


def split_by_hash(hashes: Hashes, group_count: int) -> Iterator[tuple[int, Ints]]:
    """Yields each group that has any of the hashes, with their ascending indexes. Equal hashes share a group."""
    groups = hashes % np.uint64(group_count)
    order = np.argsort(groups, kind="stable")
    numbers, starts = np.unique(groups[order], return_index=True)
    return zip(numbers.tolist(), np.split(order, starts[1:]), strict=True)


def mix(state: Hashes, values: Floats) -> Hashes:
    """Folds a column of values into a hash for each row. It is for joins: not secret, and never stored."""
    mixed = (values + 0.0).view(np.uint64)  # adding zero turns -0.0 into 0.0
    mixed ^= state
    mixed *= np.uint64(0x9E3779B97F4A7C15)
    mixed ^= mixed >> np.uint64(29)
    return mixed


def row_hashes(rows: Floats) -> Hashes:
    """Returns a hash, shape (n,), of each of the rows, shape (n, columns)."""
    state = np.zeros(len(rows), np.uint64)
    for column in rows.T:
        state = mix(state, np.fmin(column, np.inf))  # one value for all the bit patterns of NaN
    return state
