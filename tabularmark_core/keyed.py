"""The keyed functions behind every secret choice: HMAC-SHA-256 and AES-256.

Delivered copies depend on these exact definitions, so tests pin them with vectors.
"""

import hmac
from collections.abc import Iterable
from typing import TypeAlias

import numpy as np
from cryptography.hazmat.primitives.ciphers import Cipher, algorithms, modes

from tabularmark_core.arrays import Blocks, Floats


class Subkeys:
    """Stands in for a key where it may be stolen. It gives the subkeys that it was made with, and no others."""

    def __init__(self, key: "Key", labels: Iterable[tuple[str, ...]]) -> None:
        self.by_labels = {path: derive(key, *path) for path in labels}


Key: TypeAlias = bytes | Subkeys


def derive(key: Key, *labels: str) -> bytes:
    """Returns a subkey: the HMAC of the labels, each in UTF-8 after its length as four big-endian bytes."""
    if isinstance(key, Subkeys):
        return key.by_labels[labels]
    parts = [label.encode() for label in labels]
    return hmac.digest(key, b"".join(len(part).to_bytes(4, "big") + part for part in parts), "sha256")


def encrypt(key: bytes, blocks: Blocks) -> Blocks:
    """Applies AES, as a pseudorandom function, to each block of two little-endian words. The shape is (n, 2)."""
    cipher = Cipher(algorithms.AES(key), modes.ECB()).encryptor()
    return np.frombuffer(cipher.update(blocks.astype("<u8", copy=False).tobytes()), "<u8").reshape(-1, 2)


def fraction(blocks: Blocks) -> Floats:
    """Returns the top 53 bits of each block's first word, as a number in [0, 1)."""
    return (blocks[:, 0] >> np.uint64(11)) * 2.0**-53


def uniform(key: bytes, blocks: Blocks) -> Floats:
    """Returns a keyed pseudorandom number in [0, 1) for each block."""
    return fraction(encrypt(key, blocks))


def stream(key: bytes, count: int) -> Floats:
    """Returns `count` numbers in [0, 1), from the blocks (0, 0), (1, 0) and so on."""
    counters = np.zeros((count, 2), np.uint64)
    counters[:, 0] = np.arange(count)
    return uniform(key, counters)


def digest_rows(key: Key, rows: Floats) -> Blocks:
    """Returns the CBC-MAC, shape (n, 2), of the doubles in each of the rows, shape (n, columns).

    The width is part of the key, so all messages under one key have one length.
    """
    key = derive(key, "row", str(rows.shape[1]))
    state = np.zeros((len(rows), 2), np.uint64)
    for start in range(0, rows.shape[1], 2):
        state = state.copy()
        for word, cells in enumerate(rows.T[start : start + 2]):
            state[:, word] ^= np.fmin(cells + 0.0, np.inf).view(np.uint64)  # one bit pattern for NaN, and one for zero
        state = encrypt(key, state)
    return state
