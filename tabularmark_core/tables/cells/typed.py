"""A source's columns with real types, for validation and for buyers who want another format."""

from dataclasses import dataclass, replace
from typing import Literal

import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from tabularmark_core.tables.cells.encoder import encode_column
from tabularmark_core.tables.cells.values import Reading

Kind = Literal["integer", "number", "text"]  # each holds all the values of those before it


@dataclass(frozen=True)
class ColumnType:
    """What all the cells of a column have in common."""

    reading: Reading
    numeric: bool  # nothing but numbers and empty cells
    whole: bool
    gaps: bool  # some are empty

    @property
    def kind(self) -> Kind:
        """What it is in a copy that is converted from text."""
        if not self.numeric or self.reading.padded:
            return "text"
        return "integer" if self.whole else "number"

    def at_least(self, kind: Kind | None) -> "ColumnType":
        return replace(self, numeric=self.numeric and kind != "text", whole=self.whole and kind != "number")

    def convert(self, column: pa.ChunkedArray, native: bool) -> pa.Array | pa.ChunkedArray:
        """`native` says that the file has types of its own, which stand."""
        if native:
            return column
        if self.kind == "text":
            return pc.if_else(pc.equal(column, ""), None, column)
        numbers = pa.array(encode_column(column, self.reading), from_pandas=True)
        return numbers.cast(pa.int64()) if self.whole else numbers
