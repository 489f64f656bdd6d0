"""Notices marks that differ from the last release's in the same rows. A buyer who compares the two sees those."""

import math

import numpy as np

from tabularmark_core.arrays import Blocks, Bools, Floats, evenly, lookup, row_hashes
from tabularmark_core.codebook.codebook import Codebook
from tabularmark_core.codebook.marks import MarkKind
from tabularmark_core.profiling.profile import Profile

_ENOUGH = 0.1
_TRIES = 40
_MOST_ROWS = 20_000


def _recognised(old: Floats, new: Floats) -> Bools:
    """Old rows that single out one new row by these columns, unless chance alone would do so as often."""
    hashes, counts = np.unique(row_hashes(new), return_counts=True)
    if (counts == 1).sum() < 0.8 * len(new):
        return np.zeros(len(old), bool)
    found = lookup(hashes, row_hashes(old)) >= 0
    scrambled = np.column_stack([np.roll(column, 7 * index) for index, column in enumerate(old.T)])
    by_chance = (lookup(hashes, row_hashes(scrambled)) >= 0).mean() if old.shape[1] > 1 else 0
    return found if by_chance < 0.02 else np.zeros(len(old), bool)


def _controls(previous: Codebook, horizon: float) -> tuple[Floats, Blocks]:
    """Some of the rows that rank under it, from all over the codebook."""
    share, rows, identities = _MOST_ROWS / max(horizon * previous.metadata.source_rows, 1), [], []
    for kept in previous.segments():
        own = np.flatnonzero(kept.ranks <= horizon)
        own = own[evenly(len(own), math.ceil(share * len(own)))]
        rows.append(kept.rows[own])
        identities.append(kept.identities[own])
    return np.concatenate(rows), np.concatenate(identities)


def identity_warning(previous: Codebook, codebook: Codebook, profile: Profile) -> str | None:
    """Of rows that were in the last release and have a new identity in this one."""
    rows, identities = _controls(previous, min(previous.metadata.horizon, codebook.metadata.horizon))
    shared = [name for name in previous.metadata.names if name in profile.names]
    old = rows[:, [previous.metadata.names.index(name) for name in shared]]
    new = profile.sample[:, [profile.names.index(name) for name in shared]]
    kept = np.isin(identities[:, 0], codebook.rows_with(identities)[0].identities[:, 0])
    # Rows are recognised by all columns but one, by a half of them, or by one column that is not a mere row number.
    width, random = len(shared), np.random.default_rng(0)
    subsets = [np.arange(width) != j for j in range(min(width, _TRIES))]
    subsets += [random.random(width) < 0.6 for _ in range(_TRIES // 2)] + [np.ones(width, bool)]
    subsets += [np.arange(width) == j for j in range(min(width, _TRIES)) if not _is_counter(new[:, j], profile.rows)]
    moved = np.zeros(len(old), bool)
    for subset in subsets:
        if subset.any() and (subset.sum() > 1 or not _is_counter(new[:, subset][:, 0], profile.rows)):
            moved |= _recognised(old[:, subset], new[:, subset]) & ~kept
    share = min(1.0, moved.mean() * profile.distinct_rows / len(profile.sample)) if len(old) else 0
    if share < _ENOUGH or moved.sum() < 5:
        return None
    return (
        f"About {share:.0%} of the last release's rows are still here but have a new identity, so their marks have "
        "moved and a buyer who compares the two releases can find them. Name a column that identifies each row "
        "for good with --row-id (`row_id` in the settings)."
    )


def density_warning(previous: Codebook, codebook: Codebook) -> str | None:
    """Of a threshold that has risen, as it does for a smaller `trace_from`."""
    if codebook.metadata.threshold <= previous.metadata.threshold or codebook.metadata.plan == previous.metadata.plan:
        return None
    added = shared = 0
    for kept in codebook.segments():
        before = previous.rows_with(kept.identities)[0]
        cells = kept.cells.without(before.marks.ids[:, 0])
        is_new = (kept.ranks[cells.rows] >= previous.metadata.threshold) & (cells.kinds == MarkKind.CELL)
        added += int((is_new & cells.leads).sum())
        shared += len(before.rows)
    if not added or not shared:
        return None
    return (
        f"This release marks rows more densely than the last one, with {added:,} more key cells. A buyer who "
        "has both can see the new marks in the rows that they share. Their earlier marks stay hidden, and still trace."
    )


def _is_counter(column: Floats, rows: int) -> bool:
    filled = column[~np.isnan(column)]
    return not len(filled) or bool(filled.min() <= 1 and filled.max() <= 2 * rows)
