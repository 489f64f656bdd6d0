"""The schedule that a dataset's settings give its deployment, and what an operator has since made of it in Prefect.

Ours is known by its slug, which follows from the setting. An operator may pause, edit or delete it, and that stands
until the setting itself changes. Schedules that they add are never touched.
"""

import hashlib
from uuid import UUID

from prefect.client.orchestration import SyncPrefectClient, get_client
from prefect.client.schemas.actions import DeploymentScheduleCreate
from prefect.client.schemas.filters import DeploymentFilter, DeploymentFilterTags
from prefect.client.schemas.responses import DeploymentResponse
from prefect.client.schemas.schedules import CronSchedule, IntervalSchedule

from tabularmark.folder import WorkspaceFolder
from tabularmark.overdue import schedule_set_aside
from tabularmark.settings import Schedule

Timing = CronSchedule | IntervalSchedule

_OURS = "settings-"  # how the slug of a schedule from the settings starts


def timing_of(schedule: Schedule) -> CronSchedule:
    return CronSchedule(cron=schedule.cron, timezone=schedule.timezone)


def _slug(timing: object) -> str | None:
    """Returns the slug that the settings give a schedule with these times, or None for a kind that they never make."""
    if isinstance(timing, CronSchedule):
        times = f"{timing.cron} {timing.timezone}"
    elif isinstance(timing, IntervalSchedule):
        times = f"{timing.interval.total_seconds():g}"
    else:
        return None
    return _OURS + hashlib.sha256(times.encode()).hexdigest()[:8]


def _given_to(deployment: UUID, slug: str = "") -> str:
    """Returns the name of the moment at which a deployment was given the schedule with this slug."""
    return f"deployment {deployment} was given {slug}"


def was_given(workspace: WorkspaceFolder, deployment: UUID, timing: Timing) -> bool:
    """Says whether a deployment has been given this schedule, whatever an operator has done with it since."""
    return _given_to(deployment, _slug(timing) or "") in workspace.vault.moments.all()


def give_schedule(
    workspace: WorkspaceFolder, client: SyncPrefectClient, deployment: UUID, wanted: Timing | None
) -> None:
    """Gives a deployment the wanted schedule, unless it has had it, and deletes those of earlier settings."""
    if wanted and was_given(workspace, deployment, wanted):
        return
    slug = _slug(wanted)
    is_there = False
    for entry in sorted(client.read_deployment_schedules(deployment), key=lambda entry: entry.slug != slug):
        is_from_before_slugs = not entry.slug and not entry.parameters and _slug(entry.schedule) == slug
        if slug and entry.slug == slug:
            is_there = True
        elif slug and is_from_before_slugs and not is_there:
            client.update_deployment_schedule(deployment, entry.id, slug=slug)
            is_there = True
        elif (entry.slug or "").startswith(_OURS):
            client.delete_deployment_schedule(deployment, entry.id)
    if wanted and not is_there:
        client.create_deployment_schedules(deployment, [DeploymentScheduleCreate(schedule=wanted, slug=slug)])
    moments = workspace.vault.moments
    moments.forget([name for name in moments.all() if name.startswith(_given_to(deployment))])
    if slug:
        moments.note(_given_to(deployment, slug))


def runs_as_set(deployment: DeploymentResponse, timing: Timing) -> bool:
    """Says whether a deployment has a schedule with these times, and neither it nor that is paused."""
    return not deployment.paused and any(
        entry.active and _slug(entry.schedule) == _slug(timing) for entry in deployment.schedules
    )


def deployments_of(workspace: WorkspaceFolder, client: SyncPrefectClient) -> list[DeploymentResponse]:
    """Returns all the deployments that have the workspace's tag."""
    of_workspace = DeploymentFilter(tags=DeploymentFilterTags(all_=[workspace.settings.name]))
    deployments: list[DeploymentResponse] = []
    while page := client.read_deployments(deployment_filter=of_workspace, offset=len(deployments)):
        deployments += page
    return deployments


def note_schedules_set_aside(workspace: WorkspaceFolder) -> None:
    """Records in the vault which datasets' schedules an operator has paused, edited or deleted. Those are not late."""
    schedules, _ = workspace.schedules()
    if not schedules:
        return
    with get_client(sync_client=True) as client:
        by_dataset = {entry.parameters.get("dataset"): entry for entry in deployments_of(workspace, client)}
    moments = workspace.vault.moments
    known = moments.all()
    for dataset, schedule in schedules.items():
        deployment = by_dataset.get(dataset)
        timing = timing_of(schedule)
        moment = schedule_set_aside(dataset)
        if deployment and was_given(workspace, deployment.id, timing) and not runs_as_set(deployment, timing):
            if moment not in known:
                moments.note(moment)
        elif moment in known:
            moments.forget([moment])
