"""Takes every harmless option, and dearer ones until the table has enough marks.

One column as a candidate for marks: what else would change with it, and whether its marks would stay hidden.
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
from tabularmark_core.embedding.feasibility import Rulebook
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
from tabularmark_core.embedding.protection import withhold_that_would_do
from tabularmark_core.errors import TabularMarkError
from tabularmark_core.profiling.profile import Profile

_TRIED_ROWS = 1500
_FEASIBLE_ENOUGH = 0.25  # of the filled cells must be able to take a mark
_TELLING = 0.62  # the AUC with which the rarity of its value alone may tell a mark
# By how many times a mark a buyer's guess of a cell must be off. The second keeps the AUC of a linear guess under about
# 0.6. Better models guess closer, so columns that meet the first are preferred.
_AMPLE_MARGIN, _MARGIN = 2.5, 0.8
_HALVINGS = 4
_COARSE = 0.1  # of the spread
CAN_FOLLOW = (Meaning.MONEY, Meaning.MEASUREMENT, Meaning.DOUBTFUL)  # to be computed is evidence of an amount


class Tier(IntEnum):
    """From the marks that an owner would allow first."""

    FREE = 0
    FOLLOWED = 1  # other cells of the row change too
    ENTITY = 2  # many rows change for each mark
    COARSE = 3  # a mark is small against its value, but not against the column's spread
    TIME = 4
    DOUBTFUL = 5  # it may not be an amount at all


@dataclass(frozen=True)
class Option:
    name: str
    allowance: Allowance
    follow: tuple[str, ...]
    tier: Tier
    filled: float  # the share of the rows that have a value


class Options:
    def __init__(self, profile: Profile, key: bytes, plan: Plan) -> None:
        self._profile, self._key, self._plan = profile, key, plan
        self._rulebook, self._detectability = Rulebook(profile), Detectability(profile)
        self._formulas = [rule for rule in self._rulebook.rules if isinstance(rule, Formula)]

    def _computed_from(self, name: str) -> tuple[str, ...]:
        found = [name]
        while more := [f.target for f in self._formulas if f.target not in found and set(found) & set(f.columns)]:
            found += dict.fromkeys(more)
        return tuple(found[1:])

    def of(self, name: str) -> Option:
        """Raises Unfit."""
        if name in self._plan.row_id:
            raise Unfit(Meaning.IDENTIFIER.value)
        meaning, domain = meaning_of(self._profile, name), self._profile.domain_of[name]
        allowance = allowance_for(meaning, domain, self._plan.survive_noise)
        if name in (*self._plan.follow, *(formula.target for formula in self._formulas)):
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
        tiers = {
            Tier.DOUBTFUL: meaning is Meaning.DOUBTFUL,
            Tier.TIME: meaning is Meaning.TIME,
            Tier.COARSE: allowance.cost > _COARSE,
            Tier.ENTITY: constraints.entity and self._profile.tallies[constraints.entity].is_often_repeated,
            Tier.FOLLOWED: follow,
        }
        tier = next((tier for tier, applies in tiers.items() if applies), Tier.FREE)
        return Option(name, allowance, follow, tier, len(domain.values) / len(self._profile.sample))

    def is_hard_to_guess(self, option: Option) -> bool:
        return self._detectability.reason(self._marker(option, ()), _AMPLE_MARGIN) is None

    def tried(self, option: Option, beside: Sequence[Option]) -> tuple[Option, float]:
        """The option as it can be taken, and about how many marks it has room for. Raises Unfit."""
        marker = self._marker(option, beside)
        if marker.constraints.broken:
            raise Unfit(f"`{marker.constraints.broken[0]}`, and those are too few to trace by")
        must_hide = not self._plan.survive_noise  # marks that outlast noise are too large for that
        if must_hide and (reason := self._detectability.reason(marker, _MARGIN)):
            smaller = ((own, self._marker(own, beside)) for own in self._smaller(option))
            if not (
                hidden := next((pair for pair in smaller if not self._detectability.reason(pair[1], _MARGIN)), None)
            ):
                raise Unfit(f"marks would stand out, as {reason}")
            option, marker = hidden
        old, new = self._some_marks(marker)
        if (feasible := float(np.isfinite(new).mean()) * marker.constraints.feasible_share) < _FEASIBLE_ENOUGH:
            raise Unfit("too few of its cells have room for a small change")
        if (
            must_hide
            and not marker.constraints.entity
            and _rarity_tells(marker, old[np.isfinite(new)], new[np.isfinite(new)])
        ):
            raise Unfit("marks would stand out among its round or listed values")
        count = self._rulebook.entities(marker.constraints) or self._profile.distinct_rows * option.filled
        return option, count * feasible * marker.most_share

    def _marker(self, option: Option, beside: Sequence[Option]) -> Marker:
        return Marker.all_of(self._profile, self._key, plan_with(replace(self._plan, follow=()), [option, *beside]))[0]

    def _smaller(self, option: Option) -> Iterator[Option]:
        """A value that a buyer can guess gives a large mark away, but not one as small as the error of the guess."""
        limit, step = option.allowance.limit, self._profile.domain_of[option.name].step
        why = "other cells let a buyer guess it, so it moves by less than a guess is off"
        for _ in range(_HALVINGS):
            limit = replace(limit, size=round_down((limit.size or 0) / 2))
            if limit.percent or (limit.size or 0) >= step * (1 - 1e-9):
                yield replace(option, allowance=replace(option.allowance, limit=limit, why=why))

    def _some_marks(self, marker: Marker) -> tuple[Floats, Floats]:
        """Filled cells, and their marks or NaN."""
        profile = self._profile
        rows = np.flatnonzero(marker.domain.is_ordinary(profile.sample[:, marker.column]))[:_TRIED_ROWS]
        cells, new = profile.sample[rows], np.full(len(rows), np.nan)
        can = marker.can_mark(cells)
        ids = marker.entity_ids(cells) if marker.constraints.entity else marker.ids(profile.identities[rows])
        new[can] = marker.propose(cells[can], ids[can], intervals={})[0]
        return cells[:, marker.column], new


def _rarity_tells(marker: Marker, old: Floats, new: Floats) -> bool:
    def count(cells: Floats) -> Floats:
        values = marker.domain.values
        return np.asarray(np.searchsorted(values, cells, "right") - np.searchsorted(values, cells), float)

    signs = np.sign(count(old)[:, None] - (count(new) + 1))  # a mark adds one to its new value's count
    return bool((signs.mean() + 1) / 2 > _TELLING)


def plan_with(plan: Plan, options: Sequence[Option]) -> Plan:
    follow = dict.fromkeys([*plan.follow, *(name for option in options for name in option.follow)])
    return replace(plan, limits={option.name: option.allowance.limit for option in options}, follow=list(follow))


# Marks are spread over every column that costs a buyer no more than another. Dearer ones are taken only for lack of
# marks, or so that dropping one column does not drop them all.
_SPREAD_OVER = (Tier.FREE, Tier.FOLLOWED)
_FEWEST_COLUMNS = 2
_MOST_TRIED = 40  # each takes a moment, and a wide table has hundreds
_NAMES_SHOWN = 8
_NOT_NEEDED = "not needed"

Objection = Callable[[Sequence[str]], str | None]  # why other tables do not let these columns change


@dataclass(frozen=True)
class Proposal:
    plan: Plan
    reasons: Mapping[str, str]  # for each column that changes
    passed_over: Mapping[str, str]  # for each other
    warnings: Sequence[str]


def by_reason(passed_over: Mapping[str, str]) -> list[str]:
    """A line for each reason, with its columns."""
    lines = []
    for reason in dict.fromkeys(passed_over.values()):
        names = [name for name, own in passed_over.items() if own == reason]
        more = f" and {len(names) - _NAMES_SHOWN} more" if names[_NAMES_SHOWN:] else ""
        lines.append(f"{', '.join(names[:_NAMES_SHOWN])}{more}: {reason}")
    return lines


def _in_turn(found: list[Option], options: Options, plan: Plan) -> list[Option]:
    """The best first: by tier, then those that are hard to guess. Any that a named follower needs lead."""

    def rank(option: Option) -> tuple[bool, Tier]:
        return not set(option.follow) & set(plan.follow), option.tier

    found = sorted(found, key=lambda option: (rank(option), -round(option.filled, 1), option.allowance.cost))
    return sorted(found[:_MOST_TRIED], key=lambda option: (rank(option), not options.is_hard_to_guess(option)))


def _is_wanted(option: Option, chosen: Sequence[Option], capacity: float, profile: Profile, plan: Plan) -> bool:
    """`capacity` is how many marks the `chosen` columns can take."""
    if option.tier is Tier.DOUBTFUL:
        return not chosen and profile.domain_of[option.name].values[-1] >= SMALL
    needed = max(tardos.density(plan.trace_from, plan.colluders) * profile.distinct_rows, tardos.SMALL_CODEBOOK)
    is_dear = option.tier in (Tier.ENTITY, Tier.TIME)  # these change many rows, or what tables are joined by
    return option.tier in _SPREAD_OVER or capacity < needed or (len(chosen) < _FEWEST_COLUMNS and not is_dear)


def _flag(option: Option) -> str:
    flags = [("--mark", f"{option.name}={option.allowance.limit}"), *(("--follow", name) for name in option.follow)]
    return shlex.join(word for flag in flags for word in flag)


def _nothing_is_safe(profile: Profile, passed_over: Mapping[str, str]) -> TabularMarkError:
    reasons = "".join(f"\n  {line}" for line in by_reason(passed_over))
    share = withhold_that_would_do(profile.distinct_rows)
    lacking = f"lack a few rows (--withhold {share}), or " if share else ""
    return TabularMarkError(
        f"No column of {profile.file} is safe to propose.{reasons}\n"
        f"To change no cell, let each copy {lacking}have some decoys (--plant FILE).\n"
        "Or name a change that your buyers can bear: an amount (--mark COLUMN=0.5), a share (COLUMN=2%), a time "
        "(COLUMN=1d) or another category (COLUMN=category)."
    )


def propose(profile: Profile, key: bytes, plan: Plan, objection: Objection = lambda _: None) -> Proposal:
    """`profile` has tallied the plan's rules. The plan's own limits are set aside."""
    options, found, passed_over = Options(profile, key, plan), [], dict.fromkeys(profile.names, _NOT_NEEDED)
    for name in profile.names:
        try:
            if why := objection([name]) or objection((option := options.of(name)).follow):
                raise Unfit(why)
            found.append(option)
            if option.tier is Tier.DOUBTFUL:
                passed_over[name] = f"{Meaning.DOUBTFUL.value}. If they are amounts, add {_flag(option)}"
        except Unfit as unfit:
            passed_over[name] = str(unfit)

    chosen: list[Option] = []
    capacity = 0.0
    for option in _in_turn(found, options, plan):
        if _is_wanted(option, chosen, capacity, profile, plan):
            try:
                taken, marks = options.tried(option, chosen)
            except Unfit as unfit:
                passed_over[option.name] = str(unfit)
            else:
                chosen, capacity = [*chosen, taken], capacity + marks
    if not chosen:
        raise _nothing_is_safe(profile, passed_over)

    chosen.sort(key=lambda option: profile.names.index(option.name))
    reasons = {option.name: option.allowance.why for option in chosen}
    reasons |= {name: "computed again, so that its rule holds" for option in chosen for name in option.follow}
    warnings = [
        f'"{option.name}" is marked only because no other column can be, and nothing shows that it holds amounts. '
        "If it holds codes, ids or ages, take it out of `marks` and set `withhold` instead."
        for option in chosen
        if option.tier is Tier.DOUBTFUL
    ]
    passed_over = {name: why for name, why in passed_over.items() if name not in reasons}
    return Proposal(plan_with(plan, chosen), reasons, passed_over, warnings)
