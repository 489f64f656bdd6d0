"""Files in local folders and on S3, behind one interface."""

from pathlib import Path

from tabularmark.settings import S3Settings
from tabularmark.storage.base import DeniedError, Entry, Location
from tabularmark.storage.local import LocalLocation
from tabularmark.storage.s3 import S3Location
from tabularmark_core.errors import TabularMarkError

__all__ = ["DeniedError", "Entry", "LocalLocation", "Location", "S3Location", "absolute", "locate"]


def absolute(uri: str, base: Path) -> str:
    return uri if "://" in uri else str((base / Path(uri).expanduser()).absolute())


def locate(uri: str, base: Path, s3: S3Settings) -> Location:
    """A relative path starts from `base`."""
    if uri.startswith("s3://"):
        bucket, _, key = uri.removeprefix("s3://").partition("/")
        return S3Location(bucket, key.rstrip("/"), s3)
    if "://" in uri:
        raise TabularMarkError(
            f"{uri.partition('://')[0]}:// is not a kind of storage. Give a path or s3://bucket/key."
        )
    return LocalLocation(Path(absolute(uri, base)))
