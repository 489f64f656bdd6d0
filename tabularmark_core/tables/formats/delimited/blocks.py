"""Delimited text in runs of whole records."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from tabularmark_core.arrays import Ints
from tabularmark_core.errors import LimitError
from tabularmark_core.tables import limits
from tabularmark_core.tables.formats.delimited.records import Dialect
from tabularmark_core.tables.text import TextFile


@dataclass(frozen=True, repr=False)
class Block:
    offset: int
    data: memoryview  # masked by the dialect
    starts: Ints
    ends: Ints
    has_backslash: bool


def record_blocks(text: TextFile, dialect: Dialect, offset: int, block_size: int) -> Iterator[Block]:
    """From `offset`, where a record starts, to the end."""
    size, reach = text.utf8.stat().st_size, offset
    with text.utf8.open("rb") as file:
        while reach < size:
            reach = min(reach + block_size, size)
            data = dialect.mask(file.read(reach - file.seek(offset)))
            ends = dialect.record_ends(data, final=reach == size)
            if np.diff(ends, prepend=0, append=len(data)).max() > limits.RECORD_BYTES:
                raise LimitError(
                    f"a row after line {text.line_number(offset):,} is over {limits.RECORD_BYTES >> 20} MiB "
                    "long. Look for a quote that is never closed."
                )
            if len(ends):
                yield Block(offset, memoryview(data)[: ends[-1]], np.append(0, ends[:-1]), ends, b"\\" in data)
                offset += int(ends[-1])
