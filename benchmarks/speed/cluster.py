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

from benchmarks.speed.lines import Line, memory, verdict
from benchmarks.speed.rig import Bench, mark_flags, write_parts
from tabularmark.cluster import ON_LOOPBACK

_PART_ROWS = 200_000
_SECONDS_BETWEEN_LOOKS = 0.02  # the peak of a small release lasts less than a tenth of a second
_SCRATCH_TARGET = 0.25  # of the source's size
_CPU_TARGET = 0.1  # of the publisher's and the workers' time together


def _write_narrow_parts(folder: Path, parts: int) -> Path:
    folder.mkdir()
    random = np.random.default_rng(0)
    rows = _PART_ROWS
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
    """Gives a list, to which a thread keeps adding the folder's size in bytes."""
    sizes = []
    has_ended = threading.Event()

    def watch() -> None:
        while not has_ended.wait(_SECONDS_BETWEEN_LOOKS):
            with suppress(FileNotFoundError):
                sizes.append(_bytes_in(folder))

    watcher = threading.Thread(target=watch)
    watcher.start()
    try:
        yield sizes
    finally:
        has_ended.set()
        watcher.join()


def _two_workers(folder: Path) -> LocalCluster:
    return LocalCluster(n_workers=2, threads_per_worker=1, local_directory=folder, **ON_LOOPBACK)


def _workers_cpu_seconds(local: LocalCluster) -> float:
    """Returns the user and system time of all workers so far, with that of their children."""
    return sum(sum(psutil.Process(worker.pid).cpu_times()[:4]) for worker in local.workers.values())


def _bench_with_dataset(folder: Path, source: Path, buyers: int, trace_from: int) -> Bench:
    """Makes a workspace, and adds the dataset `table` from the source's first part."""
    bench = Bench(folder / "workspace", buyers)
    bench.run("dataset", "add", "table", min(source.iterdir()), f"--trace-from={trace_from}", *mark_flags())
    return bench


def _publishers_share(bench: Bench, source: Path, local: LocalCluster, has_cpu_target: bool) -> Iterator[Line]:
    """Publishes through the cluster, measures the publisher's scratch, memory and CPU time, and deletes the bench."""
    workers_before = _workers_cpu_seconds(local)
    source_bytes = _bytes_in(source)
    with _sizes_of(bench.folder / ".scratch") as sizes:
        run = bench.run("publish", "table", source, TABULARMARK_DASK=local.scheduler_address)
    scratch_bytes = max(sizes)
    all_cpu_seconds = run.cpu_seconds + _workers_cpu_seconds(local) - workers_before

    yield Line(f"{source.name}, `publish` and its vault", f"{run.seconds:.0f} s, {bench.vault_bytes / 1e6:.0f} MB")
    yield Line(
        f"{source.name}, the publisher's scratch",
        measured=f"{scratch_bytes / 1e6:,.0f} MB",
        baseline=f"{source_bytes / 1e6:,.0f} MB, the source",
        ratio=f"{scratch_bytes / source_bytes:.3f}x",
        target=f"under {_SCRATCH_TARGET}x",
        result=verdict(scratch_bytes < _SCRATCH_TARGET * source_bytes),
    )
    yield memory(f"{source.name}, its memory", run.peak_bytes)
    cpu_share = run.cpu_seconds / all_cpu_seconds
    cpu_line = Line(
        f"{source.name}, its CPU time",
        measured=f"{run.cpu_seconds:.0f} s",
        baseline=f"{all_cpu_seconds:,.0f} s, with the workers'",
        ratio=f"{cpu_share:.3f}x",
    )
    if has_cpu_target:
        cpu_line = cpu_line._replace(target=f"under {_CPU_TARGET}x", result=verdict(cpu_share < _CPU_TARGET))
    yield cpu_line
    shutil.rmtree(bench.folder)


def _workers_time(bench: Bench, source: Path, local: LocalCluster) -> Iterator[Line]:
    """Publishes through the cluster, and measures the workers' time for a million rows by Dask's own account."""

    def seconds_by_job() -> Counter[str]:
        return Counter({name: jobs.all_durations["compute"] for name, jobs in local.scheduler.task_prefixes.items()})

    millions = len(list(source.iterdir())) * _PART_ROWS / 1e6
    before = seconds_by_job()
    bench.run("publish", "table", source, TABULARMARK_DASK=local.scheduler_address)
    taken = seconds_by_job() - before
    writing = taken.pop("writing_copies")
    yield Line("a sparse codebook, workers' time for 1M rows before the commit", f"{taken.total() / millions:.1f} s")
    yield Line("a sparse codebook, workers' time to write 1M rows to 16 buyers", f"{writing / millions:.1f} s")


def cluster(folder: Path) -> Iterator[Line]:
    """Measures releases of 16 and of 160 parts of flights through two workers."""
    few_parts = write_parts(folder / "16 parts", 16, _PART_ROWS)
    many_parts = write_parts(folder / "160 parts", 160, _PART_ROWS)
    with _two_workers(folder) as local:
        bench = _bench_with_dataset(folder, few_parts, buyers=10, trace_from=1000)
        yield from _publishers_share(bench, few_parts, local, has_cpu_target=False)
        bench = _bench_with_dataset(folder, many_parts, buyers=10, trace_from=1000)
        yield from _publishers_share(bench, many_parts, local, has_cpu_target=True)
        bench = _bench_with_dataset(folder, few_parts, buyers=16, trace_from=1_000_000)
        yield from _workers_time(bench, few_parts, local)


def narrow_rows(folder: Path) -> Iterator[Line]:
    """Measures a release of rows with few columns, whose secrets are large beside them."""
    source = _write_narrow_parts(folder / "8 parts of five columns", 8)
    bench = Bench(folder / "workspace", 2)
    bench.run("dataset", "add", "table", min(source.iterdir()), "--mark=price=2%", "--row-id=id")
    bench.empty_the_suite()  # the first part's range of ids fits no other
    with _two_workers(folder) as local:
        yield from _publishers_share(bench, source, local, has_cpu_target=False)
