"""Makes a copy from the source's own bytes, with some ranges replaced.

Every other byte stays as it is, also where rows are left out of a text file or put in.
"""

import json
import zlib
from array import array
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from tabularmark_core.arrays import Bools, Ints
from tabularmark_core.errors import UnreadableError
from tabularmark_core.tables.base import WITHHELD, Edits, Template, Total
from tabularmark_core.tables.text import TextFile

Varying = Callable[[Bools], bytes]  # a replacement that every copy has, and that depends on its chosen edits
Patch = tuple[int, int, bytes | Varying]  # start, end, replacement. Those that vary come last
Cells = Sequence[str | None]

_GZIP_WINDOW_BITS = 31  # asks zlib for gzip's framing


def varying_total(total: Total, old: bytes, write: Callable[[float, str], bytes]) -> Varying:
    """Returns the replacement for a total's cell. `write` spells a changed total from its number and its text."""

    def replacement(chosen: Bools) -> bytes:
        value = total.value(chosen)
        return old if value is None else write(*value)

    return replacement


@dataclass(frozen=True, repr=False)
class Splice:
    """A file and its patches: one for each edit, which a copy may have, and then those that every copy has."""

    path: Path
    spans: Ints  # (patches, 2): the start and the end of each
    replacements: pa.Array  # for each edit
    varying: Sequence[Varying]
    block_size: int = 2 << 20

    @classmethod
    def of(cls, path: Path, patches: Iterable[Patch]) -> "Splice":
        spans = array("q")
        fixed = []
        varying = []
        for start, end, replacement in patches:
            spans.extend((start, end))
            if isinstance(replacement, bytes):
                fixed.append(replacement)
            else:
                varying.append(replacement)
        return cls(path, np.array(spans, np.int64).reshape(-1, 2), pa.array(fixed, pa.large_binary()), varying)

    @cached_property
    def _sort_keys(self) -> Ints:
        """Keys that order the patches by their starts. What is only put in comes before what is replaced there."""
        starts, ends = self.spans[:, 0], self.spans[:, 1]
        return np.where(ends > starts, 2 * starts + 1, 2 * starts)

    def render(self, chosen: Bools) -> Iterator[bytes]:
        """Yields the file with the chosen edits. `chosen` has the shape (edits,).

        Blocks have about one size, however many patches there are: small chunks are slow to hash and write.
        """
        replacements = self.replacements
        if self.varying:
            varied = pa.array([replacement(chosen) for replacement in self.varying], replacements.type)
            replacements = pa.concat_arrays([replacements, varied])
        picked = np.flatnonzero(np.append(chosen, np.ones(len(self.varying), bool)))
        picked = picked[np.argsort(self._sort_keys[picked], kind="stable")]
        spans = self.spans[picked]
        replacements = replacements.take(picked)
        size = self.path.stat().st_size
        block_start = 0
        first_patch = 0
        with self.path.open("rb") as file:
            while block_start < size or first_patch < len(spans):
                block_end = min(block_start + self.block_size, size)
                next_patch = int(np.searchsorted(spans[:, 0], block_end, "right"))
                if next_patch:
                    block_end = max(block_end, int(spans[next_patch - 1, 1]))  # no patch is cut in two
                in_block = slice(first_patch, next_patch)
                yield _patched(
                    file.read(block_end - block_start), spans[in_block] - block_start, replacements[in_block]
                )
                block_start = block_end
                first_patch = next_patch


def _patched(block: bytes, spans: Ints, replacements: pa.Array) -> bytes:
    """Returns the block with its ascending `spans`, of shape (patches, 2), replaced.

    The spans cut it into pieces that are kept and replaced in turn, and Arrow joins them. A loop over them would take
    as long as writing the copy, and hold up other threads.
    """
    if not len(spans):
        return block
    bounds = pa.py_buffer(np.concatenate([[0], spans.ravel(), [len(block)]]))
    count = 2 * len(spans) + 1
    pieces = pa.Array.from_buffers(pa.large_binary(), count, [None, bounds, pa.py_buffer(block)])
    order = np.arange(count)
    order[1::2] = count + np.arange(len(spans))
    return bytes(pa.concat_arrays([pieces, replacements]).take(order).buffers()[2])


