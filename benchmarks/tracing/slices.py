"""Small leaks from the 336,776 flights of nycflights13, with one marked column at the default density."""

import tempfile
from collections import defaultdict
from collections.abc import Callable
from functools import partial
from pathlib import Path
from statistics import median
from typing import NamedTuple

import numpy as np

from benchmarks.common import print_table, recording, trial_of
from benchmarks.speed.rig import flights
from benchmarks.tracing.disguises import recoded, rescaled
from tabularmark_core.arrays import Floats
from tabularmark_core.assessment.leaks import Leaker

_CODEBOOKS = 2
# Tries on each codebook.
_FEW_TRIES = 5
_MANY_TRIES = 50

Change = Callable[[Floats], Floats]


class Slice(NamedTuple):
    """A small leak, which `cut` makes from the cells of a copy."""

    cut: Change
    copied_rows: int  # how many of its rows are the copy's
    tries: int


class _Outcome(NamedTuple):
    is_known: bool  # as ours
    is_traced: bool
    log10_p: float
    share_copied: float  # the finding's `rows_copied`, over the truth
    is_in_range: bool  # whether the finding's range holds the truth


def _unchanged(cells: Floats) -> Floats:
    return cells


def slices(leaker: Leaker) -> dict[str, Slice]:
    """Returns each small leak of the flights by name."""
    random = leaker.random
    names = leaker.trial.names

    def at_random(rows: int, change: Change = _unchanged, tries: int = _FEW_TRIES) -> Slice:
        def cut(cells: Floats) -> Floats:
            return change(cells[random.choice(len(cells), rows, replace=False)])

        return Slice(cut, rows, tries)

    def in_a_row(rows: int, change: Change = _unchanged, tries: int = _FEW_TRIES) -> Slice:
        def cut(cells: Floats) -> Floats:
            start = random.integers(len(cells) - rows)
            return change(cells[start : start + rows])

        return Slice(cut, rows, tries)

    def longest(cells: Floats) -> Floats:
        return cells[np.argsort(-cells[:, names.index("air_time")])[:1000]]

    def five_columns(cells: Floats) -> Floats:
        return np.where(np.isin(names, ["month", "day", "carrier", "flight", "air_time"]), cells, np.nan)

    def recoded_and_rescaled(cells: Floats) -> Floats:
        return rescaled(leaker, recoded(leaker, cells))

    def noised(cells: Floats) -> Floats:
        return leaker.noise(cells, 1)

    def among_invented(cells: Floats) -> Floats:
        return leaker.insert(cells, 9)

    return {
        "500 at random": at_random(500, tries=_MANY_TRIES),
        "700 at random": at_random(700, tries=_MANY_TRIES),
        "1,000 at random": at_random(1000, tries=_MANY_TRIES),
        "1,000 in a row": in_a_row(1000, tries=_MANY_TRIES),
        "the 1,000 longest flights": Slice(longest, 1000, _FEW_TRIES),
        "1,500 in a row, five columns": in_a_row(1500, five_columns),
        "1,500 in a row, text recoded": in_a_row(1500, partial(recoded, leaker)),
        "1,500 in a row, numbers in other units": in_a_row(1500, partial(rescaled, leaker)),
        "1,500 at random, both": at_random(1500, recoded_and_rescaled),
        "1,500 in a row, both": in_a_row(1500, recoded_and_rescaled),
        "3,000 in a row, noise on every number": in_a_row(3000, noised),
        "5,000 at random, noise on every number": at_random(5000, noised),
        "5,000 among 45,000 invented": at_random(5000, among_invented),
        "1,000 among 9,000 invented": at_random(1000, among_invented, tries=20),
        "100 at random": at_random(100, tries=_MANY_TRIES),
    }


def _row(what: str, outcomes: list[_Outcome]) -> list[str]:
    tries = len(outcomes)
    shares = [outcome.share_copied for outcome in outcomes]
    return [
        what,
        f"{sum(outcome.is_known for outcome in outcomes)}/{tries}",
        f"{sum(outcome.is_traced for outcome in outcomes)}/{tries}",
        f"{median(outcome.log10_p for outcome in outcomes):.0f}",
        f"{min(shares):.0%} to {max(shares):.0%}",
        f"{sum(outcome.is_in_range for outcome in outcomes)}/{tries}",
    ]


def main() -> None:
    outcomes: dict[str, list[_Outcome]] = defaultdict(list)
    innocents = 0
    for _ in range(_CODEBOOKS):
        with tempfile.TemporaryDirectory() as scratch:
            path = Path(scratch, "flights.csv")
            flights().to_csv(path, index=False)
            leaker = Leaker(trial_of(path, {"air_time": "2"}), np.random.default_rng())
        for what, (cut, copied_rows, tries) in slices(leaker).items():
            for buyer in leaker.random.choice(list(leaker.trial.codewords), tries):
                finding = leaker.trial.trace(cut(leaker.trial.copy(buyer)), rename=True)
                accused = {entry.buyer for entry in finding.accused}
                innocents += len(accused - {buyer})
                least, most = finding.rows_copied_range or (0, 0)
                outcome = _Outcome(
                    is_known=finding.dataset is not None,
                    is_traced=buyer in accused,
                    log10_p=next((entry.log10_p for entry in finding.scores if entry.buyer == buyer), 0),
                    share_copied=(finding.rows_copied or 0) / copied_rows,
                    is_in_range=least <= copied_rows <= most,
                )
                outcomes[what].append(outcome)

    header = ["rows", "known as ours", "traced", "median `log10_p`", "`rows_copied`", "in its range"]
    with recording(__file__, "slices"):
        print_table(header, [_row(what, of_slice) for what, of_slice in outcomes.items()])
        print(f"\n{innocents} innocent buyers were accused in {sum(map(len, outcomes.values()))} traces.")
    raise SystemExit(innocents > 0)


if __name__ == "__main__":
    main()
