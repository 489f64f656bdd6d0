"""A private copy of a file or folder, which cannot change while it is worked on."""

import hashlib
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from pathlib import Path

from tabularmark_core.errors import LimitError, RetryableError, TabularMarkError
from tabularmark_core.tables.splice import write_chunks
from tabularmark_core.tables.text import scratch_file
from tabularmark_core.tables.unpack import is_clutter
from tasks.settings import printable
from tasks.storage.base import Entry, Location
from tasks.storage.settling import has_temporary_name


class Hashed:
    """Passes chunks on, and measures them."""

    def __init__(self, chunks: Iterable[bytes]) -> None:
        self._chunks, self._hash, self.size = chunks, hashlib.sha256(), 0

    def __iter__(self) -> Iterator[bytes]:
        for chunk in self._chunks:
            self._hash.update(chunk)
            self.size += len(chunk)
            yield chunk

    @property
    def sha256(self) -> str:
        return self._hash.hexdigest()


@dataclass(frozen=True)
class Fetched:
    entry: Entry
    path: Path
    sha256: str


@dataclass(frozen=True)
class Snapshot:
    name: str
    files: list[Fetched]
    is_folder: bool

    @property
    def sha256(self) -> str:
        """Of the file; for a folder, of the lines that `sha256sum` would print for its files."""
        if not self.is_folder:
            return self.files[0].sha256
        lines = "".join(f"{file.sha256}  {file.entry.name}\n" for file in self.files)
        return hashlib.sha256(lines.encode(errors="surrogateescape")).hexdigest()


def fetch(entry: Entry, scratch: Path) -> Fetched:
    chunks = Hashed(entry.location.read())
    return Fetched(entry, write_chunks(chunks, scratch_file(scratch)), chunks.sha256)


def _files(location: Location) -> list[Entry]:
    if entry := location.entry():
        return [entry]
    entries = [e for e in location.entries() if not is_clutter(e.name) and not has_temporary_name(e.name)]
    if not entries:
        raise TabularMarkError(f"There is no file at {printable(location.uri)}. Check the path.")
    return entries


def newest(location: Location) -> Location:
    return max(_files(location), key=lambda entry: (entry.modified, entry.name)).location


def snapshot(location: Location, scratch: Path, most_bytes: int | None = None) -> Snapshot:
    entries, name = _files(location), printable(location.name)
    if most_bytes is not None and sum(entry.size for entry in entries) > most_bytes:
        raise LimitError(f"Cannot read {name}: it is over {most_bytes >> 30} GiB. Trace a part of it.")
    files = [fetch(entry, scratch) for entry in entries]
    if _files(location) != entries:
        raise RetryableError(f"{name} changed while it was being read. Try again once it is written in full.")
    return Snapshot(name, files, is_folder=entries[0].location.uri != location.uri)
