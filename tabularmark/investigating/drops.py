"""The life of a drop, a suspect that waits in the vault: entered, claimed by one run, and closed with its finding."""

import time
import uuid
from collections.abc import Iterator
from contextlib import AbstractContextManager, suppress
from dataclasses import replace

from tabularmark.alerts import messages, sending
from tabularmark.errors import without_cells
from tabularmark.folder import WorkspaceFolder
from tabularmark.heartbeat import beating
from tabularmark.investigating import suspects
from tabularmark.reports.finding import write_report
from tabularmark.settings import printable
from tabularmark.storage import LocalLocation, S3Location
from tabularmark.storage.snapshot import Snapshot
from tabularmark.vault.drops import LEASE_SECONDS, Drop
from tabularmark.vault.findings import Investigation
from tabularmark_core.errors import RetryableError, TabularMarkError
from tabularmark_core.running.runner import Runner

_MOST_ATTEMPTS = 5
_SHIFT_SECONDS = 60


def request_investigation(workspace: WorkspaceFolder, uri: str) -> Drop:
    """One that is asked for by hand goes ahead even if the same content was investigated before."""
    drop = Drop.of(uri, uuid.uuid4().hex, again=True)
    workspace.vault.drops.add([drop], held=True)
    return drop


def admit(workspace: WorkspaceFolder, uri: str) -> Drop:
    """A file that an outside event names. Its sender must not read any local file, or pick a host for our keys."""
    location, suspects = workspace.locate(uri), workspace.suspects
    if isinstance(location, LocalLocation):
        is_under = isinstance(suspects, LocalLocation) and location.path.resolve().is_relative_to(
            suspects.path.resolve()
        )
    else:
        is_under = location.uri.startswith(suspects.uri.rstrip("/") + "/") and ".." not in location.uri.split("/")
    if not is_under and not isinstance(location, S3Location):
        raise TabularMarkError(f"An event named {printable(uri)}, which is neither on S3 nor under `suspects`.")
    drop = Drop.of(location.uri, uuid.uuid4().hex)
    workspace.vault.drops.add([drop])
    return drop


def claim_drops(workspace: WorkspaceFolder, suspect: str) -> Iterator[Drop]:
    """The suspect that was asked for. Starting a run costs seconds, so one that an event began takes on others too."""
    drops, end = workspace.vault.drops, time.monotonic() + _SHIFT_SECONDS
    try:
        wanted = Drop.id_in(suspect) or admit(workspace, suspect).id
    except TabularMarkError as error:  # whoever sent the event will not see its run fail
        refused = Investigation(printable(suspect), None, time.time(), error=str(error))
        sending.raise_alert(workspace, messages.about_investigation(refused))
        raise
    if drop := drops.claim(wanted):
        yield drop
    while not (drop and drop.again) and time.monotonic() < end and (drop := drops.claim(None)):
        yield drop


def leased(workspace: WorkspaceFolder, drop: Drop) -> AbstractContextManager[None]:
    """Keeps other runs off a drop for as long as this process lives."""
    return beating(lambda: workspace.vault.drops.postpone(drop, LEASE_SECONDS), LEASE_SECONDS / 4)


@without_cells
def take_if_new(workspace: WorkspaceFolder, drop: Drop, runner: Runner) -> Snapshot | None:
    """None for content that was investigated before. That is no task, so a flood of repeats costs little."""
    if drop.attempts > _MOST_ATTEMPTS:
        raise TabularMarkError(f"It stopped {_MOST_ATTEMPTS} times without an answer. Try `tabularmark trace` on it.")
    taken = suspects.take_suspect(workspace.locate(drop.uri), runner)
    return taken if workspace.vault.drops.claim_content(drop, taken.sha256) else None


def examine(workspace: WorkspaceFolder, drop: Drop, taken: Snapshot, runner: Runner) -> Investigation:
    finding = suspects.trace_snapshot(workspace, taken, runner)
    return Investigation(printable(drop.uri), taken.sha256, time.time(), finding)


def failure(
    workspace: WorkspaceFolder, drop: Drop, taken: Snapshot | None, error: TabularMarkError
) -> Investigation | None:
    """None when the fault may pass, and the drop is put back to be tried again."""
    passing = isinstance(error, RetryableError)
    if passing and not drop.again and drop.attempts < _MOST_ATTEMPTS:
        workspace.vault.drops.postpone(drop, 5 * 3**drop.attempts)
        return None
    return Investigation(
        printable(drop.uri), taken.sha256 if taken and not passing else None, time.time(), error=str(error)
    )


def close(workspace: WorkspaceFolder, drop: Drop, result: Investigation) -> Investigation:
    """Writes the report, records the finding and sends its alert."""
    if result.finding is not None:
        with suppress(TabularMarkError):  # the finding matters more, and its alert says that the report is missing
            result = replace(result, report=write_report(workspace, result))
    workspace.vault.findings.record(drop, result, messages.about_investigation(result))
    sending.send_pending(workspace)
    return result
