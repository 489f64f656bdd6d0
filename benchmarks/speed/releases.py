"""What a first release and the next one cost, from Python: of one large table, and of products."""

import shutil
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from statistics import median

from pyarrow.csv import read_csv

from benchmarks.speed.lines import Line, at_most
from benchmarks.speed.rig import FLIGHT_MARKS, MILLION, Bench, fastest, flights, write_flights
from tabularmark import Workspace

_BUYERS = 3
_ROUNDS = 5
_CHANGED_EVERY = 100  # rows. Twice as many are new, which makes 3%
_FEW_TABLES = 4
_MANY_TABLES = 16
_TABLE_ROWS = 10_000
_GROWN_ROWS = 10_300
_FIRST_FLIGHTS = 330_000  # of 336,776
_TABLES_BESIDE_FLIGHTS = ("airlines", "airports", "planes", "weather")
_PRODUCT_MARKS = {"flights.air_time": 2, "weather.temp": 1, "airports.alt": 5, "planes.seats": 2}


def _write_next_day(path: Path) -> Path:
    lines = write_flights(path, MILLION + 2 * MILLION // _CHANGED_EVERY).read_bytes().splitlines(keepends=True)
    for number in range(_CHANGED_EVERY, MILLION, _CHANGED_EVERY):
        lines[number] = lines[number].replace(b":00:00Z", b":30:00Z")
    path.write_bytes(b"".join(lines))
    return path


def next_release(folder: Path) -> Iterator[Line]:
    """Measures a first release of a million rows, and the next."""
    monday = write_flights(folder / "monday.csv", MILLION)
    tuesday = _write_next_day(folder / "tuesday.csv")
    bench = Bench(folder / "workspace", _BUYERS)
    Workspace.open(bench.folder).add_dataset("table", monday, FLIGHT_MARKS)
    rounds = []
    for _ in range(_ROUNDS):
        duplicate = bench.duplicate(folder / "duplicate")
        publish = Workspace.open(duplicate.folder).publish
        read = fastest(lambda: read_csv(monday))
        first = fastest(partial(publish, "table", monday), times=1)
        later = fastest(partial(publish, "table", tuesday), times=1)
        rounds.append((read, first, later))
        duplicate.remove()
    read, first, later = map(median, zip(*rounds, strict=True))
    yield at_most("a first release of 1M rows to three buyers", first, read, "pyarrow's read", 22)
    yield at_most("the next, with 3% of its rows new or changed", later, read, "pyarrow's read", 14)


def _write_tables(folder: Path, tables: int, rows: int) -> None:
    folder.mkdir(exist_ok=True)
    all_flights = flights()
    for number in range(tables):
        all_flights[number * _GROWN_ROWS :][:rows].to_csv(folder / f"t{number}.csv", index=False)


def _release_and_trace(folder: Path, tables: int) -> tuple[float, float]:
    """Returns the seconds for a product's second release, and for the trace of a whole copy of it."""
    source = folder / "tables"
    _write_tables(source, tables, _TABLE_ROWS)
    bench = Bench(folder / "workspace", _BUYERS)
    workspace = Workspace.open(bench.folder)
    workspace.add_product("sold", source, {f"t{number}.air_time": 2 for number in range(tables)})
    workspace.publish("sold")
    _write_tables(source, tables, _GROWN_ROWS)
    releasing = fastest(lambda: workspace.publish("sold"), times=1)
    copy = Path(workspace.publish("sold").copies["buyer-00"].uri)
    tracing = fastest(partial(workspace.trace, *sorted(copy.glob("*.csv"))), times=1)
    shutil.rmtree(source)
    bench.remove()
    return releasing, tracing


def _later_release_of_unlike_tables(folder: Path) -> Line:
    """Publishes all five tables of nycflights13, and then again with the last of the flights."""
    source = folder / "nycflights13"
    source.mkdir()
    for name in _TABLES_BESIDE_FLIGHTS:
        flights(f"{name}.csv").to_csv(source / f"{name}.csv", index=False)
    all_flights = flights()
    all_flights.to_csv(source / "flights.csv", index=False)
    workspace = Workspace.open(Bench(folder / "workspace", _BUYERS).folder)
    workspace.add_product("sold", source, _PRODUCT_MARKS)

    all_flights[:_FIRST_FLIGHTS].to_csv(source / "flights.csv", index=False)
    first = fastest(lambda: workspace.publish("sold"), times=1)
    all_flights.to_csv(source / "flights.csv", index=False)
    later = fastest(lambda: workspace.publish("sold"), times=1)
    work = "a later release of nycflights13's five tables, with 2% more flights"
    return Line(work, f"{later:.2f} s", baseline=f"{first:.2f} s, its first", ratio=f"{later / first:.3g}x")


def many_tables(folder: Path) -> Iterator[Line]:
    """Measures how a product's later release, and its trace, grow with its tables."""
    of_few = _release_and_trace(folder, _FEW_TABLES)
    of_many = _release_and_trace(folder, _MANY_TABLES)
    for work, seconds, baseline in zip(("a later release", "a trace"), of_many, of_few, strict=True):
        yield at_most(f"{work} of {_MANY_TABLES} tables", seconds, baseline, f"{_FEW_TABLES} tables", 4.2)
    yield _later_release_of_unlike_tables(folder)
