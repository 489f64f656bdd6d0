"""Tells from their synopses which segments of a large codebook are worth opening for a suspect."""

from collections.abc import Sequence
from functools import cache

import numpy as np

from tabularmark_core.arrays import Bools, Floats, Ints
from tabularmark_core.codebook.stored import StoredHistory
from tabularmark_core.codebook.synopsis import Fingerprints, Synopsis, fingerprints
from tabularmark_core.linkage.mapping import ColumnMapping
from tabularmark_core.tables.cells.values import numbers_only

_WITHIN = 0.99  # the share of a column's errors that a segment's range is widened for
_FEW_BLANKS = 0.01


def by_shared_values(stored: StoredHistory, theirs: Floats) -> tuple[Ints, int]:
    """All segments, and how many may share rare values with these suspect rows. Those come first, likeliest first."""
    wanted = np.unique(fingerprints(np.unique(theirs[~np.isnan(theirs)])[:, None]))
    shared: list[Ints | None] = []
    for synopsis in stored.synopses():
        hits = [synopsis.has(key, wanted) for key in synopsis.keys if len(key) == 1] if synopsis else []
        shared.append(np.flatnonzero(np.any(hits, axis=0)) if hits else None)
    holders = np.bincount(np.concatenate([np.empty(0, np.int64), *(own for own in shared if own is not None)]))
    worth = np.array([1.0 if own is None else float(np.sum(1 / holders[own])) for own in shared])
    # Equals are taken from all over the table, where a slice of it is met sooner than from the top.
    order = np.lexsort((np.random.default_rng(0).random(len(worth)), -worth))
    return order, int(np.count_nonzero(worth))


def that_can_match(stored: StoredHistory, mapping: ColumnMapping, theirs: Floats) -> Ints:
    """The segments in whose ranges one of these suspect rows lies, with a key that the segment has."""
    names = [stored.names[column.source] for column in mapping.used]
    cells = dict(zip(names, mapping.read(theirs), strict=True))
    noises = dict(zip(names, mapping.noises, strict=True))
    exact = {
        name
        for name, column in zip(names, mapping.used, strict=True)
        if not (column.converted or noises[name].changed or noises[name].blank > _FEW_BLANKS)
    }
    numbers = {name: numbers_only(cells[name]) for name in names if not noises[name].column.nominal}
    slack = {name: noises[name].size(_WITHIN) * noises[name].scale(own) for name, own in numbers.items()}

    @cache
    def of_key(key: Sequence[str]) -> Fingerprints:
        return fingerprints(np.column_stack([cells[name] for name in key]))

    def could_be_in(synopsis: Synopsis) -> Bools:
        rows = np.ones(len(theirs), bool)
        for name in numbers.keys() & synopsis.ranges.keys():
            low, high = synopsis.ranges[name]
            rows &= ~((numbers[name] < low - slack[name]) | (numbers[name] > high + slack[name]))
        for key in (key for key in synopsis.keys if exact.issuperset(key) and rows.any()):
            rows[rows] = synopsis.has(key, of_key(key)[rows])
        return rows

    return np.flatnonzero([own is None or bool(could_be_in(own).any()) for own in stored.synopses()])
