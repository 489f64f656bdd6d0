"""The release flow: from a source to a copy for every buyer."""

from prefect import flow

from tabularmark.errors import DeliveryError, ValidationError, without_cells
from tabularmark.folder import WorkspaceFolder
from tabularmark.publishing.pipeline import publish
from tabularmark.results.releases import Release
from tabularmark_core.errors import TabularMarkError
from tasks import this_run
from tasks.artifacts import kept_current, shown_in_prefect
from tasks.release import PrefectHost


@flow(name="release", flow_run_name="release {dataset}", persist_result=False)
@without_cells
def release(dataset: str, file: str | None = None, folder: str | None = None) -> Release:
    """Publishes `file`, or the dataset's own source. The same bytes again make only the copies that are missing.

    `folder` is the workspace.
    """
    with this_run.errors_logged_once():
        workspace = WorkspaceFolder.open(this_run.parameter("folder", folder))
        try:
            with kept_current(workspace), shown_in_prefect():
                return publish(workspace, dataset, file, workspace.settings.dask, PrefectHost())
        except DeliveryError:  # the run is named after its deliveries already
            raise
        except TabularMarkError as error:
            outcome = "the source fails its checks" if isinstance(error, ValidationError) else "failed"
            this_run.rename(f"release {dataset}: {outcome}")
            raise
