"""Has the Delta library reach S3 as boto3 does. It has a client of its own, which is given what boto3 has found."""

import os
import re
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING

from tabularmark.storage.s3 import S3Location
from tabularmark.storage.s3_client import (
    calling,
    certificates_for,
    region_of,
    session_for,
    signer_for,
    status_of,
    upload_options,
)

if TYPE_CHECKING:
    from mypy_boto3_s3 import S3Client

_one_at_a_time = threading.Lock()


def _may_be_locked(client: "S3Client", bucket: str) -> bool:
    """A bucket with Object Lock takes no upload without a checksum, and some stores take none with this library's."""
    try:
        configuration = client.get_object_lock_configuration(Bucket=bucket).get("ObjectLockConfiguration", {})
    except client.exceptions.ClientError as error:
        return status_of(error) == 403
    return configuration.get("ObjectLockEnabled") == "Enabled"


def _options(location: S3Location) -> dict[str, str]:
    """A role is assumed anew each time, so that each commit has the whole life of its credentials."""
    settings, bucket = location.settings, location.bucket
    with calling(settings, f"reach {location.uri}") as client:
        signer = signer_for(settings, region_of(client, bucket))
        link = signer.generate_presigned_url("get_object", {"Bucket": bucket, "Key": "file"})
        credentials = session_for(settings).get_credentials()
        login = credentials.get_frozen_credentials() if credentials else None
        needs_checksums = _may_be_locked(client, bucket)
    encryption = upload_options(settings)
    options = {
        "aws_access_key_id": login and login.access_key,
        "aws_secret_access_key": login and login.secret_key,
        "aws_session_token": login and login.token,
        "aws_region": signer.meta.region_name,
        "aws_endpoint_url": link.partition("?")[0].removesuffix("/file"),
        "aws_virtual_hosted_style_request": "true",  # which says that the endpoint has the bucket in it
        "aws_allow_http": "true" if link.startswith("http://") else None,
        "aws_checksum_algorithm": "sha256" if needs_checksums else None,
        "aws_server_side_encryption": encryption.get("ServerSideEncryption"),
        "aws_sse_kms_key_id": encryption.get("SSEKMSKeyId"),
    }
    return {name: str(value) for name, value in options.items() if value}


@contextmanager
def logged_in(location: S3Location) -> Iterator[dict[str, str]]:
    """Yields the library's storage options, while it cannot see the AWS_ variables that it would mix into them.

    It has no option for certificates either, only SSL_CERT_FILE. `putenv` leaves `os.environ`, and so boto3, alone.
    """
    options, certificates = _options(location), certificates_for(location.settings)
    hidden = [name for name in os.environ if name.upper().startswith("AWS_")]
    with _one_at_a_time:
        try:
            for name in hidden:
                os.unsetenv(name)
            if certificates:
                os.putenv("SSL_CERT_FILE", certificates)
            yield options
        finally:
            os.unsetenv("SSL_CERT_FILE")
            for name in os.environ.keys() & {*hidden, "SSL_CERT_FILE"}:
                os.putenv(name, os.environ[name])


def cause_of(error: Exception) -> str:
    """Returns the cause and the fix. The library's own message may quote a cell, so only known words are taken."""
    message = str(error)
    if code := re.search(r"<Code>(\w+)</Code>", message) or re.search(r"status code: (\d{3})", message):
        return f"S3 answered {code[1]}. Check the credentials, their rights and the bucket's rules."
    if re.search(r"(?i)certificate|UnknownIssuer", message):
        return "TLS failed. For a private certificate authority, set AWS_CA_BUNDLE."
    if "error sending request" in message:
        return "S3 cannot be reached. Check `s3.endpoint`."
    if failure := re.search(r"\(os error (\d+)\)", message):
        return f"{os.strerror(int(failure[1]))}. Check its folder."
    return f"the library raised {type(error).__name__}. Check that nothing else writes to it."
