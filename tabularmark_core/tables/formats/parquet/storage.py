"""Opens a Parquet file, and works out how to write a copy whose columns are stored just as the source's are.

pyarrow cannot write every type that it reads: INT96 beside other times, say, or decimals in another writer's width.
Such columns are read and written bare, as the integers or bytes that are stored, and the source's schema is put back.
"""

import io
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from decimal import Decimal
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from tabularmark_core.errors import UnreadableError
from tabularmark_core.tables.formats.columnar import arrow_file, batch_rows, without_views
from tabularmark_core.tables.formats.parquet.footer import INT96_BYTES, MAGIC, Footer

_JULIAN_DAY_OF_1970 = 2_440_588
_MICROSECONDS_A_DAY = 86_400 * 10**6


@contextmanager
def open_parquet(path: Path, int96: str = "us", metadata: pq.FileMetaData | None = None) -> Iterator[pq.ParquetFile]:
    """Opens a file, under `metadata` in place of its own footer if that is given.

    `int96` is the unit for times of that type. Nanoseconds, pyarrow's default, wrap outside 1677 to 2262.
    """
    with arrow_file(path) as file:
        # Without a buffer, each column of a row group would be read whole.
        yield pq.ParquetFile(
            file, metadata=metadata, pre_buffer=False, buffer_size=1 << 20, coerce_int96_timestamp_unit=int96
        )


def leaves_of(metadata: pq.FileMetaData) -> list[pq.ColumnSchema]:
    """Returns the columns as they are stored, with those inside lists and structs."""
    return [metadata.schema.column(index) for index in range(metadata.num_columns)]


def int96_columns(file: pq.ParquetFile) -> list[int]:
    """Returns the indexes of the INT96 columns that are not inside a list or a struct."""
    paths = {leaf.path for leaf in leaves_of(file.metadata) if leaf.physical_type == "INT96"}
    fields = enumerate(file.schema_arrow)
    return [index for index, field in fields if field.name in paths and pa.types.is_timestamp(field.type)]


def batches_of(file: pq.ParquetFile, **options: Any) -> Iterator[pa.RecordBatch]:
    """Returns a file's batches, with plain text and bytes in place of views. `options` go to `iter_batches`."""
    batches = file.iter_batches(batch_rows(file.metadata.num_columns), **options)
    schema = without_views(file.schema_arrow)
    return iter(batches) if schema == file.schema_arrow else (batch.cast(schema) for batch in batches)


def int96_unit(path: Path) -> str:
    """Returns the unit in which to read INT96: "us", which reaches every year, unless a time has nanoseconds."""
    with open_parquet(path, "us") as coarse, open_parquet(path, "ns") as fine:
        for column in int96_columns(coarse):
            name = coarse.schema_arrow.names[column]
            for micro, nano in zip(coarse.iter_batches(columns=[name]), fine.iter_batches(columns=[name]), strict=True):
                if not pc.multiply(micro[0].cast(pa.int64()), np.int64(1000)).equals(nano[0].cast(pa.int64())):
                    return "ns"
    return "us"


def _type_options(metadata: pq.FileMetaData) -> dict[str, Any]:
    """Returns the options under which pyarrow's writer stores types most nearly as the source does."""
    leaves = leaves_of(metadata)
    return {
        "version": metadata.format_version,
        "use_compliant_nested_type": not any(".list.item" in leaf.path for leaf in leaves),
        "store_decimal_as_integer": any(
            leaf.logical_type.type == "DECIMAL" and leaf.physical_type.startswith("INT") for leaf in leaves
        ),
        "store_schema": False,  # the source's own metadata, with its Arrow schema, is carried over whole
    }


def _chunk_options(source: pq.FileMetaData, written: pq.FileMetaData) -> dict[str, Any]:
    """Returns the options that give each column the source's compression, dictionary and statistics.

    pyarrow wants each column by the path that it has in `written`, which in a list may not be the source's.
    """
    if not source.num_row_groups:
        return {}
    chunks = {leaf.path: source.row_group(0).column(index) for index, leaf in enumerate(leaves_of(written))}
    return {
        "compression": {path: chunk.compression.replace("UNCOMPRESSED", "NONE") for path, chunk in chunks.items()},
        "use_dictionary": [path for path, chunk in chunks.items() if chunk.has_dictionary_page],
        "write_statistics": [path for path, chunk in chunks.items() if chunk.is_stats_set],
    }


def _as_written(schema: pa.Schema, options: dict[str, Any]) -> pq.FileMetaData:
    """Returns the metadata of an empty file that pyarrow writes with this schema."""
    sink = io.BytesIO()
    pq.ParquetWriter(sink, schema, **options).close()
    return pq.read_metadata(sink)


def _stored_as(leaf: pq.ColumnSchema) -> tuple[object, ...]:
    """Returns what must be equal in two columns for the pages of one to be read as those of the other."""
    length = leaf.length if leaf.physical_type == "FIXED_LEN_BYTE_ARRAY" else None
    return leaf.physical_type, length, leaf.max_definition_level, leaf.max_repetition_level


