"""What earlier releases decided about a source's rows.

A buyer who compares two copies sees every mark that came, went or moved in a cell that the source left alone. So a row
takes its marks from the version of it that buyers have, even if a cut-off export or a recall lies in between.

Notices marks that differ from the last release's in the same rows. A buyer who compares the two sees those.
"""

import math
from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property

import numpy as np

from tabularmark_core.arrays import Blocks, Bools, Floats, Hashes, Ints, evenly, lookup, place_in_run, row_hashes
from tabularmark_core.codebook.codebook import Codebook
from tabularmark_core.codebook.kept import KeptRows
from tabularmark_core.codebook.marks import MarkKind
from tabularmark_core.codebook.segments import SegmentIndex
from tabularmark_core.codebook.stored import StoredHistory
from tabularmark_core.constraints.plan import Plan
from tabularmark_core.embedding.sampling import SampledRows
from tabularmark_core.profiling.profile import Profile
from tabularmark_core.running.spill import SpillStore


class JoinedReleases(Codebook):
    """Every version of their rows as one release, newest first. It has no places, so it makes no copy."""

    def __init__(self, releases: StoredHistory, spill_store: SpillStore) -> None:
        self._releases, self._runs = releases, releases.runs(releases.segments)[::-1]
        rows = sum(metadata.source_rows for metadata in releases.metadata)
        metadata = replace(releases.metadata[-1], names=releases.names, source_rows=rows)
        sizes = {str(at): int(releases.segment_rows[run].sum()) for at, run in enumerate(self._runs)}
        index = SegmentIndex(metadata, sizes, np.ones(releases.rows, bool), [])
        super().__init__(index, dict[str, bytes]().__getitem__, spill_store)

    @property
    def horizon(self) -> float:
        return min(metadata.horizon for metadata in self._releases.metadata)

    def _read_segment(self, at: int) -> KeptRows:
        kept = self._releases.read(self._runs[at]).kept
        return kept.take(np.arange(len(kept.rows))[::-1])


def are_same(before: Floats, now: Floats) -> Bools:
    return np.asarray((before == now) | (np.isnan(before) & np.isnan(now)))


class EarlierRows:
    """`last` is the current release, or a feed's standing days. `others` are further releases under the same plan."""

    def __init__(self, profile: Profile, plan: Plan, last: Codebook | None, others: Codebook | None) -> None:
        self._profile, self._plan, self.last = profile, plan, last
        self._codebooks = [codebook for codebook in (last, others) if codebook]

    @property
    def is_same_plan(self) -> bool:
        """Says whether the seller asks for the marks that they asked for before."""
        return bool(self._codebooks) and self._codebooks[0].metadata.plan == str(self._plan)

    @cached_property
    def holds_marks_in_place(self) -> bool:
        """Says whether buyers have some of these rows already, and the seller has asked for no other marks."""
        identities = self._profile.identities
        return self.is_same_plan and any(len(codebook.rows_with(identities)[1]) for codebook in self._codebooks)

    @property
    def horizon(self) -> float:
        """Every earlier row that ranks under this was kept. Whether a row over it is new cannot be told."""
        return min(codebook.horizon for codebook in self._codebooks)

    def segments(self) -> Iterator[KeptRows]:
        for codebook in self._codebooks:
            yield from codebook.segments()

    def versions_of(self, sampled: SampledRows) -> KeptRows | None:
        """Returns one earlier version of each of these rows that has any.

        That is the newest whose marked cells are as they are today. Failing that, it is the newest with a value in any
        of those cells, which passes over a feed's deletes.
        """
        found = [codebook.rows_with(sampled.identities)[0] for codebook in self._codebooks]
        if not any(len(kept.rows) for kept in found):
            return None
        marked = list(self._plan.limits)
        names = list(dict.fromkeys([*(name for kept in found for name in kept.names), *marked]))
        versions = KeptRows.joined([replace(kept, caseless=None).with_columns(names) for kept in found])
        rows = lookup(sampled.identities[:, 0], versions.identities[:, 0])
        before = versions.rows[:, [names.index(name) for name in marked]]
        now = sampled.rows[:, [self._profile.names.index(name) for name in marked]][rows]
        best_first: Ints = np.lexsort((np.isnan(before).all(axis=1), ~are_same(before, now).all(axis=1)))
        return versions.take(np.sort(best_first[np.unique(rows[best_first], return_index=True)[1]]))


