"""A workspace's deployments, which are the same under `serve` and on a work pool.

Keeps a deployment's schedule in step with the settings, and leaves alone those that people make in Prefect.
"""

import hashlib
from collections.abc import Callable
from dataclasses import dataclass
from datetime import timedelta
from functools import partial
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
from tasks.investigation import EVENT, resource_prefix

Timing = CronSchedule | IntervalSchedule


def _slug(timing: object) -> str | None:
    """It follows from the times, so a schedule is ours only for as long as no one has edited it."""
    if isinstance(timing, CronSchedule):
        times = f"{timing.cron} {timing.timezone}"
    elif isinstance(timing, IntervalSchedule):
        times = f"{timing.interval.total_seconds():g}"
    else:
        return None
    return f"settings-{hashlib.sha256(times.encode()).hexdigest()[:8]}"


def keep_in_step(client: SyncPrefectClient, deployment: UUID, wanted: Timing | None) -> None:
    """One that is there already stays as it is, paused or not."""
    slug, is_there = _slug(wanted), False
    for entry in sorted(client.read_deployment_schedules(deployment), key=lambda entry: entry.slug != slug):
        own = _slug(entry.schedule)
        if slug and own == slug and not is_there and (entry.slug == slug or not (entry.slug or entry.parameters)):
            is_there = True
            if entry.slug is None:  # as versions before 0.2.0 made it
                client.update_deployment_schedule(deployment, entry.id, slug=slug)
        elif own and entry.slug == own:
            client.delete_deployment_schedule(deployment, entry.id)
        elif slug and entry.slug == slug:
            client.update_deployment_schedule(deployment, entry.id, slug=f"edited-{entry.id.hex[:8]}")
    if wanted and not is_there:
        client.create_deployment_schedules(deployment, [DeploymentScheduleCreate(schedule=wanted, slug=slug)])


_WATCH_SECONDS = 60
_ENTRY_POINTS = "tabularmark_cli.entry_points"
_RELEASE_ENTRY_POINTS = (f"{_ENTRY_POINTS}.release", "flows.release.release")  # deployments under either are ours


@dataclass(frozen=True)
class Applied:
    names: list[str]
    faults: dict[str, str]  # by dataset, why it has no deployment or keeps its earlier one


def release_deployment(workspace: WorkspaceFolder, dataset: str) -> str:
    name = f"{workspace.settings.name}-{dataset}"
    return f"{name}." if name.endswith(".py") else name  # Prefect would cut that ending off


def _deployment(
    workspace: WorkspaceFolder, folder: str, pool: str | None, flow: Flow[..., Any], name: str, **options: Any
) -> RunnerDeployment:
    made = RunnerDeployment.from_flow(
        flow,
        name,
        parameters={"folder": folder, **options.pop("parameters", {})},
        tags=[workspace.settings.name],
        work_pool_name=pool,
        entrypoint_type=EntrypointType.MODULE_PATH,
        **options,
    )
    made.entrypoint = f"{_ENTRY_POINTS}.{flow.name}"
    made.model_fields_set.discard("schedules")  # so the server keeps those that it has
    return made


def _is_paused(client: SyncPrefectClient, deployment: RunnerDeployment) -> bool:
    """By a person. The first version, which had other entry points, paused its deployments whenever it stopped."""
    try:
        found = client.read_deployment_by_name(deployment.full_name)
    except ObjectNotFound:
        return False
    return found.paused and found.entrypoint == deployment.entrypoint


def _trigger(workspace: WorkspaceFolder) -> DeploymentEventTrigger:
    return DeploymentEventTrigger(
        name=f"{workspace.settings.name}: investigate dropped suspects",
        expect={EVENT},
        match={"prefect.resource.id": f"{resource_prefix(workspace)}*"},
        parameters={"suspect": "{{ event.payload.uri }}"},
    )


def _remove_others(workspace: WorkspaceFolder) -> None:
    """Deletes the deployments of datasets that are gone, whose schedules would otherwise go on."""
    known = workspace.dataset_names()
    ours = DeploymentFilter(tags=DeploymentFilterTags(all_=[workspace.settings.name]))
    with get_client(sync_client=True) as client:
        found: list[DeploymentResponse] = []
        while page := client.read_deployments(deployment_filter=ours, offset=len(found)):
            found += page
        for deployment in found:
            if deployment.entrypoint in _RELEASE_ENTRY_POINTS and deployment.parameters.get("dataset") not in known:
                client.delete_deployment(deployment.id)


def _is_refusal(error: Exception) -> bool:
    """Of one deployment, and no fault of the server."""
    if isinstance(error, PrefectHTTPStatusError):
        return error.response.status_code == 422
    return isinstance(error, ValueError)


def apply_deployments(
    workspace: WorkspaceFolder, folder: str, pool: str | None, register: Callable[[RunnerDeployment], Any]
) -> Applied:
    """`folder` is where the processes that run them find the workspace, and `register` returns a deployment's id.

    One bad dataset does not stop the others.
    """
    applied, name = Applied([], {}), workspace.settings.name

    def apply(flow: Flow[..., Any], title: str, timing: Timing | None = None, **options: Any) -> None:
        deployment = _deployment(workspace, folder, pool, flow, title, **options)
        try:
            with get_client(sync_client=True) as client:
                deployment.paused = _is_paused(client, deployment)
                keep_in_step(client, register(deployment), timing)
        except DeploymentApplyError as error:
            raise error.__cause__ or error from None
        applied.names.append(f"{flow.name}/{title}")

    apply(investigate, name, triggers=[_trigger(workspace)])
    for dataset in workspace.dataset_names():
        try:
            when = workspace.dataset(dataset).settings.schedule
            timing = CronSchedule(cron=when.cron, timezone=when.timezone) if when else None
            apply(release, release_deployment(workspace, dataset), timing, parameters={"dataset": dataset})
        except TabularMarkError as error:
            applied.faults[dataset] = str(error)
        except Exception as error:
            if not _is_refusal(error):
                raise
            applied.faults[dataset] = f"Prefect refuses the name or the schedule of {dataset}. Change it."
    if pool is not None:
        apply(watch, name, IntervalSchedule(interval=timedelta(seconds=_WATCH_SECONDS)))
    _remove_others(workspace)
    return applied


def apply_to_pool(workspace: WorkspaceFolder, pool: str, folder: str) -> Applied:
    with get_client(sync_client=True) as client:
        try:
            client.read_work_pool(pool)
        except ObjectNotFound:
            raise TabularMarkError(
                f'There is no work pool "{pool}". Make one with `prefect work-pool create`.'
            ) from None
    return apply_deployments(workspace, folder, pool, partial(RunnerDeployment.apply, _sync=True))  # type: ignore[call-arg]