def _differing(source: pq.FileMetaData, written: pq.FileMetaData) -> set[int]:
    """Returns the leaves that pyarrow would store or annotate otherwise than the source does."""
    differing = set()
    for index, (wanted, got) in enumerate(zip(leaves_of(source), leaves_of(written), strict=True)):
        if _stored_as(wanted) != _stored_as(got) or str(wanted.logical_type) != str(got.logical_type):
            differing.add(index)
    return differing


def _sorts_as_bare(leaf: pq.ColumnSchema) -> bool:
    """Checks whether statistics of the bare values are true of what they mean."""
    if leaf.physical_type in ("INT32", "INT64"):
        return not leaf.converted_type.startswith("UINT")
    return bool(leaf.physical_type == "BYTE_ARRAY" and leaf.logical_type.type in ("STRING", "ENUM", "JSON"))


@dataclass(frozen=True, repr=False)
class Storage:
    """How to read a source and write its copies, so that both store their columns alike."""

    view: pq.FileMetaData  # under which the source is read, with any bare columns
    schema: pa.Schema  # of the batches that are read and written
    meant: pa.Schema  # what the columns mean
    options: dict[str, Any]  # of pyarrow's writer
    footer: Footer | None  # the source's, unless pyarrow writes its very schema
    unordered: set[int]  # bare leaves whose statistics would be wrong for what they mean

    @classmethod
    def of(cls, path: Path) -> "Storage":
        with open_parquet(path) as file:
            source = file.metadata
            meant = without_views(file.schema_arrow)
        options = _type_options(source)
        written = _as_written(meant, options)
        if written.schema.equals(source.schema):
            return cls(source, meant, meant, options | _chunk_options(source, written), None, set())
        with path.open("rb") as stored:
            _, footer = Footer.split_off(stored)
        bare = _differing(source, written)
        view = pq.read_metadata(io.BytesIO(MAGIC + footer.with_bare(bare).to_bytes()))
        with open_parquet(path, metadata=view) as file:
            schema = without_views(file.schema_arrow)
        written = _as_written(schema, options)
        for wanted, got in zip(leaves_of(view), leaves_of(written), strict=True):
            if _stored_as(wanted) != _stored_as(got):
                raise UnreadableError(f'"{wanted.path}" is stored in a way that cannot be copied. Set `format: csv`.')
        leaves = leaves_of(source)
        unordered = {index for index in bare if not _sorts_as_bare(leaves[index])}
        return cls(view, schema, meant, options | _chunk_options(source, written), footer, unordered)

    def finish(self, tail: bytes) -> bytes:
        """Puts the source's schema into the last bytes of a copy, which must hold its whole footer."""
        if self.footer is None:
            return tail
        start, footer = Footer.split_off(io.BytesIO(tail))
        footer.adopt_schema(self.footer, self.unordered)
        return tail[:start] + footer.to_bytes()


def as_meant(stored: pa.Array, meant: pa.DataType) -> pa.Array:
    """Converts cells of a bare column to the type that they mean, as far as making their marks needs it.

    Of an INT96 time that is only the time of day.
    """
    if pa.types.is_decimal(meant):
        return pa.array([_stored_decimal(cell, meant.scale) for cell in stored.to_pylist()], meant)
    if pa.types.is_timestamp(meant) and pa.types.is_fixed_size_binary(stored.type):
        return pa.array(_int96(stored)["nanoseconds"] // 1000).cast(meant)
    return stored.cast(meant, safe=False)


def _stored_decimal(cell: bytes | int | None, scale: int) -> Decimal | None:
    if cell is None:
        return None
    unscaled = int.from_bytes(cell, "big", signed=True) if isinstance(cell, bytes) else cell
    return Decimal(f"{unscaled}e{-scale}")


def _int96(stored: pa.Array) -> np.typing.NDArray[np.void]:
    """Returns each cell as a writable record of its Julian `day` and the `nanoseconds` into it. A null gives zeros."""
    data = b"".join(cell or bytes(INT96_BYTES) for cell in stored.to_pylist())
    return np.frombuffer(data, [("nanoseconds", "<i8"), ("day", "<i4")]).copy()


def as_stored(values: pa.Array, old: pa.Array) -> pa.Array:
    """Converts new values to the bare type of the `old` cells. An INT96 time keeps its last three digits."""
    bare = old.type
    if pa.types.is_decimal(values.type):
        unscaled = [int(value.scaleb(values.type.scale)) for value in values.to_pylist()]
        if pa.types.is_integer(bare):
            return pa.array(unscaled, bare)
        width = bare.byte_width if pa.types.is_fixed_size_binary(bare) else None
        cells = [number.to_bytes(width or number.bit_length() // 8 + 1, "big", signed=True) for number in unscaled]
        return pa.array(cells, bare)
    if pa.types.is_timestamp(values.type) and pa.types.is_fixed_size_binary(bare):
        days, microseconds = np.divmod(np.asarray(values.cast(pa.int64())), _MICROSECONDS_A_DAY)
        int96 = _int96(old)
        int96["nanoseconds"] = microseconds * 1000 + int96["nanoseconds"] % 1000
        int96["day"] = days + _JULIAN_DAY_OF_1970
        return pa.Array.from_buffers(bare, len(values), [None, pa.py_buffer(int96.tobytes())])
    return values.cast(bare, safe=False)
