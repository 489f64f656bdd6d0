"""Chooses a release's pool. Rows are key rows by their rank alone, so every slice of the table has its share."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace

import numpy as np

from tabularmark_core import keyed
from tabularmark_core.arrays import Bools, Floats, Ints, lookup, place_in_run
from tabularmark_core.errors import TabularMarkError
from tabularmark_core.marking import capacity
from tabularmark_core.marking.decoys.choosing import Decoys
from tabularmark_core.marking.decoys.planting import with_decoys
from tabularmark_core.marking.effects import all_effects
from tabularmark_core.marking.entities import EntityMarker
from tabularmark_core.marking.gather import Gathered, gather
from tabularmark_core.marking.letter_case import with_caseless_rows
from tabularmark_core.marking.marker import Marker
from tabularmark_core.marking.offers import Offers, Veto
from tabularmark_core.marking.plan import Plan
from tabularmark_core.marking.pool import KeptRows, Kind, Outline, Pool
from tabularmark_core.marking.row_marks import RowMarks
from tabularmark_core.marking.rules.orders import Sorted
from tabularmark_core.marking.survey import Batch, Survey
from tabularmark_core.marking.threshold import Quota, markable, set_quota
from tabularmark_core.marking.withholding import Withholding
from tabularmark_core.tables.source import Source


def choose_pool(
    survey: Survey,
    batches: Iterable[Batch],
    plan: Plan,
    key: bytes,
    previous: Pool | None = None,
    veto: Veto | None = None,
    decoys: Decoys | None = None,
    source: Source | None = None,
) -> Pool:
    """`batches` are all the surveyed rows, or only the sample's to see what a release would be like.

    A release with row marks also needs its `source`, whose text it keeps in a second form.
    """
    plan = plan.in_terms_of(survey.names, survey.file)
    _refuse_clash(survey.clash, survey, plan)
    markers = Marker.all_of(survey, key, plan)
    by_cell = [marker for marker in markers if marker.ties.entity is None]
    like_it = len(markers) - len(by_cell)
    by_entity = [EntityMarker.of(marker, plan, previous, like_it) for marker in markers if marker.ties.entity]
    quota = set_quota(survey, plan, by_cell, previous, veto)
    orders = {c: survey.names.index(c.column) for marker in markers for c in marker.ties.kept if isinstance(c, Sorted)}
    withholding = Withholding.of(survey, plan, key, previous)
    found = gather(batches, quota.horizon, previous, [withholding.picks, *(own.picks for own in by_entity)], orders)
    _refuse_clash(found.clash, survey, plan)
    for marker in markers:
        marker.learn_range(found.rows)

    parts = [marker.offers(found) for marker in by_entity]
    if by_cell:
        parts.append(_choose_cells(by_cell, found, quota, plan, previous, veto))
    offers = all_effects(markers, Offers.joined(parts), found, veto) if markers else Offers.none()
    withheld = withholding.marks(found)
    if not markers and not len(withheld) and not decoys:
        raise TabularMarkError(
            f"{survey.file} has too few rows to withhold any, and no decoy. Allow more, or plant some."
        )
    if markers and not len(offers.rows):
        raise TabularMarkError(
            f"No cell of {survey.file} can take a mark: it has too few rows, the marked columns are empty or constant, "
            "each limit is below its column's precision, or every mark would break its suite or a rule. "
            "Raise a limit, mark more columns, or loosen the expectations on the marked ones."
        )
    pool = _assemble(survey, plan, key, quota, found, offers, withheld)
    repairable = [name for marker in markers if marker.ties.broken for name in marker.ties.changed]
    entities = [marker.entities for marker in by_entity]
    outline = replace(pool.outline, entities=entities, repairable=None if plan.rules is None else repairable)
    pool = replace(pool, outline=replace(outline, withhold=plan.withhold, withheld_share=withholding.share))
    pool = with_decoys(pool, found, decoys, plan, key) if decoys else pool
    return with_caseless_rows(pool, found, survey, source) if source and plan.marks_rows else pool


def _choose_cells(
    markers: Sequence[Marker], found: Gathered, quota: Quota, plan: Plan, previous: Pool | None, veto: Veto | None
) -> Offers:
    usable = markable(markers, found.rows, np.bincount(found.place_rows), quota.most_repeats) & (quota.shares > 0)
    wanted = np.ceil(np.minimum(usable @ quota.shares, quota.threshold) - keyed.fraction(found.identities)).clip(0)
    parts, held = [], np.zeros(usable.shape, bool)
    if previous:
        parts = list(_carried_over(markers, found, previous, held, usable))
        if previous.outline.plan == str(plan) and previous.outline.threshold >= quota.threshold:
            wanted[_is_unchanged(found, markers[0].survey.names, previous)] = 0
    wanted = np.maximum(wanted, held.sum(axis=1))
    parts += _new_offers(markers, found, quota, usable & ~held, wanted - held.sum(axis=1))
    offers = Offers.joined(parts).allowed_by(veto, found.first_places)
    offers = offers[np.lexsort((offers.priority, offers.rows))]
    return offers[place_in_run(offers.rows) < wanted[offers.rows]]


def _refuse_clash(clash: bool, survey: Survey, plan: Plan) -> None:
    if clash:
        raise TabularMarkError(
            f'In {survey.file}, different rows share a value of "{plan.row_id}", so it cannot be the row id. '
            "Name a column with a different value in every row, or leave `row_id` out."
        )


def _is_unchanged(found: Gathered, names: list[str], previous: Pool) -> Bools:
    """Rows that the last release kept, with the same values in every column that both have."""
    at = lookup(previous.identities[:, 0], found.identities[:, 0])
    same = at >= 0
    for name in set(names) & set(previous.names):
        now, before = found.rows[:, names.index(name)], previous.rows[at, previous.names.index(name)]
        same &= (now == before) | (np.isnan(now) & np.isnan(before))
    return np.asarray(same)


def _carried_over(
    markers: Sequence[Marker], found: Gathered, previous: Pool, held: Bools, usable: Bools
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


def _assemble(
    survey: Survey, plan: Plan, key: bytes, quota: Quota, found: Gathered, cells: Offers, withheld: RowMarks
) -> Pool:
    kept = KeptRows(
        names=survey.names,
        rows=found.rows,
        identities=found.identities,
        cell_rows=cells.rows,
        cell_ids=cells.ids,
        cell_columns=cells.columns,
        marked=cells.marked,
        texts=cells.texts,
        biases=capacity.biases(key, cells.ids, plan.colluders),
        kinds=cells.kinds,
        row_marks=withheld,
    )
    outline = Outline(
        names=survey.names,
        steps=[profile.step for profile in survey.profiles],
        categorical=[column in survey.labels for column in range(len(survey.names))],
        source_rows=survey.rows,
        part_rows=survey.part_rows,
        row_id=plan.row_id,
        plan=str(plan),
        threshold=quota.threshold,
        horizon=quota.horizon,
        covered_rows=int((kept.ranks[found.place_rows] <= quota.horizon).sum()),
    )
    edited = (kept.cell_counts[found.place_rows] > 0) | np.isin(found.place_rows, withheld.rows)
    return Pool.of(kept, outline, found.places[edited], found.place_rows[edited])
