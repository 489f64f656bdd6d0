"""Runs the jobs of a stage. This runner has this machine's threads; `tabularmark.cluster` has one with Dask's workers.

A stage is one `work`, which is called with each item and an empty folder. Both may be pickled and sent to another
machine, so they hold what the work needs and nothing else.

A table as pieces that are opened and worked on apart, wherever the runner does its work.
"""

import tempfile
import uuid
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import FIRST_COMPLETED, Future, ThreadPoolExecutor, wait
from contextlib import closing
from dataclasses import dataclass
from functools import partial
from itertools import repeat
from pathlib import Path
from typing import Any, Generic, Protocol, TypeAlias, TypeVar

from tabularmark_core.entropy import new_secret
from tabularmark_core.running.spill import EncryptedStore, SpillStore
from tabularmark_core.running.threads import THREADS

Item = TypeVar("Item")
Result = TypeVar("Result")
Part = TypeVar("Part")

Work: TypeAlias = Callable[[Item, Path], Result]
Progress: TypeAlias = Callable[[str, int, int], None]  # a stage, and how many of its jobs are done, of how many


class Executor(Protocol):
    """Those who do one stage's work."""

    @property
    def size(self) -> int:
        """How many jobs to have under way."""

    def start(self, item: Any) -> Any:
        """A future."""

    def first_ended(self, futures: Sequence[Any]) -> Any: ...

    def result(self, future: Any) -> Any: ...

    def close(self) -> None: ...


class _Threads:
    def __init__(self, work: Work[Any, Any], scratch: Path, threads: int) -> None:
        """Without threads the caller does the work, and Ctrl-C stops it at once."""
        self._work, self._scratch, self.size = work, scratch, threads + 1
        self._pool = ThreadPoolExecutor(threads) if threads else None

    def _run(self, item: Any) -> Any:
        with tempfile.TemporaryDirectory(dir=self._scratch) as folder:
            return self._work(item, Path(folder))

    def start(self, item: Any) -> Future[Any]:
        if self._pool:
            return self._pool.submit(self._run, item)
        (done := Future[Any]()).set_result(self._run(item))
        return done

    def first_ended(self, futures: Sequence[Future[Any]]) -> Future[Any]:
        ended = wait(futures, return_when=FIRST_COMPLETED).done
        return next(future for future in futures if future in ended)

    def result(self, future: Future[Any]) -> Any:
        return future.result()

    def close(self) -> None:
        if self._pool:
            self._pool.shutdown(cancel_futures=True)


class Runner:
    is_remote = False  # then a job cannot open the files in `scratch`

    def __init__(self, scratch: Path, progress: Progress | None = None) -> None:
        self.scratch, self.progress = scratch, progress or (lambda *_: None)

    def spill_store(self) -> SpillStore:
        """An empty one."""
        return EncryptedStore(self.scratch / uuid.uuid4().hex, new_secret("spill"))

    def _executor(self, stage: str, work: Work[Any, Any], threads: int) -> Executor:
        return _Threads(work, self.scratch, threads)

    def map(
        self, stage: str, work: Work[Item, Result], items: Iterable[Item], count: int, keep: SpillStore | None = None
    ) -> Iterator[Result]:
        """In order, with only a few items taken ahead. Results go in `keep` by number, and none there is made again."""
        with closing(self._executor(stage, work, THREADS if count > 1 else 0)) as executor:
            under_way: dict[int, Any] = {}

            def collect() -> Any:
                future = under_way.pop(number := next(iter(under_way)))
                result = keep[number] if keep is not None and future is None else executor.result(future)
                if keep is not None and future is not None:
                    keep[number] = result
                self.progress(stage, number + 1, count)
                return result

            self.progress(stage, 0, count)
            for number, item in enumerate(items):
                under_way[number] = None if keep is not None and number in keep else executor.start(item)
                while len(under_way) >= executor.size:
                    yield collect()
            while under_way:
                yield collect()

    def run(self, stage: str, work: Work[Item, Result], item: Item) -> Result:
        (result,) = self.map(stage, work, [item], 1)
        return result

    def as_they_end(
        self, stage: str, work: Work[Item, Result], items: Iterable[Item], threads: int
    ) -> Iterator[Result]:
        """For jobs that wait on a store, where a slow one must not hold up the rest. The caller reports progress."""
        with closing(self._executor(stage, work, threads)) as executor:
            # Here, none waits for a thread, so that each job is made with all the failures so far in mind.
            under_way, most = list[Any](), executor.size if self.is_remote else threads

            def collect() -> Any:
                under_way.remove(future := executor.first_ended(under_way))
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
        """`spread` cuts each item into parts, and says each one's group. `work` then gets all the parts of a group."""
        spill_store, by_group = self.spill_store(), defaultdict[int, list[str]](list)

        def put_away(item: Item, scratch: Path) -> None:
            for group, part in spread(item, scratch):
                spill_store[name := uuid.uuid4().hex] = part
                by_group[group].append(name)

        list(self.map(stage, put_away, items, len(items)))
        results = [work([spill_store[name] for name in names]) for names in by_group.values()]
        spill_store.clear()
        return results


Opened = TypeVar("Opened", covariant=True)

PIECE_BYTES = 16 << 20  # each job has a cost of its own, so smaller files are worked on together


class Openable(Protocol[Opened]):
    def open(self, scratch: Path, /) -> Opened:
        """`scratch` lasts for as long as the job does."""


def runs_of(sizes: Sequence[int], least: int) -> list[range]:
    """Neighbours, taken together until they have the least size. Any that are left join the last run."""
    ends, size = list[int](), 0
    for end, own in enumerate(sizes, 1):
        if (size := size + own) >= least:
            ends.append(end)
            size = 0
    ends = [*ends[:-1], len(sizes)]
    return list(map(range, [0, *ends], ends))


def _on_piece(work: Callable[..., Result], job: tuple[Openable[Any], Sequence[Any]], scratch: Path) -> Result:
    return work(job[0].open(scratch), *job[1])


@dataclass(frozen=True, repr=False)
class Pieces(Generic[Opened]):
    runner: Runner
    items: Sequence[Openable[Opened]]

    def each(
        self,
        stage: str,
        work: Callable[..., Result],
        arguments: Iterable[Sequence[Any]] | None = None,
        keep: SpillStore | None = None,
    ) -> Iterator[Result]:
        """`work` gets each piece, and then that piece's `arguments`."""
        jobs = zip(self.items, repeat(()) if arguments is None else arguments, strict=False)
        return self.runner.map(stage, partial(_on_piece, work), jobs, len(self.items), keep)

    def shuffle(
        self,
        stage: str,
        spread: Callable[[Any], Iterable[tuple[int, Part]]],
        work: Callable[[list[Part]], Result],
        groups: int,
    ) -> list[Result]:
        jobs = [(item, ()) for item in self.items]
        return self.runner.shuffle(stage, partial(_on_piece, spread), jobs, work, groups)