def _encoded(new: bytes | Varying, encoding: str) -> bytes | Varying:
    if isinstance(new, bytes):
        try:
            return new.decode().encode(encoding)
        except UnicodeEncodeError:
            raise UnreadableError(f"a decoy has a letter that {encoding} lacks. Change that decoy.") from None
    return lambda chosen: new(chosen).decode().encode(encoding)


def splice_text(text: TextFile, patches: Iterable[Patch]) -> Splice:
    """Carries patches that were made on the UTF-8 form of a file over to its own encoding."""
    if text.utf8 == text.path:
        return Splice.of(text.path, patches)
    splice = Splice.of(text.path, ((start, end, _encoded(new, text.encoding)) for start, end, new in patches))
    offsets = np.unique(np.append(splice.spans, text.utf8.stat().st_size))
    original = np.array(text.original_offsets(offsets.tolist()))
    if original[-1] != text.path.stat().st_size:
        raise UnreadableError(f"text in {text.encoding} cannot be marked in place. Save the file as UTF-8.")
    return replace(splice, spans=original[np.searchsorted(offsets, splice.spans)])


@dataclass(frozen=True)
class Gzipped:
    """A template whose copies are compressed with gzip."""

    inner: Template

    def render(self, chosen: Bools) -> Iterator[bytes]:
        return gzipped(self.inner.render(chosen))


def gzipped(chunks: Iterable[bytes]) -> Iterator[bytes]:
    """Yields the chunks as gzip. zlib writes no time or name into the header, so the same marks give the same bytes."""
    packer = zlib.compressobj(wbits=_GZIP_WINDOW_BITS)
    yield from map(packer.compress, chunks)
    yield packer.flush()


def write_chunks(chunks: Iterable[bytes], path: Path) -> Path:
    """Writes the chunks to a file, and returns its path."""
    with path.open("wb") as file:
        file.writelines(chunks)
    return path


class Line(NamedTuple):
    """Where a row stands in a text file."""

    start: int
    end: int  # of its text
    line_break: bytes

    @classmethod
    def of(cls, start: int, record: bytes) -> "Line":
        text = record.rstrip(b"\r\n")
        return cls(start, start + len(text), record[len(text) :])

    @property
    def stop(self) -> int:
        """The offset just past its line break."""
        return self.end + len(self.line_break)


def lines_needed(edits: Edits, rows: int) -> set[int]:
    """Returns the rows about which `row_patches` may ask, in a file of so many rows."""
    edited = edits.rows[edits.columns < 0].tolist()
    if not edited:
        return set()
    return {0, rows - 1, *edited, *(row - 1 for row in edited)}


def row_patches(
    edits: Edits, rows: int, line_of: Callable[[int], Line], write_like: Callable[[int, Cells], bytes]
) -> Iterator[Patch]:
    """Yields a patch for each edit that withholds or plants a row, in a file of so many rows.

    `write_like` spells a row's cells in the manner of the row with the given number.
    """
    if not edits.moves_rows:
        return
    # Where the file ends without a line break, so must every copy. So below the last row that no copy withholds, each
    # row goes with the break before it. In any other file, each goes with the break after it.
    last_sure_row = rows
    if not line_of(rows - 1).line_break:
        withheld = set(edits.withheld.tolist())
        last_sure_row = next((row for row in reversed(range(rows)) if row not in withheld), rows)
    moves = edits.where(edits.columns < 0)
    for row, kind, side, text in zip(moves.rows.tolist(), moves.columns, moves.numbers, moves.texts, strict=True):
        line = line_of(row)
        if kind == WITHHELD:
            if row > last_sure_row:
                yield line_of(row - 1).end, line.end, b""
            else:
                yield line.start, line.stop, b""
            continue
        new = write_like(row, json.loads(text))
        line_break = line.line_break or line_of(0).line_break or b"\n"
        if side < 0:  # above the row
            yield line.start, line.start, new + line_break
        elif row >= last_sure_row or not line.line_break:
            yield line.end, line.end, line_break + new
        else:
            yield line.stop, line.stop, new + line_break
