"""boto3, set up to work on any store that speaks S3's protocol. It is slow to import, so it loads on first use."""

import base64
import hashlib
import os
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import cache
from http import HTTPStatus
from typing import TYPE_CHECKING, Any, Literal

from tabularmark.settings import S3Settings
from tabularmark.storage.base import DeniedError
from tabularmark.storage.objects import is_transient
from tabularmark_core.errors import RetryableError, TabularMarkError

if TYPE_CHECKING:
    from boto3 import Session
    from botocore.exceptions import ClientError
    from mypy_boto3_s3 import S3Client

ROLE_SECONDS = 3600  # the longest that every role allows

# S3 gives these the status 400 or 409, though another try may well succeed.
_TRANSIENT_CODES = {"RequestTimeout", "BadDigest", "IncompleteBody", "XAmzContentSHA256Mismatch", "OperationAborted"}

_creating = threading.Lock()
_buckets_seen: set[tuple[S3Settings, str]] = set()


def _add_md5(params: dict[str, Any], **_: object) -> None:
    """Adds the body's MD5 to a request, as that is the one checksum that every store verifies.

    A bucket with Object Lock takes no upload without one.
    """
    body = params["body"]
    digest = hashlib.md5(usedforsecurity=False)
    start = body.tell()
    while block := body.read(1 << 20):
        digest.update(block)
    body.seek(start)
    params["headers"]["Content-MD5"] = base64.b64encode(digest.digest()).decode()


def _in_role(session: "Session", settings: S3Settings) -> "Session":
    """Returns a session in the role that the settings name.

    botocore assumes the role on first use, and again before its credentials expire, however long a release is.
    """
    import boto3
    from botocore import credentials
    from botocore.exceptions import NoCredentialsError
    from botocore.session import get_session

    source_credentials = session.get_credentials()
    if source_credentials is None:
        raise NoCredentialsError
    terms: dict[str, Any] = {"RoleSessionName": "tabularmark", "DurationSeconds": ROLE_SECONDS}
    if settings.external_id:
        terms["ExternalId"] = settings.external_id
    fetcher = credentials.AssumeRoleCredentialFetcher(session.client, source_credentials, str(settings.role), terms)

    class AssumedRole(credentials.CredentialProvider):
        def load(self) -> Any:
            return credentials.DeferredRefreshableCredentials(fetcher.fetch_credentials, "assume-role")

    role_session = get_session()
    role_session.register_component("credential_provider", credentials.CredentialResolver([AssumedRole()]))
    return boto3.Session(botocore_session=role_session, region_name=session.region_name, profile_name=settings.profile)


def session_for(settings: S3Settings) -> "Session":
    import boto3

    session = boto3.Session(profile_name=settings.profile, region_name=settings.region)
    return _in_role(session, settings) if settings.role else session


def certificates_for(settings: S3Settings) -> str | None:
    """Returns the file of certificate authorities that boto3 trusts in place of its own."""
    from botocore.session import Session

    bundle: str | None = Session(profile=settings.profile).get_config_variable("ca_bundle")
    return bundle or os.environ.get("REQUESTS_CA_BUNDLE")


@cache
def client_for(settings: S3Settings, addressing: Literal["virtual"] | None = None) -> "S3Client":
    """Returns the one client for these settings, which threads share."""
    from botocore.config import Config

    config = Config(
        signature_version="s3v4",
        retries={"mode": "standard", "total_max_attempts": 3},
        connect_timeout=10,
        max_pool_connections=128,
        # Many stores refuse boto3's own checksums, and some store their framing as part of the file.
        request_checksum_calculation="when_required",
        response_checksum_validation="when_required",
        s3={"addressing_style": addressing} if addressing else None,
    )
    with _creating:
        client = session_for(settings).client("s3", endpoint_url=settings.endpoint, config=config)
    for operation in ("PutObject", "UploadPart"):
        client.meta.events.register(f"before-call.s3.{operation}", _add_md5)
    return client


