"""Checks that the server has a workspace's schedules and trigger, and that something starts their runs."""

import time

from prefect.client.orchestration import SyncPrefectClient, get_client
from prefect.client.schemas.responses import DeploymentResponse
from prefect.exceptions import ObjectNotFound

from deployments.definitions import release_deployment
from tabularmark.folder import WorkspaceFolder
from tabularmark.settings import Schedule
from tabularmark.vault.audit import timestamp
from tabularmark_core.errors import TabularMarkError
from tasks.investigation import DROP_EVENT
from tasks.schedules import runs_as_set, timing_of, was_given

_HOW_TO_APPLY = "Start `tabularmark serve` anew, or run `tabularmark deploy`."


def _served_deployment(client: SyncPrefectClient, name: str) -> DeploymentResponse:
    """Returns the deployment FLOW/NAME. Raises if it is missing, or if no worker or `serve` starts its runs."""
    try:
        deployment = client.read_deployment_by_name(name)
    except ObjectNotFound:
        raise TabularMarkError(f"The server has no deployment {name}. {_HOW_TO_APPLY}") from None
    if pool := deployment.work_pool_name:
        status = client.read_work_pool(pool).status
        if status != "READY":
            fix = "Resume it." if status == "PAUSED" else "Start a worker."
            raise TabularMarkError(f'The work pool "{pool}" starts no runs. {fix}')
    elif deployment.status != "READY":
        raise TabularMarkError(f"Nothing starts the runs of {name}. Start `tabularmark serve`.")
    return deployment


def check_schedule(workspace: WorkspaceFolder, dataset: str, wanted: Schedule) -> str:
    """Checks that the server has a dataset's schedule and that it is not paused, and says when it fires next."""
    with get_client(sync_client=True) as client:
        deployment = _served_deployment(client, f"release/{release_deployment(workspace, dataset)}")
    timing = timing_of(wanted)
    if runs_as_set(deployment, timing):
        return f"next at {timestamp(wanted.next_after(time.time()))}"
    if not was_given(workspace, deployment.id, timing):
        raise TabularMarkError(f"The server has another schedule than the dataset's settings. {_HOW_TO_APPLY}")
    if not deployment.schedules:
        raise TabularMarkError(f"It was deleted. Add one to {deployment.name} in the Prefect UI, or change `schedule`.")
    if deployment.paused or not any(entry.active for entry in deployment.schedules):
        raise TabularMarkError(f"It is paused. Resume {deployment.name} in the Prefect UI.")
    return "it runs as it was set in the Prefect UI, until `schedule` changes"


def check_trigger(workspace: WorkspaceFolder) -> str:
    """Checks that the event of a dropped file starts an investigation."""
    with get_client(sync_client=True) as client:
        deployment = _served_deployment(client, f"investigate/{workspace.settings.name}")
        automations = client.read_resource_related_automations(f"prefect.deployment.{deployment.id}")
    if not any(
        automation.enabled and DROP_EVENT in getattr(automation.trigger, "expect", ()) for automation in automations
    ):
        raise TabularMarkError(f"The automation that starts investigations is missing or switched off. {_HOW_TO_APPLY}")
    return "a dropped file starts an investigation"
