"""What earlier releases decided about a source's rows, and whether a new release departs from that.

A buyer who compares two copies sees every mark that came, went or moved in a cell that the source left alone. So a row
takes its marks from the version of it that buyers have, even if a cut-off export or a recall lies in between. Where
marks differ from the last release's in the same rows all the same, the publisher is warned.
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

# Moved marks are reported from this share of the rows on, and only if so many rows show them.
_LEAST_MOVED_SHARE = 0.1
_FEWEST_MOVED_ROWS = 5
_MOST_COMPARED_ROWS = 20_000  # of the last release, which bounds the work on a large codebook
_MOST_CHANCE_MATCHES = 0.01  # of the rows. Columns that would match more by chance are not used to recognise rows
_MOST_SUBSETS = 40  # of each kind that is tried, as a wide table has too many
_RANDOM_SUBSET_SHARE = 0.6  # the chance of each column to be in a random subset
_SAME_ROW_SHARE = 0.5  # of the cells. If fewer agree, an id names another row than it did


class JoinedReleases(Codebook):
    """Every version of several releases' rows as one release, newest first. It has no places, so it makes no copy."""

    def __init__(self, releases: StoredHistory, spill_store: SpillStore) -> None:
        self._releases = releases
        self._runs = releases.runs(releases.segments)[::-1]
        rows = sum(metadata.source_rows for metadata in releases.metadata)
        metadata = replace(releases.metadata[-1], names=releases.names, source_rows=rows)
        sizes = {str(number): int(releases.segment_rows[run].sum()) for number, run in enumerate(self._runs)}
        index = SegmentIndex(metadata, sizes, np.ones(releases.rows, bool), [])
        no_files: dict[str, bytes] = {}  # `_read_segment` reads from the releases instead
        super().__init__(index, no_files.__getitem__, spill_store)

    @property
    def horizon(self) -> float:
        return min(metadata.horizon for metadata in self._releases.metadata)

    def _read_segment(self, number: int) -> KeptRows:
        kept = self._releases.read(self._runs[number]).kept
        return kept.take(np.arange(len(kept.rows))[::-1])


def are_same(before: Floats, now: Floats) -> Bools:
    """Compares cell by cell. Two empty cells are the same."""
    return np.asarray((before == now) | (np.isnan(before) & np.isnan(now)))


class EarlierRows:
    """The kept rows of the releases that buyers may have.

    `last` is the current release, or a feed's standing days. `others` are further releases under the same plan.
    """

    def __init__(self, profile: Profile, plan: Plan, last: Codebook | None, others: Codebook | None) -> None:
        self._profile = profile
        self._plan = plan
        self.last = last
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
        """Returns the rank under which every earlier row was kept. Whether a row over it is new cannot be told."""
        return min(codebook.horizon for codebook in self._codebooks)

    def segments(self) -> Iterator[KeptRows]:
        for codebook in self._codebooks:
            yield from codebook.segments()

    def versions_of(self, sampled: SampledRows) -> KeptRows | None:
        """Returns one earlier version of each of these rows that has any, cut down to the marked columns.

        That is the newest whose marked cells are as they are today. Failing that, it is the newest with a value in any
        of those cells, which passes over a feed's deletes.
        """
        marked = list(self._plan.limits)
        found = [_cut_down(codebook.rows_with(sampled.identities)[0], marked) for codebook in self._codebooks]
        if not any(len(kept.rows) for kept in found):
            return None
        versions = KeptRows.joined(found)
        row_of_version = lookup(sampled.identities[:, 0], versions.identities[:, 0])
        now = sampled.rows[:, [self._profile.names.index(name) for name in marked]][row_of_version]
        has_changed = ~are_same(versions.rows, now).all(axis=1)
        is_empty = np.isnan(versions.rows).all(axis=1)
        best_first: Ints = np.lexsort((is_empty, has_changed))  # it is stable, and the newest versions stand first
        best = best_first[np.unique(row_of_version[best_first], return_index=True)[1]]
        return versions.take(np.sort(best))


def _cut_down(kept: KeptRows, names: list[str]) -> KeptRows:
    """Returns these columns of the rows, and the marks that begin in them. A column that the rows lack is empty."""
    places = np.array([names.index(name) if name in names else -1 for name in kept.names])
    rows = np.full((len(kept.rows), len(names)), np.nan, order="F")
    rows[:, places[places >= 0]] = kept.rows[:, places >= 0]
    cells = kept.cells
    cells = cells[cells.leads & (places[cells.columns] >= 0)]
    return KeptRows(names, rows, kept.identities, replace(cells, columns=places[cells.columns]))


