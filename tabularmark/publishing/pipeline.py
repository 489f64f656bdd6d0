"""A release, step by step. The release flow and `Workspace.publish` both run it, each with its own `Host`."""

import uuid
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from functools import cache, partial, reduce
from typing import Any, ParamSpec, TypeVar

from tabularmark.alerts import messages
from tabularmark.alerts.sending import raise_alert
from tabularmark.cluster import runner_at
from tabularmark.errors import DeliveryError, ValidationError
from tabularmark.folder import Dataset, WorkspaceFolder
from tabularmark.overdue import release_began, release_unfinished, signs_of_life
from tabularmark.publishing.changes.deliver import ChangeDeliverer
from tabularmark.publishing.checkpoint import checkpoint_of
from tabularmark.publishing.commit import Committed, commit_secrets
from tabularmark.publishing.copies import encode_dataset
from tabularmark.publishing.deliver import Deliverer
from tabularmark.publishing.intake import Intake, Sale, check_again, profile_and_check, require_standing, take_source
from tabularmark.publishing.owed import catch_up, drop_kept_sources
from tabularmark.publishing.products.commit import commit_product
from tabularmark.publishing.products.copies import encode_product
from tabularmark.publishing.products.deliver import ProductChanges, ProductDeliverer
from tabularmark.publishing.products.intake import ProductIntake, take_product
from tabularmark.publishing.reachability import in_turns
from tabularmark.publishing.removing import remove_expired
from tabularmark.publishing.serving import Serving
from tabularmark.results.published import CopyRecord, Outcome, Published
from tabularmark.retries import with_retries
from tabularmark.searching.void_marks import keep_beside_the_settings
from tabularmark.settings import table_of
from tabularmark.sources import Given, is_fetchable
from tabularmark.stamps import stamp_commitments
from tabularmark.vault.buyers import Buyer
from tabularmark_core.errors import explain
from tabularmark_core.profiling.profile import Profile
from tabularmark_core.running.runner import Runner
from tabularmark_core.running.spill import Checkpoint
from tabularmark_core.running.threads import each_table

P = ParamSpec("P")
R = TypeVar("R")


class Host:
    """Runs the steps and shows their results. This one runs them in this process, and shows nothing."""

    def run_id(self) -> str:
        return uuid.uuid4().hex

    def step(self, function: Callable[P, R], retry: bool = True) -> Callable[P, R]:
        """With `retry`, a fault that may pass is tried again."""

        def retried(*args: P.args, **kwargs: P.kwargs) -> R:
            return with_retries(lambda _: function(*args, **kwargs))

        return retried if retry else function

    def show_validation(self, file: str, outcomes: Sequence[Outcome]) -> None:
        pass

    def show_warnings(self, warnings: Sequence[str]) -> None:
        pass

    def show_copy(self, copy: CopyRecord) -> None:
        """As soon as it has arrived."""

    def show_deliveries(self, published: Published) -> None:
        pass


def publish(workspace: WorkspaceFolder, name: str, table: Given | None, dask: str | None, host: Host) -> Published:
    """`table`, or else the dataset's own source. `dask` is where its jobs run, if not on this machine."""
    with _alerting(workspace, name, host.run_id()):
        dataset = workspace.dataset(name)
        with (
            workspace.scratch() as scratch,
            checkpoint_of(workspace, dataset.name) as checkpoint,
            runner_at(dask if is_fetchable(dataset, table) else None, scratch) as runner,
        ):
            sale = host.step(take_in)(workspace, dataset, table, runner, checkpoint)
            if sale.existing:
                committed = Committed(sale.existing)
            else:
                committed = host.step(commit)(sale, host.step(validate)(sale, host))
                host.show_warnings(committed.warnings)
            host.show_warnings(warnings := with_retries(lambda _: _finish_the_record(sale)))
            return host.step(deliver, retry=False)(
                sale, replace(committed, warnings=[*committed.warnings, *warnings]), host
            )


def take_in(
    workspace: WorkspaceFolder, dataset: Dataset, given: Given | None, runner: Runner, checkpoint: Checkpoint
) -> Sale:
    if dataset.settings.tables:
        return take_product(workspace, dataset, given, runner)
    return take_source(workspace, dataset, given, runner, checkpoint)


def _of_table(intake: Intake, outcomes: Sequence[Outcome]) -> list[Outcome]:
    table = table_of(intake.dataset.name)
    return [replace(own, expectation=f"{table}: {own.expectation}") if table else own for own in outcomes]


