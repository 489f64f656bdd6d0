"""Checks a sample before it is granted, and measures what it takes to trace one."""

from collections.abc import Mapping

from tabularmark.datasets.trials import DryRun, dry_run, product_dry_runs
from tabularmark.folder import Dataset, WorkspaceFolder
from tabularmark.on_sale import OnSale
from tabularmark.publishing.context import ONLY_TABLE, related
from tabularmark.settings import of_product
from tabularmark_core.assessment.samples import TriedSample, try_sample
from tabularmark_core.embedding.samples import pool_for, require_rows, smallest_leak
from tabularmark_core.errors import TabularMarkError
from tabularmark_core.granting.grant import Grant
from tabularmark_core.granting.rows import rows_meeting
from tabularmark_core.products.grants import ProductGrants, gives, of_table
from tabularmark_core.products.joins import Join
from tabularmark_core.products.selection import Product
from tabularmark_core.running.runner import Runner


def require_fitting(workspace: WorkspaceFolder, dataset: Dataset, grant: Grant) -> None:
    """Refuses a sample that would give too much away, and anything else where only samples are given."""
    sample = grant.sample
    if sample is None:
        if dataset.settings.samples_only:
            raise TabularMarkError(f'"{dataset.name}" has `samples_only` set. Add --sample, or give it marks.')
        return
    if dataset.settings.append:
        raise TabularMarkError(
            "A feed brings new rows each day, so no sample of it stays small. Add some of its rows as a dataset with "
            "--samples-only, and sample that."
        )
    if sample.table and not gives(grant, sample.table):
        raise TabularMarkError(f"A sample is traced by the rows of {sample.table}, so grant that table too.")
    copies = workspace.vault.copies
    for copy in copies.all(buyer=sample.prospect, dataset=dataset.name):
        if not all(used.sample for used in copies.grants_of(copy)):
            raise TabularMarkError(
                f'{sample.prospect} has had a marked copy of "{dataset.name}", and a sample\'s true values would show '
                "them their marks. Grant them a part with --where instead."
            )


def table_to_sample(workspace: WorkspaceFolder, product: Dataset, rows: int) -> str:
    """Returns the table that most others refer to, of those that are large enough. If none stands out, it asks."""
    releases = {name: workspace.vault.releases.current(table.name) for name, table in product.tables.items()}
    sizes = {name: release.details.rows for name, release in releases.items() if release}
    if not sizes and product.settings.source:
        with workspace.scratch() as scratch:
            runs = product_dry_runs(workspace, product, None, Runner(scratch))
            sizes = {name: run.profile.rows for name, run in runs.items()}
    relations = product.settings.relations()
    large_enough = [name for name, size in sizes.items() if pool_for(rows, size)["share"]]
    referring = {name: sum(name in relations.above(other) for other in product.tables) for name in large_enough}
    best = [name for name, count in referring.items() if count == max(referring.values())]
    if len(best) != 1:
        raise TabularMarkError(
            f"Say which table to sample, as in --sample TABLE={rows}: {', '.join(best or product.tables)}."
        )
    return best[0]


def try_on_tables(dataset: Dataset, runs: Mapping[str, DryRun], grant: Grant, buyers: int) -> TriedSample:
    """Draws a sample under throw-away secrets, and traces parts of it. `runs` are by table."""
    assert grant.sample is not None
    run = runs[grant.sample.table]
    if not dataset.tables:
        meeting = rows_meeting(grant, run.source, run.profile.types)
        return try_sample(run.source, run.profile, run.key, grant, meeting, buyers)
    relations = dataset.settings.relations()
    joins = [Join.of(key, {name: other.source for name, other in runs.items()}) for key in relations.keys]
    tables = {name: related(name, other.source, other.profile, other.suite, relations) for name, other in runs.items()}
    granted = ProductGrants(Product(tables, joins, relations), [grant])
    if granted.refused:
        raise TabularMarkError(granted.refused[grant])
    meeting = granted.meeting(grant.sample.table, grant)
    return try_sample(run.source, run.profile, run.key, of_table(grant, grant.sample.table, relations), meeting, buyers)


def try_grant_of_sample(workspace: WorkspaceFolder, dataset: Dataset, grant: Grant) -> TriedSample | None:
    """Tries a sample on the dataset's source. Without one, it goes by the size of the last release, if that tells."""
    assert grant.sample is not None
    buyers = len(workspace.vault.buyers.all())
    if dataset.settings.source:
        with workspace.scratch() as scratch:
            if dataset.tables:
                runs = product_dry_runs(workspace, dataset, None, Runner(scratch))
            else:
                runs = {ONLY_TABLE: dry_run(workspace, dataset, None, scratch, OnSale.of(workspace, dataset).view)}
            return try_on_tables(dataset, runs, grant, buyers)
    table = of_product(dataset.name, grant.sample.table) if dataset.tables else dataset.name
    current = workspace.vault.releases.current(table)
    if current is None or grant.conditions:
        return None
    pool = pool_for(grant.sample.rows, current.details.rows)
    require_rows(pool, grant)
    return TriedSample(grant.sample.rows, smallest_leak(pool, buyers))
