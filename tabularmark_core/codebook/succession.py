"""Lines the columns of a dataset's releases up, so that tracing sees one table however they were called."""

from collections.abc import Callable, Sequence

import numpy as np

from tabularmark_core.arrays import Floats
from tabularmark_core.codebook.segments import SegmentIndex
from tabularmark_core.tables.naming import Naming, renamed

_MOST_APART = 0.2  # of two distribution functions. A few hundred kept rows of one column stay well within that


def _distance(one: Floats, other: Floats) -> float:
    """Kolmogorov and Smirnov's."""
    one, other = np.sort(np.fmin(one, np.inf)), np.sort(np.fmin(other, np.inf))
    values = np.append(one, other)
    shares = np.searchsorted(one, values, "right") / len(one), np.searchsorted(other, values, "right") / len(other)
    return float(np.abs(shares[0] - shares[1]).max())


def _successors(gone: dict[str, Floats], come: dict[str, Floats]) -> dict[str, str]:
    """Pairs columns that went with those that came in their place, if they have the same values."""
    pairs: dict[str, str] = {}
    for distance, old, new in sorted((_distance(gone[old], come[new]), old, new) for old in gone for new in come):
        if distance <= _MOST_APART and old not in pairs and new not in pairs.values():
            pairs[old] = new
    return pairs


def lined_up(
    indexes: Sequence[SegmentIndex], naming: Naming, cells_of: Callable[[str], Floats]
) -> list[dict[str, str]]:
    """Returns, for each release, what its columns are called under `naming`, where that differs.

    Version 0.2.0 recorded no rename. So a column that went when one with the same values came is taken for that one.
    `cells_of` reads a segment.
    """
    renames = [naming.since(index.metadata.naming) for index in indexes]

    def columns_only_in(release: int, other: int) -> list[str]:
        theirs = set(renamed(indexes[other].metadata.names, renames[other]))
        return [name for name in renamed(indexes[release].metadata.names, renames[release]) if name not in theirs]

    def cells(release: int, wanted: Sequence[str]) -> dict[str, Floats]:
        sizes, names = indexes[release].row_segments, renamed(indexes[release].metadata.names, renames[release])
        rows = cells_of(max(sizes, key=sizes.__getitem__))
        return {name: rows[:, names.index(name)] for name in wanted}

    for later in range(len(indexes) - 1, 0, -1):
        earlier = later - 1
        if indexes[earlier].metadata.names == indexes[later].metadata.names:
            if indexes[earlier].metadata.renamed == indexes[later].metadata.renamed:
                renames[earlier] = renames[later]
            continue
        gone, come = columns_only_in(earlier, later), columns_only_in(later, earlier)
        if gone and come and indexes[earlier].row_segments and indexes[later].row_segments:
            pairs = _successors(cells(earlier, gone), cells(later, come))
            names = indexes[earlier].metadata.names
            renames[earlier] = dict(zip(names, renamed(renamed(names, renames[earlier]), pairs), strict=True))
    return renames
