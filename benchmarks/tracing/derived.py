"""Where tracing stops for leaks without our rows: summaries, look-ups, a model's predictions and generated rows."""

from collections.abc import Callable, Iterator
from functools import partial
from statistics import median
from typing import NamedTuple

import numpy as np
import pandas as pd
from sklearn.ensemble import HistGradientBoostingRegressor
from sklearn.neighbors import KNeighborsRegressor

from benchmarks.common import MARKS, data_file, print_table, recording, trial_of
from benchmarks.speed.rig import flights
from tabularmark_core.arrays import Floats
from tabularmark_core.assessment.leaks import DerivedLeaks, Leaker, Strategy
from tabularmark_core.assessment.trial import Trial
from tabularmark_core.tracing.finding import Finding

_HEADER = ["named a guilty buyer", "median log10 p", "otherwise", "innocents named"]


class DerivedLeak(NamedTuple):
    """A leak without rows. Its `trace` makes it from the cells of the colluders' merged copies, and traces it."""

    what: str
    trace: Callable[[Floats], Finding]
    colluders: int = 1
    strategy: Strategy = "mix"


def flights_trial() -> Trial:
    return trial_of(flights().replace("NA", None), {"air_time": "2"})


def diamonds_trial() -> Trial:
    """Returns a trial of diamonds in which only the price is marked."""
    return trial_of(data_file("diamonds.csv"), {"price": MARKS["diamonds"]["price"]})


def grouped_by_day(trial: Trial, random: np.random.Generator) -> DerivedLeaks:
    """Returns the maker of leaks whose summaries have a group for each day of the flights."""
    leaks = DerivedLeaks(trial, random)
    leaks.by = [trial.names.index("month"), trial.names.index("day")]
    return leaks


def summaries(leaks: DerivedLeaks) -> Iterator[DerivedLeak]:
    """Yields tables of means: of fewer groups, rounded, made without some rows, and averaged by colluders."""
    for groups in (365, 120, 80, 50, 30):
        yield DerivedLeak(f"{groups} days, unrounded", partial(leaks.means, groups=groups))
    for digits in (2, 1, 0):
        yield DerivedLeak(f"365 days, to {digits} place(s)", partial(leaks.means, digits=digits))
    for lost in (1e-4, 1e-3, 1e-2):
        yield DerivedLeak(f"365 days, without {lost:.2%} of the rows", partial(leaks.means, lost=lost))
    for colluders in (2, 3, 5, 10):
        yield DerivedLeak(f"365 days, averaged by {colluders} buyers", leaks.means, colluders, "average")


def look_ups(leaks: DerivedLeaks) -> Iterator[DerivedLeak]:
    """Yields answered sheets: of one buyer, of two on a sheet for one, and of colluders on a sheet for as many."""
    for wrong in (0.05, 0.2, 0.4):
        yield DerivedLeak(f"60 rows, {wrong:.0%} wrong or missing", partial(leaks.answers, wrong=wrong))
    yield DerivedLeak("60 rows, 2 buyers mixing", partial(leaks.answers, wrong=0.05), colluders=2)
    for colluders in (2, 3):
        answers = partial(leaks.answers, wrong=0.05, colluders=colluders)
        yield DerivedLeak(f"{60 * colluders**2} rows, {colluders} buyers mixing", answers, colluders)


def _models(trial: Trial, random: np.random.Generator) -> Iterator[DerivedLeak]:
    """Yields models that are trained on a copy of diamonds.

    Those of the price predict the table's own rows, as a publisher can ask them to.
    """
    target = trial.names.index("price")

    def predicted(model: KNeighborsRegressor, cells: Floats) -> Finding:
        inputs = pd.DataFrame(np.delete(cells, target, axis=1)).rank(pct=True).to_numpy()
        cells = cells.copy()
        cells[:, target] = model.fit(inputs, cells[:, target]).predict(inputs).round()
        return trial.trace(cells)

    def generated(cells: Floats) -> Finding:
        """Traces rows that are drawn from a Gaussian copula, with the copy's own margins."""
        correlations = pd.DataFrame(cells).corr("spearman").to_numpy()
        ranks = random.multivariate_normal(np.zeros(len(correlations)), correlations, len(cells)).argsort(0).argsort(0)
        return trial.trace(np.take_along_axis(np.sort(cells, axis=0), ranks, axis=0))

    yield DerivedLeak("gradient-boosted trees", partial(predicted, HistGradientBoostingRegressor()))
    for count in (1, 5):
        yield DerivedLeak(f"{count} nearest neighbour(s)", partial(predicted, KNeighborsRegressor(count)))
    yield DerivedLeak("rows from a Gaussian copula", generated)


def attempt(leaker: Leaker, leak: DerivedLeak) -> tuple[list[str], Finding]:
    """Has buyers who are drawn at random make the leak. Returns them, and the finding on it."""
    guilty = leaker.buyers(leak.colluders)
    copies = [leaker.trial.copy(buyer) for buyer in guilty]
    return guilty, leak.trace(leaker.collude(copies, leak.strategy))


def _row(leaker: Leaker, leak: DerivedLeak, tries: int) -> list[object]:
    """Tries a leak so many times, and returns its row of the table."""
    traced = 0
    innocents = 0
    strongest = []
    verdicts = set()
    for _ in range(tries):
        guilty, finding = attempt(leaker, leak)
        accused = {entry.buyer for entry in finding.accused}
        if accused & set(guilty):
            traced += 1
        innocents += len(accused - set(guilty))
        strongest.append(min((entry.log10_p for entry in finding.scores if entry.buyer in guilty), default=0))
        verdicts.add(finding.verdict)
    otherwise = ", ".join(sorted(verdicts - {"traced"}))
    return [leak.what, f"{traced} of {tries}", f"{median(strongest):.0f}", otherwise, innocents]


def _look_up_rows(leaker: Leaker) -> Iterator[list[object]]:
    """Yields a row for each kind of sheet. The first is the usual case, and gets the most tries."""
    usual, *others = look_ups(DerivedLeaks(leaker.trial, leaker.random))
    yield _row(leaker, usual, tries=500)
    for leak in others:
        yield _row(leaker, leak, tries=100)


def main() -> None:
    random = np.random.default_rng()
    with recording(__file__, "derived"):
        leaker = Leaker(flights_trial(), random)
        means = summaries(grouped_by_day(leaker.trial, random))
        print_table(["daily means of flights", *_HEADER], (_row(leaker, leak, tries=5) for leak in means))

        leaker = Leaker(diamonds_trial(), random)
        print_table(["look-ups of diamonds", *_HEADER], _look_up_rows(leaker))
        models = _models(leaker.trial, random)
        print_table(["a model of diamonds", *_HEADER], (_row(leaker, leak, tries=3) for leak in models))


if __name__ == "__main__":
    main()
