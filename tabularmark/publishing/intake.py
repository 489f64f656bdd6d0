"""The first steps of a release: takes a source in, and checks it against its suite."""

import json
from abc import ABC, abstractmethod
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import cast

from tabularmark.folder import Dataset, WorkspaceFolder
from tabularmark.progress import report_progress
from tabularmark.results.published import Outcome
from tabularmark.settings import of_product, table_of
from tabularmark.sources import Given, open_source, snapshot_source
from tabularmark.storage.snapshot import Snapshot
from tabularmark.validation.suite import Rule, load_suite
from tabularmark.validation.validator import VALIDATING, Validator, check_names, require_success
from tabularmark.vault import Vault
from tabularmark.vault.buyers import Buyer
from tabularmark.vault.releases import ReleaseRecord
from tabularmark_core import keyed
from tabularmark_core.codebook.codeword import Codeword
from tabularmark_core.errors import TabularMarkError
from tabularmark_core.granting.grant import Grant
from tabularmark_core.profiling.profile import PROFILING, Profile, profile_source
from tabularmark_core.running.runner import Runner
from tabularmark_core.running.spill import NO_CHECKPOINT, Checkpoint
from tabularmark_core.tables.base import ReadOptions
from tabularmark_core.tables.cells.typed import ColumnType
from tabularmark_core.tables.source import Source

_PASSED = "Passed"
# The settings that a refusal or a warning may ask for after a release is committed.
_MEANING = ("decimal", "quoting", "totals", "header_lines", "day_first")


@dataclass(frozen=True, repr=False)
class Sale(ABC):
    """All that a release goes by, as it stood when its source was taken in."""

    workspace: WorkspaceFolder
    dataset: Dataset
    key: bytes
    buyers: Sequence[Buyer]  # who are to get a copy
    grants: Mapping[str, Grant]  # of each of them
    codewords: Mapping[str, Codeword]  # of every buyer in the vault
    digest: str  # the same digest is the same release
    existing: ReleaseRecord | None  # that release, if it is in the vault already
    checkpoint: Checkpoint

    @property
    @abstractmethod
    def name(self) -> str:
        """Of its source."""

    @property
    @abstractmethod
    def intakes(self) -> Sequence["Intake"]:
        """One for each table."""

    def check_keys(self) -> list[Outcome]:
        return []

    def with_releases(self, release: ReleaseRecord) -> list[tuple["Intake", ReleaseRecord]]:
        """Each table with its own part of this release."""
        tables, named = [table_of(own.dataset.name) for own in self.intakes], self.workspace.vault.releases.named
        return [
            (own, named(of_product(release.name, name)) if name else release)
            for own, name in zip(self.intakes, tables, strict=True)
        ]


@dataclass(frozen=True, repr=False)
class Intake(Sale):
    """Of one table: a dataset, or one of a product's."""

    rules: Sequence[Rule]  # its suite
    snapshot: Snapshot
    source: Source

    @property
    def name(self) -> str:
        return self.snapshot.name

    @property
    def intakes(self) -> Sequence["Intake"]:
        return [self]

    @property
    def terms(self) -> str:
        """All but the last release that a profile and a codebook go by."""
        return repr((self.digest, self.dataset.settings.model_dump_json(), list(map(vars, self.rules))))

    @property
    def order(self) -> str | None:
        """A digest of the order of a query's rows."""
        return keyed.derive(self.key, "order", self.snapshot.files[0].sha256).hex() if self.snapshot.of_rows else None

    def only_for(self, names: Collection[str]) -> "Intake":
        return replace(self, buyers=[buyer for buyer in self.buyers if buyer.name in names])

    def may_lack_marks(self, rows: int) -> bool:
        """So many rows of a feed's day may, by chance, and so may a product's table. Days add up, and so do tables."""
        if table_of(self.dataset.name):
            return True
        return self.dataset.settings.append and rows < self.dataset.settings.trace_from

    @property
    def suite_digest(self) -> str:
        return keyed.derive(self.key, "suite", repr(list(map(vars, self.rules)))).hex()


def active_buyers(workspace: WorkspaceFolder, dataset: Dataset) -> tuple[list[Buyer], dict[str, Grant]]:
    """With their grants."""
    if not (grants := workspace.grants(dataset)):
        raise TabularMarkError(
            f'"{dataset.name}" has no active buyer. Add one with `tabularmark buyer add`, or `buyer grant` it to one.'
        )
    return workspace.vault.buyers.named(list(grants)), grants


