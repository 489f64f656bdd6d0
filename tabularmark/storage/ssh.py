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

_SILENT = logging.NullHandler()  # without a handler, paramiko prints tracebacks of the faults that it also raises


def _private_key(text: str) -> "PKey":
    import paramiko

    for kind in (paramiko.Ed25519Key, paramiko.ECDSAKey, paramiko.RSAKey):
        with suppress(paramiko.SSHException, ValueError):
            return kind.from_private_key(io.StringIO(text))
    raise TabularMarkError("The private key for SFTP cannot be read. Give an OpenSSH key without a passphrase.")


@dataclass(frozen=True)
class Server:
    user: str
    host: str
    port: int
    access: Access

    def __str__(self) -> str:
        host = f"[{self.host}]" if ":" in self.host else self.host
        return f"{self.user}@{host}" + ("" if self.port == 22 else f":{self.port}")

    def _wrong_key(self, key: "PKey") -> TabularMarkError:
        return TabularMarkError(
            f"The SFTP server {self.host} shows the key {key.fingerprint}, which is not the one on record, so nothing "
            "was sent. If its owner confirms that key, give it as `host_key` (--host-key)."
        )

    def _connect(self, client: "SSHClient") -> None:
        import paramiko

        server, secret = self, objects.secret_of(self.access)

        class Pinned(paramiko.MissingHostKeyPolicy):
            def missing_host_key(self, client: "SSHClient", hostname: str, key: "PKey") -> None:
                if key.fingerprint != server.access.host_key:
                    raise server._wrong_key(key)

        client.set_missing_host_key_policy(Pinned())
        if self.access.host_key is None and (known := Path("~/.ssh/known_hosts").expanduser()).is_file():
            client.load_system_host_keys(str(known))
        key = _private_key(secret) if secret and "PRIVATE KEY" in secret else None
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
        except paramiko.BadHostKeyException as error:
            raise self._wrong_key(error.key) from None
        except paramiko.AuthenticationException:
            raise TabularMarkError(f"Cannot {action}: the server refuses the login. Check `credentials`.") from None
        except PermissionError:
            raise DeniedError(f"Cannot {action}: Permission denied. Check the user's rights.") from None
        except FileNotFoundError:
            raise TabularMarkError(f"Cannot {action}: there is no such file or folder. Check the path.") from None
        except (paramiko.SSHException, paramiko.SFTPError, OSError, EOFError):
            raise RetryableError(f"Cannot {action}: the SFTP server cannot be reached, or has failed.") from None
