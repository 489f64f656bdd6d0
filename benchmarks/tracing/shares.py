"""How well the rows of each buyer in a mixed file are counted, and how often their range holds the truth."""

import tempfile
from collections import defaultdict
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np

from benchmarks.common import print_table, trial_of
from benchmarks.speed.rig import flights
from tabularmark_core.assessment.leaks import Leaker

_CODEBOOKS, _TRIES, _ROWS = 4, 10, 60_000

# By name: each buyer's rows, the rows of the unmarked source beside them, and the noise as a share of the limit.
_MIXES: dict[str, tuple[Sequence[int], int, float]] = {
    "5,000 and 45,000 of two buyers": ((5000, 45_000), 0, 0),
    "3,000 each of two buyers": ((3000, 3000), 0, 0),
    "10,000 each of four buyers": ((10_000,) * 4, 0, 0),
    "5,000 among 15,000 of the source": ((5000,), 15_000, 0),
    "15,000 and 30,000, with noise": ((15_000, 30_000), 0, 1),
    "2,000 of one buyer": ((2000,), 0, 0),
}


def _counted(leaker: Leaker, sizes: Sequence[int], unmarked: int, noise: float) -> Iterator[tuple[float, bool]]:
    """Yields, for each buyer who is named, their rows as a share of the truth, and whether their range holds that."""
    trial, random = leaker.trial, leaker.random
    rows_of = dict(zip(random.choice(list(trial.codewords), len(sizes), replace=False), sizes, strict=True))
    *of_buyers, of_source, _ = np.split(random.permutation(_ROWS), np.cumsum([*sizes, unmarked]))
    parts = [trial.copy(buyer)[rows] for buyer, rows in zip(rows_of, of_buyers, strict=True)]
    mixed = np.concatenate([*parts, trial.source[of_source]])
    for entry in trial.trace(leaker.noise(mixed, noise) if noise else mixed).accused:
        least, most = entry.rows_range or (0, 0)
        yield (entry.rows or 0) / rows_of[entry.buyer], least <= rows_of[entry.buyer] <= most


def main() -> None:
    outcomes = defaultdict[str, list[tuple[float, bool]]](list)
    for _ in range(_CODEBOOKS):
        with tempfile.TemporaryDirectory() as scratch:
            flights()[:_ROWS].to_csv(path := Path(scratch, "flights.csv"), index=False)
            leaker = Leaker(trial_of(path, {"air_time": "2"}), np.random.default_rng())
        for name, mix in _MIXES.items():
            for _ in range(_TRIES):
                outcomes[name] += _counted(leaker, *mix)
    lines = []
    for name, counted in outcomes.items():
        shares, covered = zip(*counted, strict=True)
        spread = f"{min(shares):.0%} to {max(shares):.0%}"
        lines.append([name, f"{np.median(shares):.0%}", spread, f"{sum(covered)}/{len(covered)}"])
    print_table(["rows", "median", "least and most", "in its range"], lines)


if __name__ == "__main__":
    main()
