"""Makes and reads the manifest beside a copy, and tells whether a copy is still what was delivered."""

import hashlib
import json
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

from tabularmark.publishing.write import Written
from tabularmark.results.releases import Copy, CopyState
from tabularmark.retries import with_retries
from tabularmark.settings.models import BESIDE, MANIFEST
from tabularmark.storage import DeniedError, Entry, Location
from tabularmark.storage.s3 import erase_old_versions, versions_remain
from tabularmark.storage.snapshot import sha256_of
from tabularmark.vault import Vault
from tabularmark.vault.audit import timestamp
from tabularmark.vault.buyers import Buyer
from tabularmark.vault.releases import ReleaseRecord
from tabularmark_core.errors import RetryableError
from tabularmark_core.granting.grant import Grant

_MOST_BYTES = 256 << 20  # a million parts take less, so a larger file is not ours to parse
_HIGHEST_SEQUENCE = 1_000_000_000  # a higher one is not ours, and would soon not fit the ledger


def folder_name(release: str, grant: Grant) -> str:
    """Returns the name of a copy's folder.

    Each grant's copy has a folder of its own, so no file of a wider one is ever left among a narrower one's.
    """
    return release if grant.is_whole else f"{release}-{grant.label}"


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
        if self.manifest_name == BESIDE:
            return self.parent / f"{self.name}.{MANIFEST}"
        return self.files / self.manifest_name

    def remove(self) -> list[str]:
        """Removes the copy, and returns sentences on what remains of it.

        The manifest goes first, so that no one takes what is left for whole.
        """
        self.manifest.remove()
        for entry in self.files.entries():
            entry.location.remove()
        if not erase_old_versions(self.files):
            return [versions_remain(self.files)]
        if self.manifest_name == BESIDE:
            erase_old_versions(self.manifest)
        return []

    def entries(self) -> list[Entry]:
        """Lists the copy's files. The manifest is listed under `manifest_name`, wherever it stands."""
        beside = self.manifest.entry() if self.manifest_name == BESIDE else None
        entries = self.files.entries()
        if beside:
            return [*entries, replace(beside, name=BESIDE)]
        return entries


def signed_manifest(
    vault: Vault,
    release: ReleaseRecord,
    buyer: Buyer,
    grant: Grant,
    rows: int,
    files: Sequence[Written],
    **extra_fields: object,
) -> dict[str, Any]:
    """Returns a delivery's signed manifest. `rows` are the copy's own. It says nothing of marks, not even their number.

    It says who got the copy and where, as of now. A place in our own store is not named, as that is a path of ours.
    """
    views = None
    if not grant.is_whole:
        views = []
        for dataset in (release.dataset, *vault.releases.table_names(release.dataset)):
            if view := vault.commitments.last_view(dataset, grant.label):
                views.append(view)
    destination = buyer.delivery.to
    facts = {
        "dataset": release.dataset,
        "release": release.name,
        "buyer": buyer.name,
        "buyer_name": buyer.title,
        "delivered_to": destination if destination and "://" in destination else "their folder in the seller's store",
        "created": timestamp(release.created),
        "rows": rows,
        "files": [{"name": file.name, "bytes": file.size, "sha256": file.sha256} for file in files],
        **extra_fields,
    }
    return vault.commitments.signed(facts, views)


def contents(facts: Mapping[str, Any]) -> bytes:
    """Returns a manifest, or another document, as the bytes of its file."""
    return json.dumps(facts, indent=2).encode() + b"\n"


def read_facts(file: Location) -> dict[str, Any]:
    """Returns what a manifest or latest.json in a buyer's store says, or nothing if it is not there to be read."""

    def read(_: bool) -> bytes:
        entry = file.entry()
        return b"".join(file.read()) if entry and entry.size <= _MOST_BYTES else b""

    with suppress(DeniedError, ValueError, RecursionError):
        facts = json.loads(with_retries(read))
        if isinstance(facts, dict):
            return facts
    return {}


def sequence_in(file: Location) -> int:
    """Returns the sequence that a manifest or latest.json names, or 0."""
    sequence = read_facts(file).get("sequence")
    return sequence if isinstance(sequence, int) and 0 < sequence < _HIGHEST_SEQUENCE else 0


def stamp_of(entries: Sequence[Entry]) -> str:
    """Returns a digest that changes whenever a listed file may have, so that an untouched copy need not be read."""
    listing = [(entry.name, entry.size, entry.version) for entry in entries]
    return hashlib.sha256(json.dumps(listing).encode()).hexdigest()


def confirm(folder: CopyFolder, files: Sequence[Written]) -> tuple[CopyState, str | None]:
    """Returns the state of a copy whose every write the store has accepted, and its stamp if it can be listed."""
    try:
        entries = folder.entries()
    except DeniedError:
        return "delivered", None
    sizes = {entry.name: entry.size for entry in entries}
    resized = [file.name for file in files if file.name in sizes and sizes[file.name] != file.size]
    if resized:
        raise RetryableError(f"{(folder.files / resized[0]).uri} was changed as soon as it was written.")
    if all(file.name in sizes for file in files):
        return "delivered", stamp_of(entries)
    return "collected", None


def problem_with_copy(copy: Copy, folder: CopyFolder, entries: Sequence[Entry]) -> str | None:
    """Reads a copy back from its folder's `entries`. Returns what is wrong with it, or None if it is whole."""
    try:
        is_whole = _is_whole(copy, {entry.name: entry for entry in entries}, folder.manifest_name)
        return None if is_whole else "was cut off or replaced"
    except DeniedError:
        return "may have changed, and cannot be read back"


def _is_whole(copy: Copy, entries: dict[str, Entry], manifest_name: str) -> bool:
    """Says whether the manifest agrees with the vault, and each file with the manifest."""
    if manifest_name not in entries or entries[manifest_name].size > _MOST_BYTES:
        return False
    text = b"".join(entries[manifest_name].location.read())
    try:
        files = [(entries[file["name"]], file["bytes"], file["sha256"]) for file in json.loads(text)["files"]]
    except (ValueError, KeyError, TypeError):
        return False
    # The vault has the checksum of the one file, or of the manifest of several.
    is_the_file = [(entry.location.uri, sha256) for entry, _, sha256 in files] == [(copy.uri, copy.sha256)]
    if not is_the_file and copy.sha256 != hashlib.sha256(text).hexdigest():
        return False
    return all(entry.size == size and sha256_of(entry) == sha256 for entry, size, sha256 in files)
