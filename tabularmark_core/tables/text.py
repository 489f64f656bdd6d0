"""Text files in any encoding, seen as UTF-8.

A file that shows UTF-16 or UTF-32 in its first bytes is in that, and one that is valid UTF-8 is UTF-8. For any other,
chardet chooses among the encodings that its bytes give reason to consider.
"""

import codecs
import re
import tempfile
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from itertools import chain
from pathlib import Path

from tabularmark_core.errors import LimitError, UnreadableError
from tabularmark_core.tables import limits

_BLOCK = 4 << 20
_SMALL_BLOCK = 1 << 18  # stays in the processor's cache, which makes a scan for ASCII quickest
_HEAD_BYTES = 4096
_BOMS = {
    codecs.BOM_UTF32_LE: "utf-32-le",
    codecs.BOM_UTF32_BE: "utf-32-be",
    codecs.BOM_UTF8: "utf-8",
    codecs.BOM_UTF16_LE: "utf-16-le",
    codecs.BOM_UTF16_BE: "utf-16-be",
}
_ZEROS_OF_UTF16 = 1 / 8  # of the first bytes. Each digit, separator or other ASCII character has one zero
_STRAY_ZEROS = 1 / 8  # in the other byte of each pair, as a share of those
# Control characters that text does not have. Hive separates fields, items and keys with the bytes 1, 2 and 3.
_CONTROL_BYTES = frozenset([0, *range(4, 9), *range(14, 26)])
_MOST_CONTROL_BYTES = 1 / 50  # of the first bytes. A file with more is binary

_SAMPLE_BYTES = 200_000  # as many as chardet reads
_WORD = re.compile(rb"[0-9\x40-\xff]+")  # it has all bytes that can be a later one of an East Asian character
_WESTERN = ("cp1252",)
_TURKISH = ("cp1254",)
_CENTRAL_EUROPEAN = ("cp1250", "iso8859-2")
_CYRILLIC = ("cp1251", "koi8-r", "koi8-u", "cp866", "iso8859-5", "mac-cyrillic")
_EAST_ASIAN = ("cp932", "euc_jis_2004", "gb18030", "big5hkscs", "cp949")
_OTHER_SCRIPTS = ("cp1253", "iso8859-7", "cp1255", "cp1256", "cp874")  # Greek twice, Hebrew, Arabic and Thai
_ANY_SCRIPT = (*_WESTERN, *_TURKISH, *_CENTRAL_EUROPEAN, *_CYRILLIC, *_EAST_ASIAN, *_OTHER_SCRIPTS)
# Latin text has a lone accent here and there, where other scripts have runs of bytes outside ASCII.
_START_OF_A_RUN = re.compile(rb"[\x80-\xff](?=[\x80-\xff]{2})")
_MOST_RUNS_IN_LATIN = 1 / 10  # for each byte outside ASCII
# What other Latin words look like when misread as cp1252, and Western ones seldom do.
_MISREAD_TURKISH = re.compile("[a-zA-Z][þÞ]|Ý[a-z]|ý[a-z]*[ýþðç]")  # Ayþe, Ýzmir, Elazýð
_MISREAD_CENTRAL_EUROPEAN = re.compile(
    "[A-Za-z][³¹¿¾±¶][a-z]|[a-z]Ÿ|[A-Z][£¥¯][A-Z]"  # Polish: Wroc³aw, £ódŸ, WROC£AW
    "|[èìùø][áíšž]|[ìùáíšž][èø]"  # Czech and Slovak: Jiøí, Rùžièka
    "|[áéöü][a-z]*õ"  # Hungarian: Gödöllõ
)


def read_blocks(path: Path, start: int = 0, size: int = _BLOCK) -> Iterator[bytes]:
    with path.open("rb") as file:
        file.seek(start)
        while block := file.read(size):
            yield block


def scratch_file(scratch: Path) -> Path:
    """Returns a new path of our own choosing. Nothing that a file says ever becomes part of a path."""
    return Path(tempfile.mkdtemp(dir=scratch)) / "file"


