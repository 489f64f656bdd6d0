"""The investigation flow: from a suspect file to a finding, its report and its alert."""

from prefect import flow
from prefect.runtime import flow_run

from tabularmark.cluster import runner_at
from tabularmark.errors import without_cells
from tabularmark.folder import WorkspaceFolder
from tabularmark.investigating import drops
from tabularmark.overdue import signs_of_life
from tabularmark.vault.findings import Drop, Investigation, label_of
from tabularmark.vault.upkeep import NO_DATASET
from tabularmark_core.errors import TabularMarkError
from tasks import investigation as steps
from tasks import this_run
from tasks.artifacts import kept_current, shown_in_prefect


def _examine(workspace: WorkspaceFolder, drop: Drop) -> tuple[Investigation, bool]:
    """Returns the result for a drop and whether it is new, as opposed to the one that the same content had before."""
    taken = None
    with (
        workspace.scratch() as scratch,
        drops.leased(workspace, drop),
        runner_at(workspace.settings.dask, scratch) as runner,
        shown_in_prefect(),
    ):
        try:
            taken = drops.take(workspace, drop, runner)
            if earlier := drops.earlier_result(workspace, drop, taken):
                return earlier, False
            result = steps.trace_suspect(workspace, drop, taken, runner)
        except TabularMarkError as error:
            result = drops.failure(workspace, drop, taken, error)
        return steps.record(workspace, drop, result), True


@flow(
    name="investigate",
    flow_run_name=lambda: f"investigate {label_of(flow_run.parameters['suspect'])}",
    persist_result=False,
)
@without_cells
def investigate(suspect: str, folder: str | None = None) -> list[Investigation]:
    """Traces `suspect`, the name of a file under `suspects` or an s3:// address, against every release in the vault.

    Content that was investigated before shows that finding, and raises no second alert. Retry traces it anew.
    `folder` is the workspace.
    """
    with this_run.errors_logged_once():
        workspace = WorkspaceFolder.open(this_run.parameter("folder", folder))
        with kept_current(workspace), signs_of_life(workspace, this_run.run_id(), NO_DATASET):
            if this_run.is_retry() and (earlier := drops.finding_on_missing_file(workspace, suspect)):
                this_run.log("The file is no longer there, so it cannot be traced anew. Its finding stands.")
                steps.show(workspace, label_of(suspect), earlier, is_new=False)
                return []
            drop = drops.claim(workspace, suspect, this_run.was_started_by_event(), again=this_run.is_retry())
            result, is_new = _examine(workspace, drop)
            if not is_new:
                this_run.log("This content was investigated before. Retry this run to trace it anew.")
            steps.show(workspace, drop.label, result, is_new)
        if result.error:
            raise TabularMarkError(result.error)
        return [result] if is_new else []
