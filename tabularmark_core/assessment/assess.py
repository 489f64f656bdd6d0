"""Answers a publisher's two questions: what do the marks cost buyers, and what would a leaker have to destroy?

`assess` measures both on a trial, sums each up in plain words, and advises on what falls short.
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
    WITHOUT_MARKED_COLUMNS,
    Resistance,
    kinds_of_leak,
    leaks_without_rows,
    measure_resistance,
    small_leaks,
    small_leaks_without_marked_columns,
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
from tabularmark_core.profiling.profile import Profile

_COPIES = 3  # on which the cost is measured
# A drift of a hundredth, of a standard deviation or in a correlation, starts to show in a figure with two decimals.
_VISIBLE_DRIFT = 0.01
_HEADLINE_LEAKS = ("noise", "collusion", "dropped columns")

# There is advice if tracing fails at one of these levels, or at a milder one.
_EXPECTED_SAMPLING = 0.1  # the share of the rows that is kept
_EXPECTED_ALTERATION = 0.7  # the share of the marked columns that is overwritten
_EXPECTED_INSERTION = 1  # invented rows for each real one
_EXPECTED_NOISE = 2  # times the limit

_NEARLY_ALL_WANTED = 0.95  # of the key cells that `colluders` asks for. With so many, the settings are the bound
_MANY_COLLUDERS = 20  # a proposal for so many takes in further columns
_COLUMNS_SUGGESTED = 3


@dataclass(frozen=True)
class ModelCost:
    """The scores of a model of the `target` when it is trained on the source, and on a copy."""

    target: str
    metric: str
    source: float  # the mean over seeds
    copy: float
    seed_spread: float  # the standard deviation of the source's score


@dataclass(frozen=True)
class Measurements:
    """All that an assessment found. Counts of cells and rows are scaled up to the whole table."""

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


def _will_buyers_notice(cost: Sequence[ColumnCost], giveaways: Sequence[str], moves_rows: bool) -> str:
    """Sums up the cost. `giveaways` are the ways that were found to tell marked cells from a copy alone."""
    drifts: list[float | None] = []
    for column in cost:
        drifts += [column.mean_drift, column.spread_drift, column.correlation_drift, column.share_drift]
    worst = max((drift for drift in drifts if drift), default=0.0)
    sentences = []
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


def _what_will_be_traced(protection: Sequence[Resistance]) -> str:
    """Sums up the protection: the smallest leak that is traced, and how far the best-known attacks may go."""
    by_leak = {resistance.leak: resistance for resistance in protection}
    if not by_leak["sampling"].traced_up_to:
        return "Nothing: not even a whole copy was traced every time. See the advice."
    smallest = by_leak["small leak"].traced_up_to
    sentences = [f"A whole copy, and a leak of as few as {smallest.description}." if smallest else "A whole copy."]
    headline = [by_leak[leak] for leak in _HEADLINE_LEAKS if leak in by_leak]
    if traced := [resistance.traced_up_to.description for resistance in headline if resistance.traced_up_to]:
        sentences.append(f"A whole copy is still traced with {'; or with '.join(traced)}.")
    if failing := [resistance.fails_at.description for resistance in headline if resistance.fails_at]:
        sentences.append(f"It is not with {'; nor with '.join(failing)}.")
    if (bare := by_leak.get(WITHOUT_MARKED_COLUMNS)) and bare.fails_at:
        if bare.traced_up_to:
            sentences.append(f"A leak of {bare.fails_at.description} escapes; {bare.traced_up_to.level:,} are traced.")
        else:
            sentences.append("A leak without the marked columns escapes, however large it is.")
    return " ".join(sentences)


def _model_cost(trial: Trial, model: Model, target: str) -> ModelCost:
    """Scores the model under a few seeds: on the source, and on one buyer's copy for each."""

    def rows_of_source(rows: Bools) -> Floats:
        return trial.source[rows]

    def rows_of_copy(buyer: str, rows: Bools) -> Floats:
        return trial.copy(buyer)[trial.with_decoys(rows)]

    buyers = list(trial.codewords)[:_COPIES]
    on_source = [model.score(rows_of_source, seed) for seed in range(_COPIES)]
    on_copies = [model.score(partial(rows_of_copy, buyer), seed) for seed, buyer in enumerate(buyers)]
    if None in on_source + on_copies:
        raise TabularMarkError(f'No model of "{target}" can be trained: too few rows have it. Name another column.')
    source_scores, copy_scores = np.array([on_source, on_copies], float)
    return ModelCost(
        target,
        model.metric,
        source=float(source_scores.mean()),
        copy=float(copy_scores.mean()),
        seed_spread=float(source_scores.std(ddof=1)),
    )


