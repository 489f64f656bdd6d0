"""What do the marks cost my buyers, and what would a leaker have to destroy?

The two questions that a publisher asks of an assessment, answered in plain words.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from tabularmark_core import keyed
from tabularmark_core.arrays import Bools, Floats
from tabularmark_core.assessment.cost import ColumnCost, Model, measure_cost, noise_warning
from tabularmark_core.assessment.leaks import DerivedLeaks, Leaker
from tabularmark_core.assessment.protection import (
    Resistance,
    kinds_of_leak,
    leaks_without_rows,
    measure_resistance,
    small_leaks,
)
from tabularmark_core.assessment.trial import Trial, is_there
from tabularmark_core.codebook.tardos import wanted_cells
from tabularmark_core.constraints.domain import plain_number
from tabularmark_core.constraints.plan import Plan
from tabularmark_core.embedding.detectability import Detectability
from tabularmark_core.embedding.proposing import propose
from tabularmark_core.embedding.protection import (
    how_to_lower_the_cost,
    more_marks,
    shortfall,
    single_column_warning,
    unmarkable_warning,
)
from tabularmark_core.errors import TabularMarkError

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


_COPIES = 3


@dataclass(frozen=True)
class ModelCost:
    target: str
    metric: str
    source: float  # the mean over seeds
    copy: float
    seed_spread: float  # the standard deviation of the source's score


@dataclass(frozen=True)
class Measurements:
    will_buyers_notice: str
    what_will_be_traced: str
    rows: int
    rows_tried: int  # fewer for a large table, whose drift is then overstated and its protection understated
    cells: int
    key_cells: int
    buyers: int
    changed_cells: int
    withheld_rows: int  # like the cells, the most in any of a few copies
    planted_rows: int
    saving: str  # how to have fewer cells changed
    cost: tuple[ColumnCost, ...]
    model: ModelCost | None
    smallest_leak: int | None  # in verbatim rows; None if not even all that were tried are traced
    protection: tuple[Resistance, ...]
    advice: tuple[str, ...]


def _model_cost(trial: Trial, model: Model, target: str) -> ModelCost:
    def rows_of(buyer: str, rows: Bools) -> Floats:
        return trial.copy(buyer)[trial.with_decoys(rows)]

    buyers = list(trial.codewords)[:_COPIES]
    source = [model.score(trial.source.__getitem__, seed) for seed in range(_COPIES)]
    copy = [model.score(partial(rows_of, buyer), seed) for seed, buyer in enumerate(buyers)]
    if None in source + copy:
        raise TabularMarkError(f'No model of "{target}" can be trained: too few rows have it. Name another column.')
    scores = np.array([source, copy], float)
    return ModelCost(
        target, model.metric, float(scores[0].mean()), float(scores[1].mean()), float(scores[0].std(ddof=1))
    )


def _columns_to_add(trial: Trial, plan: Plan) -> str:
    try:
        proposed = propose(trial.profile, trial.key, replace(plan, colluders=20, follow=())).plan.limits
    except TabularMarkError:
        proposed = {}
    others = [f"{name}={limit}" for name, limit in proposed.items() if name not in plan.changed][:3]
    return (
        f"Also mark {', '.join(others)}." if others else "No further column is safe to propose; more rows would help."
    )


def _advice(trial: Trial, plan: Plan, protection: list[Resistance], giveaways: list[str]) -> Iterator[str]:
    failing = {found.leak: found.fails_at for found in protection if found.fails_at}
    more = to_add = _columns_to_add(trial, plan) if plan.limits else f"{more_marks(plan)}."
    if trial.in_whole_table(len(trial.kept.cells)) >= 0.95 * wanted_cells(plan.colluders):
        more = "Raise `colluders` or lower `trace_from`, which gives more marks."
    weak_at = {"sampling": lambda level: level >= 0.1, "alteration": lambda level: level <= 0.7}
    weak_at |= {"small leak": lambda level: level >= plan.trace_from, "insertion": lambda level: level <= 1}
    weak_at |= dict.fromkeys(("collusion", "pooled rows", "shared rows"), lambda level: level <= plan.colluders)
    if weak := [step.description for leak, step in failing.items() if leak in weak_at and weak_at[leak](step.level)]:
        yield f"Tracing already fails with {'; '.join(weak)}. {more}"
    if "noise" in failing and failing["noise"].level <= 2:
        numeric = {column: limit for column, limit in trial.limits.items() if limit.size}
        larger = [f"{trial.names[c]}={replace(limit, size=2 * (limit.size or 0))}" for c, limit in numeric.items()]
        yield f"Tracing fails under {failing['noise'].description}. " + (
            f"Allow more: {', '.join(larger)}." if larger else more
        )
    if "dropped columns" in failing and round(failing["dropped columns"].level * len(trial.names)) == 1:
        yield f"{single_column_warning(trial.profile, plan) or 'Dropping one column ends tracing.'} {to_add}"
    yield from filter(None, [noise_warning(trial)])
    for column, limit in trial.limits.items():
        if column not in trial.kept.cells.columns:
            yield f'"{trial.names[column]}" takes no marks. Raise its limit of {limit}, or loosen its expectations.'
    yield from giveaways
    if "repair" in failing:
        yield f"Tracing fails with {failing['repair'].description}. {to_add}"


def assess(trial: Trial, plan: Plan, target: str | None, progress: Callable[[str, int, int], None]) -> Measurements:
    model = None if target is None else Model(trial, target)
    expected = trial.protection
    too_few = shortfall(trial.profile, plan, expected)
    leaker = Leaker(trial, np.random.default_rng(list(keyed.derive(trial.key, "leaks"))))
    kinds = [
        *kinds_of_leak(trial.plan, len(trial.names)),
        *leaks_without_rows(DerivedLeaks(trial, np.random.default_rng(list(keyed.derive(trial.key, "derived leaks"))))),
        small_leaks(expected.smallest_leak if too_few else plan.trace_from, len(trial.source)),
    ]
    progress("Measuring the cost", 0, len(kinds) + 1)
    whole = [trial.copy(buyer) for buyer in list(trial.codewords)[:_COPIES]]
    copies = [copy[trial.is_real] for copy in whole]
    changed = max(int(((copy != trial.source) & ~np.isnan(copy)).sum()) for copy in copies)
    model_cost = _model_cost(trial, model, target) if model and target else None
    protection = []
    for done, kind in enumerate(kinds, 1):
        progress(f"Trying {kind.name}", done, len(kinds) + 1)
        protection.append(measure_resistance(leaker, kind, model))
    smallest = protection[-1].traced_up_to
    marking = [own for own in trial.markers if own.column in trial.kept.cells.columns]
    cost, giveaways = measure_cost(trial, copies), list(Detectability(trial.profile).warnings(marking))
    return Measurements(
        will_buyers_notice=will_buyers_notice(cost, giveaways, plan.marks_rows),
        what_will_be_traced=what_will_be_traced(protection),
        rows=trial.profile.rows,
        rows_tried=len(trial.source),
        cells=trial.profile.rows * len(trial.names),
        key_cells=trial.in_whole_table(len(trial.kept.cells)),
        buyers=len(trial.codewords),
        changed_cells=trial.in_whole_table(changed),
        withheld_rows=trial.in_whole_table(
            max(int((~is_there(copy) & is_there(trial.source)).sum()) for copy in copies)
        ),
        planted_rows=trial.in_whole_table(max(int(is_there(copy[~trial.is_real]).sum()) for copy in whole)),
        saving=how_to_lower_the_cost(trial.profile, plan, trial.kept, len(trial.source)),
        cost=tuple(cost),
        model=model_cost,
        smallest_leak=int(smallest.level) if smallest else None,
        protection=tuple(protection),
        advice=(
            *filter(None, [too_few, unmarkable_warning(trial.profile, plan)]),
            *_advice(trial, plan, protection, giveaways),
        ),
    )
