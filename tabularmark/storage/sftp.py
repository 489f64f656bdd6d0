"""Files on an SFTP server. Nothing is sent to it unless its key is the one on record."""

import io
import logging
import posixpath
import uuid
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace
from pathlib import Path
from stat import S_ISDIR, S_ISREG
from typing import TYPE_CHECKING, BinaryIO
from urllib.parse import urlsplit

from tabularmark.settings import Access
from tabularmark.storage import objects
from tabularmark.storage.base import DeniedError, Entry
from tabularmark_core.errors import RetryableError, TabularMarkError

if TYPE_CHECKING:
    from paramiko import PKey, SFTPAttributes, SFTPClient, SSHClient

_DEFAULT_PORT = 22
_STAGING = ".staging"
_PIECE_BYTES = 4 << 20
_KINDS_OF_KEY = 5  # Ed25519, three curves of ECDSA, and RSA
_SILENT = logging.NullHandler()  # without a handler, paramiko prints tracebacks of the faults that it also raises


class _UnknownKeyError(Exception):
    """The server shows a key that is not on record."""


def _algorithms(key: "PKey") -> list[str]:
    """Returns the names of the algorithms under which a server may show a key of this kind."""
    kind = key.get_name().removesuffix("-cert-v01@openssh.com")
    return ["rsa-sha2-512", "rsa-sha2-256"] if kind == "ssh-rsa" else [kind]


def _is_among(host: str, names: Sequence[str]) -> bool:
    """Returns whether a line of known_hosts with these names, which may be hashed, is for this host."""
    from paramiko import HostKeys

    if host in names:
        return True
    is_hashed = names[0].startswith("|1|")
    return is_hashed and HostKeys.hash_host(host, names[0]) == names[0]


def _known_keys(host: str) -> set[str]:
    """Returns the fingerprints that known_hosts has for a host. paramiko's own reader fails on a line with a marker."""
    from paramiko import SSHException
    from paramiko.hostkeys import HostKeyEntry, InvalidHostKey

    file = Path("~/.ssh/known_hosts").expanduser()
    if not file.is_file():
        return set()
    known = set()
    revoked = set()
    for line in file.read_text(errors="replace").splitlines():
        words = line.split()
        marker = words.pop(0) if words and words[0].startswith(("@", "#")) else None
        if marker not in (None, "@revoked"):
            continue
        with suppress(InvalidHostKey, SSHException, ValueError, AssertionError):
            entry = HostKeyEntry.from_line(" ".join(words))
            if not entry or not entry.key:
                continue
            if marker == "@revoked":
                revoked.add(entry.key.fingerprint)
            elif _is_among(host, entry.hostnames):
                known.add(entry.key.fingerprint)
    return known - revoked


def _private_key(text: str) -> "PKey":
    import paramiko

    for kind in (paramiko.Ed25519Key, paramiko.ECDSAKey, paramiko.RSAKey):
        with suppress(paramiko.SSHException, ValueError):
            return kind.from_private_key(io.StringIO(text))
    raise TabularMarkError("The private key for SFTP cannot be read. Give an OpenSSH key without a passphrase.")


