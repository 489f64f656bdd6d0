"""Measures each speed target beside its baseline. Arguments: the data folder, then any of the parts to run.

A part is a function that works in an empty folder and yields lines. They are recorded in the README under its name.
"""

import hashlib
import os
import shutil
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from statistics import median
from typing import Any

import numpy as np
import pandas as pd
import psycopg
import pyarrow.parquet as pq
from pyarrow.csv import read_csv

from benchmarks.common import MARKS, print_row, print_table, recording
from benchmarks.speed import large_vaults
from benchmarks.speed.cluster import cluster, narrow_rows
from benchmarks.speed.dumps import WRITERS, write_dump
from benchmarks.speed.feeds import appending, changes, large_changes
from benchmarks.speed.large_tables import hundred_million, noised, thousand_days
from benchmarks.speed.lines import MISSED, Line, NotRunError, at_most, memory, verdict
from benchmarks.speed.products import products, related_tables
from benchmarks.speed.releases import many_tables, next_release
from benchmarks.speed.rig import (
    FLIGHT_MARKS,
    MILLION,
    Bench,
    Run,
    beyond_start_up,
    fastest,
    flights,
    mark_flags,
    medians_in_turns,
    start_up_of,
    write_flights,
)
from benchmarks.speed.summaries import large_summaries, signing, summaries
from tabularmark.datasets.trials import DryRun
from tabularmark_core.assessment.example import property_sales
from tabularmark_core.constraints.plan import Plan
from tabularmark_core.tables.source import Source
from tabularmark_core.tables.text import read_blocks

_ROUNDS = 3
_ROUNDS_OF_SHORT_RUNS = 9
_FEW_BUYERS = 2
_MANY_BUYERS = 50

Part = Callable[[Path], Iterator[Line]]


def _further_buyer(
    folder: Path, source: Path, baseline: Callable[[], object], *row_mark_flags: object
) -> tuple[float, float, float]:
    """Returns the seconds for each buyer beyond the second, for a whole first release to 50, and for the baseline."""
    marks = {} if row_mark_flags else FLIGHT_MARKS

    def first_release(buyers: int) -> float:
        bench = Bench(folder / "workspace", buyers)
        run, _ = bench.publish(source, marks, *row_mark_flags)
        bench.remove()
        return run.seconds

    to_few, plain, to_many = medians_in_turns(
        _ROUNDS, lambda: first_release(_FEW_BUYERS), lambda: fastest(baseline), lambda: first_release(_MANY_BUYERS)
    )
    return (to_many - to_few) / (_MANY_BUYERS - _FEW_BUYERS), to_many, plain


def publishing(folder: Path) -> Iterator[Line]:
    """Measures what each further buyer costs, and a whole release to 50."""
    source = write_flights(folder / "flights.csv", MILLION)
    output = folder / "out"

    def copy_file() -> None:
        data = source.read_bytes()
        hashlib.sha256(data)
        output.write_bytes(data)

    each, whole, plain = _further_buyer(folder, source, copy_file)
    yield at_most("each further buyer, CSV of 1M rows", each, plain, "read, hash, write", 1.2)

    table = flights()
    # Decoys must keep the rules, which flights over midnight or New Year break.
    lands_that_day = table["sched_dep_time"].astype(int) <= table["sched_arr_time"].astype(int)
    decoys = table[lands_that_day & (table["month"].astype(int) < 12)].sample(5000, random_state=0)
    decoys.assign(tailnum="N0" + decoys["carrier"]).to_csv(folder / "decoys.csv", index=False)
    each, _, plain = _further_buyer(folder, source, copy_file, "--withhold=1%", "--plant", folder / "decoys.csv")
    yield at_most("the same, with 1% withheld and 5,000 decoys", each, plain, "read, hash, write", 1.2)

    typed = read_csv(source)
    parquet = folder / "flights.parquet"
    pq.write_table(typed, parquet)
    each, _, plain = _further_buyer(folder, parquet, lambda: pq.write_table(typed, output))
    yield at_most("each further buyer, Parquet", each, plain, "pyarrow's write", 1.3)

    with_pandas = _MANY_BUYERS * fastest(lambda: pd.read_csv(source).to_csv(output, index=False), times=2)
    yield at_most("whole `publish`, 1M rows to 50 buyers", whole, with_pandas, "50 times one copy with pandas", 1 / 8)


