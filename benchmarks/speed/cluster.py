"""What a release on Dask leaves to the publishing machine."""

import shutil
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from itertools import islice
from pathlib import Path

import psutil
from distributed import LocalCluster

from benchmarks.speed.lines import Line, memory, stated, verdict
from benchmarks.speed.rig import FLIGHT_MARKS, Bench, write_flights
from tabularmark.cluster import ON_LOOPBACK

_PART_ROWS, _BUYERS = 200_000, 10
_SECONDS_BETWEEN_LOOKS = 0.5


def _write_parts(folder: Path, parts: int) -> Path:
    folder.mkdir()
    whole = write_flights(folder / "whole", parts * _PART_ROWS)
    with whole.open("rb") as lines:
        header = next(lines)
        for number in range(parts):
            (folder / f"{number:03}.csv").write_bytes(header + b"".join(islice(lines, _PART_ROWS)))
    whole.unlink()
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


def _release(folder: Path, source: Path, trace_from: int, local: LocalCluster) -> Iterator[Line]:
    bench, parts, size = Bench(folder / "workspace", _BUYERS), sorted(source.iterdir()), _bytes_in(source)
    marks = (f"--mark={name}={limit}" for name, limit in FLIGHT_MARKS.items())
    bench.run("dataset", "add", "table", parts[0], f"--trace-from={trace_from}", *marks)
    before = _cpu_seconds(local)
    with _sizes_of(bench.folder / ".scratch") as sizes:
        run = bench.run("publish", "table", source, TABULARMARK_DASK=local.scheduler_address)
    work = f"{len(parts)} parts on Dask, `trace_from` {trace_from:,}"
    scratch, everyone = max(sizes), run.cpu_seconds + _cpu_seconds(local) - before
    yield stated(f"{work}: `publish`, and the vault", f"{run.seconds:.0f} s, {bench.vault_bytes / 1e6:.1f} MB")
    figures = f"{scratch / 1e6:,.0f} MB", f"{size / 1e6:,.0f} MB, the source", f"{scratch / size:.3f}x"
    yield "the publisher's scratch", *figures, "under 0.25x", verdict(scratch < size / 4)
    yield memory("its memory", run.peak_bytes)
    figures = f"{run.cpu_seconds:.0f} s", f"{everyone:.0f} s, with the workers'", f"{run.cpu_seconds / everyone:.3f}x"
    target = ("under 0.1x", verdict(run.cpu_seconds < everyone / 10)) if len(parts) > 16 else ("", "stated")
    yield "its CPU time", *figures, *target
    shutil.rmtree(bench.folder)


def cluster(folder: Path) -> Iterator[Line]:
    with LocalCluster(n_workers=2, threads_per_worker=1, local_directory=folder, **ON_LOOPBACK) as local:
        few, many = (_write_parts(folder / f"{parts} parts", parts) for parts in (16, 160))
        for source, trace_from in ((few, 1000), (many, 1000), (few, 1_000_000), (many, 1_000_000)):
            yield from _release(folder, source, trace_from, local)
