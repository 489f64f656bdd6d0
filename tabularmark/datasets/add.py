"""Adds a dataset: profiles its source, settles what may change, and writes its settings and starter suite."""

import shutil
from collections.abc import Iterator, Mapping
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
from tabularmark.settings.models import MANIFEST, DraftSettings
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

_FEWEST_BUYERS = 2  # a trial traces the copies of two
# A sample, or a feed's day, is traced only if it has this many times the rows of the smallest leak that should trace.
# One with fewer marks may fail by chance.
_SAMPLE_MARGIN = 2


def new_name(workspace: WorkspaceFolder, name: str) -> str:
    """Checks the name of a new dataset or product, and returns it as it is stored."""
    name = check_name("dataset", name)
    if name.casefold() in map(str.casefold, workspace.dataset_names()):
        file = workspace.dataset_files(name)[0]
        raise TabularMarkError(f'There is already a dataset "{name}". Edit {file}, or choose another name.')
    return name


def require_known_names(workspace: WorkspaceFolder, dataset: Dataset) -> None:
    """Checks that the buyers and the other datasets that the settings name exist."""
    workspace.vault.buyers.named(dataset.settings.buyers or [])
    for other in set(dataset.settings.copied_from) - {dataset.name}:
        if not workspace.vault.releases.all(other):  # one that was removed still has its releases
            workspace.dataset(other)  # says so if there is none


def save_settings(workspace: WorkspaceFolder, dataset: Dataset, text: str) -> None:
    """Writes a new dataset's settings file.

    The vault learns of `copied_from` first, since settings that it knows nothing of suspend the marks they name.
    """
    if copied_from := dataset.settings.copied_from:
        workspace.vault.audit.note(ADDED_FROM_COPIES, dataset=dataset.name, copied_from=copied_from)
    workspace.dataset_files(dataset.name)[0].write_text(text, encoding="utf-8")


def history_warning(workspace: WorkspaceFolder, name: str) -> Iterator[str]:
    """Yields a warning if a removed dataset of this name has left releases or grants."""
    if workspace.vault.releases.all(name) or any(dataset == name for _, dataset in workspace.vault.grants.all()):
        yield (
            f'There was a dataset "{name}" before. This one goes on from its releases and marks, and its grants hold '
            "again; see `buyer grants`. For a fresh start, remove it and choose another name."
        )


def _manifest_warning(run: DryRun, settings: DatasetSettings) -> Iterator[str]:
    if (
        run.snapshot
        and run.snapshot.is_folder
        and (settings.format or run.source.header.format) == "parquet"
        and settings.manifest == MANIFEST
    ):
        yield (
            f"pandas and polars cannot open a copy's folder of Parquet with {MANIFEST} in it. Set `manifest: beside` "
            "(--manifest) to put that next to the folder; for pandas, the name _manifest.json will do too."
        )


def _row_id_warning(workspace: WorkspaceFolder, dataset: Dataset) -> Iterator[str]:
    buyers = workspace.vault.buyers.named(list(workspace.grants(dataset)))
    names = [buyer.name for buyer in buyers if buyer.delivery.kind == "changes"]
    if names and not dataset.settings.row_id:
        yield f"{', '.join(names)} want changes, which need a `row_id` (--row-id). Without one their delivery fails."


def _trial_warnings(run: DryRun, trial: Trial) -> Iterator[str]:
    """Yields what the seller should know of the marks, the rules and the way in which the source was read."""
    profile = run.profile
    plan = run.plan
    protection = trial.protection
    marked_columns = trial.kept.cells.columns
    for marker in trial.markers:
        if marker.column not in marked_columns:
            limit = plan.limits[marker.name]
            yield f'"{marker.name}" takes no marks: it is empty or constant, or {limit} is below its precision.'
    yield from lapsed(plan.rules or (), profile.tallies, profile.file)
    yield from Detectability(profile).warnings([marker for marker in trial.markers if marker.column in marked_columns])
    if warning := shortfall(profile, plan, protection):
        yield warning
    if warning := unmarkable_warning(profile, plan):
        yield warning
    if not plan.append and protection.colluders < plan.colluders and protection.smallest_leak <= profile.rows:
        yield (
            f"The marks are too few for {plan.colluders} colluders: expect to trace "
            f"{max(protection.colluders, 1)}. {more_marks(plan)}, or use a table with more rows."
        )
    if warning := single_column_warning(profile, plan):
        yield warning
    if warning := noise_warning(trial):
        yield warning
    yield from running_number_warnings(profile, plan, run.source.opening.slice(0, len(profile.head)))
    if run.snapshot:
        yield from reading_warnings(run.snapshot, profile, plan)


