"""The steps of the watcher."""

from prefect.client.orchestration import get_client
from prefect.client.schemas import filters
from prefect.client.schemas.objects import StateType
from prefect.events import Event, Resource

from tabularmark.alerts import messages
from tabularmark.folder import WorkspaceFolder
from tabularmark.investigating.suspects import notice_drops
from tabularmark_core.errors import TabularMarkError

EVENT = "tabularmark.suspect.dropped"


def resource_prefix(workspace: WorkspaceFolder) -> str:
    return f"{workspace.settings.name}.suspect."


def look_for_drops(workspace: WorkspaceFolder) -> None:
    try:
        notice_drops(workspace)
    except TabularMarkError as error:
        workspace.vault.outbox.add(messages.about_watching(str(error)))
        raise


def announce(workspace: WorkspaceFolder) -> int:
    """Raises an event for the drops that are next in line, unless runs are already on their way to them."""
    if not (waiting := workspace.vault.drops.waiting(workspace.settings.parallel_runs)):
        return 0
    with get_client(sync_client=True) as client:
        queued = client.read_flow_runs(
            flow_filter=filters.FlowFilter(name=filters.FlowFilterName(any_=["investigate"])),
            deployment_filter=filters.DeploymentFilter(
                name=filters.DeploymentFilterName(any_=[workspace.settings.name])
            ),
            flow_run_filter=filters.FlowRunFilter(
                state=filters.FlowRunFilterState(type=filters.FlowRunFilterStateType(any_=[StateType.SCHEDULED]))
            ),
        )
        if not (waiting := waiting[len(queued) :]):
            return 0
        events = [
            Event(
                event=EVENT,
                resource=Resource(
                    {"prefect.resource.id": resource_prefix(workspace) + drop.id, "prefect.resource.name": drop.label}
                ),
                payload={"uri": drop.reference},
            )
            for drop in waiting
        ]
        # Unlike `emit_event`, this fails when the server is down.
        client.request("POST", "/events", json=[event.model_dump(mode="json") for event in events])
    workspace.vault.drops.mark_announced(waiting)
    return len(waiting)
