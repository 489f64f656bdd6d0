"""Brings a dataset up to date with its table: its settings, rules, suite, decoys and grants change together.

A dataset's settings after some columns were renamed or dropped.
"""

from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from tabularmark.datasets.trials import DryRun
from tabularmark.folder import Dataset, WorkspaceFolder
from tabularmark.on_sale import OnSale, kinds_of
from tabularmark.product_sources import FoundTables
from tabularmark.publishing.context import ONLY_TABLE
from tabularmark.publishing.intake import find_own_tables, identifying_columns, suite_of, supplied_decoys
from tabularmark.results.datasets import UpdatedDataset
from tabularmark.settings import DatasetSettings, table_of, validated
from tabularmark.settings.files import rewritten
from tabularmark.settings.models import TableSettings
from tabularmark.sources import Given
from tabularmark.storage import LocalLocation
from tabularmark.validation.suite import rewritten_suite
from tabularmark.vault.grants import GrantRecord
from tabularmark_core.constraints.relations import ForeignKey, TableColumn, parse_relation, renamed_columns_in
from tabularmark_core.constraints.wording import parse_rule, renamed_rule
from tabularmark_core.embedding.detectability import breaking_warnings
from tabularmark_core.embedding.marker import Marker
from tabularmark_core.errors import TabularMarkError, suggestion
from tabularmark_core.granting.grant import Grant
from tabularmark_core.products.discovery import learn_relations
from tabularmark_core.products.joins import Join
from tabularmark_core.products.table import RelatedTable
from tabularmark_core.profiling.profile import guess_key
from tabularmark_core.running.runner import Runner
from tabularmark_core.tables.base import tidy_name
from tabularmark_core.tables.naming import key_columns, quoted_names, renamed, stored_key


def with_renames(table: TableSettings, renames: Mapping[str, str]) -> dict[str, Any]:
    """Returns the settings that change."""
    return {
        "columns": {renames.get(name, name): kind for name, kind in (table.columns or {}).items()},
        "not_for_sale": [name for name in table.not_for_sale if name not in renames.values()],
        "marks": {renames.get(name, name): limit for name, limit in table.marks.items()},
        "follow": renamed(table.follow, renames),
        "rules": table.rules and [renamed_rule(rule, renames) for rule in table.rules],
        "row_id": stored_key(renamed(key_columns(table.row_id), renames)),
        "known_by": renamed(table.known_by, renames),
    }


def without_columns(table: TableSettings, dropped: Collection[str]) -> dict[str, Any]:
    """Returns the settings that change."""
    if of_the_id := [name for name in key_columns(table.row_id) if name in dropped]:
        raise TabularMarkError(f"{quoted_names(of_the_id)} is the `row_id`. Set another before you drop it.")
    return {
        "columns": {name: kind for name, kind in (table.columns or {}).items() if name not in dropped},
        "not_for_sale": list(dict.fromkeys([*table.not_for_sale, *dropped])),
        "marks": {name: limit for name, limit in table.marks.items() if name not in dropped},
        "follow": [name for name in table.follow if name not in dropped],
        "rules": table.rules and [rule for rule in table.rules if set(dropped).isdisjoint(parse_rule(rule).columns)],
    }


def across_tables(
    product: DatasetSettings, renames: Mapping[TableColumn, TableColumn], dropped: Collection[TableColumn]
) -> dict[str, Any]:
    """Returns a product's `keys` and `follow`. The dropped columns have their new names."""
    keys = {}
    for text, settings in product.keys.items():
        key, rules = ForeignKey.parse(renamed_columns_in(text, renames)), []
        for column in set(dropped).intersection([*key.ends[0], *key.ends[1]]):
            raise TabularMarkError(f"{column} is in the key `{key}`. Take that out of `keys` before you drop it.")
        for rule in (parse_relation(key, renamed_columns_in(rule, renames)) for rule in settings.rules):
            if set(dropped).isdisjoint([rule.target, *rule.inputs]):
                rules.append(str(rule))
        keys[str(key)] = settings.model_copy(update={"rules": rules})
    follow = (renames.get(column, column) for column in map(TableColumn.parse, product.follow))
    return {"keys": keys, "follow": [str(column) for column in follow if column not in dropped]}


