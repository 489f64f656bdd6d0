"""From a snapshot of the source to a profile of it, once it has passed its suite."""

import json
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path
from typing import cast

from tabularmark.folder import Dataset, WorkspaceFolder
from tabularmark.progress import report_progress
from tabularmark.publishing.sources import Given, open_source, take_source
from tabularmark.storage.snapshot import Snapshot
from tabularmark.validation.guard import Guard
from tabularmark.validation.suite import Rule, load_suite
from tabularmark.validation.validator import VALIDATING, Outcome, Validator, check_names, require_success
from tabularmark.vault.buyers import Buyer
from tabularmark.vault.releases import ReleaseRecord
from tabularmark_core import keyed
from tabularmark_core.errors import TabularMarkError
from tabularmark_core.granting.grant import Grant
from tabularmark_core.profiling.profile import PROFILING, Profile, profile_source
from tabularmark_core.running.runner import Runner
from tabularmark_core.tables.cells.typed import ColumnType
from tabularmark_core.tables.source import Source

_PASSED = "Passed"
# The settings that a refusal or a warning may ask for after a release is committed.
_MEANING = ("decimal", "quoting", "totals", "header_lines", "day_first")


@dataclass(repr=False)
class Intake:
    """One source, on its way to becoming a release."""

    workspace: WorkspaceFolder
    dataset: Dataset
    buyers: Sequence[Buyer]
    grants: Mapping[str, Grant]  # of each of them
    snapshot: Snapshot
    runner: Runner
    key: bytes
    warnings: list[str] = field(default_factory=list)
    _guard: Guard | None = field(default=None, init=False)

    @property
    def scratch(self) -> Path:
        return self.runner.scratch

    @cached_property
    def terms(self) -> str:
        """All but the last release that a profile and a codebook go by."""
        return repr((self.digest, self.dataset.settings.model_dump_json(), list(map(vars, self.rules))))

    def resume(self, *inputs: str) -> None:
        """From here on, jobs that an earlier run finished with the same inputs are not done again."""
        self.runner.resume(repr(inputs) if self.snapshot.is_folder else None)

    @cached_property
    def digest(self) -> str:
        """The same bytes are the same release, unless settings have since given them other cells or another layout."""
        digest, settings = keyed.derive(self.key, "source", self.snapshot.sha256).hex(), self.dataset.settings
        if (first := self.workspace.vault.releases.of_source(self.dataset.name, digest)) is None:
            return digest
        settled = {name: value for name in _MEANING if (value := getattr(settings.read, name)) is not None}
        before = {name: getattr(first.details.read, name) for name in settled}
        if settings.manifest != first.details.manifest:
            settled["manifest"] = settings.manifest
        if settled == before:
            return digest
        return keyed.derive(self.key, "source", self.snapshot.sha256, json.dumps(settled)).hex()

    @cached_property
    def order(self) -> str | None:
        """Of a query's rows."""
        return keyed.derive(self.key, "order", self.snapshot.files[0].sha256).hex() if self.snapshot.of_rows else None

    @cached_property
    def existing(self) -> ReleaseRecord | None:
        return self.workspace.vault.releases.of_source(self.dataset.name, self.digest)

    @cached_property
    def source(self) -> Source:
        options = self.dataset.settings.read.options()
        if self.existing:
            options = replace(first := self.existing.details.read, separator=first.separator or options.separator)
        return open_source(self.snapshot, self.runner, options)

    @cached_property
    def rules(self) -> list[Rule]:
        return load_suite(self.dataset.suite)

    @cached_property
    def suite_digest(self) -> str:
        return keyed.derive(self.key, "suite", repr(list(map(vars, self.rules)))).hex()

    @cached_property
    def seeds(self) -> Mapping[str, bytes]:
        return self.workspace.vault.buyers.seeds()

    def guard(self, types: Sequence[ColumnType], rows: int, marked: Collection[str], moves_rows: bool) -> Guard:
        """One serves a whole release, as it keeps what it has read of the source."""
        if self._guard is None or not self._guard.marked >= set(marked) or self._guard.moves_rows < moves_rows:
            validator = Validator.of(self.source, types, rows)
            self._guard = Guard(validator, self.source, self.rules, set(marked), moves_rows)
        return self._guard


def active_buyers(workspace: WorkspaceFolder, dataset: Dataset) -> tuple[list[Buyer], dict[str, Grant]]:
    """With their grants."""
    known, names = workspace.vault.buyers, dataset.settings.buyers
    buyers = [buyer for buyer in (known.all() if names is None else known.named(names)) if buyer.retired is None]
    if not (grants := workspace.vault.grants.of(dataset.name, [buyer.name for buyer in buyers])):
        raise TabularMarkError(f'"{dataset.name}" has no active buyer. Add one with `tabularmark buyer add NAME`.')
    return [buyer for buyer in buyers if buyer.name in grants], grants


def receive(workspace: WorkspaceFolder, name: str, table: Given | None, runner: Runner) -> Intake:
    report_progress("Reading the source")
    dataset, vault = workspace.dataset(name), workspace.vault
    buyers, grants = active_buyers(workspace, dataset)
    taken = take_source(workspace, dataset, table, runner)
    if runner.is_remote and taken.files[0].copy:  # it was made here, so workers cannot fetch it
        runner = Runner(runner.scratch, runner.progress)
    return Intake(workspace, dataset, buyers, grants, taken, runner, vault.releases.dataset_key(dataset.name))


def validate(intake: Intake) -> tuple[Profile, list[Outcome]]:
    source, rules, runner = intake.source, intake.rules, intake.runner
    intake.resume(intake.terms)
    if (passed := runner.finished(_PASSED)) and 0 in passed:
        return cast(tuple[Profile, list[Outcome]], passed[0])
    outcomes = check_names(rules, source.names)
    require_success(outcomes, source.name, intake.dataset.suite)
    profile = profile_source(
        source, intake.key, intake.dataset.settings.plan(), summaries := runner.finished(PROFILING)
    )
    validator = Validator.of(source, profile.types, profile.rows)
    outcomes += validator.check(rules, source.pieces, runner.finished(VALIDATING))
    require_success(outcomes, source.name, intake.dataset.suite)
    if passed and summaries:
        passed[0] = profile, outcomes
        summaries.clear()
    return profile, outcomes


def validate_again(intake: Intake, release: ReleaseRecord) -> list[Outcome]:
    """A source that was released once must pass today's suite before any further copy leaves."""
    source, rules, details = intake.source, intake.rules, release.details
    intake.resume(intake.terms)
    outcomes = check_names(rules, source.names)
    require_success(outcomes, source.name, intake.dataset.suite)
    validator = Validator.of(source, details.types, details.rows)
    outcomes += validator.check(rules, source.pieces, intake.runner.finished(VALIDATING))
    require_success(outcomes, source.name, intake.dataset.suite)
    return outcomes
