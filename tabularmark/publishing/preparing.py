"""From a snapshot of the source to a release whose secrets are in the vault."""

import json
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path

from tabularmark.folder import Dataset, WorkspaceFolder
from tabularmark.progress import report_progress
from tabularmark.publishing.planting import Planting, require_writable, supplied_decoys
from tabularmark.publishing.sources import Given, copy_names, open_source, reading_warnings, take_source
from tabularmark.storage.snapshot import Snapshot
from tabularmark.validation.guard import Guard
from tabularmark.validation.suite import Rule, load_suite
from tabularmark.validation.validator import Outcome, Validator, check_names, require_success
from tabularmark.vault.buyers import Buyer
from tabularmark.vault.releases import Details, Release
from tabularmark_core import keyed
from tabularmark_core.errors import TabularMarkError
from tabularmark_core.granting.grant import Grant
from tabularmark_core.marking.choose import choose_pool
from tabularmark_core.marking.decoys.choosing import Candidates
from tabularmark_core.marking.drift import density_warning, identity_warning
from tabularmark_core.marking.giveaways import breaking_warnings
from tabularmark_core.marking.marker import Marker
from tabularmark_core.marking.protection import Protection, shortfall
from tabularmark_core.marking.rules.tally import lapsed
from tabularmark_core.marking.seeds import chosen_edits
from tabularmark_core.marking.survey import Survey, survey
from tabularmark_core.stored.record import store
from tabularmark_core.tables.base import Edits
from tabularmark_core.tables.cells.typed import ColumnType
from tabularmark_core.tables.source import Source

_MEANING = ("decimal", "quoting", "totals")  # the settings that a refusal may ask for after a release is committed


@dataclass(repr=False)
class Intake:
    """One source, on its way to becoming a release."""

    workspace: WorkspaceFolder
    dataset: Dataset
    buyers: Sequence[Buyer]
    grants: Mapping[str, Grant]  # of each of them
    snapshot: Snapshot
    scratch: Path
    key: bytes
    warnings: list[str] = field(default_factory=list)
    _guard: Guard | None = field(default=None, init=False)

    @cached_property
    def digest(self) -> str:
        """The same bytes are the same release, unless the settings have since settled that they mean other cells."""
        digest, read = keyed.derive(self.key, "source", self.snapshot.sha256).hex(), self.dataset.settings.read
        settled = {name: value for name in _MEANING if (value := getattr(read, name)) is not None}
        first = self.workspace.vault.releases.of_source(self.dataset.name, digest)
        if first is None or all(getattr(first.details.read, name) == value for name, value in settled.items()):
            return digest
        return keyed.derive(self.key, "source", self.snapshot.sha256, json.dumps(settled)).hex()

    @cached_property
    def order(self) -> str | None:
        """Of a query's rows."""
        return keyed.derive(self.key, "order", self.snapshot.files[0].sha256).hex() if self.snapshot.of_rows else None

    @cached_property
    def existing(self) -> Release | None:
        return self.workspace.vault.releases.of_source(self.dataset.name, self.digest)

    @cached_property
    def source(self) -> Source:
        options = self.existing.details.read if self.existing else self.dataset.settings.read.options()
        return open_source(self.snapshot, self.scratch, options)

    @cached_property
    def rules(self) -> list[Rule]:
        return load_suite(self.dataset.suite)

    @cached_property
    def seeds(self) -> Mapping[str, bytes]:
        return self.workspace.vault.buyers.seeds()

    def guard(self, types: Sequence[ColumnType], rows: int, marked: Collection[str], moves_rows: bool) -> Guard:
        """One serves a whole release, as it keeps what it has read of the source."""
        if self._guard is None or not self._guard.marked >= set(marked) or self._guard.moves_rows < moves_rows:
            validator = Validator.of(self.source, types, rows, self.scratch)
            self._guard = Guard(validator, self.source, self.rules, set(marked), moves_rows)
        return self._guard


def flaw_in_copy(guard: Guard, edits: Edits) -> str | None:
    """Why a copy with these marks must not leave."""
    if not len(edits):
        return "It would carry no marks, as the pool is too small. Mark more columns, or more rows."
    if failed := guard.check_copy(edits):
        return f"Its marks would break {'; '.join(map(str, failed))}. Loosen that, or mark something else."
    return None


