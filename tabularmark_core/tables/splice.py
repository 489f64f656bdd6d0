"""A copy as the source's own bytes, with some ranges replaced."""

import zlib
from collections import deque
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from tabularmark_core.arrays import Bools
from tabularmark_core.errors import UnreadableError
from tabularmark_core.tables.base import Template
from tabularmark_core.tables.text import TextFile, read_blocks

Patch = tuple[int, int, bytes]  # start, end, replacement


@dataclass(frozen=True, repr=False)
class Splice:
    path: Path
    patches: Sequence[Patch]  # one for each edit
    block_size: int = 1 << 20

    def render(self, chosen: Bools) -> Iterator[bytes]:
        """In blocks of about one size, however many patches there are: small chunks are slow to hash and write."""
        patches = deque(sorted(self.patches[index] for index in np.flatnonzero(chosen).tolist()))
        position = 0  # all of the source before this has been passed on or replaced
        for number, block in enumerate(read_blocks(self.path, size=self.block_size)):
            first, view, parts = number * self.block_size, memoryview(block), []
            while patches and patches[0][0] <= first + len(block):
                start, end, replacement = patches.popleft()
                parts += [view[position - first : start - first], memoryview(replacement)]
                position = end
            yield b"".join([*parts, view[position - first :]])
            position = max(position, first + len(block))


def splice_text(text: TextFile, patches: Sequence[Patch]) -> Splice:
    """Carry patches made on the UTF-8 form of a file over to its own encoding."""
    offsets = sorted({0, text.utf8.stat().st_size, *(offset for patch in patches for offset in patch[:2])})
    original = dict(zip(offsets, text.original_offsets(offsets), strict=True))
    if original[offsets[-1]] != text.path.stat().st_size:
        raise UnreadableError(f"text in {text.encoding} cannot be marked in place. Save the file as UTF-8.")
    return Splice(
        text.path, [(original[start], original[end], new.decode().encode(text.encoding)) for start, end, new in patches]
    )


@dataclass(frozen=True)
class Gzipped:
    inner: Template

    def render(self, chosen: Bools) -> Iterator[bytes]:
        # zlib writes no time or name into the header, so the same marks give the same bytes.
        packer = zlib.compressobj(wbits=31)
        yield from map(packer.compress, self.inner.render(chosen))
        yield packer.flush()


def write_chunks(chunks: Iterable[bytes], path: Path) -> Path:
    with path.open("wb") as file:
        file.writelines(chunks)
    return path
