"""The first step of a release: takes in what the publisher supplies, which is the source and any decoys.

It finds out whether the source was released before, and checks that a copy with any of the decoys would be sound.
"""

import json
from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path

import numpy as np
import pyarrow as pa

from tabularmark.folder import Dataset, WorkspaceFolder
from tabularmark.on_sale import OnSale, columns_as_released, renames_since
from tabularmark.product_sources import FoundTables, find_tables
from tabularmark.progress import report_progress
from tabularmark.publishing.context import ONLY_TABLE, ReleaseContext, SourceTable
from tabularmark.publishing.samples import lacks_a_pool
from tabularmark.settings import DatasetSettings, of_product, table_of
from tabularmark.sources import Given, read_texts, snapshot_source
from tabularmark.validation.guard import Guard
from tabularmark.validation.suite import Rule, load_suite
from tabularmark.vault import Vault
from tabularmark.vault.releases import ReleaseRecord
from tabularmark_core import keyed
from tabularmark_core.codebook.codebook import Codebook
from tabularmark_core.codebook.marks import MarkTable
from tabularmark_core.constraints.plan import Plan
from tabularmark_core.embedding.decoys.screening import Decoys, ScreenedDecoys
from tabularmark_core.embedding.encoder import Encoder
from tabularmark_core.errors import TabularMarkError
from tabularmark_core.granting.grant import Grant
from tabularmark_core.running.runner import Runner
from tabularmark_core.running.spill import NO_CHECKPOINT, Checkpoint
from tabularmark_core.tables.base import Edits, ReadOptions
from tabularmark_core.tables.naming import key_columns
from tabularmark_core.tables.source import PartFile, Source
from tabularmark_core.tables.view import ColumnView

# The settings for reading that a refusal or a warning may ask for after a release is committed. They change what the
# same bytes mean, so to set one makes a new release.
_SETTINGS_THAT_CHANGE_CELLS = ("decimal", "quoting", "totals", "header_lines", "day_first")
_MOST_DECOYS = 100_000  # rows in a file of decoys, which is read into memory whole


def take_in(
    workspace: WorkspaceFolder, dataset: Dataset, given: Given | None, runner: Runner, checkpoint: Checkpoint
) -> ReleaseContext:
    """Takes a snapshot of the source, opens its tables, and finds its release if the vault has one."""
    report_progress("Reading the source")
    vault = workspace.vault
    grants = active_grants(workspace, dataset)
    found = snapshot_tables(workspace, dataset, given, runner, checkpoint)
    digest = _with_pools(vault, dataset, _release_digest(vault, dataset, found), grants.values())
    if existing := vault.releases.of_source(dataset.name, digest):
        require_standing(existing)
        if existing.details.product:
            settings = DatasetSettings(**dataset.settings.model_dump() | existing.details.product)
            dataset = replace(dataset, settings=settings)
    if not dataset.tables and not found.snapshots[ONLY_TABLE].is_folder:
        checkpoint = NO_CHECKPOINT  # one file is one job

    tables = {
        name: _open_table(workspace, table, found, existing, runner, checkpoint)
        for name, table in (dataset.tables or {ONLY_TABLE: dataset}).items()
    }
    codewords = vault.buyers.codewords()
    return ReleaseContext(
        workspace, dataset, found.name, tables, grants, codewords, digest, existing, checkpoint, found.passed_over
    )


def active_grants(workspace: WorkspaceFolder, dataset: Dataset) -> dict[str, Grant]:
    """Returns the grant of each buyer who gets the dataset today, and raises if no one does."""
    grants = workspace.grants(dataset)
    if not grants:
        raise TabularMarkError(
            f'"{dataset.name}" has no active buyer. Add one with `tabularmark buyer add`, or `buyer grant` it to one.'
        )
    return grants


def snapshot_tables(
    workspace: WorkspaceFolder,
    dataset: Dataset,
    given: Given | None,
    runner: Runner,
    checkpoint: Checkpoint = NO_CHECKPOINT,
) -> FoundTables:
    """Takes a snapshot of each table that the settings name, in `given` or else in the dataset's own source."""
    if tables := dataset.settings.tables:
        options = {name: table.read.options() for name, table in tables.items()}
        return find_tables(workspace, dataset, given, runner, options, tables, checkpoint)
    taken = snapshot_source(workspace, dataset, given, runner, checkpoint)
    return FoundTables(taken.name, [ONLY_TABLE], {ONLY_TABLE: taken})


def require_standing(release: ReleaseRecord) -> None:
    """Raises if the release was recalled."""
    if release.recalled:
        raise TabularMarkError(
            f"This source is release {release.name}, which was recalled. Mend the source, or if it was right after "
            f"all, run `tabularmark recall {release.dataset} {release.name} --undo`."
        )


