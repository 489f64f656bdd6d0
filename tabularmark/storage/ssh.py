"""Connects to an SFTP server, once its key is the one that is expected."""

import io
import logging
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING

from tabularmark.settings import Access
from tabularmark.storage import objects
from tabularmark.storage.base import DeniedError
from tabularmark_core.errors import RetryableError, TabularMarkError

if TYPE_CHECKING:
    from paramiko import PKey, SFTPClient, SSHClient

_KINDS_OF_KEY = 5  # Ed25519, three curves of ECDSA, and RSA
_SILENT = logging.NullHandler()  # without a handler, paramiko prints tracebacks of the faults that it also raises


class _UnknownKeyError(Exception):
    pass


def _algorithms(key: "PKey") -> list[str]:
    kind = key.get_name().removesuffix("-cert-v01@openssh.com")
    return ["rsa-sha2-512", "rsa-sha2-256"] if kind == "ssh-rsa" else [kind]


def _known_keys(host: str) -> set[str]:
    """The fingerprints that known_hosts has for it. paramiko's own reader fails on a line with a marker."""
    from paramiko import HostKeys, SSHException
    from paramiko.hostkeys import HostKeyEntry, InvalidHostKey

    file, known, revoked = Path("~/.ssh/known_hosts").expanduser(), set[str](), set[str]()
    for words in map(str.split, file.read_text(errors="replace").splitlines() if file.is_file() else ()):
        marker = words.pop(0) if words and words[0].startswith(("@", "#")) else None
        with suppress(InvalidHostKey, SSHException, ValueError, AssertionError):
            if marker in (None, "@revoked") and (entry := HostKeyEntry.from_line(" ".join(words))) and entry.key:
                names = entry.hostnames
                if marker:
                    revoked.add(entry.key.fingerprint)
                elif host in names or (names[0].startswith("|1|") and HostKeys.hash_host(host, names[0]) == names[0]):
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
    user: str
    host: str
    port: int
    access: Access

    def __str__(self) -> str:
        host = f"[{self.host}]" if ":" in self.host else self.host
        return f"{self.user}@{host}" + ("" if self.port == 22 else f":{self.port}")

    def _keys_on_record(self) -> set[str]:
        if self.access.host_key:
            return {self.access.host_key}
        return _known_keys(self.host if self.port == 22 else f"[{self.host}]:{self.port}")

    def _connect(self, client: "SSHClient") -> None:
        """A server may have a key of each kind and shows only one, so it is asked for the others in turn."""
        import paramiko

        secret, on_record, shown = objects.secret_of(self.access), self._keys_on_record(), list["PKey"]()

        class Checked(paramiko.MissingHostKeyPolicy):
            def missing_host_key(self, client: "SSHClient", hostname: str, key: "PKey") -> None:
                if key.fingerprint not in on_record:
                    shown.append(key)
                    raise _UnknownKeyError

        client.set_missing_host_key_policy(Checked())
        key = _private_key(secret) if secret and "PRIVATE KEY" in secret else None
        while len(shown) < _KINDS_OF_KEY:
            try:
                client.connect(
                    self.host,
                    self.port,
                    self.user,
                    password=None if key else secret,
                    pkey=key,
                    allow_agent=not secret,
                    look_for_keys=not secret,
                    timeout=objects.CONNECT_SECONDS,
                    banner_timeout=objects.CONNECT_SECONDS,
                    disabled_algorithms={"keys": [name for other in shown for name in _algorithms(other)]},
                )
                return
            except _UnknownKeyError:
                client.close()
            except (paramiko.SSHException, EOFError) as error:
                if not shown or isinstance(error, paramiko.AuthenticationException):
                    raise
                break  # it has no other kind
        raise TabularMarkError(
            f"The SFTP server {self.host} shows the key {shown[0].fingerprint}, which is not the one on record, so "
            "nothing was sent. If its owner confirms that key, give it as `host_key` (--host-key)."
        )

    @contextmanager
    def session(self, action: str) -> Iterator["SFTPClient"]:
        """`action` completes "Cannot ..." in an error."""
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
