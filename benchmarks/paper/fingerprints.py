"""The release fingerprint beside one paper watermark for each buyer: same tables, leaks, limit and chance of error."""

from collections import defaultdict
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np
import pandas as pd

from benchmarks.common import data_file, print_table, trial_of
from benchmarks.paper.tables import FOREST_CLASSES, boston, forest, in_three_classes
from tabularmark_core import detect, embed
from tabularmark_core.arrays import Floats
from tabularmark_core.assessment.cost import Model
from tabularmark_core.assessment.leaks import Leaker
from tabularmark_core.assessment.trial import Trial

_BUYERS = 10
_TRIALS = 5
_CHANCE = 1e-6  # of naming an innocent buyer
_TIE_BREAKING_COLUMNS = 14  # the first so many are enough to tell rows apart
_FOREST_SEEDS = 8
_FOREST_TARGET = 0.003  # the F1 that a copy may cost, beyond the spread between seeds


@dataclass(frozen=True)
class Case:
    """A table with its marked column and limit. `key_cells` and `match_on` are for the paper's scheme alone."""

    table: Callable[[], pd.DataFrame]
    column: str
    limit: str
    key_cells: int
    match_on: list[str]


_CASES = {
    "diamonds": Case(lambda: pd.read_csv(data_file("diamonds.csv")), "price", "100", 300, ["carat", "depth", "x", "y"]),
    "Forest": Case(lambda: forest().frame, "Cover_Type", "category", 300, ["Elevation", "Aspect", "Slope"]),
    "Boston": Case(lambda: boston().frame, "MEDV", "2", 50, ["CRIM", "RM", "LSTAT"]),
}
# Each leak by name: how many buyers make it, and how they make it from their copies.
_LEAKS: dict[str, tuple[int, Callable[[Leaker, list[Floats]], Floats]]] = {
    "shuffled": (1, lambda leaker, copies: leaker.sample(copies[0], 1)),
    "half of the rows": (1, lambda leaker, copies: leaker.sample(copies[0], 0.5)),
    "5% of the rows": (1, lambda leaker, copies: leaker.sample(copies[0], 0.05)),
    "as many rows inserted": (1, lambda leaker, copies: leaker.insert(copies[0], 1)),
    "half altered": (1, lambda leaker, copies: leaker.alter(copies[0], 0.5)),
    "noise on every number": (1, lambda leaker, copies: leaker.noise(copies[0], 0.5)),
    "2 buyers mix": (2, lambda leaker, copies: leaker.collude(copies, "mix")),
    "2 buyers drop what differs": (2, lambda leaker, copies: leaker.collude(copies, "drop")),
    "3 buyers vote": (3, lambda leaker, copies: leaker.collude(copies, "vote")),
}


class _PaperScheme:
    """Gives each of a trial's buyers a copy with a paper watermark of their own, and tests a suspect for each."""

    def __init__(self, trial: Trial, case: Case) -> None:
        self._names = trial.names
        self._case = case
        self._kept_columns = list(trial.names[:_TIE_BREAKING_COLUMNS])
        if case.column not in self._kept_columns:
            self._kept_columns.append(case.column)
        source = pd.DataFrame(trial.source, columns=trial.names)
        p = None if case.limit == "category" else float(case.limit)
        embedded = {buyer: embed(source, case.column, case.key_cells, p) for buyer in trial.codewords}
        self.copies = {buyer: marked.to_numpy() for buyer, (marked, _) in embedded.items()}
        self._watermarks = {buyer: watermark for buyer, (_, watermark) in embedded.items()}

    def accused(self, cells: Floats) -> set[str]:
        """Returns the buyers whose watermark is detected, after a Bonferroni correction for all buyers."""
        suspect = pd.DataFrame(cells, columns=self._names)[self._kept_columns]
        found = {buyer: detect(suspect, mark, self._case.match_on) for buyer, mark in self._watermarks.items()}
        return {buyer for buyer, result in found.items() if result.p_value * _BUYERS < _CHANCE}


def _one_trial(case: Case) -> Iterator[tuple[str, str, float]]:
    """Yields each measure's name, the scheme that it is of, and its value."""
    trial = trial_of(case.table(), {case.column: case.limit}, _BUYERS)
    leaker = Leaker(trial, np.random.default_rng())
    paper = _PaperScheme(trial, case)
    model = Model(trial, case.column)
    schemes: dict[str, tuple[Callable[[str], Floats], Callable[[Floats], set[str]]]] = {
        "paper": (paper.copies.__getitem__, paper.accused),
        "ours": (trial.copy, lambda cells: {entry.buyer for entry in trial.trace(cells).accused}),
    }
    for scheme, (copy_of, accused_by) in schemes.items():
        copy = copy_of("buyer-0")
        yield "cells changed", scheme, float((copy != trial.source).sum())
        copy_score = model.score(copy.__getitem__, 0) or 0
        source_score = model.score(trial.source.__getitem__, 0) or 0
        yield "model's score, less the source's", scheme, copy_score - source_score
        innocents = 0
        for what, (colluders, leak) in _LEAKS.items():
            guilty = leaker.buyers(colluders)
            accused = accused_by(leak(leaker, [copy_of(buyer) for buyer in guilty]))
            innocents += len(accused - set(guilty))
            yield f"caught: {what}", scheme, 1 if accused & set(guilty) else 0
        yield "innocents accused", scheme, innocents


def _cell(measure: str, total: float) -> str:
    """Words a measure's total over the trials, as a count or as a mean."""
    if measure.startswith("caught"):
        return f"{total:.0f}/{_TRIALS}"
    if measure == "innocents accused":
        return f"{total:.0f}"
    if measure == "cells changed":
        return f"{total / _TRIALS:,.0f}"
    return f"{total / _TRIALS:+.4f}"


def side_by_side() -> None:
    """Prints what each scheme costs on each table, and which leaks it catches."""
    totals: dict[str, dict[str, float]] = defaultdict(lambda: defaultdict(float))  # by measure, then by heading
    for name, case in _CASES.items():
        for _ in range(_TRIALS):
            for measure, scheme, value in _one_trial(case):
                totals[measure][f"{name}, {scheme}"] += value
    headings = list(totals["cells changed"])
    rows = []
    for measure, by_heading in totals.items():
        rows.append([measure, *(_cell(measure, by_heading[heading]) for heading in headings)])
    print_table(["", *headings], rows)


def forest_cost() -> bool:
    """Prints the F1 that a copy costs in each of the paper's classes, and returns whether all meet the target."""
    table = forest()
    source_scores = []  # both in shape (seeds, classes)
    copy_scores = []
    for seed in range(_FOREST_SEEDS):
        trial = trial_of(table.frame, {table.column: "category"})
        labels = trial.copy("buyer-0")[:, trial.names.index(table.column)].astype(int)
        copy = table.frame.assign(**{table.column: labels})
        source_scores.append(in_three_classes(table.score(table.frame, seed)))
        copy_scores.append(in_three_classes(table.score(copy, seed)))
    source_f1 = np.mean(source_scores, axis=0)
    copy_f1 = np.mean(copy_scores, axis=0)
    cost = source_f1 - copy_f1
    spread = np.std(source_scores, axis=0, ddof=1)
    is_met = cost <= spread + _FOREST_TARGET
    columns = np.round([source_f1, copy_f1, cost, spread], 4)
    header = ["class", "F1 from the source", "from a copy", "cost", "spread between seeds", "target"]
    print_table(header, zip(FOREST_CLASSES, *columns, np.where(is_met, "met", "MISSED"), strict=True))
    return bool(is_met.all())
