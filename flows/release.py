"""The release flow: from a source to a copy for every buyer."""

from prefect import flow

from tabularmark.errors import without_cells
from tabularmark.folder import WorkspaceFolder
from tabularmark.publishing.pipeline import publish
from tabularmark.results.releases import Release
from tasks.artifacts import kept_current, shown_in_prefect
from tasks.release import PrefectHost


@flow(name="release", flow_run_name="release {dataset}", persist_result=False)
@without_cells
def release(dataset: str, file: str | None = None, folder: str | None = None) -> Release:
    """Publishes `file`, or the dataset's own source. The same bytes again make only the copies that are missing.

    `folder` is the workspace.
    """
    workspace = WorkspaceFolder.open(folder)
    with kept_current(workspace), shown_in_prefect():
        return publish(workspace, dataset, file, workspace.settings.dask, PrefectHost())
