"""Objects in Google Cloud Storage."""

import base64
import json
import uuid
from collections.abc import Iterable, Iterator, Mapping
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
_INCOMPLETE = 308  # the status of a resumable upload that awaits more bytes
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


def _timeouts() -> dict[str, Any]:
    """Returns the arguments that limit how long a call of Google's client waits and retries."""
    from google.cloud.storage.retry import DEFAULT_RETRY

    seconds = objects.CONNECT_SECONDS
    return {"timeout": (seconds, objects.READ_SECONDS), "retry": DEFAULT_RETRY.with_timeout(seconds)}


def _content_range(start: int, length: int, is_last: bool) -> str:
    """Returns the header for a piece of an upload: "bytes 0-9/*", or "bytes 0-9/10" if it is the last."""
    end = start + length
    span = f"{start}-{end - 1}" if length else "*"
    total = str(end) if is_last else "*"
    return f"bytes {span}/{total}"


def _bytes_kept(headers: Mapping[str, str]) -> int:
    """Returns how much of the whole upload the server has, from the headers of its 308."""
    if "Range" not in headers:
        return 0
    last_byte = int(headers["Range"].rpartition("-")[2])
    return last_byte + 1


def _upload(session: str, stream: BinaryIO) -> int | None:
    """Sends a stream to a resumable upload. Returns the status with which that fails, or None if it succeeds.

    The server may keep only a part of a piece, and says how much with a 308. The rest has to be sent again, which
    Google's client cannot do from a stream.
    """
    import google_crc32c
    import requests

    checksum = google_crc32c.Checksum()
    piece = b""  # read from the stream, and not yet kept by the server
    kept = 0
    stalls = 0
    with requests.Session() as http:
        while stalls < _MOST_STALLS:
            more = stream.read(objects.PIECE_BYTES - len(piece))
            checksum.update(more)
            piece += more
            is_last = len(piece) < objects.PIECE_BYTES
            headers = {"Content-Range": _content_range(kept, len(piece), is_last)}
            if is_last:
                headers["X-Goog-Hash"] = f"crc32c={base64.b64encode(checksum.digest()).decode()}"
            answer = http.put(session, piece, headers=headers, timeout=_timeouts()["timeout"], allow_redirects=False)
            status: int = answer.status_code
            if is_last and status in (HTTPStatus.OK, HTTPStatus.CREATED):
                return None
            if status != _INCOMPLETE:
                return status
            taken = _bytes_kept(answer.headers) - kept
            if not 0 <= taken <= len(piece):
                break
            piece = piece[taken:]
            kept += taken
            stalls = 0 if taken else stalls + 1
    return HTTPStatus.REQUEST_TIMEOUT


@dataclass(frozen=True)
class GcsLocation:
    """A `Location` in a bucket of Google Cloud Storage."""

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
        """Yields the bucket, and turns Google's errors into ours. `action` is a verb, such as "read"."""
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
        version = f"{blob.generation}-{blob.crc32c}"
        return Entry(replace(self, key=blob.name), name, blob.size, blob.updated.timestamp(), version)

    def beside(self, name: str) -> "GcsLocation":
        return replace(self, key=self.key.removesuffix(self.name) + name)

    def entry(self) -> Entry | None:
        with self._calling("look for") as bucket:
            blob = bucket.get_blob(self.key, **_timeouts()) if self.key else None
            return self._listed(blob, self.name) if blob else None

    def entries(self) -> list[Entry]:
        prefix = f"{self.key}/" if self.key else ""
        with self._calling("list") as bucket:
            blobs = sorted(bucket.list_blobs(prefix=prefix, **_timeouts()), key=lambda blob: blob.name)
        return objects.without_folder_markers([self._listed(blob, blob.name[len(prefix) :]) for blob in blobs])

    def read(self) -> Iterator[bytes]:
        with self._calling("read") as bucket:
            found = bucket.blob(self.key)
            found.reload(**_timeouts())
            for start in range(0, found.size, objects.PIECE_BYTES):
                blob = bucket.blob(self.key, generation=found.generation)  # so that all pieces are of one version
                end = min(start + objects.PIECE_BYTES, found.size) - 1
                yield blob.download_as_bytes(start=start, end=end, raw_download=True, checksum=None, **_timeouts())

    def write(self, chunks: Iterable[bytes], about_bytes: int = 0) -> None:
        """Makes a resumable upload, which becomes an object only with its last piece and a checksum that agrees."""
        with self._calling("write") as bucket:
            session = bucket.blob(self.key).create_resumable_upload_session(**_timeouts())
            if status := _upload(session, objects.buffered(chunks)):
                raise objects.refusal(f"write {self.uri}", _STORE, status)

    def remove(self) -> None:
        with self._calling("remove") as bucket:
            bucket.delete_blobs([self.key], on_error=lambda missing: None, **_timeouts())

    def try_writing(self) -> None:
        """Begins an upload and leaves it. That takes the same rights, and never shows as a file."""
        with self._calling("write under") as bucket:
            bucket.blob((self / f".check-{uuid.uuid4().hex}").key).create_resumable_upload_session(**_timeouts())

    def link(self, seconds: int) -> str:
        raise objects.no_link(self.uri)
