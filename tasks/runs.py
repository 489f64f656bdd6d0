"""The runs on the Prefect server: those that wait, and those whose process is gone."""

import time
from collections.abc import Collection
from datetime import UTC, datetime
from uuid import UUID

from prefect.client.orchestration import SyncPrefectClient, get_client
from prefect.client.schemas import filters
from prefect.client.schemas.objects import FlowRun, StateType
from prefect.client.schemas.sorting import FlowRunSort
from prefect.states import Cancelled, Crashed

from tabularmark.folder import WorkspaceFolder
from tabularmark.vault.upkeep import SILENCE_SECONDS

_PAGE_SIZE = 200  # the most that the server returns
_UNDER_WAY = (StateType.PENDING, StateType.RUNNING, StateType.CANCELLING)
_CRASH_MESSAGE = (
    "Its process is gone: it was killed, or its machine went down. A suspect is taken up by another run. "
    "For a release, Retry makes the copies that are missing."
)


def runs_in(
    client: SyncPrefectClient, states: Collection[StateType], flows: Collection[str], tag: str | None = None
) -> list[FlowRun]:
    """Returns the runs of these flows in these states, newest first, without those that are not due yet.

    A `tag` keeps to the deployments of one workspace.
    """
    run_filter = filters.FlowRunFilter(
        state=filters.FlowRunFilterState(type=filters.FlowRunFilterStateType(any_=list(states))),
        expected_start_time=filters.FlowRunFilterExpectedStartTime(before_=datetime.now(UTC)),
    )
    flow_filter = filters.FlowFilter(name=filters.FlowFilterName(any_=list(flows)))
    deployment_filter = filters.DeploymentFilter(tags=filters.DeploymentFilterTags(all_=[tag])) if tag else None
    runs: list[FlowRun] = []
    while True:
        page = client.read_flow_runs(
            flow_filter=flow_filter,
            deployment_filter=deployment_filter,
            flow_run_filter=run_filter,
            sort=FlowRunSort.EXPECTED_START_TIME_DESC,
            limit=_PAGE_SIZE,
            offset=len(runs),
        )
        runs += page
        if len(page) < _PAGE_SIZE:
            return runs


def drop_backlog(workspace: WorkspaceFolder) -> None:
    """Deletes all but the newest of the runs that a schedule piled up while no one started them.

    They would all do the same.
    """
    with get_client(sync_client=True) as client:
        kept = []
        for run in runs_in(client, [StateType.SCHEDULED], ["release", "watch"], workspace.settings.name):
            if not run.auto_scheduled:
                continue
            work = (run.deployment_id, run.parameters)
            if work in kept:
                client.delete_flow_run(run.id)
            else:
                kept.append(work)


def _was_cancelled(client: SyncPrefectClient, attempt: str) -> bool:
    """Checks whether someone asked for a run to be cancelled, and it was.

    A runner that shuts down cancels its runs too, but skips the state Cancelling.
    """
    last_two = sorted(client.read_flow_run_states(UUID(attempt)), key=lambda state: state.timestamp)[-2:]
    return [state.type for state in last_two] == [StateType.CANCELLING, StateType.CANCELLED]


def _may_be_dead(workspace: WorkspaceFolder, run: FlowRun) -> bool:
    """Checks whether a run of this workspace has had the time to give its first sign of life.

    A run that is pending on a work pool never has, since finding a machine for it may take any time.
    """
    is_ours = workspace.settings.name in run.tags or run.parameters.get("folder") == str(workspace.root)
    if not is_ours or run.state is None or (run.state.is_pending() and run.work_pool_id):
        return False
    return time.time() - run.state.timestamp.timestamp() > SILENCE_SECONDS


def settle_runs(workspace: WorkspaceFolder) -> None:
    """Makes Prefect and the vault agree: a run that is silent has ended, and one that was cancelled has not died."""
    with get_client(sync_client=True) as client:
        attempts = workspace.vault.attempts.all()
        for run in runs_in(client, _UNDER_WAY, ["release", "investigate"]):
            _, is_alive = attempts.get(str(run.id), (None, False))
            if not is_alive and _may_be_dead(workspace, run):
                is_cancelling = run.state_type == StateType.CANCELLING
                client.set_flow_run_state(run.id, Cancelled() if is_cancelling else Crashed(message=_CRASH_MESSAGE))
        for attempt in attempts:
            if _was_cancelled(client, attempt):
                workspace.vault.attempts.end(attempt)
