"""One marked column: which of its cells can take a mark, and the mark that each would get."""

import copy
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from tabularmark_core import keyed
from tabularmark_core.arrays import Blocks, Bools, Floats, Hashes, Ints, lookup
from tabularmark_core.codebook import tardos
from tabularmark_core.codebook.marks import MarkKind, MarkTable
from tabularmark_core.constraints.domain import Domain
from tabularmark_core.constraints.plan import Limit, Plan, change_bounds, least_change
from tabularmark_core.constraints.rules import Bounds, Columns, by_name
from tabularmark_core.embedding.categories import require_category
from tabularmark_core.embedding.feasibility import Constraints, Intervals, Rulebook
from tabularmark_core.embedding.values import (
    DRAW_LABELS,
    CandidateCells,
    Neighbours,
    mark_categories,
    mark_numbers,
    preference,
)
from tabularmark_core.errors import TabularMarkError
from tabularmark_core.profiling.profile import Profile
from tabularmark_core.profiling.sample import cell_ids
from tabularmark_core.running.threads import in_order
from tabularmark_core.tables.cells.dates import EITHER_ORDER

_CELLS_AT_ONCE = 10_000
_EPOCHS = {1: (1e8, 1e10), 1000: (1e11, 1e13)}  # the numbers that are times, in seconds and in milliseconds
_PERIODS = (3600, 86_400)  # tables are grouped and split by these, so a far smaller mark stays in its hour or day


def _in_column_s_unit(profile: Profile, column: int, limit: Limit) -> tuple[Limit, int]:
    """The limit, and how many of the column's units make a second if it holds times."""
    name, kind, values = profile.names[column], profile.types[column].reading.kind, profile.domains[column].values
    if limit.categorical or (kind == "number" and not limit.is_time):
        return limit, 0
    if kind == "date" and limit.is_time:
        return limit, 1
    for unit, (low, high) in _EPOCHS.items() if kind == "number" else ():
        if not len(values) or low <= np.median(values) < high:
            return replace(limit, size=(limit.size or 0) * unit), unit
    fixes = {
        "date": "times, which cannot change by {}. Give a time, such as 30s, 5min, 2h or 1d",
        "number": "numbers, which cannot change by {}. Give an amount in the column's own unit, or a percentage",
        "text": "text, which cannot change by {}. Mark it by category, or mark another column",
    }
    raise TabularMarkError(f'In {profile.file}, "{name}" holds {fixes[kind].format(limit)}.')


