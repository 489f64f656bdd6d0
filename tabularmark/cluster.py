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
_LOOK_SECONDS = 2  # between looks at how many workers there are
_JOBS_FOR_A_THREAD = 2  # so that none waits while a result is fetched
_FAILED_GROUP = -1  # in a shuffle, the group of the parts that are errors
ON_LOOPBACK = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "scheduler_kwargs": {"dashboard": False}}
_IGNORE_CTRL_C = "import signal; signal.signal(signal.SIGINT, signal.SIG_IGN)"  # the command stops its own workers
_DASK_SETTINGS = {"distributed.admin.large-graph-warning-threshold": "1TB", "dataframe.convert-string": False}


def _pickled_outcome(work: Callable[[], object]) -> bytes:
    """Does the work, and returns the pickle of (result, None), or of (None, error) with an error that holds no cell."""
    try:
        return pickle.dumps((work(), None), pickle.HIGHEST_PROTOCOL)
    except Exception as error:
        return pickle.dumps((None, explain(error)))


def _result_of(outcome: bytes) -> Any:
    """Returns the result in a pickled outcome, or raises its error."""
    result, error = pickle.loads(outcome)
    if error:
        raise error
    return result


@contextmanager
def _worker_scratch() -> Iterator[Path]:
    """Yields a scratch folder inside the worker's own, which Dask clears when it finds that the worker has died."""
    from distributed import get_worker

    with tempfile.TemporaryDirectory(dir=get_worker().local_directory) as folder:
        yield Path(folder)


def _run_job(work: bytes, item: bytes) -> bytes:
    """Runs on a worker: does the pickled work on the pickled item, and returns the pickled outcome."""

    def job() -> object:
        with _worker_scratch() as scratch:
            return pickle.loads(work)(pickle.loads(item), scratch)

    return _pickled_outcome(job)


def _as_frame(rows: Sequence[tuple[int, bytes]]) -> Any:
    """Returns pairs of a group and a pickled part as a DataFrame, which is what Dask can shuffle."""
    import pandas as pd
    import pyarrow as pa

    return pd.DataFrame(rows, columns=["group", "part"]).astype(
        {"group": "int64", "part": pd.ArrowDtype(pa.large_binary())}
    )


def _spread(spread: bytes, item: bytes) -> Any:
    """Runs on a worker: cuts an item into parts, and returns their frame. An error becomes a part of its own."""
    try:
        with _worker_scratch() as scratch:
            parts = pickle.loads(spread)(pickle.loads(item), scratch)
            return _as_frame([(group, pickle.dumps(part)) for group, part in parts])
    except Exception as error:
        return _as_frame([(_FAILED_GROUP, pickle.dumps(explain(error)))])


def _work_on_groups(work: bytes, frame: Any) -> bytes:
    """Runs on a worker: does the work on each group of a shuffled frame, and returns the pickled outcome of all."""

    def job() -> list[object]:
        errors = frame["part"][frame["group"] == _FAILED_GROUP]
        if len(errors):
            raise pickle.loads(errors.iloc[0])
        results = []
        for _, parts in frame.groupby("group")["part"]:
            results.append(pickle.loads(work)([pickle.loads(part) for part in parts]))
        return results

    return _pickled_outcome(job)


