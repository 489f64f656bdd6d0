"""Assesses a dataset as its settings and suite stand. It reads no key or seed, and delivers nothing."""

from dataclasses import replace
from pathlib import Path

from tabularmark.datasets.trials import DryRun, dry_run, product_dry_runs
from tabularmark.folder import Dataset, WorkspaceFolder
from tabularmark.on_sale import OnSale
from tabularmark.progress import report_progress
from tabularmark.reports.assessment import write_assessment
from tabularmark.results.datasets import Assessment
from tabularmark.settings import of_product, table_of
from tabularmark.sources import Given
from tabularmark.validation.suite import load_suite
from tabularmark_core.assessment.assess import assess
from tabularmark_core.constraints.relations import TableColumn
from tabularmark_core.errors import TabularMarkError
from tabularmark_core.running.runner import Runner

_FEWEST_BUYERS = 20  # as many as the largest coalition that is tried


def _assessed(workspace: WorkspaceFolder, name: str, run: DryRun, buyers: int, target: str | None) -> Assessment:
    """Measures one table, and writes its report."""
    measured = assess(run.trial(buyers, run.suite_for_marks()), run.plan, target, report_progress)
    report = write_assessment(workspace, name.replace("/", "."), measured)
    return Assessment(**vars(measured), dataset=name, report=report)


def _assess_product(
    workspace: WorkspaceFolder, product: Dataset, given: Given | None, buyers: int, target: str | None, scratch: Path
) -> Assessment:
    """Measures each table that has marks of its own by itself, the largest first. `target` is TABLE.COLUMN."""
    all_runs = product_dry_runs(workspace, product, given, Runner(scratch))
    runs = {table.name: all_runs[name] for name, table in product.tables.items() if table.settings.is_marked}
    targets = {}
    if target:
        column = TableColumn.parse(target)
        targets[of_product(product.name, column.table)] = column.name
    if targets.keys() - runs.keys():
        raise TabularMarkError(f"A target is a column of a table with marks: {', '.join(map(table_of, runs))}.")
    largest_first = sorted(runs, key=lambda name: -runs[name].profile.rows)
    assessments = [_assessed(workspace, name, runs[name], buyers, targets.get(name)) for name in largest_first]
    return replace(assessments[0], others=tuple(assessments[1:]))


def assess_dataset(workspace: WorkspaceFolder, name: str, table: Given | None, target: str | None) -> Assessment:
    """Measures what the marks cost and withstand, on `table` or else the source of the dataset or product."""
    dataset = workspace.dataset(name)
    buyers = max(len(workspace.vault.buyers.all()), _FEWEST_BUYERS)
    with workspace.scratch() as scratch:
        if dataset.tables:
            return _assess_product(workspace, dataset, table, buyers, target, scratch)
        run = dry_run(workspace, dataset, table, scratch, OnSale.of(workspace, dataset).view)
        run = replace(run.with_decoys_of(workspace, dataset), suite=load_suite(dataset.suite))
        return _assessed(workspace, dataset.name, run, buyers, target)
