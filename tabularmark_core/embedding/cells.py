"""From chosen offers to all that their marks change. A mark is made whole, or not at all."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from tabularmark_core import keyed
from tabularmark_core.arrays import Bools, Floats, Hashes, Ints, lookup, place_in_run
from tabularmark_core.codebook.marks import KeptRows, MarkKind
from tabularmark_core.constraints.rules import Sorted, by_name
from tabularmark_core.embedding.entities import EntityMarker
from tabularmark_core.embedding.marker import Marker
from tabularmark_core.embedding.offers import Offers, Veto
from tabularmark_core.embedding.partitions import Partition
from tabularmark_core.embedding.rate import MarkingRate, markable
from tabularmark_core.embedding.sampling import SampledRows
from tabularmark_core.embedding.suite import Suite, veto_among


def _followers(marker: Marker, own: Offers, found: SampledRows) -> Iterator[Offers]:
    names = marker.profile.names
    old = by_name(names, found.rows[own.rows])
    new = marker.constraints.applied(old, own.marked)
    for name in marker.constraints.changed[1:]:
        changed = own[np.abs(new[name] - old[name]) > 0]
        columns = np.full(len(changed.rows), names.index(name))
        yield replace(changed, columns=columns, marked=new[name][np.abs(new[name] - old[name]) > 0])


def _without(effects: Offers, faulty: Offers) -> Offers:
    return effects.without(faulty.ids[:, 0])


def sorted_columns(markers: Sequence[Marker]) -> dict[Sorted, int]:
    """Those whose order the marks must keep, each with its number."""
    rules = (check for marker in markers for check in marker.constraints.kept if isinstance(check, Sorted))
    return {rule: markers[0].profile.names.index(rule.column) for rule in rules}


def _crossing(effects: Offers, rule: Sorted, column: int, found: SampledRows) -> Offers:
    """Marks in neighbouring rows may each keep the order, and still pass one another."""
    own, new = effects[effects.columns == column], np.full(len(found.rows), np.nan)
    new[own.rows] = own.marked
    passes = (np.diff(found.places) == 1) & (rule.gaps({rule.column: new[found.place_rows]}) <= 0)
    return own[np.isin(own.rows, found.place_rows[1:][passes])]


def all_effects(markers: Sequence[Marker], offers: Offers, found: SampledRows, veto: Veto | None) -> Offers:
    """In the order of their rows, with each marked cell ahead of the cells that follow from it.

    Any buyer may have any of the marks, so a row has only one among cells that a rule ties together.
    """
    parts: list[tuple[Marker, Offers]] = []
    for marker in sorted(markers, key=lambda marker: marker.constraints.entity is None):
        own = offers[offers.columns == marker.column]
        for other, earlier in parts:
            if marker.constraints.reach.intersection(other.constraints.changed):
                own = _without(own, own[np.isin(own.rows, earlier.rows)])
        if marker.constraints.entity:
            own = _without(own, own[own.vetoed_by(veto)])
        if marker.constraints.follows:
            followers = Offers.joined(list(_followers(marker, own, found)))
            own = _without(Offers.joined([own, followers]), followers[followers.vetoed_by(veto)])
        parts.append((marker, own))

    effects = Offers.joined([own for _, own in parts])
    for rule, column in sorted_columns(markers).items():
        effects = _without(effects, _crossing(effects, rule, column, found))
    return effects[np.lexsort((effects.ids[:, 0], effects.rows))]


@dataclass(frozen=True, repr=False)
class CellSelector:
    markers: Sequence[Marker]  # all of them
    by_entity: Sequence[EntityMarker]
    marking_rate: MarkingRate
    suite: Suite | None
    asks_no_more: bool  # than the last release did, so a row that has not changed takes no new mark

    def __call__(self, job: tuple[Partition, KeptRows | None], scratch: Path) -> tuple[Offers, Hashes]:
        """Given a partition and the last release's rows in it: all effects, and the entities whose mark it refuses."""
        (partition, previous), found = job, job[0].found
        markers = [marker.with_range_of(found.rows) for marker in self.markers]
        veto = veto_among(self.suite, markers[0].profile, found) if self.suite else None
        of_entities = [marker.offers(found) for marker in self.by_entity]
        parts = [offers for offers, _ in of_entities]
        if by_cell := [marker for marker in markers if marker.constraints.entity is None]:
            parts.append(self._of_cells(by_cell, partition, previous, veto))
        effects = all_effects(markers, Offers.joined(parts), found, veto)
        sighted = np.concatenate([np.empty(0, np.uint64), *(ids for _, ids in of_entities)])
        return effects, np.setdiff1d(sighted, effects.ids[effects.kinds == MarkKind.ENTITY, 0])

    def _of_cells(
        self, markers: Sequence[Marker], partition: Partition, previous: KeptRows | None, veto: Veto | None
    ) -> Offers:
        found, marking_rate = partition.found, self.marking_rate
        usable = markable(markers, found.rows, partition.repeats, marking_rate.most_repeats) & (marking_rate.shares > 0)
        wanted = np.ceil(
            np.minimum(usable @ marking_rate.shares, marking_rate.threshold) - keyed.fraction(found.identities)
        ).clip(0)
        parts, held = [], np.zeros(usable.shape, bool)
        if previous:
            parts = list(_carried_over(markers, found, previous, held, usable))
            if self.asks_no_more:
                wanted[_is_unchanged(found, markers[0].profile.names, previous)] = 0
        wanted = np.maximum(wanted, held.sum(axis=1))
        parts += _new_offers(markers, found, marking_rate, usable & ~held, wanted - held.sum(axis=1))
        offers = Offers.joined(parts).allowed_by(veto)
        offers = offers[np.lexsort((offers.priority, offers.rows))]
        return offers[place_in_run(offers.rows) < wanted[offers.rows]]


