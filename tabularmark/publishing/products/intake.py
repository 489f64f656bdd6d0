"""Takes a product's tables in together, and checks the keys between them."""

import json
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

from tabularmark.errors import ValidationError
from tabularmark.folder import Dataset, WorkspaceFolder
from tabularmark.progress import report_progress
from tabularmark.publishing.intake import Intake, Sale, active_buyers, require_standing
from tabularmark.publishing.products.sources import FoundTables, find_tables
from tabularmark.results.published import Outcome
from tabularmark.settings import DatasetSettings
from tabularmark.sources import Given
from tabularmark.validation.guard import Guard
from tabularmark.validation.suite import Rule, load_suite
from tabularmark_core import keyed
from tabularmark_core.constraints.relations import Relations
from tabularmark_core.products.grants import gives, of_table
from tabularmark_core.products.joins import Join
from tabularmark_core.products.selection import Product
from tabularmark_core.products.table import RelatedTable
from tabularmark_core.profiling.profile import Profile
from tabularmark_core.running.runner import Runner
from tabularmark_core.running.spill import NO_CHECKPOINT
from tabularmark_core.tables.source import Source

OF_A_RELEASE = {"tables", "keys", "follow"}  # the settings that a further copy goes by, whatever they have become


def related(name: str, source: Source, profile: Profile, suite: Sequence[Rule], relations: Relations) -> RelatedTable:
    followers = [column for table, column in relations.follow if table == name]
    guard = Guard.of(source, profile.types, profile.rows, suite, followers)
    return RelatedTable(name, source, profile, guard.suite if followers and profile.rows else None)


def key_outcomes(joins: Sequence[Join], settings: DatasetSettings) -> list[Outcome]:
    outcomes = []
    for join in joins:
        most = settings.keys[str(join.key)].most_orphans(len(join.parents))
        faults = [f"{join.repeats:,} rows of {join.key.parent} repeat a key"] * bool(join.repeats)
        faults += [f"{join.orphans:,} rows refer to no row; `orphans` allows {most:,}"] * (join.orphans > most)
        outcomes.append(Outcome(f"key {join.key}", not faults, "; ".join(faults)))
    return outcomes


@dataclass(frozen=True, repr=False)
class ProductIntake(Sale):
    tables: Mapping[str, Intake]  # each for the buyers who are granted it
    found: FoundTables

    @property
    def name(self) -> str:
        return self.found.name

    @property
    def intakes(self) -> Sequence[Intake]:
        return list(self.tables.values())

    @cached_property
    def joins(self) -> list[Join]:
        sources = {name: own.source for name, own in self.tables.items()}
        return [Join.of(key, sources) for key in self.dataset.settings.relations().keys]

    def check_keys(self) -> list[Outcome]:
        outcomes = key_outcomes(self.joins, self.dataset.settings)
        if failed := [f"\n  - {outcome}" for outcome in outcomes if not outcome.passed]:
            settings = self.workspace.dataset_files(self.dataset.name)[0]
            raise ValidationError(
                f"{self.name} breaks {len(failed)} key(s):{''.join(failed)}\nMend the data, or `keys` in {settings}.",
                outcomes,
            )
        return outcomes

    def product(self, profiles: Sequence[Profile]) -> Product:
        relations, tables = self.dataset.settings.relations(), zip(self.tables.items(), profiles, strict=True)
        own = {
            name: related(name, intake.source, profile, intake.rules, relations) for (name, intake), profile in tables
        }
        return Product(own, self.joins, relations)


def find_own_tables(workspace: WorkspaceFolder, product: Dataset, given: Given | None, runner: Runner) -> FoundTables:
    options = {name: own.read.options() for name, own in product.settings.tables.items()}
    return find_tables(workspace, product, given, runner, options, product.settings.tables)


def suite_of(table: Dataset) -> list[Rule]:
    """Its own suite says whether it may be empty."""
    return load_suite(table.suite, may_be_empty=not table.settings.is_marked)


def take_product(workspace: WorkspaceFolder, product: Dataset, given: Given | None, runner: Runner) -> ProductIntake:
    report_progress("Reading the source")
    vault, (buyers, grants) = workspace.vault, active_buyers(workspace, product)
    found, key = find_own_tables(workspace, product, given, runner), vault.releases.dataset_key(product.name)
    read = {name: own.read.model_dump(exclude_defaults=True) for name, own in product.settings.tables.items()}
    contents = json.dumps({name: (own.sha256, read[name]) for name, own in found.snapshots.items()}, sort_keys=True)
    # A release goes by the keys that it was made with, so to settle a guess makes a new one.
    guesses = map(str, product.settings.relations().guessed_keys)
    digest = keyed.derive(key, "source", contents, product.settings.manifest, *guesses).hex()
    if existing := vault.releases.of_source(product.name, digest):
        require_standing(existing)
        settings = DatasetSettings(**product.settings.model_dump() | (existing.details.product or {}))
        product = replace(product, settings=settings)
    codewords, relations, tables = vault.buyers.codewords(), product.settings.relations(), {}
    for name, table in product.tables.items():
        theirs = {buyer: of_table(grant, name, relations) for buyer, grant in grants.items() if gives(grant, name)}
        tables[name] = Intake(
            workspace=workspace,
            dataset=table,
            key=vault.releases.dataset_key(table.name),
            buyers=buyers,
            grants=theirs,
            codewords=codewords,
            digest=digest,
            existing=vault.releases.of_source(table.name, digest),
            checkpoint=NO_CHECKPOINT,
            rules=suite_of(table),
            snapshot=found.snapshots[name],
            source=found.open(name, runner, table.settings.read.options()),
        )
    return ProductIntake(
        workspace, product, key, buyers, grants, codewords, digest, existing, NO_CHECKPOINT, tables, found
    )
