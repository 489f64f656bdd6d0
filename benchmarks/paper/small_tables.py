"""Detectability, utility and alteration on the synthetic table, HOG and Boston, and the two kinds of noise."""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from sklearn.metrics import roc_auc_score

from benchmarks.paper.figures import Cause, Figure, runs, series
from benchmarks.paper.tables import PERCENTS, SHARES, STAGES, Setup, boston, digits, synthetic
from tabularmark_core import detect
from tabularmark_core.arrays import Floats

VERSIONS = ("source", "marked", "source with noise")
_CLOSED_FORM_TOLERANCE = 0.3  # in z, within which ours must match what the stated attack gives
# By the kind of marks: the options of `embed`, the largest mark, and the paper's z by share and MSE by stage.
_BOSTON_MARKS: dict[str, tuple[dict[str, Any], float, tuple[float, ...], tuple[float, ...]]] = {
    "uniform": ({}, 25, (5.30, 3.76, 2.17, 0.571, -1.10), (24.8, 25.6, 26.1, 27.6, 34.0, 35.4, 42.3)),
    "normal": (
        {"noise": "normal", "sigma": 1},
        2,
        (5.46, 3.88, 2.18, 0.794, -0.690),
        (24.8, 25.0, 25.9, 27.1, 34.9, 33.8, 41.8),
    ),
}


def detectability(setup: Callable[[int], Setup], seeds: int) -> Floats:
    """Returns z in the shape (seeds, `VERSIONS`). As in the paper, noise stays within [-p, p] where there is a p."""
    found = []
    for seed in range(seeds):
        table = setup(seed)
        marked, watermark = table.embed(seed)
        if p := table.options.get("p"):
            noise = np.random.default_rng(seed).uniform(-p, p, len(marked))
            noised = table.frame.assign(**{table.column: table.frame[table.column] + noise})
        else:
            noised = table.alter(table.frame, 1, seed)
        found.append([detect(frame, watermark).z for frame in (table.frame, marked, noised)])
    return np.array(found)


def under_alteration(
    setup: Callable[[int], Setup], seeds: int, scored_seeds: int, **options: Any
) -> tuple[Floats, Floats]:
    """Marks the table with these options, and alters each of the `SHARES` of it.

    Returns the mean z at each share, and the model's scores in the shape (scored seeds, `STAGES`). Forest's scores have
    a further axis for its classes.
    """
    z = []
    scores = []
    for seed in range(seeds):
        table = setup(seed)
        marked, watermark = table.embed(seed, **options)
        altered = [table.alter(marked, share, seed) for share in SHARES]
        z.append([detect(frame, watermark).z for frame in altered])
        if seed < scored_seeds:
            scores.append([table.score(frame, seed) for frame in (table.frame, marked, *altered)])
    return np.mean(z, axis=0), np.array(scores)


def synthetic_figures() -> Iterator[Figure]:
    z = detectability(synthetic, seeds=250)
    yield from series("Synthetic, z of the {}", "z", VERSIONS, (-0.0531, 17.3, -0.0393), z.mean(axis=0))
    _, marked_z, noised_z = z.T
    area = roc_auc_score([1] * len(marked_z) + [0] * len(noised_z), [*marked_z, *noised_z])
    yield Figure("ROC of 500 synthetic tables, area (the paper only draws it)", "score", 1, float(area))
    yield Figure("ROC, marked tables detected at z = 1.96", "score", 1, float((marked_z >= 1.96).mean()))


def hog_figures() -> Iterator[Figure]:
    z = detectability(lambda _: digits(), seeds=50).mean(axis=0)
    yield from series("HOG, z of the {}", "z", VERSIONS, (-0.327, 12.3, 0.128), z)
    z, scores = under_alteration(lambda _: digits(), seeds=50, scored_seeds=12)
    yield from series("HOG, z with {} altered", "z", PERCENTS, (9.71, 7.13, 4.78, 2.55, -0.0816), z)
    paper = (0.942, 0.940, 0.933, 0.910, 0.825, 0.530, 0.100)
    yield from runs("HOG, accuracy {}", "score", STAGES, paper, scores)


def _boston_z(share: float, largest_mark: float) -> float:
    """Returns the expected z of 50 key cells, when a share of them get uniform noise of up to 40.

    A noised cell is green half of the time that it stays within [-25, 25], which large marks do less often. Marks of up
    to 2 stay there 5 times in 8, so with all cells noised 5/16 are green, and z is (5/16 - 1/2) * 2 * sqrt(50) = -2.65.
    """
    marks = np.linspace(-largest_mark, largest_mark, 101)
    stays_inside = ((np.minimum(25 - marks, 40) - np.maximum(-25 - marks, -40)) / 80).mean()
    green_share = 1 - share + share * stays_inside / 2
    return float((green_share - 0.5) * 2 * np.sqrt(50))


def boston_figures() -> Iterator[Figure]:
    z = detectability(lambda _: boston(), seeds=200).mean(axis=0)
    yield from series("Boston, z of the {}", "z", VERSIONS, (-0.113, 6.91, -0.142), z)
    for kind, (options, largest_mark, paper_z, paper_errors) in _BOSTON_MARKS.items():
        z, errors = under_alteration(lambda _: boston(), seeds=200, scored_seeds=200, **options)
        causes = []
        for share, ours in zip(SHARES, z, strict=True):
            holds = abs(_boston_z(share, largest_mark) - ours) < _CLOSED_FORM_TOLERANCE
            causes.append(Cause("the stated attack gives our z", holds))
        yield from series(f"Boston, {kind} marks, z with {{}} altered", "z", PERCENTS, paper_z, z, causes)
        yield from runs(f"Boston, {kind} marks, MSE {{}}", "mse", STAGES, paper_errors, errors)
