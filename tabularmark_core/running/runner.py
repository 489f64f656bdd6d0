"""Runs the jobs of a stage. This runner has this machine's threads; `tabularmark.cluster` has one with Dask's workers.

A stage is one `work`, which is called with each item and an empty folder. Both may be pickled and sent to another
machine, so they hold what the work needs and nothing else. Most stages work on a table's `Pieces`, each of which is
opened where its job runs.
"""

import tempfile
import uuid
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import FIRST_COMPLETED, Future, ThreadPoolExecutor, wait
from contextlib import closing
from dataclasses import dataclass
from functools import partial
from itertools import pairwise, repeat
from pathlib import Path
from typing import Any, Generic, Protocol, TypeAlias, TypeVar

from tabularmark_core.entropy import new_secret
from tabularmark_core.running.spill import EncryptedStore, SpillStore
from tabularmark_core.running.threads import THREADS, shut_down

PIECE_BYTES = 16 << 20  # each job has a cost of its own, so smaller files are worked on together

Item = TypeVar("Item")
Result = TypeVar("Result")
Part = TypeVar("Part")
Opened = TypeVar("Opened", covariant=True)

Work: TypeAlias = Callable[[Item, Path], Result]
Progress: TypeAlias = Callable[[str, int, int], None]  # a stage, and how many of its jobs are done, of how many


class Executor(Protocol):
    """The threads or workers that do one stage's jobs."""

    @property
    def size(self) -> int:
        """The number of jobs to have under way."""

    def start(self, item: Any) -> Any:
        """Starts the job for an item, and returns its future."""

    def first_ended(self, futures: Sequence[Any]) -> Any: ...

    def result(self, future: Any) -> Any: ...

    def close(self) -> None: ...


class _Threads:
    """An executor on this machine. With no threads the caller does the work, and Ctrl-C stops it at once."""

    def __init__(self, work: Work[Any, Any], scratch: Path, threads: int) -> None:
        self._work = work
        self._scratch = scratch
        self.size = threads + 1
        self._pool = ThreadPoolExecutor(threads) if threads else None

    def _run(self, item: Any) -> Any:
        with tempfile.TemporaryDirectory(dir=self._scratch) as folder:
            return self._work(item, Path(folder))

    def start(self, item: Any) -> Future[Any]:
        if self._pool:
            return self._pool.submit(self._run, item)
        done: Future[Any] = Future()
        done.set_result(self._run(item))
        return done

    def first_ended(self, futures: Sequence[Future[Any]]) -> Future[Any]:
        ended = wait(futures, return_when=FIRST_COMPLETED).done
        return next(future for future in futures if future in ended)

    def result(self, future: Future[Any]) -> Any:
        return future.result()

    def close(self) -> None:
        if self._pool:
            shut_down(self._pool)


