"""Files on an SFTP server."""

import posixpath
import uuid
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace
from stat import S_ISDIR, S_ISREG
from typing import TYPE_CHECKING
from urllib.parse import urlsplit

from tabularmark.settings import Access
from tabularmark.storage import objects
from tabularmark.storage.base import Entry
from tabularmark.storage.ssh import Server
from tabularmark_core.errors import TabularMarkError

if TYPE_CHECKING:
    from paramiko import SFTPAttributes, SFTPClient

_STAGING = ".staging"
_READ_BYTES = 4 << 20


def _make_folders(sftp: "SFTPClient", folder: str) -> None:
    try:
        sftp.stat(folder)
    except FileNotFoundError:
        _make_folders(sftp, posixpath.dirname(folder))
        try:
            sftp.mkdir(folder)
        except OSError:
            with suppress(FileNotFoundError):
                if sftp.stat(folder):  # another copy made it meanwhile
                    return
            raise


def _move(sftp: "SFTPClient", origin: str, target: str) -> None:
    """Plain SFTP does not rename over a file. Where OpenSSH's extension is missing, the old file goes first."""
    try:
        sftp.posix_rename(origin, target)
    except OSError:
        sftp.stat(origin)
        with suppress(FileNotFoundError):
            sftp.remove(target)
        sftp.rename(origin, target)


@dataclass(frozen=True)
class SftpLocation:
    server: Server
    path: str  # absolute
    root: str | None = None  # unfinished files wait under it, outside the folder of any copy

    @classmethod
    def of(cls, authority: str, path: str, access: Access) -> "SftpLocation":
        with suppress(ValueError):
            if (parts := urlsplit(f"//{authority}")).username and parts.hostname:
                return cls(Server(parts.username, parts.hostname, parts.port or 22, access), f"/{path}")
        raise TabularMarkError("An SFTP address is written as sftp://user@host/path or sftp://user@host:2222/path.")

    @property
    def uri(self) -> str:
        return f"sftp://{self.server}{self.path}"

    @property
    def name(self) -> str:
        return posixpath.basename(self.path) or self.server.host

    def __truediv__(self, name: str) -> "SftpLocation":
        return replace(self, path=posixpath.join(self.path, name), root=self.root or self.path)

    def _listed(self, status: "SFTPAttributes", name: str) -> Entry:
        size, modified = status.st_size or 0, status.st_mtime or 0
        return Entry(self, name, size, modified, f"{size}-{modified}")

    def entry(self) -> Entry | None:
        with self.server.session(f"look for {self.uri}") as sftp, suppress(FileNotFoundError):
            if S_ISREG((status := sftp.stat(self.path)).st_mode or 0):
                return self._listed(status, self.name)
        return None

    def _walk(self, sftp: "SFTPClient", prefix: str) -> Iterator[Entry]:
        """Links are not followed."""
        for status in sftp.listdir_attr(posixpath.join(self.path, prefix)):
            name = prefix + status.filename
            if S_ISDIR(status.st_mode or 0) and status.filename != _STAGING:
                yield from self._walk(sftp, f"{name}/")
            elif S_ISREG(status.st_mode or 0):
                yield (self / name)._listed(status, name)

    def entries(self) -> list[Entry]:
        with self.server.session(f"list {self.uri}") as sftp:
            try:
                is_folder = S_ISDIR(sftp.stat(self.path).st_mode or 0)
            except FileNotFoundError:
                is_folder = False
            return sorted(self._walk(sftp, ""), key=lambda entry: entry.name) if is_folder else []

    def read(self) -> Iterator[bytes]:
        with self.server.session(f"read {self.uri}") as sftp, sftp.open(self.path) as file:
            size = file.stat().st_size or 0
            for start in range(0, size, _READ_BYTES):
                yield from file.readv([(start, min(_READ_BYTES, size - start))])

    @contextmanager
    def _unfinished(self, action: str, root: str) -> Iterator[tuple["SFTPClient", str]]:
        """A place for a file that is not to be seen yet."""
        path = posixpath.join(root, _STAGING, uuid.uuid4().hex)
        with self.server.session(f"{action} {self.uri}") as sftp:
            _make_folders(sftp, posixpath.dirname(path))
            try:
                yield sftp, path
            finally:
                with suppress(Exception):
                    sftp.remove(path)

    def write(self, chunks: Iterable[bytes]) -> None:
        with self._unfinished("write", self.root or posixpath.dirname(self.path)) as (sftp, unfinished):
            sftp.putfo(objects.buffered(chunks), unfinished, confirm=True)
            _make_folders(sftp, posixpath.dirname(self.path))
            _move(sftp, unfinished, self.path)

    def try_writing(self) -> None:
        with self._unfinished("write under", self.root or self.path) as (sftp, unfinished):
            sftp.putfo(objects.buffered([b"x"]), unfinished)

    def link(self, seconds: int) -> str:
        raise objects.no_link(self.uri)
