"""The investigation flow: from a suspect file to a finding, its report and its alert."""

from prefect import flow
from prefect.runtime import flow_run

from tabularmark.cluster import runner_at
from tabularmark.errors import without_cells
from tabularmark.folder import WorkspaceFolder
from tabularmark.investigating import drops
from tabularmark.vault.drops import Drop, label_of
from tabularmark.vault.findings import Investigation
from tabularmark_core.errors import TabularMarkError
from tasks import investigation as steps
from tasks.progress import shown_in_prefect


def _examine(workspace: WorkspaceFolder, drop: Drop) -> Investigation | None:
    taken = result = None
    with (
        workspace.scratch() as scratch,
        drops.leased(workspace, drop),
        runner_at(workspace.settings.dask, scratch) as runner,
        shown_in_prefect(),
    ):
        try:
            if taken := drops.take_if_new(workspace, drop, runner):
                result = steps.trace_suspect(workspace, drop, taken, runner)
        except TabularMarkError as error:
            result = drops.failure(workspace, drop, taken, error)
        return result and steps.record(workspace, drop, result)


@flow(
    name="investigate",
    flow_run_name=lambda: f"investigate {label_of(flow_run.parameters['suspect'])}",
    persist_result=False,
)
@without_cells
def investigate(suspect: str, folder: str | None = None) -> list[Investigation]:
    """Traces `suspect`, an s3:// address or a file under `suspects`, against every release in the vault.

    `folder` is the workspace.
    """
    workspace = WorkspaceFolder.open(folder)
    results = [result for drop in drops.claim_drops(workspace, suspect) if (result := _examine(workspace, drop))]
    if errors := [result.error for result in results if result.error]:
        raise TabularMarkError("\n".join(errors))
    return results
