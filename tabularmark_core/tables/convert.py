"""A source in another format, for buyers who want one."""

from collections.abc import Sequence
from itertools import chain
from pathlib import Path

import pyarrow as pa
import pyarrow.csv
import pyarrow.parquet as pq

from tabularmark_core.tables.base import Format, ReadOptions
from tabularmark_core.tables.cells.typed import ColumnType
from tabularmark_core.tables.cells.values import as_text
from tabularmark_core.tables.source import Part
from tabularmark_core.tables.text import scratch_file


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
