"""Ten colluders among 1,000 buyers of diamonds, a hundred times for each strategy."""

from statistics import median

import numpy as np

from benchmarks.common import MARKS, data_file, print_table, trial_of
from tabularmark_core.assessment.leaks import STRATEGIES, Leaker

_CODEBOOKS, _RINGS = 10, 10


def main() -> None:
    named: dict[str, list[int]] = {strategy: [] for strategy in STRATEGIES}
    innocents = dict.fromkeys(STRATEGIES, 0)
    for _ in range(_CODEBOOKS):
        trial = trial_of(data_file("diamonds.csv"), MARKS["diamonds"], buyers=1000, colluders=10)
        leaker = Leaker(trial, np.random.default_rng())
        for _ in range(_RINGS):
            ring = leaker.buyers(10)
            copies = [trial.copy(buyer) for buyer in ring]
            for strategy in STRATEGIES:
                finding = trial.trace(leaker.sample(leaker.collude(copies, strategy), 1))
                accused = {entry.buyer for entry in finding.accused}
                named[strategy].append(len(accused & set(ring)))
                innocents[strategy] += len(accused - set(ring))
    rows = [(s, np.count_nonzero(named[s]), median(named[s]), innocents[s]) for s in STRATEGIES]
    print_table(["strategy", "trials that name a colluder", "median named", "innocents named"], rows)
    raise SystemExit(any(caught < 95 or wrong for _, caught, _, wrong in rows))


if __name__ == "__main__":
    main()
