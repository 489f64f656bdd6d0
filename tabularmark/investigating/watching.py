"""Notices files that are dropped under `suspects`."""

from tabularmark.alerts import messages
from tabularmark.folder import WorkspaceFolder
from tabularmark.storage import Entry, LocalLocation
from tabularmark.storage.settling import files_being_written, is_settled
from tabularmark.vault.drops import Drop
from tabularmark_core.errors import TabularMarkError
from tabularmark_core.tables.delta import LOG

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
