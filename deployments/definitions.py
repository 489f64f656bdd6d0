"""A workspace's deployments, which are the same under `serve` and on a work pool.

Each deployment's schedule is kept in step with the settings. Schedules that people make in Prefect are left alone.
"""

import hashlib
from collections.abc import Callable
from dataclasses import dataclass
from datetime import timedelta
from functools import partial
from http import HTTPStatus
from typing import Any
from uuid import UUID

from prefect import Flow
from prefect.client.orchestration import SyncPrefectClient, get_client
from prefect.client.schemas.actions import DeploymentScheduleCreate
from prefect.client.schemas.filters import DeploymentFilter, DeploymentFilterTags
from prefect.client.schemas.responses import DeploymentResponse
from prefect.client.schemas.schedules import CronSchedule, IntervalSchedule
from prefect.deployments.runner import DeploymentApplyError, RunnerDeployment
from prefect.events import DeploymentEventTrigger
from prefect.exceptions import ObjectNotFound, PrefectHTTPStatusError
from prefect.types.entrypoint import EntrypointType

from flows.investigation import investigate
from flows.release import release
from flows.watcher import watch
from tabularmark.folder import WorkspaceFolder
from tabularmark_core.errors import TabularMarkError
from tasks.investigation import DROP_EVENT, resource_prefix

_WATCH_SECONDS = 60  # between runs of the watcher on a work pool
_ENTRY_POINTS = "tabularmark_cli.entry_points"
_RELEASE_ENTRY_POINTS = (f"{_ENTRY_POINTS}.release", "flows.release.release")  # deployments under either are ours

_Timing = CronSchedule | IntervalSchedule


@dataclass(frozen=True)
class Applied:
    """The deployments that the server now has, and the datasets for which that failed."""

    names: list[str]  # each is FLOW/DEPLOYMENT
    faults: dict[str, str]  # by dataset, why it has no deployment or keeps its earlier one


def _slug(timing: object) -> str | None:
    """Returns the slug of a schedule that the settings made, or None for a kind that they never make.

    The slug follows from the times, so a schedule is ours only for as long as no one has edited it.
    """
    if isinstance(timing, CronSchedule):
        times = f"{timing.cron} {timing.timezone}"
    elif isinstance(timing, IntervalSchedule):
        times = f"{timing.interval.total_seconds():g}"
    else:
        return None
    return f"settings-{hashlib.sha256(times.encode()).hexdigest()[:8]}"


def _sync_schedule(client: SyncPrefectClient, deployment: UUID, wanted: _Timing | None) -> None:
    """Gives a deployment the wanted schedule, and deletes any other that the settings made.

    If the wanted one is there already, it stays as it is, paused or not.
    """
    wanted_slug = _slug(wanted)
    is_there = False
    for entry in sorted(client.read_deployment_schedules(deployment), key=lambda entry: entry.slug != wanted_slug):
        slug_of_times = _slug(entry.schedule)
        has_wanted_times = wanted_slug is not None and slug_of_times == wanted_slug
        is_unlabelled = not entry.slug and not entry.parameters  # as versions before 0.2.0 made it
        if has_wanted_times and not is_there and (entry.slug == wanted_slug or is_unlabelled):
            is_there = True
            if entry.slug is None:
                client.update_deployment_schedule(deployment, entry.id, slug=wanted_slug)
        elif slug_of_times and entry.slug == slug_of_times:  # earlier settings made it
            client.delete_deployment_schedule(deployment, entry.id)
        elif wanted_slug and entry.slug == wanted_slug:  # a person has edited it, so it is theirs and frees the slug
            client.update_deployment_schedule(deployment, entry.id, slug=f"edited-{entry.id.hex[:8]}")
    if wanted and not is_there:
        client.create_deployment_schedules(deployment, [DeploymentScheduleCreate(schedule=wanted, slug=wanted_slug)])


def release_deployment(workspace: WorkspaceFolder, dataset: str) -> str:
    """Returns the name of the deployment that publishes a dataset."""
    name = f"{workspace.settings.name}-{dataset}"
    return f"{name}." if name.endswith(".py") else name  # Prefect would cut that ending off


def _deployment(
    workspace: WorkspaceFolder, folder: str, pool: str | None, flow: Flow[..., Any], name: str, **options: Any
) -> RunnerDeployment:
    deployment = RunnerDeployment.from_flow(
        flow,
        name,
        parameters={"folder": folder, **options.pop("parameters", {})},
        tags=[workspace.settings.name],
        work_pool_name=pool,
        entrypoint_type=EntrypointType.MODULE_PATH,
        **options,
    )
    deployment.entrypoint = f"{_ENTRY_POINTS}.{flow.name}"
    deployment.model_fields_set.discard("schedules")  # so the server keeps those that it has
    return deployment


