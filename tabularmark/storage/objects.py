"""What the stores on other machines have in common."""

import io
import math
import os
from collections.abc import Iterable
from http import HTTPStatus
from importlib.util import find_spec
from pathlib import Path, PurePosixPath
from typing import Any

from tabularmark.settings import Access
from tabularmark.storage.base import DeniedError, Entry
from tabularmark_core.errors import RetryableError, TabularMarkError

CONNECT_SECONDS = 10
READ_SECONDS = 60
PIECE_BYTES = 16 << 20  # the size of a piece of an upload, unless the file is vast


def piece_bytes(about_bytes: int, most_pieces: int) -> int:
    """Returns how large the pieces of an upload must be, with room for a file that turns out twice as large."""
    return max(PIECE_BYTES, math.ceil(2 * about_bytes / most_pieces))


def require_extra(module: str, extra: str, uri: str) -> None:
    """Checks that a module of one of our extras is installed. `uri` is what needs it, for the error."""
    try:
        is_there = find_spec(module) is not None
    except ImportError:
        is_there = False
    if not is_there:
        raise TabularMarkError(f"{uri} needs TabularMark's `{extra}` extra. Install it.")


def secret_of(access: Access) -> str | None:
    """Returns what the credentials' variable holds, or the file that it names, less the line end that editors add."""
    if access.credentials is None:
        return None
    value = os.environ.get(access.credentials)
    if not value:
        raise TabularMarkError(f"The variable {access.credentials} is not set. Put the store's credentials in it.")
    is_file = value.startswith("/") and os.path.isfile(value)  # noqa: PTH113
    secret = Path(value).read_text("utf-8-sig") if is_file else value
    return secret.rstrip("\r\n")


def is_transient(status: int) -> bool:
    """Returns whether another try may succeed after an answer with this HTTP status."""
    is_servers_fault = status >= HTTPStatus.INTERNAL_SERVER_ERROR
    return is_servers_fault or status in (HTTPStatus.REQUEST_TIMEOUT, HTTPStatus.TOO_MANY_REQUESTS)


def refusal(action: str, store: str, status: int | None) -> TabularMarkError:
    """Returns the error for an HTTP status, or with None for the lack of an answer. `action` completes "Cannot ..."."""
    if status is None:
        return RetryableError(f"Cannot {action}: {store} cannot be reached.")
    message = f"Cannot {action}: {store} answered {status}."
    if is_transient(status):
        return RetryableError(message)
    error_type = DeniedError if status == HTTPStatus.FORBIDDEN else TabularMarkError
    return error_type(f"{message} Check the address, the credentials and their rights.")


def no_link(uri: str) -> TabularMarkError:
    return TabularMarkError(f"{uri} is not on S3, so it has no link. The buyer takes it from their own store.")


class Stream(io.RawIOBase):
    """Chunks as a file, so that a copy is uploaded while it is made."""

    def __init__(self, chunks: Iterable[bytes]) -> None:
        self._chunks = iter(chunks)
        self._rest = memoryview(b"")  # what is left of the current chunk
        self.size = 0  # how much has been read

    def readable(self) -> bool:
        return True

    def tell(self) -> int:
        return self.size

    def readinto(self, buffer: Any) -> int:
        while not self._rest:
            chunk = next(self._chunks, None)
            if chunk is None:
                return 0
            self._rest = memoryview(chunk)
        size = min(len(buffer), len(self._rest))
        buffer[:size] = self._rest[:size]
        self._rest = self._rest[size:]
        self.size += size
        return size


def buffered(chunks: Iterable[bytes]) -> io.BufferedReader:
    """Returns chunks as a file from which a read gives all that was asked for, until the end."""
    return io.BufferedReader(Stream(chunks))


def without_folder_markers(entries: list[Entry]) -> list[Entry]:
    """Returns the entries that are files.

    Object stores have no folders, so tools stand in objects for them: `a/`, `a_$folder$`, or an empty `a`.
    """
    # With a letter added, `a/` has `a` among its parents.
    folders = {str(folder) for entry in entries for folder in PurePosixPath(entry.name + "_").parents}

    def is_marker(entry: Entry) -> bool:
        name = entry.name.rpartition("/")[2]
        if not name or name.endswith("_$folder$"):
            return True
        return entry.size == 0 and name != "_SUCCESS" and (entry.name in folders or "." not in name)

    return [entry for entry in entries if not is_marker(entry)]