def _columns_to_add(trial: Trial, plan: Plan) -> str:
    """Returns a sentence on the further columns that could be marked."""
    try:
        proposed = propose(trial.profile, trial.key, replace(plan, colluders=_MANY_COLLUDERS, follow=())).plan.limits
    except TabularMarkError:
        proposed = {}
    others = [f"{name}={limit}" for name, limit in proposed.items() if name not in plan.changed]
    if not others:
        return "No further column is safe to propose; more rows would help."
    return f"Also mark {', '.join(others[:_COLUMNS_SUGGESTED])}."


def _fails_too_soon(leak: str, level: float, plan: Plan) -> bool:
    """Says whether the plan should withstand a leak of this level, and more marks would help it to."""
    match leak:
        case "sampling":
            return level >= _EXPECTED_SAMPLING
        case "alteration":
            return level <= _EXPECTED_ALTERATION
        case "insertion":
            return level <= _EXPECTED_INSERTION
        case "small leak":
            return level >= plan.trace_from
        case "collusion" | "pooled rows" | "shared rows":
            return level <= plan.colluders
    return False


def _doubled_limits(trial: Trial) -> list[str]:
    """Returns COLUMN=LIMIT for each marked number, with twice its limit."""
    return [
        f"{trial.names[column]}={replace(limit, size=2 * limit.size)}"
        for column, limit in trial.limits.items()
        if limit.size
    ]


def _advice(trial: Trial, plan: Plan, protection: list[Resistance], giveaways: list[str]) -> Iterator[str]:
    """Yields each weakness that was measured, with the way to mend it."""
    failing = {resistance.leak: resistance.fails_at for resistance in protection if resistance.fails_at}
    add_columns = _columns_to_add(trial, plan) if plan.limits else f"{more_marks(plan)}."
    if trial.in_whole_table(len(trial.kept.cells)) >= _NEARLY_ALL_WANTED * wanted_cells(plan.colluders):
        add_marks = "Raise `colluders` or lower `trace_from`, which gives more marks."
    else:
        add_marks = add_columns

    if weak := [step.description for leak, step in failing.items() if _fails_too_soon(leak, step.level, plan)]:
        yield f"Tracing already fails with {'; '.join(weak)}. {add_marks}"
    if "noise" in failing and failing["noise"].level <= _EXPECTED_NOISE:
        larger = _doubled_limits(trial)
        fix = f"Allow more: {', '.join(larger)}." if larger else add_marks
        yield f"Tracing fails under {failing['noise'].description}. {fix}"
    if "dropped columns" in failing and round(failing["dropped columns"].level * len(trial.names)) == 1:
        yield f"{single_column_warning(trial.profile, plan) or 'Dropping one column ends tracing.'} {add_columns}"
    if plan.marks_rows and (bare := failing.get(WITHOUT_MARKED_COLUMNS)) and bare.level >= plan.trace_from:
        yield f"Tracing fails with {bare.description}. Only more withheld rows or decoys help against that."
    if warning := noise_warning(trial):
        yield warning
    for column, limit in trial.limits.items():
        if column not in trial.kept.cells.columns:
            yield f'"{trial.names[column]}" takes no marks. Raise its limit of {limit}, or loosen its expectations.'
    yield from giveaways
    if "repair" in failing:
        yield f"Tracing fails with {failing['repair'].description}. {add_columns}"


