"""A copy as the source's own bytes, with some ranges replaced.

Leaves rows out of a text file and puts rows in, so that every other byte stays.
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


def following(total: Total, old: bytes, write: Callable[[float, str], bytes]) -> Varying:
    return lambda chosen: old if (value := total.value(chosen)) is None else write(*value)


@dataclass(frozen=True, repr=False)
class Splice:
    path: Path
    spans: Ints  # a start and an end for each patch
    replacements: pa.Array
    varying: Sequence[Varying]
    block_size: int = 2 << 20

    @classmethod
    def of(cls, path: Path, patches: Iterable[Patch]) -> "Splice":
        spans, fixed, varying = array("q"), [], []
        for start, end, replacement in patches:
            spans.extend((start, end))
            if isinstance(replacement, bytes):
                fixed.append(replacement)
            else:
                varying.append(replacement)
        return cls(path, np.array(spans, np.int64).reshape(-1, 2), pa.array(fixed, pa.large_binary()), varying)

    @cached_property
    def _order(self) -> Ints:
        """By their starts. What is only put in comes before what is replaced there."""
        return np.asarray(2 * self.spans[:, 0] + (self.spans[:, 1] > self.spans[:, 0]))

    def render(self, chosen: Bools) -> Iterator[bytes]:
        """In blocks of about one size, however many patches there are: small chunks are slow to hash and write."""
        replacements, picked = self.replacements, np.flatnonzero(np.append(chosen, np.ones(len(self.varying), bool)))
        if self.varying:
            own = pa.array([replacement(chosen) for replacement in self.varying], replacements.type)
            replacements = pa.concat_arrays([replacements, own])
        picked = picked[np.argsort(self._order[picked], kind="stable")]
        spans, replacements = self.spans[picked], replacements.take(picked)
        size, first, done = self.path.stat().st_size, 0, 0
        with self.path.open("rb") as file:
            while first < size or done < len(spans):
                last = min(first + self.block_size, size)
                upto = int(np.searchsorted(spans[:, 0], last, "right"))
                last = max(last, int(spans[upto - 1, 1]) if upto else 0)  # no patch is cut in two
                yield _patched(file.read(last - first), spans[done:upto] - first, replacements[done:upto])
                first, done = last, upto


def _patched(block: bytes, spans: Ints, replacements: pa.Array) -> bytes:
    """Arrow joins the pieces. A loop over them would take as long as writing the copy, and hold up other threads."""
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
    """Carry patches made on the UTF-8 form of a file over to its own encoding."""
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
    inner: Template

    def render(self, chosen: Bools) -> Iterator[bytes]:
        return gzipped(self.inner.render(chosen))


def gzipped(chunks: Iterable[bytes]) -> Iterator[bytes]:
    """zlib writes no time or name into the header, so the same marks give the same bytes."""
    packer = zlib.compressobj(wbits=31)
    yield from map(packer.compress, chunks)
    yield packer.flush()


def write_chunks(chunks: Iterable[bytes], path: Path) -> Path:
    with path.open("wb") as file:
        file.writelines(chunks)
    return path


Cells = Sequence[str | None]


class Line(NamedTuple):
    start: int
    end: int  # of its text
    line_break: bytes

    @classmethod
    def of(cls, start: int, record: bytes) -> "Line":
        text = record.rstrip(b"\r\n")
        return cls(start, start + len(text), record[len(text) :])

    @property
    def stop(self) -> int:
        return self.end + len(self.line_break)


def lines_needed(edits: Edits, rows: int) -> set[int]:
    """The rows about which `row_patches` may ask."""
    own = edits.rows[edits.columns < 0].tolist()
    return {0, rows - 1, *own, *(row - 1 for row in own)} if own else set()


def row_patches(
    edits: Edits, rows: int, line_of: Callable[[int], Line], written: Callable[[int, Cells], bytes]
) -> Iterator[Patch]:
    """For the edits of whole rows. `written` spells a row's cells in the manner of the row with that number."""
    if not edits.moves_rows:
        return
    # Where the file ends without a line break, so must every copy. Below this row, each takes the break before it.
    firm, withheld = rows, set(edits.withheld.tolist())
    if not line_of(rows - 1).line_break:
        firm = next((row for row in reversed(range(rows)) if row not in withheld), rows)
    own = edits.where(edits.columns < 0)
    for row, kind, side, text in zip(own.rows.tolist(), own.columns, own.numbers, own.texts, strict=True):
        line = line_of(row)
        if kind == WITHHELD:
            yield (line_of(row - 1).end, line.end, b"") if row > firm else (line.start, line.stop, b"")
            continue
        new, line_break = written(row, json.loads(text)), line.line_break or line_of(0).line_break or b"\n"
        if side < 0:
            yield line.start, line.start, new + line_break
        elif row >= firm or not line.line_break:
            yield line.end, line.end, line_break + new
        else:
            yield line.stop, line.stop, new + line_break
