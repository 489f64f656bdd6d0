"""Finds the files in an untrusted file, through archives and compression, within the limits.

Everything is unpacked as a stream of blocks of bounded size, so that a bomb is stopped as it grows.
"""

import bz2
import gzip
import lzma
import sys
import tarfile
import zipfile
import zlib
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path, PurePosixPath
from typing import IO, Any

import lz4.frame
import pyarrow as pa

from tabularmark_core.errors import LimitError
from tabularmark_core.tables import limits
from tabularmark_core.tables.confined import text_of_pdf
from tabularmark_core.tables.formats.sniff import Compression, container_of
from tabularmark_core.tables.text import scratch_file

if sys.version_info >= (3, 14):
    from compression import zstd
else:
    from backports import zstd

_BLOCK = 1 << 20
_LARGEST_WINDOW = 30  # bits; zstd --long needs more than is allowed by default
_LARGEST_CLUTTER = 16 << 10  # a larger file is read, whatever it is called

# What a stream raises where it is damaged or cut off.
FAULTS = (EOFError, RuntimeError, zlib.error, gzip.BadGzipFile, lzma.LZMAError, zstd.ZstdError, pa.ArrowInvalid)


def blocks_of(stream: Any) -> Iterator[bytes]:
    """Yields a stream's bytes in blocks, and closes it."""
    with stream:
        while block := stream.read1(_BLOCK):
            yield block


def _zlib(file: IO[bytes]) -> Iterator[bytes]:
    stream = zlib.decompressobj()
    while not stream.eof:
        packed = stream.unconsumed_tail or file.read(_BLOCK)
        block = stream.decompress(packed, _BLOCK)
        if not block and not packed:
            raise EOFError
        yield block


def _hadoop_snappy(file: IO[bytes]) -> Iterator[bytes]:
    """Yields the blocks of Hadoop's framing, in which each follows its size and its packed size."""
    while sizes := file.read(8):
        size = int.from_bytes(sizes[:4], "big")
        packed_size = int.from_bytes(sizes[4:], "big")
        if max(size, packed_size) > limits.RECORD_BYTES:
            raise EOFError
        yield pa.decompress(file.read(packed_size), size, "snappy", asbytes=True) if size else b""


def _zstd(file: IO[bytes]) -> Iterator[bytes]:
    return blocks_of(zstd.open(file, options={zstd.DecompressionParameter.window_log_max: _LARGEST_WINDOW}))


DECOMPRESS: dict[Compression, Callable[[IO[bytes]], Iterator[bytes]]] = {
    "gzip": lambda file: blocks_of(gzip.open(file)),  # noqa: SIM115
    "bzip2": lambda file: blocks_of(bz2.open(file)),  # noqa: SIM115
    "xz": lambda file: blocks_of(lzma.open(file)),  # noqa: SIM115
    "lz4": lambda file: blocks_of(lz4.frame.open(file)),
    "zstd": _zstd,
    "zlib": _zlib,
    "snappy": _hadoop_snappy,
}


def is_clutter(name: str) -> bool:
    """Tells hidden files, and the markers that archivers, Spark and office programs leave beside tables."""
    path = PurePosixPath(name)
    hidden = any(part.startswith((".", "__MACOSX", "_temporary")) and part != ".." for part in path.parts)
    marker = path.name.startswith(("~$", "_SUCCESS", "_metadata", "_common_metadata", "_committed", "_started"))
    return hidden or marker or name.endswith("_$folder$")


def _is_worth_reading(name: str, size: int) -> bool:
    return size > (_LARGEST_CLUTTER if is_clutter(name) else 0)


@dataclass(frozen=True)
class Member:
    """A file, by itself or out of an archive."""

    path: Path
    name: str = ""  # in its archive
    lost: int = 0  # about how many more bytes it had, before it was damaged, cut off or encrypted


