"""The tasks of the release flow."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from itertools import islice
from pathlib import Path
from typing import Any

from prefect import get_run_logger
from prefect.artifacts import create_markdown_artifact
from prefect.futures import as_completed
from prefect.runtime import task_run
from prefect.task_runners import TaskRunner, ThreadPoolTaskRunner

from tabularmark.alerts import messages, sending
from tabularmark.folder import WorkspaceFolder
from tabularmark.progress import report_progress
from tabularmark.publishing import preparing
from tabularmark.publishing.jobs import Job, Written
from tabularmark.publishing.preparing import Intake
from tabularmark.publishing.shipment import Published, Shipment
from tabularmark.settings import Settings
from tabularmark.validation.validator import ValidationError
from tabularmark.vault.releases import Release
from tabularmark_core.errors import TabularMarkError, explain
from tabularmark_core.marking.survey import Survey
from tasks import artifacts
from tasks.boundary import RETRY_DELAYS, as_task, step

_JOBS_AT_ONCE = 2000


class DeliveryError(TabularMarkError):
    """Some buyers have no copy. The others have theirs."""

    def __init__(self, message: str, published: Published | None = None) -> None:
        super().__init__(message)
        self.published = published


@step(retry=True)
def take_source(workspace: WorkspaceFolder, dataset: str, file: str | None, scratch: Path) -> Intake:
    report_progress("Reading the source")
    return preparing.receive(workspace, dataset, file, scratch)


@step()
def validate(intake: Intake) -> Survey:
    report_progress("Validating")
    try:
        surveyed, outcomes = preparing.validate(intake)
    except ValidationError as error:
        create_markdown_artifact(artifacts.validation(intake.snapshot.name, error.outcomes), "validation")
        raise
    create_markdown_artifact(artifacts.validation(intake.snapshot.name, outcomes), "validation")
    return surveyed


@step(retry=True)
def commit_secrets(intake: Intake, surveyed: Survey) -> Release:
    report_progress("Choosing key cells")
    release = preparing.commit_secrets(intake, surveyed)
    for warning in intake.warnings:
        get_run_logger().warning("%s", warning)
    return release


def write_copies(label: str, job: Job) -> list[Written]:
    return job.run(last_try=task_run.run_count > len(RETRY_DELAYS))


_write_copies = as_task(write_copies, "write {label}", retry=True)


def _runner(settings: Settings) -> TaskRunner[Any]:
    if settings.dask is None:
        return ThreadPoolTaskRunner(max_workers=settings.uploads)
    try:
        from prefect_dask import DaskTaskRunner
    except ImportError:
        raise TabularMarkError("The `dask` setting needs TabularMark's `dask` extra. Install it.") from None
    local = {"cluster_kwargs": {"host": "127.0.0.1", "dashboard_address": None}}
    runner: TaskRunner[Any] = DaskTaskRunner(**local if settings.dask == "local" else {"address": settings.dask})
    return runner


def _results(job: Job, result: Callable[[], list[Written]]) -> list[Written]:
    try:
        return result()
    except Exception as error:
        return [Written(order.buyer, order.name, error=str(explain(error))) for order in job.orders]


@step()
def deliver(intake: Intake, release: Release) -> Published:
    shipment, settings = Shipment(intake, release), intake.workspace.settings
    if shipment.missing:
        report_progress("Writing copies", 0, len(shipment.missing))
        jobs = shipment.jobs(remote=settings.dask is not None)
        with _runner(settings) as runner:
            while some := list(islice(jobs, _JOBS_AT_ONCE)):
                running = {runner.submit(_write_copies, {"label": job.label, "job": job}): job for job in some}
                for future in as_completed(list(running)):
                    shipment.accept(_results(running[future], future.result))
                    report_progress("Writing copies", shipment.made, len(shipment.missing))
    published = shipment.outcome()
    create_markdown_artifact(artifacts.deliveries(published), "deliveries")
    if published.failures:
        reasons = "".join(f"\n  - {buyer}: {why}" for buyer, why in sorted(published.failures.items()))
        raise DeliveryError(
            f"Release {release.name} reached {len(published.copies)} of {len(intake.buyers)} buyers. These have no "
            f"copy:{reasons}\nRun `tabularmark publish` on the same source again to make only the missing copies.",
            published,
        )
    return published


@contextmanager
def alerting(workspace: WorkspaceFolder, dataset: str) -> Iterator[None]:
    """A release that fails says so to the receivers of alerts."""
    try:
        yield
    except TabularMarkError as error:
        with suppress(TabularMarkError):  # the vault itself may be what failed; the run's own state then says so
            workspace.vault.outbox.add(messages.about_release(dataset, str(error)))
            sending.send_pending(workspace)
        raise
