"""Checks each table of a release against its suite, and then the keys between them. The first failure stops all."""

from collections.abc import Callable, Sequence
from dataclasses import replace

from tabularmark.errors import ValidationError
from tabularmark.publishing.context import Committed, ReleaseContext, SourceTable
from tabularmark.results.releases import Outcome
from tabularmark.validation.validator import VALIDATING, Validator, check_names, require_success
from tabularmark_core.changes.files import CHANGE_TYPE
from tabularmark_core.profiling.profile import PROFILING, Profile, profile_source
from tabularmark_core.running.spill import Checkpoint
from tabularmark_core.running.threads import each_table
from tabularmark_core.tables.cells.typed import ColumnType

_PASSED = "Passed"  # the checkpoint's stage for a table that has passed
_RESULT = 0  # the one entry of that stage: the table's profile and outcomes

ShowOutcomes = Callable[[str, Sequence[Outcome]], None]  # is given the source's name and the outcomes


def validate(context: ReleaseContext, show: ShowOutcomes) -> dict[str, Profile]:
    """Checks a new source, and returns each table's profile."""
    profiles: dict[str, Profile] = {}

    def check(name: str, table: SourceTable) -> list[Outcome]:
        checkpoint = table.checkpoint.given(context.checkpoint_inputs)
        profiles[name], outcomes = _profile_and_check(table, checkpoint)
        return outcomes

    _check_all(context, check, show)
    return profiles


def validate_again(committed: Committed, show: ShowOutcomes) -> None:
    """Checks a source that was released before against today's suite, which it must pass before a copy leaves."""

    def check(name: str, table: SourceTable) -> list[Outcome]:
        details = committed.tables[name].details
        checkpoint = table.checkpoint.given(committed.context.checkpoint_inputs)
        return _check_rows(table, details.types, details.rows, checkpoint, _check_names(table))

    _check_all(committed.context, check, show)


def _check_all(context: ReleaseContext, check: Callable[[str, SourceTable], list[Outcome]], show: ShowOutcomes) -> None:
    """Runs `check` on each table and then checks the keys. It shows the outcomes whether they pass or not."""

    def check_table(name: str) -> list[Outcome]:
        try:
            return _with_table_name(name, check(name, context.tables[name]))
        except ValidationError as error:
            error.outcomes = _with_table_name(name, error.outcomes)
            raise

    outcomes: list[Outcome] = []
    try:
        for table_outcomes in each_table(check_table, context.tables):
            outcomes += table_outcomes
        outcomes += _check_keys(context)
    except ValidationError as error:
        show(context.source_name, [*outcomes, *error.outcomes])
        raise
    show(context.source_name, outcomes)


def _with_table_name(name: str, outcomes: Sequence[Outcome]) -> list[Outcome]:
    if not name:
        return list(outcomes)
    return [replace(outcome, expectation=f"{name}: {outcome.expectation}") for outcome in outcomes]


def _profile_and_check(table: SourceTable, checkpoint: Checkpoint) -> tuple[Profile, list[Outcome]]:
    """Profiles a table and checks it against its suite, unless an interrupted run has done so already."""
    passed = checkpoint.of(_PASSED)
    if passed and _RESULT in passed:
        profile, outcomes = passed[_RESULT]
        return replace(profile, identities=profile.identifier(table.key).identities(profile.sample)), outcomes
    if faults := list(table.on_sale.faults(table.source.name, table.all_names)):
        raise ValidationError(faults[0])
    name_outcomes = _check_names(table)
    profile = profile_source(table.source, table.key, table.plan, checkpoint.of(PROFILING))
    outcomes = _check_rows(table, profile.types, profile.rows, checkpoint, name_outcomes)
    if passed:
        # Identities do not compress, and the key gives them again.
        passed[_RESULT] = replace(profile, identities=profile.identities[:0]), outcomes
        checkpoint.clear(PROFILING)
    return profile, outcomes


def _check_names(table: SourceTable) -> list[Outcome]:
    """Checks the names of the columns. A suite need not expect the column by which a feed's day deletes rows."""
    names = table.source.names
    if table.has_change_types and not any(CHANGE_TYPE in repr(rule.kwargs) for rule in table.rules):
        names = [name for name in names if name != CHANGE_TYPE]
    outcomes = check_names(table.rules, names)
    try:
        require_success(outcomes, table.source.name, table.dataset.suite)
    except ValidationError as error:
        if missing := table.on_sale.missing_warning(table.source.name, table.all_names):
            raise ValidationError(f"{error}\n{missing}", error.outcomes) from None
        raise
    return outcomes


def _check_rows(
    table: SourceTable, types: Sequence[ColumnType], rows: int, checkpoint: Checkpoint, name_outcomes: list[Outcome]
) -> list[Outcome]:
    """Checks the rows against the suite, and returns their outcomes after those of the columns' names."""
    validator = Validator.of(table.source, types, rows).without_deletes(int(table.deletes.sum()))
    outcomes = name_outcomes + validator.check(table.rules, table.source.pieces, checkpoint.of(VALIDATING))
    require_success(outcomes, table.source.name, table.dataset.suite)
    return outcomes


def _check_keys(context: ReleaseContext) -> list[Outcome]:
    """Checks that no foreign key has a parent whose key repeats, or more orphans than the settings allow."""
    outcomes = []
    for join in context.joins:
        most_orphans = context.dataset.settings.keys[str(join.key)].most_orphans(len(join.parents))
        faults = []
        if join.repeats:
            faults.append(f"{join.repeats:,} rows of {join.key.parent} repeat a key")
        if join.orphans > most_orphans:
            faults.append(f"{join.orphans:,} rows refer to no row; `orphans` allows {most_orphans:,}")
        outcomes.append(Outcome(f"key {join.key}", not faults, "; ".join(faults)))
    if failed := [f"\n  - {outcome}" for outcome in outcomes if not outcome.passed]:
        settings_file = context.workspace.dataset_files(context.dataset.name)[0]
        raise ValidationError(
            f"{context.source_name} breaks {len(failed)} key(s):{''.join(failed)}\n"
            f"Mend the data, or `keys` in {settings_file}.",
            outcomes,
        )
    return outcomes
