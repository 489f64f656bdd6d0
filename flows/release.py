"""The release flow: from a source to a copy for every buyer."""

from prefect import flow

from tabularmark.errors import without_cells
from tabularmark.folder import WorkspaceFolder
from tabularmark.publishing.journal import release_runner
from tabularmark.publishing.release import alerting
from tabularmark.publishing.shipment import Published
from tasks import release as steps
from tasks.progress import shown_in_prefect


@flow(name="release", flow_run_name="release {dataset}", persist_result=False)
@without_cells
def release(dataset: str, file: str | None = None, folder: str | None = None) -> Published:
    """Publishes `file`, or the dataset's own source. The same bytes again make only the copies that are missing.

    `folder` is the workspace.
    """
    workspace = WorkspaceFolder.open(folder)
    with (
        alerting(workspace, dataset),
        release_runner(workspace, dataset, file, workspace.settings.dask) as runner,
        shown_in_prefect(),
    ):
        intake = steps.take_source(workspace, dataset, file, runner)
        if intake.existing:
            return steps.deliver(intake, intake.existing, is_validated=False)
        return steps.deliver(intake, steps.commit_secrets(intake, steps.validate(intake)), is_validated=True)
