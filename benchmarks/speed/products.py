"""What a product costs: ten tables beside one table with as many cells, and a shop whose tables refer to each other."""

import shutil
from collections.abc import Iterator
from itertools import islice
from pathlib import Path
from statistics import median

from benchmarks.speed.lines import Line, at_most, memory
from benchmarks.speed.rig import FLIGHT_MARKS, MILLION, Bench, Run, mark_flags, write_flights
from tabularmark_core.assessment.example import web_shop

_TABLES = 10
_BUYERS = 5


def _split(source: Path, rows: int, folder: Path) -> Path:
    """Cuts a CSV file of so many rows into a new folder of tables of equal size."""
    folder.mkdir()
    with source.open() as lines:
        header = next(lines)
        for number in range(_TABLES):
            with (folder / f"t{number}.csv").open("w") as table:
                table.writelines([header, *islice(lines, rows // _TABLES)])
    return folder


def _first_releases(folder: Path, kind: str, source: Path, flags: list[str], times: int) -> list[Run]:
    """Adds the source as a "dataset" or a "product", and makes its first release so many times."""
    bench = Bench(folder / "workspace", _BUYERS)
    bench.run(kind, "add", "sold", source, *flags)
    runs = [bench.run_in_duplicate("publish", "sold") for _ in range(times)]
    shutil.rmtree(bench.folder)
    return runs


def products(folder: Path) -> Iterator[Line]:
    """Measures the release of ten tables beside that of one table with all their rows."""
    product_flags = []
    for number in range(_TABLES):
        product_flags += mark_flags({f"t{number}.{column}": limit for column, limit in FLIGHT_MARKS.items()})
    for millions, times in ((1, 3), (10, 1)):
        source = write_flights(folder / "flights.csv", millions * MILLION)
        tables = _split(source, millions * MILLION, folder / "tables")
        of_one = _first_releases(folder, "dataset", source, mark_flags(), times)
        of_ten = _first_releases(folder, "product", tables, product_flags, times)
        seconds = median(run.seconds for run in of_ten)
        baseline = median(run.seconds for run in of_one)
        yield at_most(f"`publish` of ten tables, {millions}M rows in all", seconds, baseline, "one table", 1.2)
        shutil.rmtree(tables)
    yield memory("its memory", of_ten[0].peak_bytes)


def related_tables(folder: Path) -> Iterator[Line]:
    """Measures the release of a shop. Its totals follow the marks, so each buyer's orders are worked out anew."""
    tables = folder / "tables"
    tables.mkdir()
    for name, table in web_shop(250_000).items():
        table.to_csv(tables / f"{name}.csv", index=False)
    flags = ["--mark=articles.price=2%", "--withhold=customers=1%"]
    flags += [f"--follow={column}" for column in ("lines.amount", "orders.total", "orders.vat")]
    (run,) = _first_releases(folder, "product", tables, flags, times=1)
    measured = f"{run.seconds:.0f} s, {run.peak_bytes / 1e9:.2f} GB"
    yield Line("a shop of 1.1M rows, with prices in two tables and totals", measured)
