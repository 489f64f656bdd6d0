"""A workspace's deployments, which are the same under `serve` and on a work pool."""

from typing import Any

from prefect import Flow
from prefect.client.orchestration import get_client
from prefect.client.schemas.filters import DeploymentFilter, DeploymentFilterTags
from prefect.deployments.runner import RunnerDeployment
from prefect.events import DeploymentEventTrigger
from prefect.schedules import Cron, Interval
from prefect.types.entrypoint import EntrypointType

from flows.investigation import investigate
from flows.release import release
from flows.watcher import watch
from tabularmark.folder import WorkspaceFolder
from tabularmark_core.errors import TabularMarkError
from tasks.watching import EVENT, resource_prefix

_WATCH_SECONDS = 60
_ENTRY_POINTS = "tabularmark_cli.entry_points"
_RELEASE_ENTRY_POINTS = (f"{_ENTRY_POINTS}.release", "flows.release.release")  # deployments under either are ours


def deployments_of(workspace: WorkspaceFolder, folder: str, pool: str | None = None) -> list[RunnerDeployment]:
    """`folder` is where the processes that run them find the workspace."""
    name = workspace.settings.name

    def deployment(flow: Flow[..., Any], title: str, parameters: dict[str, str], **options: Any) -> RunnerDeployment:
        made = RunnerDeployment.from_flow(
            flow,
            title,
            parameters={"folder": folder, **parameters},
            tags=[name],
            work_pool_name=pool,
            entrypoint_type=EntrypointType.MODULE_PATH,
            **options,
        )
        made.entrypoint = f"{_ENTRY_POINTS}.{flow.name}"
        return made

    trigger = DeploymentEventTrigger(
        name=f"{name}: investigate dropped suspects",
        expect={EVENT},
        match={"prefect.resource.id": f"{resource_prefix(workspace)}*"},
        parameters={"suspect": "{{ event.payload.uri }}"},
    )
    found = [deployment(investigate, name, {}, triggers=[trigger])]
    for dataset in map(workspace.dataset, workspace.dataset_names()):
        when = dataset.settings.schedule
        schedules = [Cron(when.cron, timezone=when.timezone)] if when else []
        found.append(deployment(release, f"{name}-{dataset.name}", {"dataset": dataset.name}, schedules=schedules))
    if pool is not None:
        found.append(deployment(watch, name, {}, schedules=[Interval(_WATCH_SECONDS)]))
    return found


def remove_others(workspace: WorkspaceFolder, kept: list[RunnerDeployment]) -> None:
    """Deletes the deployments of datasets that are gone, whose schedules would otherwise go on."""
    names, ours = {deployment.name for deployment in kept}, DeploymentFilterTags(all_=[workspace.settings.name])
    with get_client(sync_client=True) as client:
        for deployment in client.read_deployments(deployment_filter=DeploymentFilter(tags=ours)):
            if deployment.entrypoint in _RELEASE_ENTRY_POINTS and deployment.name not in names:
                client.delete_deployment(deployment.id)


def apply_to_pool(workspace: WorkspaceFolder, pool: str, folder: str) -> list[str]:
    with get_client(sync_client=True) as client:
        if pool not in {known.name for known in client.read_work_pools()}:
            raise TabularMarkError(f'There is no work pool "{pool}". Make one with `prefect work-pool create`.')
    deployments = deployments_of(workspace, folder, pool)
    for deployment in deployments:
        deployment.apply(_sync=True)  # type: ignore[call-arg]
    remove_others(workspace, deployments)
    return [deployment.full_name for deployment in deployments]
