"""Chooses the columns to mark: every harmless one, and dearer ones until the table has enough marks.

Each column is first made an option, with its limit and what else would change with it. The options are ranked by what
they cost a buyer. Each one that is wanted is then tried, to see whether its marks have room and would stay hidden.
"""

import shlex
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from enum import IntEnum

import numpy as np

from tabularmark_core.arrays import Floats
from tabularmark_core.codebook import tardos
from tabularmark_core.constraints.formulas import Formula
from tabularmark_core.constraints.plan import Plan
from tabularmark_core.embedding.detectability import Detectability
from tabularmark_core.embedding.feasibility import Constraints, Rulebook
from tabularmark_core.embedding.marker import Marker
from tabularmark_core.embedding.proposing.meaning import (
    SMALL,
    Allowance,
    Meaning,
    Unfit,
    allowance_for,
    meaning_of,
    round_down,
)
from tabularmark_core.embedding.protection import withhold_for_small_leaks, withhold_that_would_do
from tabularmark_core.errors import TabularMarkError
from tabularmark_core.profiling.profile import Profile

CAN_FOLLOW = (Meaning.MONEY, Meaning.MEASUREMENT, Meaning.DOUBTFUL)  # to be computed is evidence of an amount

_TRIED_ROWS = 1500
_FEASIBLE_ENOUGH = 0.25  # of the filled cells must be able to take a mark
_MOST_RARITY_AUC = 0.62  # with which the rarity of its value alone may tell a mark
# By how many times a mark a buyer's guess of a cell must be off. This keeps the AUC of a linear guess under about 0.6.
_MARGIN = 0.8
_AMPLE_MARGIN = 2.5  # better models guess closer, so columns that meet this are preferred
_HALVINGS = 4  # of a limit that are tried, to hide its marks in the error of a guess
_COARSE = 0.1  # of the spread. A column whose marks are larger is taken only for lack of others
_FEWEST_COLUMNS = 2  # so that dropping one column does not drop every mark
_MOST_TRIED = 40  # each takes a moment, and a wide table has hundreds
_NAMES_SHOWN = 8
_NOT_NEEDED = "not needed"

Objection = Callable[[Sequence[str]], str | None]  # says why other tables do not let these columns change


class _Tier(IntEnum):
    """What a column's marks cost a buyer, from those that an owner would allow first."""

    FREE = 0
    FOLLOWED = 1  # other cells of the row change too
    ENTITY = 2  # many rows change for each mark
    COARSE = 3  # a mark is small against its value, but not against the column's spread
    TIME = 4
    DOUBTFUL = 5  # it may not be an amount at all


@dataclass(frozen=True)
class _Option:
    """A column that could be marked."""

    name: str
    allowance: Allowance
    follow: tuple[str, ...]  # the columns that would be computed again
    tier: _Tier
    filled: float  # the share of the rows that have a value


@dataclass(frozen=True)
class Proposal:
    """A plan with proposed marks, and the reason for what it does with each column."""

    plan: Plan
    reasons: Mapping[str, str]  # for each column that changes
    passed_over: Mapping[str, str]  # for each other
    warnings: Sequence[str]


def propose(profile: Profile, key: bytes, plan: Plan, objection: Objection = lambda _: None) -> Proposal:
    """Proposes marks for a table, or raises if no column is safe.

    `profile` has tallied the plan's rules. Any limits that the plan has are set aside.
    """
    judge = _ColumnJudge(profile, key, plan)
    passed_over = dict.fromkeys(profile.names, _NOT_NEEDED)
    options = []
    for name in profile.names:
        try:
            option = _option_unless_objected(judge, name, objection)
        except Unfit as unfit:
            passed_over[name] = str(unfit)
            continue
        options.append(option)
        if option.tier is _Tier.DOUBTFUL:
            passed_over[name] = f"{Meaning.DOUBTFUL.value}. If they are amounts, add {_flags_for(option)}"

    chosen: list[_Option] = []
    capacity = 0.0
    for option in _best_first(options, judge, plan):
        if not _is_wanted(option, chosen, capacity, profile, plan):
            continue
        try:
            taken, marks = judge.try_marks(option, chosen)
        except Unfit as unfit:
            passed_over[option.name] = str(unfit)
            continue
        chosen.append(taken)
        capacity += marks
    if not chosen:
        raise _nothing_is_safe(profile, passed_over)
    chosen.sort(key=lambda option: profile.names.index(option.name))
    return _proposal_of(plan, chosen, passed_over)