def _release_digest(vault: Vault, dataset: Dataset, found: FoundTables) -> str:
    """Returns the keyed digest by which a source is known again.

    The same bytes are the same release, unless settings have since given them other cells, columns or layout.
    """
    digest_of_files = _product_digest if dataset.settings.tables else _table_digest
    digest = digest_of_files(vault, dataset, found)
    first = vault.releases.of_source(dataset.name, digest)
    if first is None:
        return digest
    columns = _columns_changed_since(vault, dataset, first)
    if not columns:
        return digest
    return keyed.derive(vault.releases.dataset_key(dataset.name), digest, json.dumps(columns, sort_keys=True)).hex()


def _with_pools(vault: Vault, dataset: Dataset, digest: str, grants: Collection[Grant]) -> str:
    """Returns the digest of a source's last release, or of a further one if a sample needs a pool that it lacks."""
    key = vault.releases.dataset_key(dataset.name)
    release = vault.releases.of_source(dataset.name, digest)
    while release and not release.recalled:
        following = keyed.derive(key, digest, "pools").hex()
        later = vault.releases.of_source(dataset.name, following)
        if not later and not lacks_a_pool(vault, release, grants):
            break
        digest, release = following, later
    return digest


def _product_digest(vault: Vault, dataset: Dataset, found: FoundTables) -> str:
    """Returns a digest of a product's files, of how they are read, and of its guessed keys."""
    key = vault.releases.dataset_key(dataset.name)
    settings = dataset.settings
    read = {name: table.read.model_dump(exclude_defaults=True) for name, table in settings.tables.items()}
    contents = {name: (taken.sha256, read[name]) for name, taken in found.snapshots.items()}
    # A release goes by the keys that it was made with, so to settle a guess makes a new one.
    guesses = map(str, settings.relations().guessed_keys)
    return keyed.derive(key, "source", json.dumps(contents, sort_keys=True), settings.manifest, *guesses).hex()


def _table_digest(vault: Vault, dataset: Dataset, found: FoundTables) -> str:
    """Returns a digest of a table's files. It covers the settings too, if those differ from their first release's."""
    key = vault.releases.dataset_key(dataset.name)
    settings = dataset.settings
    sha256 = found.snapshots[ONLY_TABLE].sha256
    digest = keyed.derive(key, "source", sha256).hex()
    first = vault.releases.of_source(dataset.name, digest)
    if first is None:
        return digest
    set_now = {}
    for name in _SETTINGS_THAT_CHANGE_CELLS:
        value = getattr(settings.read, name)
        if value is not None:
            set_now[name] = value
    set_then = {name: getattr(first.details.read, name) for name in set_now}
    if settings.manifest != first.details.manifest:
        set_now["manifest"] = settings.manifest
    if set_now == set_then:
        return digest
    return keyed.derive(key, "source", sha256, json.dumps(set_now)).hex()


def _columns_changed_since(vault: Vault, dataset: Dataset, first: ReleaseRecord) -> dict[str, list[str]]:
    """Returns the columns on sale of each table that has others than in a release. A feed's day stays what it was."""
    changed = {}
    for name, table in (dataset.tables or {ONLY_TABLE: dataset}).items():
        settings = table.settings
        release_name = of_product(first.name, name) if name else first.name
        for release in vault.releases.ever(table.name):
            if release.name != release_name:
                continue
            before = columns_as_released(vault, release)
            if before is None or settings.columns is None or settings.append:
                continue
            is_narrower = not set(settings.not_for_sale).isdisjoint(before)
            if is_narrower or (settings.new_columns != "deliver" and before.keys() != settings.columns.keys()):
                changed[name] = sorted([*settings.columns, *(f"not {column}" for column in settings.not_for_sale)])
    return changed


def _open_table(
    workspace: WorkspaceFolder,
    table: Dataset,
    found: FoundTables,
    existing: ReleaseRecord | None,
    runner: Runner,
    checkpoint: Checkpoint,
) -> SourceTable:
    """Opens one table's snapshot. A source that has an `existing` release is read as it was then."""
    vault = workspace.vault
    name = table_of(table.name)
    on_sale = OnSale.of(workspace, table)
    options = first_read_options(existing, table) if existing and name == ONLY_TABLE else table.settings.read.options()
    view = on_sale.view
    rules: Sequence[Rule] = suite_of(table)
    if existing:
        release = vault.releases.named(of_product(existing.name, name)) if name else existing
        view, rules = as_released(vault, on_sale, release, rules)
    source = found.open(name, runner, options, view)
    key = vault.releases.dataset_key(table.name)
    plan = _marking_plan(vault, table, source)
    return SourceTable(
        workspace, table, key, rules, found.snapshots[name], source, checkpoint.within(name), on_sale, plan
    )


def suite_of(table: Dataset) -> list[Rule]:
    """Loads a table's suite. A feed's day may be empty, and so may a product's table that has no marks."""
    is_unmarked = bool(table_of(table.name)) and not table.settings.is_marked
    return load_suite(table.suite, may_be_empty=table.settings.append or is_unmarked)


def first_read_options(release: ReleaseRecord, dataset: Dataset) -> ReadOptions:
    """Returns how a release's source was read the first time, since its marks go by the rows that were seen then."""
    first = release.details.read
    return replace(first, separator=first.separator or dataset.settings.read.separator)


