"""The manifest beside a copy, and telling whether a copy is still what was delivered."""

import hashlib
import json
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

from tabularmark.publishing.write import Written
from tabularmark.results.published import CopyRecord
from tabularmark.settings.models import BESIDE, MANIFEST
from tabularmark.storage import DeniedError, Entry, Location
from tabularmark.storage.snapshot import sha256_of
from tabularmark.vault import Vault
from tabularmark.vault.audit import timestamp
from tabularmark.vault.copies import COLLECTED
from tabularmark.vault.releases import ReleaseRecord
from tabularmark_core.errors import RetryableError

_MOST_BYTES = 256 << 20  # a million parts take less, so a larger file is not ours to parse


@dataclass(frozen=True)
class CopyFolder:
    """Where a copy's files and their manifest stand."""

    parent: Location
    name: str
    manifest_name: str

    @property
    def files(self) -> Location:
        return self.parent / self.name

    @property
    def manifest(self) -> Location:
        is_beside = self.manifest_name == BESIDE
        return self.parent / f"{self.name}.{MANIFEST}" if is_beside else self.files / self.manifest_name

    def remove(self) -> None:
        """The manifest goes first, so that no one takes what is left for whole."""
        self.manifest.remove()
        for entry in self.files.entries():
            entry.location.remove()

    def entries(self) -> list[Entry]:
        """The manifest is listed under `manifest_name`, wherever it stands."""
        beside = self.manifest.entry() if self.manifest_name == BESIDE else None
        return self.files.entries() + ([replace(beside, name=BESIDE)] if beside else [])


def facts_of(
    vault: Vault, release: ReleaseRecord, buyer: str, rows: int, files: Sequence[Written], **more: object
) -> dict[str, Any]:
    """Signed. `rows` are the copy's own. It says nothing of marks, not even how many there are."""
    facts = {
        "dataset": release.dataset,
        "release": release.name,
        "buyer": buyer,
        "created": timestamp(release.created),
        "rows": rows,
        "files": [{"name": file.name, "bytes": file.size, "sha256": file.sha256} for file in files],
        **more,
    }
    return vault.commitments.signed(facts)


def contents(facts: Mapping[str, Any]) -> bytes:
    return json.dumps(facts, indent=2).encode() + b"\n"


def stamp_of(entries: Sequence[Entry]) -> str:
    """Changes whenever a file of the listing may have, so that an untouched copy need not be read."""
    return hashlib.sha256(json.dumps([(e.name, e.size, e.version) for e in entries]).encode()).hexdigest()


def confirm(folder: CopyFolder, files: Sequence[Written]) -> str | None:
    """The stamp of a copy whose every write the store has accepted. None where its folder may not be listed."""
    try:
        entries = folder.entries()
    except DeniedError:
        return None
    sizes = {entry.name: entry.size for entry in entries}
    for file in files:
        if sizes.get(file.name, file.size) != file.size:
            raise RetryableError(f"{(folder.files / file.name).uri} was changed as soon as it was written.")
    return stamp_of(entries) if all(file.name in sizes for file in files) else COLLECTED


def _is_whole(copy: CopyRecord, entries: dict[str, Entry], name: str) -> bool:
    if name not in entries or entries[name].size > _MOST_BYTES:
        return False
    text = b"".join(entries[name].location.read())
    try:
        files = [(entries[file["name"]], file["bytes"], file["sha256"]) for file in json.loads(text)["files"]]
    except (ValueError, KeyError, TypeError):
        return False
    # The vault has the checksum of the one file, or of the manifest of several.
    is_the_file = [(entry.location.uri, sha256) for entry, _, sha256 in files] == [(copy.uri, copy.sha256)]
    if not is_the_file and copy.sha256 != hashlib.sha256(text).hexdigest():
        return False
    return all(entry.size == size and sha256_of(entry) == sha256 for entry, size, sha256 in files)


def doubt_about(copy: CopyRecord, folder: CopyFolder, entries: Sequence[Entry]) -> str | None:
    """Reads the copy back from its folder's `entries`. None if it is whole."""
    try:
        is_whole = _is_whole(copy, {entry.name: entry for entry in entries}, folder.manifest_name)
        return None if is_whole else "was cut off or replaced"
    except DeniedError:
        return "may have changed, and cannot be read back"
