"""Notices work that should have happened and has not. It asks the vault and not Prefect, which may be the cause."""

import time
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from functools import partial

from tabularmark.alerts import messages
from tabularmark.folder import WorkspaceFolder
from tabularmark.progress import beating
from tabularmark.retries import with_retries
from tabularmark.settings import Schedule
from tabularmark.vault.upkeep import SILENCE_SECONDS
from tabularmark_core.errors import TabularMarkError

# How long work may wait to start. Less, and a queue behind two long releases raises alerts; more, and a stop is
# noticed later.
PATIENCE_SECONDS = 15 * 60
LAST_WATCH = "watch"  # the moment, a named time in the vault, at which the watcher was last at work
_WATCH_NOTE_SECONDS = 30  # that moment is renewed no more often, as it takes a write
_GRACE_SECONDS = 60  # a scheduled run that has waited for less is not late
_CLOCK_SKEW_SECONDS = 20  # a worker whose clock is behind starts a run before it is due


@contextmanager
def signs_of_life(workspace: WorkspaceFolder, attempt: str, dataset: str) -> Iterator[None]:
    """Records an attempt in the vault, and renews it for as long as the block runs.

    If the process is killed, the renewals stop with no end on record, and the attempt is later reported as dead.
    """
    with_retries(lambda _: workspace.vault.attempts.begin(attempt, dataset))
    attempts = workspace.vault.attempts
    terminated = False
    try:
        with beating(partial(attempts.renew, attempt), SILENCE_SECONDS / 6):
            yield
    except BaseException as error:
        terminated = not isinstance(error, Exception | KeyboardInterrupt)  # by a signal, with no one there to see it
        raise
    finally:
        if not terminated:
            with suppress(TabularMarkError):
                attempts.end(attempt)


def release_began(dataset: str) -> str:
    """Returns the name of the moment at which a dataset's last release began."""
    return f"release of {dataset}"


def release_unfinished(dataset: str) -> str:
    """Returns the name of the moment at which a release began that has not succeeded since."""
    return f"unfinished release of {dataset}"


def schedule_set_aside(dataset: str) -> str:
    """Returns the name of the moment since which an operator has had a schedule paused, moved or deleted."""
    return f"set aside the schedule of {dataset}"


def _watched_since(dataset: str, schedule: Schedule) -> str:
    """Returns the name of the moment at which a schedule was first seen. Its runs are expected from then on."""
    return f"schedule of {dataset}: {schedule.cron} {schedule.timezone}"


def _next_due(dataset: str, schedule: Schedule, moments: Mapping[str, float], after: float = 0) -> float:
    """Returns when the first scheduled release is due, or was, that has not begun and comes `after` that time."""
    since = moments.get(_watched_since(dataset, schedule), time.time())
    last_began = moments.get(release_began(dataset), 0)
    return schedule.next_after(max(since, after, last_began + _CLOCK_SKEW_SECONDS))


def _expected(schedules: Mapping[str, Schedule], moments: Mapping[str, float]) -> dict[str, Schedule]:
    return {dataset: schedule for dataset, schedule in schedules.items() if schedule_set_aside(dataset) not in moments}


def late_releases(workspace: WorkspaceFolder) -> dict[str, float]:
    """Returns, by dataset, when a scheduled release was due that has not begun."""
    moments = workspace.vault.moments.all()
    schedules = _expected(workspace.schedules()[0], moments)
    due = {dataset: _next_due(dataset, schedule, moments) for dataset, schedule in schedules.items()}
    return {dataset: when for dataset, when in due.items() if when < time.time() - _GRACE_SECONDS}


def failed_releases(workspace: WorkspaceFolder) -> dict[str, float]:
    """Returns, by dataset, when a release began that failed or was stopped, unless one has succeeded since."""
    moments = workspace.vault.moments.all()
    under_way = {dataset for dataset, is_alive in workspace.vault.attempts.all().values() if is_alive}
    idle = [dataset for dataset in workspace.dataset_names() if dataset not in under_way]
    return {dataset: moments[release_unfinished(dataset)] for dataset in idle if release_unfinished(dataset) in moments}


def _report_late_releases(workspace: WorkspaceFolder, moments: dict[str, float]) -> None:
    """Puts an alert in the outbox for each dataset whose settings do not load, and once for each late release."""
    vault = workspace.vault
    schedules, faults = workspace.schedules()
    schedules = _expected(schedules, moments)
    for dataset, fault in faults.items():
        vault.outbox.add(messages.about_dataset(dataset, fault))
    for dataset, schedule in schedules.items():
        first_seen = _watched_since(dataset, schedule)
        if first_seen not in moments:
            vault.moments.note(first_seen)
        last_reported = f"late release of {dataset}"
        due = _next_due(dataset, schedule, moments, after=moments.get(last_reported, 0))
        if time.time() >= due + PATIENCE_SECONDS:
            vault.outbox.add(messages.about_late_release(dataset, due))
            vault.moments.note(last_reported)
    # A schedule that is gone or set aside is forgotten, so that it is not late for the time between if it comes back.
    current = {_watched_since(dataset, schedule) for dataset, schedule in schedules.items()}
    if ended := [name for name in moments if name.startswith("schedule of ") and name not in current]:
        vault.moments.forget(ended)


def report_overdue(workspace: WorkspaceFolder) -> None:
    """Puts an alert in the outbox for each release that died or never began, and for drops that no run takes."""
    vault = workspace.vault
    moments = vault.moments.all()
    vault.attempts.report_dead(messages.about_dead_release)
    _report_late_releases(workspace, moments)
    if max(vault.drops.waits(), default=0) > PATIENCE_SECONDS:
        vault.outbox.add(messages.about_waiting_drops(PATIENCE_SECONDS // 60))
    if time.time() - moments.get(LAST_WATCH, 0) > _WATCH_NOTE_SECONDS:
        vault.moments.note(LAST_WATCH)
