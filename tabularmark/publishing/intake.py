"""The first step of a release: takes its source in, and finds out whether it was released before.

Takes in the decoys that a publisher supplies, and checks that a copy with any of them would be sound.
"""

import json
from collections.abc import Sequence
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

# The settings that a refusal or a warning may ask for after a release is committed.
_MEANING = ("decimal", "quoting", "totals", "header_lines", "day_first")


def active_grants(workspace: WorkspaceFolder, dataset: Dataset) -> dict[str, Grant]:
    """Returns who gets the dataset today, and raises if no one does."""
    if not (grants := workspace.grants(dataset)):
        raise TabularMarkError(
            f'"{dataset.name}" has no active buyer. Add one with `tabularmark buyer add`, or `buyer grant` it to one.'
        )
    return grants


def suite_of(table: Dataset) -> list[Rule]:
    """Loads a table's suite. A feed's day may be empty, and so may a product's table that has no marks."""
    is_unmarked = bool(table_of(table.name)) and not table.settings.is_marked
    return load_suite(table.suite, may_be_empty=table.settings.append or is_unmarked)


def require_standing(release: ReleaseRecord) -> None:
    if release.recalled:
        raise TabularMarkError(
            f"This source is release {release.name}, which was recalled. Mend the source, or if it was right after "
            f"all, run `tabularmark recall {release.dataset} {release.name} --undo`."
        )


def options_of(release: ReleaseRecord, dataset: Dataset) -> ReadOptions:
    """Its source is read as it was the first time, since its marks go by the rows that were seen then."""
    first = release.details.read
    return replace(first, separator=first.separator or dataset.settings.read.separator)


