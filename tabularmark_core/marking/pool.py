"""A release's secrets: its key cells, the rows they stand in, and control rows. Tracing needs nothing else."""

import io
import json
from dataclasses import dataclass, fields

import numpy as np
import pyarrow as pa

from tabularmark_core import keyed
from tabularmark_core.arrays import Blocks, Bools, Floats, Ints
from tabularmark_core.errors import TabularMarkError
from tabularmark_core.tables.base import Edits

FORMAT = 1
CONTROL_ROWS = 2000
_IN_HEADER = ("names", "texts", "source_rows", "part_rows", "horizon", "row_id")


@dataclass(frozen=True, repr=False)
class Pool:
    # The source
    names: list[str]
    steps: Floats  # each column's resolution
    categorical: Bools  # columns that are marked by category
    source_rows: int
    part_rows: list[int]
    row_id: str | None
    # Key rows and control rows, as they are in the source
    rows: Floats
    identities: Blocks
    horizon: float  # every source row that ranks at or under this is here
    # Key cells
    cell_ids: Blocks
    cell_rows: Ints
    cell_columns: Ints
    marked: Floats
    texts: list[str | None]  # how a marked category is written
    biases: Floats
    # Where key cells stand in the source. A row that is repeated has its mark in every place.
    edit_cells: Ints
    edit_rows: Ints

    def __len__(self) -> int:
        return len(self.cell_ids)

    @property
    def originals(self) -> Floats:
        return self.rows[self.cell_rows, self.cell_columns]

    @property
    def ranks(self) -> Floats:
        return keyed.fraction(self.identities)

    def marked_rows(self) -> Floats:
        rows = self.rows.copy()
        rows[self.cell_rows, self.cell_columns] = self.marked
        return rows

    def edits(self) -> Edits:
        cells = self.edit_cells
        return Edits(self.edit_rows, self.cell_columns[cells], self.marked[cells], [self.texts[c] for c in cells])

    def to_bytes(self) -> bytes:
        """Zstandard around a line of JSON and then one .npy array for each remaining field."""
        stream = io.BytesIO()
        arrays = [field.name for field in fields(self) if field.name not in _IN_HEADER]
        header = {"format": FORMAT, "arrays": arrays, **{name: getattr(self, name) for name in _IN_HEADER}}
        stream.write(json.dumps(header).encode() + b"\n")
        for name in arrays:
            np.save(stream, getattr(self, name), allow_pickle=False)
        return stream.tell().to_bytes(8, "big") + bytes(pa.compress(stream.getvalue(), "zstd", asbytes=True))

    @classmethod
    def from_bytes(cls, data: bytes) -> "Pool":
        stream = io.BytesIO(pa.decompress(data[8:], int.from_bytes(data[:8], "big"), "zstd", asbytes=True))
        header = json.loads(stream.readline())
        if header.pop("format") > FORMAT:
            raise TabularMarkError("This release was made by a newer TabularMark. Upgrade to read it.")
        arrays = {name: np.load(stream, allow_pickle=False) for name in header.pop("arrays")}
        return cls(**header, **arrays)
