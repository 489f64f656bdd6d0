"""What is stored beside each segment of a large codebook, so that tracing can leave most segments shut.

The synopsis has each column's range, and fingerprints of the values that single rows out. The sample has one row in 32.
Both are sealed under the master key, as their segment is.
"""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from tabularmark_core import keyed
from tabularmark_core.arrays import Bools, Floats, mix
from tabularmark_core.codebook.kept import KeptRows
from tabularmark_core.codebook.segments import pack, pack_rows, unpack, unpack_rows
from tabularmark_core.tables.naming import renamed

Fingerprints = NDArray[np.uint32]  # at 32 bits, a teaser opens one segment in 70 for nothing

# What follows a segment's name in the names of its two companions.
SYNOPSIS = ".synopsis"
SAMPLE = ".sample"
SAMPLED = 1 / 32  # the share of a segment's rows that its sample has

_FINGERPRINT_KEY = keyed.derive(b"", "synopsis")
_RARE_COLUMNS = 2  # so that a leak without its ids is found as quickly. Each adds up to 4% to the vault
_MOST_ROWS_FOR_A_VALUE = 50  # on average, in a column that counts as rare
_MOST_COLUMNS_IN_A_KEY = 8
_NEARLY_UNIQUE = 0.99  # distinct values for each row, with which a key singles rows out


def fingerprints(rows: Floats) -> Fingerprints:
    """Returns a 32-bit digest of each row of an array of shape (rows, columns)."""
    return (keyed.digest_rows(_FINGERPRINT_KEY, rows)[:, 0] >> np.uint64(32)).astype(np.uint32)


def _keys(kept: KeptRows) -> Iterator[tuple[int, ...]]:
    """Yields the rarest unmarked columns, each alone, and then as many together as it takes to single a row out."""
    cells = np.fmin(kept.rows, np.inf).T
    count = len(kept.rows)
    distinct = {column: len(np.unique(cells[column])) for column in np.flatnonzero(~kept.has_keys).tolist()}
    rarest = sorted(distinct, key=lambda column: -distinct[column])[:_MOST_COLUMNS_IN_A_KEY]
    for column in rarest[:_RARE_COLUMNS]:
        if distinct[column] * _MOST_ROWS_FOR_A_VALUE >= count:
            yield (column,)
    hashes = np.zeros(count, np.uint64)
    for used, column in enumerate(rarest, 1):
        hashes = mix(hashes, cells[column])
        if len(np.unique(hashes)) >= _NEARLY_UNIQUE * count:
            yield tuple(rarest[:used])
            return


def _pack_fingerprints(ascending: Fingerprints) -> NDArray[np.uint8]:
    """Returns their differences as four planes of like bytes, of shape (4, n). The upper planes are nearly empty."""
    return np.diff(ascending, prepend=np.uint32(0)).astype("<u4").view(np.uint8).reshape(-1, 4).T


def _unpack_fingerprints(planes: NDArray[np.uint8]) -> Fingerprints:
    return np.asarray(planes.T.copy().view("<u4")[:, 0].cumsum(dtype=np.uint32))


@dataclass(frozen=True, repr=False)
class Synopsis:
    """One segment's ranges and fingerprints, which tell whether a suspect's rows can be in it."""

    is_caseless: bool  # it is of the rows without their letter case
    ranges: Mapping[str, tuple[float, float]]  # of each column, as it is and as marked
    keys: Mapping[tuple[str, ...], NDArray[np.uint8]]  # by their columns, the packed fingerprints of all rows

    @classmethod
    def of(cls, kept: KeptRows) -> "Synopsis":
        kept = kept.without_case()
        ranges = {}
        for name, original, marked in zip(kept.names, kept.rows.T, kept.marked, strict=True):
            cells = np.append(original, marked)
            ranges[name] = (float(np.fmin.reduce(cells)), float(np.fmax.reduce(cells)))
        keys = {}
        for columns in _keys(kept):
            names = tuple(kept.names[column] for column in columns)
            keys[names] = _pack_fingerprints(np.unique(fingerprints(kept.rows[:, columns])))
        return cls(kept.caseless is not None, ranges, keys)

    def has(self, key: tuple[str, ...], wanted: Fingerprints) -> Bools:
        """Returns, for each wanted fingerprint, whether a row of the segment has it in the columns of `key`."""
        held = _unpack_fingerprints(self.keys[key])
        return np.asarray(held.take(np.searchsorted(held, wanted), mode="clip") == wanted)

    def packed(self) -> bytes:
        header = {"caseless": self.is_caseless, "ranges": self.ranges, "keys": list(self.keys)}
        return pack(header, {str(number): planes for number, planes in enumerate(self.keys.values())})

    @classmethod
    def unpacked(cls, stored: bytes, renames: Mapping[str, str] | None = None) -> "Synopsis":
        header, arrays = unpack(stored)
        keys = [tuple(renamed(key, renames or {})) for key in header["keys"]]
        ranges = dict(zip(renamed(header["ranges"], renames or {}), header["ranges"].values(), strict=True))
        return cls(header["caseless"], ranges, dict(zip(keys, arrays.values(), strict=True)))


def companions(name: str, segment: bytes) -> dict[str, bytes]:
    """Returns a segment's synopsis and sample, by their names."""
    kept = unpack_rows(segment)
    drawn = np.flatnonzero(kept.lots < SAMPLED)
    return {name + SYNOPSIS: Synopsis.of(kept).packed(), name + SAMPLE: pack_rows(kept.take(drawn), drawn=drawn)}


def segment_of(name: str) -> str:
    """Returns the name of the segment that a synopsis or a sample belongs to, and any other name unchanged."""
    return name.removesuffix(SYNOPSIS).removesuffix(SAMPLE)
