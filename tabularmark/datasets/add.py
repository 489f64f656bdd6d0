"""Adds a dataset: profiles its source, settles what may change, and writes its settings and starter suite."""

import shutil
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import pyarrow as pa

from tabularmark.datasets.trials import DryRun, dry_run
from tabularmark.folder import Dataset, WorkspaceFolder
from tabularmark.on_sale import kinds_of
from tabularmark.publishing.intake import Planting, read_decoys, require_writable
from tabularmark.results.datasets import AddedDataset, MarkedColumn
from tabularmark.searching.void_marks import ADDED_FROM_COPIES
from tabularmark.settings import DatasetSettings, check_name, validated
from tabularmark.settings.models import MANIFEST
from tabularmark.settings.starter import dataset_file
from tabularmark.sources import Given, reading_warnings
from tabularmark.validation.guard import Guard
from tabularmark.validation.suite import load_suite, starter_suite
from tabularmark_core.assessment.cost import cost_of_noise, noise_warning
from tabularmark_core.assessment.trial import Trial
from tabularmark_core.codebook.marks import MarkKind
from tabularmark_core.constraints.plan import FOLLOWS
from tabularmark_core.constraints.tally import lapsed
from tabularmark_core.embedding.detectability import Detectability
from tabularmark_core.embedding.proposing import Proposal, propose
from tabularmark_core.embedding.protection import (
    first_biases,
    how_to_lower_the_cost,
    more_marks,
    shortfall,
    single_column_warning,
    too_few_marks,
    unmarkable_warning,
    untraceable,
)
from tabularmark_core.embedding.withholding import running_number_warnings
from tabularmark_core.errors import TabularMarkError
from tabularmark_core.profiling.profile import guess_key
from tabularmark_core.tables.base import find_column
from tabularmark_core.tables.convert import Conversion
from tabularmark_core.tables.naming import stored_key
from tabularmark_core.tables.text import scratch_file
from tabularmark_core.tables.view import ALL_COLUMNS

TOO_MUCH_ALIKE = "a copy was tried, and its rows are too much alike to be told apart without a column such as an id"


def _warnings(tried: DryRun, trial: Trial) -> Iterator[str]:
    profile, plan, protection, markers = tried.profile, tried.plan, trial.protection, trial.markers
    marked = trial.kept.cells.columns
    for idle in (marker.name for marker in markers if marker.column not in marked):
        yield f'"{idle}" takes no marks: it is empty or constant, or {plan.limits[idle]} is below its precision.'
    yield from lapsed(plan.rules or (), profile.tallies, profile.file)
    yield from Detectability(profile).warnings([marker for marker in markers if marker.column in marked])
    yield from filter(None, [shortfall(profile, plan, protection), unmarkable_warning(profile, plan)])
    if not plan.append and protection.colluders < plan.colluders and protection.smallest_leak <= profile.rows:
        yield (
            f"The marks are too few for {plan.colluders} colluders: expect to trace "
            f"{max(protection.colluders, 1)}. {more_marks(plan)}, or use a table with more rows."
        )
    yield from filter(None, [single_column_warning(profile, plan), noise_warning(trial)])
    yield from running_number_warnings(profile, plan, tried.source.opening.slice(0, len(profile.head)))
    yield from reading_warnings(tried.snapshot, profile, plan) if tried.snapshot else ()


def _why_untraceable(tried: DryRun, trial: Trial) -> str | None:
    """Counts the marks, and then traces a whole copy. A feed's small days add up, so they need not trace alone."""
    profile, rows_tried = tried.profile, len(trial.source)
    why = too_few_marks(first_biases([trial.codebook]), len(trial.codewords), rows_tried / profile.rows)
    if why and not tried.plan.append:
        return why
    # A sample or a day that has few marks may fail by chance. So may one buyer's copy, and then a second is tried.
    is_whole = rows_tried == profile.rows and not tried.plan.append
    if not is_whole and 2 * trial.protection.smallest_leak > rows_tried:
        return None
    if any(trial.trace(trial.copy(buyer)).accused for buyer in ("buyer-0", "buyer-1")):
        return None
    return TOO_MUCH_ALIKE


def _manifest_warning(tried: DryRun, settings: DatasetSettings) -> Iterator[str]:
    if (
        tried.snapshot
        and tried.snapshot.is_folder
        and (settings.format or tried.source.header.format) == "parquet"
        and settings.manifest == MANIFEST
    ):
        yield (
            f"pandas and polars cannot open a copy's folder of Parquet with {MANIFEST} in it. Set `manifest: beside` "
            "(--manifest) to put that next to the folder; for pandas, the name _manifest.json will do too."
        )


