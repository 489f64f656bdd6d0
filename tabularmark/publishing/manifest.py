"""The manifest beside a copy, and telling whether a copy is still what was delivered."""

import hashlib
import json
from collections.abc import Sequence

from tabularmark.publishing.jobs import Written
from tabularmark.storage import DeniedError, Entry, Location
from tabularmark.storage.snapshot import sha256_of
from tabularmark.vault.audit import timestamp
from tabularmark.vault.releases import Copy, Release
from tabularmark_core.errors import RetryableError

NAME = "manifest.json"
_MOST_BYTES = 256 << 20  # a million parts take less, so a larger file is not ours to parse


def contents(release: Release, buyer: str, rows: int, files: Sequence[Written]) -> bytes:
    """`rows` are the copy's own. It says nothing of marks, not even how many there are."""
    facts = {
        "dataset": release.dataset,
        "release": release.name,
        "buyer": buyer,
        "created": timestamp(release.created),
        "rows": rows,
        "files": [{"name": file.name, "bytes": file.size, "sha256": file.sha256} for file in files],
    }
    return json.dumps(facts, indent=2).encode() + b"\n"


def stamp_of(entries: Sequence[Entry]) -> str:
    """Changes whenever a file of the listing may have, so that an untouched copy need not be read."""
    return hashlib.sha256(json.dumps([(e.name, e.size, e.version) for e in entries]).encode()).hexdigest()


def confirm(folder: Location, files: Sequence[Written]) -> str | None:
    """The stamp of a copy that has just been written. None where its folder may not be listed."""
    try:
        entries = folder.entries()
    except DeniedError:
        return None
    sizes = {entry.name: entry.size for entry in entries}
    for file in files:
        if sizes.get(file.name, 0) != file.size:
            raise RetryableError(f"{(folder / file.name).uri} was changed or removed as soon as it was written.")
    return stamp_of(entries)


def _is_whole(copy: Copy, entries: dict[str, Entry]) -> bool:
    if NAME not in entries or entries[NAME].size > _MOST_BYTES:
        return False
    text = b"".join(entries[NAME].location.read())
    try:
        files = [(entries[file["name"]], file["bytes"], file["sha256"]) for file in json.loads(text)["files"]]
    except (ValueError, KeyError, TypeError):
        return False
    # The vault has the checksum of the one file, or of the manifest of several.
    is_the_file = [(entry.location.uri, sha256) for entry, _, sha256 in files] == [(copy.uri, copy.sha256)]
    if not is_the_file and copy.sha256 != hashlib.sha256(text).hexdigest():
        return False
    return all(entry.size == size and sha256_of(entry) == sha256 for entry, size, sha256 in files)


def doubt_about(copy: Copy, entries: Sequence[Entry]) -> str | None:
    """Reads the copy back from its folder's `entries`. None if it is whole."""
    try:
        return None if _is_whole(copy, {entry.name: entry for entry in entries}) else "was cut off or replaced"
    except DeniedError:
        return "may have changed, and cannot be read back"