@dataclass(frozen=True)
class UpdateOptions:
    """A product's columns are written TABLE.COLUMN."""

    rename: Mapping[str, str] = field(default_factory=dict)
    add: Sequence[str] = ()
    drop: Sequence[str] = ()
    relearn: bool = False
    new_marks: bool = False

    def of_table(self, table: str, tables: Collection[str]) -> "UpdateOptions":
        """Returns those for one table, with its columns' plain names."""

        def column_in(text: str) -> str | None:
            if table == ONLY_TABLE:
                return tidy_name(text)
            column = TableColumn.parse(text)
            if column.table not in tables:
                raise TabularMarkError(f'The product has no table "{column.table}"{suggestion(column.table, tables)}')
            return column.name if column.table == table else None

        def new_name(text: str) -> str:
            return tidy_name(text.removeprefix(f"{table}.") if table else text)

        rename = {old: new_name(new) for text, new in self.rename.items() if (old := column_in(text))}
        add, drop = (list(dict.fromkeys(filter(None, map(column_in, names)))) for names in (self.add, self.drop))
        return replace(self, rename=rename, add=add, drop=drop)


class _TableUpdate:
    """Works out one table's new settings and suite. It writes nothing."""

    def __init__(
        self,
        workspace: WorkspaceFolder,
        table: Dataset,
        options: UpdateOptions,
        found: FoundTables | None,
        runner: Runner,
    ) -> None:
        self._workspace, self.table, self.options, self._found, self._runner = workspace, table, options, found, runner
        self.name, self._before = table_of(table.name), OnSale.of(workspace, table)
        self.changes, self.warnings = list[str](), list[str]()
        self.run: DryRun | None = None  # of the source as it will be sold
        source = found.open(self.name, runner, table.settings.read.options()) if found else None
        self.source_name, self._partitions = (source.name, source.partitions) if source else ("", [])
        names = [*source.names, *source.partitions] if source else []
        self.source_names = renamed(names, self._before.view.shifted(names))
        suite_of(table)  # says so if it cannot be read

    def _set(self, **changes: Any) -> None:
        self.table = replace(self.table, settings=self.table.settings.model_copy(update=changes))

    @property
    def on_sale(self) -> OnSale:
        released, settings = self._before.released, self.table.settings
        if released is not None:
            released = dict(zip(renamed(list(released), self.options.rename), released.values(), strict=True))
        return OnSale(self.table, released if settings.columns is None else settings.columns, released)

    def _tried(self) -> DryRun:
        if self._found is None:
            raise TabularMarkError(f'That takes the table, and "{self.table.name}" has no source. Give it a file.')
        if self.run is None:
            source = self._found.open(self.name, self._runner, self.table.settings.read.options(), self.on_sale.view)
            self.run = DryRun.of(source, self.table.settings.plan(), may_be_empty=bool(self.name))
        return self.run

    def _require_known(self, name: str, known: Collection[str]) -> None:
        if name not in known:
            raise TabularMarkError(f'"{self.table.name}" has no column "{name}"{suggestion(name, known)}')

    def _rename(self, renames: Mapping[str, str]) -> None:
        """Where the settings were edited by hand, only the last release still has the old name."""
        columns, released = self.table.settings.columns or {}, self._before.released or {}
        for old, new in renames.items():
            self._require_known(old, [*columns, *released])
            is_taken = new not in renames and new in columns and (old in columns or new in released)
            if is_taken or not new or old == new or list(renames.values()).count(new) > 1:
                raise TabularMarkError(f'"{old}" cannot be called "{new}". Give it a name that no column on sale has.')
            if self.table.settings.append and {old, new} & set(self._partitions):
                raise TabularMarkError(f'"{old}" names the folders of earlier days. Keep that name in the export.')
            self.changes.append(f'"{old}" is now "{new}", and keeps its marks.')
        self._set(**with_renames(self.table.settings, renames))

    def _drop(self, names: Sequence[str]) -> None:
        for name in names:
            self._require_known(
                name, [*(self.on_sale.columns or ()), *(self.on_sale.released or ()), *self.source_names]
            )
            self.changes.append(f'"{name}" is not for sale.')
        identifying = renamed(identifying_columns(self._workspace.vault, self._before.table), self.options.rename)
        self._set(**without_columns(self.table.settings, names))
        has_marks = self.table.settings.is_marked and self._before.released and not self.table.settings.append
        if (lost := [name for name in names if name in identifying]) and has_marks and not self.options.new_marks:
            raise TabularMarkError(
                f"Rows are known by {quoted_names(lost)}, among others, so without that every mark moves once, and a "
                "buyer who compares two releases sees them. To go ahead all the same, add --new-marks."
            )
        self._set(known_by=[name for name in self.table.settings.known_by if name not in names])

    def _add(self, names: Sequence[str]) -> None:
        """A column that is computed from a marked one would show the marks, so its rules are learnt."""
        settings, columns = self.table.settings, self.table.settings.columns or {}
        for name in names:
            self._require_known(name, self.source_names if self._found else [name])
            if name in self.options.drop:
                raise TabularMarkError(f'"{name}" cannot be both added and dropped. Choose one.')
            self.changes.append(f'"{name}" is on sale, to buyers whose grants list no columns.')
        new = [name for name in names if name not in columns]
        self._set(not_for_sale=[name for name in settings.not_for_sale if name not in names])
        self._set(columns=columns | dict.fromkeys(new, "integer"))
        run = self._tried()
        kinds = kinds_of(run.source, run.profile.types)
        self._set(columns=columns | {name: kinds[name] for name in new})
        if settings.plant:
            decoys = supplied_decoys(self._workspace, self._before.table, self._runner.scratch).column_names
            if lacking := [name for name in new if name not in (*decoys, *self._partitions)]:
                raise TabularMarkError(
                    f"The decoys lack {quoted_names(lacking)}. Add it to the file that `plant` names."
                )
        if not self.options.relearn:
            self._learn(only_of=new)

    def _learn(self, only_of: Collection[str] | None = None) -> None:
        """A rule that the seller wrote stays for as long as the source keeps it."""
        run = self._tried()
        if not run.profile.rows:
            return
        before = list(run.plan.rules or ())
        holding = [rule for rule in before if rule in run.profile.tallies and run.profile.tallies[rule].is_kept]
        learnt = replace(run, plan=replace(run.plan, rules=holding)).with_learnt_rules()
        rules = list(learnt.plan.rules or ())
        if only_of is not None:
            rules = before + [rule for rule in rules if rule not in before and set(only_of).intersection(rule.columns)]
        self.changes += [f"The rule `{rule}` no longer holds." for rule in before if rule not in rules]
        self.changes += [f"The rule `{rule}` is learnt." for rule in rules if rule not in before]
        self._set(rules=list(map(str, rules)))
        self.warnings += breaking_warnings(Marker.all_of(learnt.profile, learnt.key, learnt.plan))

    def _know_rows_anew(self) -> None:
        run = self._tried()
        key = guess_key(run.profile, run.plan.changed) or run.profile.names
        self._set(known_by=list(key))
        self.changes.append(f"Rows are known by {quoted_names(key)}. If they were not before, every mark moves once.")

    def _list_the_columns(self) -> None:
        """Settings from version 0.2.0 list none. Those of the last release are on sale, or else the source's."""
        columns = self._before.columns
        if columns is None:
            run, self.run = self._tried(), None
            columns = kinds_of(run.source, run.profile.types)
        self._set(columns=columns)

    def apply(self) -> None:
        options, settings = self.options, self.table.settings
        if options.rename or options.add or options.drop:
            self._list_the_columns()
        if options.rename:
            self._rename(options.rename)
        if options.drop:
            self._drop(options.drop)
        if options.add:
            self._add(options.add)
        if options.relearn:
            self._learn()
        if options.new_marks and settings.is_marked and not settings.row_id and not settings.append:
            self._know_rows_anew()

    def new_suite(self) -> str | None:
        options, before = self.options, renamed(list(self._before.columns or ()), self.options.rename)
        added, dropped = [name for name in options.add if name not in before], [n for n in options.drop if n in before]
        if not (options.rename or added or dropped):
            return None
        added = [name for name in added if name not in self._partitions]
        text, removed = rewritten_suite(self.table.suite, options.rename, added, dropped, self.source_names)
        self.changes += [f"The suite loses {rule}." for rule in removed]
        return text

    def differences(self) -> Iterator[str]:
        on_sale, source = self.on_sale, (self.source_name, self.source_names)
        if faults := list(on_sale.faults(*source)):
            yield from faults
        else:
            yield from filter(None, [on_sale.held_back_warning(*source), on_sale.missing_warning(*source)])

    def qualified(self, names: Sequence[str]) -> list[str]:
        return [f"{self.name}.{name}" if self.name else name for name in names]


