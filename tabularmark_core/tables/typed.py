"""A source's columns with real types, for validation and for buyers who want another format."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import chain
from pathlib import Path

import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv
import pyarrow.parquet as pq

from tabularmark_core.tables.base import Format, ReadOptions
from tabularmark_core.tables.cells import Reading, as_text
from tabularmark_core.tables.encoder import encode_column
from tabularmark_core.tables.source import Part
from tabularmark_core.tables.text import scratch_file


@dataclass(frozen=True)
class ColumnType:
    """What all the cells of a column have in common."""

    reading: Reading
    numeric: bool  # nothing but numbers and empty cells
    whole: bool
    gaps: bool  # some are empty

    def convert(self, column: pa.ChunkedArray, native: bool) -> pa.Array | pa.ChunkedArray:
        """`native` says that the file has types of its own, which stand."""
        if native:
            return column
        if not self.numeric or self.reading.padded:
            return pc.if_else(pc.equal(column, ""), None, column)
        numbers = pa.array(encode_column(column, self.reading), from_pandas=True)
        return numbers.cast(pa.int64()) if self.whole else numbers


def convert(part: Part, types: Sequence[ColumnType], target: Format, scratch: Path) -> Part:
    """The same rows as CSV or Parquet, to be marked like any source."""
    path, writer = scratch_file(scratch), None
    empty = pa.table([pa.array([], pa.string())] * len(part.names), names=part.names)
    batches = part.batches()
    for batch in chain([next(batches, empty)], batches):
        columns = [kind.convert(c, part.format == "parquet") for kind, c in zip(types, batch.columns, strict=True)]
        if target == "csv":
            columns = [
                c if pa.types.is_primitive(c.type) or pa.types.is_decimal(c.type) else as_text(c) for c in columns
            ]
        table = pa.table(columns, names=part.names)
        writer = writer or (pq.ParquetWriter if target == "parquet" else pyarrow.csv.CSVWriter)(path, table.schema)
        writer.write_table(table)
    assert writer is not None
    writer.close()
    return Part(path, part.name, scratch, ReadOptions("utf-8", ",", ".", header=True, skip_lines=0))
