"""One marked column: which of its cells can take a mark, and the mark that each would get."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from tabularmark_core.arrays import Blocks, Bools, Floats, Ints, Texts, lookup
from tabularmark_core.errors import TabularMarkError
from tabularmark_core.marking import blend, capacity
from tabularmark_core.marking.neighbours import Neighbours
from tabularmark_core.marking.plan import Limit
from tabularmark_core.marking.profile import Profile
from tabularmark_core.marking.survey import Survey, cell_ids
from tabularmark_core.parallel import in_order

_CELLS_AT_ONCE = 10_000


@dataclass(repr=False)
class Marker:
    survey: Survey
    key: bytes
    column: int
    limit: Limit
    profile: Profile

    @classmethod
    def of(cls, survey: Survey, key: bytes, column: int, limit: Limit) -> "Marker":
        name, reading = survey.names[column], survey.types[column].reading
        if not limit.categorical and reading.kind != "number":
            raise TabularMarkError(
                f'In {survey.file}, "{name}" holds {"dates" if reading.kind == "date" else "text"}, which cannot '
                f"change by {limit}. Mark it by category, or mark another column."
            )
        if not limit.categorical and reading.ambiguous:
            raise TabularMarkError(
                f'In {survey.file}, the comma in "{name}" could be a decimal mark or separate thousands, on every '
                'line that has one. Set `read.decimal` (--decimal) to "," for the first or "." for the second.'
            )
        return cls(survey, key, column, limit, survey.profiles[column])

    @property
    def most_share(self) -> float:
        return capacity.CATEGORY_SHARE if self.limit.categorical else capacity.NUMBER_SHARE

    @property
    def _single(self) -> bool:
        return self.survey.types[self.column].reading.single

    @cached_property
    def _categories(self) -> Floats:
        return np.setdiff1d(list(self.survey.labels[self.column]), self.profile.sentinels)

    @cached_property
    def _model(self) -> tuple[Neighbours, Floats]:
        cells = self.survey.sample[:, self.column]
        return Neighbours(self.survey.sample, self.column), np.sort(cells[~np.isnan(cells)])

    def learn_range(self, rows: Floats) -> None:
        """The sample of a large table lacks its extreme values, which must get their marks too."""
        if not self.limit.categorical and len(self.survey.positions) < self.survey.rows:
            self.profile = Profile.of(np.append(self.survey.sample[:, self.column], rows[:, self.column]))

    def ids(self, identities: Blocks) -> Blocks:
        return cell_ids(self.key, identities, self.survey.names[self.column])

    def can_mark(self, rows: Floats) -> Bools:
        values = rows[:, self.column]
        if self.limit.categorical:
            return np.asarray(~np.isnan(values) & ~np.isin(values, self.profile.sentinels))
        ordinary = self.profile.is_ordinary(values) & bool(len(self.profile.values))
        room = self.limit.allowed(np.where(ordinary, values, 0))
        return np.asarray(ordinary & (room > 0) & (room >= self.profile.step * (1 - 1e-9)))

    def propose(self, rows: Floats, identities: Blocks, chosen: Ints) -> tuple[Floats, Floats]:
        """For the chosen rows, the marked value (NaN where there is none) and how well it blends in (1 is usual)."""
        if not len(chosen):
            return np.empty(0), np.empty(0)
        (neighbours, column), in_sample = self._model, lookup(self.survey.identities[:, 0], identities[chosen, 0])

        def propose_some(some: Ints) -> tuple[Floats, Floats]:
            cells, ids = rows[chosen[some]], self.ids(identities[chosen[some]])
            nearby = neighbours.values_near(cells, in_sample[some])
            found = blend.Candidates(self.key, ids, cells[:, self.column], nearby, column, in_sample[some] < 0)
            if self.limit.categorical:
                return blend.mark_categories(found, self._categories), np.ones(len(some))
            marked = blend.mark_numbers(found, self.limit, self.profile, self._single)
            return marked, blend.preference(found, marked)

        groups = np.array_split(np.arange(len(chosen)), len(chosen) // _CELLS_AT_ONCE + 1)
        marked, blending = zip(*in_order(propose_some, groups), strict=True)
        return np.concatenate(marked), np.concatenate(blending)

    def carry_over(self, before: Floats, marked: Floats, now: Floats) -> Floats:
        """Earlier marks, moved along with any values that were updated; NaN for those that are no longer allowed."""
        if self.limit.categorical:
            return np.where(np.isin(marked, self._categories) & (marked != now) & ~np.isnan(now), marked, np.nan)
        moved, marked = before != now, marked.copy()
        now = np.where(moved & ~self.profile.is_ordinary(now), np.nan, now)
        scale = np.divide(now, before, out=np.ones(len(now)), where=self.limit.percent & (before != 0))
        marked[moved] = self.profile.snap((now + (marked - before) * scale)[moved])
        (near, far), change = blend.change_bounds(now, self.limit, self.profile, self._single), np.abs(marked - now)
        # A mark that stays is held to the whole column's range, which growth never narrows, as it may a sample's.
        low, high = self.survey.ranges[:, self.column]
        inside = (marked >= low) & (marked <= high) & ((marked < 0) == (now < 0))
        inside[moved] &= self.profile.spans(marked[moved])
        allowed = (change > 0) & (change >= near) & (change <= far) & ~np.isin(marked, self.profile.sentinels)
        return np.where(inside & allowed, marked, np.nan)

    def texts(self, marked: Floats) -> Texts:
        labels = self.survey.labels.get(self.column)
        return np.array([labels[value] for value in marked.tolist()] if labels else [None] * len(marked), object)
