"""AES-256-GCM under the master key. A secret opens only in the row that it was sealed for."""

import os

from cryptography.exceptions import InvalidTag
from cryptography.hazmat.primitives.ciphers.aead import AESGCM

from tabularmark_core.errors import TabularMarkError


class SealError(TabularMarkError):
    """A secret that does not open."""


class Cipher:
    def __init__(self, master_key: bytes) -> None:
        self._aes = AESGCM(master_key)

    def seal(self, table: str, name: str, secret: bytes) -> bytes:
        nonce = os.urandom(12)
        return nonce + self._aes.encrypt(nonce, secret, f"{table}/{name}".encode())

    def open(self, table: str, name: str, sealed: bytes) -> bytes:
        try:
            return self._aes.decrypt(sealed[:12], sealed[12:], f"{table}/{name}".encode())
        except (InvalidTag, ValueError):
            raise SealError(
                f'The secret of "{name}" in the vault\'s {table} was damaged or moved. '
                "Restore a backup with `tabularmark vault restore`."
            ) from None