def active_buyers(workspace: WorkspaceFolder, dataset: Dataset) -> tuple[list[Buyer], dict[str, Grant]]:
    """With their grants."""
    known, names = workspace.vault.buyers, dataset.settings.buyers
    buyers = [buyer for buyer in (known.all() if names is None else known.named(names)) if buyer.retired is None]
    if not (grants := workspace.vault.grants.of(dataset.name, [buyer.name for buyer in buyers])):
        raise TabularMarkError(f'"{dataset.name}" has no active buyer. Add one with `tabularmark buyer add NAME`.')
    return [buyer for buyer in buyers if buyer.name in grants], grants


def receive(workspace: WorkspaceFolder, name: str, table: Given | None, scratch: Path) -> Intake:
    report_progress("Reading the source")
    dataset, vault = workspace.dataset(name), workspace.vault
    buyers, grants = active_buyers(workspace, dataset)
    taken = take_source(workspace, dataset, table, scratch)
    return Intake(workspace, dataset, buyers, grants, taken, scratch, vault.releases.dataset_key(dataset.name))


def validate(intake: Intake) -> tuple[Survey, list[Outcome]]:
    report_progress("Validating")
    source, rules = intake.source, intake.rules
    outcomes = check_names(rules, source.names)
    require_success(outcomes, source.name, intake.dataset.suite)
    surveyed = survey(source, intake.key, intake.dataset.settings.plan())
    outcomes += Validator.of(source, surveyed.types, surveyed.rows, intake.scratch).check(rules, source.batches)
    require_success(outcomes, source.name, intake.dataset.suite)
    return surveyed, outcomes


def commit_secrets(intake: Intake, surveyed: Survey) -> Release:
    report_progress("Choosing key cells")
    vault, name, source = intake.workspace.vault, intake.dataset.name, intake.source
    plan = intake.dataset.settings.plan().in_terms_of(source.names, source.name)
    stored = vault.pools.read(earlier[-1].name) if (earlier := vault.releases.all(name)) else None
    previous = stored[1] if stored else None
    guard, decoys = intake.guard(surveyed.types, surveyed.rows, plan.changed, plan.marks_rows), None
    if plan.plant:
        supplied = supplied_decoys(intake.workspace, intake.dataset, intake.scratch)
        planting = Planting.of(Candidates(supplied, source, surveyed, plan, intake.key), guard, previous)
        vault.decoys.keep(name, supplied)
        decoys, intake.warnings = planting.decoys, intake.warnings + planting.warnings
    rows = surveyed.all_rows(source, intake.key, plan)
    pool = choose_pool(surveyed, rows, plan, intake.key, previous, guard.veto, decoys, source)
    require_writable(intake.dataset, source, pool)
    # Once committed a pool is final, so one that cannot serve even the first buyer is refused while it can be.
    if flaw := flaw_in_copy(guard, pool.edits(chosen_edits(intake.seeds[intake.buyers[0].name], pool))):
        raise TabularMarkError(f"No copy of {source.name} can be made. {flaw}")
    warnings = [shortfall(surveyed, plan, Protection.of(pool, surveyed.rows, len(intake.seeds)))]
    if previous:
        warnings += [identity_warning(previous, pool, surveyed), density_warning(previous, pool)]
    intake.warnings += filter(None, warnings)
    intake.warnings += reading_warnings(source, plan)
    intake.warnings += lapsed(plan.rules or (), surveyed.tallies, source.name)
    intake.warnings += breaking_warnings(Marker.all_of(surveyed, intake.key, plan))
    details = Details(
        rows=surveyed.rows,
        key_cells=len(pool),
        files=copy_names(name, intake.snapshot, source),
        is_folder=intake.snapshot.is_folder,
        format=source.parts[0].format,
        read=intake.dataset.settings.read.options(),
        types=surveyed.types,
        order=intake.order,
    )
    return vault.releases.commit(name, intake.digest, store(pool, stored), details)
