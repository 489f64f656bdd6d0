"""Measures each speed target beside its baseline. Arguments: the data folder, then any of the parts to run."""

import hashlib
import os
import shutil
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from statistics import median
from typing import Any

import numpy as np
import pandas as pd
import psycopg
import pyarrow.parquet as pq
from pyarrow.csv import read_csv

from benchmarks.common import MARKS, print_table
from benchmarks.speed import large_vaults
from benchmarks.speed.cluster import cluster, narrow_rows
from benchmarks.speed.dumps import WRITERS, write_dump
from benchmarks.speed.feeds import appending, changes, large_changes
from benchmarks.speed.large_tables import hundred_million, noised, thousand_days
from benchmarks.speed.lines import Line, at_most, memory, stated, verdict
from benchmarks.speed.products import products, related_tables
from benchmarks.speed.rig import (
    FLIGHT_MARKS,
    Bench,
    beyond_start_up,
    fastest,
    flights,
    released_code,
    start_up_of,
    write_flights,
)
from benchmarks.speed.summaries import large_summaries, signing, summaries
from tabularmark.datasets.trials import DryRun
from tabularmark_core.assessment.example import property_sales
from tabularmark_core.constraints.plan import Plan
from tabularmark_core.tables.source import Source
from tabularmark_core.tables.text import read_blocks

_MILLION = 1_000_000
_ROUNDS = 9


def _further_buyer(
    folder: Path, source: Path, baseline: Callable[[], object], *flags: object
) -> tuple[float, float, float]:
    """Seconds for each buyer beyond the second, for the whole of a first release to 50, and for the baseline."""

    def first_release(buyers: int) -> float:
        seconds = Bench(folder / "workspace", buyers).publish(source, {} if flags else FLIGHT_MARKS, *flags)[0].seconds
        shutil.rmtree(folder / "workspace")
        os.sync()  # or the next run would share the disk with the freeing of this one's copies
        return seconds

    rounds = [(first_release(2), fastest(baseline), first_release(50)) for _ in range(3)]
    few, plain, many = map(median, zip(*rounds, strict=True))
    return (many - few) / 48, many, plain


def publishing(folder: Path) -> Iterator[Line]:
    source, out = write_flights(folder / "flights.csv", _MILLION), folder / "out"

    def copy_file() -> None:
        data = source.read_bytes()
        hashlib.sha256(data)
        out.write_bytes(data)

    each, whole, plain = _further_buyer(folder, source, copy_file)
    yield at_most("each further buyer, CSV of 1M rows", each, plain, "read, hash, write", 1.2)
    decoys = flights().sample(5000, random_state=0)
    decoys.assign(tailnum="N0" + decoys["carrier"]).to_csv(folder / "decoys.csv", index=False)
    each, _, plain = _further_buyer(folder, source, copy_file, "--withhold=1%", "--plant", folder / "decoys.csv")
    yield at_most("the same, with 1% withheld and 5,000 decoys", each, plain, "read, hash, write", 1.2)
    table = read_csv(source)
    pq.write_table(table, parquet := folder / "flights.parquet")
    each, _, plain = _further_buyer(folder, parquet, lambda: pq.write_table(table, out))
    yield at_most("each further buyer, Parquet", each, plain, "pyarrow's write", 1.3)
    with_pandas = 50 * fastest(lambda: pd.read_csv(source).to_csv(out, index=False), 2)
    yield at_most("whole `publish`, 1M rows to 50 buyers", whole, with_pandas, "50 times one copy with pandas", 1 / 8)


def density(folder: Path) -> Iterator[Line]:
    """What it costs to mark 8% of a million rows, where the first released build marked 0.4%."""
    source, released = write_flights(folder / "flights.csv", _MILLION), released_code(folder / "released")

    def first_release(*code: Path) -> float:
        seconds = Bench(folder / "workspace", 20, *code).publish(source)[0].seconds
        shutil.rmtree(folder / "workspace")
        return seconds

    now, before = map(median, zip(*[(first_release(), first_release(released)) for _ in range(3)], strict=True))
    yield at_most("whole `publish`, 1M rows to 20 buyers", now, before, "0.1.0 at vault revision 0001", 1.5)