def _decodes(path: Path, encoding: str, may_be_cut: bool = False) -> bool:
    """Checks that a whole file is valid in an encoding. One that `may_be_cut` may end within a character."""
    if encoding == "utf-8" and all(map(bytes.isascii, read_blocks(path, size=_SMALL_BLOCK))):
        return True
    decoder = codecs.getincrementaldecoder(encoding)()
    try:
        for block in read_blocks(path):
            if encoding == "utf-8" and block.isascii():
                block = block[:4]  # enough to show that the block before ended within a character
            decoder.decode(block)
        decoder.decode(b"", not may_be_cut)
    except UnicodeDecodeError:
        return False
    return True


def _words_outside_ascii(path: Path) -> list[bytes]:
    """Returns the first words that have a byte outside ASCII, however far into the file they stand."""
    words: list[bytes] = []
    size = 0
    with path.open("rb") as file:
        while size < _SAMPLE_BYTES:
            block = file.read(_SMALL_BLOCK) + file.readline(limits.RECORD_BYTES)  # so that no character is cut
            if not block:
                break
            if not block.isascii():
                lines = b"\n".join(line for line in block.splitlines() if not line.isascii())
                found = [word for word in _WORD.findall(lines) if not word.isascii()]
                words += found
                size += sum(map(len, found))
    return words


def _likely_encodings(sample: bytes) -> Sequence[str]:
    """Returns the encodings that chardet may choose from.

    Its models are of prose. Left to choose from all, it takes a Western table's few names and signs for Cyrillic or
    Chinese, and offered cp1250, it takes "Muñoz" for "Muńoz".
    """
    outside_ascii = len(sample) - len(sample.decode("ascii", "ignore"))
    if len(_START_OF_A_RUN.findall(sample)) > _MOST_RUNS_IN_LATIN * outside_ascii:
        return _ANY_SCRIPT
    as_western = sample.decode("cp1252", "replace")
    encodings = list(_WESTERN)
    if _MISREAD_TURKISH.search(as_western):
        encodings += _TURKISH
    if _MISREAD_CENTRAL_EUROPEAN.search(as_western):
        encodings += _CENTRAL_EUROPEAN
    return encodings


def _legacy_encoding(path: Path) -> str:
    """Returns an encoding in which the whole file is valid, for a file that is not Unicode."""
    import chardet  # few files need it

    words = _words_outside_ascii(path)
    # chardet scores only the first 16 KB that it is given, so it gets each telling word once, and nothing else.
    guess = chardet.detect(
        b" ".join(dict.fromkeys(words)) + b" ",
        include_encodings=_likely_encodings(b" ".join(words)[:_SAMPLE_BYTES]),
        compat_names=False,
    )
    for encoding in (guess["encoding"], "cp1252"):
        if encoding and _decodes(path, encoding):
            return encoding
    return "latin-1"  # in which every byte is valid


def marked_encoding(head: bytes) -> str | None:
    """Returns the encoding that a file's first bytes show, by a byte-order mark or the zeros of UTF-16.

    The name has the byte order in it, which copies have to keep.
    """
    for bom, encoding in _BOMS.items():
        if head.startswith(bom):
            return encoding
    head = head[:_HEAD_BYTES]
    even_zeros = head[0::2].count(0)
    odd_zeros = head[1::2].count(0)
    fewer, more = sorted([even_zeros, odd_zeros])
    if more > _ZEROS_OF_UTF16 * len(head) and fewer < _STRAY_ZEROS * more:
        return "utf-16-le" if odd_zeros > even_zeros else "utf-16-be"
    return None


def _evident_encoding(path: Path) -> str | None:
    """Returns the encoding that the file's first bytes show, if any. Refuses a binary file."""
    head = next(read_blocks(path, size=_HEAD_BYTES), b"")
    if encoding := marked_encoding(head):
        return encoding
    if sum(byte in _CONTROL_BYTES for byte in head) > _MOST_CONTROL_BYTES * len(head):
        raise UnreadableError(
            "it is not a table in a known format. Save it as CSV, Parquet, JSON Lines or xlsx and try again."
        )
    return None


