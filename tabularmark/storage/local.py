"""Files on a local or mounted disk."""

import os
import tempfile
import time
import uuid
from collections.abc import Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from stat import S_ISREG

from tabularmark.storage.base import DeniedError, Entry
from tabularmark_core.errors import RetryableError, TabularMarkError
from tabularmark_core.tables.text import read_blocks

_STAGING = ".staging"
_ABANDONED_SECONDS = 3600  # an unfinished file that has not changed for so long was left by a run that died
_CACHED_BYTES = 8 << 20  # a file's cache is released each time that so much more is written


def sync_folder(folder: Path) -> None:
    """Makes a rename survive a power cut, on systems that can."""
    with suppress(OSError):
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)


def _release_cache(descriptor: int) -> None:
    """Starts writing what is cached, and frees what is written: a copy is not read again, and the source is."""
    if hasattr(os, "posix_fadvise"):
        with suppress(OSError):
            os.posix_fadvise(descriptor, 0, 0, os.POSIX_FADV_DONTNEED)


def _write_durably(path: Path, chunks: Iterable[bytes]) -> None:
    """Writes a file and syncs it.

    The disk works while later chunks are made. Left to the final sync, each would wait for the other.
    """
    with path.open("wb", buffering=1 << 20) as file:
        released = 0
        for chunk in chunks:
            file.write(chunk)
            if file.tell() - released >= _CACHED_BYTES:
                _release_cache(file.fileno())
                released = file.tell()
        file.flush()
        os.fsync(file.fileno())
        _release_cache(file.fileno())


def _remove_abandoned(staging: Path) -> None:
    for path in staging.iterdir():
        with suppress(OSError):
            if time.time() - path.stat().st_mtime > _ABANDONED_SECONDS:
                path.unlink()


@dataclass(frozen=True)
class LocalLocation:
    """A `Location` on a local or mounted disk."""

    path: Path
    root: Path | None = None  # unfinished files wait under it, outside every buyer's own folder

    @property
    def uri(self) -> str:
        return str(self.path)

    @property
    def name(self) -> str:
        return self.path.name

    def __truediv__(self, name: str) -> "LocalLocation":
        return LocalLocation(self.path / name, self.root or self.path)

    def beside(self, name: str) -> "LocalLocation":
        return LocalLocation(self.path.with_name(name), self.root)

    def entry(self, name: str | None = None) -> Entry | None:
        """Returns the file as it is now, under `name` if that is given, or None if this is not a file."""
        try:
            status = self.path.stat()
        except (FileNotFoundError, NotADirectoryError):
            return None
        if not S_ISREG(status.st_mode):
            return None
        version = f"{status.st_size}-{status.st_mtime_ns}-{status.st_ctime_ns}"
        return Entry(self, name or self.name, status.st_size, status.st_mtime, version)

    def entries(self) -> list[Entry]:
        if self.path.is_dir() and not os.access(self.path, os.R_OK | os.X_OK):  # it would pass for an empty one
            raise DeniedError(f"Cannot list {self.uri}: Permission denied. Check its permissions.")
        names = sorted(path.relative_to(self.path).as_posix() for path in self.path.rglob("*"))
        found = [(self / name).entry(name) for name in names]
        return [entry for entry in found if entry is not None]

    def read(self) -> Iterator[bytes]:
        try:
            yield from read_blocks(self.path, size=1 << 20)
        except OSError as error:
            raise TabularMarkError(f"Cannot read {self.uri}: {error.strerror}.") from None

    def write(self, chunks: Iterable[bytes], about_bytes: int = 0) -> None:
        """Writes the file in a staging folder, and renames it once it is whole."""
        unfinished = (self.root or self.path.parent) / _STAGING / uuid.uuid4().hex
        try:
            unfinished.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
            _remove_abandoned(unfinished.parent)
            _write_durably(unfinished, chunks)
            self.path.parent.mkdir(parents=True, exist_ok=True)
            unfinished.replace(self.path)
            sync_folder(self.path.parent)
        except OSError as error:
            raise RetryableError(f"Cannot write {self.uri}: {error.strerror}.") from None
        finally:
            with suppress(OSError):
                unfinished.unlink()

    def remove(self) -> None:
        """Removes the file, with the folders under the root that this leaves empty."""
        try:
            self.path.unlink(missing_ok=True)
        except OSError as error:
            raise DeniedError(f"Cannot remove {self.uri}: {error.strerror}.") from None
        with suppress(OSError):
            for folder in self.path.parents:
                if self.root in folder.parents:
                    folder.rmdir()

    def try_writing(self) -> None:
        """Writes a temporary file in the nearest folder that exists, since folders are made as they are needed."""
        try:
            for path in (self.path, (self.root or self.path) / _STAGING):
                nearest = next(folder for folder in (path, *path.parents) if os.path.lexists(folder))
                with tempfile.TemporaryFile(dir=nearest, buffering=0) as file:
                    file.write(b"x")
        except OSError as error:
            raise TabularMarkError(
                f"Cannot write in {self.uri}: {error.strerror}. Check the path, its permissions and free space."
            ) from None

    def link(self, seconds: int) -> str:
        raise TabularMarkError(f"{self.uri} is a local file, which has no link. Set `deliveries` to an s3:// prefix.")
