"""The tasks of the investigation flow, and the events that start its runs."""

import logging
import time

from prefect.client.orchestration import get_client
from prefect.client.schemas.objects import FlowRun, StateType
from prefect.events import Event, Resource

from tabularmark.alerts import messages
from tabularmark.folder import WorkspaceFolder
from tabularmark.investigating import drops
from tabularmark.overdue import PATIENCE_SECONDS
from tabularmark.storage.snapshot import Snapshot
from tabularmark.vault.audit import timestamp
from tabularmark.vault.findings import LEASE_SECONDS, Drop, Investigation
from tabularmark_core.running.runner import Runner
from tasks import artifacts, this_run
from tasks.boundary import step
from tasks.runs import runs_in

DROP_EVENT = "tabularmark.suspect.dropped"
# By a run's state, how long it may take to claim its drop. After that it may be stranded, and another is asked for.
_SECONDS_TO_CLAIM = {
    StateType.SCHEDULED: PATIENCE_SECONDS,
    StateType.PENDING: PATIENCE_SECONDS,
    StateType.RUNNING: LEASE_SECONDS,
}


@step("trace {drop.label}")
def trace_suspect(workspace: WorkspaceFolder, drop: Drop, taken: Snapshot, runner: Runner) -> Investigation:
    return drops.examine(workspace, drop, taken, runner)


@step("record {drop.label}", retry=True)
def record(workspace: WorkspaceFolder, drop: Drop, result: Investigation) -> Investigation:
    return drops.close(workspace, drop, result)


def show(workspace: WorkspaceFolder, label: str, result: Investigation, is_new: bool) -> None:
    """Shows a result in the run's name, log and artifacts. Unless it `is_new`, the same content had it before."""
    if not is_new:
        this_run.log(f"This is what was found at {timestamp(result.created)}, in {result.file}.")
    outcome = result.outcome if is_new else f"{result.outcome}, as before"
    this_run.rename(f"investigate {label}: {outcome}")
    alert = messages.about_investigation(result, workspace.vault.buyers.titles())
    level = logging.WARNING if result.verdict in ("traced", "failed") else logging.INFO
    for line in alert.body.splitlines():
        if line != result.error:  # the run logs that as it fails
            this_run.log(line, level)
    artifacts.finding(workspace, result)


def resource_prefix(workspace: WorkspaceFolder) -> str:
    """Returns how the resource ids in this workspace's events begin. Its trigger matches on that."""
    return f"{workspace.settings.name}.suspect."


def _may_yet_claim(run: FlowRun) -> bool:
    """Checks whether a run is still within the time that its state allows it for claiming its drop."""
    assert run.state is not None
    since = run.expected_start_time if run.state.is_scheduled() and run.expected_start_time else run.state.timestamp
    return time.time() - since.timestamp() < _SECONDS_TO_CLAIM[run.state.type]


def _event(workspace: WorkspaceFolder, drop: Drop) -> Event:
    resource = {"prefect.resource.id": resource_prefix(workspace) + drop.id, "prefect.resource.name": drop.label}
    return Event(event=DROP_EVENT, resource=Resource(resource), payload={"uri": drop.reference})


def announce(workspace: WorkspaceFolder) -> None:
    """Raises an event for each drop that is next in line, unless a run is already on its way to it."""
    waiting = workspace.vault.drops.waiting(workspace.settings.parallel_runs)
    if not waiting:
        return
    with get_client(sync_client=True) as client:
        runs = runs_in(client, list(_SECONDS_TO_CLAIM), ["investigate"], workspace.settings.name)
        spoken_for = [run.parameters.get("suspect") for run in runs if _may_yet_claim(run)]
        events = [_event(workspace, drop) for drop in waiting if drop.reference not in spoken_for]
        if events:
            # Unlike `emit_event`, this fails when the server is down.
            client.request("POST", "/events", json=[event.model_dump(mode="json") for event in events])
    workspace.vault.drops.mark_announced(waiting)