def is_code_page(encoding: str) -> bool:
    """Says whether a codec's name is of one that is not Unicode, and so has to be guessed or given."""
    return not encoding.startswith("utf-")


def _is_plainly_unicode(path: Path) -> bool:
    """Says whether a file is marked as Unicode, or is valid UTF-8 and more than ASCII."""
    if marked_encoding(next(read_blocks(path, size=_HEAD_BYTES), b"")):
        return True
    return _decodes(path, "utf-8") and not all(map(bytes.isascii, read_blocks(path, size=_SMALL_BLOCK)))


def detect_encoding(path: Path, strict: bool) -> str:
    """Returns the name of a file's codec. Unless it is read `strict`ly, UTF-8 may be cut off within a character."""
    if encoding := _evident_encoding(path):
        return encoding
    if _decodes(path, "utf-8", may_be_cut=not strict):
        return "utf-8"
    return _legacy_encoding(path)


@dataclass(frozen=True)
class TextFile:
    """A text file, and its text in UTF-8 for the readers."""

    path: Path
    encoding: str
    utf8: Path  # the same text in UTF-8, which is `path` itself where possible
    start: int  # where the text begins in `utf8`, after any byte-order mark

    @classmethod
    def open(cls, path: Path, scratch: Path, encoding: str | None, strict: bool) -> "TextFile":
        """Opens a file, and detects its encoding unless one is given. Unless `strict`, bad bytes are replaced.

        A given code page yields to a file that is plainly Unicode, as an export may be after its program is upgraded.
        """
        encoding = codecs.lookup(encoding).name.removesuffix("-sig") if encoding else None
        if encoding and is_code_page(encoding) and _is_plainly_unicode(path):
            encoding = None
        if encoding in (None, "utf-16", "utf-32"):  # these two leave the byte order to the file
            encoding = _evident_encoding(path)
        if encoding in (None, "utf-8") and _decodes(path, "utf-8"):
            encoding = "utf-8"
            utf8 = path
        else:
            encoding = encoding or detect_encoding(path, strict)
            utf8 = _transcode(path, scratch_file(scratch), encoding, strict)
        head = next(read_blocks(utf8, size=12), b"")
        start = 0
        while head.startswith(codecs.BOM_UTF8, start):
            start += len(codecs.BOM_UTF8)
        return cls(path, encoding, utf8, start)

    def lines(self) -> Iterator[str]:
        """Yields the lines, without their ends."""
        with self.utf8.open(encoding="utf-8-sig", errors="replace") as file:
            for line in iter(lambda: file.readline(limits.RECORD_BYTES), ""):
                if len(line) == limits.RECORD_BYTES:
                    raise LimitError(f"a line is over {limits.RECORD_BYTES >> 20} MiB long.")
                yield line.rstrip("\n")

    def in_own_encoding(self, chunks: Iterable[bytes]) -> Iterator[bytes]:
        """Yields chunks of UTF-8 as this file would hold them: in its encoding, after any byte-order mark."""
        for chunk in chain([next(read_blocks(self.utf8, 0, self.start), b"")], chunks):
            yield chunk if self.utf8 == self.path else chunk.decode().encode(self.encoding)

    def line_number(self, offset: int) -> int:
        """Returns the number of the line, from 1, that has this offset into `utf8`."""
        feeds = returns = 0
        for block in read_blocks(self.utf8):
            feeds += block.count(b"\n", 0, offset)
            returns += block.count(b"\r", 0, offset)
            offset -= len(block)
            if offset <= 0:
                break
        return max(feeds, returns) + 1

    def original_offsets(self, offsets: Sequence[int]) -> list[int]:
        """Converts ascending offsets into `utf8` to offsets into `path`."""
        decoder = codecs.getincrementaldecoder("utf-8")()
        result = []
        position = 0
        with self.utf8.open("rb") as file:
            for offset in offsets:
                while left := offset - file.tell():
                    position += len(decoder.decode(file.read(min(left, _BLOCK))).encode(self.encoding))
                result.append(position)
        return result


def _transcode(path: Path, target: Path, encoding: str, strict: bool) -> Path:
    """Writes the text to `target` in UTF-8, and returns that path."""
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
