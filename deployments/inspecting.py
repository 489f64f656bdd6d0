"""Whether the server has a workspace's schedules and trigger, and something that starts their runs."""

import time

from prefect.client.orchestration import SyncPrefectClient, get_client
from prefect.client.schemas.responses import DeploymentResponse
from prefect.client.schemas.schedules import CronSchedule
from prefect.exceptions import ObjectNotFound

from deployments.definitions import release_deployment
from tabularmark.folder import WorkspaceFolder
from tabularmark.settings import Schedule
from tabularmark.vault.audit import timestamp
from tabularmark_core.errors import TabularMarkError
from tasks.investigation import EVENT

_APPLY = "Start `tabularmark serve` anew, or run `tabularmark deploy`."


def _served(client: SyncPrefectClient, name: str) -> DeploymentResponse:
    try:
        deployment = client.read_deployment_by_name(name)
    except ObjectNotFound:
        raise TabularMarkError(f"The server has no deployment {name}. {_APPLY}") from None
    if pool := deployment.work_pool_name:
        if (status := client.read_work_pool(pool).status) != "READY":
            fix = "Resume it." if status == "PAUSED" else "Start a worker."
            raise TabularMarkError(f'The work pool "{pool}" starts no runs. {fix}')
    elif deployment.status != "READY":
        raise TabularMarkError(f"Nothing starts the runs of {name}. Start `tabularmark serve`.")
    return deployment


def schedule(workspace: WorkspaceFolder, dataset: str, wanted: Schedule) -> str:
    with get_client(sync_client=True) as client:
        deployment = _served(client, f"release/{release_deployment(workspace, dataset)}")
    same = [
        entry
        for entry in deployment.schedules
        if isinstance(entry.schedule, CronSchedule)
        and (entry.schedule.cron, entry.schedule.timezone) == (wanted.cron, wanted.timezone)
    ]
    if not same:
        raise TabularMarkError(f"The server has another schedule than the dataset's settings. {_APPLY}")
    if deployment.paused or not any(entry.active for entry in same):
        raise TabularMarkError(f"It is paused. Resume {deployment.name} in the Prefect UI.")
    return f"next at {timestamp(wanted.next_after(time.time()))}"


def trigger(workspace: WorkspaceFolder) -> str:
    with get_client(sync_client=True) as client:
        deployment = _served(client, f"investigate/{workspace.settings.name}")
        automations = client.read_resource_related_automations(f"prefect.deployment.{deployment.id}")
    if not any(each.enabled and EVENT in getattr(each.trigger, "expect", ()) for each in automations):
        raise TabularMarkError(f"The automation that starts investigations is missing or switched off. {_APPLY}")
    return "a dropped file starts an investigation"
