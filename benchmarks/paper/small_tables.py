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


def detectability(setup: Callable[[int], Setup], seeds: int) -> Floats:
    """z for each seed and each of `VERSIONS`. As in the paper, the noise stays within [-p, p] where there is a p."""
    found = []
    for seed in range(seeds):
        table = setup(seed)
        marked, watermark = table.embed(seed)
        noised = table.alter(table.frame, 1, seed)
        if p := table.options.get("p"):
            noise = np.random.default_rng(seed).uniform(-p, p, len(marked))
            noised = table.frame.assign(**{table.column: table.frame[table.column] + noise})
        found.append([detect(frame, watermark).z for frame in (table.frame, marked, noised)])
    return np.array(found)


def under_alteration(setup: Callable[[int], Setup], seeds: int, scored: int, **options: Any) -> tuple[Floats, Floats]:
    """Mean z at each share; and for each seed the score of the source, of the marked table, and at each share."""
    z, scores = [], []
    for seed in range(seeds):
        table = setup(seed)
        marked, watermark = table.embed(seed, **options)
        altered = [table.alter(marked, share, seed) for share in SHARES]
        z.append([detect(frame, watermark).z for frame in altered])
        if seed < scored:
            scores.append([table.score(frame, seed) for frame in (table.frame, marked, *altered)])
    return np.mean(z, axis=0), np.array(scores)


def synthetic_figures() -> Iterator[Figure]:
    z = detectability(synthetic, 250)
    yield from series("Synthetic, z of the {}", "z", VERSIONS, (-0.0531, 17.3, -0.0393), z.mean(axis=0))
    area = roc_auc_score([1] * len(z) + [0] * len(z), [*z[:, 1], *z[:, 2]])
    yield Figure("ROC of 500 synthetic tables, area (the paper only draws it)", "score", 1, float(area))
    yield Figure("ROC, marked tables detected at z = 1.96", "score", 1, float((z[:, 1] >= 1.96).mean()))


def hog_figures() -> Iterator[Figure]:
    yield from series(
        "HOG, z of the {}", "z", VERSIONS, (-0.327, 12.3, 0.128), detectability(lambda _: digits(), 50).mean(axis=0)
    )
    z, scores = under_alteration(lambda _: digits(), 50, 12)
    yield from series("HOG, z with {} altered", "z", PERCENTS, (9.71, 7.13, 4.78, 2.55, -0.0816), z)
    paper = (0.942, 0.940, 0.933, 0.910, 0.825, 0.530, 0.100)
    yield from runs("HOG, accuracy {}", "score", STAGES, paper, scores)


def _boston_z(share: float, largest_mark: float) -> float:
    """A noised cell is green half of the time that it stays within [-25, 25]. Noise of 40 takes large marks further."""
    marks = np.linspace(-largest_mark, largest_mark, 101)
    inside = ((np.minimum(25 - marks, 40) - np.maximum(-25 - marks, -40)) / 80).mean()
    return float((1 - share + share * inside / 2 - 0.5) * 2 * np.sqrt(50))


def boston_figures() -> Iterator[Figure]:
    found = detectability(lambda _: boston(), 200).mean(axis=0)
    yield from series("Boston, z of the {}", "z", VERSIONS, (-0.113, 6.91, -0.142), found)
    variants: dict[str, tuple[dict[str, Any], tuple[float, ...], tuple[float, ...]]] = {
        "uniform": ({}, (5.30, 3.76, 2.17, 0.571, -1.10), (24.8, 25.6, 26.1, 27.6, 34.0, 35.4, 42.3)),
        "normal": (
            {"noise": "normal", "sigma": 1},
            (5.46, 3.88, 2.18, 0.794, -0.690),
            (24.8, 25.0, 25.9, 27.1, 34.9, 33.8, 41.8),
        ),
    }
    for noise, (options, paper_z, paper_errors) in variants.items():
        z, errors = under_alteration(lambda _: boston(), 200, 200, **options)
        expected = [_boston_z(share, 2 if options else 25) for share in SHARES]
        causes = [Cause("the stated attack gives our z", abs(a - b) < 0.3) for a, b in zip(expected, z, strict=True)]
        yield from series(f"Boston, {noise} marks, z with {{}} altered", "z", PERCENTS, paper_z, z, causes)
        yield from runs(f"Boston, {noise} marks, MSE {{}}", "mse", STAGES, paper_errors, errors)
