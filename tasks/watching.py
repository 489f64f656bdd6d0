"""The events that start investigations."""

from datetime import UTC, datetime, timedelta

from prefect.client.orchestration import get_client
from prefect.client.schemas.objects import StateType
from prefect.events import Event, Resource

from tabularmark.folder import WorkspaceFolder
from tabularmark.overdue import PATIENCE_SECONDS
from tabularmark.vault.drops import Drop
from tasks.runs import runs_in

EVENT = "tabularmark.suspect.dropped"


def resource_prefix(workspace: WorkspaceFolder) -> str:
    return f"{workspace.settings.name}.suspect."


def _event(workspace: WorkspaceFolder, drop: Drop) -> Event:
    resource = {"prefect.resource.id": resource_prefix(workspace) + drop.id, "prefect.resource.name": drop.label}
    return Event(event=EVENT, resource=Resource(resource), payload={"uri": drop.reference})


def announce(workspace: WorkspaceFolder) -> None:
    """Raises an event for each drop that is next in line, unless a run is already on its way to it."""
    if not (waiting := workspace.vault.drops.waiting(workspace.settings.parallel_runs)):
        return
    with get_client(sync_client=True) as client:
        coming = runs_in(client, [StateType.SCHEDULED, StateType.PENDING], ["investigate"], workspace.settings.name)
        since = datetime.now(UTC) - timedelta(seconds=PATIENCE_SECONDS)  # an older run may be stranded
        named = [run.parameters.get("suspect") for run in coming if (run.expected_start_time or since) > since]
        if events := [_event(workspace, drop) for drop in waiting if drop.reference not in named]:
            # Unlike `emit_event`, this fails when the server is down.
            client.request("POST", "/events", json=[event.model_dump(mode="json") for event in events])
    workspace.vault.drops.mark_announced(waiting)