_ENOUGH = 0.1
_FEWEST_ROWS = 5
_BY_CHANCE = 0.01  # of the rows. Columns that would match more are not used
_TRIES = 40
_MOST_ROWS = 20_000


def _alike_pairs(hashes: Hashes) -> int:
    return int(place_in_run(np.sort(hashes)).sum())


def _recognised(old: Floats, new: Floats, rows: int) -> Ints:
    """Returns the new row that each old one equals in these columns, or -1. The new ones are a sample of `rows`.

    How often different rows of one release are equal in them tells how often that would be chance.
    """
    ours, theirs = row_hashes(old), row_hashes(new)
    pairs = (len(old) * (len(old) - 1) + len(new) * (len(new) - 1)) / 2
    if rows * (_alike_pairs(ours) + _alike_pairs(theirs)) > _BY_CHANCE * pairs:
        return np.full(len(old), -1)
    return lookup(theirs, ours)


def _controls(previous: Codebook, horizon: float) -> tuple[Floats, Blocks]:
    """Some of the rows that rank under it, from all over the codebook."""
    share, rows, identities = _MOST_ROWS / max(horizon * previous.metadata.source_rows, 1), [], []
    for kept in previous.segments():
        own = np.flatnonzero(kept.ranks <= horizon)
        own = own[evenly(len(own), math.ceil(share * len(own)))]
        rows.append(kept.rows[own])
        identities.append(kept.identities[own])
    return np.concatenate(rows), np.concatenate(identities)


def share_of_moved_marks(previous: Codebook, codebook: Codebook, profile: Profile) -> float:
    """Returns the share of the last release's rows that are still here with a new identity, if it is a large one.

    A row whose marked cells have all changed does not count, as a buyer can tell nothing from those.
    """
    rows, identities = _controls(previous, min(previous.metadata.horizon, codebook.metadata.horizon))
    shared = [name for name in previous.metadata.names if name in profile.names]
    if not shared or not len(rows):
        return 0
    old = rows[:, [previous.metadata.names.index(name) for name in shared]]
    new = profile.sample[:, [profile.names.index(name) for name in shared]]
    marked = [at for at, name in enumerate(shared) if name in profile.plan.limits]
    # Rows are recognised by all columns but one, by a half of them, or by one column that is not a mere row number.
    width, random = len(shared), np.random.default_rng(0)
    subsets = [np.arange(width) != j for j in range(min(width, _TRIES))]
    subsets += [random.random(width) < 0.6 for _ in range(_TRIES // 2)] + [np.ones(width, bool)]
    subsets += [np.arange(width) == j for j in range(min(width, _TRIES))]
    kept = codebook.rows_with(identities)[0]
    at, in_doubt = lookup(kept.identities[:, 0], identities[:, 0]), np.ones(len(old), bool)
    under_that_identity = kept.rows[:, [kept.names.index(name) for name in shared]][at[at >= 0]]
    in_doubt[at >= 0] = are_same(old[at >= 0], under_that_identity).mean(axis=1) < 0.5  # an id may name another row now
    moved = np.zeros(len(old), bool)
    for subset in subsets if in_doubt.sum() >= _FEWEST_ROWS else ():
        if subset.sum() > 1 or (subset.any() and not _is_counter(new[:, subset][:, 0], profile.rows)):
            now = _recognised(old[:, subset], new[:, subset], profile.distinct_rows)
            shows = are_same(old[:, marked], new[:, marked][now]).any(axis=1) | profile.plan.marks_rows
            moved |= in_doubt & (now >= 0) & (profile.identities[now, 0] != identities[:, 0]) & shows
    share = min(1.0, moved.mean() * profile.distinct_rows / len(profile.sample))
    return float(share) if share >= _ENOUGH and moved.sum() >= _FEWEST_ROWS else 0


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
