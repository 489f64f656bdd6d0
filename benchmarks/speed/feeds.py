"""What it costs to deliver changes, and to publish a feed that only grows."""

import os
import shutil
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from statistics import median
from typing import Any
from unittest import mock

import sqlalchemy as sa

from benchmarks.speed.lines import Line, at_most, memory, verdict
from benchmarks.speed.rig import FLIGHT_MARKS, MILLION, Bench, flights, write_flights
from tabularmark import Workspace
from tabularmark.folder import WorkspaceFolder
from tabularmark.publishing import pipeline
from tabularmark.vault import schema

_CHANGED_EVERY = 100  # rows
_FEW_BUYERS = 2
_MANY_BUYERS = 50
_ROUNDS = 3
_FILE_TARGET = 1.2  # times the bytes of the rows that changed
_GROWTH_TARGET = 1.5  # times the cost of a feed's first days


def _write_two_days(folder: Path, rows: int) -> tuple[Path, Path, int]:
    """Writes two versions of the flights with an id. Returns their files, and the bytes of the rows that differ."""
    monday = folder / "monday.csv"
    tuesday = folder / "tuesday.csv"
    changed_bytes = 0
    without_ids = write_flights(folder / "plain.csv", rows)
    with without_ids.open() as lines, monday.open("w") as first, tuesday.open("w") as second:
        header = f"id,{next(lines)}"
        first.write(header)
        second.write(header)
        for number, line in enumerate(lines, start=1):
            row = f"{number},{line}"
            first.write(row)
            if number % _CHANGED_EVERY == 0:
                row = row.replace(":00:00Z", ":30:00Z")
                changed_bytes += len(row)
            second.write(row)
    without_ids.unlink()
    return monday, tuesday, changed_bytes


@contextmanager
def _undone(bench: Bench) -> Iterator[None]:
    """Puts the workspace back afterwards. In a duplicate, buyers of changes would have moved, and start afresh."""
    kept = bench.duplicate(bench.folder.with_name("kept"))
    os.sync()
    yield
    shutil.rmtree(bench.folder)
    kept.folder.rename(bench.folder)


def _second_day(folder: Path, monday: Path, tuesday: Path, buyers: int, *buyer_flags: str) -> tuple[float, int]:
    """Returns the seconds for Tuesday's deliveries, and the bytes of one buyer's file.

    Only the step that delivers is timed, as those before it vary by more than it takes.
    """
    bench = Bench(folder / "workspace", buyers, buyer_flags=buyer_flags)
    bench.publish(monday, FLIGHT_MARKS, "--row-id=id")
    for file in bench.folder.glob("deliveries/*/*/*/*.csv"):
        file.unlink()
    deliver = pipeline.deliver
    seconds = []

    def timed_deliver(*arguments: Any) -> object:
        start = time.perf_counter()
        published = deliver(*arguments)
        seconds.append(time.perf_counter() - start)
        return published

    for _ in range(_ROUNDS):
        with _undone(bench), mock.patch.object(pipeline, "deliver", timed_deliver):
            published = Workspace.open(bench.folder).publish("table", tuesday)
            file_bytes = Path(published.copies["buyer-00"].uri).stat().st_size
    shutil.rmtree(bench.folder)
    return median(seconds), file_bytes


def changes(folder: Path) -> Iterator[Line]:
    """Measures deliveries of changes beside those of whole copies, when 1% of a million rows have changed."""
    monday, tuesday, changed_bytes = _write_two_days(folder, MILLION)
    changes_to_few, file_bytes = _second_day(folder, monday, tuesday, _FEW_BUYERS, "--changes")
    changes_to_many, _ = _second_day(folder, monday, tuesday, _MANY_BUYERS, "--changes")
    copies_to_few, _ = _second_day(folder, monday, tuesday, _FEW_BUYERS)
    copies_to_many, _ = _second_day(folder, monday, tuesday, _MANY_BUYERS)
    further_buyers = _MANY_BUYERS - _FEW_BUYERS
    each_of_changes = (changes_to_many - changes_to_few) / further_buyers
    each_of_copies = (copies_to_many - copies_to_few) / further_buyers
    yield at_most("each further buyer of changes, 1% of 1M rows", each_of_changes, each_of_copies, "a whole copy", 0.2)
    yield Line("delivering to all 50", f"{changes_to_many:.1f} s", f"{copies_to_many:.1f} s, whole copies")
    yield Line(
        "a buyer's file of changes",
        measured=f"{file_bytes / 1e6:.2f} MB",
        baseline=f"{changed_bytes / 1e6:.2f} MB, the changed rows",
        ratio=f"{file_bytes / changed_bytes:.3g}x",
        target=f"at most {_FILE_TARGET}x",
        result=verdict(file_bytes <= _FILE_TARGET * changed_bytes),
    )


