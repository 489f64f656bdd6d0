"""Tells a file that is still being written from one that is complete."""

import os
import time
import zipfile
from contextlib import suppress
from pathlib import Path

from tabularmark.storage.base import Entry
from tabularmark.storage.local import LocalLocation
from tabularmark.storage.sftp import SftpLocation

QUIET_SECONDS = 3
_CUT_OFF_SECONDS = 20
_TEMPORARY_SECONDS = 300
_TEMPORARY = (".tmp", ".temp", ".part", ".partial", ".filepart", ".crdownload", ".download", "._copying_")


def has_temporary_name(name: str) -> bool:
    return name.lower().endswith(_TEMPORARY) or name.rpartition("/")[2].startswith((".", "~$"))


def files_being_written() -> set[str]:
    """Those that a visible process holds open for writing. Empty on systems without /proc."""
    paths = set()
    for process in Path("/proc").glob("[0-9]*"):
        with suppress(OSError):
            for link in (process / "fd").iterdir():
                with suppress(OSError, IndexError):
                    target = str(link.readlink())
                    flags = (process / "fdinfo" / link.name).read_text().split("flags:")[1].split()[0]
                    paths |= {target} if int(flags, 8) & (os.O_WRONLY | os.O_RDWR) else set()
    return paths


def _looks_cut_off(path: Path, size: int) -> bool:
    with path.open("rb") as file:
        head = file.read(4)
        file.seek(max(size - 4, 0))
        tail = file.read(4)
    if head.startswith((b"PK", b"PAR1")):
        return tail != b"PAR1" and not zipfile.is_zipfile(path)
    is_text = all(byte in b"\t\r\n" or 32 <= byte < 127 for byte in head)
    return is_text and not tail.endswith((b"\n", b"\r", b"]", b"}"))


def is_settled(entry: Entry, being_written: set[str]) -> bool:
    """A doubtful file waits longer, but never for ever. An object in a cloud is whole from the moment it is listed."""
    if not isinstance(entry.location, LocalLocation):
        age = time.time() - entry.modified
        if has_temporary_name(entry.name):
            return age > _TEMPORARY_SECONDS
        if isinstance(entry.location, SftpLocation):  # it grows in place, and by a clock that may be ahead of ours
            return abs(age) > _CUT_OFF_SECONDS
        return entry.size > 0 or age > _TEMPORARY_SECONDS  # it may mark a folder whose files are yet to come
    path = entry.location.path
    try:
        quiet = abs(time.time() - path.stat().st_ctime)
    except OSError:
        return False
    if has_temporary_name(entry.name) or str(path.resolve()) in being_written:
        return quiet > _TEMPORARY_SECONDS
    with suppress(OSError):  # a file that cannot be opened goes on, to fail where that is reported
        if QUIET_SECONDS < quiet < _CUT_OFF_SECONDS and _looks_cut_off(path, entry.size):
            return False
    return quiet > QUIET_SECONDS
