"""Signed documents and commitments: Ed25519 and SHA-256, over canonical JSON. docs/case-format.md specifies them."""

import hashlib
import json
from collections.abc import Mapping
from typing import Any, Literal

import rfc8785
from cryptography.exceptions import InvalidSignature, UnsupportedAlgorithm
from cryptography.hazmat.primitives import serialization
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey, Ed25519PublicKey

from tabularmark_core.errors import TabularMarkError

Document = dict[str, Any]
Purpose = Literal["manifest", "case", "release", "seed", "void"]  # so that no document can pass for one of another kind


class VerificationError(TabularMarkError):
    """A download or a case that is not what it claims to be."""


def canonical(value: Any) -> bytes:
    """Returns the value in canonical JSON (RFC 8785).

    Raises ValueError for what that cannot spell: NaN, a whole number of 2**53 or more, or a lone surrogate.
    """
    return rfc8785.dumps(value)


def _has_float(value: object) -> bool:
    if isinstance(value, dict):
        return any(map(_has_float, value.values()))
    if isinstance(value, list | tuple):
        return any(map(_has_float, value))
    return isinstance(value, float)


def _message(purpose: Purpose, document: Mapping[str, Any]) -> bytes:
    """Returns the bytes that are signed or hashed for a document."""
    fields = dict(document)
    if _has_float(fields):  # RFC 8785 spells 5.0 as 5, so a document that was changed so would keep its signature
        raise ValueError("a signed document has no fractions")
    return f"tabularmark {purpose} 1\n".encode() + canonical(fields)


def commitment_to(purpose: Purpose, opening: Mapping[str, Any]) -> str:
    """Returns the digest that commits to an opening. That has 256 random bits, so the digest tells nothing of it."""
    return hashlib.sha256(_message(purpose, opening)).hexdigest()


def seed_opening(buyer: str, seed: bytes) -> Document:
    return {"buyer": buyer, "seed": seed.hex()}


class Signer:
    """The seller's private key."""

    def __init__(self, secret: bytes) -> None:
        self._key = Ed25519PrivateKey.from_private_bytes(secret)

    @property
    def public_key(self) -> str:
        """The key that checks these signatures, in PEM."""
        key = self._key.public_key()
        return key.public_bytes(serialization.Encoding.PEM, serialization.PublicFormat.SubjectPublicKeyInfo).decode()

    def signed(self, purpose: Purpose, document: Mapping[str, Any]) -> Document:
        """Returns the document with a `signature` of all its fields."""
        return {**document, "signature": self._key.sign(_message(purpose, document)).hex()}


class PublicKey:
    """A seller's public key, with which anyone can check their documents."""

    def __init__(self, pem: bytes) -> None:
        try:
            key = serialization.load_pem_public_key(pem)
        except (ValueError, UnsupportedAlgorithm):
            key = None
        if not isinstance(key, Ed25519PublicKey):
            raise TabularMarkError(
                "That is not a seller's public key. Ask for what `tabularmark vault public-key` prints."
            )
        self._key = key

    @property
    def fingerprint(self) -> str:
        return hashlib.sha256(self._key.public_bytes_raw()).hexdigest()

    def require_signed(self, purpose: Purpose, document: Mapping[str, Any], what: str) -> None:
        """Checks a document's signature. `what` names the document in the error."""
        if "signature" not in document:
            raise VerificationError(f"{what} is not signed. It was changed, or is from before its seller signed any.")
        try:
            signed = {key: value for key, value in document.items() if key != "signature"}
            self._key.verify(bytes.fromhex(document["signature"]), _message(purpose, signed))
        except (InvalidSignature, ValueError, TypeError, RecursionError):
            raise VerificationError(f"{what} was changed, or was not signed with this key.") from None


def _without_repeats(pairs: list[tuple[str, Any]]) -> Document:
    document = dict(pairs)
    if len(document) < len(pairs):
        raise ValueError("a name comes twice")
    return document


def parsed(text: bytes, what: str) -> Document:
    """Parses a JSON object. It refuses a name that comes twice, which could show a reader an unsigned value."""
    try:
        document = json.loads(text, object_pairs_hook=_without_repeats)
    except (ValueError, RecursionError):
        document = None
    if not isinstance(document, dict):
        raise VerificationError(f"{what} is damaged: it is not a JSON object with each name once.")
    return document
