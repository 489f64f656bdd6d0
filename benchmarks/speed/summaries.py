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
from benchmarks.speed.rig import FLIGHT_MARKS, Bench, beyond_start_up, fastest, write_flights
from tabularmark import Workspace
from tabularmark.cases.verifying import sha256_of
from tabularmark.publishing import commit, pipeline
from tabularmark.vault.commitments import Commitments
from tabularmark_core.assessment.example import property_sales
from tabularmark_core.tracing.summaries.search import SummarySearch

_MILLION = 1_000_000


def _share_of(work: Callable[[], object], *parts: tuple[object, str]) -> tuple[float, float]:
    """The seconds of some work, and those without these functions. The difference of two runs would be mostly noise."""
    spent = []

    def timed(function: Callable[..., Any]) -> Callable[..., Any]:
        def run(*given: Any) -> Any:
            start, result = time.perf_counter(), function(*given)
            spent.append(time.perf_counter() - start)
            return result

        return run

    with ExitStack() as patches:
        for owner, name in parts:
            patches.enter_context(mock.patch.object(owner, name, timed(getattr(owner, name))))
        whole = fastest(work, 1)
    return whole, whole - sum(spent)


def _daily_means(copy: Path, file: Path, origin: str | None = None) -> Path:
    rows = pd.read_csv(copy, usecols=["year", "month", "day", "origin", "air_time"])
    rows = rows[rows["origin"] == origin] if origin else rows
    rows.groupby(["year", "month", "day"])["air_time"].mean().round(2).to_csv(file)
    return file


def summaries(folder: Path) -> Iterator[Line]:
    bench, empty = Bench(folder / "workspace", 2), Bench(folder / "empty", 2)
    copy = bench.publish(source := write_flights(folder / "flights.csv", _MILLION))[1]
    for what, origin in (("daily means of 1M rows", None), ("the same, under a filter that is not shown", "JFK")):
        seconds, read = beyond_start_up(
            bench, empty, _daily_means(copy, folder / "means.csv", origin), source, rounds=3
        )
        yield at_most(f"{what}, beyond start-up", seconds, read, "pyarrow's read of the rows", 20)
    others = {
        "a stranger's table": property_sales(3000),
        "100 rows of 5 columns": pd.read_csv(copy).sample(100).iloc[:, 10:15],
    }
    for what, table in others.items():
        table.to_csv(suspect := folder / "other.csv", index=False)
        runs = [
            _share_of(partial(Workspace.open(bench.folder).trace, suspect), (SummarySearch, "is_summary"))
            for _ in range(3)
        ]
        whole, without = map(median, zip(*runs, strict=True))
        yield at_most(f"a suspect that is no summary: {what}", whole, without, "without that search", 1.1)


def large_summaries(folder: Path) -> Iterator[Line]:
    copy = (bench := Bench(folder / "workspace", 1)).publish(write_flights(folder / "flights.csv", 10 * _MILLION))[1]
    yield memory(
        "daily means of 10M rows, memory", bench.trace(_daily_means(copy, folder / "means.csv", "JFK"), 1).peak_bytes
    )


def signing(folder: Path) -> Iterator[Line]:
    bench, source = Bench(folder / "workspace", 20), write_flights(folder / "flights.csv", _MILLION)
    (workspace := Workspace.open(bench.folder)).add_dataset("table", source, FLIGHT_MARKS)
    parts = (
        (commit, "terms_of"),
        (pipeline, "_finish_the_record"),
        (Commitments, "signed"),
        (Commitments, "commit_to_release"),
    )
    whole, without = _share_of(lambda: workspace.publish("table"), *parts)
    yield at_most(
        "`publish` of 1M rows to 20 buyers, signed", whole, without, "without commitments and signatures", 1.03
    )
    (key := folder / "key.pem").write_text(workspace.public_key)
    (copy,) = bench.folder.glob("deliveries/buyer-00/table/*/*.csv")
    seconds = fastest(lambda: Workspace.verify(copy.parent, key))
    yield at_most("`verify` of that download", seconds, fastest(lambda: sha256_of(copy)), "hashing it", 1.2)
