"""The flow run that the caller is in."""

import logging
from contextlib import suppress

import httpx
from prefect.client.orchestration import get_client
from prefect.context import FlowRunContext
from prefect.logging.loggers import flow_run_logger
from prefect.runtime import flow_run


def run_id() -> str:
    return str(flow_run.id)


def is_retry() -> bool:
    return bool(flow_run.run_count > 1)


def was_started_by_event() -> bool:
    """Checks whether an automation started the run, in which case no one is looking at it."""
    context = FlowRunContext.get()
    creator = context.flow_run.created_by if context and context.flow_run else None
    return creator is not None and creator.type == "AUTOMATION"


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
