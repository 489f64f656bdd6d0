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
from tabularmark.datasets.trials import DryRun, select_for_trial, untied_repeats
from tabularmark.folder import Dataset, WorkspaceFolder
from tabularmark.product_sources import FoundTables, find_tables
from tabularmark.results.datasets import AddedDataset, AddedProduct, FoundKey
from tabularmark.settings import validated
from tabularmark.settings.models import DraftSettings, KeySettings, TableSettings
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
from tabularmark_core.tables.source import Source


@dataclass(frozen=True)
class ProductOptions:
    """What the seller says of a new product's tables. Columns are written TABLE.COLUMN."""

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
        """Returns every column that the options name."""
        columns = [TableColumn.parse(text) for text in (*self.marks, *self.follow, *self.row_ids)]
        for key in map(ForeignKey.parse, self.keys):
            for end in key.ends:
                columns += end
        return columns

    def by_table(self) -> dict[str, TableSettings]:
        """Returns the settings of each table that has any, but for marks, which are settled for all tables together."""
        row_ids = defaultdict[str, list[str]](list)
        for table, column in map(TableColumn.parse, self.row_ids):
            row_ids[table].append(column)
        plant = {table: decoys if isinstance(decoys, str) else True for table, decoys in self.plant.items()}
        values = defaultdict[str, dict[str, object]](dict)
        for setting, given in (("withhold", self.withhold), ("plant", plant), ("read", self.read), ("row_id", row_ids)):
            for table, value in given.items():
                values[table][setting] = value
        return {table: validated(TableSettings, values[table], f"The options for {table}") for table in values}


def _related(runs: Mapping[str, DryRun]) -> dict[str, RelatedTable]:
    return {name: RelatedTable(name, run.source, run.profile) for name, run in runs.items()}


def _as_spelled_in(source: Source, columns: Sequence[str]) -> tuple[str, ...]:
    """Returns the columns under the source's own names, which may differ in case from those that a key declares."""
    spellings = {name.casefold(): name for name in source.names}
    return tuple(name if name in source.names else spellings.get(name.casefold(), name) for name in columns)


def _declared_keys(found: FoundTables, sources: Mapping[str, Source]) -> list[ForeignKey]:
    """Returns the foreign keys that a database declares between the tables on sale."""
    keys = []
    for key in found.catalog.foreign_keys:
        if key.child in sources and key.parent in sources:
            columns = _as_spelled_in(sources[key.child], key.columns)
            parent_columns = _as_spelled_in(sources[key.parent], key.parent_columns)
            keys.append(replace(key, columns=columns, parent_columns=parent_columns))
    return keys


def _checked_joins(keys: Sequence[ForeignKey], sources: Mapping[str, Source]) -> list[Join]:
    """Joins the tables on each key, and refuses a key whose parent repeats its values."""
    joins = [Join.of(key, sources) for key in dict.fromkeys(keys)]
    for join in joins:
        if join.repeats:
            raise TabularMarkError(
                f"`{join.key}` is no key, as {join.repeats:,} rows of {join.key.parent} repeat its values. "
                "Name the table that has each once on the right."
            )
    return joins


def _guess_row_id(name: str, run: DryRun, found: FoundTables, joins: Sequence[Join]) -> tuple[str, ...]:
    """Returns a table's primary key, or else what other tables refer to, if that is one column that names every row."""
    candidates = [found.catalog.primary_keys.get(name, ())]
    candidates += [join.key.parent_columns for join in joins if join.key.parent == name]
    for columns in candidates:
        if len(columns) == 1 and columns[0] in run.profile.names:
            values = values_of(run.source, columns[0])  # a row id goes by value, in which 007 is 7 and NA is empty
            if not np.isnan(values).any() and len(np.unique(values)) == len(values):
                return (columns[0],)
    return ()


def _unchanged_tables(plan: ProductPlan, reached: Sequence[str]) -> dict[str, str]:
    """Returns why each table is the same in all copies, given those that are `reached` by other tables' marks."""
    unmarked = [name for name, table_plan in plan.plans.items() if not table_plan.is_marked and name not in reached]
    return {name: plan.unmarked.get(name, "no mark was named for it") for name in unmarked}


def _row_id_warning(workspace: WorkspaceFolder, product: Dataset) -> Iterator[str]:
    buyers = workspace.vault.buyers.named(list(workspace.grants(product)))
    lacking = [name for name, table in product.settings.tables.items() if not table.row_id]
    if lacking and any(buyer.delivery.kind != "copy" for buyer in buyers):
        yield f"Buyers of changes get all of {', '.join(lacking)} with each release, for lack of a `row_id` (--row-id)."


