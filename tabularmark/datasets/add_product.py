"""Adds a product: finds its tables and what ties them together, settles what may change, and writes its settings."""

from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from tabularmark.datasets.add import (
    TOO_MUCH_ALIKE,
    NewTable,
    history_warning,
    new_name,
    require_known_names,
    save_settings,
)
from tabularmark.datasets.trials import DryRun, TriedTable, select_for_trial, untied_repeats
from tabularmark.folder import Dataset, WorkspaceFolder
from tabularmark.product_sources import FoundTables, find_tables
from tabularmark.results.datasets import AddedProduct, FoundKey
from tabularmark.settings import DatasetSettings, validated
from tabularmark.settings.models import KeySettings, TableSettings
from tabularmark.settings.names import table_name
from tabularmark.settings.starter import product_file
from tabularmark.sources import Given
from tabularmark.validation.suite import load_suite
from tabularmark_core.codebook.codeword import Codeword
from tabularmark_core.constraints.plan import Limit
from tabularmark_core.constraints.relations import ForeignKey, Relations, TableColumn
from tabularmark_core.embedding.protection import untraceable
from tabularmark_core.entropy import new_secret
from tabularmark_core.errors import TabularMarkError, suggestion
from tabularmark_core.granting.grant import Grant
from tabularmark_core.products.discovery import find_keys, has_second_witness, learn_relations
from tabularmark_core.products.encoder import ProductEncoder
from tabularmark_core.products.joins import Join, values_of
from tabularmark_core.products.planning import Planner, ProductPlan
from tabularmark_core.products.table import RelatedTable
from tabularmark_core.running.runner import Runner
from tabularmark_core.tables.base import find_column


@dataclass(frozen=True)
class ProductOptions:
    """What is said of its tables. Columns are written TABLE.COLUMN."""

    tables: Sequence[str] = ()  # those to sell; without any, all that the source has
    marks: Mapping[str, str | float] = field(default_factory=dict)
    follow: Sequence[str] = ()
    keys: Sequence[str] = ()
    row_ids: Sequence[str] = ()
    withhold: Mapping[str, str] = field(default_factory=dict)  # these three are by table
    plant: Mapping[str, Given] = field(default_factory=dict)
    read: Mapping[str, Mapping[str, object]] = field(default_factory=dict)

    @property
    def columns(self) -> list[TableColumn]:
        keys = (column for key in map(ForeignKey.parse, self.keys) for end in key.ends for column in end)
        return [*map(TableColumn.parse, [*self.marks, *self.follow, *self.row_ids]), *keys]

    def by_table(self) -> dict[str, TableSettings]:
        """Without marks, which are settled for all the tables together."""
        values = defaultdict[str, dict[str, object]](dict)
        plant = {table: given if isinstance(given, str) else True for table, given in self.plant.items()}
        row_ids = defaultdict[str, list[str]](list)
        for table, column in map(TableColumn.parse, self.row_ids):
            row_ids[table].append(column)
        for setting, given in (("withhold", self.withhold), ("plant", plant), ("read", self.read), ("row_id", row_ids)):
            for table, value in given.items():
                values[table][setting] = value
        return {table: validated(TableSettings, own, f"The options for {table}") for table, own in values.items()}


def _related(runs: Mapping[str, DryRun]) -> dict[str, RelatedTable]:
    return {name: RelatedTable(name, run.source, run.profile) for name, run in runs.items()}


def _known_joins(found: FoundTables, runs: Mapping[str, DryRun], named: Sequence[str]) -> tuple[list[Join], bool]:
    """Returns the keys that were named or that a database declares, and whether it declares any."""
    sources, declared = {name: run.source for name, run in runs.items()}, found.catalog.foreign_keys
    spelled = {name: {own.casefold(): own for own in source.names} for name, source in sources.items()}

    def as_written(table: str, columns: Sequence[str]) -> tuple[str, ...]:
        return tuple(own if own in sources[table].names else spelled[table].get(own.casefold(), own) for own in columns)

    keys = [
        replace(
            key, columns=as_written(key.child, key.columns), parent_columns=as_written(key.parent, key.parent_columns)
        )
        for key in declared
        if {key.child, key.parent} <= sources.keys()
    ]
    joins = [Join.of(key, sources) for key in dict.fromkeys([*map(ForeignKey.parse, named), *keys])]
    for join in (join for join in joins if join.repeats):
        raise TabularMarkError(
            f"`{join.key}` is no key, as {join.repeats:,} rows of {join.key.parent} repeat its values. "
            "Name the table that has each once on the right."
        )
    return joins, bool(keys)


