"""A release in this process. The release flow takes the same steps, each as a Prefect task."""

from collections.abc import Iterator
from contextlib import contextmanager, suppress

from tabularmark.alerts import messages, sending
from tabularmark.errors import with_retries
from tabularmark.folder import WorkspaceFolder
from tabularmark.publishing import delivering, preparing
from tabularmark.publishing.shipment import Published
from tabularmark.publishing.sources import Given
from tabularmark_core.errors import TabularMarkError, explain


@contextmanager
def alerting(workspace: WorkspaceFolder, dataset: str) -> Iterator[None]:
    """A release that fails says so to the receivers of alerts."""
    try:
        yield
    except Exception as error:
        with suppress(TabularMarkError):  # the vault itself may be what failed; the error that is raised then says so
            workspace.vault.outbox.add(messages.about_release(dataset, str(explain(error))))
            sending.send_pending(workspace)
        raise


def publish(workspace: WorkspaceFolder, dataset: str, table: Given | None) -> Published:
    with alerting(workspace, dataset), workspace.scratch() as scratch:
        intake = with_retries(lambda _: preparing.receive(workspace, dataset, table, scratch))
        if (committed := intake.existing) is None:
            survey = preparing.validate(intake)[0]
            committed = with_retries(lambda _: preparing.commit_secrets(intake, survey))
        return delivering.require_complete(delivering.deliver(intake, committed, delivering.on_threads))