@dataclass(frozen=True)
class SshServer:
    """A server, with the user and the credentials to log in with."""

    user: str
    host: str
    port: int
    access: Access

    def __str__(self) -> str:
        host = f"[{self.host}]" if ":" in self.host else self.host
        port = "" if self.port == _DEFAULT_PORT else f":{self.port}"
        return f"{self.user}@{host}{port}"

    def _keys_on_record(self) -> set[str]:
        if self.access.host_key:
            return {self.access.host_key}
        return _known_keys(self.host if self.port == _DEFAULT_PORT else f"[{self.host}]:{self.port}")

    def _connect(self, client: "SSHClient") -> None:
        """Logs in, once the server has shown a key that is on record.

        A server may have a key of each kind and shows only one, so it is asked for the others in turn.
        """
        import paramiko

        secret = objects.secret_of(self.access)
        on_record = self._keys_on_record()
        unknown_keys: list[PKey] = []

        class OnlyKeysOnRecord(paramiko.MissingHostKeyPolicy):
            def missing_host_key(self, client: "SSHClient", hostname: str, key: "PKey") -> None:
                if key.fingerprint not in on_record:
                    unknown_keys.append(key)
                    raise _UnknownKeyError

        client.set_missing_host_key_policy(OnlyKeysOnRecord())
        private_key = _private_key(secret) if secret and "PRIVATE KEY" in secret else None
        while len(unknown_keys) < _KINDS_OF_KEY:
            try:
                client.connect(
                    self.host,
                    self.port,
                    self.user,
                    password=None if private_key else secret,
                    pkey=private_key,
                    allow_agent=not secret,
                    look_for_keys=not secret,
                    timeout=objects.CONNECT_SECONDS,
                    banner_timeout=objects.CONNECT_SECONDS,
                    disabled_algorithms={"keys": [name for other in unknown_keys for name in _algorithms(other)]},
                )
                return
            except _UnknownKeyError:
                client.close()
            except (paramiko.SSHException, EOFError) as error:
                if not unknown_keys or isinstance(error, paramiko.AuthenticationException):
                    raise
                break  # it has no other kind
        raise TabularMarkError(
            f"The SFTP server {self.host} shows the key {unknown_keys[0].fingerprint}, which is not the one on "
            "record, so nothing was sent. If its owner confirms that key, give it as `host_key` (--host-key)."
        )

    @contextmanager
    def session(self, action: str) -> Iterator["SFTPClient"]:
        """Yields a new connection, and turns its errors into ours. `action` completes "Cannot ..." in those."""
        objects.require_extra("paramiko", "sftp", f"sftp://{self}")
        import paramiko

        logging.getLogger("paramiko").addHandler(_SILENT)
        try:
            with paramiko.SSHClient() as client:
                self._connect(client)
                with client.open_sftp() as sftp:
                    if channel := sftp.get_channel():
                        channel.settimeout(objects.READ_SECONDS)
                    yield sftp
        except paramiko.AuthenticationException:
            raise TabularMarkError(f"Cannot {action}: the server refuses the login. Check `credentials`.") from None
        except PermissionError:
            raise DeniedError(f"Cannot {action}: Permission denied. Check the user's rights.") from None
        except FileNotFoundError:
            raise TabularMarkError(f"Cannot {action}: there is no such file or folder. Check the path.") from None
        except (paramiko.SSHException, paramiko.SFTPError, OSError, EOFError):
            raise RetryableError(f"Cannot {action}: the SFTP server cannot be reached, or has failed.") from None


def _is_there(sftp: "SFTPClient", path: str) -> bool | None:
    """Returns whether a path exists, or None on a server that allows only writing."""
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
    """Uploads a stream, and reads the answer to every write and to the close, of which `putfo` drops the last."""
    from paramiko.sftp import CMD_CLOSE

    with sftp.open(path, "wb", bufsize=0) as file:
        while piece := stream.read(_PIECE_BYTES):
            file.set_pipelined(True)
            file.write(piece[:-1])
            file.set_pipelined(False)  # the next write then waits for the answers to all before it
            file.write(piece[-1:])
        sftp._request(CMD_CLOSE, file.handle)  # type: ignore[attr-defined]


def _move(sftp: "SFTPClient", origin: str, target: str) -> None:
    """Renames a file, in place of any that has the new name.

    Plain SFTP does not rename over a file. Where OpenSSH's extension is missing, the old one steps aside first.
    """
    for rename in (sftp.posix_rename, sftp.rename):
        with suppress(OSError):
            return rename(origin, target)
    if _is_there(sftp, target) is False:
        return sftp.rename(origin, target)  # to fail with the server's own reason
    aside = f"{origin}.old"
    sftp.rename(target, aside)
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
    """A `Location` on an SFTP server."""

    server: SshServer
    path: str  # absolute
    root: str | None = None  # unfinished files wait under it, outside the folder of any copy

    @classmethod
    def of(cls, authority: str, path: str, access: Access) -> "SftpLocation":
        """Returns the location at a path on `authority`, which is user@host or user@host:port."""
        with suppress(ValueError):
            parts = urlsplit(f"//{authority}")
            if parts.username and parts.hostname:
                return cls(SshServer(parts.username, parts.hostname, parts.port or _DEFAULT_PORT, access), f"/{path}")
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
        size = status.st_size or 0
        modified = status.st_mtime or 0
        return Entry(self, name, size, modified, f"{size}-{modified}")

    def beside(self, name: str) -> "SftpLocation":
        return replace(self, path=posixpath.join(posixpath.dirname(self.path), name))

    def entry(self) -> Entry | None:
        with self.server.session(f"look for {self.uri}") as sftp, suppress(FileNotFoundError):
            status = sftp.stat(self.path)
            if S_ISREG(status.st_mode or 0):
                return self._listed(status, self.name)
        return None

    def _walk(self, sftp: "SFTPClient", prefix: str) -> Iterator[Entry]:
        """Yields the files at any depth under a subfolder, without following links."""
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
        """Yields a connection, and a path for a file that is not to be seen yet. What is left there is removed."""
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