def by_reason(passed_over: Mapping[str, str]) -> list[str]:
    """Returns a line for each reason, with the columns that were passed over for it."""
    names_by_reason: dict[str, list[str]] = {}
    for name, reason in passed_over.items():
        names_by_reason.setdefault(reason, []).append(name)
    lines = []
    for reason, names in names_by_reason.items():
        more = f" and {len(names) - _NAMES_SHOWN} more" if len(names) > _NAMES_SHOWN else ""
        lines.append(f"{', '.join(names[:_NAMES_SHOWN])}{more}: {reason}")
    return lines


class _ColumnJudge:
    """Judges the columns of one table as candidates for marks."""

    def __init__(self, profile: Profile, key: bytes, plan: Plan) -> None:
        self._profile = profile
        self._key = key
        self._plan = plan
        self._rulebook = Rulebook(profile)
        self._detectability = Detectability(profile)
        self._formulas = [rule for rule in self._rulebook.rules if isinstance(rule, Formula)]

    def option_for(self, name: str) -> _Option:
        """Returns the column as an option, or raises Unfit if its meaning or a rule is against it."""
        if name in self._plan.row_id:
            raise Unfit(Meaning.IDENTIFIER.value)
        meaning = meaning_of(self._profile, name)
        domain = self._profile.domain_of[name]
        allowance = allowance_for(meaning, domain, self._plan.survive_noise)
        if name in self._plan.follow or any(formula.target == name for formula in self._formulas):
            raise Unfit("computed from other columns")
        constraints = self._rulebook.constraints_of(name, allowance.limit)
        if any(isinstance(rule, Formula) for rule in constraints.broken):
            constraints = self._rulebook.constraints_of(name, allowance.limit, self._computed_from(name))
        if constraints.broken:
            raise Unfit(f"a mark would break `{constraints.broken[0]}`")
        follow = tuple(constraints.changed[1:])
        for other in follow:
            if other not in self._plan.follow and meaning_of(self._profile, other) not in CAN_FOLLOW:
                raise Unfit(f"{other} would change with it")
        tier = self._tier(meaning, allowance, constraints)
        return _Option(name, allowance, follow, tier, filled=len(domain.values) / len(self._profile.sample))

    def is_hard_to_guess(self, option: _Option) -> bool:
        return self._detectability.reason(self._marker(option, ()), _AMPLE_MARGIN) is None

    def try_marks(self, option: _Option, chosen: Sequence[_Option]) -> tuple[_Option, float]:
        """Returns the option as it can be taken beside the `chosen` ones, and about how many marks it has room for.

        Its limit may be lowered, to hide the marks. It raises Unfit if they have no room or would still stand out.
        """
        marker = self._marker(option, chosen)
        if marker.constraints.broken:
            raise Unfit(f"`{marker.constraints.broken[0]}`, and those are too few to trace by")
        must_hide = not self._plan.survive_noise  # marks that outlast noise are too large for that
        if must_hide:
            option, marker = self._small_enough_to_hide(option, marker, chosen)
        old, new = self._sample_marks(marker)
        has_mark = np.isfinite(new)
        feasible_share = float(has_mark.mean()) * marker.constraints.feasible_share
        if feasible_share < _FEASIBLE_ENOUGH:
            raise Unfit("too few of its cells have room for a small change")
        if must_hide and not marker.constraints.entity and _rarity_tells(marker, old[has_mark], new[has_mark]):
            raise Unfit("marks would stand out among its round or listed values")
        count = self._rulebook.entities(marker.constraints) or self._profile.distinct_rows * option.filled
        return option, count * feasible_share * marker.most_share(tardos.tardos_law(self._plan.colluders))

    def _computed_from(self, name: str) -> tuple[str, ...]:
        """Returns the columns that formulas compute from this one, directly or through others."""
        found = [name]
        while True:
            reached = [formula.target for formula in self._formulas if set(found) & set(formula.columns)]
            new = [target for target in dict.fromkeys(reached) if target not in found]
            if not new:
                return tuple(found[1:])
            found += new

    def _tier(self, meaning: Meaning, allowance: Allowance, constraints: Constraints) -> _Tier:
        if meaning is Meaning.DOUBTFUL:
            return _Tier.DOUBTFUL
        if meaning is Meaning.TIME:
            return _Tier.TIME
        if allowance.cost > _COARSE:
            return _Tier.COARSE
        if constraints.entity and self._profile.tallies[constraints.entity].is_often_repeated:
            return _Tier.ENTITY
        return _Tier.FOLLOWED if constraints.follows else _Tier.FREE

    def _marker(self, option: _Option, chosen: Sequence[_Option]) -> Marker:
        plan = _plan_with(replace(self._plan, follow=()), [option, *chosen])
        return Marker.all_of(self._profile, self._key, plan)[0]

    def _small_enough_to_hide(
        self, option: _Option, marker: Marker, chosen: Sequence[_Option]
    ) -> tuple[_Option, Marker]:
        """Returns the option with the largest limit whose marks do not stand out, and its marker, or raises Unfit.

        A value that a buyer can guess gives a large mark away, but not one as small as the error of the guess.
        """
        reason = self._detectability.reason(marker, _MARGIN)
        if not reason:
            return option, marker
        for smaller in self._with_smaller_limits(option):
            smaller_marker = self._marker(smaller, chosen)
            if not self._detectability.reason(smaller_marker, _MARGIN):
                return smaller, smaller_marker
        raise Unfit(f"marks would stand out, as {reason}")

    def _with_smaller_limits(self, option: _Option) -> Iterator[_Option]:
        """Yields the option with its limit halved again and again, while that is at least one step of the column."""
        limit = option.allowance.limit
        step = self._profile.domain_of[option.name].step
        why = "other cells let a buyer guess it, so it moves by less than a guess is off"
        for _ in range(_HALVINGS):
            limit = replace(limit, size=round_down((limit.size or 0) / 2))
            if limit.percent or (limit.size or 0) >= step * (1 - 1e-9):
                yield replace(option, allowance=replace(option.allowance, limit=limit, why=why))

    def _sample_marks(self, marker: Marker) -> tuple[Floats, Floats]:
        """Returns some of the column's filled cells, and the mark of each or NaN."""
        profile = self._profile
        filled = np.flatnonzero(marker.domain.is_ordinary(profile.sample[:, marker.column]))[:_TRIED_ROWS]
        rows = profile.sample[filled]
        can_mark = marker.can_mark(rows)
        ids = marker.entity_ids(rows) if marker.constraints.entity else marker.ids(profile.identities[filled])
        marked = np.full(len(rows), np.nan)
        marked[can_mark] = marker.propose(rows[can_mark], ids[can_mark], intervals={})[0]
        return rows[:, marker.column], marked


