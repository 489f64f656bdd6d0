"""A release in this process. The release flow takes the same steps, each as a Prefect task."""

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import partial

from tabularmark.alerts import messages
from tabularmark.alerts.sending import raise_alert
from tabularmark.errors import with_retries
from tabularmark.folder import WorkspaceFolder
from tabularmark.heartbeat import beating
from tabularmark.overdue import release_began
from tabularmark.publishing import committing, delivering, preparing
from tabularmark.publishing.journal import release_runner
from tabularmark.publishing.shipment import Published
from tabularmark.publishing.sources import Given
from tabularmark.vault.upkeep import SILENCE_SECONDS
from tabularmark_core.errors import TabularMarkError, explain


@contextmanager
def alerting(workspace: WorkspaceFolder, dataset: str) -> Iterator[None]:
    """A release that fails says so to the receivers of alerts. For one that is killed, the watcher does."""
    try:
        with _signs_of_life(workspace, dataset):
            yield
    except Exception as error:
        raise_alert(workspace, messages.about_release(dataset, str(explain(error))))
        raise


@contextmanager
def _signs_of_life(workspace: WorkspaceFolder, dataset: str) -> Iterator[None]:
    attempt = with_retries(lambda _: workspace.vault.attempts.begin(dataset))
    attempts, terminated = workspace.vault.attempts, False
    try:
        workspace.vault.moments.note(release_began(dataset))
        with beating(partial(attempts.renew, attempt), SILENCE_SECONDS / 6):
            yield
    except BaseException as error:
        terminated = not isinstance(error, Exception | KeyboardInterrupt)  # by a signal, with no one there to see it
        raise
    finally:
        if not terminated:
            with suppress(TabularMarkError):
                attempts.end(attempt)


def publish(workspace: WorkspaceFolder, dataset: str, table: Given | None) -> Published:
    with (
        alerting(workspace, dataset),
        release_runner(workspace, dataset, table, workspace.settings.scheduler) as runner,
    ):
        intake = with_retries(lambda _: preparing.receive(workspace, dataset, table, runner))
        if existing := intake.existing:
            validate = partial(with_retries, lambda _: preparing.validate_again(intake, existing))
            return delivering.require_complete(delivering.deliver(intake, existing, validate))
        profile = with_retries(lambda _: preparing.validate(intake))[0]
        committed = with_retries(lambda _: committing.commit_secrets(intake, profile))
        return delivering.require_complete(delivering.deliver(intake, committed))
