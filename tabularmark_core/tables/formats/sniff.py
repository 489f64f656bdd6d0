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

Container = Literal["gzip", "bzip2", "xz", "zip", "tar", "xlsx", "workbook", "parquet", "arrow", "arrows", "text"]

_MAGIC: dict[bytes, Container] = {
    rb"\x1f\x8b": "gzip",
    rb"BZh[1-9]1AY": "bzip2",
    rb"\xfd7zXZ": "xz",
    rb"PK(\x03\x04|\x05\x06)": "zip",
    rb"\xd0\xcf\x11\xe0": "workbook",
    rb"PAR1[\x00-\x1f]": "parquet",
    rb"ARROW1\x00": "arrow",
    rb"\xff\xff\xff\xff": "arrows",
    rb".{257}ustar(\x00|  \x00)": "tar",
}


def container_of(path: Path) -> Container:
    head = next(read_blocks(path, size=512), b"")
    if re.match(rb"\x80[\x02-\x05]|%PDF-", head):
        raise UnreadableError("it is a pickle or a PDF, which are never opened. Save its table as CSV or Parquet.")
    container: Container = next((kind for magic, kind in _MAGIC.items() if re.match(magic, head, re.DOTALL)), "text")
    if container != "zip":
        return container
    with zipfile.ZipFile(path) as archive:
        names = set(archive.namelist())
    if "xl/workbook.xml" in names:
        return "xlsx"
    return "workbook" if "xl/workbook.bin" in names or {"mimetype", "content.xml"} <= names else "zip"


def is_json(text: TextFile) -> bool:
    head = next(read_blocks(text.utf8, text.start, 4096), b"")
    return bool(re.match(rb'\s*(\{\s*["}]|\[\s*[\[{]|\[[^\n]*,[^\n]*\]\s*\n\[)', head)) and not re.match(
        rb"\s*\[[^\[\]{}]*\][,;\t]", head
    )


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
