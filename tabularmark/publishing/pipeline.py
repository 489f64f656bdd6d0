"""A release, step by step. The release flow and `Workspace.publish` both run it, each with its own `Host`."""

import uuid
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from functools import cache
from typing import ParamSpec, TypeVar

from tabularmark.alerts import messages
from tabularmark.alerts.sending import raise_alert
from tabularmark.cluster import runner_at
from tabularmark.errors import DeliveryError
from tabularmark.folder import WorkspaceFolder
from tabularmark.overdue import release_began, release_unfinished, signs_of_life
from tabularmark.publishing.changes.writer import ChangesWriter
from tabularmark.publishing.commit import commit
from tabularmark.publishing.commitments import send_void_notices
from tabularmark.publishing.context import Committed, ReleaseContext, checkpoint_of
from tabularmark.publishing.days import keep_source
from tabularmark.publishing.delivering import DeliveryRun, group_by_reachability
from tabularmark.publishing.intake import require_standing, take_in
from tabularmark.publishing.removing import remove_expired
from tabularmark.publishing.validate import validate, validate_again
from tabularmark.publishing.whole_copies import CopyWriter
from tabularmark.results.releases import Copy, Outcome, Release
from tabularmark.retries import with_retries
from tabularmark.searching.void_marks import keep_beside_the_settings
from tabularmark.sources import Given, is_fetchable
from tabularmark.stamps import stamp_commitments
from tabularmark_core.errors import explain
from tabularmark_core.running.threads import release_memory

P = ParamSpec("P")
R = TypeVar("R")


class Host:
    """Runs the steps and shows their results. This one runs them in this process, and shows nothing."""

    def run_id(self) -> str:
        return uuid.uuid4().hex

    def step(self, function: Callable[P, R], retry: bool = True) -> Callable[P, R]:
        """Wraps a function to be run as one step. With `retry`, a fault that may pass is tried again."""

        def retried(*args: P.args, **kwargs: P.kwargs) -> R:
            return with_retries(lambda _: function(*args, **kwargs))

        return retried if retry else function

    def show_validation(self, file: str, outcomes: Sequence[Outcome]) -> None:
        pass

    def show_warnings(self, warnings: Sequence[str]) -> None:
        pass

    def show_copy(self, copy: Copy) -> None:
        """Shows one buyer's copy as soon as it has arrived."""

    def show_deliveries(self, published: Release) -> None:
        pass


def publish(workspace: WorkspaceFolder, name: str, table: Given | None, dask: str | None, host: Host) -> Release:
    """Publishes `table`, or else the dataset's own source. `dask` is where its jobs run, if not on this machine."""
    with _alerting(workspace, name, host.run_id()):
        dataset = workspace.dataset(name)
        with (
            workspace.scratch() as scratch,
            checkpoint_of(workspace, dataset.name) as checkpoint,
            runner_at(dask if is_fetchable(dataset, table) else None, scratch) as runner,
        ):
            context = host.step(take_in)(workspace, dataset, table, runner, checkpoint)
            if context.existing:
                committed = Committed(context, context.existing)
            else:
                profiles = host.step(validate)(context, host.show_validation)
                committed = host.step(commit)(context, profiles)
                release_memory()
            warnings = [
                *committed.warnings,
                *_warn_of_new_columns(context),
                *with_retries(lambda _: _finish_the_record(committed)),
            ]
            host.show_warnings(warnings)
            committed = replace(committed, warnings=warnings)
            return host.step(deliver, retry=False)(committed, host)


def _warn_of_new_columns(context: ReleaseContext) -> list[str]:
    """Returns a warning for each table that has new columns. A column raises one alert, however often it comes."""
    moments = context.workspace.vault.moments
    warnings = []
    for table in context.tables.values():
        warning = table.on_sale.held_back_warning(table.source.name, table.all_names)
        if not warning:
            continue
        warnings.append(warning)
        events = {f"held back {table.dataset.name} {name}" for name in table.on_sale.new_among(table.all_names)}
        if new_events := events - moments.all().keys():
            raise_alert(context.workspace, messages.about_new_columns(context.dataset.name, warning))
            for event in new_events:
                moments.note(event)
    return warnings


def _finish_the_record(committed: Committed) -> list[str]:
    """Adds what goes with a release before any copy leaves, also if an earlier run committed it. Returns warnings."""
    workspace = committed.context.workspace
    workspace.vault.commitments.commit_to_seeds(committed.context.grants)
    for name, table in committed.context.tables.items():
        workspace.vault.codebooks.add_synopses(table.dataset.name)
        corrected_rows = workspace.vault.corrections.rows(table.dataset.name)
        if len(corrected_rows):  # this release may have marked them anew
            codebook = workspace.vault.codebooks.read(committed.tables[name].name)
            workspace.vault.corrections.add(table.dataset.name, corrected_rows, [codebook])
        if committed.release.details.append:
            keep_source(workspace, committed.release, table.snapshot, table.source.runner)
    warnings = [*keep_beside_the_settings(workspace), *send_void_notices(workspace)]
    if stamp_warning := stamp_commitments(workspace):
        warnings.append(stamp_warning)
    return warnings


def deliver(committed: Committed, host: Host) -> Release:
    """Gives each buyer what they are due and do not hold. If any is left without, the error says who and why."""
    context = committed.context
    release = committed.release
    workspace = context.workspace
    vault = workspace.vault

    @cache  # so that it runs once at most
    def before_any_copy() -> None:
        if context.existing:
            host.step(validate_again)(committed, host.show_validation)

    with vault.database.turn(release.dataset):  # deliveries are numbered, so one publisher makes them at a time
        require_standing(vault.releases.named(release.name))
        if not release.details.append and vault.releases.current(release.dataset) != release:
            before_any_copy()
            vault.releases.make_current(release)
        run = DeliveryRun(committed, before_any_copy, host.show_copy)
        for buyers in group_by_reachability(workspace, vault.buyers.named(list(context.grants))):
            run.deliver(CopyWriter(run), [buyer for buyer in buyers if buyer.delivery.kind == "copy"])
            run.deliver(ChangesWriter(run), [buyer for buyer in buyers if buyer.delivery.kind != "copy"])
        run.warnings += remove_expired(workspace, context.dataset)
        # Delivering under a partial grant commits to that grant's view, which needs a time stamp of its own.
        has_partial_grants = not all(grant.is_whole for grant in context.grants.values())
        if has_partial_grants and (stamp_warning := stamp_commitments(workspace)):
            run.warnings.append(stamp_warning)
        published = run.outcome()
    host.show_deliveries(published)
    if published.failures:
        raise _delivery_error(published)
    return published


def _delivery_error(published: Release) -> DeliveryError:
    reached = len(published.copies)
    reasons = "".join(f"\n  - {buyer}: {reason}" for buyer, reason in published.failures)
    return DeliveryError(
        f"Release {published.id} reached {reached} of {reached + len(published.failures)} buyers. These have "
        f"no copy:{reasons}\nPublish the same source again to make only the missing copies.",
        published,
    )


@contextmanager
def _alerting(workspace: WorkspaceFolder, dataset: str, attempt: str) -> Iterator[None]:
    """Raises an alert if the release fails, and leaves signs of life by which the watcher notices a killed one."""
    try:
        with signs_of_life(workspace, attempt, dataset):
            workspace.vault.moments.note(release_began(dataset))
            workspace.vault.moments.note(release_unfinished(dataset))
            yield
            workspace.vault.moments.forget([release_unfinished(dataset)])
    except Exception as error:
        raise_alert(workspace, messages.about_release(dataset, str(explain(error))))
        raise
