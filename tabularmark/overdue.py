"""Notices work that should have happened and has not. It asks the vault and not Prefect, which may be the cause."""

import time

from tabularmark.alerts import messages
from tabularmark.folder import WorkspaceFolder
from tabularmark.settings import Schedule

# How long work may wait to start. Less, and a queue behind two long releases raises alerts; more, and a stop is
# noticed later.
PATIENCE_SECONDS = 15 * 60
LAST_WATCH = "watch"
_WATCH_NOTE_SECONDS = 30
_CLOCK_SKEW_SECONDS = 20  # a worker whose clock is behind starts a run before it is due


def release_began(dataset: str) -> str:
    """The name of that moment."""
    return f"release of {dataset}"


def _watched_since(dataset: str, schedule: Schedule) -> str:
    """The moment from which this schedule's runs are expected: when it was first seen, or last reported late."""
    return f"schedule of {dataset}: {schedule.cron} {schedule.timezone}"


def _report_late_releases(workspace: WorkspaceFolder, moments: dict[str, float]) -> None:
    vault = workspace.vault
    schedules, faults = workspace.schedules()
    for dataset, fault in faults.items():
        vault.outbox.add(messages.about_dataset(dataset, fault))
    for dataset, schedule in schedules.items():
        if (since := moments.get(watched := _watched_since(dataset, schedule))) is not None:
            due = schedule.next_after(max(since, moments.get(release_began(dataset), 0) + _CLOCK_SKEW_SECONDS))
            if time.time() < due + PATIENCE_SECONDS:
                continue
            vault.outbox.add(messages.about_late_release(dataset, due))
        vault.moments.note(watched)
    current = {_watched_since(*each) for each in schedules.items()}
    if ended := [name for name in moments if name.startswith("schedule of ") and name not in current]:
        vault.moments.forget(ended)


def report_overdue(workspace: WorkspaceFolder) -> None:
    """Puts an alert in the outbox for each release that died or never began, and for drops that no run takes."""
    vault, moments = workspace.vault, workspace.vault.moments.all()
    vault.attempts.report_dead(messages.about_dead_release)
    _report_late_releases(workspace, moments)
    if max(vault.drops.waits(), default=0) > PATIENCE_SECONDS:
        vault.outbox.add(messages.about_waiting_drops(PATIENCE_SECONDS // 60))
    if time.time() - moments.get(LAST_WATCH, 0) > _WATCH_NOTE_SECONDS:
        vault.moments.note(LAST_WATCH)
