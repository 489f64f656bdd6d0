"""Reads a suspect: any file, from anywhere."""

import os
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import cache, partial
from pathlib import Path

from tabularmark_core.errors import LimitError, UnreadableError
from tabularmark_core.tables import limits
from tabularmark_core.tables.cells.grid import Grid
from tabularmark_core.tables.confined import run_confined
from tabularmark_core.tables.decode import Suspect, decode, reason_of
from tabularmark_core.tables.formats.sniff import container_of, reading
from tabularmark_core.tables.suspect_formats.text_kinds import head_of, text_kind
from tabularmark_core.tables.suspect_formats.tokens import Tokens

_IN_MEMORY = 256 << 20  # bytes of cells; the rest wait on disk
_STRAY_LINES = 0.01  # of a file. Titles and footers take less, and are not worth a second reading
_FEW_COLUMNS = 3  # with no more, a separator may be chance, and a line no row


def read_suspect(paths: Sequence[Path], name: str, scratch: Path, caseless: bool = False) -> Suspect:
    """The tables in a file, or in the files of a folder. They live in `scratch`."""
    size = sum(path.stat().st_size for path in paths)
    if size > limits.FILE_BYTES:
        raise LimitError(f"Cannot read {name}: it is over {limits.FILE_BYTES >> 30} GiB. Trace a part of it.")
    with reading(name):
        harmless = len(paths) == 1 and _is_plain_delimited(paths[0])

    @cache
    def read(tokens: Tokens | None, caseless: bool) -> Suspect:
        if harmless:
            return decode(paths, name, scratch, _IN_MEMORY, caseless, tokens)
        return _decode_confined(paths, name, scratch, size, {"caseless": caseless, "tokens": tokens})

    @cache
    def as_tokens(tokens: Tokens) -> Suspect | None:
        with suppress(UnreadableError):
            return read(tokens, caseless).with_caseless(partial(read, tokens, True))
        return None

    try:
        suspect = read(None, caseless).with_caseless(partial(read, None, True))
    except UnreadableError as error:
        if isinstance(error, LimitError) or not (found := as_tokens("lines and cells")):
            raise
        return replace(found, notes=[f"only its tokens were read, as {reason_of(error, name)}"], unread=1)
    is_sure = suspect.unread < _STRAY_LINES and all(len(table.names) > _FEW_COLUMNS for table in suspect.tables)
    if suspect.has_compound_cells or suspect.unread >= _STRAY_LINES:
        return replace(suspect, as_tokens=partial(as_tokens, "cells" if is_sure else "lines and cells"))
    return suspect


def _is_plain_delimited(path: Path) -> bool:
    """Such a file cannot expand, and is read a block at a time, so it needs no process of its own."""
    return container_of(path) == "text" and text_kind(head_of(path)) == "delimited"


def _decode_confined(paths: Sequence[Path], name: str, scratch: Path, size: int, how: Mapping[str, object]) -> Suspect:
    seconds = limits.SECONDS + limits.SECONDS_PER_MEGABYTE * size / 1e6
    request = {"paths": [str(path) for path in paths], "name": name, "scratch": str(scratch), **how}
    with reading(name):
        if (answer := run_confined("tabularmark_core.tables.decode", request, seconds)) is None:
            raise LimitError(
                f"it is damaged or needs over {limits.MEMORY_BYTES >> 30} GiB of memory. "
                "If it is a real table, save it as CSV."
            )
    if "errno" in answer:
        raise OSError(answer["errno"], os.strerror(answer["errno"]))
    if "error" in answer:
        raise (LimitError if answer["limit"] else UnreadableError)(answer["error"])
    tables = [
        Grid(table["names"], table["rows"], list(map(Path, table["pieces"])), stacked=table["stacked"])
        for table in answer["tables"]
    ]
    return Suspect(tables, answer["notes"], answer["unread"], name, answer["has_compound_cells"], answer["texts"])