def _random(trial: Trial, label: str) -> np.random.Generator:
    return np.random.default_rng(list(keyed.derive(trial.key, label)))


def assess(trial: Trial, plan: Plan, target: str | None, progress: Callable[[str, int, int], None]) -> Measurements:
    """Measures what a trial's marks cost, and tries each kind of leak on them.

    With a `target`, it also trains a model of that column. `progress` is told what comes next, how many steps are done,
    and how many there are.
    """
    model = None if target is None else Model(trial, target)
    too_few = shortfall(trial.profile, plan, trial.protection)
    leaker = Leaker(trial, _random(trial, "leaks"))
    attacks = [
        *kinds_of_leak(trial.plan, len(trial.names)),
        *leaks_without_rows(DerivedLeaks(trial, _random(trial, "derived leaks"))),
    ]
    if plan.limits:
        attacks.append(small_leaks_without_marked_columns(len(trial.source)))
    attacks.append(small_leaks(trial.protection.smallest_leak if too_few else plan.trace_from, len(trial.source)))

    progress("Measuring the cost", 0, len(attacks) + 1)
    copies_with_decoys = [trial.copy(buyer) for buyer in list(trial.codewords)[:_COPIES]]
    copies = [copy[trial.is_real] for copy in copies_with_decoys]
    changed_cells = max(int(((copy != trial.source) & ~np.isnan(copy)).sum()) for copy in copies)
    withheld_rows = max(int((~is_there(copy) & is_there(trial.source)).sum()) for copy in copies)
    planted_rows = max(int(is_there(copy[~trial.is_real]).sum()) for copy in copies_with_decoys)
    model_cost = _model_cost(trial, model, target) if model and target else None

    protection = []
    for done, attack in enumerate(attacks, 1):
        progress(f"Trying {attack.name}", done, len(attacks) + 1)
        protection.append(measure_resistance(leaker, attack, model))
    smallest = protection[-1].traced_up_to  # the small leaks come last

    markers = [marker for marker in trial.markers if marker.column in trial.kept.cells.columns]
    cost = measure_cost(trial, copies)
    giveaways = list(Detectability(trial.profile).warnings(markers))
    saving = how_to_lower_the_cost(trial.profile, plan, trial.codebook, len(trial.source))
    advice = [warning for warning in (too_few, unmarkable_warning(trial.profile, plan)) if warning]
    advice += _advice(trial, plan, protection, giveaways)
    return Measurements(
        will_buyers_notice=_will_buyers_notice(cost, giveaways, plan.marks_rows),
        what_will_be_traced=_what_will_be_traced(protection),
        rows=trial.profile.rows,
        rows_tried=len(trial.source),
        cells=trial.profile.rows * len(trial.names),
        key_cells=trial.in_whole_table(len(trial.kept.cells)),
        buyers=len(trial.codewords),
        changed_cells=trial.in_whole_table(changed_cells),
        withheld_rows=trial.in_whole_table(withheld_rows),
        planted_rows=trial.in_whole_table(planted_rows),
        saving=saving,
        cost=tuple(cost),
        model=model_cost,
        smallest_leak=int(smallest.level) if smallest else None,
        protection=tuple(protection),
        advice=tuple(advice),
    )


def without_marks(profile: Profile, buyers: int) -> Measurements:
    """Returns the assessment of a table that gives only samples. What those trace is measured for each grant."""
    return Measurements(
        will_buyers_notice="No: a sample has true rows alone.",
        what_will_be_traced="Rows of a sample, by which rows they are.",
        rows=profile.rows,
        rows_tried=profile.rows,
        cells=profile.rows * len(profile.names),
        key_cells=0,
        buyers=buyers,
        changed_cells=0,
        withheld_rows=0,
        planted_rows=0,
        saving="",
        cost=(),
        model=None,
        smallest_leak=None,
        protection=(),
        advice=(),
    )
