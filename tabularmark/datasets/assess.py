"""Assesses a dataset as its settings and suite stand. It reads no key or seed, and delivers nothing."""

from dataclasses import replace

from tabularmark.datasets.trials import TriedTable, dry_run, tried_tables
from tabularmark.folder import WorkspaceFolder
from tabularmark.on_sale import OnSale
from tabularmark.progress import report_progress
from tabularmark.publishing.intake import supplied_decoys
from tabularmark.reports.assessment import write_assessment
from tabularmark.results.datasets import Assessment
from tabularmark.settings import of_product, table_of
from tabularmark.sources import Given
from tabularmark.validation.suite import load_suite
from tabularmark_core.assessment.assess import assess
from tabularmark_core.assessment.trial import Trial
from tabularmark_core.constraints.relations import TableColumn
from tabularmark_core.errors import TabularMarkError
from tabularmark_core.running.runner import Runner

_FEWEST_BUYERS = 20  # as many as the largest coalition that is tried


def _assessed(workspace: WorkspaceFolder, name: str, trial: Trial, tried: TriedTable, target: str | None) -> Assessment:
    measured = assess(trial, tried.run.plan, target, report_progress)
    return Assessment(
        **vars(measured), dataset=name, report=write_assessment(workspace, name.replace("/", "."), measured)
    )


def _trial(tried: TriedTable, buyers: int) -> Trial:
    run = tried.run
    return Trial(run.source, run.profile, run.plan, run.key, buyers, tried.decoys, tried.guard.suite)


def assess_dataset(workspace: WorkspaceFolder, name: str, table: Given | None, target: str | None) -> Assessment:
    """Of a product, each table that has marks of its own is tried by itself, the largest first."""
    dataset, buyers = workspace.dataset(name), max(len(workspace.vault.buyers.all()), _FEWEST_BUYERS)
    targets = {dataset.name: target}
    with workspace.scratch() as scratch:
        if dataset.tables:
            found = tried_tables(workspace, dataset, table, Runner(scratch))
            tables = {own.name: found[name] for name, own in dataset.tables.items() if own.settings.is_marked}
            targets = {
                of_product(dataset.name, own.table): own.name for own in map(TableColumn.parse, filter(None, [target]))
            }
            if targets.keys() - tables.keys():
                raise TabularMarkError(
                    f"A target is a column of a table with marks: {', '.join(map(table_of, tables))}."
                )
        else:
            run = dry_run(
                workspace, dataset, table, dataset.settings.plan(), scratch, OnSale.of(workspace, dataset).view
            )
            decoys = run.screened(supplied_decoys(workspace, dataset, scratch)).placed(None) if run.plan.plant else None
            tables = {dataset.name: TriedTable(run, load_suite(dataset.suite), decoys)}
        first, *others = (
            _assessed(workspace, own, _trial(tables[own], buyers), tables[own], targets.get(own))
            for own in sorted(tables, key=lambda own: -tables[own].run.profile.rows)
        )
    return replace(first, others=tuple(others))
