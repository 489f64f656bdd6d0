"""Finds the tables in an untrusted file, through archives and compression, within the limits."""

import bz2
import gzip
import lzma
import tarfile
import zipfile
import zlib
from collections.abc import Callable, Iterator
from pathlib import Path, PurePosixPath
from typing import IO, Any

from tabularmark_core.errors import LimitError, UnreadableError
from tabularmark_core.tables import limits
from tabularmark_core.tables.base import ReadOptions, Table
from tabularmark_core.tables.formats.columnar import ArrowFile, Parquet
from tabularmark_core.tables.formats.delimited import Delimited
from tabularmark_core.tables.formats.json_tables import JsonDocument, JsonLines, is_json_lines
from tabularmark_core.tables.formats.sniff import container_of, is_json
from tabularmark_core.tables.formats.workbook import read_sheets
from tabularmark_core.tables.text import TextFile, scratch_file

_COMPRESSED: dict[str, Callable[[Path], Any]] = {"gzip": gzip.open, "bzip2": bz2.open, "xz": lzma.open}


def is_clutter(name: str) -> bool:
    """Hidden files, and the markers that archivers, Spark and office programs leave beside tables."""
    path = PurePosixPath(name)
    hidden = any(part.startswith((".", "__MACOSX", "_temporary")) and part != ".." for part in path.parts)
    marker = path.name.startswith(("~$", "_SUCCESS", "_metadata", "_common_metadata", "_committed", "_started"))
    return hidden or marker or name.endswith("_$folder$")


class Unpacker:
    def __init__(self, scratch: Path, packed_bytes: int) -> None:
        self._scratch = scratch
        self._allowed = min(
            limits.UNPACKED_BYTES, max(limits.UNPACKED_FREE_BYTES, packed_bytes * limits.UNPACKED_RATIO)
        )
        self._unpacked = self._members = 0
        self.notes: list[str] = []

    def files(self, path: Path, depth: int = 0) -> Iterator[Path]:
        """The files that are not themselves archives."""
        container = container_of(path)
        if container not in (*_COMPRESSED, "zip", "tar"):
            yield path
            return
        if depth >= limits.NESTING:
            raise LimitError(f"it nests archives over {limits.NESTING} deep. Unpack it and trace the table itself.")
        for stream in self._streams(path, container):
            member = self._extract(stream)
            try:
                yield from self.files(member, depth + 1)
            except LimitError:
                raise
            except (UnreadableError, zipfile.BadZipFile):
                self.notes.append("skipped a packed file that is not a table")

    def _streams(self, path: Path, container: str) -> Iterator[IO[bytes]]:
        if container == "zip":
            with zipfile.ZipFile(path) as archive:
                self._check(sum(entry.file_size for entry in archive.infolist()), len(archive.infolist()))
                entries = [e for e in archive.infolist() if not e.is_dir() and not is_clutter(e.filename)]
                yield from map(archive.open, entries)
        elif container == "tar":
            with tarfile.open(path, "r:") as tar:
                for item in tar:
                    if item.isfile() and not is_clutter(item.name) and (stream := tar.extractfile(item)):
                        yield stream
        else:
            yield _COMPRESSED[container](path)

    def _check(self, size: int, members: int) -> None:
        if self._unpacked + size > self._allowed:
            raise LimitError(f"it unpacks to over {self._allowed >> 20:,} MiB. If it is a real table, unpack it first.")
        if self._members + members > limits.MEMBERS:
            raise LimitError(f"it holds over {limits.MEMBERS:,} files. Unpack it and trace the tables themselves.")

    def _extract(self, stream: IO[bytes]) -> Path:
        target = scratch_file(self._scratch)
        self._members += 1
        with stream, target.open("wb") as file:
            try:
                while block := stream.read1(1 << 20):  # type: ignore[attr-defined]
                    self._unpacked += file.write(block)
                    self._check(0, 0)
            except (EOFError, zlib.error, zipfile.BadZipFile, gzip.BadGzipFile, lzma.LZMAError, tarfile.ReadError):
                self.notes.append("a packed file is damaged or cut off; it was read up to the fault")
        return target

    def tables(self, path: Path) -> Iterator[Table]:
        container = container_of(path)
        if container in ("xlsx", "workbook"):
            if zipfile.is_zipfile(path):
                with zipfile.ZipFile(path) as archive:
                    self._check(sum(entry.file_size for entry in archive.infolist()), 0)
            yield from read_sheets(path, self._scratch, ReadOptions())
        elif container == "parquet":
            yield Parquet(path)
        elif container in ("arrow", "arrows"):
            yield ArrowFile(path, stream=container == "arrows")
        else:
            text = TextFile.open(path, self._scratch, None, strict=False)
            if not is_json(text):
                yield Delimited(text, ReadOptions(), self._scratch, strict=False)
            else:
                yield JsonLines(text, strict=False) if is_json_lines(text) else JsonDocument(text)