def _rarity_tells(marker: Marker, old: Floats, new: Floats) -> bool:
    """Says whether a buyer could tell the marked values from the originals by how rare they are.

    It estimates the AUC by the Mann-Whitney statistic: the share of all pairs in which the original is commoner than
    the mark, with ties as a half. If it is commoner in 40% of them and rarer in 10%, the AUC is 0.65.
    """

    def frequency(cells: Floats) -> Floats:
        values = marker.domain.values
        return np.asarray(np.searchsorted(values, cells, "right") - np.searchsorted(values, cells), float)

    signs = np.sign(frequency(old)[:, None] - (frequency(new) + 1))  # a mark adds one to its new value's count
    return bool((signs.mean() + 1) / 2 > _MOST_RARITY_AUC)


def _option_unless_objected(judge: _ColumnJudge, name: str, objection: Objection) -> _Option:
    """Returns the column as an option. Raises Unfit also if other tables object to it, or to what follows from it."""
    if why := objection([name]):
        raise Unfit(why)
    option = judge.option_for(name)
    if why := objection(option.follow):
        raise Unfit(why)
    return option


def _best_first(options: list[_Option], judge: _ColumnJudge, plan: Plan) -> list[_Option]:
    """Ranks the options by tier, and then those that are hard to guess first. Any that a named follower needs lead.

    Judging how hard a column is to guess takes time. So the list is first cut to the fullest and cheapest columns.
    """

    def rank(option: _Option) -> tuple[bool, _Tier]:
        return set(option.follow).isdisjoint(plan.follow), option.tier

    options = sorted(options, key=lambda option: (rank(option), -round(option.filled, 1), option.allowance.cost))
    return sorted(options[:_MOST_TRIED], key=lambda option: (rank(option), not judge.is_hard_to_guess(option)))


