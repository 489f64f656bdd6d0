"""Where tracing stops for leaks without our rows: summaries, look-ups, a model's predictions and generated rows."""

from collections.abc import Callable, Iterator
from functools import partial
from statistics import median

import numpy as np
import pandas as pd
from sklearn.ensemble import HistGradientBoostingRegressor
from sklearn.neighbors import KNeighborsRegressor

from benchmarks.common import MARKS, data_file, print_table, trial_of
from benchmarks.speed.rig import flights
from tabularmark_core.arrays import Floats
from tabularmark_core.assessment.leaks import DerivedLeaks, Leaker, Strategy
from tabularmark_core.assessment.trial import Trial
from tabularmark_core.tracing.finding import FindingRecord

Leak = tuple[str, int, Strategy, Callable[[Floats], FindingRecord]]  # with the buyers who have a part in it


def flights_trial() -> Trial:
    return trial_of(flights().replace("NA", None), {"air_time": "2"})


def summaries(leaks: DerivedLeaks) -> Iterator[Leak]:
    for groups in (365, 120, 80, 50, 30):
        yield f"{groups} days, unrounded", 1, "mix", partial(leaks.means, groups=groups)
    for digits in (2, 1, 0):
        yield f"365 days, to {digits} place(s)", 1, "mix", partial(leaks.means, digits=digits)
    for lost in (1e-4, 1e-3, 1e-2):
        yield f"365 days, without {lost:.2%} of the rows", 1, "mix", partial(leaks.means, lost=lost)
    for colluders in (2, 3, 5, 10):
        yield f"365 days, averaged by {colluders} buyers", colluders, "average", leaks.means


def look_ups(leaks: DerivedLeaks) -> Iterator[Leak]:
    for wrong in (0.05, 0.2, 0.4):
        yield f"60 rows, {wrong:.0%} wrong or missing", 1, "mix", partial(leaks.answers, wrong=wrong)
    yield "60 rows, 2 buyers mixing", 2, "mix", partial(leaks.answers, wrong=0.05)
    for colluders in (2, 3):
        answers = partial(leaks.answers, wrong=0.05, colluders=colluders)
        yield f"{60 * colluders**2} rows, {colluders} buyers mixing", colluders, "mix", answers


def _models(trial: Trial, random: np.random.Generator) -> Iterator[Leak]:
    """Of the price of diamonds, trained on a copy. They predict the table's own rows, as a publisher can ask."""
    target = trial.names.index("price")

    def predicted(model: KNeighborsRegressor, cells: Floats) -> FindingRecord:
        inputs = pd.DataFrame(np.delete(cells, target, axis=1)).rank(pct=True).to_numpy()
        cells = cells.copy()
        cells[:, target] = model.fit(inputs, cells[:, target]).predict(inputs).round()
        return trial.trace(cells)

    def generated(cells: Floats) -> FindingRecord:
        """A Gaussian copula, with the copy's own margins."""
        correlations = pd.DataFrame(cells).corr("spearman").to_numpy()
        ranks = random.multivariate_normal(np.zeros(len(correlations)), correlations, len(cells)).argsort(0).argsort(0)
        return trial.trace(np.take_along_axis(np.sort(cells, axis=0), ranks, axis=0))

    yield "gradient-boosted trees", 1, "mix", partial(predicted, HistGradientBoostingRegressor())
    for count in (1, 5):
        yield f"{count} nearest neighbour(s)", 1, "mix", partial(predicted, KNeighborsRegressor(count))
    yield "rows from a Gaussian copula", 1, "mix", generated


def attempts(leaker: Leaker, leak: Leak, tries: int) -> Iterator[tuple[list[str], FindingRecord]]:
    _, count, strategy, traced = leak
    for guilty in (leaker.buyers(count) for _ in range(tries)):
        yield guilty, traced(leaker.collude([leaker.trial.copy(buyer) for buyer in guilty], strategy))


def _line(leaker: Leaker, leak: Leak, tries: int) -> tuple[object, ...]:
    found = list(attempts(leaker, leak, tries))
    traced = sum(any(own.buyer in guilty for own in finding.accused) for guilty, finding in found)
    innocent = sum(own.buyer not in guilty for guilty, finding in found for own in finding.accused)
    best = [min((own.log10_p for own in finding.scores if own.buyer in guilty), default=0) for guilty, finding in found]
    otherwise = sorted({finding.verdict for _, finding in found} - {"traced"})
    return leak[0], f"{traced} of {tries}", f"{median(best):.0f}", ", ".join(otherwise), innocent


def main() -> None:
    random, header = np.random.default_rng(), ["named a guilty buyer", "median log10 p", "otherwise", "innocents named"]
    leaker = Leaker(trial := flights_trial(), random)
    (leaks := DerivedLeaks(trial, random)).by = [trial.names.index(name) for name in ("month", "day")]
    print_table(["daily means of flights", *header], (_line(leaker, own, 5) for own in summaries(leaks)))
    leaker = Leaker(trial := trial_of(data_file("diamonds.csv"), {"price": MARKS["diamonds"]["price"]}), random)
    lines = (
        _line(leaker, own, 100 if number else 500) for number, own in enumerate(look_ups(DerivedLeaks(trial, random)))
    )
    print_table(["look-ups of diamonds", *header], lines)
    print_table(["a model of diamonds", *header], (_line(leaker, own, 3) for own in _models(trial, random)))


if __name__ == "__main__":
    main()