class Runner:
    """Runs stages on this machine's threads. `scratch` takes the jobs' folders and any spill stores."""

    is_remote = False  # then a job cannot open the files in `scratch`

    def __init__(self, scratch: Path, progress: Progress | None = None) -> None:
        self.scratch = scratch
        self.progress = progress or (lambda *_: None)

    def spill_store(self) -> SpillStore:
        """Returns an empty store, under a new secret."""
        return EncryptedStore(self.scratch / uuid.uuid4().hex, new_secret("spill"))

    def _executor(self, stage: str, work: Work[Any, Any], threads: int) -> Executor:
        return _Threads(work, self.scratch, threads)

    def map(
        self, stage: str, work: Work[Item, Result], items: Iterable[Item], count: int, keep: SpillStore | None = None
    ) -> Iterator[Result]:
        """Yields the result for each of the `count` items, in order, with only a few items taken ahead.

        Results go in `keep` by number, and none that is there is made again.
        """
        threads = THREADS if count > 1 else 0
        with closing(self._executor(stage, work, threads)) as executor:
            under_way: dict[int, Any] = {}  # futures by number, and None for a result that is in `keep`

            def collect() -> Any:
                number = next(iter(under_way))
                future = under_way.pop(number)
                if keep is not None and future is None:
                    result = keep[number]
                else:
                    result = executor.result(future)
                    if keep is not None:
                        keep[number] = result
                self.progress(stage, number + 1, count)
                return result

            self.progress(stage, 0, count)
            for number, item in enumerate(items):
                is_kept = keep is not None and number in keep
                under_way[number] = None if is_kept else executor.start(item)
                while len(under_way) >= executor.size:
                    yield collect()
            while under_way:
                yield collect()

    def run(self, stage: str, work: Work[Item, Result], item: Item) -> Result:
        """Runs a stage of one job, and returns its result."""
        (result,) = self.map(stage, work, [item], 1)
        return result

    def as_they_end(
        self, stage: str, work: Work[Item, Result], items: Iterable[Item], threads: int
    ) -> Iterator[Result]:
        """Yields results as their jobs end. The caller reports progress.

        It is for jobs that wait on a store, where a slow one must not hold up the rest.
        """
        with closing(self._executor(stage, work, threads)) as executor:
            # On this machine no job waits for a thread, so each is made with all the failures so far in mind.
            most = executor.size if self.is_remote else threads
            under_way: list[Any] = []

            def collect() -> Any:
                future = executor.first_ended(under_way)
                under_way.remove(future)
                return executor.result(future)

            for item in items:
                under_way.append(executor.start(item))
                while len(under_way) >= most:
                    yield collect()
            while under_way:
                yield collect()

    def shuffle(
        self,
        stage: str,
        spread: Work[Item, Iterable[tuple[int, Part]]],
        items: Sequence[Item],
        work: Callable[[list[Part]], Result],
        groups: int,
    ) -> list[Result]:
        """Regroups the items' contents, and returns a result for each group that has any.

        `spread` cuts each item into parts, and says each one's group. `work` then gets all the parts of a group.
        """
        spill_store = self.spill_store()
        by_group: dict[int, list[str]] = defaultdict(list)  # the parts' names in the store

        def put_away(item: Item, scratch: Path) -> None:
            for group, part in spread(item, scratch):
                name = uuid.uuid4().hex
                spill_store[name] = part
                by_group[group].append(name)

        list(self.map(stage, put_away, items, len(items)))
        results = [work([spill_store[name] for name in names]) for names in by_group.values()]
        spill_store.clear()
        return results


class Openable(Protocol[Opened]):
    """Something that can be sent to a worker, and opened there."""

    def open(self, scratch: Path, /) -> Opened:
        """Opens it. `scratch` lasts for as long as the job does."""


def runs_of(sizes: Sequence[int], least: int) -> list[range]:
    """Groups neighbours into runs of indexes, each of at least this total size. Any left over join the last run."""
    ends: list[int] = []
    total = 0
    for end, size in enumerate(sizes, 1):
        total += size
        if total >= least:
            ends.append(end)
            total = 0
    ends = [*ends[:-1], len(sizes)]
    return [range(start, end) for start, end in pairwise([0, *ends])]


def _on_piece(work: Callable[..., Result], job: tuple[Openable[Any], Sequence[Any]], scratch: Path) -> Result:
    piece, arguments = job
    return work(piece.open(scratch), *arguments)


@dataclass(frozen=True, repr=False)
class Pieces(Generic[Opened]):
    """A table as pieces that are opened and worked on apart, wherever the runner does its work."""

    runner: Runner
    items: Sequence[Openable[Opened]]

    def each(
        self,
        stage: str,
        work: Callable[..., Result],
        arguments: Iterable[Sequence[Any]] | None = None,
        keep: SpillStore | None = None,
    ) -> Iterator[Result]:
        """Yields a result for each piece, in order. `work` gets the open piece, and then that piece's `arguments`."""
        return self.runner.map(stage, partial(_on_piece, work), self._jobs(arguments), len(self.items), keep)

    def _jobs(self, arguments: Iterable[Sequence[Any]] | None) -> Iterator[tuple[Openable[Opened], Sequence[Any]]]:
        return zip(self.items, repeat(()) if arguments is None else arguments, strict=False)

    def shuffle(
        self,
        stage: str,
        spread: Callable[..., Iterable[tuple[int, Part]]],
        work: Callable[[list[Part]], Result],
        groups: int,
        arguments: Iterable[Sequence[Any]] | None = None,
    ) -> list[Result]:
        """Does as `Runner.shuffle` does. `spread` gets each open piece, and then that piece's `arguments`."""
        jobs = list(self._jobs(arguments))
        return self.runner.shuffle(stage, partial(_on_piece, spread), jobs, work, groups)
