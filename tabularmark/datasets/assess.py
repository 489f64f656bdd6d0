"""Assesses a dataset as its settings and suite stand. It reads no key or seed, and delivers nothing."""

from tabularmark.datasets.dry_run import dry_run
from tabularmark.folder import WorkspaceFolder
from tabularmark.progress import report_progress
from tabularmark.publishing.decoys import supplied_decoys
from tabularmark.publishing.sources import Given
from tabularmark.reports.assessment import write_assessment
from tabularmark.results.assessment import Assessment
from tabularmark.validation.guard import Guard
from tabularmark.validation.suite import load_suite
from tabularmark_core.assessment.assess import assess
from tabularmark_core.assessment.trial import Trial

_FEWEST_BUYERS = 20  # as many as the largest coalition that is tried


def assess_dataset(workspace: WorkspaceFolder, name: str, table: Given | None, target: str | None) -> Assessment:
    dataset, buyers = workspace.dataset(name), max(len(workspace.vault.buyers.all()), _FEWEST_BUYERS)
    with workspace.scratch() as scratch:
        tried = dry_run(workspace, dataset, table, dataset.settings.plan(), scratch)
        source, profile, plan = tried.source, tried.profile, tried.plan
        guard = Guard.of(source, profile.types, profile.rows, load_suite(dataset.suite), plan.changed)
        decoys = tried.screened(supplied_decoys(workspace, dataset, scratch)).placed(None) if plan.plant else None
        trial = Trial(source, profile, plan, tried.key, buyers, decoys, guard.suite)
    measured = assess(trial, tried.plan, target, report_progress)
    return Assessment(
        **vars(measured), dataset=dataset.name, report=write_assessment(workspace, dataset.name, measured)
    )
