"""Assesses a dataset as its settings and suite stand. It reads none of the vault's secrets and delivers nothing."""

from tabularmark.folder import WorkspaceFolder
from tabularmark.progress import report_progress
from tabularmark.publishing.sources import open_source, take_source
from tabularmark.reports.assessment import write_assessment
from tabularmark.validation.frames import Schema
from tabularmark.validation.guard import Guard
from tabularmark.validation.suite import load_suite
from tabularmark.validation.validator import Validator
from tabularmark_core import keyed
from tabularmark_core.assessment.assess import Assessment, assess
from tabularmark_core.assessment.trial import Trial
from tabularmark_core.errors import TabularMarkError
from tabularmark_core.marking.survey import survey

_FEWEST_BUYERS = 20  # as many as the largest coalition that is tried


def assess_dataset(
    workspace: WorkspaceFolder, name: str, file: str | None, target: str | None
) -> tuple[Assessment, str]:
    """The assessment, and where its page was written."""
    dataset, key = workspace.dataset(name), keyed.new_secret()
    with workspace.scratch() as scratch:
        taken = take_source(workspace, file or dataset.settings.source, dataset.settings.newest, scratch)
        source = open_source(taken, scratch, dataset.settings.read.options())
        plan = dataset.settings.plan().in_terms_of(source.names, source.name)
        surveyed = survey(source, key, plan)
        if not surveyed.rows:
            raise TabularMarkError(f"{source.name} has no rows. Assess a file with typical data.")
        validator = Validator(Schema.of(source, surveyed.types), surveyed.rows, scratch)
        guard = Guard(validator, source, load_suite(dataset.suite), set(plan.limits))
        trial = Trial(surveyed, plan, key, max(len(workspace.vault.buyers.all()), _FEWEST_BUYERS), guard.veto)
    assessment = assess(trial, plan, target, report_progress)
    return assessment, write_assessment(workspace, dataset.name, assessment)