def _is_unchanged(found: SampledRows, names: list[str], previous: KeptRows) -> Bools:
    """Rows that the last release kept, with the same values in every column that both have."""
    at = lookup(previous.identities[:, 0], found.identities[:, 0])
    same = at >= 0
    for name in set(names) & set(previous.names):
        now, before = found.rows[:, names.index(name)], previous.rows[at, previous.names.index(name)]
        same &= (now == before) | (np.isnan(now) & np.isnan(before))
    return np.asarray(same)


def _carried_over(
    markers: Sequence[Marker], found: SampledRows, previous: KeptRows, held: Bools, usable: Bools
) -> Iterator[Offers]:
    """The last release's key cells stay, with their marks wherever those are still allowed. Notes them in `held`."""
    row_of, originals = lookup(found.identities[:, 0], previous.identities[previous.cell_rows, 0]), previous.originals
    can_stay = (row_of >= 0) & previous.leads & (previous.kinds == MarkKind.CELL)
    for index, marker in enumerate(markers):
        if marker.name not in previous.names:
            continue
        cells = np.flatnonzero((previous.cell_columns == previous.names.index(marker.name)) & can_stay)
        rows = row_of[cells]
        ids = marker.ids(found.identities[rows])
        marked = marker.carry_over(originals[cells], previous.marked[cells], found.rows[rows, marker.column])
        if marker.constraints.kept:
            marked = marker.keeps_rules(found.rows[rows], marked, found.intervals_of(rows))
        anew = np.isnan(marked) & usable[rows, index]
        marked[anew] = marker.propose(found.rows[rows[anew]], ids[anew], found.intervals_of(rows[anew]))[0]
        held[rows[~np.isnan(marked)], index] = True
        yield Offers.of(marker, ids, rows, marked, np.full(len(rows), -1.0))


def _new_offers(
    markers: Sequence[Marker], found: SampledRows, marking_rate: MarkingRate, free: Bools, wanted: Floats
) -> list[Offers]:
    """Each row draws its columns by lot, and offers one spare number, in case that blends in better or one fails."""
    rows = np.flatnonzero(wanted > 0)
    free, is_number = free[rows], np.array([not marker.limit.categorical for marker in markers])
    # Columns share the marks evenly, and what a category may not take goes to the row's numbers.
    even = np.minimum(marking_rate.threshold, free @ marking_rate.shares) / np.maximum(free.sum(axis=1), 1)
    odds = np.where(is_number, 0, np.minimum(marking_rate.shares, even[:, None])) * free
    rest = (even * free.sum(axis=1) - odds.sum(axis=1)) / np.maximum(free @ is_number.astype(int), 1)
    odds = np.where(is_number, rest[:, None], odds) * free
    draws = np.column_stack([keyed.fraction(marker.ids(found.identities[rows])) for marker in markers])
    lots = np.divide(-np.log1p(-draws), odds, out=np.full(odds.shape, np.inf), where=odds > 0)
    turn = lots.argsort(axis=1).argsort(axis=1)
    offered = np.isfinite(lots) & (turn < wanted[rows, None] + is_number)

    offers = []
    for index, marker in enumerate(markers):
        own: Ints = rows[offered[:, index]]
        ids = marker.ids(found.identities[own])
        marked, blending = marker.propose(found.rows[own], ids, found.intervals_of(own))
        offers.append(Offers.of(marker, ids, own, marked, lots[offered[:, index], index] / blending))
    return offers
