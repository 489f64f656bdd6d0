"""One marked column: which of its cells can take a mark, and the mark that each would get."""

import copy
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from tabularmark_core import keyed
from tabularmark_core.arrays import Blocks, Bools, Floats, Hashes, Ints, lookup
from tabularmark_core.codebook import tardos
from tabularmark_core.codebook.biases import BiasLaw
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

_CELLS_AT_ONCE = 10_000  # each has dozens of options, which are all in memory
# By the ticks in a second, the numbers that are taken for times since 1970: in seconds and in milliseconds.
_EPOCH_RANGES = {1: (1e8, 1e10), 1000: (1e11, 1e13)}
# Tables are grouped and split by hours and days. So a time stays in its hour if the limit is at most a quarter of one,
# and else in its day if it is at most a quarter of that.
_HOUR = 3600
_DAY = 86_400
_LIMITS_IN_A_PERIOD = 4


@dataclass(repr=False)
class Marker:
    """Makes the marks of one column. It holds only the subkeys of that column's cells, so a worker may have it.

    The methods take `rows` in the shape (rows, columns), and give one value for each row.
    """

    profile: Profile
    key: keyed.Subkeys
    column: int
    limit: Limit  # in the column's unit
    domain: Domain
    constraints: Constraints
    ticks: int  # the column's units in a second if it holds times, else 0

    @classmethod
    def all_of(cls, profile: Profile, key: bytes, plan: Plan) -> list["Marker"]:
        """Returns a marker for each column that the plan marks. Raises if a limit does not suit its column."""
        columns = {name: profile.names.index(name) for name in plan.limits}
        for name, limit in plan.limits.items():
            if limit.categorical:
                require_category(profile, columns[name], plan.append)
        limits = {}
        ticks = {}
        for name, limit in plan.limits.items():
            limits[name], ticks[name] = _in_unit_of_column(profile, columns[name], limit)
        constraints = Rulebook(profile).constraints(replace(plan, limits=limits))
        return [cls._of(profile, key, columns[name], limits[name], ticks[name], constraints[name]) for name in limits]

    @classmethod
    def _of(
        cls, profile: Profile, key: bytes, column: int, limit: Limit, ticks: int, constraints: Constraints
    ) -> "Marker":
        name = profile.names[column]
        reading = profile.types[column].reading
        if not limit.categorical and reading.ambiguous:
            raise TabularMarkError(
                f'In {profile.file}, the comma in "{name}" could be a decimal mark or separate thousands, on every '
                'line that has one. Set `read.decimal` (--decimal) to "," for the first or "." for the second.'
            )
        may_leave_its_day = _LIMITS_IN_A_PERIOD * (limit.size or 0) > _DAY
        if ticks and reading.either_order and may_leave_its_day:
            raise TabularMarkError(f'In {profile.file}, "{name}" {EITHER_ORDER}.')
        identity = profile.plan.naming.identity(name)
        subkeys = keyed.Subkeys(key, [("cell", identity), ("entity", identity), *DRAW_LABELS])
        return cls(profile, subkeys, column, limit, profile.domains[column], constraints, ticks)

    @property
    def name(self) -> str:
        return self.profile.names[self.column]

    def most_share(self, law: BiasLaw) -> float:
        """Returns the largest share of the column's cells that may become key cells."""
        return tardos.most_share(law, self.limit.categorical)

    @property
    def _identity(self) -> str:
        return self.profile.plan.naming.identity(self.name)

    @property
    def _is_float32(self) -> bool:
        return self.profile.types[self.column].reading.single

    @cached_property
    def _categories(self) -> Floats:
        return np.setdiff1d(list(self.profile.labels[self.column]), self.domain.sentinels)

    @cached_property
    def _model(self) -> tuple[Neighbours, Floats, Hashes]:
        """Returns what marks blend in with: a search for similar rows, the column's sorted values, and its cells' ids.

        It is made of the sample's cells, or of one for each entity. An id is given by its first word.
        """
        sample = self.profile.examples
        words = self.ids(self.profile.identities)[:, 0]
        if self.constraints.entity:
            words, first = np.unique(self.entity_ids(sample)[:, 0], return_index=True)
            sample = sample[first]
        cells = sample[:, self.column]
        return Neighbours(sample, self.column), np.sort(cells[~np.isnan(cells)]), words

    def with_range_of(self, rows: Floats) -> "Marker":
        """Returns a marker whose domain covers these rows too.

        The sample of a large table lacks its extreme values, which must get their marks as well.
        """
        marker = copy.copy(self)  # with its cached model
        if not self.limit.categorical and len(self.profile.positions) < self.profile.rows:
            marker.domain = Domain.of(np.append(self.profile.examples[:, self.column], rows[:, self.column]))
        return marker

    def ids(self, identities: Blocks) -> Blocks:
        """Returns the id of this column's cell in each of the rows with these identities."""
        return cell_ids(self.key, identities, self._identity)

    def entity_ids(self, rows: Floats) -> Blocks:
        """Returns the id of each row's entity.

        It goes by the value too, so a value that is updated starts afresh, and no mark has to move with it.
        """
        assert self.constraints.entity is not None
        columns = [self.profile.names.index(name) for name in self.constraints.entity.columns]
        return keyed.digest_rows(keyed.derive(self.key, "entity", self._identity), rows[:, columns])

    def can_mark(self, rows: Floats) -> Bools:
        """Says whether each cell is filled, is no sentinel such as -999, and may move by at least one step."""
        values = rows[:, self.column]
        if self.limit.categorical:
            return np.asarray(~np.isnan(values) & ~np.isin(values, self.domain.sentinels))
        if not len(self.domain.values):
            return np.zeros(len(values), bool)
        ordinary = self.domain.is_ordinary(values)
        allowed = self.limit.allowed(np.where(ordinary, values, 0))
        return np.asarray(ordinary & (allowed > 0) & (allowed >= self.domain.step * (1 - 1e-9)))

    def propose(self, rows: Floats, ids: Blocks, intervals: Intervals) -> tuple[Floats, Floats]:
        """Returns each row's marked value (NaN where there is none), and how well it blends in (1 is usual)."""
        if not len(rows):
            return np.empty(0), np.empty(0)
        neighbours, sorted_values, sample_words = self._model
        in_sample = lookup(sample_words, ids[:, 0])
        columns = by_name(self.profile.names, rows)
        low, high = self._bounds(columns, intervals)

        def propose_for(group: Ints) -> tuple[Floats, Floats]:
            group_rows = rows[group]
            cells = CandidateCells(
                key=self.key,
                ids=ids[group],
                values=group_rows[:, self.column],
                nearby=neighbours.values_near(group_rows, in_sample[group]),
                column=sorted_values,
                unsampled=in_sample[group] < 0,
            )
            if self.limit.categorical:
                return mark_categories(cells, self._categories), np.ones(len(group))
            marked = mark_numbers(cells, self.limit, self.domain, self._is_float32, (low[group], high[group]))
            return marked, preference(cells, marked)

        groups = np.array_split(np.arange(len(rows)), len(rows) // _CELLS_AT_ONCE + 1)
        marked, blending = zip(*in_order(propose_for, groups), strict=True)
        snapped = self.constraints.snapped(columns, np.concatenate(marked))
        return self.keeps_rules(rows, snapped, intervals), np.concatenate(blending)

    def _bounds(self, columns: Columns, intervals: Intervals) -> Bounds:
        """Returns the bounds that the rules set on each cell, and that keep a time in its hour or day."""
        low, high = self.constraints.bounds(self.name, columns, intervals)
        if self.ticks:
            for period in (self.ticks * _HOUR, self.ticks * _DAY):
                if period >= _LIMITS_IN_A_PERIOD * (self.limit.size or 0):
                    start = columns[self.name] // period * period
                    return np.maximum(low, start), np.minimum(high, np.nextafter(start + period, 0))
        return low, high

    def keeps_rules(self, rows: Floats, marked: Floats, intervals: Intervals) -> Floats:
        """Returns the marked values, with NaN in place of those that break a rule."""
        return np.where(self.constraints.allows(by_name(self.profile.names, rows), marked, intervals), marked, np.nan)

    def carry_over(self, before: Floats, marked: Floats, now: Floats) -> Floats:
        """Returns an earlier release's marks for today's values, or NaN for those that are no longer allowed.

        A mark moves along with a value that was updated. If 100 was marked as 101 and is now 200, its mark becomes 201,
        or 202 if the limit is a percentage.
        """
        if self.limit.categorical:
            return np.where(np.isin(marked, self._categories) & (marked != now) & ~np.isnan(now), marked, np.nan)
        moved = before != now
        marked = marked.copy()
        now = np.where(moved & ~self.domain.is_ordinary(now), np.nan, now)
        scale = np.divide(now, before, out=np.ones(len(now)), where=self.limit.percent & (before != 0))
        marked[moved] = self.domain.snap((now + (marked - before) * scale)[moved])

        # Only a mark that moves is held to the column's range. One that buyers have stays, though the range narrows.
        low, high = self.profile.ranges[:, self.column]
        is_plausible = (marked < 0) == (now < 0)
        is_plausible[moved] &= ((marked >= low) & (marked <= high))[moved] & self.domain.spans(marked[moved])
        is_plausible &= ~np.isin(marked, self.domain.sentinels)

        near, far = change_bounds(now, self.limit, self.domain, self._is_float32)
        if self.constraints.kept:  # a rule may have left room only for a small mark
            near = least_change(near, self.limit, self.domain)
        change = np.abs(marked - now)
        is_within_limit = (change > 0) & (change >= near) & (change <= far)
        return np.where(is_plausible & is_within_limit, marked, np.nan)

    def candidates(self, ids: Blocks, rows: Ints, marked: Floats) -> MarkTable:
        """Returns the marks of those rows, given by their numbers, that have a marked value."""
        has_mark = ~np.isnan(marked)
        labels = self.profile.labels.get(self.column)
        texts = np.array([labels[value] for value in marked[has_mark].tolist()], object) if labels else None
        kind = MarkKind.ENTITY if self.constraints.entity else MarkKind.CELL
        return MarkTable.of(rows[has_mark], ids[has_mark], kind, self.column, marked[has_mark], texts)


def _in_unit_of_column(profile: Profile, column: int, limit: Limit) -> tuple[Limit, int]:
    """Returns the limit in the column's unit, and how many of those make a second, or 0 if it holds no times."""
    kind = profile.types[column].reading.kind
    values = profile.domains[column].values
    if limit.categorical or (kind == "number" and not limit.is_time):
        return limit, 0
    if kind == "date" and limit.is_time:
        return limit, 1
    if kind == "number":
        for ticks, (low, high) in _EPOCH_RANGES.items():
            if not len(values) or low <= np.median(values) < high:
                return replace(limit, size=(limit.size or 0) * ticks), ticks
    fixes = {
        "date": "times, which cannot change by {}. Give a time, such as 30s, 5min, 2h or 1d",
        "number": "numbers, which cannot change by {}. Give an amount in the column's own unit, or a percentage",
        "text": "text, which cannot change by {}. Mark it by category, or mark another column",
    }
    raise TabularMarkError(f'In {profile.file}, "{profile.names[column]}" holds {fixes[kind].format(limit)}.')
