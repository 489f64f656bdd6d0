"""What summaries and signatures cost."""

import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack
from functools import partial
from pathlib import Path
from statistics import median
from typing import Any
from unittest import mock

import pandas as pd

from benchmarks.speed.lines import Line, at_most, memory
from benchmarks.speed.rig import FLIGHT_MARKS, MILLION, Bench, beyond_start_up, fastest, write_flights
from tabularmark import Workspace
from tabularmark.cases.verifying import sha256_of
from tabularmark.publishing import commit, pipeline
from tabularmark.vault.commitments import Commitments
from tabularmark_core.assessment.example import property_sales
from tabularmark_core.tracing.summaries.search import SummarySearch

_ROUNDS = 3


def _with_and_without(work: Callable[[], object], *functions: tuple[object, str]) -> tuple[float, float]:
    """Returns the seconds of some work, and those less its time in these functions, each an owner and a name.

    Both come from one run, since the difference of two runs would be mostly noise.
    """
    spent = []

    def timed(function: Callable[..., Any]) -> Callable[..., Any]:
        def run(*arguments: Any) -> Any:
            start = time.perf_counter()
            result = function(*arguments)
            spent.append(time.perf_counter() - start)
            return result

        return run

    with ExitStack() as patches:
        for owner, name in functions:
            patches.enter_context(mock.patch.object(owner, name, timed(getattr(owner, name))))
        whole = fastest(work, times=1)
    return whole, whole - sum(spent)


def _write_daily_means(copy: Path, file: Path, origin: str | None = None) -> Path:
    """Writes each day's mean `air_time`, of all the copy's flights or of those from one airport."""
    rows = pd.read_csv(copy, usecols=["year", "month", "day", "origin", "air_time"])
    if origin:
        rows = rows[rows["origin"] == origin]
    rows.groupby(["year", "month", "day"])["air_time"].mean().round(2).to_csv(file)
    return file


def summaries(folder: Path) -> Iterator[Line]:
    """Measures the trace of a summary, and what the search for one adds to the trace of any other file."""
    bench = Bench(folder / "workspace", 2)
    empty = Bench(folder / "empty", 2)
    source = write_flights(folder / "flights.csv", MILLION)
    _, copy = bench.publish(source)
    for what, origin in (("daily means of 1M rows", None), ("the same, under a filter that is not shown", "JFK")):
        means = _write_daily_means(copy, folder / "means.csv", origin)
        seconds, read = beyond_start_up(bench, empty, means, source, _ROUNDS)
        yield at_most(f"{what}, beyond start-up", seconds, read, "pyarrow's read of the rows", 20)

    others = {
        "a stranger's table": property_sales(3000),
        "100 rows of 5 columns": pd.read_csv(copy).sample(100).iloc[:, 10:15],
    }
    suspect = folder / "other.csv"
    for what, table in others.items():
        table.to_csv(suspect, index=False)
        runs = []
        for _ in range(_ROUNDS):
            trace = partial(Workspace.open(bench.folder).trace, suspect)
            runs.append(_with_and_without(trace, (SummarySearch, "is_summary")))
        whole = median(seconds for seconds, _ in runs)
        without = median(seconds for _, seconds in runs)
        yield at_most(f"a suspect that is no summary: {what}", whole, without, "without that search", 1.1)


def large_summaries(folder: Path) -> Iterator[Line]:
    """Measures the memory that it takes to trace a summary of ten million rows."""
    bench = Bench(folder / "workspace", 1)
    _, copy = bench.publish(write_flights(folder / "flights.csv", 10 * MILLION))
    means = _write_daily_means(copy, folder / "means.csv", "JFK")
    yield memory("daily means of 10M rows, memory", bench.trace(means, times=1).peak_bytes)


def signing(folder: Path) -> Iterator[Line]:
    """Measures what commitments and signatures add to a release, and what it takes to verify a download."""
    bench = Bench(folder / "workspace", 20)
    source = write_flights(folder / "flights.csv", MILLION)
    workspace = Workspace.open(bench.folder)
    workspace.add_dataset("table", source, FLIGHT_MARKS)
    whole, without = _with_and_without(
        lambda: workspace.publish("table"),
        (commit, "terms_of"),
        (pipeline, "_finish_the_record"),
        (Commitments, "signed"),
        (Commitments, "commit_to_release"),
    )
    work = "`publish` of 1M rows to 20 buyers, signed"
    yield at_most(work, whole, without, "without commitments and signatures", 1.03)

    key = folder / "key.pem"
    key.write_text(workspace.public_key)
    (copy,) = bench.folder.glob("deliveries/buyer-00/table/*/*.csv")
    verifying = fastest(lambda: Workspace.verify(copy.parent, key))
    hashing = fastest(lambda: sha256_of(copy))
    yield at_most("`verify` of that download", verifying, hashing, "hashing it", 1.2)
