"""The propositions on the cost of removal, against a simulation."""

from collections.abc import Iterator
from typing import Literal

import numpy as np
import pandas as pd

from benchmarks.common import print_table
from benchmarks.paper.figures import Cause, Figure
from tabularmark_core import detect, embed, keyed, removal_cost

Noise = Literal["uniform", "gaussian", "laplace"]

# As in the paper's own example: the watermark is gone at z = 5, when 250 of 400 key cells are green.
_ROWS, _KEY_CELLS, _P, _K, _ALPHA = 10_000, 400, 40.0, 500, 5.0


def simulated_cost(noise: Noise, sigma: float, seed: int) -> int:
    """Noises cells in a random order, and counts them until z first falls under alpha."""
    random = np.random.default_rng(seed)
    source = pd.DataFrame({"value": random.normal(0, 20, _ROWS)})
    marked, watermark = embed(source, "value", _KEY_CELLS, _P, _K, key=keyed.derive(b"removal", str(seed)))
    errors = {
        "uniform": random.uniform(-2 * sigma, 2 * sigma, _ROWS),
        "gaussian": random.normal(0, sigma, _ROWS),
        "laplace": random.laplace(0, sigma / np.sqrt(2), _ROWS),
    }[noise]
    turn, low, high = random.permutation(_ROWS), 0, _ROWS
    while low < high:  # a noised cell can only turn red, so z never rises
        middle = (low + high) // 2
        attacked = marked.assign(value=marked["value"] + errors * (turn < middle))
        low, high = (middle + 1, high) if detect(attacked, watermark).z > _ALPHA else (low, middle)
    return low


def figures() -> Iterator[Figure]:
    cases: list[tuple[Noise, float]] = [
        (noise, sigma) for sigma in (1.0, 20.0) for noise in ("uniform", "gaussian", "laplace")
    ]
    costs = {
        (noise, sigma): (
            removal_cost(_ROWS, _KEY_CELLS, _P, _K, sigma, noise, _ALPHA),
            float(np.mean([simulated_cost(noise, sigma, seed) for seed in range(40)])),
        )
        for noise, sigma in cases
    }
    print_table(
        ["noise", "sigma", "proposition", "simulated"], ([*case, *map(round, pair)] for case, pair in costs.items())
    )
    for (noise, sigma), (stated, simulated) in costs.items():
        if sigma < _P / 10:  # larger noise leaves [-p, p], which the propositions assume it does not
            cause = Cause("the proposition is a lower bound", noise != "uniform" and simulated > stated)
            yield Figure(
                f"Removal, share of cells to noise, {noise}", "score", stated / _ROWS, simulated / _ROWS, cause
            )