def as_released(
    vault: Vault, on_sale: OnSale, release: ReleaseRecord, rules: Sequence[Rule]
) -> tuple[ColumnView, Sequence[Rule]]:
    """Returns how an earlier release's source is read: with the columns that it had, under today's names.

    With that comes today's suite. A feed's day is not held to expectations on columns that came or went after it.
    """
    names = vault.codebooks.read(release.name).metadata.names
    if release.details.append:
        added_since = [name for name in on_sale.columns or () if name not in (*names, *release.details.partitions)]
        if added_since or not all(map(on_sale.view.sells, names)):
            rules = [rule for rule in rules if rule.scope != "names" and not rule.columns(added_since)]
    return ColumnView(set(names), renames=renames_since(vault, release)), rules


def identifying_columns(vault: Vault, table: Dataset) -> list[str]:
    """Returns the columns that hold a row's marks in place. Where the settings name none, the last release's stay."""
    settings = table.settings
    if named := key_columns(settings.row_id) or settings.known_by:
        return list(named)
    if settings.append:
        return []
    current = vault.releases.current(table.name)
    if current is None:
        return []
    last = vault.codebooks.read(current.name).metadata
    return list(last.id_columns or last.known_by or last.names)


def _marking_plan(vault: Vault, table: Dataset, source: Source) -> Plan:
    """Returns the settings' plan, with what the vault knows of the table's columns and of its rows' key."""
    known_by = tuple(identifying_columns(vault, table))
    if set(known_by) >= set(source.names):
        known_by = ()
    return replace(table.settings.plan(), known_by=known_by, naming=vault.namings.of(table.name))


def read_decoys(workspace: WorkspaceFolder, dataset: Dataset, given: Given, scratch: Path) -> pa.Table:
    """Reads a file of decoys, with every cell as text."""
    options = ReadOptions(header=dataset.settings.read.header, totals=False)
    return read_texts(workspace, given, options, scratch, _MOST_DECOYS)


def supplied_decoys(workspace: WorkspaceFolder, dataset: Dataset, scratch: Path) -> pa.Table:
    """Returns a dataset's decoys: from their file for as long as it is there, and else from the vault."""
    file = dataset.settings.plant
    if isinstance(file, str) and workspace.locate(file).entry():
        return _with_todays_names(workspace, dataset, read_decoys(workspace, dataset, file, scratch))
    kept = workspace.vault.decoys.of(dataset.name)
    if kept is None:
        raise TabularMarkError(f'"{dataset.name}" has no decoys yet. Set `plant` to a file of them that exists.')
    return kept


def _with_todays_names(workspace: WorkspaceFolder, dataset: Dataset, decoys: pa.Table) -> pa.Table:
    """Renames the columns that a file of decoys still has under their first names."""
    naming = workspace.vault.namings.of(dataset.name)
    view = OnSale.of(workspace, dataset).view
    names = []
    for name in decoys.column_names:
        if view.sells(name) or naming.name(name) in decoys.column_names:
            names.append(name)
        else:
            names.append(naming.name(name))
    return decoys.rename_columns(names)


@dataclass(frozen=True, repr=False)
class Planting:
    """The decoys that a release can plant, with warnings about those that were supplied."""

    decoys: Decoys
    warnings: list[str]

    @classmethod
    def of(cls, screened: ScreenedDecoys, guard: Guard, previous: Codebook | None = None) -> "Planting":
        """Places the sound decoys, and raises if they would break the suite.

        Faulty ones are left out with a warning, as a real row may have come or changed since they were supplied.
        """
        decoys = screened.placed(previous)
        if failed := guard.check_decoys(decoys.texts):
            raise TabularMarkError(f"The decoys would break {'; '.join(map(str, failed))}. Mend them, or the suite.")
        faults = [f"{sentence} No copy gets those." for sentence in screened.faults()]
        return cls(decoys, [*faults, *screened.warnings()])


def require_writable(dataset: Dataset, source: Source, encoder: Encoder) -> None:
    """Raises if the source's format cannot withhold or plant the codebook's rows, as a committed codebook is final.

    The first part that has rows stands for all: it is tried with its own edits to whole rows, and with every decoy.
    """
    if not encoder.moves_rows or dataset.settings.format not in (None, source.header.format):
        return
    part_rows = encoder.metadata.part_rows
    tried_part = int(np.flatnonzero(part_rows)[0])
    tried_marks = [
        marks.row_marks if part == tried_part else marks[marks.is_planted].moved(part_rows[tried_part])
        for part, marks in enumerate(encoder.marks)
    ]
    edits = MarkTable.joined(tried_marks).edits
    if len(edits):
        edits = replace(edits, rows=np.minimum(edits.rows, part_rows[tried_part] - 1))
        source.runner.run("Trying the row marks", partial(_try_template, source.names, edits), source.parts[tried_part])


def _try_template(names: Sequence[str], edits: Edits, file: PartFile, scratch: Path) -> None:
    part = file.open(scratch)
    part.template(edits.in_order_of(part.names, names))
