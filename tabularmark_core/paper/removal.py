"""The paper's three propositions on what it costs to remove a watermark."""

import math
from typing import Literal

from tabularmark_core.errors import TabularMarkError


def removal_cost(
    rows: int,
    key_cells: int,
    p: float,
    k: int,
    sigma: float,
    noise: Literal["uniform", "gaussian", "laplace"] = "uniform",
    alpha: float = 1.96,
) -> float:
    """Returns the expected number of cells that must be noised, blindly, to bring z under `alpha`.

    Uniform noise is on [-2 sigma, 2 sigma]; the others have the deviation `sigma`. The propositions take gamma as a
    half and assume that noise leaves a cell within [-p, p]. Outside it every value is red, so noise that is not
    small beside p removes the watermark for less. A result above `rows` means that noising every cell is too little.

    Of 400 key cells, 219.6 must stay green for a z of 1.96. With p = 40, k = 500 and sigma = 1, uniform noise turns a
    cell red with a chance of 0.48. So among 10,000 rows it takes 10,000 * 180.4 / (400 * 0.48) = 9,396 cells.
    """
    if not 0 < key_cells <= rows or p <= 0 or k < 2 or sigma < p / k:
        raise TabularMarkError("The propositions need 0 < key_cells <= rows, p > 0, k >= 2 and sigma >= p / k.")
    width = 2 * p / (k * sigma)  # of a domain, in deviations
    chance_of_red = {
        "uniform": 0.5 - width / 8,
        "gaussian": 0.25 + math.erfc(width / math.sqrt(2)) / 4,
        "laplace": (1 + math.exp(-width / math.sqrt(2))) / 4,
    }
    if noise not in chance_of_red:
        raise TabularMarkError(f'noise must be "uniform", "gaussian" or "laplace", not "{noise}".')
    least_green = alpha * math.sqrt(key_cells / 4) + key_cells / 2
    return rows * max(key_cells - least_green, 0) / (key_cells * chance_of_red[noise])
