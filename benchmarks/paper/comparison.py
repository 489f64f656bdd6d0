"""The paper's watermark against HistMark and SemMark, on up to 2,000 Forest rows of each class, with 400 bits."""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from benchmarks.common import print_table
from benchmarks.paper.baselines import HistMark, SemMark
from benchmarks.paper.figures import Cause, Figure, agree
from benchmarks.paper.tables import PERCENTS, SHARES, forest
from tabularmark_core import detect, keyed

_SEEDS = 5


def _one_seed(seed: int) -> Iterator[tuple[str, list[float]]]:
    """For each scheme: labels changed, mean F1, and the mismatch before and under alteration."""
    random, whole = np.random.default_rng(seed), forest()
    rows = whole.frame.sample(frac=1, random_state=random).groupby(whole.column).head(2000).reset_index(drop=True)
    table, labels, bits = replace(whole, frame=rows), rows[whole.column].to_numpy(), random.permutation(400) < 200
    yield "no watermark", [0, table.score(rows, seed).mean(), *[np.nan] * 6]
    marked, watermark = table.embed(seed, key_cells=400)
    mismatch = [1 - detect(table.alter(marked, share, seed), watermark).green / 400 for share in (0, *SHARES)]
    yield "TabularMark", [(marked[table.column] != labels).sum(), table.score(marked, seed).mean(), *mismatch]
    for scheme in (SemMark, HistMark):
        mark = scheme.embed(labels, bits, keyed.derive(b"paper", str(seed)))
        marked = rows.assign(**{table.column: mark.marked})
        mismatch = [mark.mismatch(table.alter(marked, share, seed)[table.column].to_numpy()) for share in (0, *SHARES)]
        yield scheme.__name__, [(mark.marked != labels).sum(), table.score(marked, seed).mean(), *mismatch]


def figures() -> Iterator[Figure]:
    runs = defaultdict(list)
    for seed in range(_SEEDS):
        for scheme, values in _one_seed(seed):
            runs[scheme].append(values)
    means = {scheme: np.mean(values, axis=0) for scheme, values in runs.items()}
    header = ["scheme", "labels changed", "mean F1", "mismatch", *(f"{share} altered" for share in PERCENTS)]
    cells = {
        scheme: [f"{row[0]:.0f}", *(f"{value:.3f}".replace("nan", "") for value in row[1:])]
        for scheme, row in means.items()
    }
    print_table(header, ([scheme, *row] for scheme, row in cells.items()))

    ours, sem, hist = means["TabularMark"], means["SemMark"], means["HistMark"]
    yield Figure("Comparison, mean F1 that TabularMark costs", "score", 0, means["no watermark"][1] - ours[1])
    yield Figure(
        "Comparison, F1 falls from TabularMark to SemMark to HistMark", "claim", 1, float(ours[1] > sem[1] > hist[1])
    )
    yield Figure("Comparison, TabularMark's mismatch before any attack", "score", 0, ours[2])
    together = np.ptp([ours[4:], sem[4:], hist[4:]], axis=0).max() < 0.1
    # Ours is fixed by the attack alone. If it is as predicted, the gap comes from the baselines.
    predicted = all(agree("score", 2 * share / 3, found) for share, found in zip(SHARES, ours[3:], strict=True))
    cause = Cause("the authors' baselines start at 18%", predicted and max(sem[2], hist[2]) < 0.05)
    yield Figure("Comparison, mismatches lie within 0.1 of each other from 40% on", "claim", 1, float(together), cause)