def look_up(folder: Path) -> Iterator[Line]:
    """What it adds to a release that its source is looked up in a vault with a dataset of a million rows."""
    bench = Bench(folder / "vault", 20)
    bench.publish(source := write_flights(folder / "flights.csv", _MILLION))
    shutil.rmtree(bench.folder / "deliveries")
    write_flights(source, _MILLION + _MILLION // 100)
    (other := folder / "other.csv").write_bytes(source.read_bytes().replace(b",N", b",X").replace(b"201", b"199"))
    bench.run("dataset", "add", "other", other, *(f"--mark={name}={limit}" for name, limit in FLIGHT_MARKS.items()))

    def seconds(dataset: str, **variables: str) -> float:
        seconds = bench.duplicate(folder / "workspace").run("publish", dataset, **variables).seconds
        shutil.rmtree(folder / "workspace")
        os.sync()
        return seconds

    for dataset, what in (("table", "its last release"), ("other", "a dataset with the same flights")):
        rounds = [(seconds(dataset), seconds(dataset, WITHOUT_LOOK_UP="1")) for _ in range(3)]
        whole, without = map(median, zip(*rounds, strict=True))
        yield at_most(f"whole `publish`, 1M rows looked up in {what}", whole, without, "without the look-up", 1.15)


def held_back(folder: Path) -> Iterator[Line]:
    """What it adds to a release that its source has a column which is not on sale."""
    bench, source = Bench(folder / "vault", 3), write_flights(folder / "flights.csv", _MILLION)
    bench.run("dataset", "add", "table", source, *(f"--mark={name}={limit}" for name, limit in FLIGHT_MARKS.items()))
    (wider := folder / "wider.csv").write_bytes(source.read_bytes().replace(b"\n", b",cost\n"))

    def seconds(file: Path) -> float:
        seconds = bench.duplicate(folder / "workspace").run("publish", "table", file).seconds
        shutil.rmtree(folder / "workspace")
        os.sync()
        return seconds

    with_it, without = map(median, zip(*[(seconds(wider), seconds(source)) for _ in range(3)], strict=True))
    yield at_most("whole `publish`, 1M rows with a column held back", with_it, without, "without that column", 1.25)


def tracing(folder: Path) -> Iterator[Line]:
    bench, empty, random = Bench(folder / "workspace", 2), Bench(folder / "empty", 2), np.random.default_rng(0)
    published = bench.publish(write_flights(folder / "flights.csv", _MILLION))[1]
    copy = pd.read_csv(published).convert_dtypes().sample(frac=1)
    copy.head(1200).to_csv(teaser := folder / "teaser.csv", index=False)
    rounds = [(bench.trace(teaser, 1).seconds, start_up_of(empty)) for _ in range(_ROUNDS)]
    whole, start_up = map(median, zip(*rounds, strict=True))
    yield at_most("whole `trace` of a teaser, 1,200 rows against 1M", whole, start_up, "start-up", 3)
    copy.to_csv(shuffled := folder / "shuffled.csv", index=False)
    copy = noised(copy, random).sample(frac=1, axis=1).set_axis([f"field_{n}" for n in range(copy.shape[1])], axis=1)
    copy.to_csv(disguised := folder / "disguised.csv", index=False)
    alike, source = Bench(folder / "alike", 2), write_flights(folder / "flights.csv", _MILLION, dated=False)
    copy = pd.read_csv(alike.publish(source, {"air_time": "2", "arr_delay": "2"})[1]).convert_dtypes().sample(frac=1)
    copy.to_csv(of_alike := folder / "alike.csv", index=False)
    for what, own, suspect, target in (
        ("shuffled", bench, shuffled, 4),
        ("of three years that differ only in `year`", alike, of_alike, 4),
        ("noised and renamed", bench, disguised, 20),
    ):
        seconds, read = beyond_start_up(own, empty, suspect, suspect, _ROUNDS)
        yield at_most(f"tracing 1M rows, {what}, beyond start-up", seconds, read, "pyarrow's read", target)


def wide_stranger(folder: Path) -> Iterator[Line]:
    bench, random, seconds = Bench(folder / "workspace", 2), np.random.default_rng(0), []
    bench.publish(write_flights(folder / "flights.csv", 54_000))
    for columns in (5000, 500):
        table = pd.DataFrame(random.normal(100, 30, (100, columns)).round(1)).add_prefix("reading_")
        table.to_csv(suspect := folder / "wide.csv", index=False)
        seconds.append(median(bench.run("trace", suspect).seconds for _ in range(3)))
    yield at_most("a stranger's file of 100 rows and 5,000 columns", seconds[0], seconds[1], "500 columns", 12)


def diamonds(folder: Path) -> Iterator[Line]:
    if not (source := Path(sys.argv[1], "diamonds.csv").absolute()).is_file():
        yield "whole `trace` of diamonds", "needs DATA", "", "", "at most 4 s", "not run"
        return
    bench = Bench(folder / "workspace", 20)
    seconds = bench.trace(bench.publish(source, MARKS["diamonds"])[1]).seconds
    yield "whole `trace` of diamonds", f"{seconds:.2f} s", "", "", "at most 4 s", verdict(seconds <= 4)


def _further_release(bench: Bench, source: Path, rows: int) -> Iterator[Line]:
    first = bench.vault_bytes
    yield stated("10M rows, the vault after one release", f"{first / 1e6:.1f} MB")
    write_flights(source, rows + rows // 100)
    yield memory("10M rows of CSV, memory of a further `publish`", bench.run("publish", "table").peak_bytes)
    yield stated("what that adds to the vault, with 1% more rows", f"{(bench.vault_bytes - first) / 1e6:.1f} MB")


def scale(folder: Path) -> Iterator[Line]:
    for kind in ("CSV", "Parquet"):
        runs = []
        for rows in (_MILLION, 10 * _MILLION):
            source = write_flights(folder / "flights.csv", rows)
            if kind == "Parquet":
                pq.write_table(read_csv(source), source := folder / "flights.parquet")
            bench = Bench(folder / "workspace", 5)  # more buyers than copies are written at once
            published, copy = bench.publish(source)
            runs.append({"publish": published, "trace": bench.trace(copy, times=1)})
            if kind == "CSV" and rows > _MILLION:
                yield from _further_release(bench, source, rows)
            shutil.rmtree(bench.folder)
        for work, large in runs[1].items():
            yield at_most(f"10M rows of {kind}, `{work}`", large.seconds, runs[0][work].seconds, "1M rows", 11)
            yield memory(f"10M rows of {kind}, memory of `{work}`", large.peak_bytes)


def vaults(folder: Path) -> Iterator[Line]:
    bench, table, rows = Bench(folder / "workspace", 20), flights(), 54_000
    table.head(rows).to_csv(folder / "flights.csv", index=False)
    copy = bench.publish(folder / "flights.csv")[1]
    many_buyers, many_releases = bench.duplicate(folder / "buyers"), bench.duplicate(folder / "releases")
    large_vaults.add_buyers(many_buyers.folder, 10_000)
    large_vaults.add_releases(many_releases.folder, table, rows, datasets=50, releases=52)
    rounds = [[each.trace(copy, 1).seconds for each in (bench, many_buyers, many_releases)] for _ in range(_ROUNDS)]
    small, buyers, releases = map(median, zip(*rounds, strict=True))
    yield at_most("`trace` of a copy, 10,000 buyers", buyers, small, "20 buyers", 2)
    yield at_most("`trace` of a copy, 50 datasets of 52 releases", releases, small, "one release", 2)
    table.tail(rows).to_csv(folder / "others.csv", index=False)
    property_sales(rows).to_csv(folder / "sales.csv", index=False)
    for what, file in (("the source", "flights"), ("other flights", "others"), ("another kind of table", "sales")):
        rounds = [
            [each.run("trace", folder / f"{file}.csv").seconds for each in (bench, many_releases)] for _ in range(3)
        ]
        small, large = map(median, zip(*rounds, strict=True))
        yield at_most(f"the same, for a file that names nobody: {what}", large, small, "one release", 2.5)


def dumps(folder: Path) -> Iterator[Line]:
    bench = Bench(folder / "workspace", 2)
    copy = bench.publish(write_flights(folder / "flights.csv", 300_000))[1]
    for kind in WRITERS:
        for size in (10**8, 10**9):
            run = bench.trace(write_dump(copy, kind, size, folder / "dump"), times=1)
            measured = f"{run.seconds:.0f} s, {run.peak_bytes / 1e9:.2f} GB"
            yield stated(f"`trace` of {kind}, {size // 10**6:,} MB", measured)


def rules(folder: Path) -> Iterator[Line]:
    """Of 140 columns of numbers, 40 of categories, and 20 that are computed or follow from a category."""
    random, rows = np.random.default_rng(0), 100_000
    table: dict[str, Any] = {f"n{at}": random.lognormal(4, 1, rows).round(at % 3) for at in range(140)}
    codes = [random.integers(3 + at**2, size=rows) for at in range(40)]
    table |= {f"kind{at}": np.char.add("k", own.astype(str)) for at, own in enumerate(codes)}
    table |= {f"sum{at}": (table[f"n{at}"] + table[f"n{at + 1}"]).round(2) for at in range(0, 14, 2)}
    table |= {f"product{at}": (table[f"n{at}"] * table[f"n{at + 1}"]).round(2) for at in range(20, 34, 2)}
    table |= {f"limit{at}": random.integers(10**5, size=2000)[codes[at]] for at in range(34, 40)}
    pd.DataFrame(table).to_csv(folder / "wide.csv", index=False)
    tried, start = DryRun.of(Source.open(folder / "wide.csv", folder), Plan({})), time.perf_counter()
    found = len(tried.with_learnt_rules().plan.rules or ())
    measured = f"{time.perf_counter() - start:.0f} s, {found} rules"
    yield stated("learning and confirming the 20 rules of 100,000 rows of 200 columns", measured)


def database(folder: Path) -> Iterator[Line]:
    """DATABASE is the URL of an empty PostgreSQL database, in which this makes a table and drops it again."""
    if not (url := os.environ.get("DATABASE")):
        yield "10M rows from PostgreSQL, memory of `publish`", "needs DATABASE", "", "", "under 2 GB", "not run"
        return
    kinds = {"carrier": "text", "tailnum": "text", "origin": "text", "dest": "text", "time_hour": "timestamptz"}
    columns = ", ".join(f"{name} {kinds.get(name, 'int')}" for name in flights().columns)
    with psycopg.connect(url, autocommit=True) as connection:
        connection.execute(f"CREATE TABLE flights ({columns})".encode())
        with connection.cursor().copy("COPY flights FROM STDIN (FORMAT csv, HEADER, NULL 'NA')") as copy:
            for block in read_blocks(write_flights(folder / "flights.csv", 10 * _MILLION)):
                copy.write(block)
        run = Bench(folder / "workspace", 5).publish(url, FLIGHT_MARKS, "--query", "select * from flights")[0]
        connection.execute("DROP TABLE flights")
    yield stated("10M rows from PostgreSQL, `publish`", f"{run.seconds:.0f} s")
    yield memory("10M rows from PostgreSQL, memory of `publish`", run.peak_bytes)


def main() -> None:
    parts = [publishing, density, look_up, held_back, tracing, diamonds, scale, cluster, vaults, dumps, rules, database]
    parts += [changes, large_changes, appending, products, related_tables]
    parts += [wide_stranger, narrow_rows, thousand_days, hundred_million, summaries, large_summaries, signing]
    missed = []

    def lines() -> Iterator[Line]:
        for part in (part for part in parts if part.__name__ in sys.argv[2:] or not sys.argv[2:]):
            with tempfile.TemporaryDirectory() as folder:
                for line in part(Path(folder)):
                    missed.append(line[-1] == "MISSED")
                    yield line

    print_table(["work", "measured", "baseline", "ratio", "target", "result"], lines())
    raise SystemExit(any(missed))


if __name__ == "__main__":
    main()
