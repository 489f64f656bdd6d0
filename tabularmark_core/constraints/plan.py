"""What the publisher allows: which columns may change, and by how much."""

import math
import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from tabularmark_core.arrays import Floats
from tabularmark_core.constraints.domain import Domain, plain_number
from tabularmark_core.constraints.wording import Rule
from tabularmark_core.errors import TabularMarkError
from tabularmark_core.tables.base import find_column, tidy_name
from tabularmark_core.tables.naming import Naming

FOLLOWS = "follows"  # shown in place of a limit, for a column that is computed again with a mark
_SECONDS_IN = {"d": 86_400, "h": 3600, "min": 60, "s": 1}
_TIME = re.compile(  # each unit's group is named after its key in _SECONDS_IN
    r"(?i)([\d.]+) ?(?:(?P<s>s|secs?|seconds?)|(?P<min>m|mins?|minutes?)|(?P<h>h|hrs?|hours?)|(?P<d>d|days?))"
)


@dataclass(frozen=True)
class Limit:
    """The most that a cell may change: an amount, a percentage of its value, or (no size) to another category."""

    size: float | None = None
    percent: bool = False
    is_time: bool = False  # then the size is in seconds

    @classmethod
    def parse(cls, text: str) -> "Limit":
        """Reads a limit such as 0.5, 2%, 30s or category."""
        text = text.strip()
        if text.lower() == "category":
            return cls()
        time = _TIME.fullmatch(text)
        is_percent = text.endswith("%")
        try:
            size = float(time[1]) * _SECONDS_IN[str(time.lastgroup)] if time else float(text.removesuffix("%"))
        except ValueError:
            size = math.nan
        if not 0 < size < (100 if is_percent else math.inf):
            raise TabularMarkError(
                f'"{text}" is not a limit. Give an amount such as 0.5, a share such as 2%, a time such as 30s, 5min, '
                "2h or 1d, or the word category."
            )
        return cls(size, is_percent, bool(time))

    @property
    def categorical(self) -> bool:
        return self.size is None

    def allowed(self, values: Floats) -> Floats:
        """Returns the most that each value may change."""
        assert self.size is not None
        return np.abs(values) * self.size / 100 if self.percent else np.full(len(values), self.size)

    def written(self, number: Callable[[float], str]) -> str:
        """Writes the limit so that `parse` reads it, with `number` to format its size."""
        if self.size is None:
            return "category"
        if self.is_time:
            unit = next((unit for unit, seconds in _SECONDS_IN.items() if self.size % seconds == 0), "s")
            return number(self.size / _SECONDS_IN[unit]) + unit
        return number(self.size) + ("%" if self.percent else "")

    def __str__(self) -> str:
        return self.written(plain_number)


@dataclass(frozen=True)
class Plan:
    """The settings that decide a table's marks."""

    limits: Mapping[str, Limit]  # by marked column
    row_id: tuple[str, ...] = ()
    colluders: int = 5
    trace_from: int = 1000  # the rows of the smallest verbatim leak that must be traced
    follow: Sequence[str] = ()  # columns that are computed again when a mark changes what they come from
    rules: Sequence[Rule] | None = None  # None: they were never looked for
    withhold: float = 0  # the most of the source's rows that a copy may lack
    plant: bool = False
    survive_noise: float = 0  # of a column's spread or value. Proposed limits are sized for it
    append: bool = False  # each source is a further part of one table, so its own size asks for no marks
    must_trace: bool = True  # a copy that could not be traced is refused
    known_by: tuple[str, ...] = ()  # without a `row_id`, the columns that hold a row's marks in place. Empty: all
    naming: Naming = field(default_factory=Naming)

    @property
    def is_marked(self) -> bool:
        return bool(self.limits) or self.marks_rows

    @property
    def marks_rows(self) -> bool:
        return bool(self.withhold) or self.plant

    @property
    def changed(self) -> list[str]:
        """Lists the columns in which a copy may differ: the marked ones, and those that follow them."""
        return [*self.limits, *self.follow]

    def in_terms_of(self, names: Sequence[str], file: str) -> "Plan":
        """Returns the plan with each column under the name that this table gives it.

        Refuses a plan that would change the row id, or that has a column both marked and following.
        """

        def in_table(name: str) -> str:
            return names[find_column(name, names, file)]

        limits = {in_table(name): limit for name, limit in self.limits.items()}
        row_id = tuple(dict.fromkeys(map(in_table, self.row_id)))
        known_by = () if row_id else tuple(name for name in names if name in map(tidy_name, self.known_by))
        follow = list(dict.fromkeys(map(in_table, self.follow)))
        if changed_ids := set(row_id).intersection([*limits, *follow]):
            raise TabularMarkError(f'"{changed_ids.pop()}" is the row id, so it must not change. Mark another column.')
        if marked_followers := set(follow) & set(limits):
            name = marked_followers.pop()
            raise TabularMarkError(f'"{name}" cannot both be marked and follow other marks. Choose one of the two.')
        return replace(self, limits=limits, row_id=row_id, known_by=known_by, follow=follow)

    def __str__(self) -> str:
        """Returns a text that is equal for plans that ask for the same marks in cells.

        Codebooks hold it, so it must not change.
        """
        identity = self.naming.identity
        limits = sorted(f"{identity(name)}={limit.written('{:.12g}'.format)}" for name, limit in self.limits.items())
        limits += sorted(f"{identity(name)} follows" for name in self.follow)
        return f"{', '.join(limits)}; colluders={self.colluders}; trace_from={self.trace_from}"


def change_bounds(values: Floats, limit: Limit, domain: Domain, single: bool) -> tuple[Floats, Floats]:
    """Returns the least and the most that a mark moves each value. `single` says that the column is float32.

    The least is half of the limit, as smaller changes would drown in noise.
    """
    allowed = limit.allowed(values)
    # The slack lets 61.5 + 0.3 pass as a change of 0.3. float32 needs room for its own rounding instead.
    far = allowed + (-np.abs(values) * 2e-7 if single else np.minimum(np.abs(values) * 1e-15 + 1e-13, 5e-10))
    return np.minimum(allowed / 2, whole_steps(far, domain)) * (1 - 1e-9), far


def least_change(near: Floats, limit: Limit, domain: Domain) -> Floats:
    """Returns the least change where a rule leaves no room for the usual least one, `near`.

    That is a fifth of `near`, and one step at least. Leakers add noise to numbers but seldom to times, so one step will
    do for a time.
    """
    return np.minimum(near, np.maximum(0 if limit.is_time else near / 5, domain.step * (1 - 1e-9)))


def whole_steps(sizes: Floats, domain: Domain) -> Floats:
    """Rounds each size down to a multiple of the column's step."""
    return np.floor(sizes / domain.step) * domain.step if domain.step else sizes
