"""Files that are not ours must be `unrelated`. The hardest is the unpublished half of a published table."""

from collections import Counter
from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import pandas as pd

from benchmarks.common import MARKS, data_file, print_table, trial_of
from benchmarks.speed.rig import flights
from tabularmark_core.arrays import Floats
from tabularmark_core.assessment.leaks import Leaker
from tabularmark_core.assessment.trial import Trial
from tabularmark_core.tables.decode import Suspect
from tabularmark_core.tracing.trace import trace

_DATASETS, _HIDDEN = 12, 6


def strangers(trial: Trial, rest: Floats, random: np.random.Generator) -> Iterator[tuple[str, Floats]]:
    marked = list(trial.limits)
    yield "the table's other rows", rest
    yield "1,000 of them", random.permutation(rest)[:1000]
    yield "1,000 of them in a row", rest[len(rest) // 3 :][:1000]
    yield "the 1,000 with the lowest marked value", rest[np.argsort(rest[:, marked[0]])[:1000]]
    yield "them without the marked columns", np.where(np.isin(np.arange(rest.shape[1]), marked), np.nan, rest)
    yield "a look-alike of our own rows", random.permuted(trial.source, axis=0)


def _hidden_among_its_kind(random: np.random.Generator) -> None:
    """Only a glance tells which of many datasets to search for a leak that has no exact number left."""
    diamonds = pd.read_csv(data_file("diamonds.csv")).sample(frac=1)
    trials = [trial_of(diamonds.iloc[number::_DATASETS], MARKS["diamonds"]) for number in range(_DATASETS)]
    datasets, found = [replace(trial.dataset, name=str(number)) for number, trial in enumerate(trials)], Counter[str]()
    buyers = {str(number): trial.buyers for number, trial in enumerate(trials)}
    for trial, own in zip(trials[:_HIDDEN], datasets, strict=False):
        leaker = Leaker(trial, random)
        cells = leaker.noise(trial.copy("buyer-0"), 1)
        cells[:, leaker.numeric] = cells[:, leaker.numeric] * 1.8 + 32
        suspect = Suspect([trial.grid(cells, rename=True)])
        for vault, tried in (("alone", [own]), ("among them", datasets)):
            found[vault] += [entry.buyer for entry in trace(suspect, tried, buyers.__getitem__).accused] == ["buyer-0"]
    print(f"\nOf {_HIDDEN} noised, converted and renamed copies from {_DATASETS} datasets of diamonds: {dict(found)}")


def main() -> None:
    random = np.random.default_rng()
    tables = {name: (pd.read_csv(data_file(f"{name}.csv")), marks) for name, marks in MARKS.items()}
    tables["flights"] = flights().head(100_000), {"air_time": "2"}
    trials, verdicts = {}, dict[str, dict[str, str]]()
    for name, (table, marks) in tables.items():
        ours = random.random(len(table)) < 0.5
        trials[name] = trial = trial_of(table[ours], marks)
        for what, cells in strangers(trial, trial_of(table[~ours], marks).source, random):
            verdicts.setdefault(what, {})[name] = trial.trace(cells).verdict
    for name, trial in trials.items():
        others = [replace(other.dataset, name=key) for key, other in trials.items() if key != name]
        finding = trace(Suspect([trial.grid(trial.source)]), others, lambda key: trials[key].buyers)
        verdicts.setdefault("it, against the other four", {})[name] = finding.verdict
    print_table(["suspect", *tables], ([what, *found.values()] for what, found in verdicts.items()))
    _hidden_among_its_kind(random)
    raise SystemExit(any(verdict != "unrelated" for found in verdicts.values() for verdict in found.values()))


if __name__ == "__main__":
    main()
