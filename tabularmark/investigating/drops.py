"""The life of a drop, a suspect that waits in the vault: entered, claimed by one run, and closed with its finding.

Notices files that are dropped under `suspects`.
"""

import time
import uuid
from contextlib import AbstractContextManager, suppress
from dataclasses import replace

from tabularmark.alerts import messages, sending
from tabularmark.errors import without_cells
from tabularmark.folder import WorkspaceFolder
from tabularmark.investigating import suspects
from tabularmark.progress import beating
from tabularmark.reports.finding import write_report
from tabularmark.settings import printable
from tabularmark.storage import Entry, LocalLocation, Location, S3Location
from tabularmark.storage.listing import files_being_written, is_settled
from tabularmark.storage.snapshot import Snapshot
from tabularmark.vault.findings import LEASE_SECONDS, Drop, Investigation
from tabularmark_core.errors import RetryableError, TabularMarkError
from tabularmark_core.running.runner import Runner
from tabularmark_core.tables.delta import LOG

_MOST_ATTEMPTS = 5
_WAIT_SECONDS = 1  # between looks at what another run holds


def _enter(workspace: WorkspaceFolder, uri: str, again: bool) -> Drop:
    """For a run that is about to claim it."""
    workspace.vault.drops.add([drop := Drop.of(uri, uuid.uuid4().hex, again)], held=True)
    return drop


def request_investigation(workspace: WorkspaceFolder, uri: str) -> Drop:
    """One that is asked for with the command goes ahead even if the same content was investigated before."""
    return _enter(workspace, uri, again=True)


def _named_location(workspace: WorkspaceFolder, uri: str) -> Location:
    """Whoever names it must not read any local file, or pick a host for our keys."""
    suspects = workspace.suspects

    def is_under(location: Location) -> bool:
        if isinstance(location, LocalLocation) and isinstance(suspects, LocalLocation):
            return location.path.resolve().is_relative_to(suspects.path.resolve())
        return location.uri.startswith(suspects.uri.rstrip("/") + "/") and ".." not in location.uri.split("/")

    location = workspace.locate(uri)
    if isinstance(location, S3Location) or is_under(location):
        return location
    is_a_name = "://" not in uri and not uri.startswith(("/", "~")) and ".." not in uri.split("/")
    if is_a_name and is_under(suspects / uri):
        return suspects / uri
    raise TabularMarkError(f"{printable(uri)} is neither on S3 nor under `suspects`. Put it there, and give its name.")


def admit(workspace: WorkspaceFolder, uri: str, by_event: bool, again: bool = False) -> Drop:
    """A file that an event or a person names. A person sees a slip in the name at once, so that raises no alert."""
    try:
        location = _named_location(workspace, uri)
    except TabularMarkError as error:
        if by_event:
            refused = Investigation(printable(uri), None, time.time(), error=str(error))
            sending.raise_alert(workspace, messages.about_investigation(refused))
        raise
    if not by_event and not (location.entry() or location.entries()):
        raise TabularMarkError(f"There is no {printable(location.uri)}. Check the name.")
    return _enter(workspace, location.uri, again)


def claim(workspace: WorkspaceFolder, suspect: str, by_event: bool, again: bool) -> Drop:
    """The one drop of a run. It waits for another run that holds it, and enters one that has been closed anew."""
    drops, wanted = workspace.vault.drops, Drop.id_in(suspect) or admit(workspace, suspect, by_event, again).id
    while not (drop := drops.claim(wanted)):
        if (found := drops.named(wanted)) is None:
            raise TabularMarkError(f"This vault has no {printable(suspect)}. Give the name of a file under `suspects`.")
        if found[1]:
            time.sleep(_WAIT_SECONDS)
        else:
            wanted = _enter(workspace, found[0].uri, again).id
    return drop


def leased(workspace: WorkspaceFolder, drop: Drop) -> AbstractContextManager[None]:
    """Keeps other runs off a drop for as long as this process lives."""
    return beating(lambda: workspace.vault.drops.postpone(drop, LEASE_SECONDS), LEASE_SECONDS / 4)


