"""Reads a suspect and traces it against the vault."""

import time
from functools import partial
from pathlib import Path

from tabularmark.cluster import runner_at
from tabularmark.folder import WorkspaceFolder
from tabularmark.progress import report_progress
from tabularmark.settings import printable
from tabularmark.storage import Entry, LocalLocation, Location
from tabularmark.storage.snapshot import Snapshot, files_at, read_in_place, snapshot
from tabularmark.vault.findings import Investigation
from tabularmark.vault.traceable import traceable_datasets
from tabularmark_core.errors import TabularMarkError
from tabularmark_core.running.runner import Runner
from tabularmark_core.tables import limits
from tabularmark_core.tables.decode import Suspect
from tabularmark_core.tables.large_suspect import read_large_suspect
from tabularmark_core.tables.suspect import read_suspect
from tabularmark_core.tracing.finding import Finding
from tabularmark_core.tracing.trace import trace

LARGE_BYTES = 256 << 20  # this machine traces less in about the time that a cluster takes to get going


def _is_seen(entry: Entry, scratch: Path) -> bool:
    own = entry.location.entry()
    return own is not None and (own.size, own.version) == (entry.size, entry.version)


def _is_for_workers(location: Location, runner: Runner) -> bool:
    """A large folder of parts is, if they can reach it. Where the cluster fails, this machine does the work."""
    if not runner.is_remote or len(entries := files_at(location)) < 2 or sum(e.size for e in entries) < LARGE_BYTES:
        return False
    try:
        return runner.run("Looking for the suspect", _is_seen, entries[0])
    except TabularMarkError:
        return False


def take_suspect(location: Location, runner: Runner) -> Snapshot:
    if _is_for_workers(location, runner):
        return snapshot(location, runner)
    return snapshot(location, Runner(runner.scratch), limits.FILE_BYTES)


def _trace(workspace: WorkspaceFolder, suspect: Suspect) -> Finding:
    return trace(suspect, traceable_datasets(workspace.vault), report_progress)


def trace_snapshot(workspace: WorkspaceFolder, taken: Snapshot, runner: Runner) -> Finding:
    if copies := [file.copy for file in taken.files if file.copy]:
        return _trace(workspace, read_suspect(copies, taken.name, runner.scratch))
    return _trace(workspace, read_large_suspect(taken.files, taken.name, runner))


def trace_in_place(workspace: WorkspaceFolder, location: Location, runner: Runner) -> tuple[Finding, str]:
    """The finding and the suspect's SHA-256. A suspect on this machine needs no private copy."""
    if not isinstance(location, LocalLocation):
        taken = take_suspect(location, runner)
    elif _is_for_workers(location, runner):
        taken = snapshot(location, runner)
    else:
        read = partial(read_suspect, name=printable(location.name), scratch=runner.scratch)
        suspect, sha256 = read_in_place(location, read, limits.FILE_BYTES)
        return _trace(workspace, suspect), sha256
    return trace_snapshot(workspace, taken, runner), taken.sha256


def quick_look(workspace: WorkspaceFolder, file: str, location: Location) -> Investigation:
    """Records nothing. A suspect that cannot be read is a result too."""
    with workspace.scratch() as scratch, runner_at(workspace.settings.dask, scratch) as runner:
        try:
            finding, sha256 = trace_in_place(workspace, location, runner)
        except TabularMarkError as error:
            return Investigation(printable(file), None, time.time(), error=str(error))
    return Investigation(printable(file), sha256, time.time(), finding)