def find_own_tables(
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


def identifying_columns(vault: Vault, table: Dataset) -> list[str]:
    """Returns the columns that hold a row's marks in place. Where the settings name none, the last release's stay."""
    settings = table.settings
    if named := key_columns(settings.row_id) or settings.known_by:
        return list(named)
    if settings.append or (current := vault.releases.current(table.name)) is None:
        return []
    last = vault.codebooks.read(current.name).metadata
    return list(last.id_columns or last.known_by or last.names)


def _plan(vault: Vault, table: Dataset, source: Source) -> Plan:
    known_by = tuple(identifying_columns(vault, table))
    if set(known_by) >= set(source.names):
        known_by = ()
    return replace(table.settings.plan(), known_by=known_by, naming=vault.namings.of(table.name))


def as_released(
    vault: Vault, on_sale: OnSale, release: ReleaseRecord, rules: Sequence[Rule]
) -> tuple[ColumnView, Sequence[Rule]]:
    """Returns how an earlier release's source is read: with the columns that it had, under today's names.

    With that comes today's suite. A feed's day is not held to expectations on columns that came or went after it.
    """
    names = vault.codebooks.read(release.name).metadata.names
    if release.details.append:
        later = [name for name in on_sale.columns or () if name not in (*names, *release.details.partitions)]
        if later or not all(map(on_sale.view.sells, names)):
            rules = [rule for rule in rules if rule.scope != "names" and not rule.columns(later)]
    return ColumnView(set(names), renames=renames_since(vault, release)), rules


def _columns_changed_since(vault: Vault, dataset: Dataset, first: ReleaseRecord) -> dict[str, list[str]]:
    """Returns the columns on sale of each table that has others than in a release. A feed's day stays what it was."""
    changed = {}
    for name, table in (dataset.tables or {ONLY_TABLE: dataset}).items():
        settings, its_name = table.settings, of_product(first.name, name) if name else first.name
        for release in (release for release in vault.releases.ever(table.name) if release.name == its_name):
            before = columns_as_released(vault, release)
            if before is None or settings.columns is None or settings.append:
                continue
            is_narrower = not set(settings.not_for_sale).isdisjoint(before)
            if is_narrower or (settings.new_columns != "deliver" and before.keys() != settings.columns.keys()):
                changed[name] = sorted([*settings.columns, *(f"not {column}" for column in settings.not_for_sale)])
    return changed


def _digest_of_the_files(vault: Vault, dataset: Dataset, found: FoundTables) -> str:
    key, settings = vault.releases.dataset_key(dataset.name), dataset.settings
    if settings.tables:
        read = {name: table.read.model_dump(exclude_defaults=True) for name, table in settings.tables.items()}
        contents = {name: (taken.sha256, read[name]) for name, taken in found.snapshots.items()}
        # A release goes by the keys that it was made with, so to settle a guess makes a new one.
        guesses = map(str, settings.relations().guessed_keys)
        return keyed.derive(key, "source", json.dumps(contents, sort_keys=True), settings.manifest, *guesses).hex()
    sha256 = found.snapshots[ONLY_TABLE].sha256
    digest = keyed.derive(key, "source", sha256).hex()
    if (first := vault.releases.of_source(dataset.name, digest)) is None:
        return digest
    settled = {name: value for name in _MEANING if (value := getattr(settings.read, name)) is not None}
    before = {name: getattr(first.details.read, name) for name in settled}
    if settings.manifest != first.details.manifest:
        settled["manifest"] = settings.manifest
    return digest if settled == before else keyed.derive(key, "source", sha256, json.dumps(settled)).hex()


def _digest(vault: Vault, dataset: Dataset, found: FoundTables) -> str:
    """The same bytes are the same release, unless settings have since given them other cells, columns or layout."""
    digest = _digest_of_the_files(vault, dataset, found)
    first = vault.releases.of_source(dataset.name, digest)
    if first is None or not (columns := _columns_changed_since(vault, dataset, first)):
        return digest
    return keyed.derive(vault.releases.dataset_key(dataset.name), digest, json.dumps(columns, sort_keys=True)).hex()


def _source_table(
    workspace: WorkspaceFolder,
    table: Dataset,
    found: FoundTables,
    existing: ReleaseRecord | None,
    runner: Runner,
    checkpoint: Checkpoint,
) -> SourceTable:
    vault, name, on_sale = workspace.vault, table_of(table.name), OnSale.of(workspace, table)
    options = options_of(existing, table) if existing and name == ONLY_TABLE else table.settings.read.options()
    view = on_sale.view
    rules: Sequence[Rule] = suite_of(table)
    if existing:
        release = vault.releases.named(of_product(existing.name, name)) if name else existing
        view, rules = as_released(vault, on_sale, release, rules)
    source = found.open(name, runner, options, view)
    key, plan = vault.releases.dataset_key(table.name), _plan(vault, table, source)
    return SourceTable(
        workspace, table, key, rules, found.snapshots[name], source, checkpoint.within(name), on_sale, plan
    )


def take_in(
    workspace: WorkspaceFolder, dataset: Dataset, given: Given | None, runner: Runner, checkpoint: Checkpoint
) -> ReleaseContext:
    report_progress("Reading the source")
    vault, grants = workspace.vault, active_grants(workspace, dataset)
    found = find_own_tables(workspace, dataset, given, runner, checkpoint)
    digest = _digest(vault, dataset, found)
    if existing := vault.releases.of_source(dataset.name, digest):
        require_standing(existing)
        if existing.details.product:
            settings = DatasetSettings(**dataset.settings.model_dump() | existing.details.product)
            dataset = replace(dataset, settings=settings)
    if not dataset.tables and not found.snapshots[ONLY_TABLE].is_folder:
        checkpoint = NO_CHECKPOINT  # one file is one job

    tables = {
        name: _source_table(workspace, table, found, existing, runner, checkpoint)
        for name, table in (dataset.tables or {ONLY_TABLE: dataset}).items()
    }
    codewords = vault.buyers.codewords()
    return ReleaseContext(
        workspace, dataset, found.name, tables, grants, codewords, digest, existing, checkpoint, found.passed_over
    )


_MOST_DECOYS = 100_000


def read_decoys(workspace: WorkspaceFolder, dataset: Dataset, given: Given, scratch: Path) -> pa.Table:
    """As text."""
    options = ReadOptions(header=dataset.settings.read.header, totals=False)
    return read_texts(workspace, given, options, scratch, _MOST_DECOYS)


def supplied_decoys(workspace: WorkspaceFolder, dataset: Dataset, scratch: Path) -> pa.Table:
    """From their file for as long as it is there, and else from the vault."""
    if isinstance(file := dataset.settings.plant, str) and workspace.locate(file).entry():
        decoys, naming = read_decoys(workspace, dataset, file, scratch), workspace.vault.namings.of(dataset.name)
        sells = OnSale.of(workspace, dataset).view.sells  # the file may still have a column's first name
        names = [
            name if sells(name) or naming.name(name) in decoys.column_names else naming.name(name)
            for name in decoys.column_names
        ]
        return decoys.rename_columns(names)
    if (kept := workspace.vault.decoys.of(dataset.name)) is None:
        raise TabularMarkError(f'"{dataset.name}" has no decoys yet. Set `plant` to a file of them that exists.')
    return kept


@dataclass(frozen=True, repr=False)
class Planting:
    decoys: Decoys
    warnings: list[str]

    @classmethod
    def of(cls, screened: ScreenedDecoys, guard: Guard, previous: Codebook | None = None) -> "Planting":
        """Faulty decoys are left out: a real row may have come or changed since they were supplied."""
        decoys = screened.placed(previous)
        if failed := guard.check_decoys(decoys.texts):
            raise TabularMarkError(f"The decoys would break {'; '.join(map(str, failed))}. Mend them, or the suite.")
        faults = [f"{sentence} No copy gets those." for sentence in screened.faults()]
        return cls(decoys, [*faults, *screened.warnings()])


def _try_template(names: Sequence[str], edits: Edits, file: PartFile, scratch: Path) -> None:
    part = file.open(scratch)
    part.template(edits.in_order_of(part.names, names))


def require_writable(dataset: Dataset, source: Source, encoder: Encoder) -> None:
    """A codebook is final once it is committed, so what a format cannot do with its rows is found before.

    One part stands for all: it is tried with its own edits to whole rows, and with every decoy.
    """
    if not encoder.moves_rows or dataset.settings.format not in (None, source.header.format):
        return
    at = int(np.flatnonzero(part_rows := encoder.metadata.part_rows)[0])
    tried = [
        own.row_marks if part == at else own[own.is_planted].moved(part_rows[at])
        for part, own in enumerate(encoder.marks)
    ]
    if len(edits := MarkTable.joined(tried).edits):
        edits = replace(edits, rows=np.minimum(edits.rows, part_rows[at] - 1))
        source.runner.run("Trying the row marks", partial(_try_template, source.names, edits), source.parts[at])