def _row_id(name: str, run: DryRun, found: FoundTables, joins: Sequence[Join]) -> tuple[str, ...]:
    """A primary key of one column, or the column that other tables refer to, if every row has it."""
    keys = [
        found.catalog.primary_keys.get(name, ()),
        *(own.key.parent_columns for own in joins if own.key.parent == name),
    ]
    for column in (own[0] for own in keys if len(own) == 1 and own[0] in run.profile.names):
        values = values_of(run.source, column)  # a row id goes by value, in which 007 is 7 and NA is empty
        if not np.isnan(values).any() and len(np.unique(values)) == len(values):
            return (column,)
    return ()


def _as_they_are(plan: ProductPlan, reached: Sequence[str]) -> dict[str, str]:
    """Why, by table."""
    unmarked = (name for name, own in plan.plans.items() if not own.is_marked and name not in reached)
    return {name: plan.unmarked.get(name, "no mark was named for it") for name in unmarked}


def _row_id_warning(workspace: WorkspaceFolder, product: Dataset) -> Iterator[str]:
    buyers = workspace.vault.buyers.named(list(workspace.grants(product)))
    lacking = [name for name, table in product.settings.tables.items() if not table.row_id]
    if lacking and any(buyer.delivery.kind != "copy" for buyer in buyers):
        yield f"Buyers of changes get all of {', '.join(lacking)} with each release, for lack of a `row_id` (--row-id)."


