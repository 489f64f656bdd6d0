"""What earlier releases decided about a source's rows.

A buyer who compares two copies sees every mark that came, went or moved in a cell that the source left alone. So a row
takes its marks from the version of it that buyers have, even if a cut-off export or a recall lies in between.
"""

from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property

import numpy as np

from tabularmark_core.arrays import Bools, Floats, Ints, lookup
from tabularmark_core.codebook.codebook import Codebook
from tabularmark_core.codebook.kept import KeptRows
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
