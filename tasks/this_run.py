"""The flow run that the caller is in."""

import logging
from collections import deque
from collections.abc import Iterator
from contextlib import contextmanager, suppress

import httpx
from prefect.client.orchestration import get_client
from prefect.context import FlowRunContext
from prefect.logging.loggers import flow_run_logger
from prefect.runtime import flow_run

from tabularmark_core.errors import explain

_PREFECTS_REPEATS = (
    "Encountered exception during execution",
    "Task run failed with",
    "Finished in state Failed",
    "Engine execution exited with unexpected exception",
)
# Prefect logs the end of a run after its function has returned, so the last ones are remembered.
_runs_that_log_their_errors = deque[str](maxlen=100)


def run_id() -> str:
    return str(flow_run.id)


def is_retry() -> bool:
    return bool(flow_run.run_count > 1)


def was_started_by_event() -> bool:
    """Checks whether an automation started the run, in which case no one is looking at it."""
    context = FlowRunContext.get()
    creator = context.flow_run.created_by if context and context.flow_run else None
    return creator is not None and creator.type == "AUTOMATION"


def parameter(name: str, given: str | None) -> str | None:
    """Returns a parameter as it was given, or else the deployment's default.

    The UI's schedule form saves null for each parameter that was left alone, which would hide that default.
    """
    context = FlowRunContext.get()
    if given or not (context and context.flow_run and context.flow_run.deployment_id):
        return given
    with get_client(sync_client=True) as client:
        default: str | None = client.read_deployment(context.flow_run.deployment_id).parameters.get(name)
    return default


def _is_news(record: logging.LogRecord) -> bool:
    """Says whether a record is anything but Prefect's own repeat of one of our errors."""
    is_a_repeat = str(record.msg).startswith(_PREFECTS_REPEATS)
    context = FlowRunContext.get()
    run = getattr(record, "flow_run_id", None) or (context and context.flow_run and context.flow_run.id)
    return not (is_a_repeat and str(run) in _runs_that_log_their_errors)


@contextmanager
def errors_logged_once() -> Iterator[None]:
    """Logs an error as one line. Prefect would log it several times for the task and the flow, with tracebacks."""
    _runs_that_log_their_errors.append(run_id())
    for name in ("prefect.flow_runs", "prefect.task_runs"):
        logging.getLogger(name).addFilter(_is_news)  # it is added only once
    try:
        yield
    except Exception as error:
        log(str(explain(error)), logging.ERROR)
        raise


def log(line: str, level: int = logging.INFO) -> None:
    """Writes a line to the flow run's own log, even from within a task."""
    context = FlowRunContext.get()
    if context and context.flow_run:
        flow_run_logger(context.flow_run, context.flow).log(level, "%s", line)


def rename(name: str) -> None:
    """Renames the run, as the list of runs shows that name.

    Its state keeps the name that Prefect gave it, on which filters and automations go.
    """
    with suppress(httpx.HTTPError), get_client(sync_client=True) as client:  # a name is not worth a failed run
        client.set_flow_run_name(flow_run.id, name)
