"""A product's marks under throw-away keys, to see what its releases would be like without reading any secret."""

from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import partial

from tabularmark.datasets.dry_run import DryRun
from tabularmark.folder import Dataset, WorkspaceFolder
from tabularmark.on_sale import OnSale
from tabularmark.publishing.context import related
from tabularmark.publishing.decoys import supplied_decoys
from tabularmark.publishing.intake import find_own_tables, suite_of
from tabularmark.sources import Given
from tabularmark.validation.guard import Guard
from tabularmark.validation.suite import Rule
from tabularmark_core.codebook.codebook import Codebook
from tabularmark_core.codebook.stored import StoredHistory
from tabularmark_core.constraints.relations import Relations, TableColumn
from tabularmark_core.embedding.decoys.screening import Decoys
from tabularmark_core.linkage.reference import Reference
from tabularmark_core.linkage.schema_matching import match_schemas
from tabularmark_core.products.joins import Join
from tabularmark_core.products.selection import Product, select_product
from tabularmark_core.running.runner import Runner
from tabularmark_core.tracing.source_as_suspect import as_grid


@dataclass(frozen=True, repr=False)
class TriedTable:
    run: DryRun
    suite: Sequence[Rule]
    decoys: Decoys | None

    @property
    def guard(self) -> Guard:
        return Guard.of(
            self.run.source, self.run.profile.types, self.run.profile.rows, self.suite, self.run.plan.changed
        )


def tried_tables(
    workspace: WorkspaceFolder, product: Dataset, given: Given | None, runner: Runner
) -> dict[str, TriedTable]:
    """As its settings stand."""
    found, tables = find_own_tables(workspace, product, given, runner), {}
    for name, table in product.tables.items():
        source = found.open(name, runner, table.settings.read.options(), OnSale.of(workspace, table).view)
        run = DryRun.of(source, table.settings.plan(), may_be_empty=not table.settings.is_marked)
        supplied = supplied_decoys(workspace, table, runner.scratch) if run.plan.plant else None
        tables[name] = TriedTable(
            run, suite_of(table), None if supplied is None else run.screened(supplied).placed(None)
        )
    return tables


def select_for_trial(
    tables: Mapping[str, TriedTable], joins: Sequence[Join], relations: Relations, buyers: int
) -> tuple[Product, dict[str, Codebook], list[str]]:
    own = {name: related(name, t.run.source, t.run.profile, t.suite, relations) for name, t in tables.items()}
    selectors = {
        name: partial(t.run.selected, t.decoys, t.guard.suite if t.run.plan.limits else None)
        for name, t in tables.items()
    }
    marked = [name for name, table in tables.items() if table.run.plan.is_marked]
    product, must_trace = Product(own, joins, relations), all(table.run.plan.must_trace for table in tables.values())
    return product, *select_product(product, selectors, marked, buyers, must_trace)


def untied_repeats(
    runs: Mapping[str, DryRun], codebooks: Mapping[str, Codebook], followers: Collection[TableColumn]
) -> Iterator[str]:
    """Warns of each table that has another's rows, and whose cells do not follow the marks in those."""
    grids = {name: as_grid(run.source, run.profile) for name, run in runs.items() if run.profile.rows}
    for name in (name for name, run in runs.items() if run.plan.limits and codebooks[name].rows):
        reference = Reference(StoredHistory.of([codebooks[name]]).history())
        for other in (other for other in grids if other != name):
            found = match_schemas(reference, grids[other], thorough=False)
            for column in found.mapping.columns if found else ():
                own = TableColumn(name, reference.names[column.source])
                theirs = TableColumn(other, grids[other].names[column.suspect])
                if own.name in runs[name].plan.limits and theirs not in followers:
                    yield (
                        f"{theirs} repeats values of {own}, and no key ties them, so a buyer who joins the two sees "
                        "the marks. Add the key (--key), or take one table out of `tables`."
                    )
                    break