def _digest(vault: Vault, dataset: Dataset, key: bytes, sha256: str) -> str:
    """The same bytes are the same release, unless settings have since given them other cells or another layout."""
    digest, settings = keyed.derive(key, "source", sha256).hex(), dataset.settings
    if (first := vault.releases.of_source(dataset.name, digest)) is None:
        return digest
    settled = {name: value for name in _MEANING if (value := getattr(settings.read, name)) is not None}
    before = {name: getattr(first.details.read, name) for name in settled}
    if settings.manifest != first.details.manifest:
        settled["manifest"] = settings.manifest
    return digest if settled == before else keyed.derive(key, "source", sha256, json.dumps(settled)).hex()


def require_standing(release: ReleaseRecord) -> None:
    if release.recalled:
        raise TabularMarkError(
            f"This source is release {release.name}, which was recalled. Mend the source, or if it was right after "
            f"all, run `tabularmark recall {release.dataset} {release.name} --undo`."
        )


def options_of(release: ReleaseRecord, dataset: Dataset) -> ReadOptions:
    """Its source is read as it was the first time, since its marks go by the rows that were seen then."""
    return replace(first := release.details.read, separator=first.separator or dataset.settings.read.separator)


def content_digest(key: bytes, taken: Snapshot) -> str:
    """Of its files, however they came about."""
    return keyed.derive(key, "content", replace(taken, of_rows=None).sha256).hex()


def take_source(
    workspace: WorkspaceFolder, dataset: Dataset, table: Given | None, runner: Runner, checkpoint: Checkpoint
) -> Intake:
    report_progress("Reading the source")
    vault, (buyers, grants) = workspace.vault, active_buyers(workspace, dataset)
    taken = snapshot_source(workspace, dataset, table, runner, checkpoint)
    key = vault.releases.dataset_key(dataset.name)
    digest, options = _digest(vault, dataset, key, taken.sha256), dataset.settings.read.options()
    if existing := vault.releases.of_source(dataset.name, digest):
        require_standing(existing)
        options = options_of(existing, dataset)
    return Intake(
        workspace=workspace,
        dataset=dataset,
        rules=load_suite(dataset.suite, may_be_empty=dataset.settings.append),
        key=key,
        buyers=buyers,
        grants=grants,
        codewords=vault.buyers.codewords(),
        snapshot=taken,
        source=open_source(taken, runner, options),
        digest=digest,
        existing=existing,
        checkpoint=checkpoint if taken.is_folder else NO_CHECKPOINT,  # one file is one job
    )


def _names_checked(intake: Intake) -> list[Outcome]:
    outcomes = check_names(intake.rules, intake.source.names)
    require_success(outcomes, intake.source.name, intake.dataset.suite)
    return outcomes


def _rows_checked(intake: Intake, types: Sequence[ColumnType], rows: int, so_far: list[Outcome]) -> list[Outcome]:
    source, keep = intake.source, intake.checkpoint.given(intake.terms).of(VALIDATING)
    outcomes = so_far + Validator.of(source, types, rows).check(intake.rules, source.pieces, keep)
    require_success(outcomes, source.name, intake.dataset.suite)
    return outcomes


def profile_and_check(intake: Intake) -> tuple[Profile, list[Outcome]]:
    checkpoint = intake.checkpoint.given(intake.terms)
    if (passed := checkpoint.of(_PASSED)) and 0 in passed:
        return cast(tuple[Profile, list[Outcome]], passed[0])
    outcomes = _names_checked(intake)
    profile = profile_source(intake.source, intake.key, intake.dataset.settings.plan(), checkpoint.of(PROFILING))
    outcomes = _rows_checked(intake, profile.types, profile.rows, outcomes)
    if passed:
        passed[0] = profile, outcomes
        checkpoint.clear(PROFILING)
    return profile, outcomes


def check_again(intake: Intake) -> list[Outcome]:
    """A source that was released once must pass today's suite before any further copy leaves."""
    assert intake.existing
    return _rows_checked(intake, intake.existing.details.types, intake.existing.details.rows, _names_checked(intake))
