"""Assesses a dataset as its settings and suite stand. It reads no key or seed, and delivers nothing."""

from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path

from tabularmark.datasets.samples import try_on_tables
from tabularmark.datasets.trials import DryRun, dry_run, product_dry_runs
from tabularmark.folder import Dataset, WorkspaceFolder
from tabularmark.on_sale import OnSale
from tabularmark.progress import report_progress
from tabularmark.publishing.context import ONLY_TABLE
from tabularmark.reports.assessment import write_assessment
from tabularmark.results.datasets import Assessment
from tabularmark.settings import of_product, table_of
from tabularmark.sources import Given
from tabularmark.validation.suite import load_suite
from tabularmark_core.assessment.assess import assess, without_marks
from tabularmark_core.constraints.relations import TableColumn
from tabularmark_core.errors import TabularMarkError
from tabularmark_core.running.runner import Runner

_FEWEST_BUYERS = 20  # as many as the largest coalition that is tried
_SAMPLES_TRIED = 5  # kinds of them


def _about_samples(workspace: WorkspaceFolder, dataset: Dataset, runs: Mapping[str, DryRun], buyers: int) -> str:
    """Says how few rows trace each kind of sample that is granted now. `runs` are by table."""
    grants = {grant.sample.pool: grant for grant in workspace.grants(dataset).values() if grant.sample}
    sentences = []
    for grant in list(grants.values())[:_SAMPLES_TRIED]:
        try:
            sentences.append(
                f"Of {grant}, {try_on_tables(dataset, runs, grant, buyers).smallest_leak:,} rows were traced."
            )
        except TabularMarkError as error:
            sentences.append(f"Of {grant}, nothing would be traced. {error}")
    return " ".join(sentences)


def _assessed(
    workspace: WorkspaceFolder, name: str, run: DryRun, buyers: int, target: str | None, about_samples: str
) -> Assessment:
    """Measures one table, and writes its report."""
    if run.plan.is_marked:
        measured = assess(run.trial(buyers, run.suite_for_marks()), run.plan, target, report_progress)
    else:
        measured = without_marks(run.profile, buyers)
    measured = replace(measured, what_will_be_traced=f"{measured.what_will_be_traced} {about_samples}".strip())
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
    about_samples = {largest_first[0]: _about_samples(workspace, product, all_runs, buyers)}
    assessments = [
        _assessed(workspace, name, runs[name], buyers, targets.get(name), about_samples.get(name, ""))
        for name in largest_first
    ]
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
        about_samples = _about_samples(workspace, dataset, {ONLY_TABLE: run}, buyers)
        return _assessed(workspace, dataset.name, run, buyers, target, about_samples)
