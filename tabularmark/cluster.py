"""A runner whose jobs run on Dask's workers.

Dask is handed only bytes, and no job raises. Its logs and dashboard would show arguments and errors, which hold cells.
"""

import logging
import pickle
import tempfile
import time
import uuid
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from functools import cached_property, partial
from pathlib import Path
from typing import Any

from tabularmark.progress import report_progress
from tabularmark.vault.keys import VARIABLE
from tabularmark_core.errors import RetryableError, TabularMarkError, explain
from tabularmark_core.running.runner import Executor, Item, Part, Result, Runner, Work

_WITHOUT_WORKERS_SECONDS = 300  # a cluster that scales with its work starts with none
_LOOK_SECONDS = 2
_JOBS_FOR_A_THREAD = 2  # so that none waits while a result is fetched
_FAILED = -1  # in place of a group
ON_LOOPBACK = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "scheduler_kwargs": {"dashboard": False}}
_IGNORE_CTRL_C = "import signal; signal.signal(signal.SIGINT, signal.SIG_IGN)"  # the command stops its own workers
_SETTINGS = {"distributed.admin.large-graph-warning-threshold": "1TB", "dataframe.convert-string": False}


def _attempt(work: Callable[[], object]) -> bytes:
    try:
        return pickle.dumps((work(), None), pickle.HIGHEST_PROTOCOL)
    except Exception as error:
        return pickle.dumps((None, explain(error)))


def _outcome(attempt: bytes) -> Any:
    result, error = pickle.loads(attempt)
    if error:
        raise error
    return result


@contextmanager
def _worker_scratch() -> Iterator[Path]:
    """In the worker's own folder, which Dask clears when it finds that the worker has died."""
    from distributed import get_worker

    with tempfile.TemporaryDirectory(dir=get_worker().local_directory) as folder:
        yield Path(folder)


def _run(work: bytes, item: bytes) -> bytes:
    def job() -> object:
        with _worker_scratch() as scratch:
            return pickle.loads(work)(pickle.loads(item), scratch)

    return _attempt(job)


def _frame(rows: Sequence[tuple[int, bytes]]) -> Any:
    import pandas as pd
    import pyarrow as pa

    return pd.DataFrame(rows, columns=["group", "part"]).astype(
        {"group": "int64", "part": pd.ArrowDtype(pa.large_binary())}
    )


def _spread(spread: bytes, item: bytes) -> Any:
    try:
        with _worker_scratch() as scratch:
            return _frame(
                [(group, pickle.dumps(part)) for group, part in pickle.loads(spread)(pickle.loads(item), scratch)]
            )
    except Exception as error:
        return _frame([(_FAILED, pickle.dumps(explain(error)))])


def _work_on_groups(work: bytes, frame: Any) -> bytes:
    def job() -> list[object]:
        for error in frame["part"][frame["group"] == _FAILED]:
            raise pickle.loads(error)
        return [pickle.loads(work)(list(map(pickle.loads, parts))) for _, parts in frame.groupby("group")["part"]]

    return _attempt(job)


