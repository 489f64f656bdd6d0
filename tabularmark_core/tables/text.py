"""Text files in any encoding, seen as UTF-8."""

import codecs
import tempfile
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from itertools import chain
from pathlib import Path

from tabularmark_core.errors import LimitError, UnreadableError
from tabularmark_core.tables import limits

_BLOCK = 4 << 20
_BOMS = {
    codecs.BOM_UTF32_LE: "utf-32-le",
    codecs.BOM_UTF32_BE: "utf-32-be",
    codecs.BOM_UTF8: "utf-8",
    codecs.BOM_UTF16_LE: "utf-16-le",
    codecs.BOM_UTF16_BE: "utf-16-be",
}


def read_blocks(path: Path, start: int = 0, size: int = _BLOCK) -> Iterator[bytes]:
    with path.open("rb") as file:
        file.seek(start)
        while block := file.read(size):
            yield block


def scratch_file(scratch: Path) -> Path:
    """A new path of our own choosing: nothing that a file says ever becomes part of a path."""
    return Path(tempfile.mkdtemp(dir=scratch)) / "file"


def _first_fault(path: Path, encoding: str, final: bool) -> bytes | None:
    """The first block that does not decode."""
    if encoding == "utf-8" and all(map(bytes.isascii, read_blocks(path, size=1 << 18))):
        return None  # the usual case, and quickest in blocks that stay in the processor's cache
    decoder = codecs.getincrementaldecoder(encoding)()
    block = b""
    try:
        for block in read_blocks(path):
            decoder.decode(block[:4] if encoding == "utf-8" and block.isascii() else block)
        decoder.decode(b"", final)
    except UnicodeDecodeError:
        return block
    return None


def _legacy_encoding(path: Path, block: bytes) -> str:
    sample = b"\n".join([line for line in block.splitlines() if not line.isascii()][:500])[:200_000]
    # Western text has a lone accent here and there. Only other scripts give the detector enough to go on.
    runs = sum(a > 127 and b > 127 and c > 127 for a, b, c in zip(sample, sample[1:], sample[2:], strict=False))
    if runs > sum(byte > 127 for byte in sample) / 10:
        from charset_normalizer import from_bytes

        guess = from_bytes(sample, cp_exclusion=["utf_16", "utf_16_be", "utf_16_le", "utf_32", "utf_7"]).best()
        if guess and _first_fault(path, guess.encoding, final=True) is None:
            return guess.encoding
    return "cp1252" if _first_fault(path, "cp1252", final=True) is None else "latin-1"


def marked_encoding(head: bytes) -> str | None:
    """The one that a file's first bytes show, by a byte-order mark or the zeros of UTF-16."""
    for bom, encoding in _BOMS.items():
        if head.startswith(bom):
            return encoding
    even, odd = head[0:4096:2].count(0), head[1:4096:2].count(0)
    if max(even, odd) > len(head[:4096]) / 8 and min(even, odd) < max(even, odd) / 8:
        return "utf-16-le" if odd > even else "utf-16-be"
    return None


def _evident_encoding(path: Path) -> str | None:
    head = next(read_blocks(path, size=4096), b"")
    if encoding := marked_encoding(head):
        return encoding
    # Hive separates fields, items and keys with the bytes 1, 2 and 3.
    if sum(byte == 0 or 4 <= byte < 9 or 14 <= byte < 26 for byte in head) > len(head) / 50:
        raise UnreadableError(
            "it is not a table in a known format. Save it as CSV, Parquet, JSON Lines or xlsx and try again."
        )
    return None


def detect_encoding(path: Path, strict: bool) -> str:
    if encoding := _evident_encoding(path):
        return encoding
    fault = _first_fault(path, "utf-8", final=strict)
    return "utf-8" if fault is None else _legacy_encoding(path, fault)


@dataclass(frozen=True)
class TextFile:
    path: Path
    encoding: str
    utf8: Path  # the same text in UTF-8, which is `path` itself where possible
    start: int  # where the text begins in `utf8`, after any byte-order mark

    @classmethod
    def open(cls, path: Path, scratch: Path, encoding: str | None, strict: bool) -> "TextFile":
        encoding = codecs.lookup(encoding).name.removesuffix("-sig") if encoding else None
        if encoding in (None, "utf-16", "utf-32"):  # these two leave the byte order to the file
            encoding = _evident_encoding(path)
        if encoding in (None, "utf-8") and _first_fault(path, "utf-8", final=True) is None:
            encoding, utf8 = "utf-8", path
        else:
            encoding = encoding or detect_encoding(path, strict)
            utf8 = _transcode(path, scratch_file(scratch), encoding, strict)
        head = next(read_blocks(utf8, size=12), b"")
        start = 0
        while head.startswith(codecs.BOM_UTF8, start):
            start += len(codecs.BOM_UTF8)
        return cls(path, encoding, utf8, start)

    def lines(self) -> Iterator[str]:
        """Without their ends."""
        with self.utf8.open(encoding="utf-8-sig", errors="replace") as file:
            for line in iter(lambda: file.readline(limits.RECORD_BYTES), ""):
                if len(line) == limits.RECORD_BYTES:
                    raise LimitError(f"a line is over {limits.RECORD_BYTES >> 20} MiB long.")
                yield line.rstrip("\n")

    def in_own_encoding(self, chunks: Iterable[bytes]) -> Iterator[bytes]:
        """Text in UTF-8, as this file would hold it: after its byte-order mark, if it has one."""
        for chunk in chain([next(read_blocks(self.utf8, 0, self.start), b"")], chunks):
            yield chunk if self.utf8 == self.path else chunk.decode().encode(self.encoding)

    def line_number(self, offset: int) -> int:
        feeds = returns = 0
        for block in read_blocks(self.utf8):
            feeds, returns = feeds + block.count(b"\n", 0, offset), returns + block.count(b"\r", 0, offset)
            if (offset := offset - len(block)) <= 0:
                break
        return max(feeds, returns) + 1

    def original_offsets(self, offsets: Sequence[int]) -> list[int]:
        """Ascending offsets into `utf8`, as offsets into `path`."""
        decoder = codecs.getincrementaldecoder("utf-8")()
        result, position = [], 0
        with self.utf8.open("rb") as file:
            for offset in offsets:
                while left := offset - file.tell():
                    position += len(decoder.decode(file.read(min(left, _BLOCK))).encode(self.encoding))
                result.append(position)
        return result


def _transcode(path: Path, target: Path, encoding: str, strict: bool) -> Path:
    decoder = codecs.getincrementaldecoder(encoding)("strict" if strict else "replace")
    line = 1
    try:
        with target.open("wb") as file:
            for block in read_blocks(path):
                text = decoder.decode(block)
                line += text.count("\n")
                file.write(text.encode())
            file.write(decoder.decode(b"", final=True).encode())
        return target
    except UnicodeDecodeError as error:
        line += error.object[: error.start].count(b"\n")
    raise UnreadableError(f"line {line:,} is not valid {encoding}. Name the file's encoding in `read.encoding`.")
