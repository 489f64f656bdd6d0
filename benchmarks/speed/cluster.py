"""What a release on Dask leaves to the publishing machine."""

import shutil
import threading
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

import numpy as np
import pandas as pd
import psutil
from distributed import LocalCluster

from benchmarks.speed.lines import Line, memory, stated, verdict
from benchmarks.speed.rig import FLIGHT_MARKS, Bench, write_parts
from tabularmark.cluster import ON_LOOPBACK

_PART_ROWS = 200_000
_SECONDS_BETWEEN_LOOKS = 0.1


def _write_narrow_parts(folder: Path, parts: int) -> Path:
    folder.mkdir()
    random, rows = np.random.default_rng(0), _PART_ROWS
    for number in range(parts):
        columns = {
            "id": np.arange(rows) + number * rows,
            "day": np.datetime64("2024-01-01") + random.integers(365, size=rows),
            "store": random.integers(1, 500, rows),
            "quantity": random.integers(1, 30, rows),
            "price": random.lognormal(3, 1, rows).round(2),
        }
        pd.DataFrame(columns).to_csv(folder / f"{number:03}.csv", index=False)
    return folder


def _bytes_in(folder: Path) -> int:
    return sum(file.stat().st_size for file in folder.rglob("*"))


@contextmanager
def _sizes_of(folder: Path) -> Iterator[list[int]]:
    sizes, has_ended = [], threading.Event()

    def watch() -> None:
        while not has_ended.wait(_SECONDS_BETWEEN_LOOKS):
            with suppress(FileNotFoundError):
                sizes.append(_bytes_in(folder))

    (watcher := threading.Thread(target=watch)).start()
    try:
        yield sizes
    finally:
        has_ended.set()
        watcher.join()


def _cpu_seconds(local: LocalCluster) -> float:
    """Of the workers."""
    return sum(sum(psutil.Process(worker.pid).cpu_times()[:4]) for worker in local.workers.values())


def _dataset(folder: Path, source: Path, buyers: int, trace_from: int) -> Bench:
    bench, marks = Bench(folder / "workspace", buyers), (f"--mark={name}={own}" for name, own in FLIGHT_MARKS.items())
    bench.run("dataset", "add", "table", min(source.iterdir()), f"--trace-from={trace_from}", *marks)
    return bench


def _publishers_share(bench: Bench, source: Path, local: LocalCluster, has_target: bool) -> Iterator[Line]:
    before, size = _cpu_seconds(local), _bytes_in(source)
    with _sizes_of(bench.folder / ".scratch") as sizes:
        run = bench.run("publish", "table", source, TABULARMARK_DASK=local.scheduler_address)
    scratch, own, everyone = max(sizes), run.cpu_seconds, run.cpu_seconds + _cpu_seconds(local) - before
    yield stated(f"{source.name}, `publish` and its vault", f"{run.seconds:.0f} s, {bench.vault_bytes / 1e6:.0f} MB")
    figures = f"{scratch / 1e6:,.0f} MB", f"{size / 1e6:,.0f} MB, the source", f"{scratch / size:.3f}x"
    yield f"{source.name}, the publisher's scratch", *figures, "under 0.25x", verdict(scratch < size / 4)
    yield memory(f"{source.name}, its memory", run.peak_bytes)
    figures = f"{own:.0f} s", f"{everyone:,.0f} s, with the workers'", f"{own / everyone:.3f}x"
    target = ("under 0.1x", verdict(own < everyone / 10)) if has_target else ("", "stated")
    yield f"{source.name}, its CPU time", *figures, *target
    shutil.rmtree(bench.folder)


def _workers_time(bench: Bench, source: Path, local: LocalCluster) -> Iterator[Line]:
    """By Dask's own account."""

    def seconds() -> Counter[str]:
        return Counter({name: jobs.all_durations["compute"] for name, jobs in local.scheduler.task_prefixes.items()})

    before, millions = seconds(), len(list(source.iterdir())) * _PART_ROWS / 1e6
    bench.run("publish", "table", source, TABULARMARK_DASK=local.scheduler_address)
    taken = seconds() - before
    writing = taken.pop("writing_copies")
    yield stated("a sparse codebook, workers' time for 1M rows before the commit", f"{taken.total() / millions:.1f} s")
    yield stated("a sparse codebook, workers' time to write 1M rows to 16 buyers", f"{writing / millions:.1f} s")


def cluster(folder: Path) -> Iterator[Line]:
    few, many = (write_parts(folder / f"{parts} parts", parts, _PART_ROWS) for parts in (16, 160))
    with LocalCluster(n_workers=2, threads_per_worker=1, local_directory=folder, **ON_LOOPBACK) as local:
        yield from _publishers_share(_dataset(folder, few, 10, 1000), few, local, has_target=False)
        yield from _publishers_share(_dataset(folder, many, 10, 1000), many, local, has_target=True)
        yield from _workers_time(_dataset(folder, few, 16, 1_000_000), few, local)


def narrow_rows(folder: Path) -> Iterator[Line]:
    """Their secrets are large beside them."""
    source, bench = _write_narrow_parts(folder / "8 parts of five columns", 8), Bench(folder / "workspace", 2)
    bench.run("dataset", "add", "table", min(source.iterdir()), "--mark=price=2%", "--row-id=id")
    (bench.folder / "datasets" / "table.suite.json").write_text('{"expectations": []}')  # one part's ids are its own
    with LocalCluster(n_workers=2, threads_per_worker=1, local_directory=folder, **ON_LOOPBACK) as local:
        yield from _publishers_share(bench, source, local, has_target=False)
