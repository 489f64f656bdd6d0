"""Keeps a workspace's one status artifact current."""

import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from datetime import UTC, datetime

from prefect.client.orchestration import get_client
from prefect.client.schemas import actions, filters
from prefect.client.schemas.sorting import ArtifactSort

from tabularmark.folder import WorkspaceFolder
from tabularmark.reports.status import status
from tabularmark.vault.audit import timestamp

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