def _relearnt_keys(settings: DatasetSettings, tables: Sequence[_TableUpdate]) -> tuple[dict[str, Any], list[str]]:
    """Returns a product's `keys` with the rules that hold across them today, and a sentence for each change."""
    runs = {table.name: table.run for table in tables if table.run}
    joins = [Join.of(key, {name: run.source for name, run in runs.items()}) for key in settings.relations().keys]
    learnt = learn_relations(joins, {name: RelatedTable(name, run.source, run.profile) for name, run in runs.items()})
    keys, changes = dict(settings.keys), []
    for join in joins:
        before, rules = keys[str(join.key)], [str(rule) for rule in learnt if rule.key == join.key]
        changes += [f"The rule `{rule}` is not found any more." for rule in before.rules if rule not in rules]
        changes += [f"The rule `{rule}` is learnt." for rule in rules if rule not in before.rules]
        keys[str(join.key)] = before.model_copy(update={"rules": rules})
    return keys, changes


def _new_settings(dataset: Dataset, tables: Sequence[_TableUpdate]) -> DatasetSettings:
    if not dataset.tables:
        return tables[0].table.settings
    renames = {
        TableColumn(table.name, old): TableColumn(table.name, new)
        for table in tables
        for old, new in table.options.rename.items()
    }
    dropped = [TableColumn(table.name, name) for table in tables for name in table.options.drop]
    sections = {
        table.name: TableSettings(**table.table.settings.model_dump(include=set(TableSettings.model_fields)))
        for table in tables
    }
    return dataset.settings.model_copy(update={"tables": sections, **across_tables(dataset.settings, renames, dropped)})


