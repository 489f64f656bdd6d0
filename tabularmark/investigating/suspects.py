"""Reads a suspect and traces it against the vault."""

import time
from functools import partial
from pathlib import Path

from tabularmark.folder import WorkspaceFolder
from tabularmark.progress import report_progress
from tabularmark.settings import printable
from tabularmark.storage import LocalLocation, Location
from tabularmark.storage.snapshot import Snapshot, read_in_place, snapshot
from tabularmark.vault.findings import Investigation
from tabularmark.vault.traceable import traceable_datasets
from tabularmark_core.errors import TabularMarkError
from tabularmark_core.tables import limits
from tabularmark_core.tables.decode import Suspect
from tabularmark_core.tables.suspect import read_suspect
from tabularmark_core.tracing.finding import Finding
from tabularmark_core.tracing.trace import trace


def take_suspect(location: Location, scratch: Path) -> Snapshot:
    return snapshot(location, scratch, limits.FILE_BYTES)


def _trace(workspace: WorkspaceFolder, suspect: Suspect) -> Finding:
    return trace(suspect, traceable_datasets(workspace.vault), report_progress)


def trace_snapshot(workspace: WorkspaceFolder, taken: Snapshot, scratch: Path) -> Finding:
    return _trace(workspace, read_suspect([file.path for file in taken.files], taken.name, scratch))


def trace_in_place(workspace: WorkspaceFolder, location: Location, scratch: Path) -> tuple[Finding, str]:
    """The finding and the suspect's SHA-256. Only a suspect that is not on this machine is copied first."""
    if not isinstance(location, LocalLocation):
        taken = take_suspect(location, scratch)
        return trace_snapshot(workspace, taken, scratch), taken.sha256
    read = partial(read_suspect, name=printable(location.name), scratch=scratch)
    suspect, sha256 = read_in_place(location, read, limits.FILE_BYTES)
    return _trace(workspace, suspect), sha256


def quick_look(workspace: WorkspaceFolder, file: str, location: Location) -> Investigation:
    """Records nothing. A suspect that cannot be read is a result too."""
    with workspace.scratch() as scratch:
        try:
            finding, sha256 = trace_in_place(workspace, location, scratch)
        except TabularMarkError as error:
            return Investigation(printable(file), None, time.time(), error=str(error))
    return Investigation(printable(file), sha256, time.time(), finding)