def look_up(folder: Path) -> Iterator[Line]:
    """Measures what it adds to a release that its source is looked up in a vault with a dataset of a million rows."""
    bench = Bench(folder / "vault", 20)
    source = write_flights(folder / "flights.csv", MILLION)
    bench.publish(source)
    shutil.rmtree(bench.folder / "deliveries")
    write_flights(source, MILLION + MILLION // 100)
    other = folder / "other.csv"
    other.write_bytes(source.read_bytes().replace(b",N", b",X").replace(b"201", b"199"))  # other planes and years
    bench.run("dataset", "add", "other", other, *mark_flags())

    def seconds(dataset: str, **variables: str) -> float:
        return bench.run_in_duplicate("publish", dataset, **variables).seconds

    for dataset, what in (("table", "its last release"), ("other", "a dataset with the same flights")):
        whole, without = medians_in_turns(
            _ROUNDS, partial(seconds, dataset), partial(seconds, dataset, WITHOUT_LOOK_UP="1")
        )
        yield at_most(f"whole `publish`, 1M rows looked up in {what}", whole, without, "without the look-up", 1.15)


def held_back(folder: Path) -> Iterator[Line]:
    """Measures what it adds to a release that its source has a column which is not on sale."""
    bench = Bench(folder / "vault", 3)
    source = write_flights(folder / "flights.csv", MILLION)
    bench.run("dataset", "add", "table", source, *mark_flags())
    wider = folder / "wider.csv"
    wider.write_bytes(source.read_bytes().replace(b"\n", b",cost\n"))
    with_it, without = medians_in_turns(
        _ROUNDS,
        lambda: bench.run_in_duplicate("publish", "table", wider).seconds,
        lambda: bench.run_in_duplicate("publish", "table", source).seconds,
    )
    yield at_most("whole `publish`, 1M rows with a column held back", with_it, without, "without that column", 1.25)


def _shuffled(copy: Path) -> pd.DataFrame:
    return pd.read_csv(copy).convert_dtypes().sample(frac=1)


def _written(table: pd.DataFrame, path: Path) -> Path:
    table.to_csv(path, index=False)
    return path


def tracing(folder: Path) -> Iterator[Line]:
    """Measures traces of a teaser and of whole copies, against a million rows."""
    bench = Bench(folder / "workspace", 2)
    empty = Bench(folder / "empty", 2)
    _, copy = bench.publish(write_flights(folder / "flights.csv", MILLION))
    rows = _shuffled(copy)
    teaser = _written(rows.head(1200), folder / "teaser.csv")
    whole, start_up = medians_in_turns(
        _ROUNDS_OF_SHORT_RUNS, lambda: bench.trace(teaser, times=1).seconds, lambda: start_up_of(empty)
    )
    yield at_most("whole `trace` of a teaser, 1,200 rows against 1M", whole, start_up, "start-up", 3)

    shuffled = _written(rows, folder / "shuffled.csv")
    new_names = [f"field_{column}" for column in range(rows.shape[1])]
    rows = noised(rows, np.random.default_rng(0)).sample(frac=1, axis=1).set_axis(new_names, axis=1)
    disguised = _written(rows, folder / "disguised.csv")

    alike = Bench(folder / "alike", 2)
    source = write_flights(folder / "flights.csv", MILLION, dated=False)
    _, copy = alike.publish(source, {"air_time": "2", "arr_delay": "2"})
    of_alike = _written(_shuffled(copy), folder / "alike.csv")

    for what, publisher, suspect, target in (
        ("shuffled", bench, shuffled, 4),
        ("of three years that differ only in `year`", alike, of_alike, 4),
        ("noised and renamed", bench, disguised, 20),
    ):
        seconds, read = beyond_start_up(publisher, empty, suspect, suspect, _ROUNDS_OF_SHORT_RUNS)
        yield at_most(f"tracing 1M rows, {what}, beyond start-up", seconds, read, "pyarrow's read", target)


def diamonds(folder: Path) -> Iterator[Line]:
    """Measures a whole trace of a copy of a small real table."""
    work = "whole `trace` of diamonds"
    most_seconds = 4
    target = f"at most {most_seconds} s"
    source = Path(sys.argv[1], "diamonds.csv").absolute()
    if not source.is_file():
        raise NotRunError(work, "DATA", target)
    bench = Bench(folder / "workspace", 20)
    _, copy = bench.publish(source, MARKS["diamonds"])
    seconds = bench.trace(copy).seconds
    yield Line(work, f"{seconds:.2f} s", target=target, result=verdict(seconds <= most_seconds))


def wide_stranger(folder: Path) -> Iterator[Line]:
    """Measures how the trace of an unrelated file grows with its columns."""
    bench = Bench(folder / "workspace", 2)
    bench.publish(write_flights(folder / "flights.csv", 54_000))
    random = np.random.default_rng(0)
    seconds = {}
    for columns in (5000, 500):
        table = pd.DataFrame(random.normal(100, 30, (100, columns)).round(1)).add_prefix("reading_")
        suspect = _written(table, folder / "wide.csv")
        seconds[columns] = median(bench.run("trace", suspect).seconds for _ in range(_ROUNDS))
    yield at_most("a stranger's file of 100 rows and 5,000 columns", seconds[5000], seconds[500], "500 columns", 12)


def _further_release(bench: Bench, source: Path, rows: int) -> Iterator[Line]:
    """Publishes the source again with 1% more rows, and measures the memory and what the vault gains."""
    first_bytes = bench.vault_bytes
    yield Line("10M rows, the vault after one release", f"{first_bytes / 1e6:.1f} MB")
    write_flights(source, rows + rows // 100)
    yield memory("10M rows of CSV, memory of a further `publish`", bench.run("publish", "table").peak_bytes)
    yield Line("what that adds to the vault, with 1% more rows", f"{(bench.vault_bytes - first_bytes) / 1e6:.1f} MB")


def scale(folder: Path) -> Iterator[Line]:
    """Measures `publish` and `trace` of ten million rows beside one million, as CSV and as Parquet."""
    for kind in ("CSV", "Parquet"):
        runs: list[dict[str, Run]] = []
        for rows in (MILLION, 10 * MILLION):
            source = write_flights(folder / "flights.csv", rows)
            if kind == "Parquet":
                pq.write_table(read_csv(source), folder / "flights.parquet")
                source = folder / "flights.parquet"
            bench = Bench(folder / "workspace", 5)  # more buyers than copies are written at once
            published, copy = bench.publish(source)
            runs.append({"publish": published, "trace": bench.trace(copy, times=1)})
            if kind == "CSV" and rows > MILLION:
                yield from _further_release(bench, source, rows)
            shutil.rmtree(bench.folder)
        small, large = runs
        for work, run in large.items():
            yield at_most(f"10M rows of {kind}, `{work}`", run.seconds, small[work].seconds, "1M rows", 11)
            yield memory(f"10M rows of {kind}, memory of `{work}`", run.peak_bytes)


def _seconds_to_trace(bench: Bench, suspect: Path) -> float:
    """Traces a file that need not name anyone."""
    return bench.run("trace", suspect).seconds


def vaults(folder: Path) -> Iterator[Line]:
    """Measures traces against a vault with many buyers, and against one with many datasets and releases."""
    bench = Bench(folder / "workspace", 20)
    table = flights()
    rows = 54_000
    source = _written(table.head(rows), folder / "flights.csv")
    _, copy = bench.publish(source)
    many_buyers = bench.duplicate(folder / "buyers")
    many_releases = bench.duplicate(folder / "releases")
    large_vaults.add_buyers(many_buyers.folder, 10_000)
    large_vaults.add_releases(many_releases.folder, table, rows, datasets=50, releases=52)

    small, with_buyers, with_releases = medians_in_turns(
        _ROUNDS_OF_SHORT_RUNS,
        lambda: bench.trace(copy, times=1).seconds,
        lambda: many_buyers.trace(copy, times=1).seconds,
        lambda: many_releases.trace(copy, times=1).seconds,
    )
    yield at_most("`trace` of a copy, 10,000 buyers", with_buyers, small, "20 buyers", 2)
    yield at_most("`trace` of a copy, 50 datasets of 52 releases", with_releases, small, "one release", 2)

    suspects = {
        "the source": source,
        "other flights": _written(table.tail(rows), folder / "others.csv"),
        "another kind of table": _written(property_sales(rows), folder / "sales.csv"),
    }
    for what, suspect in suspects.items():
        small, large = medians_in_turns(
            _ROUNDS, partial(_seconds_to_trace, bench, suspect), partial(_seconds_to_trace, many_releases, suspect)
        )
        yield at_most(f"the same, for a file that names nobody: {what}", large, small, "one release", 2.5)


def dumps(folder: Path) -> Iterator[Line]:
    """Measures traces of a copy as SQL dumps, HTML and XML."""
    bench = Bench(folder / "workspace", 2)
    _, copy = bench.publish(write_flights(folder / "flights.csv", 300_000))
    for kind in WRITERS:
        for megabytes in (100, 1000):
            run = bench.trace(write_dump(copy, kind, megabytes * MILLION, folder / "dump"), times=1)
            yield Line(f"`trace` of {kind}, {megabytes:,} MB", f"{run.seconds:.0f} s, {run.peak_bytes / 1e9:.2f} GB")


def _table_with_rules(rows: int) -> pd.DataFrame:
    """Returns 140 columns of numbers, 40 of categories, and 20 that are computed or follow from a category."""
    random = np.random.default_rng(0)
    numbers = [random.lognormal(4, 1, rows).round(column % 3) for column in range(140)]
    categories = [random.integers(3 + column**2, size=rows) for column in range(40)]
    table: dict[str, Any] = {f"n{column}": values for column, values in enumerate(numbers)}
    for column, codes in enumerate(categories):
        table[f"kind{column}"] = np.char.add("k", codes.astype(str))
    for column in range(0, 14, 2):
        table[f"sum{column}"] = (numbers[column] + numbers[column + 1]).round(2)
    for column in range(20, 34, 2):
        table[f"product{column}"] = (numbers[column] * numbers[column + 1]).round(2)
    for column in range(34, 40):
        table[f"limit{column}"] = random.integers(10**5, size=2000)[categories[column]]
    return pd.DataFrame(table)


def rules(folder: Path) -> Iterator[Line]:
    """Measures how long it takes to learn the rules of a wide table."""
    source = _written(_table_with_rules(100_000), folder / "wide.csv")
    dry_run = DryRun.of(Source.open(source, folder), Plan({}))
    start = time.perf_counter()
    learnt = dry_run.with_learnt_rules().plan.rules or ()
    measured = f"{time.perf_counter() - start:.0f} s, {len(learnt)} rules"
    yield Line("learning and confirming the 20 rules of 100,000 rows of 200 columns", measured)


def database(folder: Path) -> Iterator[Line]:
    """Measures a release from PostgreSQL.

    DATABASE is the URL of an empty database, in which this makes a table and drops it again.
    """
    memory_of_publish = "10M rows from PostgreSQL, memory of `publish`"
    url = os.environ.get("DATABASE")
    if not url:
        raise NotRunError(memory_of_publish, "DATABASE", "under 2 GB")
    types = {"carrier": "text", "tailnum": "text", "origin": "text", "dest": "text", "time_hour": "timestamptz"}
    columns = ", ".join(f"{name} {types.get(name, 'int')}" for name in flights().columns)
    with psycopg.connect(url, autocommit=True) as connection:
        connection.execute(f"CREATE TABLE flights ({columns})".encode())
        with connection.cursor().copy("COPY flights FROM STDIN (FORMAT csv, HEADER, NULL 'NA')") as copy:
            for block in read_blocks(write_flights(folder / "flights.csv", 10 * MILLION)):
                copy.write(block)
        run, _ = Bench(folder / "workspace", 5).publish(url, FLIGHT_MARKS, "--query", "select * from flights")
        connection.execute("DROP TABLE flights")
    yield Line("10M rows from PostgreSQL, `publish`", f"{run.seconds:.0f} s")
    yield memory(memory_of_publish, run.peak_bytes)


_PARTS: tuple[Part, ...] = (
    publishing,
    next_release,
    look_up,
    held_back,
    tracing,
    diamonds,
    scale,
    cluster,
    vaults,
    dumps,
    rules,
    database,
    changes,
    large_changes,
    appending,
    products,
    many_tables,
    related_tables,
    wide_stranger,
    narrow_rows,
    thousand_days,
    hundred_million,
    summaries,
    large_summaries,
    signing,
)


def _run(part: Part) -> list[Line]:
    """Runs a part, prints each line as it comes, and records them all unless the part could not be run."""
    lines = []
    print(f"\n{part.__name__}")
    try:
        with recording(__file__, part.__name__), tempfile.TemporaryDirectory() as folder:
            print_table(Line._fields, [])
            for line in part(Path(folder)):
                print_row(line)
                lines.append(line)
    except NotRunError as error:
        print_row(error.line)
    return lines


def main() -> None:
    parts = {part.__name__: part for part in _PARTS}
    wanted = sys.argv[2:] or list(parts)
    unknown = [name for name in wanted if name not in parts]
    if unknown:
        raise SystemExit(f"There is no part {unknown[0]}. The parts are {', '.join(parts)}.")
    lines = []
    for name, part in parts.items():
        if name in wanted:
            lines += _run(part)
    raise SystemExit(any(line.result == MISSED for line in lines))


if __name__ == "__main__":
    main()
