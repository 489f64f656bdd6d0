"""Selects a partition's key cells, and works out all that their marks change. A mark is made whole, or not at all.

Each key row draws its marked columns by lot. Key cells of the last release come first, and keep their marks.
"""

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

_Ranked = tuple[MarkTable, Floats]  # candidates with their priorities. Of a row's, the lowest are taken


@dataclass(frozen=True, repr=False)
class CellSelector:
    """The job that chooses the marks in one partition's cells."""

    markers: Sequence[Marker]  # of all marked columns, also those that are marked by entity
    by_entity: Sequence[EntityMarker]
    marking_rate: MarkingRate
    suite: Suite | None
    is_same_plan: bool  # as in the last release. Then a cell that has not changed takes no new mark

    def __call__(self, job: tuple[Partition, KeptRows | None], scratch: Path) -> tuple[MarkTable, Hashes]:
        """Returns all effects in a partition, and the first words of the ids of the entities' marks that it refuses.

        `job` is the partition, and the earlier versions of its rows.
        """
        partition, previous = job
        sampled = partition.sampled
        markers = [marker.with_range_of(sampled.rows) for marker in self.markers]
        check = check_among(self.suite, markers[0].profile, sampled) if self.suite else None
        candidates = []
        key_entities = [np.empty(0, np.uint64)]
        for entity_marker in self.by_entity:
            marks, words = entity_marker.candidates(sampled)
            candidates.append(marks)
            key_entities.append(words)
        if by_cell := [marker for marker in markers if marker.constraints.entity is None]:
            candidates.append(self._key_cells(by_cell, partition, previous, check))
        effects = all_effects(markers, MarkTable.joined(candidates), sampled, check)
        marked_entities = effects.ids[effects.kinds == MarkKind.ENTITY, 0]
        return effects, np.setdiff1d(np.concatenate(key_entities), marked_entities)

    def _key_cells(
        self, markers: Sequence[Marker], partition: Partition, previous: KeptRows | None, check: SuiteCheck | None
    ) -> MarkTable:
        """Returns the marks in single cells. `usable` and `held` have the shape (rows, markers)."""
        sampled = partition.sampled
        rate = self.marking_rate
        usable = markable(markers, sampled.rows, partition.repeats, rate.most_repeats) & (rate.shares > 0)
        # A row of rank r wants a key cell for each of r, r + 1, ... that is under its threshold.
        row_thresholds = np.minimum(usable @ rate.shares, rate.threshold)
        wanted = np.ceil(row_thresholds - keyed.fraction(sampled.identities)).clip(0)

        ranked: list[_Ranked] = []
        held = np.zeros(usable.shape, bool)
        if previous:
            ranked, held = _carried_over(markers, sampled, previous, usable)
            if self.is_same_plan:
                usable &= ~_unchanged_cells(markers, sampled, previous)
        held_cells = held.sum(axis=1)
        wanted = np.maximum(np.minimum(wanted, (usable | held).sum(axis=1)), held_cells)
        ranked += _new_candidates(markers, sampled, rate, usable & ~held, wanted - held_cells)

        candidates = MarkTable.joined([marks for marks, _ in ranked])
        order = np.lexsort((np.concatenate([priorities for _, priorities in ranked]), candidates.rows))
        keeps_suite = ~breaks_suite(candidates, check)
        candidates = candidates[order[keeps_suite[order]]]
        return candidates[place_in_run(candidates.rows) < wanted[candidates.rows]]


def _unchanged_cells(markers: Sequence[Marker], sampled: SampledRows, previous: KeptRows) -> Bools:
    """Says whether an earlier release had that very value, in the shape (rows, markers)."""
    earlier_row = lookup(previous.identities[:, 0], sampled.identities[:, 0])
    before = previous.rows[:, [previous.names.index(marker.name) for marker in markers]][earlier_row]
    now = sampled.rows[:, [marker.column for marker in markers]]
    return np.asarray(are_same(before, now) & (earlier_row >= 0)[:, None])


def _carried_over(
    markers: Sequence[Marker], sampled: SampledRows, previous: KeptRows, usable: Bools
) -> tuple[list[_Ranked], Bools]:
    """Returns the last release's key cells that stay, and which cells those are, in the shape (rows, markers).

    Each keeps its mark if that is still allowed, and else gets a new one.
    """
    before = previous.cells
    originals = previous.originals
    row_now = lookup(sampled.identities[:, 0], previous.identities[before.rows, 0])
    can_stay = (row_now >= 0) & (before.kinds == MarkKind.CELL)
    ranked: list[_Ranked] = []
    held = np.zeros(usable.shape, bool)
    for index, marker in enumerate(markers):
        cells = np.flatnonzero((before.columns == previous.names.index(marker.name)) & can_stay)
        rows = row_now[cells]
        ids = marker.ids(sampled.identities[rows])
        marked = marker.carry_over(originals[cells], before.values[cells], sampled.rows[rows, marker.column])
        if marker.constraints.kept:
            marked = marker.keeps_rules(sampled.rows[rows], marked, sampled.intervals_of(rows))
        anew = np.isnan(marked) & usable[rows, index]
        marked[anew] = marker.propose(sampled.rows[rows[anew]], ids[anew], sampled.intervals_of(rows[anew]))[0]
        held[rows[~np.isnan(marked)], index] = True
        candidates = marker.candidates(ids, rows, marked)
        ranked.append((candidates, np.full(len(candidates), _CARRIED_OVER)))
    return ranked, held


