"""The manifest beside a copy, and telling whether a copy is still what was delivered."""

import hashlib
import json
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

from tabularmark.publishing.write import Written
from tabularmark.results.releases import CopyRecord, CopyState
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
    """Each grant's copy has a folder of its own, so no file of a wider one is ever left among a narrower one's."""
    return release if grant.is_whole else f"{release}-{grant.label}"


def read_facts(file: Location) -> dict[str, Any]:
    """Returns what a manifest or latest.json in a buyer's store says, or nothing if it is not there to be read."""

    def read(_: bool) -> bytes:
        entry = file.entry()
        return b"".join(file.read()) if entry and entry.size <= _MOST_BYTES else b""

    with suppress(DeniedError, ValueError, RecursionError):
        if isinstance(facts := json.loads(with_retries(read)), dict):
            return facts
    return {}


def sequence_in(file: Location) -> int:
    """Returns the sequence that such a file names, or 0."""
    sequence = read_facts(file).get("sequence")
    return sequence if isinstance(sequence, int) and 0 < sequence < _HIGHEST_SEQUENCE else 0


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

    def remove(self) -> list[str]:
        """Returns what remains, in words. The manifest goes first, so that no one takes what is left for whole."""
        self.manifest.remove()
        for entry in self.files.entries():
            entry.location.remove()
        if not erase_old_versions(self.files):
            return [versions_remain(self.files)]
        if self.manifest_name == BESIDE:
            erase_old_versions(self.manifest)
        return []

    def entries(self) -> list[Entry]:
        """The manifest is listed under `manifest_name`, wherever it stands."""
        beside = self.manifest.entry() if self.manifest_name == BESIDE else None
        return self.files.entries() + ([replace(beside, name=BESIDE)] if beside else [])


def facts_of(
    vault: Vault,
    release: ReleaseRecord,
    buyer: Buyer,
    grant: Grant,
    rows: int,
    files: Sequence[Written],
    **more: object,
) -> dict[str, Any]:
    """Signed. `rows` are the copy's own. It says nothing of marks, not even how many there are.

    It says who got the copy and where, as of now. A place in our own store is not named, as that is a path of ours.
    """
    destination, views = buyer.delivery.to, None
    if not grant.is_whole:
        datasets = release.dataset, *vault.releases.table_names(release.dataset)
        views = list(filter(None, (vault.commitments.last_view(name, grant.label) for name in datasets)))
    facts = {
        "dataset": release.dataset,
        "release": release.name,
        "buyer": buyer.name,
        "buyer_name": buyer.title,
        "delivered_to": destination if destination and "://" in destination else "their folder in the seller's store",
        "created": timestamp(release.created),
        "rows": rows,
        "files": [{"name": file.name, "bytes": file.size, "sha256": file.sha256} for file in files],
        **more,
    }
    return vault.commitments.signed(facts, views)


def contents(facts: Mapping[str, Any]) -> bytes:
    return json.dumps(facts, indent=2).encode() + b"\n"


def stamp_of(entries: Sequence[Entry]) -> str:
    """Changes whenever a file of the listing may have, so that an untouched copy need not be read."""
    return hashlib.sha256(json.dumps([(e.name, e.size, e.version) for e in entries]).encode()).hexdigest()


def confirm(folder: CopyFolder, files: Sequence[Written]) -> tuple[CopyState, str | None]:
    """Returns the state of a copy whose every write the store has accepted, and its stamp if it can be listed."""
    try:
        entries = folder.entries()
    except DeniedError:
        return "delivered", None
    sizes = {entry.name: entry.size for entry in entries}
    for file in files:
        if sizes.get(file.name, file.size) != file.size:
            raise RetryableError(f"{(folder.files / file.name).uri} was changed as soon as it was written.")
    return ("delivered", stamp_of(entries)) if all(file.name in sizes for file in files) else ("collected", None)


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