def history_warning(workspace: WorkspaceFolder, name: str) -> Iterator[str]:
    if workspace.vault.releases.all(name) or any(dataset == name for _, dataset in workspace.vault.grants.all()):
        yield (
            f'There was a dataset "{name}" before. This one goes on from its releases and marks, and its grants hold '
            "again; see `buyer grants`. For a fresh start, remove it and choose another name."
        )


def _row_id_warning(workspace: WorkspaceFolder, dataset: Dataset) -> Iterator[str]:
    buyers = workspace.vault.buyers.named(list(workspace.grants(dataset)))
    if not dataset.settings.row_id and (names := [own.name for own in buyers if own.delivery.kind == "changes"]):
        yield f"{', '.join(names)} want changes, which need a `row_id` (--row-id). Without one their delivery fails."


def _marked_column(trial: Trial, name: str, why: str) -> MarkedColumn:
    column, entities = trial.names.index(name), trial.encoder.metadata.entities
    key_cells = trial.in_whole_table((trial.kept.cells.columns == column).sum())
    changed_cells = trial.in_whole_table(trial.marks.biases[trial.marks.columns == column].sum())
    keys = next((own["keys"] for own in entities if own["column"] == name), [])
    return MarkedColumn(name, str(trial.plan.limits.get(name, FOLLOWS)), key_cells, changed_cells, tuple(keys), why)


def _summary(name: str, tried: DryRun, trial: Trial, proposal: Proposal | None) -> AddedDataset:
    """The `trial` is of only the sample's rows, and shows what a release will look like."""
    profile, plan, protection = tried.profile, tried.plan, trial.protection
    reasons = proposal.reasons if proposal else {}
    return AddedDataset(
        name=name,
        rows=profile.rows,
        cells=profile.rows * len(profile.names),
        proposed=proposal is not None,
        columns=tuple(_marked_column(trial, name, reasons.get(name, "")) for name in plan.changed),
        withheld_rows=trial.in_whole_table(trial.marks.biases[trial.marks.kinds == MarkKind.WITHHELD].sum()),
        most_withheld=int(plan.withhold * profile.rows),
        planted_rows=trial.in_whole_table(trial.kept.marks.biases[trial.kept.marks.is_planted].sum()),
        passed_over=proposal.passed_over if proposal else {},
        rules=tuple(map(str, plan.rules or ())),
        smallest_leak=protection.smallest_leak if protection.smallest_leak <= profile.rows or plan.append else None,
        colluders=1 if plan.append else protection.colluders,  # a feed withstands more with each day
        saving=" ".join([*cost_of_noise(trial), how_to_lower_the_cost(profile, plan, trial.kept, len(trial.source))]),
        warnings=(*(proposal.warnings if proposal else ()), *_warnings(tried, trial)),
    )


def _settings(table: Given, values: dict[str, Any], to_propose: bool) -> DatasetSettings:
    """Where marks are yet to be proposed, they hold one for a column without a name."""
    source, plant = table if isinstance(table, str) else None, values.get("plant")
    marks = {"": "category"} if to_propose else values.get("marks") or {}
    plant = plant if isinstance(plant, str) else plant is not None
    return validated(DatasetSettings, {**values, "source": source, "marks": marks, "plant": plant}, "The options")


def _planting(tried: DryRun, supplied: pa.Table, suite: Path) -> Planting:
    screened = tried.screened(supplied)
    if faults := screened.faults():
        raise TabularMarkError(f"{' '.join(faults)} Take those out of the decoys, or change them.")
    return Planting.of(screened, Guard.of(tried.source, tried.profile.types, tried.profile.rows, load_suite(suite)))


def new_name(workspace: WorkspaceFolder, name: str) -> str:
    if (name := check_name("dataset", name)).casefold() in map(str.casefold, workspace.dataset_names()):
        file = workspace.dataset_files(name)[0]
        raise TabularMarkError(f'There is already a dataset "{name}". Edit {file}, or choose another name.')
    return name


def save_settings(workspace: WorkspaceFolder, dataset: Dataset, text: str) -> None:
    """The vault learns of `copied_from` first, since settings that it knows nothing of suspend the marks they name."""
    if copied_from := dataset.settings.copied_from:
        workspace.vault.audit.note(ADDED_FROM_COPIES, dataset=dataset.name, copied_from=copied_from)
    workspace.dataset_files(dataset.name)[0].write_text(text, encoding="utf-8")


def require_known_names(workspace: WorkspaceFolder, dataset: Dataset) -> None:
    workspace.vault.buyers.named(dataset.settings.buyers or [])
    for other in set(dataset.settings.copied_from) - {dataset.name}:
        if not workspace.vault.releases.all(other):  # one that was removed still has its releases
            workspace.dataset(other)  # says so if there is none


