"""Recognises a file by its content, whatever it is called."""

import re
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Literal

from tabularmark_core.errors import LimitError, TabularMarkError, UnreadableError
from tabularmark_core.tables import limits
from tabularmark_core.tables.text import TextFile, read_blocks

Compression = Literal["gzip", "bzip2", "xz", "zstd", "lz4", "zlib", "snappy"]
Container = Literal[
    Compression,
    "zip",
    "tar",
    "xlsx",
    "workbook",
    "parquet",
    "arrow",
    "arrows",
    "orc",
    "avro",
    "stata",
    "sqlite",
    "pdf",
    "text",
]

_MAGIC: dict[bytes, Container] = {
    rb"\x1f\x8b": "gzip",
    rb"BZh[1-9]1AY": "bzip2",
    rb"\xfd7zXZ": "xz",
    rb"\x28\xb5\x2f\xfd|[\x50-\x5f]\x2a\x4d\x18": "zstd",
    rb"\x04\x22\x4d\x18": "lz4",
    rb"\x78[\x9c\xda]|\x78[\x01\x5e].{0,30}[\x80-\xff].{0,30}[\x00\x04-\x08\x0e-\x19]": "zlib",  # Hive's .deflate
    rb"PK(\x03\x04|\x05\x06)": "zip",
    rb"\xd0\xcf\x11\xe0": "workbook",
    rb"PAR1[\x00-\x1f]": "parquet",
    rb"ARROW1\x00": "arrow",
    rb"\xff\xff\xff\xff": "arrows",
    rb"ORC[\x00-\x08\x0b\x0c\x0e-\x1f]|ORC..?[\x00-\x08]": "orc",
    rb"Obj\x01": "avro",
    rb"<stata_dta>|[\x66-\x73][\x01\x02]\x01\x00": "stata",
    rb"SQLite format 3\x00": "sqlite",
    rb"%PDF-": "pdf",
    rb".{257}ustar(\x00|  \x00)": "tar",
}


def _is_hadoop_snappy(head: bytes) -> bool:
    """Checks for Hadoop's framing of Snappy, which has no magic.

    A block's size stands first, and again, seven bits to a byte, where its data begins.
    """
    size = int.from_bytes(head[:4], "big")
    repeated_size = 0
    for place, byte in enumerate(head[8:12]):
        repeated_size |= (byte & 0x7F) << (7 * place)
        is_last_byte = byte < 0x80
        if is_last_byte:
            return size > 0 and repeated_size == size
    return False


def container_of(path: Path) -> Container:
    """Returns the kind of a file, or "text" if it is of no other. "workbook" is any spreadsheet that is not xlsx."""
    head = next(read_blocks(path, size=512), b"")
    if re.match(rb"\x80[\x02-\x05]", head):
        raise UnreadableError("it is a pickle, which is never opened. Save its table as CSV or Parquet.")
    if head.startswith(b"PGDMP"):
        raise UnreadableError("it is in pg_dump's own format. Turn it into SQL with `pg_restore -f dump.sql FILE`.")
    container: Container = next((kind for magic, kind in _MAGIC.items() if re.match(magic, head, re.DOTALL)), "text")
    if container == "text" and _is_hadoop_snappy(head):
        return "snappy"
    if container != "zip":
        return container
    with zipfile.ZipFile(path) as archive:
        names = set(archive.namelist())
    if "xl/workbook.xml" in names:
        return "xlsx"
    return "workbook" if "xl/workbook.bin" in names or {"mimetype", "content.xml"} <= names else "zip"


def is_json(text: TextFile) -> bool:
    """Checks whether a text starts as JSON does, and not as delimited text with a list in its first cell."""
    head = next(read_blocks(text.utf8, text.start, 4096), b"")
    starts_as_json = re.match(rb'\s*(\{\s*["}]|\[\s*[\[{]|\[[^\n]*,[^\n]*\]\s*\n\[)', head)
    starts_with_cell = re.match(rb"\s*\[[^\[\]{}]*\][,;\t]", head)
    return bool(starts_as_json) and not starts_with_cell


@contextmanager
def reading(name: str) -> Iterator[None]:
    """Turns whatever a parser raises into an error that names the file, without the cells that parsers quote."""
    try:
        yield
    except UnreadableError as error:
        if str(error).startswith("Cannot read"):
            raise
        raise type(error)(f"Cannot read {name}: {error}") from None
    except TabularMarkError:
        raise
    except MemoryError:
        raise LimitError(f"Cannot read {name}: it needs over {limits.MEMORY_BYTES >> 30} GiB of memory.") from None
    except Exception as error:
        if isinstance(error, OSError) and error.errno:
            raise
        raise UnreadableError(
            f"Cannot read {name}: it is damaged, cut off or encrypted ({type(error).__name__}). Get a whole copy of it."
        ) from error
