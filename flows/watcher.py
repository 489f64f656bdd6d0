"""The watcher: notices dropped files and overdue work, raises events, and retries alerts."""

from contextlib import ExitStack

from prefect import flow

from tabularmark.alerts.sending import send_pending
from tabularmark.errors import without_cells
from tabularmark.folder import WorkspaceFolder
from tabularmark.investigating.drops import look_for_drops
from tabularmark.overdue import report_overdue
from tabularmark.publishing.removing import remove_all_expired
from tabularmark.stamps import stamp_commitments
from tasks.artifacts import show_status
from tasks.investigation import announce
from tasks.runs import drop_backlog, settle_runs


@flow(name="watch", flow_run_name="watch for suspects", persist_result=False)
@without_cells
def watch(folder: str | None = None) -> None:
    """One round, for a work pool to run on a schedule. `serve` takes the same steps itself, and more often.

    `folder` is the workspace.
    """
    workspace = WorkspaceFolder.open(folder)
    with ExitStack() as steps:  # each is taken, last one first, even if another fails
        for step in (
            remove_all_expired,
            stamp_commitments,
            show_status,
            drop_backlog,
            send_pending,
            announce,
            report_overdue,
            settle_runs,
            look_for_drops,
        ):
            steps.callback(step, workspace)