class NewTable:
    """A table that is about to be added, with its plan settled. Nothing is kept of it until it is `saved`."""

    def __init__(self, workspace: WorkspaceFolder, dataset: Dataset, tried: DryRun, plant: Given | None) -> None:
        self._workspace, self._dataset, self._tried, scratch = workspace, dataset, tried, tried.source.runner.scratch
        if dataset.settings.format not in (None, tried.source.header.format):
            Conversion.of(tried.source, tried.profile.types)  # refuses one that is in doubt
        self.suite = dataset.suite if dataset.suite.exists() else scratch_file(scratch)
        if not self.suite.exists():
            self.suite.write_text(
                starter_suite(dataset.name, tried.source, tried.profile, tried.plan), encoding="utf-8"
            )
        self._supplied = None if plant is None else read_decoys(workspace, dataset, plant, scratch)
        planting = None if self._supplied is None else _planting(tried, self._supplied, self.suite)
        self.decoys = planting.decoys if planting else None
        self._warnings = planting.warnings if planting else []
        self.why_untraceable: str | None = None
        needs_a_key = tried.plan.is_marked and not tried.plan.row_id and not tried.plan.append
        self._known_by = guess_key(tried.profile, tried.plan.changed) if needs_a_key else ()

    def summary(self, proposal: Proposal | None) -> AddedDataset:
        """Tries its marks. Afterwards `why_untraceable` says whether its copies would name their buyers."""
        tried, buyers = self._tried, max(len(self._workspace.vault.buyers.all()), 2)
        trial = Trial(tried.source, tried.profile, tried.plan, tried.key, buyers, self.decoys)
        require_writable(self._dataset, tried.source, trial.encoder)
        added = _summary(self._dataset.name, tried, trial, proposal)
        self.why_untraceable = _why_untraceable(tried, trial)
        warnings = [*added.warnings, *self._warnings]
        if self.why_untraceable:
            warnings.append(f"Even a whole copy may not name its buyer: {self.why_untraceable}.")
        others = tuple(name for name in tried.profile.names if name not in self._known_by) if self._known_by else ()
        return replace(added, known_by=self._known_by, may_change=others, warnings=tuple(warnings))

    def saved(self) -> dict[str, Any]:
        """Keeps its suite and its decoys, and returns the settings that the plan has settled."""
        plan = self._tried.plan
        if self._supplied is not None:
            self._workspace.vault.decoys.keep(self._dataset.name, self._supplied)
        self._dataset.suite.parent.mkdir(parents=True, exist_ok=True)
        if self.suite != self._dataset.suite:
            shutil.copyfile(self.suite, self._dataset.suite)
        marks, rules = {column: str(limit) for column, limit in plan.limits.items()}, list(map(str, plan.rules or ()))
        return {
            "columns": kinds_of(self._tried.source, self._tried.profile.types),
            "marks": marks,
            "follow": list(plan.follow),
            "rules": rules,
            "row_id": stored_key(plan.row_id),
            "known_by": list(self._known_by),
        }


def add_dataset(workspace: WorkspaceFolder, name: str, table: Given, values: dict[str, Any]) -> AddedDataset:
    """`values` are the dataset's settings, but for its source. If they have no marks, some are proposed."""
    suite_file = workspace.dataset_files(name := new_name(workspace, name))[1]
    to_propose = not values.get("marks") and values.get("withhold") is None and values.get("plant") is None
    require_known_names(
        workspace, dataset := Dataset(name, settings := _settings(table, values, to_propose), suite_file)
    )
    plan = replace(settings.plan(), limits={}) if to_propose else settings.plan()
    with workspace.scratch() as scratch:
        tried, proposal = dry_run(workspace, dataset, table, plan, scratch, ALL_COLUMNS), None
        for column in (column for rule in plan.rules or () for column in rule.columns):
            find_column(column, tried.profile.names, tried.profile.file)
        tried = tried.with_learnt_rules()
        if to_propose:
            proposal = propose(tried.profile, tried.key, tried.plan)
            tried = replace(tried, plan=proposal.plan)
        added = (new := NewTable(workspace, dataset, tried, values.get("plant"))).summary(proposal)
        if new.why_untraceable and settings.must_trace:
            raise untraceable(new.why_untraceable, tried.profile.distinct_rows)
        save_settings(workspace, dataset, dataset_file(settings.model_copy(update=new.saved())))
    more = *_manifest_warning(tried, settings), *history_warning(workspace, name), *_row_id_warning(workspace, dataset)
    return replace(added, warnings=(*added.warnings, *more))
