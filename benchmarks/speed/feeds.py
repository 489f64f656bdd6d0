"""Changes, and a feed that only grows."""

import os
import shutil
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from statistics import median
from typing import Any
from unittest import mock

import sqlalchemy as sa

from benchmarks.speed.lines import Line, at_most, memory, stated, verdict
from benchmarks.speed.rig import FLIGHT_MARKS, Bench, flights, write_flights
from tabularmark import Workspace
from tabularmark.folder import WorkspaceFolder
from tabularmark.publishing import pipeline
from tabularmark.vault import schema

_MILLION = 1_000_000
_CHANGED_EVERY = 100  # rows
_FEW, _MANY = 2, 50  # buyers


def _write_days(folder: Path, rows: int) -> tuple[Path, Path, int]:
    """Two days of flights with an id, and the bytes of the rows that differ."""
    days, changed = (folder / "monday.csv", folder / "tuesday.csv"), 0
    plain = write_flights(folder / "plain.csv", rows)
    with plain.open() as lines, days[0].open("w") as first, days[1].open("w") as second:
        for number, line in enumerate(lines):
            first.write(line := f"{number or 'id'},{line}")
            if number and not number % _CHANGED_EVERY:
                changed += len(line := line.replace(":00:00Z", ":30:00Z"))
            second.write(line)
    plain.unlink()
    return *days, changed


@contextmanager
def _undone(bench: Bench) -> Iterator[None]:
    """The workspace is put back afterwards. A buyer of changes whose address moved would start afresh."""
    kept = bench.duplicate(bench.folder.with_name("kept"))
    os.sync()
    yield
    shutil.rmtree(bench.folder)
    kept.folder.rename(bench.folder)


def _second_day(folder: Path, days: tuple[Path, Path], buyers: int, *flags: str) -> tuple[float, int]:
    """Seconds for its deliveries, and the bytes of one buyer's file. The steps before them vary by more than that."""
    bench, seconds = Bench(folder / "workspace", buyers, options=flags), []
    bench.publish(days[0], FLIGHT_MARKS, "--row-id=id")
    for file in bench.folder.glob("deliveries/*/*/*/*.csv"):
        file.unlink()

    def timed(*given: Any, deliver: Callable[..., object] = pipeline.deliver) -> object:
        start, published = time.perf_counter(), deliver(*given)
        seconds.append(time.perf_counter() - start)
        return published

    for _ in range(3):
        with _undone(bench), mock.patch.object(pipeline, "deliver", timed):
            size = Path(Workspace.open(bench.folder).publish("table", days[1]).copies["buyer-00"].uri).stat().st_size
    shutil.rmtree(bench.folder)
    return median(seconds), size


def changes(folder: Path) -> Iterator[Line]:
    monday, tuesday, changed = _write_days(folder, _MILLION)
    (few, size), (many, _) = (_second_day(folder, (monday, tuesday), count, "--changes") for count in (_FEW, _MANY))
    few_whole, many_whole = (_second_day(folder, (monday, tuesday), count)[0] for count in (_FEW, _MANY))
    each, each_whole = ((more - fewer) / (_MANY - _FEW) for more, fewer in ((many, few), (many_whole, few_whole)))
    yield at_most("each further buyer of changes, 1% of 1M rows", each, each_whole, "a whole copy", 0.2)
    yield stated("delivering to all 50", f"{many:.1f} s; whole copies {many_whole:.1f} s")
    figures = f"{size / 1e6:.2f} MB", f"{changed / 1e6:.2f} MB, the changed rows", f"{size / changed:.3g}x"
    yield "a buyer's file of changes", *figures, "at most 1.2x", verdict(size <= 1.2 * changed)


def large_changes(folder: Path) -> Iterator[Line]:
    monday, tuesday, _ = _write_days(folder, 10 * _MILLION)
    bench = Bench(folder / "workspace", 5, options=["--changes"])
    first = bench.publish(monday, FLIGHT_MARKS, "--row-id=id")[0]
    yield memory("10M rows, memory of the first `publish` of changes", first.peak_bytes)
    yield memory("the same, of the second", (second := bench.run("publish", "table", tuesday)).peak_bytes)
    yield stated(
        "their times, and the vault", f"{first.seconds:.0f} s, {second.seconds:.0f} s, {bench.vault_bytes / 1e6:.0f} MB"
    )


def _kept_days(bench: Bench, days: list[Path]) -> Line:
    with WorkspaceFolder.open(bench.folder).vault.database.read() as connection:
        kept = connection.scalar(sa.select(sa.func.sum(sa.func.length(schema.days.c.secret))))
    sources = sum(day.stat().st_size for day in days)
    figures = f"{kept / 1e6:.1f} MB of {bench.vault_bytes / 1e6:.1f} MB", f"{sources / 1e6:.1f} MB, their files"
    return "the year's kept days, in the vault", *figures, f"{kept / sources:.3g}x", "", ""


def appending(folder: Path) -> Iterator[Line]:
    """The flights of 2013, a day at a time, to a buyer of each day's file and a buyer of changes."""
    days = []
    for number, (_, rows) in enumerate(flights().rename_axis("id").groupby(["month", "day"], sort=False)):
        rows.to_csv(path := folder / f"day-{number:03}.csv")
        days.append(path)
    bench = Bench(folder / "workspace", 1)
    bench.run("buyer", "add", "lean", "--changes")
    bench.publish(days[0], FLIGHT_MARKS, "--row-id=id", "--append")
    (bench.folder / "datasets" / "table.suite.json").write_text('{"expectations": []}')  # one day's ranges are narrow

    def command(day: Path) -> tuple[float, int]:
        runs = []
        for _ in range(3):
            with _undone(bench):
                runs.append(bench.run("publish", "table", day))
        return median(run.seconds for run in runs), max(run.peak_bytes for run in runs)

    def call(day: Path) -> float:
        start = time.perf_counter()
        Workspace.open(bench.folder).publish("table", day)
        return time.perf_counter() - start

    second = command(days[1])
    first_week = [call(day) for day in days[1:8]]
    # The look-up leaves nothing in the vault, so the days that are not timed do without it.
    with mock.patch("tabularmark.publishing.provenance.find_overlaps", return_value=[]):
        for day in days[8:-8]:
            call(day)
    last_week = [call(day) for day in days[-8:-1]]
    last = command(days[-1])
    yield at_most("`publish` of a feed's 365th day", last[0], second[0], "its second", 1.5)
    figures = f"{last[1] / 1e9:.2f} GB", f"{second[1] / 1e9:.2f} GB, its second", f"{last[1] / second[1]:.3g}x"
    yield "its memory", *figures, "at most 1.5x", verdict(last[1] <= 1.5 * second[1])
    yield _kept_days(bench, days)
    yield at_most("the last week's days, without start-up", median(last_week), median(first_week), "the first's", 1.5)
