"""The tasks of the release flow."""

from prefect import get_run_logger

from tabularmark.errors import ValidationError
from tabularmark.folder import WorkspaceFolder
from tabularmark.publishing import committing, delivering, preparing
from tabularmark.publishing.preparing import Intake
from tabularmark.publishing.shipment import Published
from tabularmark.vault.releases import ReleaseRecord
from tabularmark_core.profiling.profile import Profile
from tabularmark_core.running.runner import Runner
from tasks import artifacts
from tasks.boundary import step


@step(retry=True)
def take_source(workspace: WorkspaceFolder, dataset: str, file: str | None, runner: Runner) -> Intake:
    return preparing.receive(workspace, dataset, file, runner)


@step(retry=True)
def validate(intake: Intake) -> Profile:
    try:
        profile, outcomes = preparing.validate(intake)
    except ValidationError as error:
        artifacts.validation(intake.snapshot.name, error.outcomes)
        raise
    artifacts.validation(intake.snapshot.name, outcomes)
    return profile


@step(retry=True)
def validate_again(intake: Intake, release: ReleaseRecord) -> None:
    try:
        artifacts.validation(intake.snapshot.name, preparing.validate_again(intake, release))
    except ValidationError as error:
        artifacts.validation(intake.snapshot.name, error.outcomes)
        raise


@step(retry=True)
def commit_secrets(intake: Intake, profile: Profile) -> ReleaseRecord:
    release = committing.commit_secrets(intake, profile)
    for warning in intake.warnings:
        get_run_logger().warning("%s", warning)
    return release


@step()
def deliver(intake: Intake, release: ReleaseRecord, is_validated: bool) -> Published:
    published = delivering.deliver(intake, release, lambda: is_validated or validate_again(intake, release))
    artifacts.deliveries(published)
    return delivering.require_complete(published)
