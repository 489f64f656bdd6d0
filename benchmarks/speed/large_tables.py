"""Teasers against a hundred million rows, and against a feed of a thousand days."""

import math
import shutil
from collections.abc import Iterator, Sequence
from io import BytesIO
from itertools import islice
from pathlib import Path
from statistics import median

import numpy as np
import pandas as pd

from benchmarks.speed.large_vaults import add_days
from benchmarks.speed.lines import Line, at_most, memory
from benchmarks.speed.rig import FLIGHT_MARKS, MILLION, Bench, Run, mark_flags, write_flights, write_parts

_TEASER_ROWS = 1200
_NOISED_ROWS = 5000
_ROUNDS = 5


def noised(copy: pd.DataFrame, random: np.random.Generator) -> pd.DataFrame:
    """Adds noise to every number: about the size of a mark in marked columns, and 2% of the spread in others."""
    columns = {}
    for name in copy.select_dtypes("number"):
        deviation = 1.2 if name in FLIGHT_MARKS else 0.02 * copy[name].std()
        columns[str(name)] = copy[name] + random.normal(0, deviation, len(copy)).round().astype(int)
    return copy.assign(**columns)


def _draw_rows(files: Sequence[Path], rows: int) -> pd.DataFrame:
    """Draws so many rows at random, from all the CSV files alike."""
    random = np.random.default_rng(0)
    rows_from_each = math.ceil(rows / len(files))
    with files[0].open("rb") as first:
        drawn = [first.readline()]
    for file in files:
        lines = file.read_bytes().splitlines(keepends=True)[1:]
        drawn += [lines[row] for row in random.choice(len(lines), rows_from_each, replace=False)]
    return pd.read_csv(BytesIO(b"".join(drawn))).convert_dtypes().sample(rows, random_state=0)


def _publish_parts(folder: Path, millions: int) -> tuple[Bench, Run]:
    """Publishes so many parts of a million rows, and leaves three suspects in the workspace's folder.

    The source and the copies are removed, to save room.
    """
    source = write_parts(folder / "source", millions, MILLION)
    bench = Bench(folder / f"{millions}M", 2)
    bench.run("dataset", "add", "table", min(source.iterdir()), *mark_flags())
    bench.empty_the_suite()  # one part has few years
    run = bench.run("publish", "table", source)
    files = sorted(bench.folder.glob("deliveries/buyer-00/table/*/*.csv"))
    rows = _draw_rows(files, _NOISED_ROWS)
    rows.head(_TEASER_ROWS).to_csv(bench.folder / "scattered.csv", index=False)
    noised(rows, np.random.default_rng(0)).to_csv(bench.folder / "noised.csv", index=False)
    pd.read_csv(files[len(files) // 2], nrows=_TEASER_ROWS).to_csv(bench.folder / "in a row.csv", index=False)
    shutil.rmtree(source)
    shutil.rmtree(bench.folder / "deliveries")
    return bench, run


def _trace_in_turns(small: Bench, large: Bench, name: str, rounds: int = _ROUNDS) -> tuple[float, float, int]:
    """Has each workspace trace its suspect of this name.

    Returns the median seconds of the small one and of the large one, and the peak bytes of the large one.
    """
    small_runs = []
    large_runs = []
    for _ in range(rounds):
        small_runs.append(small.trace(small.folder / f"{name}.csv", times=1))
        large_runs.append(large.trace(large.folder / f"{name}.csv", times=1))
    return (
        median(run.seconds for run in small_runs),
        median(run.seconds for run in large_runs),
        max(run.peak_bytes for run in large_runs),
    )


def hundred_million(folder: Path) -> Iterator[Line]:
    """Measures a release of a hundred million rows, and traces against it. It takes 40 GB of disk."""
    small, _ = _publish_parts(folder, 1)
    _, of_ten_million = _publish_parts(folder, 10)
    large, run = _publish_parts(folder, 100)
    yield at_most("`publish` of 100M rows in 100 parts", run.seconds, of_ten_million.seconds, "10M rows", 11)
    yield memory("its memory", run.peak_bytes)
    yield Line("its vault", f"{large.vault_bytes / 1e6:.0f} MB")
    for name in ("scattered", "in a row"):
        baseline, seconds, peak_bytes = _trace_in_turns(small, large, name)
        yield at_most(f"a teaser of 1,200 rows against 100M, {name}", seconds, baseline, "against 1M", 3)
        yield memory("its memory", peak_bytes, target_gb=1)
    baseline, seconds, peak_bytes = _trace_in_turns(small, large, "noised", rounds=1)
    yield at_most("5,000 rows with noise on every number", seconds, baseline, "against 1M", 100)
    yield memory("their memory", peak_bytes)


def thousand_days(folder: Path) -> Iterator[Line]:
    """Measures traces of teasers against a feed of 1,000 days, beside one of 10."""
    table = pd.read_csv(write_flights(folder / "flights.csv", MILLION), dtype=str, keep_default_na=False)
    days = (rows for _, rows in table.rename_axis("id").groupby(["year", "month", "day"], sort=False))
    bench = Bench(folder / "workspace", 1)
    next(days).to_csv(folder / "day.csv")
    _, first_copy = bench.publish(folder / "day.csv", FLIGHT_MARKS, "--row-id=id", "--append")
    copies = [first_copy]
    feeds = []
    for length in (10, 1000):
        copies += add_days(bench.folder, islice(days, length - len(copies)), folder)
        feed = bench.duplicate(folder / f"{length} days")
        _draw_rows(copies, _TEASER_ROWS).to_csv(feed.folder / "scattered.csv", index=False)
        _draw_rows(copies[-3:], _TEASER_ROWS).to_csv(feed.folder / "three days.csv", index=False)
        feeds.append(feed)
    short_feed, long_feed = feeds
    for name in ("scattered", "three days"):
        baseline, seconds, _ = _trace_in_turns(short_feed, long_feed, name)
        yield at_most(f"a teaser against a feed of 1,000 days, {name}", seconds, baseline, "10 days", 2)