class _NewProduct:
    """A product that is being added. Making it profiles the tables and settles their keys; `save` keeps it."""

    def __init__(self, workspace: WorkspaceFolder, product: Dataset, options: ProductOptions, runner: Runner) -> None:
        self._workspace = workspace
        self._options = options
        given = options.by_table()
        reading = {name: table.read.options() for name, table in given.items()}
        self._found = find_tables(workspace, product, None, runner, reading, list(map(table_name, options.tables)))
        names = sorted(self._found.snapshots)
        for name in [*given, *(column.table for column in options.columns)]:
            if name not in names:
                raise TabularMarkError(f'{self._found.name} has no table "{name}"{suggestion(name, names)}')
        tables = {name: given.get(name, TableSettings()) for name in names}
        self._product = replace(product, settings=product.settings.model_copy(update={"tables": tables}))
        self._runs = {name: self._dry_run(name, table, runner) for name, table in self._product.tables.items()}
        for column in options.columns:
            source = self._runs[column.table].source
            find_column(column.name, [*source.names, *source.partitions], column.table)  # says so if there is none
        self._settle_keys()

    def _dry_run(self, name: str, table: Dataset, runner: Runner) -> DryRun:
        source = self._found.open(name, runner, table.settings.read.options())
        run = DryRun.of(source, table.settings.plan(), may_be_empty=not table.settings.is_marked)
        if run.profile.rows:
            run = run.with_learnt_rules()
        return replace(run, snapshot=self._found.snapshots[name])

    def _settle_keys(self) -> None:
        """Sets the joins that are sure, those that are only guessed, and the rules across the sure ones.

        A database that declares foreign keys is taken at its word. Otherwise they are sought in the values.
        """
        tables = _related(self._runs)
        sources = {name: run.source for name, run in self._runs.items()}
        declared = _declared_keys(self._found, sources)
        known = _checked_joins([*map(ForeignKey.parse, self._options.keys), *declared], sources)
        joins = known if declared else find_keys(tables, known)  # these start with the known ones
        rules = learn_relations(joins, tables)
        self._joins = list(known)
        self._guessed_joins: list[Join] = []
        for join in joins[len(known) :]:
            if has_second_witness(join, tables, rules, Relations([other.key for other in joins])):
                self._joins.append(join)
            else:
                self._guessed_joins.append(join)
        sure_keys = {join.key for join in self._joins}
        self._rules = [rule for rule in rules if rule.key in sure_keys]

    def _relations(self, follow: frozenset[TableColumn]) -> Relations:
        return Relations([join.key for join in self._joins], self._rules, follow)

    def plan(self) -> ProductPlan:
        """Returns what may change in each table: the marks that the seller named, or else proposed ones."""
        options = self._options
        plans = {}
        for name, run in self._runs.items():
            row_id = run.plan.row_id or _guess_row_id(name, run, self._found, self._joins)
            plans[name] = replace(run.plan, row_id=row_id)
        follow = frozenset(map(TableColumn.parse, options.follow))
        planner = Planner(_related(self._runs), plans, self._relations(follow))
        if options.marks or options.withhold or options.plant:
            limits = {TableColumn.parse(column): Limit.parse(str(limit)) for column, limit in options.marks.items()}
            plan = planner.named(limits)
        else:
            plan = planner.proposed(new_secret("trial"))
        if not any(table_plan.is_marked for table_plan in plan.plans.values()):
            reasons = [*plan.warnings, *(f"{name}: {why}" for name, why in plan.unmarked.items())]
            listed = "".join(f"\n  {reason}" for reason in reasons)
            raise TabularMarkError(
                f"No table of {self._found.name} can take a mark, so all copies would be alike.{listed}\n"
                "Name a change that your buyers can bear (--mark TABLE.COLUMN=2%), or --withhold TABLE=1%."
            )
        return plan

    def _run_under(self, plan: ProductPlan, name: str) -> DryRun:
        """Returns a table's dry run under the product's plan.

        The table is profiled again if the profile has to know rows by a new row id, or hold a marked category's labels.
        """
        run = self._runs[name]
        table_plan = plan.plans[name]
        marks_a_category = any(limit.categorical for limit in table_plan.limits.values())
        if table_plan.row_id == run.plan.row_id and not marks_a_category:
            return replace(run, plan=table_plan)
        return replace(DryRun.of(run.source, table_plan, may_be_empty=True), snapshot=run.snapshot)

    def _try_marks(self, plan: ProductPlan, tables: Mapping[str, NewTable]) -> list[AddedDataset]:
        """Returns a summary of each table with marks. It refuses a product where all have rows too much alike."""
        marked = [name for name, table_plan in plan.plans.items() if table_plan.is_marked]
        outcomes = [tables[name].try_marks(plan.proposals.get(name)) for name in marked]
        if self._product.settings.must_trace and all(why == TOO_MUCH_ALIKE for _, why in outcomes):
            largest = max(marked, key=lambda name: tables[name].run.profile.rows)
            raise untraceable(TOO_MUCH_ALIKE, tables[largest].run.profile.distinct_rows, largest)
        return [summary for summary, _ in outcomes]

    def _key_settings(self) -> dict[str, KeySettings]:
        keys = {}
        for join in self._joins:
            rules = [str(rule) for rule in self._rules if rule.key == join.key]
            keys[str(join.key)] = KeySettings(orphans=str(join.orphans), rules=rules)
        for join in self._guessed_joins:
            keys[str(join.key)] = KeySettings(orphans=str(join.orphans), guessed=True)
        return keys

    def _save_files(self, plan: ProductPlan, tables: Mapping[str, NewTable]) -> Dataset:
        """Keeps the suites, the decoys and the settings, and returns the product as it was saved."""
        draft = self._product.settings
        settled = {
            "tables": {name: draft.tables[name].model_copy(update=table.save()) for name, table in tables.items()},
            "keys": self._key_settings(),
            "follow": sorted(map(str, plan.follow)),
        }
        product = replace(self._product, settings=draft.model_copy(update=settled))
        save_settings(self._workspace, product, product_file(product.settings))
        return product

    def _table_warnings(self, relations: Relations) -> Iterator[str]:
        """Yields warnings of a database's tables that are left out, or that may be on sale by mistake."""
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
        """Tries the plan on the tables, together and one by one, and then keeps the product."""
        workspace = self._workspace
        datasets = self._product.tables
        planned = {name: self._run_under(plan, name) for name in datasets}
        tables = {
            name: NewTable(workspace, datasets[name], run, self._options.plant.get(name))
            for name, run in planned.items()
        }
        runs = {
            name: replace(table.run, suite=load_suite(table.suite_file, may_be_empty=True))
            for name, table in tables.items()
        }

        relations = self._relations(plan.follow)
        buyers = len(workspace.vault.buyers.all())
        joined_tables, codebooks, warnings = select_for_trial(runs, self._joins, relations, buyers)
        summaries = self._try_marks(plan, tables)
        encoder = ProductEncoder(joined_tables, codebooks, [Grant()])
        one_copy = encoder.encode(Codeword(new_secret("trial")), Grant(), {})
        encodings = [encoding for _, encoding in one_copy.values()]
        cascade = encoder.cascade

        product = self._save_files(plan, tables)

        warnings += untied_repeats(runs, codebooks, cascade.followers)
        for summary in summaries:
            warnings += [f"{summary.name}: {warning}" for warning in summary.warnings]
        warnings += self._table_warnings(relations)
        warnings += history_warning(workspace, product.name)
        warnings += _row_id_warning(workspace, product)
        keys = product.settings.keys
        return AddedProduct(
            name=product.name,
            rows={name: run.profile.rows for name, run in runs.items()},
            keys=tuple(FoundKey(text, int(key.orphans), tuple(key.rules), key.guessed) for text, key in keys.items()),
            marked=tuple(summaries),
            following=tuple(map(str, cascade.followers)),
            losing_rows=tuple(filter(cascade.takes_rows_of, runs)),
            changed_cells=sum(encoding.changed_cells for encoding in encodings),
            withheld_rows=sum(encoding.withheld for encoding in encodings),
            as_they_are=_unchanged_tables(plan, list(filter(cascade.reaches, runs))),
            passed_over=tuple(self._found.passed_over),
            warnings=(*plan.warnings, *warnings),
        )


def add_product(
    workspace: WorkspaceFolder, name: str, source: str, options: ProductOptions, values: Mapping[str, Any]
) -> AddedProduct:
    """Adds a product. `values` are the settings that hold for all its tables. Without marks, some are proposed."""
    name = new_name(workspace, name)
    settings = validated(DraftSettings, {**values, "source": source}, "The options")
    product = Dataset(name, settings, suite=workspace.dataset_files(name)[1])
    require_known_names(workspace, product)
    with workspace.scratch() as scratch:
        new_product = _NewProduct(workspace, product, options, Runner(scratch))
        return new_product.save(new_product.plan())
