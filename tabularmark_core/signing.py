"""Signed documents and commitments: Ed25519 and SHA-256, over canonical JSON. docs/case-format.md specifies them."""

import hashlib
import json
from collections.abc import Mapping
from typing import Any, Literal

from cryptography.exceptions import InvalidSignature, UnsupportedAlgorithm
from cryptography.hazmat.primitives import serialization
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey, Ed25519PublicKey

from tabularmark_core.errors import TabularMarkError

Document = dict[str, Any]
Purpose = Literal["manifest", "case", "release", "seed", "void"]  # so that no document can pass for one of another kind


class VerificationError(TabularMarkError):
    """A download or a case that is not what it claims to be."""


def canonical(value: object) -> bytes:
    """RFC 8785, for documents without fractions."""

    def ordered(own: object) -> object:
        if isinstance(own, float):
            raise ValueError("a signed document has no fractions")
        if isinstance(own, Mapping):
            return {key: ordered(own[key]) for key in sorted(own, key=lambda key: key.encode("utf-16-be"))}
        return [ordered(item) for item in own] if isinstance(own, list | tuple) else own

    return json.dumps(ordered(value), ensure_ascii=False, separators=(",", ":")).encode()


def _message(purpose: Purpose, document: Mapping[str, Any]) -> bytes:
    return f"tabularmark {purpose} 1\n".encode() + canonical(document)


def commitment_to(purpose: Purpose, opening: Mapping[str, Any]) -> str:
    """An opening has 256 random bits, so this tells nothing of it."""
    return hashlib.sha256(_message(purpose, opening)).hexdigest()


def seed_opening(buyer: str, seed: bytes) -> Document:
    return {"buyer": buyer, "seed": seed.hex()}


class Signer:
    def __init__(self, secret: bytes) -> None:
        self._key = Ed25519PrivateKey.from_private_bytes(secret)

    @property
    def public_key(self) -> str:
        """In PEM."""
        pem = serialization.Encoding.PEM, serialization.PublicFormat.SubjectPublicKeyInfo
        return self._key.public_key().public_bytes(*pem).decode()

    def signed(self, purpose: Purpose, document: Mapping[str, Any]) -> Document:
        return {**document, "signature": self._key.sign(_message(purpose, document)).hex()}


class PublicKey:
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
        if "signature" not in document:
            raise VerificationError(f"{what} is not signed. It was changed, or is from before its seller signed any.")
        try:
            signed = {key: value for key, value in document.items() if key != "signature"}
            self._key.verify(bytes.fromhex(document["signature"]), _message(purpose, signed))
        except (InvalidSignature, ValueError, TypeError, RecursionError):
            raise VerificationError(f"{what} was changed, or was not signed with this key.") from None


def parsed(text: bytes, what: str) -> Document:
    """A name that comes twice could show one reader another value than was signed."""

    def each_once(pairs: list[tuple[str, Any]]) -> Document:
        if len(document := dict(pairs)) < len(pairs):
            raise ValueError("a name comes twice")
        return document

    try:
        if isinstance(document := json.loads(text, object_pairs_hook=each_once), dict):
            return document
    except (ValueError, RecursionError):
        pass
    raise VerificationError(f"{what} is damaged: it is not a JSON object with each name once.")