class _NewProduct:
    def __init__(self, workspace: WorkspaceFolder, product: Dataset, options: ProductOptions, runner: Runner) -> None:
        self._workspace, self._options, given = workspace, options, options.by_table()
        reading = {name: table.read.options() for name, table in given.items()}
        self._found = find_tables(workspace, product, None, runner, reading, list(map(table_name, options.tables)))
        names = sorted(self._found.snapshots)
        for table in {*given, *(column.table for column in options.columns)}.difference(names):
            raise TabularMarkError(f'{self._found.name} has no table "{table}"{suggestion(table, names)}')
        tables = {name: given.get(name, TableSettings()) for name in names}
        self.product = replace(product, settings=product.settings.model_copy(update={"tables": tables}))
        self._runs = {name: self._dry_run(name, table, runner) for name, table in self.product.tables.items()}
        for table, name in options.columns:
            find_column(name, [*self._runs[table].source.names, *self._runs[table].source.partitions], table)
        self._settle_keys()

    def _settle_keys(self) -> None:
        """A database that declares foreign keys is taken at its word. Else they are sought, and some stay guesses."""
        tables = _related(self._runs)
        known, are_declared = _known_joins(self._found, self._runs, self._options.keys)
        joins = known if are_declared else find_keys(tables, known)
        rules = learn_relations(joins, tables)
        self._joins, self._guessed = list(known), list[Join]()
        for join in joins[len(known) :]:
            if has_second_witness(join, tables, rules, Relations([found.key for found in joins])):
                self._joins.append(join)
            else:
                self._guessed.append(join)
        self._rules = [rule for rule in rules if rule.key in {join.key for join in self._joins}]

    def _dry_run(self, name: str, table: Dataset, runner: Runner) -> DryRun:
        source = self._found.open(name, runner, table.settings.read.options())
        run = DryRun.of(source, table.settings.plan(), may_be_empty=not table.settings.is_marked)
        return replace(run.with_learnt_rules() if run.profile.rows else run, snapshot=self._found.snapshots[name])

    def _relations(self, follow: frozenset[TableColumn]) -> Relations:
        return Relations([join.key for join in self._joins], self._rules, follow)

    def plan(self) -> ProductPlan:
        options, plans = self._options, {}
        for name, run in self._runs.items():
            plans[name] = replace(run.plan, row_id=run.plan.row_id or _row_id(name, run, self._found, self._joins))
        planner = Planner(
            _related(self._runs), plans, self._relations(frozenset(map(TableColumn.parse, options.follow)))
        )
        if options.marks or options.withhold or options.plant:
            plan = planner.named(
                {TableColumn.parse(own): Limit.parse(str(limit)) for own, limit in options.marks.items()}
            )
        else:
            plan = planner.proposed(new_secret("trial"))
        if not any(own.is_marked for own in plan.plans.values()):
            reasons = "".join(f"\n  {why}" for why in (*plan.warnings, *map(": ".join, plan.unmarked.items())))
            raise TabularMarkError(
                f"No table of {self._found.name} can take a mark, so all copies would be alike.{reasons}\n"
                "Name a change that your buyers can bear (--mark TABLE.COLUMN=2%), or --withhold TABLE=1%."
            )
        return plan

    def _under(self, plan: ProductPlan, name: str) -> DryRun:
        """Its rows are known by the row id, and the profile has the labels of a marked category."""
        run, own = self._runs[name], plan.plans[name]
        if own.row_id == run.plan.row_id and not any(limit.categorical for limit in own.limits.values()):
            return replace(run, plan=own)
        return replace(DryRun.of(run.source, own, may_be_empty=True), snapshot=run.snapshot)

    def _table_warnings(self, relations: Relations) -> Iterator[str]:
        if unreadable := self._found.unreadable:
            yield f"The login may not read these tables, so they are left out: {', '.join(unreadable)}."
        tied = {column.table for column in relations.key_columns}
        loose = [name for name in self._runs if name not in tied]
        if self._found.is_database and not self._options.tables and loose and len(self._runs) > 1:
            yield (
                f"Buyers get every table of the database, also those that no key ties in: {', '.join(loose)}. "
                "Take any that is not for sale out of `tables`, or name those that are with --table."
            )

    def save(self, plan: ProductPlan) -> AddedProduct:
        workspace, settings, datasets = self._workspace, self.product.settings, self.product.tables
        runs = {name: self._under(plan, name) for name in datasets}
        new = {
            name: NewTable(workspace, datasets[name], run, self._options.plant.get(name)) for name, run in runs.items()
        }
        tried = {name: TriedTable(runs[name], load_suite(own.suite, True), own.decoys) for name, own in new.items()}
        relations, buyers = self._relations(plan.follow), len(workspace.vault.buyers.all())
        product, codebooks, warnings = select_for_trial(tried, self._joins, relations, buyers)
        marked = [name for name, own in plan.plans.items() if own.is_marked]
        summaries = [new[name].summary(plan.proposals.get(name)) for name in marked]
        largest = max(marked, key=lambda name: runs[name].profile.rows)
        if settings.must_trace and all(new[name].why_untraceable == TOO_MUCH_ALIKE for name in marked):
            raise untraceable(TOO_MUCH_ALIKE, runs[largest].profile.distinct_rows, largest)
        encoder = ProductEncoder(product, codebooks, [Grant()])
        trial = [own for _, own in encoder.encode(Codeword(new_secret("trial")), Grant(), {}).values()]
        cascade = encoder.cascade

        tables = {name: settings.tables[name].model_copy(update=own.saved()) for name, own in new.items()}
        keys = {
            str(j.key): KeySettings(orphans=str(j.orphans), rules=[str(own) for own in self._rules if own.key == j.key])
            for j in self._joins
        }
        keys |= {str(join.key): KeySettings(orphans=str(join.orphans), guessed=True) for join in self._guessed}
        settings = settings.model_copy(update={"tables": tables, "keys": keys, "follow": sorted(map(str, plan.follow))})
        save_settings(workspace, self.product, product_file(settings))
        warnings += untied_repeats(runs, codebooks, cascade.followers)
        warnings += (f"{own.name}: {why}" for own in summaries for why in own.warnings)
        warnings += self._table_warnings(relations)
        warnings += history_warning(workspace, self.product.name)
        warnings += _row_id_warning(workspace, replace(self.product, settings=settings))
        return AddedProduct(
            name=self.product.name,
            rows={name: run.profile.rows for name, run in runs.items()},
            keys=tuple(FoundKey(key, int(own.orphans), tuple(own.rules), own.guessed) for key, own in keys.items()),
            marked=tuple(summaries),
            following=tuple(map(str, cascade.followers)),
            losing_rows=tuple(filter(cascade.takes_rows_of, runs)),
            changed_cells=sum(own.changed_cells for own in trial),
            withheld_rows=sum(own.withheld for own in trial),
            as_they_are=_as_they_are(plan, list(filter(cascade.reaches, runs))),
            passed_over=tuple(self._found.passed_over),
            warnings=(*plan.warnings, *warnings),
        )


def add_product(
    workspace: WorkspaceFolder, name: str, source: str, options: ProductOptions, values: dict[str, Any]
) -> AddedProduct:
    """`values` are the settings that hold for all its tables. Without marks of any kind, some are proposed."""
    name, unsettled = new_name(workspace, name), {"marks": {"": "category"}}
    settings = validated(DatasetSettings, {**values, "source": source, **unsettled}, "The options")
    product = Dataset(name, settings.model_copy(update={"marks": {}}), workspace.dataset_files(name)[1])
    require_known_names(workspace, product)
    with workspace.scratch() as scratch:
        new = _NewProduct(workspace, product, options, Runner(scratch))
        return new.save(new.plan())