@without_cells
def take(workspace: WorkspaceFolder, drop: Drop, runner: Runner) -> Snapshot:
    if drop.attempts > _MOST_ATTEMPTS:
        raise TabularMarkError(f"It stopped {_MOST_ATTEMPTS} times without an answer. Try `tabularmark trace` on it.")
    return suspects.take_suspect(workspace.locate(drop.uri), runner)


def earlier_result(workspace: WorkspaceFolder, drop: Drop, taken: Snapshot) -> Investigation | None:
    """Of the same content, which then closes the drop. Of two such drops at once, the second waits for the first."""
    vault = workspace.vault
    while not vault.drops.claim_content(drop, taken.sha256):
        time.sleep(_WAIT_SECONDS)
    if drop.again or not (earlier := vault.findings.of_content(taken.sha256)):
        return None
    vault.drops.close(drop)
    return earlier


def examine(workspace: WorkspaceFolder, drop: Drop, taken: Snapshot, runner: Runner) -> Investigation:
    finding = suspects.trace_snapshot(workspace, taken, runner)
    return Investigation(printable(drop.uri), taken.sha256, time.time(), finding)


def failure(workspace: WorkspaceFolder, drop: Drop, taken: Snapshot | None, error: TabularMarkError) -> Investigation:
    """A fault that may pass is raised instead, and the drop is put back for another run."""
    passing = isinstance(error, RetryableError)
    if passing and not drop.again and drop.attempts < _MOST_ATTEMPTS:
        workspace.vault.drops.postpone(drop, seconds := 5 * 3**drop.attempts)
        raise RetryableError(f"{error} Another run tries again in {seconds} s.")
    return Investigation(
        printable(drop.uri), taken.sha256 if taken and not passing else None, time.time(), error=str(error)
    )


def close(workspace: WorkspaceFolder, drop: Drop, result: Investigation) -> Investigation:
    """Writes the report, records the finding and sends its alert."""
    if result.finding is not None:
        with suppress(TabularMarkError):  # the finding matters more, and its alert says that the report is missing
            result = replace(result, report=write_report(workspace, result))
    workspace.vault.findings.record(drop, result, messages.about_investigation(result, workspace.vault.buyers.titles()))
    sending.send_pending(workspace)
    return result


_MARKER = "_SUCCESS"  # makes its folder one suspect, as a Delta table's log does
_IGNORED = {".DS_Store", "Thumbs.db", "desktop.ini", ".gitkeep", ".keep", _MARKER}


def _is_ignored(entry: Entry) -> bool:
    return entry.location.name in _IGNORED or entry.name.endswith("_$folder$")


def notice_drops(workspace: WorkspaceFolder) -> None:
    """Enters each new, complete file under `suspects` in the vault."""
    root, groups = workspace.suspects, dict[str, list[Entry]]()
    entries = root.entries()
    folders = [entry.name.removesuffix(_MARKER) for entry in entries if entry.name.endswith(f"/{_MARKER}")]
    folders += dict.fromkeys(entry.name.partition(LOG)[0] for entry in entries if f"/{LOG}" in entry.name)
    for entry in (entry for entry in entries if not _is_ignored(entry)):
        folder = next((folder for folder in folders if entry.name.startswith(folder)), None)
        groups.setdefault((root / folder[:-1]).uri if folder else entry.location.uri, []).append(entry)
    known = workspace.vault.drops.known()
    drops = [Drop.of(uri, " ".join(entry.version for entry in group)) for uri, group in groups.items()]
    if new := [drop for drop in drops if drop.id not in known]:
        busy = files_being_written() if isinstance(root, LocalLocation) else set()
        if settled := [drop for drop in new if all(is_settled(entry, busy) for entry in groups[drop.uri])]:
            workspace.vault.drops.add(settled)


def look_for_drops(workspace: WorkspaceFolder) -> None:
    """A location that cannot be watched raises an alert."""
    try:
        notice_drops(workspace)
    except TabularMarkError as error:
        workspace.vault.outbox.add(messages.about_watching(str(error)))
        raise
