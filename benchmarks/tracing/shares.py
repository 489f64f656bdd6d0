"""How well the rows of each buyer in a mixed file are counted, and how often their range holds the truth."""

import tempfile
from collections import defaultdict
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np

from benchmarks.common import print_table, recording, trial_of
from benchmarks.speed.rig import flights
from tabularmark_core.assessment.leaks import Leaker

_CODEBOOKS = 4
_TRIES = 10  # of each mix on each codebook
_ROWS = 60_000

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
    trial = leaker.trial
    true_rows = dict(zip(leaker.buyers(len(sizes)), sizes, strict=True))
    *of_buyers, of_source, _ = np.split(leaker.random.permutation(_ROWS), np.cumsum([*sizes, unmarked]))
    parts = [trial.copy(buyer)[rows] for buyer, rows in zip(true_rows, of_buyers, strict=True)]
    mixed = np.concatenate([*parts, trial.source[of_source]])
    if noise:
        mixed = leaker.noise(mixed, noise)
    for entry in trial.trace(mixed).accused:
        truth = true_rows[entry.buyer]
        least, most = entry.rows_range or (0, 0)
        yield (entry.rows or 0) / truth, least <= truth <= most


def main() -> None:
    outcomes: dict[str, list[tuple[float, bool]]] = defaultdict(list)
    for _ in range(_CODEBOOKS):
        with tempfile.TemporaryDirectory() as scratch:
            path = Path(scratch, "flights.csv")
            flights()[:_ROWS].to_csv(path, index=False)
            leaker = Leaker(trial_of(path, {"air_time": "2"}), np.random.default_rng())
        for name, mix in _MIXES.items():
            for _ in range(_TRIES):
                outcomes[name] += _counted(leaker, *mix)
    rows = []
    for name, counted in outcomes.items():
        shares, in_range = zip(*counted, strict=True)
        spread = f"{min(shares):.0%} to {max(shares):.0%}"
        rows.append([name, f"{np.median(shares):.0%}", spread, f"{sum(in_range)}/{len(in_range)}"])
    with recording(__file__, "shares"):
        print_table(["rows", "median", "least and most", "in its range"], rows)


if __name__ == "__main__":
    main()
