"""Selects a partition's key cells, and works out all that their marks change. A mark is made whole, or not at all."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from tabularmark_core import keyed
from tabularmark_core.arrays import Bools, Floats, Hashes, Ints, lookup, place_in_run
from tabularmark_core.codebook.kept import KeptRows
from tabularmark_core.codebook.marks import MarkKind, MarkTable
from tabularmark_core.constraints.rules import Sorted, by_name
from tabularmark_core.embedding.earlier import are_same
from tabularmark_core.embedding.entities import EntityMarker
from tabularmark_core.embedding.marker import Marker
from tabularmark_core.embedding.partitions import Partition
from tabularmark_core.embedding.rate import MarkingRate, markable
from tabularmark_core.embedding.sampling import SampledRows
from tabularmark_core.embedding.suite import Suite, SuiteCheck, breaks_suite, check_among

_CARRIED_OVER = -1.0  # a priority ahead of any new candidate's

Ranked = tuple[MarkTable, Floats]  # candidates with their priorities. Of a row's, the lowest are taken


def _followers(marker: Marker, own: MarkTable, sampled: SampledRows) -> Iterator[MarkTable]:
    names = marker.profile.names
    old = by_name(names, sampled.rows[own.rows])
    new = marker.constraints.applied(old, own.values)
    for name in marker.constraints.changed[1:]:
        changed = own[differs := np.abs(new[name] - old[name]) > 0]
        yield replace(changed, columns=np.full(len(changed), names.index(name)), values=new[name][differs])


def sorted_columns(markers: Sequence[Marker]) -> dict[Sorted, int]:
    """Those whose order the marks must keep, each with its number."""
    rules = (check for marker in markers for check in marker.constraints.kept if isinstance(check, Sorted))
    return {rule: markers[0].profile.names.index(rule.column) for rule in rules}


def _crossing(effects: MarkTable, rule: Sorted, column: int, sampled: SampledRows) -> Hashes:
    """Marks in neighbouring rows may each keep the order, and still pass one another."""
    own, new = effects[effects.columns == column], np.full(len(sampled.rows), np.nan)
    new[own.rows] = own.values
    passes = (np.diff(sampled.places) == 1) & (rule.gaps({rule.column: new[sampled.place_rows]}) <= 0)
    return own.ids[np.isin(own.rows, sampled.place_rows[1:][passes]), 0]


def all_effects(
    markers: Sequence[Marker], marks: MarkTable, sampled: SampledRows, check: SuiteCheck | None
) -> MarkTable:
    """In the order of their rows, with each marked cell ahead of the cells that follow from it.

    Any buyer may have any of the marks, so a row has only one among cells that a rule ties together.
    """
    parts: list[tuple[Marker, MarkTable]] = []
    for marker in sorted(markers, key=lambda marker: marker.constraints.entity is None):
        own = marks[marks.columns == marker.column]
        for other, earlier in parts:
            if marker.constraints.reach.intersection(other.constraints.changed):
                own = own.without(own.ids[np.isin(own.rows, earlier.rows), 0])
        if marker.constraints.entity:
            own = own.without(own.ids[breaks_suite(own, check), 0])
        if marker.constraints.follows:
            followers = MarkTable.joined(list(_followers(marker, own, sampled)))
            own = MarkTable.joined([own, followers]).without(followers.ids[breaks_suite(followers, check), 0])
        parts.append((marker, own))

    effects = MarkTable.joined([own for _, own in parts])
    for rule, column in sorted_columns(markers).items():
        effects = effects.without(_crossing(effects, rule, column, sampled))
    return effects[np.lexsort((effects.ids[:, 0], effects.rows))]


@dataclass(frozen=True, repr=False)
class CellSelector:
    markers: Sequence[Marker]  # all of them
    by_entity: Sequence[EntityMarker]
    marking_rate: MarkingRate
    suite: Suite | None
    asks_no_more: bool  # than the last release did, so a cell that has not changed takes no new mark

    def __call__(self, job: tuple[Partition, KeptRows | None], scratch: Path) -> tuple[MarkTable, Hashes]:
        """Given a partition and its rows' earlier versions: all effects, and the entities whose mark it refuses."""
        (partition, previous), sampled = job, job[0].sampled
        markers = [marker.with_range_of(sampled.rows) for marker in self.markers]
        check = check_among(self.suite, markers[0].profile, sampled) if self.suite else None
        of_entities = [marker.candidates(sampled) for marker in self.by_entity]
        parts = [marks for marks, _ in of_entities]
        if by_cell := [marker for marker in markers if marker.constraints.entity is None]:
            parts.append(self._of_cells(by_cell, partition, previous, check))
        effects = all_effects(markers, MarkTable.joined(parts), sampled, check)
        sighted = np.concatenate([np.empty(0, np.uint64), *(ids for _, ids in of_entities)])
        return effects, np.setdiff1d(sighted, effects.ids[effects.kinds == MarkKind.ENTITY, 0])

    def _of_cells(
        self, markers: Sequence[Marker], partition: Partition, previous: KeptRows | None, check: SuiteCheck | None
    ) -> MarkTable:
        sampled, marking_rate = partition.sampled, self.marking_rate
        usable = markable(markers, sampled.rows, partition.repeats, marking_rate.most_repeats) & (
            marking_rate.shares > 0
        )
        wanted = np.ceil(
            np.minimum(usable @ marking_rate.shares, marking_rate.threshold) - keyed.fraction(sampled.identities)
        ).clip(0)
        parts, held = [], np.zeros(usable.shape, bool)
        if previous:
            parts = list(_carried_over(markers, sampled, previous, held, usable))
            if self.asks_no_more:
                usable &= ~_unchanged_cells(markers, sampled, previous)
        wanted = np.maximum(np.minimum(wanted, (usable | held).sum(axis=1)), held.sum(axis=1))
        parts += _new_candidates(markers, sampled, marking_rate, usable & ~held, wanted - held.sum(axis=1))
        candidates, priority = MarkTable.joined([own for own, _ in parts]), np.concatenate([own for _, own in parts])
        order = np.lexsort((priority, candidates.rows))
        candidates = candidates[order[~breaks_suite(candidates, check)[order]]]
        return candidates[place_in_run(candidates.rows) < wanted[candidates.rows]]