class Unpacker:
    """Unpacks the archives of one suspect into `scratch`, and holds them all together to the limits."""

    def __init__(self, scratch: Path, packed_bytes: int) -> None:
        self._scratch = scratch
        self._allowed = min(
            limits.UNPACKED_BYTES, max(limits.UNPACKED_FREE_BYTES, packed_bytes * limits.UNPACKED_RATIO)
        )
        self._unpacked = 0
        self._members = 0

    def members(self, archive: Member, depth: int) -> Iterator[Member] | None:
        """Returns the files in an archive, or None for a file that is none. `depth` counts the archives around it."""
        container = container_of(archive.path)
        if container in ("xlsx", "workbook") and zipfile.is_zipfile(archive.path):
            with zipfile.ZipFile(archive.path) as workbook:
                self._require_room(more_bytes=sum(entry.file_size for entry in workbook.infolist()))
        if container == "pdf":
            text_path, _, _ = self._extract(text_of_pdf(archive.path))
            return iter([Member(text_path, archive.name)])
        if container not in (*DECOMPRESS, "zip", "tar"):
            return None
        if depth >= limits.NESTING:
            raise LimitError(f"it nests archives over {limits.NESTING} deep. Unpack it and trace the table itself.")
        if container == "zip":
            return self._zip_members(archive.path)
        if container == "tar":
            return self._tar_members(archive.path)
        with archive.path.open("rb") as file:
            path, size, is_whole = self._extract(DECOMPRESS[container](file))  # type: ignore[index]
            # The rest would have grown as much as what was read.
            rest = (archive.path.stat().st_size - file.tell()) * max(size / max(file.tell(), 1), 1)
        return iter([Member(path, archive.name, 0 if is_whole else round(rest) + 1)])

    def _zip_members(self, path: Path) -> Iterator[Member]:
        def blocks(entry: zipfile.ZipInfo) -> Iterator[bytes]:
            # As a generator, it opens the entry within `_extract`, which passes over one that is encrypted.
            yield from blocks_of(archive.open(entry))

        with zipfile.ZipFile(path) as archive:
            self._require_room(sum(entry.file_size for entry in archive.infolist()), len(archive.infolist()))
            for entry in archive.infolist():
                if _is_worth_reading(entry.filename, entry.file_size):
                    target, size, is_whole = self._extract(blocks(entry))
                    yield Member(target, entry.filename, 0 if is_whole else max(entry.file_size - size, 1))

    def _tar_members(self, path: Path) -> Iterator[Member]:
        with tarfile.open(path, "r:") as tar:
            for item in tar:
                if item.isfile() and _is_worth_reading(item.name, item.size):
                    target, size, is_whole = self._extract(blocks_of(tar.extractfile(item)))
                    yield Member(target, item.name, 0 if is_whole else item.size - size)

    def _require_room(self, more_bytes: int = 0, more_members: int = 0) -> None:
        if self._unpacked + more_bytes > self._allowed:
            raise LimitError(f"it unpacks to over {self._allowed >> 20:,} MiB. If it is a real table, unpack it first.")
        if self._members + more_members > limits.MEMBERS:
            raise LimitError(f"it holds over {limits.MEMBERS:,} files. Unpack it and trace the tables themselves.")

    def _extract(self, blocks: Iterator[bytes]) -> tuple[Path, int, bool]:
        """Writes the blocks to a new file, up to any fault. Returns its path, its size, and whether it is whole."""
        target = scratch_file(self._scratch)
        before = self._unpacked
        self._members += 1
        with target.open("wb") as file:
            try:
                for block in blocks:
                    self._unpacked += file.write(block)
                    self._require_room()
            except (*FAULTS, zipfile.BadZipFile, tarfile.ReadError, OSError) as error:
                if isinstance(error, OSError) and error.errno:  # the disk's, and not a decompressor's
                    raise
                return target, self._unpacked - before, False
        return target, self._unpacked - before, True
