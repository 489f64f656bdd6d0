"""A release, step by step. The release flow and `Workspace.publish` both run it, each with its own `Host`."""

import uuid
from collections.abc import Callable, Collection, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from functools import cache, partial, reduce
from typing import ParamSpec, TypeVar

from tabularmark.alerts import messages
from tabularmark.alerts.sending import raise_alert
from tabularmark.cluster import runner_at
from tabularmark.errors import DeliveryError, ValidationError
from tabularmark.folder import WorkspaceFolder
from tabularmark.overdue import release_began, release_unfinished, signs_of_life
from tabularmark.progress import report_progress
from tabularmark.publishing.changes.deliver import ChangeDeliverer
from tabularmark.publishing.checkpoint import checkpoint_of
from tabularmark.publishing.commit import Committed, commit_secrets
from tabularmark.publishing.deliver import Deliverer
from tabularmark.publishing.intake import Intake, check_again, profile_and_check, require_standing, take_source
from tabularmark.publishing.owed import drop_kept_sources, owed, taken_again
from tabularmark.publishing.reachability import in_turns
from tabularmark.publishing.removing import remove_expired
from tabularmark.publishing.sources import Given, is_fetchable
from tabularmark.results.published import CopyRecord, Outcome, Published
from tabularmark.retries import with_retries
from tabularmark.vault.copies import FORGONE
from tabularmark.vault.releases import ReleaseRecord
from tabularmark_core.errors import TabularMarkError, explain
from tabularmark_core.profiling.profile import Profile
from tabularmark_core.running.runner import Runner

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
            intake = host.step(take_source)(workspace, dataset, table, runner, checkpoint)
            if intake.existing:
                committed = Committed(intake.existing)
            else:
                profile = host.step(validate)(intake, host)
                committed = host.step(commit_secrets)(intake, profile)
                host.show_warnings(committed.warnings)
            return host.step(deliver, retry=False)(intake, committed, host)


@contextmanager
def _showing_failure(intake: Intake, host: Host) -> Iterator[None]:
    try:
        yield
    except ValidationError as error:
        host.show_validation(intake.snapshot.name, error.outcomes)
        raise


def validate(intake: Intake, host: Host) -> Profile:
    with _showing_failure(intake, host):
        profile, outcomes = profile_and_check(intake)
    host.show_validation(intake.snapshot.name, outcomes)
    return profile


def validate_again(intake: Intake, release: ReleaseRecord, host: Host) -> None:
    with _showing_failure(intake, host):
        host.show_validation(intake.snapshot.name, check_again(intake, release))


def _serve(intake: Intake, committed: Committed, host: Host, before_any_copy: Callable[[], None]) -> Published:
    """Whole copies and changes, each to its own buyers."""
    served = [Published(committed.release.dataset, committed.release.name, [], 0, {}, list(committed.warnings))]
    for turn in in_turns(intake.workspace, intake.buyers):
        for kind, takes_copies in ((Deliverer, True), (ChangeDeliverer, False)):
            if buyers := [buyer for buyer in turn if (buyer.delivery.kind == "copy") == takes_copies]:
                served.append(kind(intake, committed, buyers, host.show_copy).run(before_any_copy))
    return reduce(Published.joined, served)


def _for(intake: Intake, names: Collection[str]) -> Intake:
    return replace(intake, buyers=[buyer for buyer in intake.buyers if buyer.name in names])


def catch_up(intake: Intake, today: ReleaseRecord, host: Host) -> Published:
    """Delivers the earlier days of a feed that are owed, oldest first. A buyer whose day fails gets no later one."""
    vault, failures, warnings, forgone = intake.workspace.vault, dict[str, str](), list[str](), list[str]()
    for name, buyers in owed(intake).items():
        release, buyers = vault.releases.named(name), [buyer for buyer in buyers if buyer not in failures]
        if not buyers or not release.details.append or release.number >= today.number:
            continue
        with intake.workspace.scratch() as scratch:
            try:
                if again := taken_again(_for(intake, buyers), release, Runner(scratch, report_progress)):
                    served = _serve(
                        again, Committed(release), host, cache(partial(validate_again, again, release, host))
                    )
                    failures |= {
                        buyer: f"Release {name} has to come first. {why}" for buyer, why in served.failures.items()
                    }
                    warnings += served.warnings
                    continue
            except ValidationError:  # today's suite lets no further copy of it leave
                pass
            except TabularMarkError as error:
                failures |= dict.fromkeys(buyers, f"Release {name} has to come first. {error}")
                continue
        for buyer in buyers:
            vault.copies.record_stamp(name, buyer, FORGONE)
        forgone.append(f"{name} for {', '.join(buyers)}")
    if forgone:
        warnings.append(
            f"The sources of these releases are gone, have changed, or fail today's suite: {'; '.join(forgone)}. "
            "To deliver one after all, publish its source again."
        )
    return Published(today.dataset, today.name, [], 0, failures, warnings)


def deliver(intake: Intake, committed: Committed, host: Host) -> Published:
    """Makes the copies that are missing. If any buyer is left without one, the error says who and why."""
    vault, release = intake.workspace.vault, committed.release

    @cache
    def before_any_copy() -> None:
        if intake.existing:
            host.step(validate_again)(intake, intake.existing, host)

    with vault.database.turn(release.dataset):  # deliveries are numbered, so one publisher makes them at a time
        require_standing(vault.releases.named(release.name))
        if release.details.append:
            earlier = catch_up(intake, release, host)
            published = _serve(_for(intake, intake.grants.keys() - earlier.failures), committed, host, before_any_copy)
            published = published.joined(earlier)
            drop_kept_sources(intake)
        else:
            if (current := vault.releases.current(release.dataset)) and current.name != release.name:
                before_any_copy()
                vault.releases.make_current(release)
            published = _serve(intake, committed, host, before_any_copy)
        published = replace(
            published, warnings=[*published.warnings, *remove_expired(intake.workspace, intake.dataset)]
        )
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