def _is_wanted(option: _Option, chosen: Sequence[_Option], capacity: float, profile: Profile, plan: Plan) -> bool:
    """Says whether to take one more column. `capacity` is how many marks the `chosen` ones can take.

    Marks are spread over every column that costs a buyer no more than another. Dearer ones are taken only for lack of
    marks, or so that dropping one column does not drop them all.
    """
    if option.tier in (_Tier.FREE, _Tier.FOLLOWED):
        return True
    if option.tier is _Tier.DOUBTFUL:
        return not chosen and profile.domain_of[option.name].values[-1] >= SMALL
    law = tardos.tardos_law(plan.colluders)
    needed = max(tardos.density(plan.trace_from, law) * profile.distinct_rows, tardos.SMALL_CODEBOOK)
    # Entities and times change many rows, or what tables are joined by. They are too dear for a mere second column.
    return capacity < needed or (option.tier is _Tier.COARSE and len(chosen) < _FEWEST_COLUMNS)


def _plan_with(plan: Plan, options: Sequence[_Option]) -> Plan:
    follow = list(plan.follow)
    for option in options:
        follow += option.follow
    limits = {option.name: option.allowance.limit for option in options}
    return replace(plan, limits=limits, follow=list(dict.fromkeys(follow)))


def _proposal_of(plan: Plan, chosen: Sequence[_Option], passed_over: Mapping[str, str]) -> Proposal:
    reasons = {option.name: option.allowance.why for option in chosen}
    warnings = []
    for option in chosen:
        for name in option.follow:
            reasons[name] = "computed again, so that its rule holds"
        if option.tier is _Tier.DOUBTFUL:
            warnings.append(
                f'"{option.name}" is marked only because no other column can be, and nothing shows that it holds '
                "amounts. If it holds codes, ids or ages, take it out of `marks` and set `withhold` instead."
            )
    unchanged = {name: why for name, why in passed_over.items() if name not in reasons}
    return Proposal(_plan_with(plan, chosen), reasons, unchanged, warnings)


def _flags_for(option: _Option) -> str:
    """Returns the command line's flags that would take the option."""
    words = ["--mark", f"{option.name}={option.allowance.limit}"]
    for name in option.follow:
        words += ["--follow", name]
    return shlex.join(words)


def _nothing_is_safe(profile: Profile, passed_over: Mapping[str, str]) -> TabularMarkError:
    reasons = "".join(f"\n  {line}" for line in by_reason(passed_over))
    share = withhold_that_would_do(profile.distinct_rows)
    lacking = f"lack a few rows (--withhold {share}), or " if share else ""
    for_small_leaks = withhold_for_small_leaks(profile.distinct_rows, profile.plan)
    return TabularMarkError(
        f"No column of {profile.file} is safe to propose.{reasons}\n"
        f"To change no cell, let each copy {lacking}have some decoys (--plant FILE). {for_small_leaks}\n"
        "To give prospects samples and nothing more, add --samples-only.\n"
        "Or name a change that your buyers can bear: an amount (--mark COLUMN=0.5), a share (COLUMN=2%), a time "
        "(COLUMN=1d) or another category (COLUMN=category)."
    )