@dataclass(repr=False)
class Marker:
    """It holds only the subkeys of its own column's cells, so a worker may have it."""

    profile: Profile
    key: keyed.Subkeys
    column: int
    limit: Limit
    domain: Domain
    constraints: Constraints
    ticks: int  # in a second, if the column holds times

    @classmethod
    def all_of(cls, profile: Profile, key: bytes, plan: Plan) -> list["Marker"]:
        columns = {name: profile.names.index(name) for name in plan.limits}
        for name, limit in plan.limits.items():
            if limit.categorical:
                require_category(profile, columns[name], plan.append)
        scaled = {name: _in_column_s_unit(profile, columns[name], limit) for name, limit in plan.limits.items()}
        constraints = Rulebook(profile).constraints(
            replace(plan, limits={name: limit for name, (limit, _) in scaled.items()})
        )
        return [cls._of(profile, key, columns[name], *scaled[name], constraints[name]) for name in plan.limits]

    @classmethod
    def _of(
        cls, profile: Profile, key: bytes, column: int, limit: Limit, ticks: int, constraints: Constraints
    ) -> "Marker":
        name, reading = profile.names[column], profile.types[column].reading
        if not limit.categorical and reading.ambiguous:
            raise TabularMarkError(
                f'In {profile.file}, the comma in "{name}" could be a decimal mark or separate thousands, on every '
                'line that has one. Set `read.decimal` (--decimal) to "," for the first or "." for the second.'
            )
        if ticks and reading.either_order and 4 * (limit.size or 0) > _PERIODS[-1]:
            raise TabularMarkError(f'In {profile.file}, "{name}" {EITHER_ORDER}.')
        identity = profile.plan.naming.identity(name)
        own = keyed.Subkeys(key, [("cell", identity), ("entity", identity), *DRAW_LABELS])
        return cls(profile, own, column, limit, profile.domains[column], constraints, ticks)

    @property
    def name(self) -> str:
        return self.profile.names[self.column]

    @property
    def _identity(self) -> str:
        return self.profile.plan.naming.identity(self.name)

    @property
    def most_share(self) -> float:
        return tardos.CATEGORY_SHARE if self.limit.categorical else tardos.NUMBER_SHARE

    @property
    def _single(self) -> bool:
        return self.profile.types[self.column].reading.single

    @cached_property
    def _categories(self) -> Floats:
        return np.setdiff1d(list(self.profile.labels[self.column]), self.domain.sentinels)

    @cached_property
    def _model(self) -> tuple[Neighbours, Floats, Hashes]:
        """Of the sample's cells, or of one for each entity: their neighbours, their values in order, and their ids."""
        sample, ids = self.profile.examples, self.ids(self.profile.identities)[:, 0]
        if self.constraints.entity:
            ids, first = np.unique(self.entity_ids(sample)[:, 0], return_index=True)
            sample = sample[first]
        cells = sample[:, self.column]
        return Neighbours(sample, self.column), np.sort(cells[~np.isnan(cells)]), ids

    def with_range_of(self, rows: Floats) -> "Marker":
        """The sample of a large table lacks its extreme values, which must get their marks too."""
        marker = copy.copy(self)  # with its model
        if not self.limit.categorical and len(self.profile.positions) < self.profile.rows:
            marker.domain = Domain.of(np.append(self.profile.examples[:, self.column], rows[:, self.column]))
        return marker

    def ids(self, identities: Blocks) -> Blocks:
        return cell_ids(self.key, identities, self._identity)

    def entity_ids(self, rows: Floats) -> Blocks:
        """They go by the value too, so a value that is updated starts afresh, and no mark has to move with it."""
        assert self.constraints.entity is not None
        columns = [self.profile.names.index(name) for name in self.constraints.entity.columns]
        return keyed.digest_rows(keyed.derive(self.key, "entity", self._identity), rows[:, columns])

    def can_mark(self, rows: Floats) -> Bools:
        values = rows[:, self.column]
        if self.limit.categorical:
            return np.asarray(~np.isnan(values) & ~np.isin(values, self.domain.sentinels))
        ordinary = self.domain.is_ordinary(values) & bool(len(self.domain.values))
        allowed = self.limit.allowed(np.where(ordinary, values, 0))
        return np.asarray(ordinary & (allowed > 0) & (allowed >= self.domain.step * (1 - 1e-9)))

    def _bounds(self, cells: Columns, intervals: Intervals) -> Bounds:
        low, high = self.constraints.bounds(self.name, cells, intervals)
        periods = (self.ticks * seconds for seconds in _PERIODS)
        if period := next((period for period in periods if period >= 4 * (self.limit.size or 0)), 0):
            start = cells[self.name] // period * period
            return np.maximum(low, start), np.minimum(high, np.nextafter(start + period, 0))
        return low, high

    def keeps_rules(self, rows: Floats, marked: Floats, intervals: Intervals) -> Floats:
        """NaN in place of the marks that do not."""
        return np.where(self.constraints.allows(by_name(self.profile.names, rows), marked, intervals), marked, np.nan)

    def propose(self, rows: Floats, ids: Blocks, intervals: Intervals) -> tuple[Floats, Floats]:
        """For each row, the marked value (NaN where there is none) and how well it blends in (1 is usual)."""
        if not len(rows):
            return np.empty(0), np.empty(0)
        neighbours, column, sampled = self._model
        in_sample, (low, high) = lookup(sampled, ids[:, 0]), self._bounds(by_name(self.profile.names, rows), intervals)

        def propose_some(some: Ints) -> tuple[Floats, Floats]:
            cells = rows[some]
            nearby = neighbours.values_near(cells, in_sample[some])
            found = CandidateCells(self.key, ids[some], cells[:, self.column], nearby, column, in_sample[some] < 0)
            if self.limit.categorical:
                return mark_categories(found, self._categories), np.ones(len(some))
            marked = mark_numbers(found, self.limit, self.domain, self._single, (low[some], high[some]))
            return marked, preference(found, marked)

        groups = np.array_split(np.arange(len(rows)), len(rows) // _CELLS_AT_ONCE + 1)
        marked, blending = zip(*in_order(propose_some, groups), strict=True)
        snapped = self.constraints.snapped(by_name(self.profile.names, rows), np.concatenate(marked))
        return self.keeps_rules(rows, snapped, intervals), np.concatenate(blending)

    def carry_over(self, before: Floats, marked: Floats, now: Floats) -> Floats:
        """Codebook marks, moved along with any values that were updated; NaN for those that are no longer allowed."""
        if self.limit.categorical:
            return np.where(np.isin(marked, self._categories) & (marked != now) & ~np.isnan(now), marked, np.nan)
        moved, marked = before != now, marked.copy()
        now = np.where(moved & ~self.domain.is_ordinary(now), np.nan, now)
        scale = np.divide(now, before, out=np.ones(len(now)), where=self.limit.percent & (before != 0))
        marked[moved] = self.domain.snap((now + (marked - before) * scale)[moved])
        (near, far), change = change_bounds(now, self.limit, self.domain, self._single), np.abs(marked - now)
        # Only a mark that moves is held to the column's range. One that buyers have stays, though the range narrows.
        low, high = self.profile.ranges[:, self.column]
        inside = (marked < 0) == (now < 0)
        inside[moved] &= ((marked >= low) & (marked <= high))[moved] & self.domain.spans(marked[moved])
        allowed = (
            (change > 0) & (change >= self._least(near)) & (change <= far) & ~np.isin(marked, self.domain.sentinels)
        )
        return np.where(inside & allowed, marked, np.nan)

    def _least(self, near: Floats) -> Floats:
        return least_change(near, self.limit, self.domain) if self.constraints.kept else near

    def candidates(self, ids: Blocks, rows: Ints, marked: Floats) -> MarkTable:
        """The marks of those rows that have a marked value."""
        has_one, labels = ~np.isnan(marked), self.profile.labels.get(self.column)
        texts = np.array([labels[value] for value in marked[has_one].tolist()], object) if labels else None
        kind = MarkKind.ENTITY if self.constraints.entity else MarkKind.CELL
        return MarkTable.of(rows[has_one], ids[has_one], kind, self.column, marked[has_one], texts)
