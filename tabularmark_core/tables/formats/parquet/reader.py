"""A Parquet source."""

from collections.abc import Iterator, Sequence
from functools import cached_property
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from tabularmark_core.tables.base import Edits, Format, Notes, Template, Total, column_names, tidy_name
from tabularmark_core.tables.copies.spelling import infer_spellings
from tabularmark_core.tables.formats.columnar import batch_rows, plain_table
from tabularmark_core.tables.formats.parquet.rewrite import Rewrite
from tabularmark_core.tables.formats.parquet.storage import int96_columns, open_parquet

_GLANCE_ROWS = 4096  # in a batch, while looking for the first value of each column


def _index_names(schema: pa.Schema) -> list[str]:
    """Returns the columns that pandas would make the index."""
    try:
        return [tidy_name(name) for name in schema.pandas_metadata["index_columns"] if isinstance(name, str)]
    except (TypeError, KeyError, ValueError):
        return []


def _to_the_nanosecond(microseconds: pa.ChunkedArray, wrapped: pa.Array) -> pa.ChunkedArray:
    """Returns times as text with nine decimals, from their readings in microseconds and in nanoseconds.

    Nanoseconds wrap outside 1677 to 2262, but so does the product that is taken from them, and the difference holds.
    """
    rest = pc.subtract(wrapped.cast(pa.int64()), pc.multiply(microseconds.cast(pa.int64()), np.int64(1000)))
    digits = pc.utf8_lpad(rest.cast(pa.string()), 3, "0")
    return pc.binary_join_element_wise(microseconds.cast(pa.timestamp("us")).cast(pa.string()), digits, "")


class Parquet:
    """A table in a Parquet file. Its batches keep their types, apart from dictionaries and views."""

    format: Format = "parquet"
    decimal: str | None = "."

    def __init__(self, path: Path) -> None:
        self.path = path
        with open_parquet(path) as file:
            stored = file.schema_arrow
            self.row_count = file.metadata.num_rows
        self.names = column_names(stored.names)
        self.index_names = _index_names(stored)
        empty = pa.record_batch([pa.nulls(0, kind) for kind in stored.types], names=self.names)
        self.schema = plain_table(empty, self.names).schema  # of `batches`
        self.notes: Notes = {}
        self.margins: list[list[str]] = []

    @cached_property
    def empty_names(self) -> list[str]:
        """The names of the columns without a value, whose type was only their writer's guess."""
        empty = self.names
        with open_parquet(self.path) as file:
            for batch in file.iter_batches(_GLANCE_ROWS):
                empty = [name for name in empty if batch[self.names.index(name)].null_count == len(batch)]
                if not empty:
                    break
        return empty

    def batches(self, int96: str = "us") -> Iterator[pa.Table]:
        """Yields the rows. `int96` is the unit for times of that type."""
        with open_parquet(self.path, int96) as file:
            for batch in file.iter_batches(batch_rows(len(self.names))):
                yield plain_table(batch, self.names)

    def exact_batches(self) -> Iterator[pa.Table]:
        """Yields the rows with INT96 times as text, since no type of Arrow has both their range and their precision."""
        with open_parquet(self.path, int96="ns") as file:
            columns = int96_columns(file)
            if not columns:
                yield from self.batches()
                return
            in_nanoseconds = file.iter_batches(batch_rows(len(self.names)))
            for batch, fine_batch in zip(self.batches(), in_nanoseconds, strict=True):
                for column in columns:
                    texts = _to_the_nanosecond(batch.column(column), fine_batch.column(column))
                    batch = batch.set_column(column, self.names[column], texts)
                yield batch

    def template(self, edits: Edits, totals: Sequence[Total] = (), day_first: Sequence[bool] = ()) -> Template:
        columns = set(edits.of_cells.columns.tolist())
        spellings = infer_spellings(next(self.batches()), self.decimal, columns, day_first) if columns else {}
        return Rewrite.of(self.path, edits, totals, spellings)
