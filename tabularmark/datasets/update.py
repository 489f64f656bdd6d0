"""Brings a dataset up to date with its table: its settings, rules, suite, decoys and grants change together."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from tabularmark.datasets.trials import DryRun
from tabularmark.folder import Dataset, WorkspaceFolder
from tabularmark.on_sale import OnSale, kinds_of
from tabularmark.product_sources import FoundTables
from tabularmark.publishing.context import ONLY_TABLE
from tabularmark.publishing.intake import identifying_columns, snapshot_tables, suite_of, supplied_decoys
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


@dataclass(frozen=True)
class UpdateOptions:
    """What `dataset update` is asked to change. A product's columns are written TABLE.COLUMN."""

    rename: Mapping[str, str] = field(default_factory=dict)
    add: Sequence[str] = ()
    drop: Sequence[str] = ()
    relearn: bool = False
    new_marks: bool = False

    def of_table(self, table: str, tables: Collection[str]) -> "UpdateOptions":
        """Returns the options that concern one of these `tables`, with its columns under their plain names."""

        def column_in(text: str) -> str | None:
            """Returns the column's plain name, or None if it is another table's."""
            if table == ONLY_TABLE:
                return tidy_name(text)
            column = TableColumn.parse(text)
            if column.table not in tables:
                raise TabularMarkError(f'The product has no table "{column.table}"{suggestion(column.table, tables)}')
            return column.name if column.table == table else None

        def columns_in(texts: Sequence[str]) -> list[str]:
            names = [column_in(text) for text in texts]
            return list(dict.fromkeys(name for name in names if name))

        rename = {}
        for old_text, new_text in self.rename.items():
            if old := column_in(old_text):
                rename[old] = tidy_name(new_text.removeprefix(f"{table}.") if table else new_text)
        return replace(self, rename=rename, add=columns_in(self.add), drop=columns_in(self.drop))


def _with_renames(table: TableSettings, renames: Mapping[str, str]) -> dict[str, Any]:
    """Returns the settings of a table that name columns, with the new names."""
    return {
        "columns": {renames.get(name, name): kind for name, kind in (table.columns or {}).items()},
        "not_for_sale": [name for name in table.not_for_sale if name not in renames.values()],
        "marks": {renames.get(name, name): limit for name, limit in table.marks.items()},
        "follow": renamed(table.follow, renames),
        "rules": table.rules and [renamed_rule(rule, renames) for rule in table.rules],
        "row_id": stored_key(renamed(key_columns(table.row_id), renames)),
        "known_by": renamed(table.known_by, renames),
    }


def _without_columns(table: TableSettings, dropped: Collection[str]) -> dict[str, Any]:
    """Returns the settings of a table that change when these columns are taken off sale."""
    if in_row_id := [name for name in key_columns(table.row_id) if name in dropped]:
        raise TabularMarkError(f"{quoted_names(in_row_id)} is the `row_id`. Set another before you drop it.")
    return {
        "columns": {name: kind for name, kind in (table.columns or {}).items() if name not in dropped},
        "not_for_sale": list(dict.fromkeys([*table.not_for_sale, *dropped])),
        "marks": {name: limit for name, limit in table.marks.items() if name not in dropped},
        "follow": [name for name in table.follow if name not in dropped],
        "rules": table.rules and [rule for rule in table.rules if set(dropped).isdisjoint(parse_rule(rule).columns)],
    }


