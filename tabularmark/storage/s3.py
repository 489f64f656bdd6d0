"""Objects on S3, or on any server that speaks its protocol.

A bucket with versioning keeps what is removed from it, behind a delete marker. `erase_old_versions` erases that too.
"""

import io
import uuid
from collections import defaultdict
from collections.abc import Iterable, Iterator
from contextlib import AbstractContextManager, suppress
from dataclasses import dataclass, replace
from http import HTTPStatus
from typing import TYPE_CHECKING, Any

from tabularmark.settings import S3Settings
from tabularmark.storage import objects
from tabularmark.storage.base import DeniedError, Entry, Location
from tabularmark.storage.s3_client import calling, region_of, signer_for, status_of, upload_options
from tabularmark_core.errors import RetryableError

if TYPE_CHECKING:
    from mypy_boto3_s3 import S3Client
    from mypy_boto3_s3.type_defs import ObjectTypeDef

_MOST_PARTS = 10_000  # S3's limit for one upload
_FOLDER_TYPES = ("httpd/unix-directory", "application/x-directory")  # content types of objects that stand for folders
_REFUSALS = (400, 403, 405, 409, 501)  # statuses for a lack of rights, a lock, or a store that knows no versions


@dataclass(frozen=True)
class S3Location:
    """A `Location` in a bucket of S3."""

    bucket: str
    key: str
    settings: S3Settings

    @property
    def uri(self) -> str:
        return f"s3://{self.bucket}/{self.key}"

    @property
    def name(self) -> str:
        return self.key.rpartition("/")[2] or self.bucket

    def __truediv__(self, name: str) -> "S3Location":
        return replace(self, key=f"{self.key}/{name}" if self.key else name)

    def _calling(self, action: str) -> AbstractContextManager["S3Client"]:
        return calling(self.settings, f"{action} {self.uri}")

    def _listed(self, item: "ObjectTypeDef", name: str) -> Entry:
        location = replace(self, key=item["Key"])
        return Entry(location, name, item["Size"], item["LastModified"].timestamp(), item["ETag"])

    def _first_under(self, prefix: str) -> "ObjectTypeDef | None":
        """Returns the first object whose key starts with `prefix`, if there is any."""
        with self._calling("list") as client:
            items = client.list_objects_v2(Bucket=self.bucket, Prefix=prefix, MaxKeys=1).get("Contents", [])
        return items[0] if items else None

    def _head(self) -> Entry | None:
        with self._calling("look for") as client:
            try:
                head = client.head_object(Bucket=self.bucket, Key=self.key)
            except client.exceptions.ClientError as error:
                if status_of(error) == HTTPStatus.NOT_FOUND:
                    return None
                raise
        if head.get("ContentType", "").startswith(_FOLDER_TYPES):
            return None
        return Entry(self, self.name, head["ContentLength"], head["LastModified"].timestamp(), head["ETag"])

    def _object(self) -> Entry | None:
        """Returns the object with this very key, by HEAD or else from a listing.

        HEAD is denied without the right to read, and for a missing key unless all the bucket may be listed.
        """
        with suppress(DeniedError):
            return self._head()
        try:
            item = self._first_under(self.key)
        except DeniedError:
            self._first_under(f"{self.key}/")  # a right to list only `key/*` makes this a folder
            return None
        return self._listed(item, self.name) if item and item["Key"] == self.key else None

    def beside(self, name: str) -> "S3Location":
        return replace(self, key=self.key.removesuffix(self.name) + name)

    def entry(self) -> Entry | None:
        entry = self._object() if self.key else None
        if entry and entry.size == 0:  # an empty object with others under it stands for their folder
            with suppress(DeniedError):
                return None if self._first_under(f"{self.key}/") else entry
        return entry

    def entries(self) -> list[Entry]:
        prefix = f"{self.key}/" if self.key else ""
        with self._calling("list") as client:
            pages = client.get_paginator("list_objects_v2").paginate(Bucket=self.bucket, Prefix=prefix)
            items = [item for page in pages for item in page.get("Contents", [])]
        items.sort(key=lambda item: item["Key"])
        return objects.without_folder_markers([self._listed(item, item["Key"][len(prefix) :]) for item in items])

    def read(self) -> Iterator[bytes]:
        with self._calling("read") as client:
            yield from client.get_object(Bucket=self.bucket, Key=self.key)["Body"].iter_chunks(1 << 20)

    def write(self, chunks: Iterable[bytes], about_bytes: int = 0) -> None:
        from boto3.s3.transfer import TransferConfig

        config = TransferConfig(
            multipart_threshold=objects.PIECE_BYTES,
            multipart_chunksize=objects.piece_bytes(about_bytes, _MOST_PARTS),
            max_concurrency=3,
            preferred_transfer_client="classic",  # the other one does not go through our client
        )
        config.max_in_memory_upload_chunks = 3
        stream = objects.Stream(chunks)
        options = upload_options(self.settings)
        with self._calling("write") as client:
            client.upload_fileobj(io.BufferedReader(stream), self.bucket, self.key, options, Config=config)
        # Where it may not be looked at, or its owner has taken it already, the store's check of the MD5 has to do.
        with suppress(DeniedError):
            stored = self._object()
            if stored and stored.size != stream.size:
                raise RetryableError(f"Cannot write {self.uri}: S3 does not hold the {stream.size:,} bytes sent to it.")

    def remove(self) -> None:
        with self._calling("remove") as client:
            client.delete_object(Bucket=self.bucket, Key=self.key)

    def try_writing(self) -> None:
        """Begins an upload and gives it up. That takes the same rights, and never shows as a file."""
        upload: dict[str, Any] = {"Bucket": self.bucket, "Key": (self / f".check-{uuid.uuid4().hex}").key}
        with self._calling("write under") as client:
            upload["UploadId"] = client.create_multipart_upload(**upload, **upload_options(self.settings))["UploadId"]
            try:
                client.upload_part(**upload, PartNumber=1, Body=b"x")
            finally:
                with self._calling("abort an upload under"):
                    client.abort_multipart_upload(**upload)

    def link(self, seconds: int) -> str:
        with self._calling("sign a link to") as client:
            signer = signer_for(self.settings, region_of(client, self.bucket))
            return signer.generate_presigned_url("get_object", {"Bucket": self.bucket, "Key": self.key}, seconds)


