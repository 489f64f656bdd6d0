"""The trade-offs in p, n_w and gamma, on synthetic tables."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from benchmarks.paper.figures import Cause, Figure, runs, series
from benchmarks.paper.small_tables import under_alteration
from benchmarks.paper.tables import PERCENTS, SIGMA, STAGES, synthetic
from tabularmark_core import detect

_SEEDS = 60
_NEAR_ZERO = 0.5  # our mean z on unmarked tables must lie this close to 0
# The paper's figures by setting: z at the five shares; then the accuracy of the marked table, and at those shares.
_BY_P = {
    0.5: ((11.4, 5.23, -0.903, -6.97, -13.0), (0.976, 0.953, 0.929, 0.908, 0.898, 0.883)),
    1.0: ((12.2, 7.01, 1.84, -3.70, -8.68), (0.973, 0.950, 0.927, 0.906, 0.895, 0.881)),
    1.5: ((12.8, 8.23, 3.41, -1.19, -5.68), (0.965, 0.945, 0.922, 0.904, 0.892, 0.879)),
    2.0: ((13.1, 9.06, 4.91, 0.457, -3.69), (0.956, 0.936, 0.916, 0.901, 0.888, 0.876)),
    2.5: ((13.3, 9.39, 5.24, 1.37, -2.43), (0.952, 0.928, 0.908, 0.896, 0.882, 0.872)),
}
_BY_KEY_CELLS = {
    100: ((7.61, 5.24, 2.63, 0.344, -2.36), (0.972, 0.949, 0.926, 0.906, 0.895, 0.880)),
    200: ((10.7, 7.27, 3.76, 0.0735, -3.01), (0.963, 0.942, 0.921, 0.903, 0.891, 0.878)),
    300: ((12.9, 9.06, 4.88, 0.351, -3.61), (0.957, 0.936, 0.915, 0.901, 0.889, 0.875)),
    400: ((15.1, 10.3, 5.33, 0.496, -4.49), (0.953, 0.931, 0.912, 0.897, 0.886, 0.873)),
    500: ((16.9, 11.3, 6.06, 0.785, -4.93), (0.949, 0.927, 0.908, 0.895, 0.882, 0.871)),
}
# The paper's accuracy of the marked table, and its z on the source.
_BY_GAMMA = {0.25: (0.958, 1.47), 0.33: (0.958, 0.489), 0.5: (0.956, 0.346), 0.67: (0.957, 0.122), 0.75: (0.957, 0.933)}


def _figures_of_setting(
    name: str, options: dict[str, Any], paper_z: tuple[float, ...], paper_scores: tuple[float, ...]
) -> Iterator[Figure]:
    z, scores = under_alteration(synthetic, _SEEDS, _SEEDS, **options)
    yield from series(f"{name}, z with {{}} altered", "z", PERCENTS, paper_z, z)
    yield from runs(f"{name}, accuracy {{}}", "score", STAGES[1:], paper_scores, scores[:, 1:])


def _mean_source_z(options: dict[str, Any]) -> float:
    """Returns the mean z of unmarked tables, each tested for a watermark that was made with these options."""
    z = []
    for seed in range(_SEEDS):
        table = synthetic(seed)
        _, watermark = table.embed(seed, **options)
        z.append(detect(table.frame, watermark).z)
    return float(np.mean(z))


def _gamma_figures() -> Iterator[Figure]:
    z_at_20_percent = []
    for gamma, (paper_score, paper_source_z) in _BY_GAMMA.items():
        options = {"p": 1.5 * SIGMA, "gamma": gamma}
        z, scores = under_alteration(lambda seed: synthetic(seed, 1.5 * SIGMA), _SEEDS, _SEEDS, **options)
        z_at_20_percent.append(z[0])
        yield from runs("gamma = {}, accuracy", "score", [gamma], [paper_score], scores[:, 1:2])
        source_z = _mean_source_z(options)
        cause = Cause("z is 0 without marks", abs(source_z) < _NEAR_ZERO)
        yield Figure(f"gamma = {gamma}, z of the source", "z", paper_source_z, source_z, cause)
    z_falls = all(np.diff(z_at_20_percent) < 0)
    yield Figure("A smaller gamma keeps a higher z with 20% altered", "claim", 1, float(z_falls))


def figures() -> Iterator[Figure]:
    for p, (paper_z, paper_scores) in _BY_P.items():
        yield from _figures_of_setting(f"p = {p} sigma", {"p": p * SIGMA}, paper_z, paper_scores)
    for key_cells, (paper_z, paper_scores) in _BY_KEY_CELLS.items():
        yield from _figures_of_setting(f"n_w = {key_cells}", {"key_cells": key_cells}, paper_z, paper_scores)
    yield from _gamma_figures()
