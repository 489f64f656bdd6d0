"""Teasers against a hundred million rows, and against a feed of a thousand days."""

import shutil
from collections.abc import Iterator, Sequence
from io import BytesIO
from itertools import islice
from pathlib import Path
from statistics import median

import numpy as np
import pandas as pd

from benchmarks.speed.large_vaults import add_days
from benchmarks.speed.lines import Line, at_most, memory, stated
from benchmarks.speed.rig import FLIGHT_MARKS, Bench, Run, write_flights, write_parts

_PART_ROWS = 1_000_000
_TEASER_ROWS, _NOISED_ROWS = 1200, 5000
_ROUNDS = 5


def noised(copy: pd.DataFrame, random: np.random.Generator) -> pd.DataFrame:
    """On every number: about the size of a mark where there are marks, and else 2% of its spread."""
    sizes = {
        str(name): 1.2 if name in FLIGHT_MARKS else 0.02 * copy[name].std() for name in copy.select_dtypes("number")
    }
    return copy.assign(
        **{name: copy[name] + random.normal(0, size, len(copy)).round().astype(int) for name, size in sizes.items()}
    )


def _drawn(files: Sequence[Path], rows: int) -> pd.DataFrame:
    """From all the files alike."""
    random, each = np.random.default_rng(0), -(-rows // len(files))

    def of_file(file: Path) -> Iterator[bytes]:
        lines = file.read_bytes().splitlines(keepends=True)
        return (lines[1 + at] for at in random.choice(len(lines) - 1, each, replace=False))

    with files[0].open("rb") as first:
        text = b"".join([first.readline(), *(line for file in files for line in of_file(file))])
    return pd.read_csv(BytesIO(text)).convert_dtypes().sample(rows, random_state=0)


def _published(folder: Path, millions: int) -> tuple[Bench, Run]:
    """With three suspects in its folder. The source and the copies are removed, to save room."""
    source, bench = write_parts(folder / "source", millions, _PART_ROWS), Bench(folder / f"{millions}M", 2)
    bench.run("dataset", "add", "table", min(source.iterdir()), *(f"--mark={n}={v}" for n, v in FLIGHT_MARKS.items()))
    (bench.folder / "datasets" / "table.suite.json").write_text('{"expectations": []}')  # one part has few years
    run = bench.run("publish", "table", source)
    files = sorted(bench.folder.glob("deliveries/buyer-00/table/*/*.csv"))
    rows = _drawn(files, _NOISED_ROWS)
    rows.head(_TEASER_ROWS).to_csv(bench.folder / "scattered.csv", index=False)
    noised(rows, np.random.default_rng(0)).to_csv(bench.folder / "noised.csv", index=False)
    pd.read_csv(files[len(files) // 2], nrows=_TEASER_ROWS).to_csv(bench.folder / "in a row.csv", index=False)
    for path in (source, bench.folder / "deliveries"):
        shutil.rmtree(path)
    return bench, run


def _in_turns(benches: Sequence[Bench], name: str, rounds: int = _ROUNDS) -> tuple[list[float], int]:
    """Each one's median seconds to trace its suspect of this name, and the most memory that the last took."""
    runs = [[bench.trace(bench.folder / f"{name}.csv", 1) for bench in benches] for _ in range(rounds)]
    seconds = [median(run.seconds for run in own) for own in zip(*runs, strict=True)]
    return seconds, max(own[-1].peak_bytes for own in runs)


def teasers(small: Bench, large: Bench) -> Iterator[Line]:
    for name in ("scattered", "in a row"):
        (baseline, seconds), peak = _in_turns([small, large], name)
        yield at_most(f"a teaser of 1,200 rows against 100M, {name}", seconds, baseline, "against 1M", 3)
        yield memory("its memory", peak, 1)
    (baseline, seconds), peak = _in_turns([small, large], "noised", 1)
    yield at_most("5,000 rows with noise on every number", seconds, baseline, "against 1M", 100)
    yield memory("their memory", peak)


def hundred_million(folder: Path) -> Iterator[Line]:
    """It takes 40 GB of disk."""
    (small, _), (_, baseline), (large, run) = (_published(folder, millions) for millions in (1, 10, 100))
    yield at_most("`publish` of 100M rows in 100 parts", run.seconds, baseline.seconds, "10M rows", 11)
    yield memory("its memory", run.peak_bytes)
    yield stated("its vault", f"{large.vault_bytes / 1e6:.0f} MB")
    yield from teasers(small, large)


def thousand_days(folder: Path) -> Iterator[Line]:
    table = pd.read_csv(write_flights(folder / "flights.csv", _PART_ROWS), dtype=str, keep_default_na=False)
    days = (rows for _, rows in table.rename_axis("id").groupby(["year", "month", "day"], sort=False))
    bench, benches = Bench(folder / "workspace", 1), []
    next(days).to_csv(folder / "day.csv")
    copies = [bench.publish(folder / "day.csv", FLIGHT_MARKS, "--row-id=id", "--append")[1]]
    for count in (10, 1000):
        copies += add_days(bench.folder, islice(days, count - len(copies)), folder)
        benches.append(own := bench.duplicate(folder / f"{count} days"))
        _drawn(copies, _TEASER_ROWS).to_csv(own.folder / "scattered.csv", index=False)
        _drawn(copies[-3:], _TEASER_ROWS).to_csv(own.folder / "three days.csv", index=False)
    for name in ("scattered", "three days"):
        (baseline, seconds), _ = _in_turns(benches, name)
        yield at_most(f"a teaser against a feed of 1,000 days, {name}", seconds, baseline, "10 days", 2)
