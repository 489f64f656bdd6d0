"""The life of a drop, which is a suspect that waits in the vault.

It is entered when a file is noticed under `suspects` or someone names one. One run then claims it, and closes it with
its finding.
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

_MOST_ATTEMPTS = 5  # a suspect that stops every run must not be tried for ever
_WAIT_SECONDS = 1  # between looks at what another run holds
_MARKER = "_SUCCESS"  # makes its folder one suspect, as a Delta table's log does
_IGNORED = {".DS_Store", "Thumbs.db", "desktop.ini", ".gitkeep", ".keep", _MARKER}


def _is_ignored(entry: Entry) -> bool:
    return entry.location.name in _IGNORED or entry.name.endswith("_$folder$")


def _files_by_suspect(root: Location) -> dict[str, list[Entry]]:
    """Returns the files of each suspect under `root`, by its address.

    A folder with a marker or a Delta log is one suspect. Any other file is a suspect by itself.
    """
    entries = root.entries()
    folders = [entry.name.removesuffix(_MARKER) for entry in entries if entry.name.endswith(f"/{_MARKER}")]
    folders += dict.fromkeys(entry.name.partition(LOG)[0] for entry in entries if f"/{LOG}" in entry.name)
    files: dict[str, list[Entry]] = {}
    for entry in entries:
        if _is_ignored(entry):
            continue
        folder = next((folder for folder in folders if entry.name.startswith(folder)), None)
        location = root / folder[:-1] if folder else entry.location  # a folder's name ends in a slash
        files.setdefault(location.uri, []).append(entry)
    return files


def notice_drops(workspace: WorkspaceFolder) -> None:
    """Enters each new, complete file under `suspects` in the vault."""
    root = workspace.suspects
    files = _files_by_suspect(root)
    known = workspace.vault.drops.known()
    drops = [Drop.of(uri, " ".join(entry.version for entry in entries)) for uri, entries in files.items()]
    new = [drop for drop in drops if drop.id not in known]
    if not new:
        return
    being_written = files_being_written() if isinstance(root, LocalLocation) else set()
    settled = [drop for drop in new if all(is_settled(entry, being_written) for entry in files[drop.uri])]
    if settled:
        workspace.vault.drops.add(settled)


def look_for_drops(workspace: WorkspaceFolder) -> None:
    """Does what `notice_drops` does, and puts an alert in the outbox if `suspects` cannot be watched."""
    try:
        notice_drops(workspace)
    except TabularMarkError as error:
        workspace.vault.outbox.add(messages.about_watching(str(error)))
        raise


def _enter(workspace: WorkspaceFolder, uri: str, again: bool) -> Drop:
    """Enters a new drop for a run that is about to claim it. With `again`, known content is traced anew."""
    drop = Drop.of(uri, uuid.uuid4().hex, again)
    workspace.vault.drops.add([drop], held=True)
    return drop


def request_investigation(workspace: WorkspaceFolder, uri: str) -> Drop:
    """Enters a drop that is asked for with the command. It goes ahead even if its content was investigated before."""
    return _enter(workspace, uri, again=True)


def _named_location(workspace: WorkspaceFolder, uri: str) -> Location:
    """Returns the place that a run's parameter names, which must be on S3 or under `suspects`.

    Whoever names it must not be able to read any local file, or to pick a host for our keys.
    """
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
    """Enters a drop for a file that an event or a person names.

    A person sees a slip in the name at once, so only an event's raises an alert.
    """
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
    """Claims and returns the one drop of a run. `suspect` is a drop's reference, or the name of a file.

    It waits while another run holds that drop. If the drop has been closed, its file is entered anew.
    """
    drops = workspace.vault.drops
    drop_id = Drop.id_in(suspect) or admit(workspace, suspect, by_event, again).id
    while not (claimed := drops.claim(drop_id)):
        found = drops.named(drop_id)
        if found is None:
            raise TabularMarkError(f"This vault has no {printable(suspect)}. Give the name of a file under `suspects`.")
        drop, is_open = found
        if is_open:
            time.sleep(_WAIT_SECONDS)
        else:
            drop_id = _enter(workspace, drop.uri, again).id
    return claimed


def finding_on_missing_file(workspace: WorkspaceFolder, suspect: str) -> Investigation | None:
    """Returns the last finding on a run's suspect, if it has one and the file is no longer where it was."""
    vault = workspace.vault
    drop_id = Drop.id_in(suspect)
    found = vault.drops.named(drop_id) if drop_id else None
    with suppress(TabularMarkError):  # the run then meets the fault again, and reports it
        location = workspace.locate(found[0].uri) if found else _named_location(workspace, suspect)
        if not (location.entry() or location.entries()):
            contents = vault.drops.contents_at(location.uri)
            findings = [result for result in vault.findings.all() if result.finding and result.sha256 in contents]
            return findings[-1] if findings else None
    return None


