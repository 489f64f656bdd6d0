"""Opening a Parquet file."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from tabularmark_core.tables.formats.columnar import arrow_file, batch_rows, without_views


@contextmanager
def open_parquet(path: Path, int96: str = "us", metadata: pq.FileMetaData | None = None) -> Iterator[pq.ParquetFile]:
    """`int96` is the unit for times of that type. Nanoseconds, pyarrow's default, wrap outside 1677 to 2262."""
    with arrow_file(path) as file:
        # Without a buffer, each column of a row group would be read whole.
        yield pq.ParquetFile(
            file, metadata=metadata, pre_buffer=False, buffer_size=1 << 20, coerce_int96_timestamp_unit=int96
        )


def leaves_of(metadata: pq.FileMetaData) -> list[pq.ColumnSchema]:
    return [metadata.schema.column(index) for index in range(metadata.num_columns)]


def int96_columns(file: pq.ParquetFile) -> list[int]:
    """Those at the top, and not inside a list or a struct."""
    paths = {leaf.path for leaf in leaves_of(file.metadata) if leaf.physical_type == "INT96"}
    return [
        at for at, field in enumerate(file.schema_arrow) if field.name in paths and pa.types.is_timestamp(field.type)
    ]


def batches_of(file: pq.ParquetFile, **options: Any) -> Iterator[pa.RecordBatch]:
    """In the types of `without_views`."""
    batches, schema = (
        file.iter_batches(batch_rows(file.metadata.num_columns), **options),
        without_views(file.schema_arrow),
    )
    return iter(batches) if schema == file.schema_arrow else (batch.cast(schema) for batch in batches)


def int96_unit(path: Path) -> str:
    """Microseconds reach every year. Nanoseconds are taken only if a time has them."""
    with open_parquet(path, "us") as coarse, open_parquet(path, "ns") as fine:
        for name in (coarse.schema_arrow.names[at] for at in int96_columns(coarse)):
            for micro, nano in zip(coarse.iter_batches(columns=[name]), fine.iter_batches(columns=[name]), strict=True):
                if not pc.multiply(micro[0].cast(pa.int64()), np.int64(1000)).equals(nano[0].cast(pa.int64())):
                    return "ns"
    return "us"
