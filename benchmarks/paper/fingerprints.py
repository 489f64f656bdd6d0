"""The release fingerprint beside one paper watermark for each buyer: same tables, leaks, limit and chance of error."""

from collections import Counter, defaultdict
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

_BUYERS, _TRIALS, _CHANCE = 10, 5, 1e-6
_FOREST_SEEDS, _FOREST_TARGET = 8, 0.003


@dataclass(frozen=True)
class Case:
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
    def __init__(self, trial: Trial, case: Case) -> None:
        self._names, self._case = trial.names, case
        self._kept = list(dict.fromkeys([*trial.names[:14], case.column]))  # enough to break ties between rows
        source = pd.DataFrame(trial.source, columns=trial.names)
        p = None if case.limit == "category" else float(case.limit)
        marks = {buyer: embed(source, case.column, case.key_cells, p) for buyer in trial.codewords}
        self.copies = {buyer: marked.to_numpy() for buyer, (marked, _) in marks.items()}
        self._watermarks = {buyer: watermark for buyer, (_, watermark) in marks.items()}

    def accused(self, cells: Floats) -> set[str]:
        suspect = pd.DataFrame(cells, columns=self._names)[self._kept]
        found = {buyer: detect(suspect, mark, self._case.match_on) for buyer, mark in self._watermarks.items()}
        return {buyer for buyer, result in found.items() if result.p_value * _BUYERS < _CHANCE}


def _one_trial(case: Case) -> Iterator[tuple[str, str, float]]:
    """Measure, scheme and value."""
    trial = trial_of(case.table(), {case.column: case.limit}, _BUYERS)
    leaker, paper, model = Leaker(trial, np.random.default_rng()), _PaperScheme(trial, case), Model(trial, case.column)
    schemes: dict[str, tuple[Callable[[str], Floats], Callable[[Floats], set[str]]]] = {
        "paper": (paper.copies.__getitem__, paper.accused),
        "ours": (trial.copy, lambda cells: {entry.buyer for entry in trial.trace(cells).accused}),
    }
    for scheme, (copy, accused) in schemes.items():
        yield "cells changed", scheme, float((copy("buyer-0") != trial.source).sum())
        scores = [model.score(cells.__getitem__, 0) or 0 for cells in (copy("buyer-0"), trial.source)]
        yield "model's score, less the source's", scheme, scores[0] - scores[1]
        innocents = 0
        for what, (count, leak) in _LEAKS.items():
            guilty = leaker.buyers(count)
            named = accused(leak(leaker, [copy(buyer) for buyer in guilty]))
            innocents += len(named - set(guilty))
            yield f"caught: {what}", scheme, float(bool(named & set(guilty)))
        yield "innocents accused", scheme, innocents


def side_by_side() -> None:
    totals: dict[str, Counter[tuple[str, str]]] = defaultdict(Counter)
    for name, case in _CASES.items():
        for _ in range(_TRIALS):
            for measure, scheme, value in _one_trial(case):
                totals[measure][name, scheme] += value  # type: ignore[assignment]

    def cell(measure: str, total: float) -> str:
        if measure.startswith(("caught", "innocents")):
            return f"{total:.0f}" + f"/{_TRIALS}" * measure.startswith("caught")
        return f"{total / _TRIALS:,.0f}" if measure == "cells changed" else f"{total / _TRIALS:+.4f}"

    columns = [(name, scheme) for name in _CASES for scheme in ("paper", "ours")]
    rows = ([measure, *(cell(measure, found[column]) for column in columns)] for measure, found in totals.items())
    print_table(["", *map(", ".join, columns)], rows)


def forest_cost() -> bool:
    """Whether a copy costs at most the target beyond the spread between seeds, in each of the paper's classes."""
    table, scores = forest(), []
    for seed in range(_FOREST_SEEDS):
        trial = trial_of(table.frame, {table.column: "category"})
        copy = table.frame.assign(
            **{table.column: trial.copy("buyer-0")[:, trial.names.index(table.column)].astype(int)}
        )
        scores.append([in_three_classes(table.score(frame, seed)) for frame in (table.frame, copy)])
    (source, marked), spread = np.mean(scores, axis=0), np.std(scores, axis=0, ddof=1)[0]
    met = source - marked <= spread + _FOREST_TARGET
    figures = np.round([source, marked, source - marked, spread], 4)
    header = ["class", "F1 from the source", "from a copy", "cost", "spread between seeds", "target"]
    print_table(header, zip(FOREST_CLASSES, *figures, np.where(met, "met", "MISSED"), strict=True))
    return bool(met.all())
