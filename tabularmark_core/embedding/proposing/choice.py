"""Takes every harmless option, and dearer ones until the table has enough marks."""

import shlex
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass

from tabularmark_core.codebook import tardos
from tabularmark_core.constraints.plan import Plan
from tabularmark_core.embedding.proposing.limits import Unfit
from tabularmark_core.embedding.proposing.meaning import SMALL, Meaning
from tabularmark_core.embedding.proposing.options import Option, Options, Tier, plan_with
from tabularmark_core.embedding.protection import withhold_that_would_do
from tabularmark_core.errors import TabularMarkError
from tabularmark_core.profiling.profile import Profile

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
