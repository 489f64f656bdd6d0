"""Files in local folders, on S3, SFTP, Google Cloud Storage and Azure, behind one interface."""

from pathlib import Path

from tabularmark.settings import Access, S3Settings, without_secret
from tabularmark.storage.azure import AzureLocation
from tabularmark.storage.base import DeniedError, Entry, Location
from tabularmark.storage.gcs import GcsLocation
from tabularmark.storage.local import LocalLocation
from tabularmark.storage.s3 import S3Location
from tabularmark.storage.sftp import SftpLocation
from tabularmark_core.errors import TabularMarkError

__all__ = ["DeniedError", "Entry", "LocalLocation", "Location", "S3Location", "absolute", "locate"]


def absolute(uri: str, base: Path) -> str:
    """Returns an address that does not depend on the current folder. A relative path starts from `base`."""
    if uri.startswith("sqlite:///"):
        return f"sqlite:///{absolute(uri.removeprefix('sqlite:///'), base)}"
    return without_secret(uri) if "://" in uri else str((base / Path(uri).expanduser()).absolute())


def locate(uri: str, base: Path, s3: S3Settings, access: Access = Access()) -> Location:  # noqa: B008
    """Returns the file or folder at a path or an address. A relative path starts from `base`."""
    if "://" not in uri:
        return LocalLocation(Path(absolute(uri, base)))
    scheme, _, rest = without_secret(uri).partition("://")
    authority, _, key = rest.rstrip("/").partition("/")  # the authority is a bucket, an account or user@host
    container, _, name = key.partition("/")
    if scheme == "s3":
        return S3Location(authority, key, s3)
    if scheme == "gs" and authority:
        return GcsLocation(authority, key, access)
    if scheme == "az" and container:
        return AzureLocation(authority, container, name, access)
    if scheme == "sftp":
        return SftpLocation.of(authority, key, access)
    raise TabularMarkError(
        f"That {scheme}:// address is not a kind of storage. Give a path, s3://bucket/key, gs://bucket/key, "
        "az://account/container/name or sftp://user@host/path. A database needs a `query` (--query)."
    )
