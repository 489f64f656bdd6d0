"""Keeps a deployment's schedule in step with the settings, and leaves alone those that people make in Prefect."""

import hashlib
from uuid import UUID

from prefect.client.orchestration import SyncPrefectClient
from prefect.client.schemas.actions import DeploymentScheduleCreate
from prefect.client.schemas.schedules import CronSchedule, IntervalSchedule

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
