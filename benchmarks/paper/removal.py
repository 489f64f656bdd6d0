"""The propositions on the cost of removal, against a simulation."""

from collections.abc import Iterator
from typing import Literal, get_args

import numpy as np
import pandas as pd

from benchmarks.common import print_table
from benchmarks.paper.figures import Cause, Figure
from tabularmark_core import detect, embed, keyed, removal_cost

Noise = Literal["uniform", "gaussian", "laplace"]

# As in the paper's own example: the watermark is gone at z = 5, when 250 of 400 key cells are green.
_ROWS = 10_000
_KEY_CELLS = 400
_P = 40.0
_K = 500
_ALPHA = 5.0

_SIMULATIONS = 40
_SMALL_SIGMA = _P / 10  # larger noise leaves [-p, p], which the propositions assume it does not


def _simulated_cost(noise: Noise, sigma: float, seed: int) -> int:
    """Noises cells in a random order, and counts them until z first falls under alpha."""
    random = np.random.default_rng(seed)
    source = pd.DataFrame({"value": random.normal(0, 20, _ROWS)})
    marked, watermark = embed(source, "value", _KEY_CELLS, _P, _K, key=keyed.derive(b"removal", str(seed)))
    errors = {
        "uniform": random.uniform(-2 * sigma, 2 * sigma, _ROWS),
        "gaussian": random.normal(0, sigma, _ROWS),
        "laplace": random.laplace(0, sigma / np.sqrt(2), _ROWS),
    }[noise]
    turns = random.permutation(_ROWS)
    low = 0
    high = _ROWS
    while low < high:  # a noised cell can only turn red, so z never rises, and bisection finds the count
        middle = (low + high) // 2
        attacked = marked.assign(value=marked["value"] + np.where(turns < middle, errors, 0))
        if detect(attacked, watermark).z > _ALPHA:
            low = middle + 1
        else:
            high = middle
    return low


def figures() -> Iterator[Figure]:
    """Prints each proposition's cost beside the simulated one, and yields them as figures where the noise is small."""
    costs = []
    for sigma in (1.0, 20.0):
        for noise in get_args(Noise):
            stated = removal_cost(_ROWS, _KEY_CELLS, _P, _K, sigma, noise, _ALPHA)
            simulated = float(np.mean([_simulated_cost(noise, sigma, seed) for seed in range(_SIMULATIONS)]))
            costs.append((noise, sigma, stated, simulated))
    rows = [(noise, sigma, round(stated), round(simulated)) for noise, sigma, stated, simulated in costs]
    print_table(["noise", "sigma", "proposition", "simulated"], rows)
    for noise, sigma, stated, simulated in costs:
        if sigma < _SMALL_SIGMA:
            cause = Cause("the proposition is a lower bound", noise != "uniform" and simulated > stated)
            name = f"Removal, share of cells to noise, {noise}"
            yield Figure(name, "score", stated / _ROWS, simulated / _ROWS, cause)
