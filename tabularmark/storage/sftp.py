"""Files on an SFTP server."""

import posixpath
import uuid
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace
from stat import S_ISDIR, S_ISREG
from typing import TYPE_CHECKING, BinaryIO
from urllib.parse import urlsplit

from tabularmark.settings import Access
from tabularmark.storage import objects
from tabularmark.storage.base import Entry
from tabularmark.storage.ssh import SshServer
from tabularmark_core.errors import TabularMarkError

if TYPE_CHECKING:
    from paramiko import SFTPAttributes, SFTPClient

_STAGING = ".staging"
_PIECE_BYTES = 4 << 20


def _is_there(sftp: "SFTPClient", path: str) -> bool | None:
    """None on a server that allows only writing."""
    try:
        sftp.stat(path)
    except FileNotFoundError:
        return False
    except PermissionError:
        return None
    return True


def _make_folders(sftp: "SFTPClient", folder: str) -> None:
    if folder != "/" and not _is_there(sftp, folder):
        _make_folders(sftp, posixpath.dirname(folder))
        try:
            sftp.mkdir(folder)
        except OSError:
            if _is_there(sftp, folder) is False:  # else it was there, or another copy made it meanwhile
                raise


def _put(sftp: "SFTPClient", path: str, stream: BinaryIO) -> None:
    """Reads the server's answer to every write and to the close. paramiko's `putfo` drops the last ones."""
    from paramiko.sftp import CMD_CLOSE

    with sftp.open(path, "wb", bufsize=0) as file:
        while piece := stream.read(_PIECE_BYTES):
            file.set_pipelined(True)
            file.write(piece[:-1])
            file.set_pipelined(False)  # the next write then waits for the answers to all before it
            file.write(piece[-1:])
        sftp._request(CMD_CLOSE, file.handle)  # type: ignore[attr-defined]


def _move(sftp: "SFTPClient", origin: str, target: str) -> None:
    """Plain SFTP does not rename over a file. Where OpenSSH's extension is missing, the old one steps aside first."""
    for rename in (sftp.posix_rename, sftp.rename):
        with suppress(OSError):
            return rename(origin, target)
    if _is_there(sftp, target) is False:
        return sftp.rename(origin, target)  # to fail with the server's own reason
    sftp.rename(target, aside := f"{origin}.old")
    try:
        sftp.rename(origin, target)
    except OSError:
        sftp.rename(aside, target)
        raise
    with suppress(OSError):
        sftp.remove(aside)
    return None


@dataclass(frozen=True)
class SftpLocation:
    server: SshServer
    path: str  # absolute
    root: str | None = None  # unfinished files wait under it, outside the folder of any copy

    @classmethod
    def of(cls, authority: str, path: str, access: Access) -> "SftpLocation":
        with suppress(ValueError):
            if (parts := urlsplit(f"//{authority}")).username and parts.hostname:
                return cls(SshServer(parts.username, parts.hostname, parts.port or 22, access), f"/{path}")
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

    def beside(self, name: str) -> "SftpLocation":
        return replace(self, path=posixpath.join(posixpath.dirname(self.path), name))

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
            for start in range(0, size, _PIECE_BYTES):
                yield from file.readv([(start, min(_PIECE_BYTES, size - start))])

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

    def write(self, chunks: Iterable[bytes], about_bytes: int = 0) -> None:
        with self._unfinished("write", self.root or posixpath.dirname(self.path)) as (sftp, unfinished):
            _put(sftp, unfinished, objects.buffered(chunks))
            _make_folders(sftp, posixpath.dirname(self.path))
            _move(sftp, unfinished, self.path)

    def remove(self) -> None:
        with self.server.session(f"remove {self.uri}") as sftp:
            with suppress(FileNotFoundError):
                sftp.remove(self.path)
            with suppress(OSError):  # unless it is empty now
                sftp.rmdir(posixpath.dirname(self.path))

    def try_writing(self) -> None:
        with self._unfinished("write under", self.root or self.path) as (sftp, unfinished):
            _put(sftp, unfinished, objects.buffered([b"x"]))

    def link(self, seconds: int) -> str:
        raise objects.no_link(self.uri)
