"""Tables under throw-away keys, which show what their releases would be like without reading any secret."""

from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path

import pyarrow as pa

from tabularmark.folder import Dataset, WorkspaceFolder
from tabularmark.on_sale import OnSale
from tabularmark.publishing.context import related
from tabularmark.publishing.intake import snapshot_tables, suite_of, supplied_decoys
from tabularmark.sources import Given, open_source, snapshot_source
from tabularmark.storage.snapshot import Snapshot
from tabularmark.validation.guard import Guard
from tabularmark.validation.suite import Rule
from tabularmark_core.assessment.trial import Trial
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
    """A table that is profiled under a throw-away key, with the plan by which it would be marked."""

    source: Source
    plan: Plan
    key: bytes
    profile: Profile
    snapshot: Snapshot | None = None  # the files that the source was opened from
    suite: Sequence[Rule] = ()
    decoys: Decoys | None = None

    @classmethod
    def of(cls, source: Source, plan: Plan, may_be_empty: bool = False) -> "DryRun":
        """Draws a key, and profiles the source under it."""
        plan = plan.in_terms_of(source.names, source.name)
        key = new_secret("trial")
        profile = profile_source(source, key, plan)
        if not profile.rows and not may_be_empty:
            raise TabularMarkError(f"{source.name} has no rows. Use a table with typical data.")
        return cls(source, plan, key, profile)

    def with_learnt_rules(self) -> "DryRun":
        """Adds to the plan's rules those that the sample shows and all the rows confirm."""
        given = list(self.plan.rules or ())
        sample = self.profile.rule_sample(self.source.opening)
        found = [rule for rule in learn_rules(sample) if not is_restated(rule, given)]
        profile = self.profile
        if found:
            profile = profile_source(self.source, self.key, replace(self.plan, rules=given + found))
        rules = given + [rule for rule in found if profile.tallies[rule].confirms(rule)]
        profile = replace(profile, tallies={rule: profile.tallies[rule] for rule in rules})
        return replace(self, plan=replace(self.plan, rules=rules), profile=profile)

    def with_decoys_of(self, workspace: WorkspaceFolder, dataset: Dataset) -> "DryRun":
        """Adds the decoys that were supplied for the dataset, if the plan plants any."""
        if not self.plan.plant:
            return self
        supplied = supplied_decoys(workspace, dataset, self.source.runner.scratch)
        return replace(self, decoys=self.screened(supplied).placed(None))

    def screened(self, supplied: pa.Table) -> ScreenedDecoys:
        return ScreenedDecoys(supplied, self.source, self.profile, self.key)

    def suite_for_marks(self) -> Suite:
        """Returns the suite in the form in which it is asked whether a mark may be made."""
        return Guard.of(self.source, self.profile.types, self.profile.rows, self.suite, self.plan.changed).suite

    def codebook(self, suite: Suite | None = None, echoes: Echoes = NO_ECHOES, needs_marks: bool = False) -> Codebook:
        """Selects the marks of a first release of the whole table."""
        selector = Selector(self.source, self.profile, self.plan, self.key, suite, needs_marks=needs_marks)
        return selector.select(self.decoys, echoes=echoes)

    def trial(self, buyers: int, suite: Suite | None = None) -> Trial:
        """Makes a release in memory, of the table or of a large one's sample, whose copies can be traced."""
        return Trial(self.source, self.profile, self.plan, self.key, buyers, self.decoys, suite)


def dry_run(
    workspace: WorkspaceFolder, dataset: Dataset, table: Given | None, scratch: Path, view: ColumnView
) -> DryRun:
    """Profiles `table`, or else the dataset's own source, as the dataset's settings stand."""
    plan = dataset.settings.plan()
    runner = Runner(scratch)
    snapshot = snapshot_source(workspace, dataset, table, runner)
    source = open_source(snapshot, runner, dataset.settings.read.options(), view)
    return replace(DryRun.of(source, plan), snapshot=snapshot)


def product_dry_runs(
    workspace: WorkspaceFolder, product: Dataset, given: Given | None, runner: Runner
) -> dict[str, DryRun]:
    """Profiles each of a product's tables as the settings stand, and returns them with their suites and decoys."""
    found = snapshot_tables(workspace, product, given, runner)
    runs = {}
    for name, table in product.tables.items():
        source = found.open(name, runner, table.settings.read.options(), OnSale.of(workspace, table).view)
        run = DryRun.of(source, table.settings.plan(), may_be_empty=not table.settings.is_marked)
        runs[name] = replace(run.with_decoys_of(workspace, table), suite=suite_of(table))
    return runs


def select_for_trial(
    runs: Mapping[str, DryRun], joins: Sequence[Join], relations: Relations, buyers: int
) -> tuple[Product, dict[str, Codebook], list[str]]:
    """Selects the marks of all of a product's tables together. Returns the product, its codebooks and any warnings."""
    tables = {name: related(name, run.source, run.profile, run.suite, relations) for name, run in runs.items()}
    selectors = {
        name: partial(run.codebook, run.suite_for_marks() if run.plan.limits else None) for name, run in runs.items()
    }
    marked = [name for name, run in runs.items() if run.plan.is_marked]
    product = Product(tables, joins, relations)
    must_trace = all(run.plan.must_trace for run in runs.values())
    codebooks, warnings = select_product(product, selectors, marked, buyers, must_trace)
    return product, codebooks, warnings


def untied_repeats(
    runs: Mapping[str, DryRun], codebooks: Mapping[str, Codebook], followers: Collection[TableColumn]
) -> Iterator[str]:
    """Yields a warning for each table that has another's rows, and whose cells do not follow the marks in those."""
    grids = {name: as_grid(run.source, run.profile) for name, run in runs.items() if run.profile.rows}
    for name, run in runs.items():
        if not run.plan.limits or not codebooks[name].rows:
            continue
        reference = Reference(StoredHistory.of([codebooks[name]]).history())
        for other_name, grid in grids.items():
            if other_name == name:
                continue
            found = match_schemas(reference, grid, thorough=False)
            if not found:
                continue
            for column in found.mapping.columns:
                original = TableColumn(name, reference.names[column.source])
                repeat = TableColumn(other_name, grid.names[column.suspect])
                if original.name in run.plan.limits and repeat not in followers:
                    yield (
                        f"{repeat} repeats values of {original}, and no key ties them, so a buyer who joins the two "
                        "sees the marks. Add the key (--key), or take one table out of `tables`."
                    )
                    break
