"""Chooses the key cells among some gathered rows, and their marked values. It knows no bias, so a worker may do it."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from tabularmark_core import keyed
from tabularmark_core.arrays import Bools, Floats, Hashes, Ints, lookup, place_in_run
from tabularmark_core.marking.effects import all_effects
from tabularmark_core.marking.entities import EntityMarker
from tabularmark_core.marking.gather import Gathered
from tabularmark_core.marking.marker import Marker
from tabularmark_core.marking.offers import Offers, Veto
from tabularmark_core.marking.pool import KeptRows, Kind
from tabularmark_core.marking.stretches import Stretch
from tabularmark_core.marking.threshold import Quota, markable
from tabularmark_core.marking.vetoing import Suite, veto_among


@dataclass(frozen=True, repr=False)
class CellChooser:
    markers: Sequence[Marker]  # all of them
    by_entity: Sequence[EntityMarker]
    quota: Quota
    suite: Suite | None
    asks_no_more: bool  # than the last release did, so a row that has not changed takes no new mark

    def __call__(self, job: tuple[Stretch, KeptRows | None], scratch: Path) -> tuple[Offers, Hashes]:
        """Given a stretch and the last release's rows in it: all effects, and the entities whose mark it refuses."""
        (stretch, previous), found = job, job[0].found
        markers = [marker.with_range_of(found.rows) for marker in self.markers]
        veto = veto_among(self.suite, markers[0].survey, found) if self.suite else None
        of_entities = [marker.offers(found) for marker in self.by_entity]
        parts = [offers for offers, _ in of_entities]
        if by_cell := [marker for marker in markers if marker.ties.entity is None]:
            parts.append(self._of_cells(by_cell, stretch, previous, veto))
        effects = all_effects(markers, Offers.joined(parts), found, veto)
        sighted = np.concatenate([np.empty(0, np.uint64), *(ids for _, ids in of_entities)])
        return effects, np.setdiff1d(sighted, effects.ids[effects.kinds == Kind.ENTITY, 0])

    def _of_cells(
        self, markers: Sequence[Marker], stretch: Stretch, previous: KeptRows | None, veto: Veto | None
    ) -> Offers:
        found, quota = stretch.found, self.quota
        usable = markable(markers, found.rows, stretch.repeats, quota.most_repeats) & (quota.shares > 0)
        wanted = np.ceil(np.minimum(usable @ quota.shares, quota.threshold) - keyed.fraction(found.identities)).clip(0)
        parts, held = [], np.zeros(usable.shape, bool)
        if previous:
            parts = list(_carried_over(markers, found, previous, held, usable))
            if self.asks_no_more:
                wanted[_is_unchanged(found, markers[0].survey.names, previous)] = 0
        wanted = np.maximum(wanted, held.sum(axis=1))
        parts += _new_offers(markers, found, quota, usable & ~held, wanted - held.sum(axis=1))
        offers = Offers.joined(parts).allowed_by(veto)
        offers = offers[np.lexsort((offers.priority, offers.rows))]
        return offers[place_in_run(offers.rows) < wanted[offers.rows]]


def _is_unchanged(found: Gathered, names: list[str], previous: KeptRows) -> Bools:
    """Rows that the last release kept, with the same values in every column that both have."""
    at = lookup(previous.identities[:, 0], found.identities[:, 0])
    same = at >= 0
    for name in set(names) & set(previous.names):
        now, before = found.rows[:, names.index(name)], previous.rows[at, previous.names.index(name)]
        same &= (now == before) | (np.isnan(now) & np.isnan(before))
    return np.asarray(same)


def _carried_over(
    markers: Sequence[Marker], found: Gathered, previous: KeptRows, held: Bools, usable: Bools
) -> Iterator[Offers]:
    """The last release's key cells stay, with their marks wherever those are still allowed. Notes them in `held`."""
    row_of, originals = lookup(found.identities[:, 0], previous.identities[previous.cell_rows, 0]), previous.originals
    can_stay = (row_of >= 0) & previous.leads & (previous.kinds == Kind.CELL)
    for index, marker in enumerate(markers):
        if marker.name not in previous.names:
            continue
        cells = np.flatnonzero((previous.cell_columns == previous.names.index(marker.name)) & can_stay)
        rows = row_of[cells]
        ids = marker.ids(found.identities[rows])
        marked = marker.carry_over(originals[cells], previous.marked[cells], found.rows[rows, marker.column])
        if marker.ties.kept:
            marked = marker.keeps_rules(found.rows[rows], marked, found.room_of(rows))
        anew = np.isnan(marked) & usable[rows, index]
        marked[anew] = marker.propose(found.rows[rows[anew]], ids[anew], found.room_of(rows[anew]))[0]
        held[rows[~np.isnan(marked)], index] = True
        yield Offers.of(marker, ids, rows, marked, np.full(len(rows), -1.0))


def _new_offers(markers: Sequence[Marker], found: Gathered, quota: Quota, free: Bools, wanted: Floats) -> list[Offers]:
    """Each row draws its columns by lot, and offers one spare number, in case that blends in better or one fails."""
    rows = np.flatnonzero(wanted > 0)
    free, is_number = free[rows], np.array([not marker.limit.categorical for marker in markers])
    # Columns share the marks evenly, and what a category may not take goes to the row's numbers.
    even = np.minimum(quota.threshold, free @ quota.shares) / np.maximum(free.sum(axis=1), 1)
    odds = np.where(is_number, 0, np.minimum(quota.shares, even[:, None])) * free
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
        marked, blending = marker.propose(found.rows[own], ids, found.room_of(own))
        offers.append(Offers.of(marker, ids, own, marked, lots[offered[:, index], index] / blending))
    return offers
