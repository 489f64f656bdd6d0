"""Chooses the pool: the cells of smallest keyed rank, with a preference for marks that blend in."""

from collections.abc import Callable
from dataclasses import dataclass, fields

import numpy as np

from tabularmark_core import keyed
from tabularmark_core.arrays import Blocks, Bools, Floats, Ints, lookup, place_in_run, row_hashes
from tabularmark_core.errors import TabularMarkError
from tabularmark_core.marking import blend, capacity
from tabularmark_core.marking.neighbours import Neighbours
from tabularmark_core.marking.plan import Limit, Plan
from tabularmark_core.marking.pool import CONTROL_ROWS, Pool
from tabularmark_core.marking.survey import Survey, cell_ids
from tabularmark_core.tables.base import Edits, find_column, tidy_name

_OVERSAMPLING = 5
_INCUMBENCY = 0.75  # an earlier key cell keeps its place against a slightly better one

# Given edits to source rows, one each, says which of them the publisher's own rules forbid.
Veto = Callable[[Edits], Bools]


@dataclass(frozen=True, repr=False)
class _Cells:
    ids: Blocks
    rows: Ints
    columns: Ints
    marked: Floats
    priority: Floats

    def __getitem__(self, index: Ints | Bools) -> "_Cells":
        return _Cells(*(getattr(self, field.name)[index] for field in fields(self)))


def markable(survey: Survey, column: int, limit: Limit) -> Bools:
    """Which sample rows have a cell in this column that could take a mark."""
    values, name = survey.sample[:, column], survey.names[column]
    repeats = np.bincount(survey.position_rows, minlength=len(values))
    usable = repeats <= 2 * np.median(repeats) + 1
    profile, reading = survey.profiles[column], survey.types[column].reading
    if limit.categorical:
        return np.asarray(usable & ~np.isnan(values) & ~np.isin(values, profile.sentinels))
    if reading.kind != "number":
        raise TabularMarkError(
            f'In {survey.file}, "{name}" holds {"dates" if reading.kind == "date" else "text"}, which cannot change '
            f"by {limit}. Mark it by category, or mark another column."
        )
    if reading.ambiguous:
        raise TabularMarkError(
            f'In {survey.file}, the comma in "{name}" could be a decimal mark or separate thousands, '
            'on every line that has one. Set `read.decimal` (--decimal) to "," for the first or "." for the second.'
        )
    ordinary = profile.is_ordinary(values)
    room = limit.allowed(np.where(ordinary, values, 0))
    return np.asarray(usable & ordinary & (room > 0) & (room >= profile.step * (1 - 1e-9)))


def _earlier_marks(previous: Pool | None, ids: Blocks, values: Floats, limit: Limit) -> tuple[Floats, Bools]:
    """The last release's marks, moved along with any values that were updated, and which those are."""
    if previous is None or not len(previous):
        return np.full(len(ids), np.nan), np.zeros(len(ids), bool)
    at = lookup(previous.cell_ids[:, 0], ids[:, 0])
    marked, before = np.where(at >= 0, previous.marked[at], np.nan), previous.originals[at]
    moved = (at >= 0) & (before != values) & (not limit.categorical)
    scale = np.divide(values, before, out=np.ones(len(ids)), where=moved & limit.percent & (before != 0))
    return np.where(moved, values + (marked - before) * scale, marked), moved


def _propose(
    survey: Survey, key: bytes, column: int, limit: Limit, rows: Ints, similar: Neighbours, previous: Pool | None
) -> _Cells:
    everything, profile = survey.sample[:, column], survey.profiles[column]
    ids, values = cell_ids(key, survey.identities[rows], survey.names[column]), everything[rows]
    earlier, moved = _earlier_marks(previous, ids, values, limit)
    earlier[moved] = profile.snap(earlier[moved])
    nearby = everything[similar.of(rows, column)]
    cells = blend.Candidates(key, ids, values, nearby, np.sort(everything[~np.isnan(everything)]), earlier)
    if limit.categorical:
        marked = blend.mark_categories(cells, np.setdiff1d(list(survey.labels[column]), profile.sentinels))
    else:
        marked = blend.mark_numbers(cells, limit, profile, survey.types[column].reading.single)
    weight = blend.preference(cells, marked, limit.categorical)
    # A marked row that equals another source row proves little when it turns up.
    changed = survey.sample[rows]
    changed[:, column] = marked
    weight[np.isin(row_hashes(changed), row_hashes(survey.sample))] *= 0.1
    priority = keyed.fraction(ids) / np.maximum(weight, 1e-9) * np.where(marked == earlier, _INCUMBENCY, 1)
    return _Cells(ids, rows, np.full(len(rows), column), marked, priority)[weight > 0]


def _texts(survey: Survey, cells: _Cells) -> list[str | None]:
    pairs = zip(cells.columns.tolist(), cells.marked.tolist(), strict=True)
    return [survey.labels[column][value] if column in survey.labels else None for column, value in pairs]