def _why_untraceable(run: DryRun, trial: Trial) -> str | None:
    """Returns why even a whole copy may not name its buyer, or None. It counts the marks, and then traces a copy.

    A feed's small days add up, so they need not trace alone.
    """
    rows_tried = len(trial.source)
    why = too_few_marks(first_biases([trial.codebook]), len(trial.codewords), rows_tried / run.profile.rows)
    if why and not run.plan.append:
        return why
    is_whole = rows_tried == run.profile.rows and not run.plan.append
    if not is_whole and _SAMPLE_MARGIN * trial.protection.smallest_leak > rows_tried:
        return None
    # One buyer's copy may fail by chance, and then a second is tried.
    if any(trial.trace(trial.copy(buyer)).accused for buyer in ("buyer-0", "buyer-1")):
        return None
    return TOO_MUCH_ALIKE


def _marked_column(trial: Trial, name: str, why: str) -> MarkedColumn:
    """Estimates a column's key cells, and those that one copy changes: the sum of its marks' biases."""
    column = trial.names.index(name)
    key_cells = trial.in_whole_table((trial.kept.cells.columns == column).sum())
    changed_cells = trial.in_whole_table(trial.marks.biases[trial.marks.columns == column].sum())
    entities = trial.encoder.metadata.entities
    entity_keys = next((entity["keys"] for entity in entities if entity["column"] == name), [])
    limit = str(trial.plan.limits.get(name, FOLLOWS))
    return MarkedColumn(name, limit, key_cells, changed_cells, tuple(entity_keys), why)


def _summary(name: str, run: DryRun, trial: Trial, proposal: Proposal | None) -> AddedDataset:
    """Returns what a release will look like. The trial may have only a sample's rows, so its counts are scaled up."""
    profile = run.profile
    plan = run.plan
    protection = trial.protection
    reasons = proposal.reasons if proposal else {}
    proposal_warnings = proposal.warnings if proposal else ()
    return AddedDataset(
        name=name,
        rows=profile.rows,
        cells=profile.rows * len(profile.names),
        proposed=proposal is not None,
        columns=tuple(_marked_column(trial, column, reasons.get(column, "")) for column in plan.changed),
        withheld_rows=trial.in_whole_table(trial.marks.biases[trial.marks.kinds == MarkKind.WITHHELD].sum()),
        most_withheld=int(plan.withhold * profile.rows),
        planted_rows=trial.in_whole_table(trial.kept.marks.biases[trial.kept.marks.is_planted].sum()),
        passed_over=proposal.passed_over if proposal else {},
        rules=tuple(map(str, plan.rules or ())),
        smallest_leak=protection.smallest_leak if protection.smallest_leak <= profile.rows or plan.append else None,
        colluders=1 if plan.append else protection.colluders,  # a feed withstands more with each day
        saving=" ".join(
            [*cost_of_noise(trial), how_to_lower_the_cost(profile, plan, trial.codebook, len(trial.source))]
        ),
        warnings=(*proposal_warnings, *_trial_warnings(run, trial)),
    )


def _without_marks(name: str, run: DryRun) -> AddedDataset:
    return AddedDataset(
        name=name,
        rows=run.profile.rows,
        cells=run.profile.rows * len(run.profile.names),
        proposed=False,
        columns=(),
        withheld_rows=0,
        most_withheld=0,
        planted_rows=0,
        passed_over={},
        rules=(),
        smallest_leak=None,
        colluders=0,
        saving=f"It gives only samples. Grant one with `tabularmark buyer grant BUYER {name} --sample 1000`.",
        warnings=(),
    )


def _planting(run: DryRun, supplied: pa.Table, suite_file: Path) -> Planting:
    """Places new decoys. Unlike a release, which leaves faulty ones out, it refuses them."""
    screened = run.screened(supplied)
    if faults := screened.faults():
        raise TabularMarkError(f"{' '.join(faults)} Take those out of the decoys, or change them.")
    return Planting.of(screened, Guard.of(run.source, run.profile.types, run.profile.rows, load_suite(suite_file)))


