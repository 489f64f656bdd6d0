"""The runs that wait on the Prefect server."""

from datetime import UTC, datetime, timedelta

from prefect.client.orchestration import SyncPrefectClient, get_client
from prefect.client.schemas import filters
from prefect.client.schemas.objects import FlowRun, StateType
from prefect.client.schemas.sorting import FlowRunSort

from tabularmark.folder import WorkspaceFolder

_PAGE = 200  # the most that the server returns


def due_runs(
    client: SyncPrefectClient,
    deployments: filters.DeploymentFilter,
    flow: str,
    within: timedelta | None = None,
    skip: int = 0,
) -> list[FlowRun]:
    """Those that are due and have not started, newest first. `within` leaves out any that fell due longer ago."""
    now = datetime.now(UTC)
    due = filters.FlowRunFilterExpectedStartTime(before_=now, after_=now - within if within else None)
    scheduled = filters.FlowRunFilterState(type=filters.FlowRunFilterStateType(any_=[StateType.SCHEDULED]))
    return client.read_flow_runs(
        flow_filter=filters.FlowFilter(name=filters.FlowFilterName(any_=[flow])),
        deployment_filter=deployments,
        flow_run_filter=filters.FlowRunFilter(state=scheduled, expected_start_time=due),
        sort=FlowRunSort.EXPECTED_START_TIME_DESC,
        limit=_PAGE,
        offset=skip,
    )


def drop_backlog(workspace: WorkspaceFolder) -> None:
    """Of the runs that a schedule piled up while no one started them, keeps the newest. They would all do the same."""
    ours = filters.DeploymentFilter(tags=filters.DeploymentFilterTags(all_=[workspace.settings.name]))
    with get_client(sync_client=True) as client:
        for flow in ("release", "watch"):
            runs: list[FlowRun] = []
            while page := due_runs(client, ours, flow, skip=len(runs)):
                runs += page
            kept = set()
            for run in (run for run in runs if run.auto_scheduled):
                if run.deployment_id in kept:
                    client.delete_flow_run(run.id)
                kept.add(run.deployment_id)
