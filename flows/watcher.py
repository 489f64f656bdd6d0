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
from tasks import this_run
from tasks.artifacts import show_status
from tasks.investigation import announce
from tasks.runs import drop_backlog, settle_runs
from tasks.schedules import note_schedules_set_aside


@flow(name="watch", flow_run_name="watch for suspects", persist_result=False)
@without_cells
def watch(folder: str | None = None) -> None:
    """One round, for a work pool to run on a schedule. `serve` takes the same steps itself, and more often.

    `folder` is the workspace.
    """
    workspace = WorkspaceFolder.open(this_run.parameter("folder", folder))
    steps = (
        look_for_drops,
        settle_runs,
        note_schedules_set_aside,
        report_overdue,
        announce,
        send_pending,
        drop_backlog,
        show_status,
        stamp_commitments,
        remove_all_expired,
    )
    # As it closes, the stack calls every step even if another fails. It calls the last one that it was given first.
    with ExitStack() as stack:
        for step in reversed(steps):
            stack.callback(step, workspace)
