"""Tracing a suspect and noticing new ones, without Prefect."""

import time
import uuid
from functools import partial
from pathlib import Path

from tabularmark.folder import WorkspaceFolder
from tabularmark.progress import report_progress
from tabularmark.settings import printable
from tabularmark.storage import Entry, LocalLocation, Location
from tabularmark.storage.settling import files_being_written, is_settled
from tabularmark.storage.snapshot import Snapshot, read_in_place, snapshot
from tabularmark.vault.drops import Drop
from tabularmark.vault.findings import Investigation
from tabularmark.vault.traceable import traceable_datasets
from tabularmark_core.errors import TabularMarkError
from tabularmark_core.tables import limits
from tabularmark_core.tables.suspect import Suspect, read_suspect
from tabularmark_core.tracing.trace import trace

_MARKER = "_SUCCESS"  # makes its folder one suspect
_IGNORED = {".DS_Store", "Thumbs.db", "desktop.ini", ".gitkeep", ".keep", _MARKER}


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


def request_investigation(workspace: WorkspaceFolder, uri: str) -> Drop:
    """One that is asked for by hand goes ahead even if the same content was investigated before."""
    drop = Drop.of(uri, uuid.uuid4().hex, again=True)
    workspace.vault.drops.add([drop], held=True)
    return drop


def admit(workspace: WorkspaceFolder, uri: str) -> Drop:
    """A file that an outside event names. Whoever can send events must not be able to read any local file."""
    location, suspects = workspace.locate(uri), workspace.suspects
    if isinstance(location, LocalLocation) and not (
        isinstance(suspects, LocalLocation) and location.path.resolve().is_relative_to(suspects.path.resolve())
    ):
        raise TabularMarkError(f"An event named {printable(uri)}, which is neither on S3 nor under `suspects`.")
    drop = Drop.of(location.uri, uuid.uuid4().hex)
    workspace.vault.drops.add([drop])
    return drop


def notice_drops(workspace: WorkspaceFolder) -> None:
    """Enters each new, complete file under `suspects` in the vault."""
    root, groups = workspace.suspects, dict[str, list[Entry]]()
    entries = root.entries()
    folders = [entry.name.removesuffix(_MARKER) for entry in entries if entry.name.endswith(f"/{_MARKER}")]
    for entry in (entry for entry in entries if entry.location.name not in _IGNORED):
        folder = next((folder for folder in folders if entry.name.startswith(folder)), None)
        groups.setdefault((root / folder[:-1]).uri if folder else entry.location.uri, []).append(entry)
    known = workspace.vault.drops.known()
    drops = [Drop.of(uri, " ".join(entry.version for entry in group)) for uri, group in groups.items()]
    if new := [drop for drop in drops if drop.id not in known]:
        busy = files_being_written() if isinstance(root, LocalLocation) else set()
        if settled := [drop for drop in new if all(is_settled(entry, busy) for entry in groups[drop.uri])]:
            workspace.vault.drops.add(settled)