def _across_tables(
    product: DatasetSettings, renames: Mapping[TableColumn, TableColumn], dropped: Collection[TableColumn]
) -> dict[str, Any]:
    """Returns a product's `keys` and `follow` after the renames and drops. The dropped columns have their new names."""
    keys = {}
    for key_text, settings in product.keys.items():
        key = ForeignKey.parse(renamed_columns_in(key_text, renames))
        for column in (*key.ends[0], *key.ends[1]):
            if column in dropped:
                raise TabularMarkError(f"{column} is in the key `{key}`. Take that out of `keys` before you drop it.")
        rules = []
        for rule_text in settings.rules:
            rule = parse_relation(key, renamed_columns_in(rule_text, renames))
            if set(dropped).isdisjoint([rule.target, *rule.inputs]):
                rules.append(str(rule))
        keys[str(key)] = settings.model_copy(update={"rules": rules})
    follow = [renames.get(column, column) for column in map(TableColumn.parse, product.follow)]
    return {"keys": keys, "follow": [str(column) for column in follow if column not in dropped]}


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
        """`found` has the table's source, if there is one to compare the settings with."""
        self._workspace = workspace
        self._found = found
        self._runner = runner
        self._before = OnSale.of(workspace, table)
        self.table = table  # its settings change with each step
        self.options = options
        self.name = table_of(table.name)  # empty unless it is a product's table
        self.changes: list[str] = []  # a sentence for each
        self.warnings: list[str] = []
        self.run: DryRun | None = None  # of the source as it will be sold, once a step has needed it

        self._source_name = ""
        self._partitions: Sequence[str] = []
        names: list[str] = []
        if found:
            source = found.open(self.name, runner, table.settings.read.options())
            self._source_name = source.name
            self._partitions = source.partitions
            names = [*source.names, *source.partitions]
        self.source_columns = renamed(names, self._before.view.shifted(names))
        suite_of(table)  # says so if it cannot be read

    def _set(self, **changes: Any) -> None:
        self.table = replace(self.table, settings=self.table.settings.model_copy(update=changes))

    @property
    def on_sale(self) -> OnSale:
        """Returns what is on sale after the steps so far, with the last release's columns under their new names."""
        released = self._before.released
        settings = self.table.settings
        if released is not None:
            released = dict(zip(renamed(list(released), self.options.rename), released.values(), strict=True))
        return OnSale(self.table, released if settings.columns is None else settings.columns, released)

    def _dry_run(self) -> DryRun:
        """Returns the source, profiled under the settings as they stood when this was first called."""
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
        columns = self.table.settings.columns or {}
        released = self._before.released or {}
        for old, new in renames.items():
            # Where the settings were edited by hand, only the last release still has the old name.
            self._require_known(old, [*columns, *released])
            is_taken = new not in renames and new in columns and (old in columns or new in released)
            if is_taken or not new or old == new or list(renames.values()).count(new) > 1:
                raise TabularMarkError(f'"{old}" cannot be called "{new}". Give it a name that no column on sale has.')
            if self.table.settings.append and {old, new} & set(self._partitions):
                raise TabularMarkError(f'"{old}" names the folders of earlier days. Keep that name in the export.')
            self.changes.append(f'"{old}" is now "{new}", and keeps its marks.')
        self._set(**_with_renames(self.table.settings, renames))

    def _drop(self, names: Sequence[str]) -> None:
        """Takes columns off sale. One that identifies rows needs --new-marks, since every mark moves without it."""
        known = [*(self.on_sale.columns or ()), *(self.on_sale.released or ()), *self.source_columns]
        for name in names:
            self._require_known(name, known)
            self.changes.append(f'"{name}" is not for sale.')
        identifying = renamed(identifying_columns(self._workspace.vault, self._before.table), self.options.rename)
        self._set(**_without_columns(self.table.settings, names))
        has_marks = self.table.settings.is_marked and self._before.released and not self.table.settings.append
        lost = [name for name in names if name in identifying]
        if lost and has_marks and not self.options.new_marks:
            raise TabularMarkError(
                f"Rows are known by {quoted_names(lost)}, among others, so without that every mark moves once, and a "
                "buyer who compares two releases sees them. To go ahead all the same, add --new-marks."
            )
        self._set(known_by=[name for name in self.table.settings.known_by if name not in names])

    def _add(self, names: Sequence[str]) -> None:
        """Puts columns on sale, and learns their rules: one that is computed from a marked one would show marks."""
        settings = self.table.settings
        columns = settings.columns or {}
        for name in names:
            if self._found:
                self._require_known(name, self.source_columns)
            if name in self.options.drop:
                raise TabularMarkError(f'"{name}" cannot be both added and dropped. Choose one.')
            self.changes.append(f'"{name}" is on sale, to buyers whose grants list no columns.')
        new = [name for name in names if name not in columns]
        self._set(not_for_sale=[name for name in settings.not_for_sale if name not in names])
        # A column must be on sale to be read. It starts with the narrowest kind, and takes the one that it shows.
        self._set(columns=columns | dict.fromkeys(new, "integer"))
        run = self._dry_run()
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
        """Learns the rules again, or with `only_of`, adds just those that name one of these columns.

        A rule that the seller wrote stays for as long as the source keeps it.
        """
        run = self._dry_run()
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
        run = self._dry_run()
        key = guess_key(run.profile, run.plan.changed) or run.profile.names
        self._set(known_by=list(key))
        self.changes.append(f"Rows are known by {quoted_names(key)}. If they were not before, every mark moves once.")

    def _list_the_columns(self) -> None:
        """Writes `columns` into settings that list none: those of the last release, or else the source's."""
        columns = self._before.columns
        if columns is None:
            run = self._dry_run()
            columns = kinds_of(run.source, run.profile.types)
            self.run = None  # later steps need a profile under their own settings
        self._set(columns=columns)

    def apply(self) -> None:
        """Takes each step that the options ask for."""
        options = self.options
        settings = self.table.settings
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
        """Returns the text of the suite for the changed columns, or None if no column has changed."""
        options = self.options
        before = renamed(list(self._before.columns or ()), options.rename)
        added = [name for name in options.add if name not in before]
        dropped = [name for name in options.drop if name in before]
        if not (options.rename or added or dropped):
            return None
        added = [name for name in added if name not in self._partitions]
        text, removed = rewritten_suite(self.table.suite, options.rename, added, dropped, self.source_columns)
        self.changes += [f"The suite loses {rule}." for rule in removed]
        return text

    def differences(self) -> list[str]:
        """Returns a sentence for each way in which the source still differs from the settings."""
        on_sale = self.on_sale
        if faults := list(on_sale.faults(self._source_name, self.source_columns)):
            return faults
        held_back = on_sale.held_back_warning(self._source_name, self.source_columns)
        missing = on_sale.missing_warning(self._source_name, self.source_columns)
        return [warning for warning in (held_back, missing) if warning]

    def qualified(self, names: Sequence[str]) -> list[str]:
        """Returns the columns as the seller writes them: as TABLE.COLUMN in a product."""
        return [f"{self.name}.{name}" if self.name else name for name in names]


