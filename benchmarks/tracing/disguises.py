"""Traces each kind of leak on four real tables, with fresh secrets each time."""

from collections import defaultdict
from collections.abc import Callable, Iterator
from statistics import median
from typing import NamedTuple

import numpy as np

from benchmarks.common import MARKS, data_file, print_table, recording, trial_of
from tabularmark_core.arrays import Floats
from tabularmark_core.assessment.leaks import STRATEGIES, Leaker

_TRIALS = 5
# The smallest sample and the number of colluders that each table's codebook is tried with.
_DEMANDS = {"diamonds": (0.05, 5), "adult": (0.05, 5), "covertype": (0.3, 2), "boston": (0.5, 2)}


class Leak(NamedTuple):
    """A suspect's cells, in shape (rows, columns), with what was done to them and by whom."""

    what: str
    guilty: list[str]  # empty if it comes from no copy
    cells: Floats
    rename: bool = False  # whether the columns lose their names and order


class _Outcome(NamedTuple):
    has_guilty: bool
    is_caught: bool
    log10_p: float  # of the guilty buyer with the strongest score
    verdict: str


def rescaled(leaker: Leaker, cells: Floats) -> Floats:
    """Puts each numeric column into another unit, by a random factor and an offset."""
    columns = leaker.numeric
    cells = cells.copy()
    cells[:, columns] = cells[:, columns] * leaker.random.uniform(0.3, 3, len(columns)) + 32
    return cells


def recoded(leaker: Leaker, cells: Floats) -> Floats:
    """Replaces the values of each column that is not numeric with random codes."""
    cells = cells.copy()
    for column in set(range(cells.shape[1])) - set(leaker.numeric):
        values, codes = np.unique(cells[:, column], return_inverse=True)
        cells[:, column] = leaker.random.permutation(len(values))[codes]
    return cells


def _rounded(leaker: Leaker, cells: Floats) -> Floats:
    """Rounds the last digit off each marked number."""
    cells = cells.copy()
    for column in set(leaker.numeric) & set(leaker.trial.limits):
        cells[:, column] = cells[:, column].round(leaker.trial.profile.domains[column].decimals - 1)
    return cells


def _standardised(leaker: Leaker, cells: Floats) -> Floats:
    numbers = cells[:, leaker.numeric]
    cells = cells.copy()
    cells[:, leaker.numeric] = ((numbers - numbers.mean(axis=0)) / np.maximum(numbers.std(axis=0), 1e-9)).round(5)
    return cells


def _reworked(leaker: Leaker, cells: Floats, rework: Callable[[Floats], Floats]) -> Floats:
    """Replaces each marked column of numbers with a function of it."""
    cells = cells.copy()
    for column in set(leaker.numeric) & set(leaker.trial.limits):
        cells[:, column] = rework(cells[:, column]).round(4)
    return cells


def leaks(leaker: Leaker, table: str) -> Iterator[Leak]:
    """Yields one buyer's copy in each disguise, colluders' merged copies, and three suspects that come from no copy."""
    trial = leaker.trial
    small_share, colluder_count = _DEMANDS[table]
    colluders = leaker.buyers(colluder_count)
    copies = [trial.copy(buyer) for buyer in colluders]
    alone = colluders[:1]
    in_order = copies[0]
    copy = leaker.sample(in_order, 1)
    unmarked_numbers = copy[:, next(column for column in leaker.numeric if column not in trial.limits)]
    top = copy[unmarked_numbers >= np.quantile(unmarked_numbers, 0.7)]
    is_unchanged = ((in_order == trial.source) | np.isnan(trial.source)).all(axis=1)

    yield Leak("shuffled", alone, copy)
    yield Leak("small sample", alone, leaker.sample(copy, small_share))
    yield Leak("top 30% by one column", alone, top)
    yield Leak("padded with as many invented rows", alone, leaker.insert(copy, 1))
    yield Leak("a third of the columns dropped, renamed", alone, leaker.drop_columns(copy, 0.34), rename=True)
    yield Leak("categories recoded, renamed", alone, recoded(leaker, copy), rename=True)
    yield Leak("all numbers in other units, renamed", alone, rescaled(leaker, copy), rename=True)
    yield Leak("noise on every number", alone, leaker.noise(copy, 1))
    yield Leak("four times that noise", alone, leaker.noise(copy, 4))
    yield Leak("last digit rounded off", alone, _rounded(leaker, copy))
    yield Leak("half of the marked columns overwritten", alone, leaker.alter(copy, 0.5))
    yield Leak("30% of all cells blanked", alone, np.where(leaker.random.random(copy.shape) < 0.3, np.nan, copy))
    yield Leak("exactly the marked rows dropped", alone, in_order[is_unchanged])
    yield Leak("filtered, noised, renamed", alone, leaker.noise(top, 0.5), rename=True)
    yield Leak("filtered, recoded, other units, renamed", alone, rescaled(leaker, recoded(leaker, top)), rename=True)
    yield Leak("filtered and standardised", alone, _standardised(leaker, top))
    yield Leak("marked numbers as logarithms", alone, _reworked(leaker, copy, lambda values: np.log(values + 1)))
    ratios = _reworked(leaker, copy, lambda values: values / (np.abs(unmarked_numbers) + 1e-9))
    yield Leak("marked numbers over another column", alone, ratios)
    start = leaker.random.integers(len(copy) * 9 // 10)
    tenth = in_order[start : start + len(copy) // 10]
    yield Leak("a tenth of the rows in a row, noised", alone, leaker.noise(tenth, 1))

    for strategy in STRATEGIES:
        yield Leak(f"colluders: {strategy}", colluders, leaker.collude(copies, strategy))

    yield Leak("the source", [], trial.source)
    yield Leak("the source with noise", [], leaker.noise(trial.source, 1))
    yield Leak("a look-alike table", [], leaker.random.permuted(trial.source, axis=0))


def _summary(outcomes: list[_Outcome]) -> str:
    """Returns how often a guilty buyer was named and the median log10 p, or the verdicts where nobody is guilty."""
    if not outcomes[0].has_guilty:
        return ", ".join(sorted({outcome.verdict for outcome in outcomes}))
    caught = sum(outcome.is_caught for outcome in outcomes)
    return f"{caught}/{len(outcomes)}, {median(outcome.log10_p for outcome in outcomes):.0f}"


def main() -> None:
    outcomes: dict[str, dict[str, list[_Outcome]]] = defaultdict(lambda: defaultdict(list))  # by leak, then by table
    innocents = 0
    traces = 0
    for table, marks in MARKS.items():
        for _ in range(_TRIALS):
            leaker = Leaker(trial_of(data_file(f"{table}.csv"), marks), np.random.default_rng())
            for leak in leaks(leaker, table):
                finding = leaker.trial.trace(leak.cells, leak.rename)
                guilty = set(leak.guilty)
                accused = {entry.buyer for entry in finding.accused}
                strongest = min((entry.log10_p for entry in finding.scores if entry.buyer in guilty), default=0)
                outcome = _Outcome(bool(guilty), bool(accused & guilty), strongest, finding.verdict)
                outcomes[leak.what][table].append(outcome)
                innocents += len(accused - guilty)
                traces += 1
    rows = [[what, *map(_summary, by_table.values())] for what, by_table in outcomes.items()]
    with recording(__file__, "disguises"):
        print_table(["leak", *MARKS], rows)
        print(f"\n{innocents} innocent buyers were accused in {traces} traces.")
    raise SystemExit(innocents > 0)


if __name__ == "__main__":
    main()
