"""Ten colluders among 1,000 buyers of diamonds, a hundred times for each strategy."""

from statistics import median

import numpy as np

from benchmarks.common import MARKS, data_file, print_table, recording, trial_of
from tabularmark_core.assessment.leaks import STRATEGIES, Leaker

_CODEBOOKS = 10
_COALITIONS = 10  # on each codebook
_COLLUDERS = 10
_FEWEST_CAUGHT = 95  # of a strategy's hundred trials


def main() -> None:
    named: dict[str, list[int]] = {strategy: [] for strategy in STRATEGIES}  # how many colluders each trial named
    innocents = dict.fromkeys(STRATEGIES, 0)
    for _ in range(_CODEBOOKS):
        trial = trial_of(data_file("diamonds.csv"), MARKS["diamonds"], buyers=1000, colluders=_COLLUDERS)
        leaker = Leaker(trial, np.random.default_rng())
        for _ in range(_COALITIONS):
            colluders = leaker.buyers(_COLLUDERS)
            copies = [trial.copy(buyer) for buyer in colluders]
            for strategy in STRATEGIES:
                finding = trial.trace(leaker.sample(leaker.collude(copies, strategy), 1))
                accused = {entry.buyer for entry in finding.accused}
                named[strategy].append(len(accused & set(colluders)))
                innocents[strategy] += len(accused - set(colluders))
    caught = {strategy: int(np.count_nonzero(named[strategy])) for strategy in STRATEGIES}
    rows = [(strategy, caught[strategy], median(named[strategy]), innocents[strategy]) for strategy in STRATEGIES]
    with recording(__file__, "coalitions"):
        print_table(["strategy", "trials that name a colluder", "median named", "innocents named"], rows)
    raise SystemExit(min(caught.values()) < _FEWEST_CAUGHT or any(innocents.values()))


if __name__ == "__main__":
    main()
