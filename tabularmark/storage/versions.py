"""A bucket with versioning keeps what is removed from it, behind a delete marker."""

from collections import defaultdict
from typing import TYPE_CHECKING

from tabularmark.storage.base import Location
from tabularmark.storage.s3 import S3Location
from tabularmark.storage.s3_client import calling, status_of

if TYPE_CHECKING:
    from mypy_boto3_s3 import S3Client

_REFUSALS = (400, 403, 405, 409, 501)  # a lack of rights, a lock, or a store that knows no versions


def _erase(client: "S3Client", bucket: str, key: str, versions: list[str]) -> bool:
    """Stops at the first that must stay. The markers come last, as a version would show again without them."""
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
    old, markers = defaultdict[str, list[str]](list), defaultdict[str, list[str]](list)
    for page in client.get_paginator("list_object_versions").paginate(Bucket=location.bucket, Prefix=location.key):
        for version in page.get("Versions", ()):
            if not version["IsLatest"]:
                old[version["Key"]].append(version["VersionId"])
        for marker in page.get("DeleteMarkers", ()):
            markers[marker["Key"]].append(marker["VersionId"])
    ours = [key for key in {*old, *markers} if f"{key}/".startswith(f"{location.key}/")]
    return {key: old[key] + markers[key] for key in ours}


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