class NewTable:
    """The suite, decoys and settings of a table that is being added. None of them is kept before `save`."""

    def __init__(self, workspace: WorkspaceFolder, dataset: Dataset, run: DryRun, plant: Given | None) -> None:
        """Takes a dry run whose plan is settled, and the table of decoys, if any."""
        self._workspace = workspace
        self._dataset = dataset
        self.run = run
        scratch = run.source.runner.scratch
        if dataset.settings.format not in (None, run.source.header.format):
            Conversion.of(run.source, run.profile.types)  # refuses a conversion that is in doubt

        self.suite_file = dataset.suite
        if not dataset.suite.exists():
            self.suite_file = scratch_file(scratch)
            self.suite_file.write_text(starter_suite(dataset.name, run.source, run.profile, run.plan), encoding="utf-8")

        self._supplied_decoys: pa.Table | None = None
        self._decoy_warnings: list[str] = []
        if plant is not None:
            self._supplied_decoys = read_decoys(workspace, dataset, plant, scratch)
            planting = _planting(run, self._supplied_decoys, self.suite_file)
            self.run = replace(run, decoys=planting.decoys)
            self._decoy_warnings = planting.warnings

        needs_known_by = (
            (run.plan.is_marked or dataset.settings.samples_only) and not run.plan.row_id and not run.plan.append
        )
        self._known_by = guess_key(run.profile, run.plan.changed) if needs_known_by else ()

    def try_marks(self, proposal: Proposal | None) -> tuple[AddedDataset, str | None]:
        """Returns what a release will look like, and the reason, if any, why a whole copy may not name its buyer."""
        run = self.run
        may_change = tuple(name for name in run.profile.names if name not in self._known_by) if self._known_by else ()
        if not run.plan.is_marked:
            return replace(
                _without_marks(self._dataset.name, run), known_by=self._known_by, may_change=may_change
            ), None
        trial = run.trial(max(len(self._workspace.vault.buyers.all()), _FEWEST_BUYERS))
        require_writable(self._dataset, run.source, trial.encoder)
        added = _summary(self._dataset.name, run, trial, proposal)
        why_untraceable = _why_untraceable(run, trial)
        warnings = [*added.warnings, *self._decoy_warnings]
        if why_untraceable:
            warnings.append(f"Even a whole copy may not name its buyer: {why_untraceable}.")
        return replace(added, known_by=self._known_by, may_change=may_change, warnings=tuple(warnings)), why_untraceable

    def save(self) -> dict[str, Any]:
        """Keeps the suite and the decoys, and returns the settings that the plan has settled.

        A guessed encoding is among them. Rows are known by their text, so another guess could move their marks.
        """
        plan = self.run.plan
        read = self._dataset.settings.read
        if self._supplied_decoys is not None:
            self._workspace.vault.decoys.keep(self._dataset.name, self._supplied_decoys)
        self._dataset.suite.parent.mkdir(parents=True, exist_ok=True)
        if self.suite_file != self._dataset.suite:
            shutil.copyfile(self.suite_file, self._dataset.suite)
        return {
            "columns": kinds_of(self.run.source, self.run.profile.types),
            "marks": {column: str(limit) for column, limit in plan.limits.items()},
            "follow": list(plan.follow),
            "rules": list(map(str, plan.rules or ())),
            "row_id": stored_key(plan.row_id),
            "known_by": list(self._known_by),
            "read": read.model_copy(update={"encoding": read.encoding or self.run.source.header.code_page}),
        }


def _draft_settings(table: Given, values: Mapping[str, Any]) -> DraftSettings:
    """Checks the given settings. A source or decoys that are in memory have no place that the settings could name."""
    plant = values.get("plant")
    completed = {
        **values,
        "source": table if isinstance(table, str) else None,
        "marks": values.get("marks") or {},
        "plant": plant if isinstance(plant, str) else plant is not None,
    }
    return validated(DraftSettings, completed, "The options")


def add_dataset(workspace: WorkspaceFolder, name: str, table: Given, values: Mapping[str, Any]) -> AddedDataset:
    """Adds a dataset. `values` are its settings, but for its source. If they have no marks, some are proposed."""
    name = new_name(workspace, name)
    settings = _draft_settings(table, values)
    dataset = Dataset(name, settings, suite=workspace.dataset_files(name)[1])
    require_known_names(workspace, dataset)
    given_rules = settings.plan().rules or ()
    with workspace.scratch() as scratch:
        run = dry_run(workspace, dataset, table, scratch, ALL_COLUMNS)
        for rule in given_rules:
            for column in rule.columns:
                find_column(column, run.profile.names, run.profile.file)  # says so if there is none
        run = run.with_learnt_rules()
        proposal = None
        if not settings.is_marked and not settings.samples_only:
            proposal = propose(run.profile, run.key, run.plan)
            run = replace(run, plan=proposal.plan)
        new_table = NewTable(workspace, dataset, run, values.get("plant"))
        added, why_untraceable = new_table.try_marks(proposal)
        if why_untraceable and settings.must_trace:
            raise untraceable(why_untraceable, run.profile.distinct_rows)
        save_settings(workspace, dataset, dataset_file(settings.model_copy(update=new_table.save())))
    warnings = (
        *added.warnings,
        *_manifest_warning(run, settings),
        *history_warning(workspace, name),
        *_row_id_warning(workspace, dataset),
    )
    return replace(added, warnings=warnings)