def _new_candidates(
    markers: Sequence[Marker], sampled: SampledRows, marking_rate: MarkingRate, free: Bools, wanted: Floats
) -> Iterator[_Ranked]:
    """Yields each column's candidates for the `wanted` further key cells of each row. `free` is (rows, markers).

    The columns are drawn by weighted sampling without replacement: each cell draws an exponential lot, divided by its
    weight, and the lowest lots win. A row puts up one spare number, in case that blends in better or another fails.
    """
    rows = np.flatnonzero(wanted > 0)
    is_number = np.array([not marker.limit.categorical for marker in markers])
    weights = _column_weights(free[rows], is_number, marking_rate)
    draws = np.column_stack([keyed.fraction(marker.ids(sampled.identities[rows])) for marker in markers])
    lots = np.divide(-np.log1p(-draws), weights, out=np.full(weights.shape, np.inf), where=weights > 0)
    turn = lots.argsort(axis=1).argsort(axis=1)  # 0 for each row's lowest lot
    spares = np.where(is_number, 1, 0)
    is_candidate = np.isfinite(lots) & (turn < wanted[rows, None] + spares)

    for index, marker in enumerate(markers):
        drawn_rows: Ints = rows[is_candidate[:, index]]
        ids = marker.ids(sampled.identities[drawn_rows])
        marked, blending = marker.propose(sampled.rows[drawn_rows], ids, sampled.intervals_of(drawn_rows))
        priorities = lots[is_candidate[:, index], index] / blending
        yield marker.candidates(ids, drawn_rows, marked), priorities[~np.isnan(marked)]


def _column_weights(free: Bools, is_number: Bools, marking_rate: MarkingRate) -> Floats:
    """Returns each free cell's weight in its row's draw, in the shape (rows, markers).

    Columns share the marks evenly, and what a category may not take goes to the row's numbers. With a threshold of
    0.3, two numbers and a category whose share is 0.05, the weights are 0.125, 0.125 and 0.05.
    """
    free_cells = free.sum(axis=1)
    even = np.minimum(marking_rate.threshold, free @ marking_rate.shares) / np.maximum(free_cells, 1)
    of_categories = np.where(is_number, 0, np.minimum(marking_rate.shares, even[:, None])) * free
    free_numbers = free @ is_number.astype(int)
    of_numbers = (even * free_cells - of_categories.sum(axis=1)) / np.maximum(free_numbers, 1)
    return np.asarray(np.where(is_number, of_numbers[:, None], of_categories) * free)


def all_effects(
    markers: Sequence[Marker], marks: MarkTable, sampled: SampledRows, check: SuiteCheck | None
) -> MarkTable:
    """Adds the cells that follow from the marks, and drops the marks that cannot be made whole.

    The effects are in the order of their rows, with each marked cell ahead of the cells that follow from it. Any buyer
    may have any of the marks, so a row has only one among cells that a rule ties together. An entity's goes first.
    """
    taken: list[tuple[Marker, MarkTable]] = []
    for marker in sorted(markers, key=lambda marker: marker.constraints.entity is None):
        of_column = marks[marks.columns == marker.column]
        for other_marker, other_marks in taken:
            if marker.constraints.reach.intersection(other_marker.constraints.changed):
                of_column = of_column.without(of_column.ids[np.isin(of_column.rows, other_marks.rows), 0])
        if marker.constraints.entity:
            of_column = of_column.without(of_column.ids[breaks_suite(of_column, check), 0])
        if marker.constraints.follows:
            following = MarkTable.joined(list(_following_cells(marker, of_column, sampled)))
            refused = following.ids[breaks_suite(following, check), 0]
            of_column = MarkTable.joined([of_column, following]).without(refused)
        taken.append((marker, of_column))

    effects = MarkTable.joined([of_column for _, of_column in taken])
    for rule, column in sorted_columns(markers).items():
        effects = effects.without(_crossing_marks(effects, rule, column, sampled))
    return effects[np.lexsort((effects.ids[:, 0], effects.rows))]


def _following_cells(marker: Marker, marks: MarkTable, sampled: SampledRows) -> Iterator[MarkTable]:
    """Yields, for each column that is computed from the marked one, the cells that change. Each has its mark's id."""
    names = marker.profile.names
    old = by_name(names, sampled.rows[marks.rows])
    new = marker.constraints.applied(old, marks.values)
    for name in marker.constraints.changed[1:]:
        differs = np.abs(new[name] - old[name]) > 0
        changed = marks[differs]
        yield replace(changed, columns=np.full(len(changed), names.index(name)), values=new[name][differs])


def sorted_columns(markers: Sequence[Marker]) -> dict[Sorted, int]:
    """Returns the orders that the marks must keep, each with the number of its column."""
    columns = {}
    for marker in markers:
        for check in marker.constraints.kept:
            if isinstance(check, Sorted):
                columns[check] = marker.profile.names.index(check.column)
    return columns


def _crossing_marks(effects: MarkTable, rule: Sorted, column: int, sampled: SampledRows) -> Hashes:
    """Returns the first words of the ids of the marks that meet or pass a mark in the row above.

    Marks in neighbouring rows may each keep the order by themselves, and still pass one another.
    """
    in_column = effects[effects.columns == column]
    marked = np.full(len(sampled.rows), np.nan)
    marked[in_column.rows] = in_column.values
    are_neighbours = np.diff(sampled.places) == 1
    crosses = are_neighbours & (rule.gaps({rule.column: marked[sampled.place_rows]}) <= 0)
    return in_column.ids[np.isin(in_column.rows, sampled.place_rows[1:][crosses]), 0]