class _Workers:
    """The `Executor` of one stage's jobs on a cluster."""

    def __init__(self, client: Any, stage: str, work: object) -> None:
        self._client = client
        self._key_prefix = stage.lower().replace(" ", "_")
        # The work is sent once. As the result of a task, Dask can make it again for a worker that is replaced.
        self.work = client.submit(bytes, pickle.dumps(work, pickle.HIGHEST_PROTOCOL), key=f"work-{uuid.uuid4().hex}")
        self._threads = 0
        self._last_counted = -float("inf")

    def _count_threads(self) -> int:
        """Returns the number of all workers' threads, for which the scheduler is asked only now and then."""
        if time.monotonic() > self._last_counted + _LOOK_SECONDS:
            self._threads = sum(self._client.nthreads().values())
            self._last_counted = time.monotonic()
        return self._threads

    @property
    def size(self) -> int:
        """How many jobs should be under way at once."""
        return _JOBS_FOR_A_THREAD * max(self._count_threads(), 1)

    def key(self) -> str:
        """Returns a new name for a job, which begins with that of the stage."""
        return f"{self._key_prefix}-{uuid.uuid4().hex}"

    def start(self, item: object) -> Any:
        return self._client.submit(_run_job, self.work, pickle.dumps(item, pickle.HIGHEST_PROTOCOL), key=self.key())

    def first_ended(self, futures: Sequence[Any]) -> Any:
        """Waits until one of the jobs has ended, and returns its future. Raises if the cluster stays empty."""
        from distributed import wait

        last_seen_worker = time.monotonic()
        while True:
            for future in futures:
                if future.status not in ("pending", "lost"):
                    return future
            with suppress(TimeoutError), self._client.as_current():
                wait(list(futures), _LOOK_SECONDS, return_when="FIRST_COMPLETED")
            if self._count_threads():
                last_seen_worker = time.monotonic()
            elif time.monotonic() > last_seen_worker + _WITHOUT_WORKERS_SECONDS:
                raise TabularMarkError(
                    "The Dask cluster has had no worker for five minutes. Start some, or unset `dask`."
                )

    def result(self, future: Any) -> Any:
        """Waits for a job, and returns its result or raises its error."""
        from distributed import KilledWorker

        while True:
            self.first_ended([future])
            try:
                outcome = future.result(_LOOK_SECONDS)  # if its worker dies now, the job is under way again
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
            return _result_of(outcome)

    def close(self) -> None:
        self.work.release()


class Cluster(Runner):
    """A runner on a Dask cluster. It connects when it is first given work."""

    is_remote = True

    def __init__(self, address: str, stack: ExitStack, scratch: Path) -> None:
        """`address` is a scheduler's, or "local" for a cluster on this machine. `stack` ends the connection."""
        super().__init__(scratch, report_progress)
        self._address = address
        self._stack = stack

    @cached_property
    def _client(self) -> Any:
        try:
            import dask
            from distributed import Client, LocalCluster
        except ImportError:
            raise TabularMarkError("The `dask` setting needs TabularMark's `dask` extra. Install it.") from None
        self._stack.enter_context(dask.config.set(_DASK_SETTINGS))
        scheduler: Any = self._address
        if self._address == "local":
            local_cluster = LocalCluster(
                **ON_LOOPBACK,
                env={VARIABLE: ""},  # workers do not get the master key
                local_directory=self.scratch,
                silence_logs=logging.CRITICAL,
                preload=[_IGNORE_CTRL_C],
            )
            scheduler = self._stack.enter_context(local_cluster)
        try:
            return self._stack.enter_context(Client(scheduler, set_as_default=False))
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
        """Spreads the items into groups and works on each, by Dask's own shuffle from worker to worker.

        Only the groups' results come to this machine.
        """
        workers = _Workers(self._client, stage, work)
        import dask.dataframe

        self.progress(stage, 0, groups)
        jobs = [pickle.dumps(item) for item in items]
        frames = dask.dataframe.from_map(
            partial(_spread, pickle.dumps(spread)), jobs, meta=_as_frame([]), label="spreading"
        )
        shuffled = self._client.compute(frames.shuffle("group", npartitions=groups, shuffle_method="p2p").to_delayed())
        futures = [self._client.submit(_work_on_groups, workers.work, frame, key=workers.key()) for frame in shuffled]
        del shuffled  # so that workers can drop each frame when they are done with it
        results = []
        for done, future in enumerate(futures, 1):
            results += workers.result(future)
            self.progress(stage, done, groups)
        return results


@contextmanager
def runner_at(address: str | None, scratch: Path) -> Iterator[Runner]:
    """Yields the runner for the `dask` setting, `address`. Without one, jobs run on this machine's threads."""
    with ExitStack() as stack:
        yield Cluster(address, stack, scratch) if address else Runner(scratch, report_progress)
