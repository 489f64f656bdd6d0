"""A source profiled under a throw-away key, to see what its releases would be like without reading any secret.

A product's marks under throw-away keys, to see what its releases would be like without reading any secret.
"""

from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path

import pyarrow as pa

from tabularmark.folder import Dataset, WorkspaceFolder
from tabularmark.on_sale import OnSale
from tabularmark.publishing.context import related
from tabularmark.publishing.intake import find_own_tables, suite_of, supplied_decoys
from tabularmark.sources import Given, open_source, snapshot_source
from tabularmark.storage.snapshot import Snapshot
from tabularmark.validation.guard import Guard
from tabularmark.validation.suite import Rule
from tabularmark_core.codebook.codebook import Codebook
from tabularmark_core.codebook.stored import StoredHistory
from tabularmark_core.constraints.learning import is_restated, learn_rules
from tabularmark_core.constraints.plan import Plan
from tabularmark_core.constraints.relations import Relations, TableColumn
from tabularmark_core.embedding.decoys.screening import Decoys, ScreenedDecoys
from tabularmark_core.embedding.selection import NO_ECHOES, Echoes, Selector
from tabularmark_core.embedding.suite import Suite
from tabularmark_core.entropy import new_secret
from tabularmark_core.errors import TabularMarkError
from tabularmark_core.linkage.reference import Reference
from tabularmark_core.linkage.schema_matching import match_schemas
from tabularmark_core.products.joins import Join
from tabularmark_core.products.selection import Product, select_product
from tabularmark_core.profiling.profile import Profile, profile_source
from tabularmark_core.running.runner import Runner
from tabularmark_core.tables.source import Source
from tabularmark_core.tables.view import ColumnView
from tabularmark_core.tracing.overlap import as_grid


@dataclass(frozen=True, repr=False)
class DryRun:
    source: Source
    plan: Plan
    key: bytes
    profile: Profile
    snapshot: Snapshot | None = None

    @classmethod
    def of(cls, source: Source, plan: Plan, may_be_empty: bool = False) -> "DryRun":
        plan, key = plan.in_terms_of(source.names, source.name), new_secret("trial")
        profile = profile_source(source, key, plan)
        if not profile.rows and not may_be_empty:
            raise TabularMarkError(f"{source.name} has no rows. Use a table with typical data.")
        return cls(source, plan, key, profile)

    def screened(self, supplied: pa.Table) -> ScreenedDecoys:
        return ScreenedDecoys(supplied, self.source, self.profile, self.key)

    def selected(self, decoys: Decoys | None, suite: Suite | None = None, echoes: Echoes = NO_ECHOES) -> Codebook:
        return Selector(self.source, self.profile, self.plan, self.key, suite, needs_marks=False).select(
            decoys, echoes=echoes
        )

    def with_learnt_rules(self) -> "DryRun":
        """The plan's own rules, and those that the sample shows and all the rows confirm."""
        given, sample = list(self.plan.rules or ()), self.profile.rule_sample(self.source.opening)
        found = [rule for rule in learn_rules(sample) if not is_restated(rule, given)]
        profile = (
            profile_source(self.source, self.key, replace(self.plan, rules=given + found)) if found else self.profile
        )
        rules = given + [rule for rule in found if profile.tallies[rule].confirms(rule)]
        profile = replace(profile, tallies={rule: profile.tallies[rule] for rule in rules})
        return replace(self, plan=replace(self.plan, rules=rules), profile=profile)


def dry_run(
    workspace: WorkspaceFolder, dataset: Dataset, table: Given | None, plan: Plan, scratch: Path, view: ColumnView
) -> DryRun:
    taken = snapshot_source(workspace, dataset, table, runner := Runner(scratch))
    tried = DryRun.of(open_source(taken, runner, dataset.settings.read.options(), view), plan)
    return replace(tried, snapshot=taken)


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
