"""What the Prefect UI shows of our work: a run's reports and progress bars, and the status of the workspace."""

import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from datetime import UTC, datetime
from typing import cast
from uuid import UUID

from prefect.artifacts import (
    create_link_artifact,
    create_markdown_artifact,
    create_progress_artifact,
    update_progress_artifact,
)
from prefect.client.orchestration import get_client
from prefect.client.schemas import actions, filters
from prefect.client.schemas.sorting import ArtifactSort

from tabularmark.folder import WorkspaceFolder
from tabularmark.progress import listening
from tabularmark.reports import markdown
from tabularmark.reports.finding import as_artifact
from tabularmark.reports.status import status
from tabularmark.results.releases import Outcome, Release
from tabularmark.vault.audit import timestamp
from tabularmark.vault.findings import Investigation, label_of
from tabularmark.vault.pages import STATUS, report_of
from tasks import this_run

_BAR_UPDATE_SECONDS = 10  # between updates of a progress bar, as each is a request
# The status gets a new time this often, even when nothing has changed. So an older one shows that nothing is watching.
_STATUS_RENEWAL_SECONDS = 300
_STATUS_DESCRIPTION = "Who has which release, what is late, and what has leaked"


def _create(key: str, description: str, text: str) -> UUID:
    return cast(UUID, create_markdown_artifact(text, key, markdown.escaped(description)))


def _path_of(artifact: UUID) -> str:
    return f"/artifacts/artifact/{artifact}"


def validation(file: str, outcomes: Sequence[Outcome]) -> None:
    """Attaches the outcome of each expectation to the run."""
    _create("validation", markdown.validation_summary(file, outcomes), markdown.validation(file, outcomes))


def deliveries(published: Release) -> None:
    """Attaches the list of a release's copies to the run."""
    description = f"Where each buyer's copy of {published.dataset} is: {published.summary}"
    _create("deliveries", description, markdown.deliveries(published))


def finding(workspace: WorkspaceFolder, result: Investigation) -> None:
    """Attaches the whole report to the run, so that whoever may see the run can read it, and no one else."""
    text = as_artifact(workspace, result) if result.finding else markdown.failure(result)
    artifact = _create("findings", f"The report on {label_of(result.file)}: {result.outcome}", text)
    workspace.vault.pages.put(report_of(result.created), _path_of(artifact))


@contextmanager
def shown_in_prefect() -> Iterator[None]:
    """Shows each stage of the block as a line in the run's log, and as a progress bar if it has more than one job."""
    logged: set[str] = set()
    bars: dict[str, UUID] = {}
    last_updated: dict[str, float] = {}

    def show(stage: str, done: int, total: int | None) -> None:
        if stage not in logged:
            logged.add(stage)
            this_run.log(f"{stage}...")
        if total is None or total <= 1:
            return
        percent = 100 * done / total
        with suppress(Exception):  # a bar is not worth a release
            if stage not in bars:
                bars[stage] = cast(UUID, create_progress_artifact(percent, description=stage))
                last_updated[stage] = time.monotonic()
            elif done == total or time.monotonic() > last_updated[stage] + _BAR_UPDATE_SECONDS:
                update_progress_artifact(bars[stage], percent, description=stage)
                last_updated[stage] = time.monotonic()

    with listening(show):
        yield


def show_status(workspace: WorkspaceFolder) -> None:
    """Creates or updates the workspace's one status artifact.

    It belongs to no run and is changed in place, so that its address stays the same.
    """
    key = f"{workspace.settings.name.lower()}-status"
    text = status(workspace)
    data = f"{text}\n\nAs of {timestamp(time.time())}. If that is over ten minutes ago, nothing is watching."
    wanted = filters.ArtifactFilter(key=filters.ArtifactFilterKey(any_=[key]))
    with get_client(sync_client=True) as client:
        newest = client.read_artifacts(artifact_filter=wanted, sort=ArtifactSort.CREATED_DESC, limit=1)
        if not newest:
            new = actions.ArtifactCreate(key=key, type="markdown", description=_STATUS_DESCRIPTION, data=data)
            newest = [client.create_artifact(new)]
        shown = newest[0]
        workspace.vault.pages.put(STATUS, _path_of(shown.id))
        age = (datetime.now(UTC) - shown.updated).total_seconds() if shown.updated else _STATUS_RENEWAL_SECONDS
        if age >= _STATUS_RENEWAL_SECONDS or not str(shown.data).startswith(f"{text}\n\nAs of "):
            client.update_artifact(shown.id, actions.ArtifactUpdate(data=data))


@contextmanager
def kept_current(workspace: WorkspaceFolder) -> Iterator[None]:
    """Links the run to the status artifact, and renews that after the block, however that ends."""
    try:
        with suppress(Exception):  # the run itself meets a fault of the vault, and raises its alert
            if address := workspace.vault.pages.status_address():
                this_run.log(f"Status: {address}")
                create_link_artifact(address, "Status", description=_STATUS_DESCRIPTION)
        yield
    finally:
        with suppress(Exception):  # the watcher tries again, and says what is wrong
            show_status(workspace)
