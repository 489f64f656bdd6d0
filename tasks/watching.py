"""The events that start investigations."""

from prefect.client.orchestration import SyncPrefectClient, get_client
from prefect.client.schemas import filters
from prefect.client.schemas.objects import StateType
from prefect.events import Event, Resource

from tabularmark.folder import WorkspaceFolder
from tabularmark.vault.drops import Drop

EVENT = "tabularmark.suspect.dropped"


def resource_prefix(workspace: WorkspaceFolder) -> str:
    return f"{workspace.settings.name}.suspect."


def _queued_runs(client: SyncPrefectClient, workspace: WorkspaceFolder) -> int:
    scheduled = filters.FlowRunFilterState(type=filters.FlowRunFilterStateType(any_=[StateType.SCHEDULED]))
    runs = client.read_flow_runs(
        flow_filter=filters.FlowFilter(name=filters.FlowFilterName(any_=["investigate"])),
        deployment_filter=filters.DeploymentFilter(name=filters.DeploymentFilterName(any_=[workspace.settings.name])),
        flow_run_filter=filters.FlowRunFilter(state=scheduled),
    )
    return len(runs)


def _event(workspace: WorkspaceFolder, drop: Drop) -> Event:
    resource = {"prefect.resource.id": resource_prefix(workspace) + drop.id, "prefect.resource.name": drop.label}
    return Event(event=EVENT, resource=Resource(resource), payload={"uri": drop.reference})


def announce(workspace: WorkspaceFolder) -> None:
    """Raises an event for the drops that are next in line, unless runs are already on their way to them."""
    if not (waiting := workspace.vault.drops.waiting(workspace.settings.parallel_runs)):
        return
    with get_client(sync_client=True) as client:
        if waiting := waiting[_queued_runs(client, workspace) :]:
            # Unlike `emit_event`, this fails when the server is down.
            client.request(
                "POST", "/events", json=[_event(workspace, drop).model_dump(mode="json") for drop in waiting]
            )
            workspace.vault.drops.mark_announced(waiting)