def _narrow_grants(workspace: WorkspaceFolder, dataset: str, dropped: Collection[str]) -> None:
    """Takes the dropped columns out of the grants that list them. It refuses where that would widen one."""
    for (buyer, granted), record in workspace.vault.grants.all().items():
        if granted == dataset and (grant := record.in_force):
            columns = tuple(name for name in grant.columns if name not in dropped)
            if any(rule.column in dropped for rule in grant.conditions) or (grant.columns and not columns):
                raise TabularMarkError(f"The grant of {buyer} needs that column: {grant}. Change the grant first.")
            if columns != grant.columns:
                workspace.vault.grants.put(buyer, dataset, GrantRecord(Grant(grant.conditions, columns), record.until))


def _save(
    workspace: WorkspaceFolder, dataset: Dataset, tables: Sequence[_TableUpdate], files: Mapping[Path, str]
) -> None:
    """The files are written before the vault commits. If that is cut short, the same command finishes it."""
    vault = workspace.vault
    with vault.database.turn(dataset.name), vault.database.write():
        for table in tables:
            if renames := table.options.rename:
                vault.namings.rename(table.table.name, renames)
                if decoys := vault.decoys.of(table.table.name):
                    vault.decoys.keep(table.table.name, decoys.rename_columns(renamed(decoys.column_names, renames)))
        _narrow_grants(
            workspace, dataset.name, [name for table in tables for name in table.qualified(table.options.drop)]
        )
        for path, text in files.items():
            LocalLocation(path).write([text.encode()])


def update_dataset(
    workspace: WorkspaceFolder, name: str, given: Given | None, options: UpdateOptions
) -> UpdatedDataset:
    dataset = workspace.dataset(name)
    with workspace.scratch() as scratch:
        runner, tables = Runner(scratch), list[_TableUpdate]()
        has_source = given is not None or dataset.settings.source or options == UpdateOptions()
        found = find_own_tables(workspace, dataset, given, runner) if has_source else None
        for table_name, table in (dataset.tables or {ONLY_TABLE: dataset}).items():
            tables.append(_TableUpdate(workspace, table, options.of_table(table_name, dataset.tables), found, runner))
            tables[-1].apply()
        settings, files, changes = _new_settings(dataset, tables), dict[Path, str](), list[str]()
        if dataset.tables and options.relearn:
            keys, changes = _relearnt_keys(settings, tables)
            settings = settings.model_copy(update={"keys": keys})
    settings = validated(DatasetSettings, settings.model_dump(), f'"{dataset.name}" would be left so')
    files |= {table.table.suite: text for table in tables if (text := table.new_suite())}
    changes += [f"{table.name}: {change}" if table.name else change for table in tables for change in table.changes]
    if changes:
        path = workspace.dataset_files(dataset.name)[0]
        _save(workspace, dataset, tables, files | {path: rewritten(path, dataset.settings, settings)})

    compared = tables if found else []
    new = (name for table in compared for name in table.qualified(table.on_sale.new_among(table.source_names)))
    missing = (name for table in compared for name in table.qualified(table.on_sale.missing_from(table.source_names)))
    warnings = [warning for table in tables for warning in table.warnings]
    warnings += [warning for table in compared for warning in table.differences()]
    return UpdatedDataset(dataset.name, tuple(changes), bool(found), tuple(new), tuple(missing), tuple(warnings))
