"""Scores innocent buyers against every kind of leak, and counts how often their p-values are small."""

import numpy as np

from benchmarks.common import MARKS, data_file, print_table, trial_of
from benchmarks.tracing.disguises import leaks
from tabularmark_core import keyed
from tabularmark_core.assessment.leaks import Leaker
from tabularmark_core.codebook.codeword import Codeword
from tabularmark_core.linkage.reference import Reference
from tabularmark_core.tracing.score import score
from tabularmark_core.tracing.trace import examine

_INNOCENTS = 12_000
_LEVELS = (0.1, 0.01, 0.001, 0.0001)


def main() -> None:
    found = []
    for table, marks in MARKS.items():
        leaker = Leaker(trial_of(data_file(f"{table}.csv"), marks), np.random.default_rng())
        for _, _, cells, rename in leaks(leaker, table):
            if examined := examine(Reference(leaker.trial.dataset.history()), leaker.trial.grid(cells, rename)):
                innocents = [Codeword(keyed.new_secret()) for _ in range(_INNOCENTS)]
                found.append(10 ** score(examined.evidence, innocents))
    p = np.hstack(found)
    worst = [float((p < level).mean(axis=1).max()) for level in _LEVELS]
    print(f"\n{p.shape[1]:,} innocent buyers on {len(found)} leaks, each scored by {len(p)} decoders.")
    print_table(
        ["x", *map(str, _LEVELS)], [["share with p under x, for the worst decoder", *(f"{w:.2g}" for w in worst)]]
    )
    raise SystemExit(any(share > level for share, level in zip(worst, _LEVELS, strict=True)))


if __name__ == "__main__":
    main()