def _relearnt_keys(settings: DatasetSettings, tables: Sequence[_TableUpdate]) -> tuple[dict[str, Any], list[str]]:
    """Returns a product's `keys` with the rules that hold across them today, and a sentence for each change."""
    runs = {table.name: table.run for table in tables if table.run}
    sources = {name: run.source for name, run in runs.items()}
    joins = [Join.of(key, sources) for key in settings.relations().keys]
    learnt = learn_relations(joins, {name: RelatedTable(name, run.source, run.profile) for name, run in runs.items()})
    keys = dict(settings.keys)
    changes = []
    for join in joins:
        before = keys[str(join.key)]
        rules = [str(rule) for rule in learnt if rule.key == join.key]
        changes += [f"The rule `{rule}` is not found any more." for rule in before.rules if rule not in rules]
        changes += [f"The rule `{rule}` is learnt." for rule in rules if rule not in before.rules]
        keys[str(join.key)] = before.model_copy(update={"rules": rules})
    return keys, changes


def _new_settings(dataset: Dataset, tables: Sequence[_TableUpdate]) -> DatasetSettings:
    """Puts the updated tables' settings together into those of their dataset or product."""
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
    return dataset.settings.model_copy(
        update={"tables": sections, **_across_tables(dataset.settings, renames, dropped)}
    )