def large_changes(folder: Path) -> Iterator[Line]:
    """Measures two releases of ten million rows to buyers of changes."""
    monday, tuesday, _ = _write_two_days(folder, 10 * MILLION)
    bench = Bench(folder / "workspace", 5, buyer_flags=["--changes"])
    first, _ = bench.publish(monday, FLIGHT_MARKS, "--row-id=id")
    yield memory("10M rows, memory of the first `publish` of changes", first.peak_bytes)
    second = bench.run("publish", "table", tuesday)
    yield memory("the same, of the second", second.peak_bytes)
    measured = f"{first.seconds:.0f} s, {second.seconds:.0f} s, {bench.vault_bytes / 1e6:.0f} MB"
    yield Line("their times, and the vault", measured)


def _write_year(folder: Path) -> list[Path]:
    """Writes the flights of 2013 with an id, in a file for each day."""
    days = []
    for number, (_, rows) in enumerate(flights().rename_axis("id").groupby(["month", "day"], sort=False)):
        path = folder / f"day-{number:03}.csv"
        rows.to_csv(path)
        days.append(path)
    return days


def _try_by_command(bench: Bench, day: Path) -> tuple[float, int]:
    """Returns the median seconds and the peak bytes of the command that publishes a day, which is undone each time."""
    runs = []
    for _ in range(_ROUNDS):
        with _undone(bench):
            runs.append(bench.run("publish", "table", day))
    return median(run.seconds for run in runs), max(run.peak_bytes for run in runs)


def _publish_from_python(bench: Bench, day: Path) -> float:
    """Publishes a day for good, and returns the seconds that it took."""
    start = time.perf_counter()
    Workspace.open(bench.folder).publish("table", day)
    return time.perf_counter() - start


def _kept_days(bench: Bench, days: list[Path]) -> Line:
    """Returns the line on the room that a feed's days take in the vault, beside the size of their files."""
    with WorkspaceFolder.open(bench.folder).vault.database.read() as connection:
        kept_bytes = connection.scalar(sa.select(sa.func.sum(sa.func.length(schema.days.c.secret))))
    source_bytes = sum(day.stat().st_size for day in days)
    return Line(
        "the year's kept days, in the vault",
        measured=f"{kept_bytes / 1e6:.1f} MB of {bench.vault_bytes / 1e6:.1f} MB",
        baseline=f"{source_bytes / 1e6:.1f} MB, their files",
        ratio=f"{kept_bytes / source_bytes:.3g}x",
    )


def appending(folder: Path) -> Iterator[Line]:
    """Publishes the flights of 2013, a day at a time, to a buyer of each day's file and a buyer of changes."""
    days = _write_year(folder)
    bench = Bench(folder / "workspace", 1)
    bench.run("buyer", "add", "lean", "--changes")
    bench.publish(days[0], FLIGHT_MARKS, "--row-id=id", "--append")
    bench.empty_the_suite()  # one day's ranges are narrow

    early_seconds, early_bytes = _try_by_command(bench, days[1])
    first_week = median(_publish_from_python(bench, day) for day in days[1:8])
    # The look-up leaves nothing in the vault, so the days that are not timed do without it.
    with mock.patch("tabularmark.publishing.provenance.find_overlaps", return_value=[]):
        for day in days[8:-8]:
            _publish_from_python(bench, day)
    last_week = median(_publish_from_python(bench, day) for day in days[-8:-1])
    late_seconds, late_bytes = _try_by_command(bench, days[-1])

    yield at_most("`publish` of a feed's 365th day", late_seconds, early_seconds, "its second", _GROWTH_TARGET)
    yield Line(
        "its memory",
        measured=f"{late_bytes / 1e9:.2f} GB",
        baseline=f"{early_bytes / 1e9:.2f} GB, its second",
        ratio=f"{late_bytes / early_bytes:.3g}x",
        target=f"at most {_GROWTH_TARGET}x",
        result=verdict(late_bytes <= _GROWTH_TARGET * early_bytes),
    )
    yield _kept_days(bench, days)
    yield at_most("the last week's days, without start-up", last_week, first_week, "the first's", 1.2)
