"""The two questions that a publisher asks of an assessment, answered in plain words."""

from collections.abc import Sequence

from tabularmark_core.assessment.cost import ColumnCost
from tabularmark_core.assessment.protection import Resistance
from tabularmark_core.constraints.domain import plain_number

# A drift of a hundredth, of a standard deviation or in a correlation, starts to show in a figure with two decimals.
_VISIBLE_DRIFT = 0.01
_HEADLINE_LEAKS = ("noise", "collusion", "dropped columns")


def will_buyers_notice(cost: Sequence[ColumnCost], giveaways: Sequence[str], moves_rows: bool) -> str:
    """`giveaways` are the ways that were found to tell marked cells from a copy alone."""
    drifts = [own for c in cost for own in (c.mean_drift, c.spread_drift, c.correlation_drift, c.share_drift) if own]
    worst, sentences = max(drifts, default=0.0), []
    if giveaways:
        sentences.append("Yes, if they look: one copy is enough to pick out some marked cells. See the advice.")
    elif worst > _VISIBLE_DRIFT:
        sentences.append(f"Perhaps: a statistic of a marked column moves by {plain_number(worst, 2)}.")
    elif cost:
        sentences.append(
            "Not easily: nothing was found that gives a marked cell away, and no mean, spread, correlation or share "
            f"moves by more than {plain_number(worst, 2) if worst else 0}."
        )
    if moves_rows:
        sentences.append("A buyer who checks single rows against the world can find one missing, or made up.")
    return " ".join([*sentences, "Buyers who compare their copies will see that they differ."])


def what_will_be_traced(protection: Sequence[Resistance]) -> str:
    by_leak = {found.leak: found for found in protection}
    if not by_leak["sampling"].traced_up_to:
        return "Nothing: not even a whole copy was traced every time. See the advice."
    small, headline = by_leak["small leak"].traced_up_to, [by_leak[own] for own in _HEADLINE_LEAKS if own in by_leak]
    traced = [found.traced_up_to.description for found in headline if found.traced_up_to]
    failing = [found.fails_at.description for found in headline if found.fails_at]
    return " ".join(
        [
            f"A whole copy, and a leak of as few as {small.description}." if small else "A whole copy.",
            *([f"A whole copy is still traced with {'; or with '.join(traced)}."] if traced else []),
            *([f"It is not with {'; nor with '.join(failing)}."] if failing else []),
        ]
    )
