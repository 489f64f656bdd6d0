"""Checks each table of a release against its suite, and then the keys between them. The first failure stops all."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import cast

from tabularmark.errors import ValidationError
from tabularmark.publishing.context import Committed, ReleaseContext, SourceTable
from tabularmark.results.releases import Outcome
from tabularmark.validation.validator import VALIDATING, Validator, check_names, require_success
from tabularmark_core.changes.files import CHANGE_TYPE
from tabularmark_core.profiling.profile import PROFILING, Profile, profile_source
from tabularmark_core.running.spill import Checkpoint
from tabularmark_core.running.threads import each_table
from tabularmark_core.tables.cells.typed import ColumnType

_PASSED = "Passed"

Show = Callable[[str, Sequence[Outcome]], None]  # gets the source's name


def _check_names(table: SourceTable) -> list[Outcome]:
    """A suite need not expect the column by which a feed's day deletes rows."""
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
    table: SourceTable, types: Sequence[ColumnType], rows: int, checkpoint: Checkpoint, so_far: list[Outcome]
) -> list[Outcome]:
    validator = Validator.of(table.source, types, rows).without_deletes(int(table.deletes.sum()))
    outcomes = so_far + validator.check(table.rules, table.source.pieces, checkpoint.of(VALIDATING))
    require_success(outcomes, table.source.name, table.dataset.suite)
    return outcomes


def _check_keys(context: ReleaseContext) -> list[Outcome]:
    outcomes = []
    for join in context.joins:
        most, faults = context.dataset.settings.keys[str(join.key)].most_orphans(len(join.parents)), []
        if join.repeats:
            faults.append(f"{join.repeats:,} rows of {join.key.parent} repeat a key")
        if join.orphans > most:
            faults.append(f"{join.orphans:,} rows refer to no row; `orphans` allows {most:,}")
        outcomes.append(Outcome(f"key {join.key}", not faults, "; ".join(faults)))
    if failed := [f"\n  - {outcome}" for outcome in outcomes if not outcome.passed]:
        settings = context.workspace.dataset_files(context.dataset.name)[0]
        raise ValidationError(
            f"{context.source_name} breaks {len(failed)} key(s):{''.join(failed)}\n"
            f"Mend the data, or `keys` in {settings}.",
            outcomes,
        )
    return outcomes


def _of_table(name: str, outcomes: Sequence[Outcome]) -> list[Outcome]:
    return [replace(outcome, expectation=f"{name}: {outcome.expectation}") if name else outcome for outcome in outcomes]


def _check_all(context: ReleaseContext, check: Callable[[str, SourceTable], list[Outcome]], show: Show) -> None:
    def checked(name: str) -> list[Outcome]:
        try:
            return _of_table(name, check(name, context.tables[name]))
        except ValidationError as error:
            error.outcomes = _of_table(name, error.outcomes)
            raise

    outcomes: list[Outcome] = []
    try:
        for of_a_table in each_table(checked, context.tables):
            outcomes += of_a_table
        outcomes += _check_keys(context)
    except ValidationError as error:
        show(context.source_name, [*outcomes, *error.outcomes])
        raise
    show(context.source_name, outcomes)


def validate(context: ReleaseContext, show: Show) -> dict[str, Profile]:
    """Checks a new source, and returns each table's profile."""
    profiles: dict[str, Profile] = {}

    def check(name: str, table: SourceTable) -> list[Outcome]:
        checkpoint = table.checkpoint.given(context.terms)
        if (passed := checkpoint.of(_PASSED)) and 0 in passed:
            profiles[name], outcomes = cast(tuple[Profile, list[Outcome]], passed[0])
            return outcomes
        if faults := list(table.on_sale.faults(table.source.name, table.all_names)):
            raise ValidationError(faults[0])
        outcomes = _check_names(table)
        profile = profile_source(table.source, table.key, table.plan, checkpoint.of(PROFILING))
        profiles[name], outcomes = profile, _check_rows(table, profile.types, profile.rows, checkpoint, outcomes)
        if passed:
            passed[0] = profile, outcomes
            checkpoint.clear(PROFILING)
        return outcomes

    _check_all(context, check, show)
    return profiles


def validate_again(committed: Committed, show: Show) -> None:
    """A source that was released once must pass today's suite before any further copy leaves."""

    def check(name: str, table: SourceTable) -> list[Outcome]:
        details, checkpoint = committed.tables[name].details, table.checkpoint.given(committed.context.terms)
        return _check_rows(table, details.types, details.rows, checkpoint, _check_names(table))

    _check_all(committed.context, check, show)