def _place_in_group(groups: Ints) -> Ints:
    order = np.argsort(groups, kind="stable")
    places = np.empty(len(groups), np.int64)
    places[order] = place_in_run(groups[order])
    return places


def choose_pool(
    survey: Survey,
    plan: Plan,
    key: bytes,
    previous: Pool | None = None,
    veto: Veto | None = None,
    part_rows: list[int] | None = None,
) -> Pool:
    if survey.clash:
        raise TabularMarkError(
            f'In {survey.file}, different rows share a value of "{plan.row_id}", so it cannot be the row id. '
            "Name a column with a different value in every row, or leave `row_id` out."
        )
    limits = {find_column(name, survey.names, survey.file): limit for name, limit in plan.limits.items()}
    usable = {column: markable(survey, column, limit) for column, limit in limits.items()}
    counts = {column: int(mask.sum()) * survey.distinct_rows // len(mask) for column, mask in usable.items()}
    size = capacity.pool_size(plan.colluders, sum(counts.values()))
    caps = np.full(len(survey.names), size)
    for column in survey.labels:
        caps[column] = counts[column] * capacity.CATEGORY_SHARE

    ranks = {c: keyed.fraction(cell_ids(key, survey.identities, survey.names[c])) for c in limits}
    ordered = np.sort(np.concatenate([ranks[column][usable[column]] for column in limits]))
    horizon = ordered[: size * _OVERSAMPLING].max(initial=0)
    similar = Neighbours(survey.sample)
    proposals = [
        _propose(survey, key, column, limit, rows, similar, previous)
        for column, limit in limits.items()
        if len(rows := np.flatnonzero(usable[column] & (ranks[column] <= horizon)))
    ]
    if not sum(len(cells.rows) for cells in proposals):
        raise TabularMarkError(
            f"No cell of {survey.file} can take a mark: the marked columns are empty or constant, or each limit "
            "is below its column's precision. Raise a limit or mark another column."
        )
    cells = _Cells(*(np.concatenate([getattr(part, f.name) for part in proposals]) for f in fields(_Cells)))
    if veto is not None:
        places = survey.positions[lookup(survey.position_rows, cells.rows)]
        cells = cells[~veto(Edits(places, cells.columns, cells.marked, _texts(survey, cells)))]

    cells = cells[np.argsort(cells.priority, kind="stable")]
    # A row takes a second key cell only when the table has no rows left for a first.
    cells = cells[np.argsort(_place_in_group(cells.rows), kind="stable")]
    cells = cells[_place_in_group(cells.columns) < caps[cells.columns]]
    cells = cells[np.arange(min(size, len(cells.rows)))]
    if not len(cells.rows):
        raise TabularMarkError(
            f"No cell of {survey.file} can take a mark: it has too few rows, or every mark would break its suite. "
            "Mark more columns, or loosen the expectations on the marked ones."
        )
    return _assemble(survey, plan, key, cells, part_rows or [survey.rows])


def biases(key: bytes, ids: Blocks, cutoff: float) -> Floats:
    """Tardos's arcsine law on [cutoff, 1 - cutoff]."""
    edge = np.arcsin(np.sqrt(cutoff))
    return np.asarray(np.sin(edge + keyed.uniform(keyed.derive(key, "bias"), ids) * (np.pi / 2 - 2 * edge)) ** 2)


def _assemble(survey: Survey, plan: Plan, key: bytes, cells: _Cells, part_rows: list[int]) -> Pool:
    ranks = keyed.fraction(survey.identities)
    horizon = float(np.sort(ranks)[CONTROL_ROWS - 1]) if len(ranks) > CONTROL_ROWS else 1.0
    kept = np.union1d(cells.rows, np.flatnonzero(ranks <= horizon))
    by_row = np.argsort(survey.position_rows, kind="stable")
    first = np.searchsorted(survey.position_rows[by_row], cells.rows)
    edit_cells = np.repeat(np.arange(len(cells.rows)), np.bincount(survey.position_rows)[cells.rows])
    return Pool(
        names=survey.names,
        steps=np.array([profile.step for profile in survey.profiles]),
        categorical=np.isin(np.arange(len(survey.names)), list(survey.labels)),
        source_rows=survey.rows,
        part_rows=part_rows,
        row_id=plan.row_id and tidy_name(plan.row_id),
        rows=survey.sample[kept],
        identities=survey.identities[kept],
        horizon=horizon,
        cell_ids=cells.ids,
        cell_rows=np.searchsorted(kept, cells.rows),
        cell_columns=cells.columns,
        marked=cells.marked,
        texts=_texts(survey, cells),
        biases=biases(key, cells.ids, capacity.cutoff(plan.colluders)),
        edit_cells=edit_cells,
        edit_rows=survey.positions[by_row[first[edit_cells] + place_in_run(edit_cells)]],
    )
