"""A source's cells as the DataFrames that expectations see. A column has the same dtype in every chunk."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass

import pandas as pd
import pyarrow as pa

from tabularmark_core.tables.cells.typed import ColumnType
from tabularmark_core.tables.source import Source


@dataclass(frozen=True)
class Schema:
    names: Sequence[str]
    types: Sequence[ColumnType]
    native: bool  # the file has types of its own

    @classmethod
    def of(cls, source: Source, types: Sequence[ColumnType]) -> "Schema":
        return cls(source.names, types, source.parts[0].format == "parquet")

    def typed(self, batch: pa.Table, names: Sequence[str]) -> pa.Table:
        columns = []
        for name in names:
            kind = self.types[self.names.index(name)]
            column = kind.convert(batch.column(name), self.native)
            if pa.types.is_decimal(column.type):
                column = column.cast(pa.string()).cast(pa.float64())
            elif pa.types.is_integer(column.type) and kind.gaps:
                column = column.cast(pa.float64(), safe=False)
            columns.append(column)
        return pa.table(columns, names=list(names))


def to_frame(table: pa.Table) -> pd.DataFrame:
    """NumPy's dtypes and plain objects, which are the ones that expectations on types name."""
    columns = {}
    for name, column in zip(table.column_names, table.columns, strict=True):
        if pa.types.is_string(column.type) or pa.types.is_large_string(column.type):
            # Equal texts share one object, which is much faster and smaller.
            coded = column.combine_chunks().dictionary_encode()
            texts = pa.concat_arrays([coded.dictionary, pa.nulls(1, column.type)]).to_numpy(zero_copy_only=False)
            columns[name] = pd.Series(texts[coded.indices.fill_null(len(texts) - 1).to_numpy()], dtype=object)
        else:
            columns[name] = column.to_pandas()
    return pd.DataFrame(columns, copy=False)


def memory_needed(table: pa.Table) -> int:
    """Roughly, once it is a DataFrame under evaluation."""
    objects = sum(not pa.types.is_primitive(field.type) for field in table.schema)
    return int(3 * table.nbytes + 100 * objects * table.num_rows)


def chunked(tables: Iterable[pa.Table], most_bytes: int) -> Iterator[pa.Table]:
    """Each call to Great Expectations has a fixed cost, so small batches are joined."""
    held: list[pa.Table] = []
    for table in tables:
        held.append(table)
        if sum(map(memory_needed, held)) >= most_bytes:
            yield pa.concat_tables(held)
            held = []
    if held:
        yield pa.concat_tables(held)
