"""What tracing costs in changed rows, what colluders make of rare marks, and samples in which nothing is changed."""

import tempfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks.common import print_table, recording, trial_of
from benchmarks.speed.rig import flights
from tabularmark import Workspace
from tabularmark_core.arrays import Floats
from tabularmark_core.assessment.leaks import Leaker, Strategy

_TRIES = 40
_TRIES_OF_COLLUDERS = 10
_PROSPECTS = [f"prospect-{number}" for number in range(20)]


class _Tally:
    """Counts the traces that named a guilty buyer, and the innocent buyers who were named."""

    def __init__(self) -> None:
        self.innocents = 0

    def of(self, trials: list[tuple[set[str], set[str]]], needs_all: bool = False) -> str:
        """Takes the accused and the guilty of each trace, and returns how many of those succeeded."""
        self.innocents += sum(len(accused - guilty) for accused, guilty in trials)
        named = sum(guilty <= accused if needs_all else bool(guilty & accused) for accused, guilty in trials)
        return f"{named}/{len(trials)}"


def _slices(
    leaker: Leaker, rows: int, colluders: int, strategy: Strategy, tries: int
) -> list[tuple[set[str], set[str]]]:
    """Traces random rows of one copy, or of several that were merged."""
    trials = []
    for _ in range(tries):
        guilty = leaker.buyers(colluders)
        chosen = leaker.random.choice(len(leaker.trial.source), rows, replace=False)
        copies: list[Floats] = [leaker.trial.copy(buyer)[chosen] for buyer in guilty]
        cells = leaker.collude(copies, strategy) if colluders > 1 else copies[0]
        trials.append(({entry.buyer for entry in leaker.trial.trace(cells).accused}, set(guilty)))
    return trials


def _samples(tally: _Tally, folder: Path) -> Iterator[list[str]]:
    """Yields a line for each leak of the samples that twenty prospects have of 100,000 flights."""
    table = flights().head(100_000)
    workspace = Workspace.create(folder)
    workspace.add_buyers(*_PROSPECTS)
    workspace.add_dataset("flights", table, samples_only=True)
    for prospect in _PROSPECTS:
        workspace.grant(prospect, "flights", sample=1000)
    copies = workspace.publish("flights", table).copies
    samples = [pd.read_parquet(copies[prospect].uri) for prospect in _PROSPECTS]

    def traced(rows: int, pooled: int = 1, columns: list[str] | None = None) -> str:
        trials = []
        for first in range(len(samples)):
            guilty = [(first + further) % len(samples) for further in range(pooled)]
            leak = pd.concat([samples[number].sample(rows) for number in guilty], ignore_index=True)
            if columns:
                leak = leak[columns].set_axis([f"field_{place}" for place in range(len(columns))], axis=1)
            accused = {entry.buyer for entry in workspace.trace(leak).accused}
            trials.append((accused, {_PROSPECTS[number] for number in guilty}))
        return tally.of(trials, needs_all=True)

    yield ["10 rows", traced(10)]
    yield ["30 rows", traced(30)]
    yield ["30 rows, five columns, renamed", traced(30, columns=["tailnum", "day", "month", "dep_time", "dest"])]
    yield ["30 rows from each of five prospects; all five named", traced(30, pooled=5)]
    tally.innocents += len(workspace.trace(table).accused)


def main() -> None:
    tally = _Tally()
    costs = []
    merged = []
    for trace_from in (1000, 200, 100):
        trial = trial_of(flights().replace("NA", None), {"air_time": "2"}, trace_from=trace_from)
        leaker = Leaker(trial, np.random.default_rng())
        changed = trial.marks.biases.sum() / len(trial.source)
        traced = tally.of(_slices(leaker, trace_from, 1, "mix", _TRIES))
        costs.append([f"{trace_from:,}", f"{len(trial.marks) / len(trial.source):.2f}", f"{changed:.1%}", traced])
        if trace_from == 1000:
            for rows in (5000, 10_000, 15_000, 20_000):
                strategies: tuple[Strategy, ...] = ("vote", "mix")
                results = [tally.of(_slices(leaker, rows, 5, strategy, _TRIES_OF_COLLUDERS)) for strategy in strategies]
                merged.append([f"{rows:,}", *results])
    with tempfile.TemporaryDirectory() as folder:
        samples = list(_samples(tally, Path(folder)))
    with recording(__file__, "economy"):
        print_table(["`trace_from`", "key cells in a row", "rows changed", "that many rows were traced"], costs)
        print()
        print_table(["rows of five colluders", "who vote", "who mix"], merged)
        print()
        print_table(["leak of a sample", "traced"], samples)
        print(f"\n{tally.innocents} innocent buyers were accused.")
    raise SystemExit(tally.innocents > 0)


if __name__ == "__main__":
    main()
