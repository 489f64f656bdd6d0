"""Files that are not ours must be `unrelated`. The hardest is the unpublished half of a published table."""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import pandas as pd

from benchmarks.common import MARKS, data_file, print_table, recording, trial_of
from benchmarks.speed.rig import flights
from tabularmark_core.arrays import Floats
from tabularmark_core.assessment.leaks import Leaker
from tabularmark_core.assessment.trial import Trial
from tabularmark_core.tables.decode import Suspect
from tabularmark_core.tracing.trace import trace

TABLES = (*MARKS, "flights")
_DATASETS = 12  # into which diamonds is split, to hide leaks among their kind
_HIDDEN_LEAKS = 6


def half_published(name: str, random: np.random.Generator) -> tuple[Trial, Floats]:
    """Returns a trial of a random half of one of the `TABLES`, and the cells of the other half."""
    if name == "flights":
        table = flights().head(100_000)
        marks = {"air_time": "2"}
    else:
        table = pd.read_csv(data_file(f"{name}.csv"))
        marks = MARKS[name]
    is_published = random.random(len(table)) < 0.5
    trial = trial_of(table[is_published], marks)
    return trial, trial_of(table[~is_published], marks).source


def strangers(trial: Trial, rest: Floats, random: np.random.Generator) -> Iterator[tuple[str, Floats]]:
    """Yields suspects that resemble the trial's table, by name. `rest` has the rows that were not published."""
    marked = list(trial.limits)
    yield "the table's other rows", rest
    yield "1,000 of them", random.permutation(rest)[:1000]
    yield "1,000 of them in a row", rest[len(rest) // 3 :][:1000]
    yield "the 1,000 with the lowest marked value", rest[np.argsort(rest[:, marked[0]])[:1000]]
    yield "them without the marked columns", np.where(np.isin(np.arange(rest.shape[1]), marked), np.nan, rest)
    yield "a look-alike of our own rows", random.permuted(trial.source, axis=0)


def _print_hidden_among_their_kind(random: np.random.Generator) -> None:
    """Prints how many leaks without an exact number are traced against their dataset alone, and among many like it.

    Only a glance tells which of many datasets to search for such a leak.
    """
    diamonds = pd.read_csv(data_file("diamonds.csv")).sample(frac=1)
    trials = [trial_of(diamonds.iloc[number::_DATASETS], MARKS["diamonds"]) for number in range(_DATASETS)]
    datasets = [replace(trial.dataset, name=str(number)) for number, trial in enumerate(trials)]
    buyers = {str(number): trial.buyers for number, trial in enumerate(trials)}
    traced = {"alone": 0, "among them": 0}
    for trial, dataset in zip(trials[:_HIDDEN_LEAKS], datasets, strict=False):
        leaker = Leaker(trial, random)
        cells = leaker.noise(trial.copy("buyer-0"), 1)
        cells[:, leaker.numeric] = cells[:, leaker.numeric] * 1.8 + 32
        suspect = Suspect([trial.grid(cells, rename=True)])
        for vault, searched in (("alone", [dataset]), ("among them", datasets)):
            finding = trace(suspect, searched, buyers.__getitem__)
            if [entry.buyer for entry in finding.accused] == ["buyer-0"]:
                traced[vault] += 1
    print(
        f"\nOf {_HIDDEN_LEAKS} noised, converted and renamed copies, {traced['among them']} were traced among "
        f"{_DATASETS} datasets of diamonds, and {traced['alone']} against their own dataset alone."
    )


def main() -> None:
    random = np.random.default_rng()
    trials: dict[str, Trial] = {}
    verdicts: dict[str, list[str]] = defaultdict(list)  # by suspect, in the order of the tables
    for name in TABLES:
        trial, rest = half_published(name, random)
        trials[name] = trial
        for what, cells in strangers(trial, rest, random):
            verdicts[what].append(trial.trace(cells).verdict)
    for name, trial in trials.items():
        others = [replace(trials[other].dataset, name=other) for other in TABLES if other != name]
        finding = trace(Suspect([trial.grid(trial.source)]), others, lambda other: trials[other].buyers)
        verdicts["it, against the other four"].append(finding.verdict)
    with recording(__file__, "strangers"):
        print_table(["suspect", *TABLES], [[what, *by_table] for what, by_table in verdicts.items()])
        _print_hidden_among_their_kind(random)
    raise SystemExit(any(set(by_table) != {"unrelated"} for by_table in verdicts.values()))


if __name__ == "__main__":
    main()