def _narrow_grants(workspace: WorkspaceFolder, dataset: str, dropped: Collection[str]) -> None:
    """Takes the dropped columns out of the grants that list them. It refuses where that would widen one."""
    for (buyer, granted_dataset), record in workspace.vault.grants.all().items():
        grant = record.in_force
        if granted_dataset != dataset or not grant:
            continue
        columns = tuple(name for name in grant.columns if name not in dropped)
        if any(condition.column in dropped for condition in grant.conditions) or (grant.columns and not columns):
            raise TabularMarkError(f"The grant of {buyer} needs that column: {grant}. Change the grant first.")
        if columns != grant.columns:
            workspace.vault.grants.put(
                buyer, dataset, GrantRecord(Grant(grant.conditions, columns, sample=grant.sample), record.until)
            )


def _save(
    workspace: WorkspaceFolder, dataset: Dataset, tables: Sequence[_TableUpdate], files: Mapping[Path, str]
) -> None:
    """Renames columns in the vault, narrows the grants, and writes these texts to their files.

    The files are written before the vault commits. If that is cut short, the same command finishes it.
    """
    vault = workspace.vault
    with vault.database.turn(dataset.name), vault.database.write():
        for table in tables:
            if renames := table.options.rename:
                vault.namings.rename(table.table.name, renames)
                if decoys := vault.decoys.of(table.table.name):
                    vault.decoys.keep(table.table.name, decoys.rename_columns(renamed(decoys.column_names, renames)))
        dropped = [name for table in tables for name in table.qualified(table.options.drop)]
        _narrow_grants(workspace, dataset.name, dropped)
        for path, text in files.items():
            LocalLocation(path).write([text.encode()])


def _outcome(name: str, tables: Sequence[_TableUpdate], changes: Sequence[str], has_source: bool) -> UpdatedDataset:
    """Returns the changes, with how the source, if there is one, still differs from the settings."""
    new: list[str] = []
    missing: list[str] = []
    warnings = [warning for table in tables for warning in table.warnings]
    if has_source:
        for table in tables:
            new += table.qualified(table.on_sale.new_among(table.source_columns))
            missing += table.qualified(table.on_sale.missing_from(table.source_columns))
            warnings += table.differences()
    return UpdatedDataset(name, tuple(changes), has_source, tuple(new), tuple(missing), tuple(warnings))


def update_dataset(
    workspace: WorkspaceFolder, name: str, given: Given | None, options: UpdateOptions
) -> UpdatedDataset:
    """Changes the columns of a dataset or a product, and compares it with `given`, or else with its own source."""
    dataset = workspace.dataset(name)
    tables: list[_TableUpdate] = []
    changes: list[str] = []
    with workspace.scratch() as scratch:
        runner = Runner(scratch)
        only_compares = options == UpdateOptions()
        found = None
        if given is not None or dataset.settings.source or only_compares:
            found = snapshot_tables(workspace, dataset, given, runner)
        for table_name, before in (dataset.tables or {ONLY_TABLE: dataset}).items():
            table = _TableUpdate(workspace, before, options.of_table(table_name, dataset.tables), found, runner)
            table.apply()
            tables.append(table)
        settings = _new_settings(dataset, tables)
        if dataset.tables and options.relearn:
            keys, changes = _relearnt_keys(settings, tables)
            settings = settings.model_copy(update={"keys": keys})
    settings = validated(DatasetSettings, settings.model_dump(), f'"{dataset.name}" would be left so')

    files = {}
    for table in tables:
        if suite := table.new_suite():
            files[table.table.suite] = suite
        changes += [f"{table.name}: {change}" if table.name else change for change in table.changes]
    if changes:
        settings_file = workspace.dataset_files(dataset.name)[0]
        files[settings_file] = rewritten(settings_file, dataset.settings, settings)
        _save(workspace, dataset, tables, files)
    return _outcome(dataset.name, tables, changes, has_source=bool(found))
