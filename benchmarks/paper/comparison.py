"""The paper's watermark against HistMark and SemMark, on up to 2,000 Forest rows of each class, with 400 bits."""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from benchmarks.common import print_table
from benchmarks.paper.baselines import HistMark, SemMark
from benchmarks.paper.figures import Cause, Figure, agree
from benchmarks.paper.tables import PERCENTS, SHARES, forest
from tabularmark_core import detect, keyed

_SEEDS = 5
_BITS = 400  # and as many key cells
_ROWS_OF_A_CLASS = 2000
_ALTERED = (0, *SHARES)
_CLOSE_MISMATCHES = 0.1  # the schemes' mismatches are claimed to lie this close together
_LOW_MISMATCH = 0.05  # our baselines must start under this, far from the authors' 18%


class _Result(NamedTuple):
    labels_changed: float
    mean_f1: float
    mismatches: list[float]  # the share of the watermark that is misread, for each of `_ALTERED`


def _one_seed(seed: int) -> Iterator[tuple[str, _Result]]:
    """Yields each scheme's name and result."""
    random = np.random.default_rng(seed)
    whole = forest()
    shuffled = whole.frame.sample(frac=1, random_state=random)
    rows = shuffled.groupby(whole.column).head(_ROWS_OF_A_CLASS).reset_index(drop=True)
    table = replace(whole, frame=rows)
    labels = rows[table.column].to_numpy()
    bits = random.permutation(_BITS) < _BITS // 2
    yield "no watermark", _Result(0, table.score(rows, seed).mean(), [np.nan] * len(_ALTERED))

    marked, watermark = table.embed(seed, key_cells=_BITS)
    mismatches = [1 - detect(table.alter(marked, share, seed), watermark).green / _BITS for share in _ALTERED]
    yield "TabularMark", _Result((marked[table.column] != labels).sum(), table.score(marked, seed).mean(), mismatches)

    for scheme in (SemMark, HistMark):
        mark = scheme.embed(labels, bits, keyed.derive(b"paper", str(seed)))
        marked = rows.assign(**{table.column: mark.marked})
        mismatches = [mark.mismatch(table.alter(marked, share, seed)[table.column].to_numpy()) for share in _ALTERED]
        yield scheme.__name__, _Result((mark.marked != labels).sum(), table.score(marked, seed).mean(), mismatches)


def _mean(results: list[_Result]) -> _Result:
    return _Result(
        float(np.mean([result.labels_changed for result in results])),
        float(np.mean([result.mean_f1 for result in results])),
        np.mean([result.mismatches for result in results], axis=0).tolist(),
    )


def _row(scheme: str, result: _Result) -> list[str]:
    mismatches = ["" if np.isnan(mismatch) else f"{mismatch:.3f}" for mismatch in result.mismatches]
    return [scheme, f"{result.labels_changed:.0f}", f"{result.mean_f1:.3f}", *mismatches]


def figures() -> Iterator[Figure]:
    """Prints each scheme's mean result, and yields the paper's claims about them."""
    results = defaultdict(list)
    for seed in range(_SEEDS):
        for scheme, result in _one_seed(seed):
            results[scheme].append(result)
    means = {scheme: _mean(by_seed) for scheme, by_seed in results.items()}
    header = ["scheme", "labels changed", "mean F1", "mismatch", *(f"{share} altered" for share in PERCENTS)]
    print_table(header, [_row(scheme, result) for scheme, result in means.items()])

    ours = means["TabularMark"]
    semmark = means["SemMark"]
    histmark = means["HistMark"]
    f1_cost = means["no watermark"].mean_f1 - ours.mean_f1
    yield Figure("Comparison, mean F1 that TabularMark costs", "score", 0, f1_cost)
    f1_falls = ours.mean_f1 > semmark.mean_f1 > histmark.mean_f1
    yield Figure("Comparison, F1 falls from TabularMark to SemMark to HistMark", "claim", 1, float(f1_falls))
    yield Figure("Comparison, TabularMark's mismatch before any attack", "score", 0, ours.mismatches[0])

    from_40_percent = [result.mismatches[_ALTERED.index(0.4) :] for result in (ours, semmark, histmark)]
    are_close = np.ptp(from_40_percent, axis=0).max() < _CLOSE_MISMATCHES
    # Ours is fixed by the attack alone. If it is as predicted, the gap comes from the baselines.
    is_as_predicted = all(
        agree("score", 2 * share / 3, mismatch) for share, mismatch in zip(SHARES, ours.mismatches[1:], strict=True)
    )
    baselines_start_low = max(semmark.mismatches[0], histmark.mismatches[0]) < _LOW_MISMATCH
    cause = Cause("the authors' baselines start at 18%", is_as_predicted and baselines_start_low)
    yield Figure("Comparison, mismatches lie within 0.1 of each other from 40% on", "claim", 1, float(are_close), cause)