def share_of_moved_marks(previous: Codebook, codebook: Codebook, profile: Profile) -> float:
    """Estimates the share of the last release's rows that are still here with a new identity. A small share gives 0.

    It takes kept rows of the last release whose identity is gone or names another row, and looks for them in today's
    sample by subsets of their columns. The share that is found is scaled up from the sample to the table: if 5% are
    found, and the sample has a tenth of the rows, the estimate is 50%.

    A row whose marked cells have all changed does not count, as a buyer can tell nothing from those.
    """
    rows, identities = _rows_under(previous, min(previous.metadata.horizon, codebook.metadata.horizon))
    shared = [name for name in previous.metadata.names if name in profile.names]
    if not shared or not len(rows):
        return 0
    old = rows[:, [previous.metadata.names.index(name) for name in shared]]
    new = profile.sample[:, [profile.names.index(name) for name in shared]]
    marked = [column for column, name in enumerate(shared) if name in profile.plan.limits]
    is_lost = _are_lost(old, identities, shared, codebook)
    if is_lost.sum() < _FEWEST_MOVED_ROWS or is_lost.mean() < _LEAST_MOVED_SHARE:  # only a lost row can have moved
        return 0

    goes_by_rows = profile.plan.marks_rows or bool(codebook.metadata.pools)
    moved = np.zeros(len(old), bool)
    for subset in _column_subsets(len(shared)):
        if not subset.any() or (subset.sum() == 1 and _is_counter(new[:, subset][:, 0], profile.rows)):
            continue
        match = _matching_rows(old[:, subset], new[:, subset], profile.distinct_rows)
        has_new_identity = (match >= 0) & (profile.identities[match, 0] != identities[:, 0])
        shows_marks = are_same(old[:, marked], new[:, marked][match]).any(axis=1) | goes_by_rows
        moved |= is_lost & has_new_identity & shows_marks
    share = min(1.0, moved.mean() * profile.distinct_rows / len(profile.sample))
    return float(share) if share >= _LEAST_MOVED_SHARE and moved.sum() >= _FEWEST_MOVED_ROWS else 0


def _rows_under(codebook: Codebook, horizon: float) -> tuple[Floats, Blocks]:
    """Returns some of the kept rows that rank under the horizon, from all over the codebook, and their identities."""
    share = _MOST_COMPARED_ROWS / max(horizon * codebook.metadata.source_rows, 1)
    rows = []
    identities = []
    for kept in codebook.segments():
        under = np.flatnonzero(kept.ranks <= horizon)
        taken = under[evenly(len(under), math.ceil(share * len(under)))]
        rows.append(kept.rows[taken])
        identities.append(kept.identities[taken])
    return np.concatenate(rows), np.concatenate(identities)


def _are_lost(old: Floats, identities: Blocks, names: list[str], codebook: Codebook) -> Bools:
    """Says for each old row whether the codebook lacks its identity, or has another row under it."""
    kept = codebook.rows_with(identities)[0]
    kept_row = lookup(kept.identities[:, 0], identities[:, 0])
    is_kept = kept_row >= 0
    now = kept.rows[:, [kept.names.index(name) for name in names]][kept_row[is_kept]]
    is_lost = np.ones(len(old), bool)
    is_lost[is_kept] = are_same(old[is_kept], now).mean(axis=1) < _SAME_ROW_SHARE
    return is_lost


def _column_subsets(width: int) -> list[Bools]:
    """Returns masks of the columns to recognise rows by: all but one, about a half, all, and each by itself."""
    random = np.random.default_rng(0)
    first_columns = range(min(width, _MOST_SUBSETS))
    all_but_one = [np.arange(width) != column for column in first_columns]
    halves = [random.random(width) < _RANDOM_SUBSET_SHARE for _ in range(_MOST_SUBSETS // 2)]
    single = [np.arange(width) == column for column in first_columns]
    return [*all_but_one, *halves, np.ones(width, bool), *single]


def _is_counter(column: Floats, rows: int) -> bool:
    """Says whether a column may be a mere row number, which recognises no row. An empty column counts as one."""
    filled = column[~np.isnan(column)]
    return not len(filled) or bool(filled.min() <= 1 and filled.max() <= 2 * rows)


def _matching_rows(old: Floats, new: Floats, table_rows: int) -> Ints:
    """Returns the new row that each old one equals, or -1. The new ones are a sample of `table_rows` rows.

    How often different rows of one release are equal tells how often a match would be chance. If that is too often,
    nothing matches.
    """
    old_hashes = row_hashes(old)
    new_hashes = row_hashes(new)
    pairs = (len(old) * (len(old) - 1) + len(new) * (len(new) - 1)) / 2
    if table_rows * (_equal_pairs(old_hashes) + _equal_pairs(new_hashes)) > _MOST_CHANCE_MATCHES * pairs:
        return np.full(len(old), -1)
    return lookup(new_hashes, old_hashes)


def _equal_pairs(hashes: Hashes) -> int:
    return int(place_in_run(np.sort(hashes)).sum())


def density_warning(previous: Codebook, codebook: Codebook) -> str | None:
    """Returns a warning if the threshold has risen, as it does for a smaller `trace_from`, and has added key cells."""
    if codebook.metadata.threshold <= previous.metadata.threshold or codebook.metadata.plan == previous.metadata.plan:
        return None
    added_cells = 0
    shared_rows = 0
    for kept in codebook.segments():
        before = previous.rows_with(kept.identities)[0]
        cells = kept.cells.without(before.marks.ids[:, 0])
        is_new = (kept.ranks[cells.rows] >= previous.metadata.threshold) & (cells.kinds == MarkKind.CELL)
        added_cells += int((is_new & cells.leads).sum())
        shared_rows += len(before.rows)
    if not added_cells or not shared_rows:
        return None
    return (
        f"This release marks rows more densely than the last one, with {added_cells:,} more key cells. A buyer who "
        "has both can see the new marks in the rows that they share. Their earlier marks stay hidden, and still trace."
    )
