"""The tasks of the release flow."""

from pathlib import Path

from prefect import get_run_logger

from tabularmark.errors import ValidationError
from tabularmark.folder import WorkspaceFolder
from tabularmark.publishing import delivering, preparing
from tabularmark.publishing.preparing import Intake
from tabularmark.publishing.shipment import Published
from tabularmark.vault.releases import Release
from tabularmark_core.marking.survey import Survey
from tasks import artifacts
from tasks.boundary import step
from tasks.copies import as_tasks


@step(retry=True)
def take_source(workspace: WorkspaceFolder, dataset: str, file: str | None, scratch: Path) -> Intake:
    return preparing.receive(workspace, dataset, file, scratch)


@step()
def validate(intake: Intake) -> Survey:
    try:
        surveyed, outcomes = preparing.validate(intake)
    except ValidationError as error:
        artifacts.validation(intake.snapshot.name, error.outcomes)
        raise
    artifacts.validation(intake.snapshot.name, outcomes)
    return surveyed


@step(retry=True)
def commit_secrets(intake: Intake, surveyed: Survey) -> Release:
    release = preparing.commit_secrets(intake, surveyed)
    for warning in intake.warnings:
        get_run_logger().warning("%s", warning)
    return release


def deliver(intake: Intake, release: Release) -> Published:
    """Not a task: Prefect sends Dask workers the arguments of the task around theirs, and these hold secrets."""
    is_fetchable = intake.order is None  # a query's rows are only on this machine
    published = delivering.deliver(
        intake, release, as_tasks, remote=bool(intake.workspace.settings.dask) and is_fetchable
    )
    artifacts.deliveries(published)
    return delivering.require_complete(published)
