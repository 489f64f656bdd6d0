"""Traces each kind of leak on four real tables, with fresh secrets each time."""

from collections.abc import Callable, Iterator
from statistics import median

import numpy as np

from benchmarks.common import MARKS, data_file, print_table, trial_of
from tabularmark_core.arrays import Floats
from tabularmark_core.assessment.leaks import STRATEGIES, Leaker

_TRIALS = 5
# The smallest sample and the number of colluders that each table's codebook is tried with.
_DEMANDS = {"diamonds": (0.05, 5), "adult": (0.05, 5), "covertype": (0.3, 2), "boston": (0.5, 2)}


def rescaled(leaker: Leaker, cells: Floats, columns: list[int]) -> Floats:
    cells = cells.copy()
    cells[:, columns] = cells[:, columns] * leaker.random.uniform(0.3, 3, len(columns)) + 32
    return cells


def recoded(leaker: Leaker, cells: Floats) -> Floats:
    cells = cells.copy()
    for column in set(range(cells.shape[1])) - set(leaker.numeric):
        values, codes = np.unique(cells[:, column], return_inverse=True)
        cells[:, column] = leaker.random.permutation(len(values))[codes]
    return cells


def _rounded(leaker: Leaker, cells: Floats) -> Floats:
    cells = cells.copy()
    for column in set(leaker.numeric) & set(leaker.trial.limits):
        cells[:, column] = cells[:, column].round(leaker.trial.profile.domains[column].decimals - 1)
    return cells


def _standardised(leaker: Leaker, cells: Floats) -> Floats:
    cells, numbers = cells.copy(), cells[:, leaker.numeric]
    cells[:, leaker.numeric] = ((numbers - numbers.mean(axis=0)) / np.maximum(numbers.std(axis=0), 1e-9)).round(5)
    return cells


def _reworked(leaker: Leaker, cells: Floats, rework: Callable[[Floats], Floats]) -> Floats:
    cells = cells.copy()
    for column in set(leaker.numeric) & set(leaker.trial.limits):
        cells[:, column] = rework(cells[:, column]).round(4)
    return cells


def leaks(leaker: Leaker, table: str) -> Iterator[tuple[str, list[str], Floats, bool]]:
    """What was done, by whom, the cells that came of it, and whether the columns lost their names and order."""
    trial, (share, colluders) = leaker.trial, _DEMANDS[table]
    ring = leaker.buyers(colluders)
    copies = [trial.copy(buyer) for buyer in ring]
    copy, one = leaker.sample(copies[0], 1), ring[:1]
    by = copy[:, next(column for column in leaker.numeric if column not in trial.limits)]
    top = copy[by >= np.quantile(by, 0.7)]
    unmarked_rows = ((copies[0] == trial.source) | np.isnan(trial.source)).all(axis=1)
    yield "shuffled", one, copy, False
    yield "small sample", one, leaker.sample(copy, share), False
    yield "top 30% by one column", one, top, False
    yield "padded with as many invented rows", one, leaker.insert(copy, 1), False
    yield "a third of the columns dropped, renamed", one, leaker.drop_columns(copy, 0.34), True
    yield "categories recoded, renamed", one, recoded(leaker, copy), True
    yield "all numbers in other units, renamed", one, rescaled(leaker, copy, leaker.numeric), True
    yield "noise on every number", one, leaker.noise(copy, 1), False
    yield "four times that noise", one, leaker.noise(copy, 4), False
    yield "last digit rounded off", one, _rounded(leaker, copy), False
    yield "half of the marked columns overwritten", one, leaker.alter(copy, 0.5), False
    yield "30% of all cells blanked", one, np.where(leaker.random.random(copy.shape) < 0.3, np.nan, copy), False
    yield "exactly the marked rows dropped", one, copies[0][unmarked_rows], False
    yield "filtered, noised, renamed", one, leaker.noise(top, 0.5), True
    yield "filtered, recoded, other units, renamed", one, rescaled(leaker, recoded(leaker, top), leaker.numeric), True
    yield "filtered and standardised", one, _standardised(leaker, top), False
    yield "marked numbers as logarithms", one, _reworked(leaker, copy, lambda own: np.log(own + 1)), False
    yield (
        "marked numbers over another column",
        one,
        _reworked(leaker, copy, lambda own: own / (np.abs(by) + 1e-9)),
        False,
    )
    run = copies[0][leaker.random.integers(len(copy) * 9 // 10) :][: len(copy) // 10]
    yield "a tenth of the rows in a row, noised", one, leaker.noise(run, 1), False
    for strategy in STRATEGIES:
        yield f"colluders: {strategy}", ring, leaker.collude(copies, strategy), False
    yield "the source", [], trial.source, False
    yield "the source with noise", [], leaker.noise(trial.source, 1), False
    yield "a look-alike table", [], leaker.random.permuted(trial.source, axis=0), False


def main() -> None:
    cells: dict[str, dict[str, list[tuple[bool, float, str]]]] = {}
    innocents = traces = 0
    for table, marks in MARKS.items():
        for _ in range(_TRIALS):
            leaker = Leaker(trial_of(data_file(f"{table}.csv"), marks), np.random.default_rng())
            for what, guilty, leak, rename in leaks(leaker, table):
                finding = leaker.trial.trace(leak, rename)
                accused = {entry.buyer for entry in finding.accused}
                innocents, traces = innocents + len(accused - set(guilty)), traces + 1
                strongest = min((s.log10_p for s in finding.scores if s.buyer in guilty), default=0)
                outcome = bool(accused & set(guilty)), strongest, "" if guilty else finding.verdict
                cells.setdefault(what, {}).setdefault(table, []).append(outcome)

    def summary(outcomes: list[tuple[bool, float, str]]) -> str:
        caught, strengths, verdicts = zip(*outcomes, strict=True)
        return ", ".join(sorted(set(verdicts))) or f"{sum(caught)}/{len(caught)}, {median(strengths):.0f}"

    print_table(["leak", *MARKS], ([what, *map(summary, tables.values())] for what, tables in cells.items()))
    print(f"\n{innocents} innocent buyers were accused in {traces} traces.")
    raise SystemExit(innocents > 0)


if __name__ == "__main__":
    main()