class _Workers:
    def __init__(self, client: Any, stage: str, work: object) -> None:
        """The work is sent once. As the result of a task, Dask can make it again for a worker that is replaced."""
        self._client, self._name = client, stage.lower().replace(" ", "_")
        self.work = client.submit(bytes, pickle.dumps(work, pickle.HIGHEST_PROTOCOL), key=f"work-{uuid.uuid4().hex}")
        self._threads, self._counted = 0, -float("inf")

    def _count_threads(self) -> int:
        if time.monotonic() > self._counted + _LOOK_SECONDS:
            self._threads, self._counted = sum(self._client.nthreads().values()), time.monotonic()
        return self._threads

    @property
    def size(self) -> int:
        return _JOBS_FOR_A_THREAD * max(self._count_threads(), 1)

    def key(self) -> str:
        return f"{self._name}-{uuid.uuid4().hex}"

    def start(self, item: object) -> Any:
        return self._client.submit(_run, self.work, pickle.dumps(item, pickle.HIGHEST_PROTOCOL), key=self.key())

    def first_ended(self, futures: Sequence[Any]) -> Any:
        from distributed import wait

        last_seen = time.monotonic()
        while (ended := next((future for future in futures if future.status not in ("pending", "lost")), None)) is None:
            with suppress(TimeoutError), self._client.as_current():
                wait(list(futures), _LOOK_SECONDS, return_when="FIRST_COMPLETED")
            if self._count_threads():
                last_seen = time.monotonic()
            elif time.monotonic() > last_seen + _WITHOUT_WORKERS_SECONDS:
                raise TabularMarkError(
                    "The Dask cluster has had no worker for five minutes. Start some, or unset `dask`."
                )
        return ended

    def result(self, future: Any) -> Any:
        from distributed import KilledWorker

        while True:
            self.first_ended([future])
            try:
                attempt = future.result(_LOOK_SECONDS)  # if its worker dies now, the job is under way again
            except TimeoutError:
                continue
            except KilledWorker:
                raise TabularMarkError(
                    "Several Dask workers died on one job. Give them more memory, or cut the source into smaller parts."
                ) from None
            except Exception as error:
                raise TabularMarkError(
                    f"Dask lost a job ({type(error).__name__}). Check that the scheduler is up, and that the workers "
                    "have the same versions of TabularMark and Python as this machine."
                ) from None
            return _outcome(attempt)

    def close(self) -> None:
        self.work.release()


class Cluster(Runner):
    """It connects when it is first given work."""

    is_remote = True

    def __init__(self, address: str, stack: ExitStack, scratch: Path) -> None:
        """`stack` ends the connection."""
        super().__init__(scratch, report_progress)
        self._address, self._stack = address, stack

    @cached_property
    def _client(self) -> Any:
        try:
            import dask
            from distributed import Client, LocalCluster
        except ImportError:
            raise TabularMarkError("The `dask` setting needs TabularMark's `dask` extra. Install it.") from None
        self._stack.enter_context(dask.config.set(_SETTINGS))
        where: Any = self._address
        if where == "local":
            own = {"env": {VARIABLE: ""}, "local_directory": self.scratch, "silence_logs": logging.CRITICAL}
            where = self._stack.enter_context(LocalCluster(**ON_LOOPBACK, **own, preload=[_IGNORE_CTRL_C]))
        try:
            return self._stack.enter_context(Client(where, set_as_default=False))
        except (OSError, ValueError):
            raise RetryableError(
                "No Dask scheduler answers at the address in `dask`. Start it, or mend that."
            ) from None

    def _executor(self, stage: str, work: Work[Any, Any], threads: int) -> Executor:
        return _Workers(self._client, stage, work)

    def shuffle(
        self,
        stage: str,
        spread: Work[Item, Iterable[tuple[int, Part]]],
        items: Sequence[Item],
        work: Callable[[list[Part]], Result],
        groups: int,
    ) -> list[Result]:
        """Dask's own, from worker to worker. Only the groups' results come here."""
        workers, results = _Workers(self._client, stage, work), []
        import dask.dataframe

        self.progress(stage, 0, groups)
        jobs = [pickle.dumps(item) for item in items]
        frames = dask.dataframe.from_map(
            partial(_spread, pickle.dumps(spread)), jobs, meta=_frame([]), label="spreading"
        )
        shuffled = self._client.compute(frames.shuffle("group", npartitions=groups, shuffle_method="p2p").to_delayed())
        futures = [self._client.submit(_work_on_groups, workers.work, frame, key=workers.key()) for frame in shuffled]
        del shuffled  # so that workers can drop each frame when they are done with it
        for done, future in enumerate(futures, 1):
            results += workers.result(future)
            self.progress(stage, done, groups)
        return results


@contextmanager
def runner_at(address: str | None, scratch: Path) -> Iterator[Runner]:
    """`address` is the `dask` setting. Without one, jobs run on this machine's threads."""
    with ExitStack() as stack:
        yield Cluster(address, stack, scratch) if address else Runner(scratch, report_progress)