def _erase(client: "S3Client", bucket: str, key: str, versions: list[str]) -> bool:
    """Erases these versions of a key in order. Returns False at the first that must stay.

    The markers come last, as a version would show again without them.
    """
    try:
        for version in versions:
            client.delete_object(Bucket=bucket, Key=key, VersionId=version)
    except client.exceptions.ClientError as error:
        if status_of(error) in _REFUSALS:
            return False
        raise
    return True


def _old_versions(client: "S3Client", location: S3Location) -> dict[str, list[str]]:
    """Returns, by key, the versions that are not current, and after them the delete markers."""
    old = defaultdict[str, list[str]](list)
    markers = defaultdict[str, list[str]](list)
    for page in client.get_paginator("list_object_versions").paginate(Bucket=location.bucket, Prefix=location.key):
        for version in page.get("Versions", ()):
            if not version["IsLatest"]:
                old[version["Key"]].append(version["VersionId"])
        for marker in page.get("DeleteMarkers", ()):
            markers[marker["Key"]].append(marker["VersionId"])
    # The prefix `sales` also lists `sales-2024`, which is neither this file nor under this folder.
    keys = [key for key in {*old, *markers} if f"{key}/".startswith(f"{location.key}/")]
    return {key: old[key] + markers[key] for key in keys}


def erase_old_versions(location: Location) -> bool:
    """Erases what S3 keeps of the removed and replaced files at or under a location. Returns False if any stays."""
    if not isinstance(location, S3Location):
        return True
    with calling(location.settings, f"erase the old versions of {location.uri}") as client:
        try:
            versions = _old_versions(client, location)
        except client.exceptions.ClientError as error:
            if status_of(error) not in _REFUSALS:
                raise
            # Removing a file that is not there takes no further right, and its answer tells of versioning.
            return not client.delete_object(Bucket=location.bucket, Key=(location / ".check").key).get("DeleteMarker")
        erased = [_erase(client, location.bucket, key, versions[key]) for key in versions]
    return all(erased)


def versions_remain(location: Location) -> str:
    """Returns the sentences for a location of which `erase_old_versions` has left some."""
    return (
        f"The bucket keeps old versions of {location.uri}, which can still be read. They are locked, or we lack "
        "s3:ListBucketVersions or s3:DeleteObjectVersion. Its owner can erase them."
    )
