"""The tasks of the release flow."""

from prefect import get_run_logger

from tabularmark.errors import ValidationError
from tabularmark.folder import WorkspaceFolder
from tabularmark.publishing import committing, delivering, preparing
from tabularmark.publishing.preparing import Intake
from tabularmark.publishing.shipment import Published
from tabularmark.vault.releases import Release
from tabularmark_core.marking.survey import Survey
from tabularmark_core.running.runner import Runner
from tasks import artifacts
from tasks.boundary import step


@step(retry=True)
def take_source(workspace: WorkspaceFolder, dataset: str, file: str | None, runner: Runner) -> Intake:
    return preparing.receive(workspace, dataset, file, runner)


@step(retry=True)
def validate(intake: Intake) -> Survey:
    try:
        surveyed, outcomes = preparing.validate(intake)
    except ValidationError as error:
        artifacts.validation(intake.snapshot.name, error.outcomes)
        raise
    artifacts.validation(intake.snapshot.name, outcomes)
    return surveyed


@step(retry=True)
def validate_again(intake: Intake, release: Release) -> None:
    try:
        artifacts.validation(intake.snapshot.name, preparing.validate_again(intake, release))
    except ValidationError as error:
        artifacts.validation(intake.snapshot.name, error.outcomes)
        raise


@step(retry=True)
def commit_secrets(intake: Intake, surveyed: Survey) -> Release:
    release = committing.commit_secrets(intake, surveyed)
    for warning in intake.warnings:
        get_run_logger().warning("%s", warning)
    return release


@step()
def deliver(intake: Intake, release: Release, is_validated: bool) -> Published:
    published = delivering.deliver(intake, release, lambda: is_validated or validate_again(intake, release))
    artifacts.deliveries(published)
    return delivering.require_complete(published)
