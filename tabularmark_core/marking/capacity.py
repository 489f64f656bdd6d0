"""How large a pool is, and what that buys."""

import math
from dataclasses import dataclass

SMALL_POOL = 400
CATEGORY_SHARE = 1 / 20


def wanted_cells(colluders: int) -> int:
    """The evidence that one cell gives against c colluders falls with the square of c."""
    return max(880 * colluders, 176 * colluders**2)


def pool_size(colluders: int, markable_cells: int) -> int:
    most = max(markable_cells // 10, min(SMALL_POOL, markable_cells * 2 // 5))
    return min(wanted_cells(colluders), most)


def cutoff(colluders: int) -> float:
    """Biases stay this far from 0 and 1."""
    return min(0.15, 0.35 / colluders)


@dataclass(frozen=True)
class Protection:
    """Rules of thumb for undisguised rows. An assessment measures the real thing."""

    smallest_share: float  # of a copy's rows; above 1 when even a whole copy is too little
    colluders: int

    @classmethod
    def of(cls, cells: int, buyers: int) -> "Protection":
        # Evidence in nats: what an accusation takes, and as much again for bad luck.
        needed = 2 * math.log(max(buyers, 10) * 1e7)
        return cls(needed / (0.5 * max(cells, 1)), int(math.sqrt(cells / (2 * needed))))
