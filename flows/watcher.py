"""The watcher: notices dropped files, raises their events, and retries alerts."""

from prefect import flow

from tabularmark.alerts.sending import send_pending
from tabularmark.errors import without_cells
from tabularmark.folder import WorkspaceFolder
from tabularmark.investigating.watching import look_for_drops
from tasks.watching import announce


@without_cells
def sweep(workspace: WorkspaceFolder) -> None:
    """`serve` calls this every second, which is too often for a flow run each time."""
    try:
        look_for_drops(workspace)
    finally:
        try:
            announce(workspace)
        finally:
            send_pending(workspace)


@flow(name="watch", flow_run_name="watch for suspects", persist_result=False)
def watch(folder: str | None = None) -> None:
    """One sweep, for a work pool to run on a schedule. `folder` is the workspace."""
    sweep(WorkspaceFolder.open(folder))