def _unchanged_cells(markers: Sequence[Marker], sampled: SampledRows, previous: KeptRows) -> Bools:
    """Says for each row, and each marked column, whether an earlier release had that very value."""
    at = lookup(previous.identities[:, 0], sampled.identities[:, 0])
    before = previous.rows[:, [previous.names.index(marker.name) for marker in markers]][at]
    now = sampled.rows[:, [marker.column for marker in markers]]
    return np.asarray(are_same(before, now) & (at >= 0)[:, None])


def _carried_over(
    markers: Sequence[Marker], sampled: SampledRows, previous: KeptRows, held: Bools, usable: Bools
) -> Iterator[Ranked]:
    """The last release's key cells stay, with their marks wherever those are still allowed. Notes them in `held`."""
    before, originals = previous.cells, previous.originals
    row_of = lookup(sampled.identities[:, 0], previous.identities[before.rows, 0])
    can_stay = (row_of >= 0) & before.leads & (before.kinds == MarkKind.CELL)
    for index, marker in enumerate(markers):
        cells = np.flatnonzero((before.columns == previous.names.index(marker.name)) & can_stay)
        rows = row_of[cells]
        ids = marker.ids(sampled.identities[rows])
        marked = marker.carry_over(originals[cells], before.values[cells], sampled.rows[rows, marker.column])
        if marker.constraints.kept:
            marked = marker.keeps_rules(sampled.rows[rows], marked, sampled.intervals_of(rows))
        anew = np.isnan(marked) & usable[rows, index]
        marked[anew] = marker.propose(sampled.rows[rows[anew]], ids[anew], sampled.intervals_of(rows[anew]))[0]
        held[rows[~np.isnan(marked)], index] = True
        yield (own := marker.candidates(ids, rows, marked)), np.full(len(own), _CARRIED_OVER)


def _new_candidates(
    markers: Sequence[Marker], sampled: SampledRows, marking_rate: MarkingRate, free: Bools, wanted: Floats
) -> Iterator[Ranked]:
    """Each row draws its columns by lot, and puts up one spare number, in case that blends in better or one fails."""
    rows = np.flatnonzero(wanted > 0)
    free, is_number = free[rows], np.array([not marker.limit.categorical for marker in markers])
    # Columns share the marks evenly, and what a category may not take goes to the row's numbers.
    even = np.minimum(marking_rate.threshold, free @ marking_rate.shares) / np.maximum(free.sum(axis=1), 1)
    odds = np.where(is_number, 0, np.minimum(marking_rate.shares, even[:, None])) * free
    rest = (even * free.sum(axis=1) - odds.sum(axis=1)) / np.maximum(free @ is_number.astype(int), 1)
    odds = np.where(is_number, rest[:, None], odds) * free
    draws = np.column_stack([keyed.fraction(marker.ids(sampled.identities[rows])) for marker in markers])
    lots = np.divide(-np.log1p(-draws), odds, out=np.full(odds.shape, np.inf), where=odds > 0)
    turn = lots.argsort(axis=1).argsort(axis=1)
    is_candidate = np.isfinite(lots) & (turn < wanted[rows, None] + is_number)

    for index, marker in enumerate(markers):
        own: Ints = rows[is_candidate[:, index]]
        ids = marker.ids(sampled.identities[own])
        marked, blending = marker.propose(sampled.rows[own], ids, sampled.intervals_of(own))
        yield marker.candidates(ids, own, marked), (lots[is_candidate[:, index], index] / blending)[~np.isnan(marked)]
