"""A case's zip file. Its signed index has the SHA-256 of every other member, and nothing else in it is believed.

What a case's index says. It comes from the party that accuses, so `checking` believes none of it unchecked.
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

INDEX, FORMAT = "case.json", 2
_MOST_INDEX_BYTES, _BLOCK = 64 << 20, 1 << 20
_MOST_MEMBERS = 200_000  # a feed has several for each day
_PACKED = ("codebooks/", "segments/")  # they are compressed already

Members = dict[str, Path]  # by name. No name ever becomes part of a path


def member_of(contents: bytes, scratch: Path) -> Path:
    return write_chunks([contents], scratch_file(scratch))


def write_archive(out: Path, facts: Document, members: Mapping[str, Path], signer: Signer) -> None:
    index = {**facts, "files": {name: sha256_of(path) for name, path in members.items()}}
    with zipfile.ZipFile(out, "w", zipfile.ZIP_DEFLATED, compresslevel=1, strict_timestamps=False) as archive:
        archive.writestr(INDEX, canonical(signer.signed("case", index)))
        for name, path in members.items():
            archive.write(path, name, zipfile.ZIP_STORED if name.startswith(_PACKED) else None)


def _blocks(archive: zipfile.ZipFile, name: str) -> Iterator[bytes]:
    with archive.open(name) as file:  # it gives no more than the size that the member states
        while block := file.read(_BLOCK):
            yield block


def _require_within_limits(archive: zipfile.ZipFile, packed: int) -> None:
    entries = archive.infolist()
    most = min(max(limits.UNPACKED_FREE_BYTES, limits.UNPACKED_RATIO * packed), limits.UNPACKED_BYTES)
    if len(entries) > _MOST_MEMBERS or sum(own.file_size for own in entries) > most:
        raise LimitError("This case expands to far more than a real one of its size.")
    if archive.getinfo(INDEX).file_size > _MOST_INDEX_BYTES:
        raise LimitError(f"The {INDEX} of this case is over {_MOST_INDEX_BYTES >> 20} MiB.")


def _read(archive: zipfile.ZipFile, key: PublicKey, scratch: Path) -> tuple[Document, Members]:
    index = parsed(text := archive.read(INDEX), INDEX)
    key.require_signed("case", index, "The case")
    if index["format"] not in range(1, FORMAT + 1):
        raise VerificationError("This case was made by a newer TabularMark. Upgrade to check it.")
    names = sorted(own.filename for own in archive.infolist() if not own.is_dir())
    if text != canonical(index) or names != sorted([INDEX, *index["files"]]):
        raise VerificationError("The case was changed: it has other files than its index lists.")
    members = {}
    for name, sha256 in index["files"].items():
        members[name] = write_chunks(chunks := Hashed(_blocks(archive, name)), scratch_file(scratch))
        if chunks.sha256 != sha256:
            raise VerificationError(f'The case was changed: "{name}" is not the file that its index lists.')
    return index, members


def read_archive(path: Path, key: PublicKey, scratch: Path) -> tuple[Document, Members]:
    """Nothing is unpacked before the index's signature has been checked."""
    try:
        with zipfile.ZipFile(path) as archive:
            _require_within_limits(archive, path.stat().st_size)
            return _read(archive, key, scratch)
    except (zipfile.BadZipFile, zlib.error, KeyError, EOFError, NotImplementedError, RuntimeError):
        raise VerificationError(
            f"{path.name} is not a case, or is damaged. Give a case's zip file as you got it, or a download's folder."
        ) from None


class OpenedRelease(BaseModel):
    dataset: str  # or PRODUCT/TABLE
    release: str
    commitment: str | None  # None for one from before there were any
    index: str  # the member that has its codebook's
    details: Details  # how its rows are read
    original: list[str] = []  # members with its source or the buyer's copy, where a summary needs them


class AskedRows(BaseModel):
    """Which columns a sheet of look-ups has. The checker takes its rows from the suspect."""

    release: str
    keys: list[str]
    column: str


class Contents(BaseModel):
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
