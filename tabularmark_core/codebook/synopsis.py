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

Fingerprints = NDArray[np.uint32]  # a teaser opens one segment in 70 for nothing

SYNOPSIS, SAMPLE = ".synopsis", ".sample"  # what follows their segment's name
SAMPLED = 1 / 32

_KEY = keyed.derive(b"", "synopsis")
_RARE_COLUMNS = 2  # so that a leak without its ids is found as quickly. Each adds up to 4% to the vault
_MOST_ALIKE = 50  # rows for each value of a column that is rare
_MOST_IN_A_KEY, _NEARLY_ALL = 8, 0.99


def fingerprints(rows: Floats) -> Fingerprints:
    return (keyed.digest_rows(_KEY, rows)[:, 0] >> np.uint64(32)).astype(np.uint32)


def _keys(kept: KeptRows) -> Iterator[tuple[int, ...]]:
    """The rarest unmarked columns, each alone. Then as many together as single a row out, unless one does."""
    cells, count = np.fmin(kept.rows, np.inf).T, len(kept.rows)
    distinct = {at: len(np.unique(cells[at])) for at in np.flatnonzero(~kept.has_keys).tolist()}
    rarest = sorted(distinct, key=lambda at: -distinct[at])[:_MOST_IN_A_KEY]
    yield from ((at,) for at in rarest[:_RARE_COLUMNS] if distinct[at] * _MOST_ALIKE >= count)
    hashes = np.zeros(count, np.uint64)
    for used, at in enumerate(rarest, 1):
        if len(np.unique(hashes := mix(hashes, cells[at]))) >= _NEARLY_ALL * count:
            yield tuple(rarest[:used])
            return


def _packed(ascending: Fingerprints) -> NDArray[np.uint8]:
    """As differences, in planes of like bytes, of which the upper ones are nearly empty."""
    return np.diff(ascending, prepend=np.uint32(0)).astype("<u4").view(np.uint8).reshape(-1, 4).T


@dataclass(frozen=True, repr=False)
class Synopsis:
    is_caseless: bool  # it is of the rows without their letter case
    ranges: Mapping[str, tuple[float, float]]  # of each column, as it is and as marked
    keys: Mapping[tuple[str, ...], NDArray[np.uint8]]  # by their columns, the packed fingerprints of all rows

    @classmethod
    def of(cls, kept: KeptRows) -> "Synopsis":
        kept = kept.without_case()
        cells = (np.append(*own) for own in zip(kept.rows.T, kept.marked, strict=True))
        ranges = [(float(np.fmin.reduce(own)), float(np.fmax.reduce(own))) for own in cells]
        keys = {
            tuple(kept.names[at] for at in key): _packed(np.unique(fingerprints(kept.rows[:, key])))
            for key in _keys(kept)
        }
        return cls(kept.caseless is not None, dict(zip(kept.names, ranges, strict=True)), keys)

    def has(self, key: tuple[str, ...], wanted: Fingerprints) -> Bools:
        own = self.keys[key].T.copy().view("<u4")[:, 0].cumsum(dtype=np.uint32)
        return np.asarray(own.take(np.searchsorted(own, wanted), mode="clip") == wanted)

    def packed(self) -> bytes:
        header = {"caseless": self.is_caseless, "ranges": self.ranges, "keys": list(self.keys)}
        return pack(header, {str(number): own for number, own in enumerate(self.keys.values())})

    @classmethod
    def unpacked(cls, stored: bytes, renames: Mapping[str, str] | None = None) -> "Synopsis":
        header, arrays = unpack(stored)
        keys = [tuple(renamed(key, renames or {})) for key in header["keys"]]
        ranges = dict(zip(renamed(header["ranges"], renames or {}), header["ranges"].values(), strict=True))
        return cls(header["caseless"], ranges, dict(zip(keys, arrays.values(), strict=True)))


def companions(name: str, segment: bytes) -> dict[str, bytes]:
    """A segment's synopsis and sample, by their names."""
    drawn = np.flatnonzero((kept := unpack_rows(segment)).lots < SAMPLED)
    return {name + SYNOPSIS: Synopsis.of(kept).packed(), name + SAMPLE: pack_rows(kept.take(drawn), drawn=drawn)}


def segment_of(name: str) -> str:
    """The one that a synopsis or a sample belongs to. Any other name is its own."""
    return name.removesuffix(SYNOPSIS).removesuffix(SAMPLE)