def _validated(sale: Sale, check: Callable[[Intake], tuple[R, Sequence[Outcome]]], host: Host) -> list[R]:
    """Each table against its suite, and then the keys between them. The first failure stops all."""

    def checked(intake: Intake) -> tuple[R, list[Outcome]]:
        try:
            result, own = check(intake)
        except ValidationError as error:
            error.outcomes = _of_table(intake, error.outcomes)
            raise
        return result, _of_table(intake, own)

    results, outcomes = list[R](), list[Outcome]()
    try:
        for result, own in each_table(checked, sale.intakes):
            results.append(result)
            outcomes += own
        outcomes += sale.check_keys()
    except ValidationError as error:
        host.show_validation(sale.name, [*outcomes, *error.outcomes])
        raise
    host.show_validation(sale.name, outcomes)
    return results


def validate(sale: Sale, host: Host) -> list[Profile]:
    """Of each table."""
    return _validated(sale, profile_and_check, host)


def validate_again(sale: Sale, host: Host) -> None:
    _validated(sale, lambda intake: (None, check_again(intake)), host)


def commit(sale: Sale, profiles: Sequence[Profile]) -> Committed:
    if isinstance(sale, ProductIntake):
        return commit_product(sale, profiles)
    return commit_secrets(sale.intakes[0], profiles[0])


def _finish_the_record(sale: Sale) -> list[str]:
    """What goes with a release before any copy leaves, also if an earlier run committed it. Returns any warning."""
    vault = sale.workspace.vault
    vault.commitments.commit_to_seeds(sale.grants)
    for intake in sale.intakes:
        vault.codebooks.add_synopses(intake.dataset.name)
    return [*keep_beside_the_settings(sale.workspace), *filter(None, [stamp_commitments(sale.workspace)])]


def _serving(sale: Sale, committed: Committed, buyers: Sequence[Buyer], host: Host) -> Serving[Any] | ProductChanges:
    """For buyers who all take whole copies, or all changes."""
    takes_copies = buyers[0].delivery.kind == "copy"
    if isinstance(sale, ProductIntake):
        of_product = ProductDeliverer if takes_copies else ProductChanges
        return of_product(sale, committed, buyers, partial(encode_product, sale, committed), host.show_copy)
    encode = partial(encode_dataset, sale.intakes[0], committed.release, committed.guard)
    return (Deliverer if takes_copies else ChangeDeliverer)(sale, committed, buyers, encode, host.show_copy)


def _serve(sale: Sale, committed: Committed, host: Host, before_any_copy: Callable[[], None]) -> Published:
    served = [Published(committed.release.dataset, committed.release.name, [], 0, {}, list(committed.warnings))]
    for turn in in_turns(sale.workspace, sale.buyers):
        for takes_copies in (True, False):
            if buyers := [buyer for buyer in turn if (buyer.delivery.kind == "copy") == takes_copies]:
                served.append(_serving(sale, committed, buyers, host).run(before_any_copy))
    return reduce(Published.joined, served)


def _serve_a_day(intake: Intake, host: Host) -> Published:
    assert intake.existing
    return _serve(intake, Committed(intake.existing), host, cache(partial(validate_again, intake, host)))


def deliver(sale: Sale, committed: Committed, host: Host) -> Published:
    """Makes the copies that are missing. If any buyer is left without one, the error says who and why."""
    vault, release = sale.workspace.vault, committed.release

    @cache
    def before_any_copy() -> None:
        if sale.existing:
            host.step(validate_again)(sale, host)

    with vault.database.turn(release.dataset):  # deliveries are numbered, so one publisher makes them at a time
        require_standing(vault.releases.named(release.name))
        if release.details.append:
            earlier = catch_up(intake := sale.intakes[0], release, partial(_serve_a_day, host=host))
            published = _serve(
                intake.only_for(intake.grants.keys() - earlier.failures), committed, host, before_any_copy
            )
            published = published.joined(earlier)
            drop_kept_sources(intake)
        else:
            if (current := vault.releases.current(release.dataset)) and current.name != release.name:
                before_any_copy()
                vault.releases.make_current(release)
            published = _serve(sale, committed, host, before_any_copy)
        published = replace(published, warnings=[*published.warnings, *remove_expired(sale.workspace, sale.dataset)])
    host.show_deliveries(published)
    if published.failures:
        reached = len(published.copies)
        reasons = "".join(f"\n  - {buyer}: {why}" for buyer, why in sorted(published.failures.items()))
        raise DeliveryError(
            f"Release {published.release} reached {reached} of {reached + len(published.failures)} buyers. These have "
            f"no copy:{reasons}\nPublish the same source again to make only the missing copies.",
            published,
        )
    return published


@contextmanager
def _alerting(workspace: WorkspaceFolder, dataset: str, attempt: str) -> Iterator[None]:
    """A release that fails says so to the receivers of alerts. For one that is killed, the watcher does."""
    try:
        with signs_of_life(workspace, attempt, dataset):
            workspace.vault.moments.note(release_began(dataset))
            workspace.vault.moments.note(release_unfinished(dataset))
            yield
            workspace.vault.moments.forget([release_unfinished(dataset)])
    except Exception as error:
        raise_alert(workspace, messages.about_release(dataset, str(explain(error))))
        raise
