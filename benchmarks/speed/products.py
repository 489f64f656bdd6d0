"""A product of ten tables, beside one table with as many cells."""

import os
import shutil
from collections.abc import Iterator
from pathlib import Path
from statistics import median

from benchmarks.speed.lines import Line, at_most, memory, stated
from benchmarks.speed.rig import FLIGHT_MARKS, Bench, Run, write_flights
from tabularmark_core.assessment.example import web_shop

_MILLION, _TABLES, _BUYERS = 1_000_000, 10, 5


def _split(source: Path, rows: int, folder: Path) -> Path:
    folder.mkdir()
    with source.open() as lines:
        header = next(lines)
        for number in range(_TABLES):
            with (folder / f"t{number}.csv").open("w") as table:
                table.writelines([header, *(next(lines) for _ in range(rows // _TABLES))])
    return folder


def _first_releases(bench: Bench, times: int) -> list[Run]:
    runs = []
    for _ in range(times):
        runs.append((own := bench.duplicate(bench.folder.with_name("duplicate"))).run("publish", "sold"))
        shutil.rmtree(own.folder)
        os.sync()
    shutil.rmtree(bench.folder)
    return runs


def _sold(folder: Path, kind: str, source: Path, flags: list[str], times: int) -> list[Run]:
    (bench := Bench(folder / "workspace", _BUYERS)).run(kind, "add", "sold", source, *flags)
    return _first_releases(bench, times)


def products(folder: Path) -> Iterator[Line]:
    marks = [f"{name}={limit}" for name, limit in FLIGHT_MARKS.items()]
    of_each = [f"--mark=t{number}.{mark}" for number in range(_TABLES) for mark in marks]
    for rows, times in ((_MILLION, 3), (10 * _MILLION, 1)):
        tables = _split(source := write_flights(folder / "flights.csv", rows), rows, folder / "tables")
        one, ten = (
            _sold(folder, "dataset", source, [f"--mark={own}" for own in marks], times),
            _sold(folder, "product", tables, of_each, times),
        )
        seconds = (median(run.seconds for run in runs) for runs in (ten, one))
        yield at_most(
            f"`publish` of ten tables, {rows // _MILLION}M rows in all", next(seconds), next(seconds), "one table", 1.2
        )
        shutil.rmtree(tables)
    yield memory("its memory", ten[0].peak_bytes)


def related_tables(folder: Path) -> Iterator[Line]:
    """Here totals follow the marks, so each buyer's orders are worked out by themselves."""
    (tables := folder / "tables").mkdir()
    for name, table in web_shop(250_000).items():
        table.to_csv(tables / f"{name}.csv", index=False)
    follow = [f"--follow={column}" for column in ("lines.amount", "orders.total", "orders.vat")]
    (run,) = _sold(folder, "product", tables, ["--mark=articles.price=2%", "--withhold=customers=1%", *follow], 1)
    yield stated(
        "a shop of 1.1M rows, with prices in two tables and totals",
        f"{run.seconds:.0f} s, {run.peak_bytes / 1e9:.2f} GB",
    )
