"""A file or folder as it was at one moment, so that no work mixes two versions of it.

On this machine that is a private copy. For a cluster it is each file's SHA-256, which workers check at every fetch.
"""

import hashlib
import json
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import TypeVar

import numpy as np

from tabularmark.retries import with_retries
from tabularmark.settings import printable
from tabularmark.storage.base import Entry
from tabularmark.storage.listing import Listing
from tabularmark.storage.local import LocalLocation
from tabularmark_core.codebook.segments import pack, unpack
from tabularmark_core.errors import LimitError, RetryableError, TabularMarkError
from tabularmark_core.running.runner import Runner
from tabularmark_core.running.spill import NO_CHECKPOINT, Checkpoint
from tabularmark_core.tables.copies.splice import write_chunks
from tabularmark_core.tables.text import read_blocks, scratch_file

Result = TypeVar("Result")

_HASHING = "Hashing"


class Hashed:
    """Passes chunks on, and takes their size and SHA-256. Those are complete once all chunks have passed."""

    def __init__(self, chunks: Iterable[bytes]) -> None:
        self._chunks = chunks
        self._hash = hashlib.sha256()
        self.size = 0

    def __iter__(self) -> Iterator[bytes]:
        for chunk in self._chunks:
            self._hash.update(chunk)
            self.size += len(chunk)
            yield chunk

    @property
    def sha256(self) -> str:
        return self._hash.hexdigest()


@dataclass(frozen=True)
class File:
    """One file of a snapshot, with the path of its private copy if it has one."""

    entry: Entry
    sha256: str
    copy: Path | None = None

    @property
    def size(self) -> int:
        return self.entry.size

    def open(self, scratch: Path) -> Path:
        """Returns the path of a private copy. If it has none, one is fetched and checked against the SHA-256."""
        if self.copy:
            return self.copy
        fetched = with_retries(lambda _: fetch(self.entry, scratch))
        if fetched.sha256 != self.sha256:
            raise TabularMarkError(f"{printable(self.entry.name)} has changed since it was first read. Start again.")
        return fetched.open(scratch)


@dataclass(frozen=True)
class Snapshot:
    """The files of a source or a suspect, each fixed by its SHA-256."""

    name: str
    files: list[File]
    is_folder: bool
    of_rows: str | None = None  # for a query, a digest of its rows that does not go by their order
    notes: Sequence[str] = ()  # on files that were passed over

    @classmethod
    def of(cls, listing: Listing, files: list[File]) -> "Snapshot":
        is_folder = files[0].entry.location.uri != listing.location.uri
        return cls(printable(listing.location.name), files, is_folder, notes=listing.notes)

    @property
    def sha256(self) -> str:
        """The SHA-256 of the file; for a folder, of the lines that `sha256sum` would print for its files."""
        if not self.is_folder:
            return self.of_rows or self.files[0].sha256
        lines = "".join(f"{file.sha256}  {file.entry.name}\n" for file in self.files)
        return hashlib.sha256(lines.encode(errors="surrogateescape")).hexdigest()


def sha256_of(entry: Entry) -> str:
    digest = hashlib.sha256()
    for chunk in entry.location.read():
        digest.update(chunk)
    return digest.hexdigest()


def fetch(entry: Entry, scratch: Path) -> File:
    """Makes a private copy of a file in the scratch folder, and hashes it on the way."""
    chunks = Hashed(entry.location.read())
    copy = write_chunks(chunks, scratch_file(scratch))
    return File(entry, chunks.sha256, copy)


@contextmanager
def _unchanged(listing: Listing, most_bytes: int | None) -> Iterator[list[Entry]]:
    """Yields a listing's files unless they are too large, and then checks that none has changed meanwhile."""
    name = printable(listing.location.name)
    if most_bytes is not None and sum(entry.size for entry in listing.entries) > most_bytes:
        raise LimitError(f"Cannot read {name}: it is over {most_bytes >> 30} GiB. Trace a part of it.")
    yield listing.entries
    if listing.has_changed():
        raise RetryableError(f"{name} changed while it was being read. Try again once it is written in full.")


def _hash(entry: Entry, scratch: Path) -> str:
    return with_retries(lambda _: sha256_of(entry))


def snapshot(
    listing: Listing, runner: Runner, most_bytes: int | None = None, checkpoint: Checkpoint = NO_CHECKPOINT
) -> Snapshot:
    """Takes a snapshot of the listed files: their hashes if the runner is a cluster, and else private copies."""
    with _unchanged(listing, most_bytes) as entries:
        if runner.is_remote:
            versions = json.dumps([(entry.location.uri, entry.size, entry.version) for entry in entries])
            hashes = list(runner.map(_HASHING, _hash, entries, len(entries), checkpoint.given(versions).of(_HASHING)))
            files = [File(entry, sha256) for entry, sha256 in zip(entries, hashes, strict=True)]
        else:
            scratch = runner.scratch
            files = list(runner.map(_HASHING, lambda entry, _: fetch(entry, scratch), entries, len(entries)))
        return Snapshot.of(listing, files)


def packed_snapshot(taken: Snapshot) -> Iterator[bytes]:
    """Yields the snapshot as compressed pieces. The first says what the others are."""
    files = [[file.entry.name, file.sha256] for file in taken.files]
    yield pack({"name": taken.name, "is_folder": taken.is_folder, "of_rows": taken.of_rows, "files": files}, {})
    for number, file in enumerate(taken.files):
        chunks = Hashed(read_blocks(file.copy) if file.copy else file.entry.location.read())
        for chunk in chunks:
            yield pack({"file": number}, {"bytes": np.frombuffer(chunk, np.uint8)})
        if chunks.sha256 != file.sha256:
            raise TabularMarkError(f"{printable(file.entry.name)} has changed since it was first read. Start again.")


def unpacked_snapshot(pieces: Iterator[bytes], scratch: Path) -> Snapshot:
    """Writes the files of a packed snapshot to the scratch folder, and checks each against its SHA-256."""
    outline, _ = unpack(next(pieces))
    paths = [write_chunks([], scratch_file(scratch)) for _ in outline["files"]]
    for header, arrays in map(unpack, pieces):
        with paths[header["file"]].open("ab") as written:
            written.write(arrays["bytes"].data)
    files = []
    for path, (name, sha256) in zip(paths, outline["files"], strict=True):
        entry = LocalLocation(path).entry(name)
        if entry is None or sha256_of(entry) != sha256:
            raise TabularMarkError(f"The vault has lost a part of {outline['name']}. Restore a backup.")
        files.append(File(entry, sha256, path))
    return Snapshot(outline["name"], files, outline["is_folder"], outline["of_rows"])


def read_in_place(listing: Listing, read: Callable[[list[Path]], Result], most_bytes: int) -> tuple[Result, str]:
    """Returns what `read` makes of local files, and the SHA-256 of their snapshot, without a private copy."""

    def measure(entry: Entry) -> File:
        return File(entry, sha256_of(entry))

    with _unchanged(listing, most_bytes) as entries, ThreadPoolExecutor(1) as thread:
        files = thread.map(measure, entries)
        try:
            result = read([Path(entry.location.uri) for entry in entries])
        finally:  # if a file cannot be opened, this is the error that says so
            sha256 = Snapshot.of(listing, list(files)).sha256
    return result, sha256
