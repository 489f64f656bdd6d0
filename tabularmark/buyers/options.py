"""A buyer's options, under the names that the command, `Workspace` and a list of buyers all use."""

import os
from collections.abc import Collection, Mapping
from pathlib import Path
from typing import Any, TypedDict

from tabularmark.settings import printable, validated
from tabularmark.settings.models import BuyerFormat
from tabularmark.storage import absolute
from tabularmark.vault.buyers import Destination
from tabularmark_core.errors import TabularMarkError, suggestion


class BuyerOptions(TypedDict, total=False):
    """The options of `buyer add`, as keyword arguments. docs/commands.md explains them."""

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
_S3_OPTIONS = ("endpoint", "region", "profile", "kms_key", "role", "external_id", "acl")
_OTHER_STORE_OPTIONS = ("credentials", "host_key")
_COPY_OPTIONS = ("to", "format", "changes", "collects")
_LONGEST_DISPLAY_NAME = 200

Options = Mapping[str, Any]


def given(options: Options) -> dict[str, Any]:
    """Returns the options that are not None. An empty text stays: it takes an option back to its default."""
    for name in options:
        if name not in OPTIONS:
            raise TabularMarkError(f'A buyer has no option "{printable(name)}"{suggestion(name, OPTIONS)}')
    return {name: value for name, value in options.items() if value is not None}


def options_of(delivery: Destination) -> dict[str, Any]:
    """Returns the options that a destination sets, with those of its store among the others."""
    options = delivery.model_dump(exclude_defaults=True)
    s3 = options.pop("s3", {})
    access = options.pop("access", {})
    return {**options, **s3, **access}


def _store_of(address: str | None) -> list[str]:
    """Returns what tells one store from another: its scheme, and its bucket, account or host. A folder has neither."""
    if address is None or "://" not in address:
        return []
    return address.split("/")[:3]


def _picked(options: Options, names: Collection[str]) -> dict[str, Any]:
    return {name: options[name] for name in names if name in options}


def _destination(options: Options) -> Destination:
    s3 = _picked(options, _S3_OPTIONS)
    access = _picked(options, _OTHER_STORE_OPTIONS)
    if "endpoint" in s3 and options.get("to", "").startswith(("gs://", "az://")):
        access["endpoint"] = s3.pop("endpoint")
    return validated(Destination, {**_picked(options, _COPY_OPTIONS), "s3": s3, "access": access}, "The options")


def changed(delivery: Destination, options: Options) -> Destination:
    """Returns the destination with these options set, and its others as they were.

    Only the way into a store goes with that store, so that no login is sent to another host.
    """
    kept = options_of(delivery)
    new = dict(options)
    if "to" in new:
        if new["to"]:
            new["to"] = absolute(os.fsdecode(new["to"]), Path.cwd())
        if _store_of(new["to"]) != _store_of(delivery.to):
            kept = _picked(kept, _COPY_OPTIONS)
    return _destination({name: value for name, value in (kept | new).items() if value != ""})


def display_name(text: str) -> str | None:
    """Checks a display name, and returns it with single spaces, or None if it is empty."""
    text = " ".join(text.split())
    if text != printable(text) or len(text) > _LONGEST_DISPLAY_NAME:
        raise TabularMarkError(f"A display name is up to {_LONGEST_DISPLAY_NAME} characters that can be printed.")
    return text or None
