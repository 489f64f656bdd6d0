"""The events that start investigations."""

from datetime import timedelta

from prefect.client.orchestration import SyncPrefectClient, get_client
from prefect.client.schemas import filters
from prefect.events import Event, Resource

from tabularmark.folder import WorkspaceFolder
from tabularmark.vault.drops import Drop
from tasks.runs import due_runs

EVENT = "tabularmark.suspect.dropped"

# A run that has waited longer may never be started, so it no longer counts. Less, and idle runs pile up behind a
# long release; more, and a stranded run holds drops back for longer.
_STARTS_WITHIN = timedelta(minutes=1)


def resource_prefix(workspace: WorkspaceFolder) -> str:
    return f"{workspace.settings.name}.suspect."


def _runs_on_their_way(client: SyncPrefectClient, workspace: WorkspaceFolder) -> int:
    deployment = filters.DeploymentFilter(name=filters.DeploymentFilterName(any_=[workspace.settings.name]))
    return len(due_runs(client, deployment, "investigate", within=_STARTS_WITHIN))


def _event(workspace: WorkspaceFolder, drop: Drop) -> Event:
    resource = {"prefect.resource.id": resource_prefix(workspace) + drop.id, "prefect.resource.name": drop.label}
    return Event(event=EVENT, resource=Resource(resource), payload={"uri": drop.reference})


def announce(workspace: WorkspaceFolder) -> None:
    """Raises an event for the drops that are next in line, unless runs are already on their way to them."""
    if not (waiting := workspace.vault.drops.waiting(workspace.settings.parallel_runs)):
        return
    with get_client(sync_client=True) as client:
        if waiting := waiting[_runs_on_their_way(client, workspace) :]:
            # Unlike `emit_event`, this fails when the server is down.
            client.request(
                "POST", "/events", json=[_event(workspace, drop).model_dump(mode="json") for drop in waiting]
            )
            workspace.vault.drops.mark_announced(waiting)
