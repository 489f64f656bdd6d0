"""Writing copies as tasks, on threads or on Dask."""

import sys
from collections.abc import Iterable
from typing import Any

from prefect import Flow
from prefect.context import FlowRunContext
from prefect.futures import as_completed
from prefect.runtime import task_run
from prefect.task_runners import TaskRunner, ThreadPoolTaskRunner

from tabularmark.errors import RETRY_DELAYS
from tabularmark.publishing.delivering import Ended
from tabularmark.publishing.jobs import Job, Written
from tabularmark.settings import Settings
from tabularmark_core.errors import TabularMarkError
from tasks.boundary import as_task


def write_copies(label: str, job: Job) -> list[Written]:
    return job.run(last_try=task_run.run_count > len(RETRY_DELAYS))


_write_copies = as_task(write_copies, "write {label}", retry=True)


def _on_dask(address: str) -> TaskRunner[Any]:
    try:
        from cloudpickle import register_pickle_by_value
        from prefect_dask import DaskTaskRunner
    except ImportError:
        raise TabularMarkError("The `dask` setting needs TabularMark's `dask` extra. Install it.") from None
    register_pickle_by_value(sys.modules["tasks"])  # on a worker, a module of that name may be the user's
    local = {"cluster_kwargs": {"host": "127.0.0.1", "dashboard_address": None}}
    runner: TaskRunner[Any] = DaskTaskRunner(**local if address == "local" else {"address": address})
    return runner


def _without_flow_code() -> FlowRunContext:
    """Prefect sends a worker the flow around each task. An empty one stands in, so the worker imports no `flows`."""
    context = FlowRunContext.get()
    assert context is not None and context.flow is not None
    return context.model_copy(update={"flow": Flow(lambda: None, name=context.flow.name)})


def as_tasks(rounds: Iterable[list[Job]], settings: Settings) -> Ended:
    with _on_dask(settings.dask) if settings.dask else ThreadPoolTaskRunner(max_workers=settings.uploads) as runner:
        for jobs in rounds:
            with _without_flow_code():
                running = {runner.submit(_write_copies, {"label": job.label, "job": job}): job for job in jobs}
            for future in as_completed(list(running)):
                yield running[future], future.result
