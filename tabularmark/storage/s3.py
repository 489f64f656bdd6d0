"""Objects on S3, or on any server that speaks its protocol. boto3 is slow to import, so it loads on first use."""

import io
import threading
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import cache
from typing import TYPE_CHECKING, Any

from tabularmark.settings import S3Settings
from tabularmark.storage.base import Entry
from tabularmark_core.errors import RetryableError, TabularMarkError

if TYPE_CHECKING:
    from mypy_boto3_s3 import S3Client

_PART_BYTES = 16 << 20
_creating = threading.Lock()


@cache
def _client(settings: S3Settings) -> "S3Client":
    import boto3
    from botocore.config import Config

    config = Config(
        signature_version="s3v4",
        retries={"mode": "standard", "total_max_attempts": 3},
        connect_timeout=10,
        max_pool_connections=128,
    )
    with _creating:
        session = boto3.Session(profile_name=settings.profile, region_name=settings.region)
        return session.client("s3", endpoint_url=settings.endpoint, config=config)


class _Stream(io.RawIOBase):
    """Chunks as a file, so that a copy is uploaded while it is made."""

    def __init__(self, chunks: Iterable[bytes]) -> None:
        self._chunks, self._rest = iter(chunks), memoryview(b"")

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        while not self._rest:
            if (chunk := next(self._chunks, None)) is None:
                return 0
            self._rest = memoryview(chunk)
        size = min(len(buffer), len(self._rest))
        buffer[:size], self._rest = self._rest[:size], self._rest[size:]
        return size


@dataclass(frozen=True)
class S3Location:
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

    @contextmanager
    def _calling(self, action: str) -> Iterator["S3Client"]:
        from botocore import exceptions

        try:
            yield _client(self.settings)
        except exceptions.ClientError as error:
            status = error.response.get("ResponseMetadata", {}).get("HTTPStatusCode", 500)
            message = f"Cannot {action} {self.uri}: S3 answered {error.response.get('Error', {}).get('Code', status)}."
            if status >= 500 or status in (408, 429):
                raise RetryableError(message) from None
            raise TabularMarkError(f"{message} Check the bucket's name, the credentials and their rights.") from None
        except (exceptions.ConnectionError, exceptions.HTTPClientError, exceptions.IncompleteReadError):
            raise RetryableError(f"Cannot {action} {self.uri}: S3 cannot be reached. Check `s3.endpoint`.") from None
        except exceptions.BotoCoreError as error:
            raise TabularMarkError(
                f"Cannot {action} {self.uri}: {error}. Check the AWS credentials and `s3`."
            ) from None

    def entry(self) -> Entry | None:
        if not self.key:
            return None
        with self._calling("look for") as client:
            try:
                head = client.head_object(Bucket=self.bucket, Key=self.key)
            except client.exceptions.ClientError as error:
                if error.response["ResponseMetadata"]["HTTPStatusCode"] == 404:
                    return None
                raise
        if head.get("ContentType") in ("httpd/unix-directory", "application/x-directory"):
            return None
        return Entry(self, self.name, head["ContentLength"], head["LastModified"].timestamp(), head["ETag"])

    def entries(self) -> list[Entry]:
        prefix = f"{self.key}/" if self.key else ""
        with self._calling("list") as client:
            pages = client.get_paginator("list_objects_v2").paginate(Bucket=self.bucket, Prefix=prefix)
            items = [item for page in pages for item in page.get("Contents", []) if not item["Key"].endswith("/")]
        return [
            Entry(
                replace(self, key=i["Key"]),
                i["Key"][len(prefix) :],
                i["Size"],
                i["LastModified"].timestamp(),
                i["ETag"],
            )
            for i in sorted(items, key=lambda item: item["Key"])
        ]

    def read(self) -> Iterator[bytes]:
        with self._calling("read") as client:
            yield from client.get_object(Bucket=self.bucket, Key=self.key)["Body"].iter_chunks(1 << 20)

    def write(self, chunks: Iterable[bytes]) -> None:
        from boto3.s3.transfer import TransferConfig

        encryption = self.settings.encryption or (self.settings.kms_key and "aws:kms")
        extra = {"ServerSideEncryption": encryption, "SSEKMSKeyId": self.settings.kms_key}
        config = TransferConfig(multipart_threshold=_PART_BYTES, multipart_chunksize=_PART_BYTES, max_concurrency=3)
        config.max_in_memory_upload_chunks = 3
        with self._calling("write") as client:
            stream = io.BufferedReader(_Stream(chunks))
            client.upload_fileobj(stream, self.bucket, self.key, {k: v for k, v in extra.items() if v}, Config=config)

    def link(self, seconds: int) -> str:
        with self._calling("sign a link to") as client:
            return client.generate_presigned_url("get_object", {"Bucket": self.bucket, "Key": self.key}, seconds)
