"""Data skipping: tells from their synopses which segments of a large codebook are worth opening for a suspect.

A synopsis has the ranges of a segment's columns, and fingerprints of a few keys: each of its two rarest columns, and a
set of columns that singles its rows out. A segment without a synopsis is never ruled out.
"""

from collections.abc import Sequence
from functools import cache

import numpy as np

from tabularmark_core.arrays import Bools, Floats, Ints
from tabularmark_core.codebook.stored import StoredHistory
from tabularmark_core.codebook.synopsis import Fingerprints, Synopsis, fingerprints
from tabularmark_core.linkage.mapping import ColumnMapping
from tabularmark_core.tables.cells.values import numbers_only

_WITHIN = 0.99  # the share of a column's errors that a segment's range is widened for
_FEW_BLANKS = 0.01  # with more of its cells emptied, a column's fingerprints would rule out rows that do match


def by_shared_values(stored: StoredHistory, suspect_rows: Floats) -> tuple[Ints, int]:
    """Returns all segments, likeliest first, and how many of them may share rare values with these suspect rows.

    A value counts for 1 / n in each of the n segments that have it, in whichever of the suspect's columns it stands.
    """
    values = np.unique(suspect_rows[~np.isnan(suspect_rows)])
    wanted = np.unique(fingerprints(values[:, None]))
    shared_by_segment = [_shared_values(synopsis, wanted) for synopsis in stored.synopses()]
    known = [shared for shared in shared_by_segment if shared is not None]
    holders = np.bincount(np.concatenate([np.empty(0, np.int64), *known]))
    worth = np.array([1.0 if shared is None else float(np.sum(1 / holders[shared])) for shared in shared_by_segment])
    # Equals are taken from all over the table, where a slice of it is met sooner than from the top.
    order = np.lexsort((np.random.default_rng(0).random(len(worth)), -worth))
    return order, int(np.count_nonzero(worth))


def _shared_values(synopsis: Synopsis | None, wanted: Fingerprints) -> Ints | None:
    """Returns the places of the `wanted` values that a segment's rarest columns have, or None if that is not known."""
    if not synopsis:
        return None
    hits = [synopsis.has(key, wanted) for key in synopsis.keys if len(key) == 1]
    return np.flatnonzero(np.any(hits, axis=0)) if hits else None


def that_can_match(stored: StoredHistory, mapping: ColumnMapping, suspect_rows: Floats) -> Ints:
    """Returns the segments in whose ranges one of these suspect rows lies, with a key that the segment has."""
    names = [stored.names[column.source] for column in mapping.used]
    cells = dict(zip(names, mapping.read(suspect_rows), strict=True))
    exact_names = set()  # of the columns whose fingerprints can be compared
    numbers = {}
    slack = {}
    for name, column, noise in zip(names, mapping.used, mapping.noises, strict=True):
        if not (column.converted or noise.changed or noise.blank > _FEW_BLANKS):
            exact_names.add(name)
        if not noise.column.nominal:
            numbers[name] = numbers_only(cells[name])
            slack[name] = noise.size(_WITHIN) * noise.scale(numbers[name])

    @cache
    def fingerprints_of(key: Sequence[str]) -> Fingerprints:
        return fingerprints(np.column_stack([cells[name] for name in key]))

    def could_be_in(synopsis: Synopsis) -> Bools:
        possible = np.ones(len(suspect_rows), bool)
        for name in numbers.keys() & synopsis.ranges.keys():
            low, high = synopsis.ranges[name]
            possible &= ~((numbers[name] < low - slack[name]) | (numbers[name] > high + slack[name]))
        for key in synopsis.keys:
            if exact_names.issuperset(key) and possible.any():
                possible[possible] = synopsis.has(key, fingerprints_of(key)[possible])
        return possible

    return np.flatnonzero([synopsis is None or bool(could_be_in(synopsis).any()) for synopsis in stored.synopses()])