def _is_paused(client: SyncPrefectClient, deployment: RunnerDeployment) -> bool:
    """Checks whether a person has paused the deployment.

    The first version, which had other entry points, paused its deployments whenever it stopped. That does not count.
    """
    try:
        found = client.read_deployment_by_name(deployment.full_name)
    except ObjectNotFound:
        return False
    return found.paused and found.entrypoint == deployment.entrypoint


def _drop_trigger(workspace: WorkspaceFolder) -> DeploymentEventTrigger:
    """Returns the trigger that starts an investigation for each of this workspace's dropped files."""
    return DeploymentEventTrigger(
        name=f"{workspace.settings.name}: investigate dropped suspects",
        expect={DROP_EVENT},
        match={"prefect.resource.id": f"{resource_prefix(workspace)}*"},
        parameters={"suspect": "{{ event.payload.uri }}"},
    )


def _remove_stale_deployments(workspace: WorkspaceFolder) -> None:
    """Deletes the deployments of datasets that are gone, whose schedules would otherwise go on."""
    datasets = workspace.dataset_names()
    of_workspace = DeploymentFilter(tags=DeploymentFilterTags(all_=[workspace.settings.name]))
    with get_client(sync_client=True) as client:
        deployments: list[DeploymentResponse] = []
        while page := client.read_deployments(deployment_filter=of_workspace, offset=len(deployments)):
            deployments += page
        for deployment in deployments:
            if deployment.entrypoint in _RELEASE_ENTRY_POINTS and deployment.parameters.get("dataset") not in datasets:
                client.delete_deployment(deployment.id)


def _is_refusal(error: Exception) -> bool:
    """Checks whether an error refuses one deployment, and is no fault of the server."""
    if isinstance(error, PrefectHTTPStatusError):
        return error.response.status_code == HTTPStatus.UNPROCESSABLE_ENTITY
    return isinstance(error, ValueError)


def apply_deployments(
    workspace: WorkspaceFolder, folder: str, pool: str | None, register: Callable[[RunnerDeployment], Any]
) -> Applied:
    """Creates or updates all of a workspace's deployments. One bad dataset does not stop the others.

    `folder` is where the processes that run them find the workspace. `register` sends a deployment to the server and
    returns its id. Only a work pool gets a deployment of the watcher, since `serve` does that work itself.
    """
    applied = Applied(names=[], faults={})
    name = workspace.settings.name

    def apply(flow: Flow[..., Any], title: str, timing: _Timing | None = None, **options: Any) -> None:
        deployment = _deployment(workspace, folder, pool, flow, title, **options)
        try:
            with get_client(sync_client=True) as client:
                deployment.paused = _is_paused(client, deployment)
                _sync_schedule(client, register(deployment), timing)
        except DeploymentApplyError as error:
            raise error.__cause__ or error from None
        applied.names.append(f"{flow.name}/{title}")

    apply(investigate, name, triggers=[_drop_trigger(workspace)])
    for dataset in workspace.dataset_names():
        try:
            schedule = workspace.dataset(dataset).settings.schedule
            timing = CronSchedule(cron=schedule.cron, timezone=schedule.timezone) if schedule else None
            apply(release, release_deployment(workspace, dataset), timing, parameters={"dataset": dataset})
        except TabularMarkError as error:
            applied.faults[dataset] = str(error)
        except Exception as error:
            if not _is_refusal(error):
                raise
            applied.faults[dataset] = f"Prefect refuses the name or the schedule of {dataset}. Change it."
    if pool is not None:
        apply(watch, name, IntervalSchedule(interval=timedelta(seconds=_WATCH_SECONDS)))
    _remove_stale_deployments(workspace)
    return applied


def apply_to_pool(workspace: WorkspaceFolder, pool: str, folder: str) -> Applied:
    """Puts a workspace's deployments on a work pool, whose workers find the workspace at `folder`."""
    with get_client(sync_client=True) as client:
        try:
            client.read_work_pool(pool)
        except ObjectNotFound:
            raise TabularMarkError(
                f'There is no work pool "{pool}". Make one with `prefect work-pool create`.'
            ) from None
    return apply_deployments(workspace, folder, pool, partial(RunnerDeployment.apply, _sync=True))  # type: ignore[call-arg]
