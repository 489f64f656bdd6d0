"""Objects in Google Cloud Storage."""

import base64
import json
import uuid
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import cache
from http import HTTPStatus
from typing import Any, BinaryIO

from tabularmark.settings import Access
from tabularmark.storage import objects
from tabularmark.storage.base import Entry
from tabularmark_core.errors import TabularMarkError

_STORE = "Google Cloud Storage"
_INCOMPLETE = 308
_MOST_STALLS = 3  # answers in a row that keep nothing, after which the upload starts afresh


@cache
def _client(secret: str | None, endpoint: str | None) -> Any:
    from google.auth.credentials import AnonymousCredentials
    from google.cloud.storage import Client
    from google.oauth2.service_account import Credentials

    try:
        credentials = Credentials.from_service_account_info(json.loads(secret)) if secret else None
    except (ValueError, TypeError, AttributeError):
        raise TabularMarkError(f"The credentials for {_STORE} must be a service account's key, in JSON.") from None
    if endpoint:
        return Client("-", credentials or AnonymousCredentials(), client_options={"api_endpoint": endpoint})
    return Client(None, credentials)


def _patience() -> dict[str, Any]:
    from google.cloud.storage.retry import DEFAULT_RETRY

    seconds = objects.CONNECT_SECONDS
    return {"timeout": (seconds, objects.READ_SECONDS), "retry": DEFAULT_RETRY.with_timeout(seconds)}


def _upload(session: str, stream: BinaryIO) -> int | None:
    """The status with which it fails, if it does.

    The server may keep only a part of a piece, and says how much with a 308. The rest has to be sent again, which
    Google's client cannot do from a stream.
    """
    import google_crc32c
    import requests

    checksum, piece, kept, stalls = google_crc32c.Checksum(), b"", 0, 0
    with requests.Session() as http:
        while stalls < _MOST_STALLS:
            checksum.update(more := stream.read(objects.PIECE_BYTES - len(piece)))
            piece += more
            end, is_last = kept + len(piece), len(piece) < objects.PIECE_BYTES
            headers = {"Content-Range": f"bytes {f'{kept}-{end - 1}' if piece else '*'}/{end if is_last else '*'}"}
            if is_last:
                headers["X-Goog-Hash"] = f"crc32c={base64.b64encode(checksum.digest()).decode()}"
            answer = http.put(session, piece, headers=headers, timeout=_patience()["timeout"], allow_redirects=False)
            if answer.status_code != _INCOMPLETE:
                return None if is_last and answer.status_code in (200, 201) else answer.status_code
            taken = int(answer.headers["Range"].rpartition("-")[2]) + 1 - kept if "Range" in answer.headers else -kept
            if not 0 <= taken <= len(piece):
                break
            piece, kept, stalls = piece[taken:], kept + taken, 0 if taken else stalls + 1
    return HTTPStatus.REQUEST_TIMEOUT


@dataclass(frozen=True)
class GcsLocation:
    bucket: str
    key: str
    access: Access

    @property
    def uri(self) -> str:
        return f"gs://{self.bucket}/{self.key}"

    @property
    def name(self) -> str:
        return self.key.rpartition("/")[2] or self.bucket

    def __truediv__(self, name: str) -> "GcsLocation":
        return replace(self, key=f"{self.key}/{name}" if self.key else name)

    @contextmanager
    def _calling(self, action: str) -> Iterator[Any]:
        """Yields the bucket."""
        objects.require_extra("google.cloud.storage", "gcs", self.uri)
        from google.api_core.exceptions import GoogleAPICallError, RetryError
        from google.auth.exceptions import GoogleAuthError, TransportError
        from google.cloud.storage.exceptions import DataCorruption, InvalidResponse

        action = f"{action} {self.uri}"
        try:
            yield _client(objects.secret_of(self.access), self.access.endpoint).bucket(self.bucket)
        except GoogleAPICallError as error:
            raise objects.refusal(action, _STORE, error.code and int(error.code)) from None
        except InvalidResponse as error:
            raise objects.refusal(action, _STORE, error.response.status_code) from None
        except (RetryError, TransportError, DataCorruption, OSError):
            raise objects.refusal(action, _STORE, None) from None
        except GoogleAuthError:
            raise TabularMarkError(f"Cannot {action}: Google knows no such credentials. Set `credentials`.") from None

    def _listed(self, blob: Any, name: str) -> Entry:
        return Entry(
            replace(self, key=blob.name), name, blob.size, blob.updated.timestamp(), f"{blob.generation}-{blob.crc32c}"
        )

    def beside(self, name: str) -> "GcsLocation":
        return replace(self, key=self.key.removesuffix(self.name) + name)

    def entry(self) -> Entry | None:
        with self._calling("look for") as bucket:
            blob = bucket.get_blob(self.key, **_patience()) if self.key else None
            return blob and self._listed(blob, self.name)

    def entries(self) -> list[Entry]:
        prefix = f"{self.key}/" if self.key else ""
        with self._calling("list") as bucket:
            blobs = sorted(bucket.list_blobs(prefix=prefix, **_patience()), key=lambda blob: blob.name)
        return objects.without_folder_markers([self._listed(blob, blob.name[len(prefix) :]) for blob in blobs])

    def read(self) -> Iterator[bytes]:
        with self._calling("read") as bucket:
            (found := bucket.blob(self.key)).reload(**_patience())
            for start in range(0, found.size, objects.PIECE_BYTES):
                blob = bucket.blob(self.key, generation=found.generation)  # so that all pieces are of one version
                end = min(start + objects.PIECE_BYTES, found.size) - 1
                yield blob.download_as_bytes(start=start, end=end, raw_download=True, checksum=None, **_patience())

    def write(self, chunks: Iterable[bytes], about_bytes: int = 0) -> None:
        """A resumable upload, which becomes an object only when its last piece is there and its checksum agrees."""
        with self._calling("write") as bucket:
            session = bucket.blob(self.key).create_resumable_upload_session(**_patience())
            if status := _upload(session, objects.buffered(chunks)):
                raise objects.refusal(f"write {self.uri}", _STORE, status)

    def remove(self) -> None:
        with self._calling("remove") as bucket:
            bucket.delete_blobs([self.key], on_error=lambda missing: None, **_patience())

    def try_writing(self) -> None:
        """An upload that is only begun takes the same rights, and never shows as a file."""
        with self._calling("write under") as bucket:
            bucket.blob((self / f".check-{uuid.uuid4().hex}").key).create_resumable_upload_session(**_patience())

    def link(self, seconds: int) -> str:
        raise objects.no_link(self.uri)