def status_of(error: "ClientError") -> int:
    """Returns an error's HTTP status. One without any counts as a fault of the server."""
    return error.response.get("ResponseMetadata", {}).get("HTTPStatusCode", 500)


@contextmanager
def calling(settings: S3Settings, action: str) -> Iterator["S3Client"]:
    """Yields a client, and turns boto3's errors into ours. `action` completes "Cannot ..." in those."""
    from botocore import exceptions

    try:
        yield client_for(settings)
    except exceptions.ClientError as error:
        status = status_of(error)
        code = error.response.get("Error", {}).get("Code", status)
        message = f"Cannot {action}: S3 answered {code}."
        if is_transient(status) or code in _TRANSIENT_CODES:
            raise RetryableError(message) from None
        if error.operation_name == "AssumeRole":
            raise TabularMarkError(
                f"Cannot {action}: assuming {settings.role} failed with {code}. Check its trust policy and external id."
            ) from None
        error_type = DeniedError if status == HTTPStatus.FORBIDDEN else TabularMarkError
        raise error_type(f"{message} Check the bucket's name, the credentials and their rights.") from None
    except exceptions.SSLError:
        raise RetryableError(
            f"Cannot {action}: TLS failed. For a private certificate authority, set AWS_CA_BUNDLE."
        ) from None
    except (exceptions.ConnectionError, exceptions.HTTPClientError, exceptions.IncompleteReadError):
        raise RetryableError(f"Cannot {action}: S3 cannot be reached. Check `s3.endpoint`.") from None
    except exceptions.BotoCoreError as error:
        raise TabularMarkError(f"Cannot {action}: {error}. Check the AWS credentials and `s3`.") from None


def _encryption(settings: S3Settings) -> dict[str, Any]:
    if settings.kms_key and settings.encryption == "AES256":
        raise TabularMarkError(
            "`s3.kms_key` is set with `s3.encryption: AES256`, which S3 refuses. Remove one, or use aws:kms."
        )
    if settings.kms_key:
        return {"ServerSideEncryption": "aws:kms", "SSEKMSKeyId": settings.kms_key}
    return {"ServerSideEncryption": settings.encryption} if settings.encryption else {}


def upload_options(settings: S3Settings) -> dict[str, Any]:
    """Returns boto3's arguments for the encryption and the ACL of an upload."""
    options = _encryption(settings)
    if settings.acl:
        options["ACL"] = settings.acl
    return options


def has_bucket(settings: S3Settings, bucket: str) -> bool:
    """Returns whether a bucket exists.

    A server says 404 of a bucket that it lacks, and 403 of one that is there and may not be listed.
    """
    if (settings, bucket) not in _buckets_seen:
        with suppress(DeniedError), calling(settings, f"look for s3://{bucket}") as client:
            try:
                client.head_bucket(Bucket=bucket)
            except client.exceptions.ClientError as error:
                if status_of(error) == HTTPStatus.NOT_FOUND and error.operation_name == "HeadBucket":
                    return False
                raise
        _buckets_seen.add((settings, bucket))
    return True


def region_of(client: "S3Client", bucket: str) -> str | None:
    """Returns a bucket's region, which S3 names even to a caller who has no right to ask."""
    try:
        headers = client.head_bucket(Bucket=bucket)["ResponseMetadata"]["HTTPHeaders"]
    except client.exceptions.ClientError as error:
        headers = error.response["ResponseMetadata"]["HTTPHeaders"]
    return headers.get("x-amz-bucket-region")


def signer_for(settings: S3Settings, region: str | None) -> "S3Client":
    """Returns a client that signs links for this region.

    A client follows a redirect to the bucket's region, but a link cannot: it has to be signed for that region.
    """
    settings = settings.model_copy(update={"region": region or settings.region})
    # Left to itself, boto3 signs links to Amazon's global host, which does not serve the newer regions.
    on_amazon = client_for(settings).meta.endpoint_url.endswith(".amazonaws.com")
    return client_for(settings, "virtual" if on_amazon else None)
