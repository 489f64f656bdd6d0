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
from tabularmark_core.tables.suspect import Suspect, read_suspect
from tabularmark_core.tracing.trace import trace


def take_suspect(location: Location, scratch: Path) -> Snapshot:
    return snapshot(location, scratch, limits.FILE_BYTES)


def _trace(workspace: WorkspaceFolder, suspect: Suspect, uri: str, sha256: str) -> Investigation:
    finding = trace(suspect, traceable_datasets(workspace.vault), report_progress)
    return Investigation(printable(uri), sha256, time.time(), finding)


def trace_snapshot(workspace: WorkspaceFolder, taken: Snapshot, uri: str, scratch: Path) -> Investigation:
    return _trace(workspace, read_suspect([file.path for file in taken.files], taken.name, scratch), uri, taken.sha256)


def quick_look(workspace: WorkspaceFolder, file: str, location: Location) -> Investigation:
    """Records nothing."""
    with workspace.scratch() as scratch:
        try:
            if not isinstance(location, LocalLocation):
                return trace_snapshot(workspace, take_suspect(location, scratch), file, scratch)
            read = partial(read_suspect, name=printable(location.name), scratch=scratch)
            suspect, sha256 = read_in_place(location, read, limits.FILE_BYTES)
            return _trace(workspace, suspect, file, sha256)
        except TabularMarkError as error:
            return Investigation(printable(file), None, time.time(), error=str(error))
