"""Takes the least harmful options until the table has enough marks."""

from collections.abc import Mapping
from dataclasses import dataclass

from tabularmark_core.codebook import tardos
from tabularmark_core.constraints.plan import Plan
from tabularmark_core.embedding.proposing.meaning import Unfit
from tabularmark_core.embedding.proposing.options import Option, Options, Tier, plan_with
from tabularmark_core.errors import TabularMarkError
from tabularmark_core.profiling.profile import Profile

# The columns to have, so that dropping some leaves others. Tiers that cost more are taken only for lack of marks.
_COLUMNS = {Tier.FREE: 4, Tier.FOLLOWED: 2, Tier.ENTITY: 1, Tier.COARSE: 1, Tier.TIME: 1}
_MOST_COLUMNS = 8
_MOST_TRIED = 40  # each takes a moment, and a wide table has hundreds
_NAMES_SHOWN = 8
_NOT_NEEDED = "not needed"


@dataclass(frozen=True)
class Proposal:
    plan: Plan
    reasons: Mapping[str, str]  # for each column that changes
    passed_over: Mapping[str, str]  # for each other


def by_reason(passed_over: Mapping[str, str]) -> list[str]:
    """A line for each reason, with its columns."""
    lines = []
    for reason in dict.fromkeys(passed_over.values()):
        names = [name for name, own in passed_over.items() if own == reason]
        more = f" and {len(names) - _NAMES_SHOWN} more" if names[_NAMES_SHOWN:] else ""
        lines.append(f"{', '.join(names[:_NAMES_SHOWN])}{more}: {reason}")
    return lines


def _in_turn(found: list[Option], options: Options, plan: Plan) -> list[tuple[Option, bool]]:
    """The best first, each with whether it is hard to guess. Those that a named follower needs come before all."""

    def rank(option: Option) -> tuple[bool, Tier]:
        return not set(option.follow) & set(plan.follow), option.tier

    found = sorted(found, key=lambda option: (rank(option), -round(option.filled, 1), option.allowance.cost))
    judged = [(option, options.is_hard_to_guess(option)) for option in found[:_MOST_TRIED]]
    return sorted(judged, key=lambda entry: (rank(entry[0]), not entry[1]))


def _is_wanted(option: Option, is_ample: bool, chosen: int, capacity: float, profile: Profile, plan: Plan) -> bool:
    """`capacity` is how many marks the columns that were chosen can take."""
    needed = max(tardos.density(plan.trace_from, plan.colluders) * profile.distinct_rows, tardos.SMALL_CODEBOOK)
    if option.tier is Tier.FREE and is_ample:
        needed = max(needed, tardos.wanted_cells(plan.colluders))
    columns = _COLUMNS[option.tier if is_ample else max(option.tier, Tier.FOLLOWED)]
    return chosen < columns or (capacity < needed and chosen < _MOST_COLUMNS)


def _nothing_is_safe(profile: Profile, passed_over: Mapping[str, str]) -> TabularMarkError:
    reasons = "".join(f"\n  {line}" for line in by_reason(passed_over))
    return TabularMarkError(
        f"No column of {profile.file} is safe to propose.{reasons}\n"
        "To change no cell, let each copy lack a few rows (--withhold 1%), or have some decoys (--plant FILE).\n"
        "Or name a change that your buyers can bear: an amount (--mark COLUMN=0.5), a share (COLUMN=2%), a time "
        "(COLUMN=1d) or another category (COLUMN=category)."
    )


def propose(profile: Profile, key: bytes, plan: Plan) -> Proposal:
    """`profile` has tallied the plan's rules. The plan's own limits are set aside."""
    options, found, passed_over = Options(profile, key, plan), [], dict.fromkeys(profile.names, _NOT_NEEDED)
    for name in profile.names:
        try:
            found.append(options.of(name))
        except Unfit as unfit:
            passed_over[name] = str(unfit)

    chosen: list[Option] = []
    capacity = 0.0
    for option, is_ample in _in_turn(found, options, plan):
        if _is_wanted(option, is_ample, len(chosen), capacity, profile, plan):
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
    return Proposal(plan_with(plan, chosen), reasons, {n: why for n, why in passed_over.items() if n not in reasons})
