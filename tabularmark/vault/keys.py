"""The master key, and the cipher that seals the vault's secrets under it.

The key is kept outside the vault: in a variable, or in a file that only its owner can read.
"""

import os
from dataclasses import dataclass
from pathlib import Path

from cryptography.exceptions import InvalidTag
from cryptography.hazmat.primitives.ciphers.aead import AESGCM

from tabularmark.settings import read_text
from tabularmark.storage.local import sync_folder
from tabularmark_core.entropy import new_secret
from tabularmark_core.errors import TabularMarkError

VARIABLE = "TABULARMARK_MASTER_KEY"

_KEY_BYTES = 32
_NONCE_BYTES = 12


@dataclass(frozen=True)
class KeySource:
    """Where the master key is: in the variable if that is set, and else in this file."""

    file: Path

    @property
    def in_variable(self) -> bool:
        return bool(os.environ.get(VARIABLE))

    @property
    def next_file(self) -> Path:
        """The file that holds the new key while it is being rotated in."""
        return self.file.with_name(self.file.name + ".new")

    def __str__(self) -> str:
        return VARIABLE if self.in_variable else str(self.file)

    def exists(self) -> bool:
        return self.in_variable or self.file.exists()

    def read(self) -> bytes:
        if not self.exists():
            raise TabularMarkError(
                f"The master key {self.file} is missing, and the vault cannot be read without it. "
                f"Put it back from your backup, or set {VARIABLE}."
            )
        return _parse_key(os.environ[VARIABLE], VARIABLE) if self.in_variable else read_key(self.file)


def _parse_key(text: str, origin: str) -> bytes:
    try:
        key = bytes.fromhex(text.strip())
    except ValueError:
        key = b""
    if len(key) != _KEY_BYTES:
        raise TabularMarkError(f"{origin} does not hold a master key, which is 64 hex digits. Put the right key back.")
    return key


def read_key(path: Path) -> bytes:
    return _parse_key(read_text(path), str(path))


def write_new_key(path: Path) -> bytes:
    """Makes a master key, writes it durably and returns it. It never replaces a file."""
    key = new_secret("master key")
    path.parent.mkdir(parents=True, exist_ok=True)
    with os.fdopen(os.open(path, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o600), "w") as file:
        file.write(key.hex() + "\n")
        file.flush()
        os.fsync(file.fileno())
    sync_folder(path.parent)
    return key


class SealError(TabularMarkError):
    """A secret that does not open."""


class Cipher:
    """AES-256-GCM under the master key. A secret opens only in the table and row that it was sealed for."""

    def __init__(self, master_key: bytes) -> None:
        self._aes = AESGCM(master_key)

    def seal(self, table: str, name: str, secret: bytes) -> bytes:
        """Returns a new nonce, followed by the encrypted secret."""
        nonce = os.urandom(_NONCE_BYTES)
        return nonce + self._aes.encrypt(nonce, secret, f"{table}/{name}".encode())

    def open(self, table: str, name: str, sealed: bytes) -> bytes:
        try:
            return self._aes.decrypt(sealed[:_NONCE_BYTES], sealed[_NONCE_BYTES:], f"{table}/{name}".encode())
        except (InvalidTag, ValueError):
            raise SealError(
                f'The secret of "{name}" in the vault\'s {table} was damaged or moved. '
                "Restore a backup with `tabularmark vault restore`."
            ) from None
