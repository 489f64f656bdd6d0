"""What a run shows in the Prefect UI.

Shows each stage of a run in the Prefect UI: as a line in its log, and as a progress bar.

Keeps a workspace's one status artifact current.
"""

import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from datetime import UTC, datetime
from typing import cast
from uuid import UUID

from prefect.artifacts import create_markdown_artifact, create_progress_artifact, update_progress_artifact
from prefect.client.orchestration import get_client
from prefect.client.schemas import actions, filters
from prefect.client.schemas.sorting import ArtifactSort

from tabularmark.folder import WorkspaceFolder
from tabularmark.progress import listening
from tabularmark.reports import markdown
from tabularmark.reports.finding import as_artifact
from tabularmark.reports.status import status
from tabularmark.results.releases import Outcome, Published
from tabularmark.vault.audit import timestamp
from tabularmark.vault.findings import Investigation, label_of
from tasks import this_run


def _create(key: str, description: str, text: str) -> None:
    create_markdown_artifact(text, key, markdown.escaped(description))


def validation(file: str, outcomes: Sequence[Outcome]) -> None:
    _create("validation", markdown.validation_summary(file, outcomes), markdown.validation(file, outcomes))


def deliveries(published: Published) -> None:
    description = f"Where each buyer's copy of {published.dataset} is: {published.summary}"
    _create("deliveries", description, markdown.deliveries(published))


def finding(workspace: WorkspaceFolder, result: Investigation) -> None:
    """The whole report, so that whoever may see the run can read it, and no one else."""
    text = as_artifact(workspace, result) if result.finding else markdown.failure(result)
    _create("findings", f"The report on {label_of(result.file)}: {result.outcome}", text)


_SECONDS_BETWEEN_UPDATES = 10


@contextmanager
def shown_in_prefect() -> Iterator[None]:
    """Only stages with more than one job get a bar."""
    logged: set[str] = set()
    bars: dict[str, tuple[UUID, float]] = {}

    def show(stage: str, done: int, total: int | None) -> None:
        if stage not in logged:
            logged.add(stage)
            this_run.log(f"{stage}...")
        if total is None or total < 2:
            return
        with suppress(Exception):  # a bar is not worth a release
            if stage not in bars:
                bar = cast(UUID, create_progress_artifact(100 * done / total, description=stage))
                bars[stage] = bar, time.monotonic()
            elif done == total or time.monotonic() > bars[stage][1] + _SECONDS_BETWEEN_UPDATES:
                update_progress_artifact(bars[stage][0], 100 * done / total, description=stage)
                bars[stage] = bars[stage][0], time.monotonic()

    with listening(show):
        yield


# Even when nothing has changed, its time is renewed this often. So one that is older shows that nothing is watching.
_RENEWAL_SECONDS = 300
_DESCRIPTION = "Who has which release, what is late, and what has leaked"


def show_status(workspace: WorkspaceFolder) -> None:
    """It belongs to no run and is changed in place, so that its address stays the same."""
    key, text = f"{workspace.settings.name.lower()}-status", status(workspace)
    data = f"{text}\n\nAs of {timestamp(time.time())}. If that is over ten minutes ago, nothing is watching."
    wanted = filters.ArtifactFilter(key=filters.ArtifactFilterKey(any_=[key]))
    with get_client(sync_client=True) as client:
        shown = next(iter(client.read_artifacts(artifact_filter=wanted, sort=ArtifactSort.CREATED_DESC, limit=1)), None)
        if shown is None:
            client.create_artifact(
                actions.ArtifactCreate(key=key, type="markdown", description=_DESCRIPTION, data=data)
            )
            return
        age = (datetime.now(UTC) - shown.updated).total_seconds() if shown.updated else _RENEWAL_SECONDS
        if age >= _RENEWAL_SECONDS or not str(shown.data).startswith(f"{text}\n\nAs of "):
            client.update_artifact(shown.id, actions.ArtifactUpdate(data=data))


@contextmanager
def kept_current(workspace: WorkspaceFolder) -> Iterator[None]:
    """After a run, however it ends."""
    try:
        yield
    finally:
        with suppress(Exception):  # the watcher tries again, and says what is wrong
            show_status(workspace)
