"""A buyer's options, under the names that the command, `Workspace` and a list of buyers all use."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any, TypedDict

from tabularmark.settings import printable, validated
from tabularmark.settings.models import BuyerFormat
from tabularmark.storage import absolute
from tabularmark.vault.buyers import Destination
from tabularmark_core.errors import TabularMarkError, suggestion


class BuyerOptions(TypedDict, total=False):
    """docs/how-to/deliver.md explains them."""

    display_name: str | None
    to: str | os.PathLike[str] | None
    format: BuyerFormat | None
    changes: bool
    notify: str | None
    collects: bool
    endpoint: str | None
    region: str | None
    profile: str | None
    kms_key: str | None
    role: str | None
    external_id: str | None
    acl: str | None
    credentials: str | None
    host_key: str | None


OPTIONS = tuple(BuyerOptions.__annotations__)
_OF_S3 = ("endpoint", "region", "profile", "kms_key", "role", "external_id", "acl")
_OF_OTHER_STORES = ("credentials", "host_key")
_OF_COPIES = ("to", "format", "changes", "collects")
_LONGEST_DISPLAY_NAME = 200

Options = Mapping[str, Any]


def given(options: Options) -> dict[str, Any]:
    """Without those that are None. An empty text stays: it takes an option back to its default."""
    for name in options.keys() - set(OPTIONS):
        raise TabularMarkError(f'A buyer has no option "{printable(name)}"{suggestion(name, OPTIONS)}')
    return {name: value for name, value in options.items() if value is not None}


def options_of(delivery: Destination) -> dict[str, Any]:
    """Those that are set."""
    own = delivery.model_dump(exclude_defaults=True)
    stores = {**own.pop("s3", {}), **own.pop("access", {})}
    return {**own, **stores}


def _store(address: str | None) -> list[str]:
    """Its kind, and its bucket, account or host."""
    return (address or "").split("/")[:3] if "://" in (address or "") else []


def changed(delivery: Destination, options: Options) -> Destination:
    """Other options stay. Only the way into a store goes with that store, so that no login is sent to another host."""
    values, options = options_of(delivery), dict(options)
    if "to" in options:
        options["to"] = options["to"] and absolute(os.fsdecode(options["to"]), Path.cwd())
        if _store(options["to"]) != _store(delivery.to):
            values = {name: value for name, value in values.items() if name in _OF_COPIES}
    values = {name: value for name, value in (values | options).items() if value != ""}

    def section(*names: str) -> dict[str, Any]:
        return {name: values.pop(name) for name in names if name in values}

    has_own_endpoint = values.get("to", "").startswith(("gs://", "az://"))
    access = section(*_OF_OTHER_STORES, *["endpoint"] * has_own_endpoint)
    return validated(Destination, {**section(*_OF_COPIES), "s3": section(*_OF_S3), "access": access}, "The options")


def display_name(text: str) -> str | None:
    if (text := " ".join(text.split())) != printable(text) or len(text) > _LONGEST_DISPLAY_NAME:
        raise TabularMarkError(f"A display name is up to {_LONGEST_DISPLAY_NAME} characters that can be printed.")
    return text or None