def leased(workspace: WorkspaceFolder, drop: Drop) -> AbstractContextManager[None]:
    """Keeps other runs off a drop for as long as this process lives."""
    return beating(lambda: workspace.vault.drops.postpone(drop, LEASE_SECONDS), LEASE_SECONDS / 4)


@without_cells
def take(workspace: WorkspaceFolder, drop: Drop, runner: Runner) -> Snapshot:
    """Returns a snapshot of a drop's suspect, unless too many runs have stopped on it."""
    if drop.attempts > _MOST_ATTEMPTS:
        raise TabularMarkError(f"It stopped {_MOST_ATTEMPTS} times without an answer. Try `tabularmark trace` on it.")
    return suspects.take_suspect(workspace.locate(drop.uri), runner)


def earlier_result(workspace: WorkspaceFolder, drop: Drop, taken: Snapshot) -> Investigation | None:
    """Returns the result that the same content had before and closes the drop, or None if it is to be traced.

    Of two drops with the same content at once, the second waits for the first.
    """
    vault = workspace.vault
    while not vault.drops.claim_content(drop, taken.sha256):
        time.sleep(_WAIT_SECONDS)
    if drop.again:
        return None
    earlier = vault.findings.of_content(taken.sha256)
    if earlier:
        vault.drops.close(drop)
    return earlier


def examine(workspace: WorkspaceFolder, drop: Drop, taken: Snapshot, runner: Runner) -> Investigation:
    """Traces a drop's snapshot and returns the result, which is not recorded yet."""
    finding = suspects.trace_snapshot(workspace, taken, runner)
    return Investigation(printable(drop.uri), taken.sha256, time.time(), finding)


def failure(workspace: WorkspaceFolder, drop: Drop, taken: Snapshot | None, error: TabularMarkError) -> Investigation:
    """Returns the result of an investigation that ended in this error.

    A fault that may pass is raised instead, and the drop is put back for another run, unless the drop was asked for
    again or has had all its attempts.
    """
    may_pass = isinstance(error, RetryableError)
    if may_pass and not drop.again and drop.attempts < _MOST_ATTEMPTS:
        seconds = 5 * 3**drop.attempts  # 15, 45, 135 and 405
        workspace.vault.drops.postpone(drop, seconds)
        raise RetryableError(f"{error} Another run tries again in {seconds} s.")
    # A result with a digest would be given for the same content from now on, which a passing fault must not be.
    sha256 = taken.sha256 if taken and not may_pass else None
    return Investigation(printable(drop.uri), sha256, time.time(), error=str(error))


def close(workspace: WorkspaceFolder, drop: Drop, result: Investigation) -> Investigation:
    """Writes the report, records the finding and sends its alert."""
    if result.finding is not None:
        with suppress(TabularMarkError):  # the finding matters more, and its alert says that the report is missing
            result = replace(result, report=write_report(workspace, result))
    alert = messages.about_investigation(result, workspace.vault.buyers.titles())
    workspace.vault.findings.record(drop, result, alert)
    sending.send_pending(workspace)
    return result
