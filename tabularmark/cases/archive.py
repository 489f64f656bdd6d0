"""A case's zip file, and what its index says.

The signed index has the SHA-256 of every other member, and nothing else in the file is believed. The index itself
comes from the party that accuses, so `checking` believes none of it unchecked.
"""

import zipfile
import zlib
from collections.abc import Iterator, Mapping
from datetime import date
from pathlib import Path
from typing import Any

from pydantic import BaseModel, Field

from tabularmark.cases.verifying import sha256_of
from tabularmark.storage.snapshot import Hashed
from tabularmark.vault.releases import Details
from tabularmark_core.errors import LimitError
from tabularmark_core.signing import Document, PublicKey, Signer, VerificationError, canonical, parsed
from tabularmark_core.tables import limits
from tabularmark_core.tables.copies.splice import write_chunks
from tabularmark_core.tables.text import scratch_file

INDEX = "case.json"
FORMAT = 2
_MOST_INDEX_BYTES = 64 << 20  # the index is read into memory before its signature can be checked
_MOST_MEMBERS = 200_000  # a feed has several for each day
_BLOCK_BYTES = 1 << 20
_COMPRESSED_FOLDERS = ("codebooks/", "segments/")  # their members are compressed already

Members = dict[str, Path]  # the file that holds each member, by name. No name ever becomes part of a path


class OpenedRelease(BaseModel):
    """A release whose codebook the case discloses."""

    dataset: str  # or PRODUCT/TABLE
    release: str
    commitment: str | None  # None for one from before there were any
    index: str  # the member that has its codebook's index
    details: Details  # how its rows are read
    original: list[str] = []  # members with its source or the buyer's copy, where a summary needs them


class AskedRows(BaseModel):
    """Which columns a sheet of look-ups has. The checker takes its rows from the suspect."""

    release: str
    keys: list[str]
    column: str


class Contents(BaseModel):
    """What a case's index says, besides its members' digests and its signature."""

    format: int
    version: str
    created: str
    found: date | None = None  # format 1 has none
    buyer: str
    seed: str = Field(pattern="^[0-9a-f]{64}$")
    buyers: int = Field(ge=1)  # in the vault
    tests: int = Field(0, ge=0)  # that the seller's finding allowed for. The checker allows for no fewer
    other_files: int = Field(0, ge=0)  # that the seller had investigated
    suspect: list[str]  # members
    releases: list[OpenedRelease]  # oldest first
    openings: list[dict[str, Any]]  # of all those datasets' commitments
    manifests: list[str]  # members
    stamps: dict[str, str]  # members, by commitment
    void_marks: dict[str, str]  # members, by dataset
    sheets: list[AskedRows] = []
    where: list[str] = []
    by: list[str] = []
    pool: str | None = None  # if the case rests on a sample, and on no marked copy: the one that it was drawn from


def write_member(contents: bytes, scratch: Path) -> Path:
    """Writes a member's contents to a new file in `scratch`, and returns its path."""
    return write_chunks([contents], scratch_file(scratch))


def write_archive(out: Path, facts: Document, members: Mapping[str, Path], signer: Signer) -> None:
    """Writes a case: its members, and a signed index of `facts` and the members' digests."""
    index = {**facts, "files": {name: sha256_of(path) for name, path in members.items()}}
    with zipfile.ZipFile(out, "w", zipfile.ZIP_DEFLATED, compresslevel=1, strict_timestamps=False) as archive:
        archive.writestr(INDEX, canonical(signer.signed("case", index)))
        for name, path in members.items():
            archive.write(path, name, zipfile.ZIP_STORED if name.startswith(_COMPRESSED_FOLDERS) else None)


def read_archive(path: Path, key: PublicKey, scratch: Path) -> tuple[Document, Members]:
    """Returns a case's index, and its members unpacked into `scratch`. The signature is checked before any is."""
    try:
        with zipfile.ZipFile(path) as archive:
            _require_within_limits(archive, path.stat().st_size)
            index = _read_index(archive, key)
            return index, _unpack_members(archive, index, scratch)
    except (zipfile.BadZipFile, zlib.error, KeyError, EOFError, NotImplementedError, RuntimeError):
        raise VerificationError(
            f"{path.name} is not a case, or is damaged. Give a case's zip file as you got it, or a download's folder."
        ) from None


def _require_within_limits(archive: zipfile.ZipFile, packed_bytes: int) -> None:
    """Raises if the archive would expand like a zip bomb."""
    entries = archive.infolist()
    most_bytes = min(max(limits.UNPACKED_FREE_BYTES, limits.UNPACKED_RATIO * packed_bytes), limits.UNPACKED_BYTES)
    if len(entries) > _MOST_MEMBERS or sum(entry.file_size for entry in entries) > most_bytes:
        raise LimitError("This case expands to far more than a real one of its size.")
    if archive.getinfo(INDEX).file_size > _MOST_INDEX_BYTES:
        raise LimitError(f"The {INDEX} of this case is over {_MOST_INDEX_BYTES >> 20} MiB.")


def _read_index(archive: zipfile.ZipFile, key: PublicKey) -> Document:
    """Returns the index, if it is signed with the key and lists just the archive's other members."""
    text = archive.read(INDEX)
    index = parsed(text, INDEX)
    key.require_signed("case", index, "The case")
    if index["format"] not in range(1, FORMAT + 1):
        raise VerificationError("This case was made by a newer TabularMark. Upgrade to check it.")
    names = sorted(entry.filename for entry in archive.infolist() if not entry.is_dir())
    if text != canonical(index) or names != sorted([INDEX, *index["files"]]):
        raise VerificationError("The case was changed: it has other files than its index lists.")
    return index


def _unpack_members(archive: zipfile.ZipFile, index: Document, scratch: Path) -> Members:
    members = {}
    for name, sha256 in index["files"].items():
        chunks = Hashed(_blocks(archive, name))
        members[name] = write_chunks(chunks, scratch_file(scratch))
        if chunks.sha256 != sha256:
            raise VerificationError(f'The case was changed: "{name}" is not the file that its index lists.')
    return members


def _blocks(archive: zipfile.ZipFile, name: str) -> Iterator[bytes]:
    with archive.open(name) as file:  # it gives no more than the size that the member states
        while block := file.read(_BLOCK_BYTES):
            yield block
