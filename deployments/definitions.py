"""A workspace's deployments, which are the same under `serve` and on a work pool."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from datetime import timedelta
from functools import partial
from http import HTTPStatus
from typing import Any

import httpx
from prefect import Flow
from prefect.client.orchestration import SyncPrefectClient, get_client
from prefect.client.schemas.schedules import IntervalSchedule
from prefect.deployments.runner import DeploymentApplyError, RunnerDeployment
from prefect.events import DeploymentEventTrigger
from prefect.exceptions import ObjectNotFound, PrefectHTTPStatusError
from prefect.settings import get_current_settings
from prefect.types.entrypoint import EntrypointType

from flows.investigation import investigate
from flows.release import release
from flows.watcher import watch
from tabularmark.folder import WorkspaceFolder
from tabularmark.vault.pages import UI
from tabularmark_core.errors import TabularMarkError
from tasks.artifacts import show_status
from tasks.investigation import DROP_EVENT, resource_prefix
from tasks.schedules import Timing, deployments_of, give_schedule, timing_of

_WATCH_SECONDS = 60  # between runs of the watcher on a work pool
_ENTRY_POINTS = "tabularmark_cli.entry_points"
_RELEASE_ENTRY_POINTS = (f"{_ENTRY_POINTS}.release", "flows.release.release")  # deployments under either are ours


@dataclass(frozen=True)
class Applied:
    """The deployments that the server now has, and the datasets for which that failed."""

    names: list[str]  # each is FLOW/DEPLOYMENT
    faults: dict[str, str]  # by dataset, why it has no deployment or keeps its earlier one


def release_deployment(workspace: WorkspaceFolder, dataset: str) -> str:
    """Returns the name of the deployment that publishes a dataset."""
    name = f"{workspace.settings.name}-{dataset}"
    return f"{name}." if name.endswith(".py") else name  # Prefect would cut that ending off


def _ui_address() -> str:
    """Returns the address of the Prefect UI, without any login in it."""
    return str(httpx.URL(get_current_settings().ui_url or "").copy_with(userinfo=b"")).rstrip("/")


def _deployment(
    workspace: WorkspaceFolder, folder: str, pool: str | None, flow: Flow[..., Any], name: str, **options: Any
) -> RunnerDeployment:
    status = f"[Status: what has leaked, what is late, and who has what]({workspace.vault.pages.status_address()})"
    deployment = RunnerDeployment.from_flow(
        flow,
        name,
        parameters={"folder": folder, **options.pop("parameters", {})},
        tags=[workspace.settings.name],
        description=f"{status}\n\n{flow.description}",
        work_pool_name=pool,
        entrypoint_type=EntrypointType.MODULE_PATH,
        **options,
    )
    deployment.entrypoint = f"{_ENTRY_POINTS}.{flow.name}"
    deployment.model_fields_set.discard("schedules")  # so the server keeps those that it has
    return deployment


def _keep_what_people_set(client: SyncPrefectClient, deployment: RunnerDeployment) -> None:
    """Gives a deployment the tags that were added to it on the server, and leaves it paused if it is.

    The first version, which had other entry points, paused its deployments whenever it stopped. That does not count.
    """
    deployment.paused = False
    with suppress(ObjectNotFound):
        found = client.read_deployment_by_name(deployment.full_name)
        deployment.paused = found.paused and found.entrypoint == deployment.entrypoint
        deployment.tags = list(dict.fromkeys([*deployment.tags, *found.tags]))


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
    with get_client(sync_client=True) as client:
        for deployment in deployments_of(workspace, client):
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
    workspace.vault.pages.put(UI, _ui_address())
    show_status(workspace)

    def apply(flow: Flow[..., Any], title: str, timing: Timing | None = None, **options: Any) -> None:
        deployment = _deployment(workspace, folder, pool, flow, title, **options)
        try:
            with get_client(sync_client=True) as client:
                _keep_what_people_set(client, deployment)
                give_schedule(workspace, client, register(deployment), timing)
        except DeploymentApplyError as error:
            raise error.__cause__ or error from None
        applied.names.append(f"{flow.name}/{title}")

    apply(investigate, name, triggers=[_drop_trigger(workspace)])
    for dataset in workspace.dataset_names():
        try:
            schedule = workspace.dataset(dataset).settings.schedule
            timing = timing_of(schedule) if schedule else None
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
