"""How to write a copy whose columns are stored just as the source's are.

pyarrow cannot write every type that it reads: INT96 beside other times, say, or decimals in another writer's width.
Such columns are read and written bare, as the integers or bytes that are stored, and the source's schema is put back.
"""

import io
from dataclasses import dataclass
from decimal import Decimal
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from tabularmark_core.errors import UnreadableError
from tabularmark_core.tables.formats.columnar import without_views
from tabularmark_core.tables.formats.parquet.files import leaves_of, open_parquet
from tabularmark_core.tables.formats.parquet.footer import MAGIC, Footer

_JULIAN_DAY_OF_1970 = 2_440_588
_MICROSECONDS_A_DAY = 86_400 * 10**6


def _type_options(metadata: pq.FileMetaData) -> dict[str, Any]:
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
    """pyarrow wants each column by the path that it gives it, which in a list may not be the source's."""
    if not source.num_row_groups:
        return {}
    chunks = {leaf.path: source.row_group(0).column(index) for index, leaf in enumerate(leaves_of(written))}
    return {
        "compression": {path: chunk.compression.replace("UNCOMPRESSED", "NONE") for path, chunk in chunks.items()},
        "use_dictionary": [path for path, chunk in chunks.items() if chunk.has_dictionary_page],
        "write_statistics": [path for path, chunk in chunks.items() if chunk.is_stats_set],
    }


def _as_written(schema: pa.Schema, options: dict[str, Any]) -> pq.FileMetaData:
    pq.ParquetWriter(sink := io.BytesIO(), schema, **options).close()
    return pq.read_metadata(sink)


def _stored_as(leaf: pq.ColumnSchema) -> tuple[object, ...]:
    length = leaf.length if leaf.physical_type == "FIXED_LEN_BYTE_ARRAY" else None
    return leaf.physical_type, length, leaf.max_definition_level, leaf.max_repetition_level


def _differing(source: pq.FileMetaData, written: pq.FileMetaData) -> set[int]:
    pairs = enumerate(zip(leaves_of(source), leaves_of(written), strict=True))
    return {at for at, (a, b) in pairs if _stored_as(a) != _stored_as(b) or str(a.logical_type) != str(b.logical_type)}


def _sorts_as_bare(leaf: pq.ColumnSchema) -> bool:
    """Whether statistics of the bare values are true of what they mean."""
    if leaf.physical_type in ("INT32", "INT64"):
        return not leaf.converted_type.startswith("UINT")
    return bool(leaf.physical_type == "BYTE_ARRAY" and leaf.logical_type.type in ("STRING", "ENUM", "JSON"))


@dataclass(frozen=True, repr=False)
class Storage:
    view: pq.FileMetaData  # under which the source is read
    schema: pa.Schema  # that this gives
    meant: pa.Schema  # and what the columns mean
    options: dict[str, Any]  # of pyarrow's writer
    footer: Footer | None  # the source's, unless pyarrow writes its very schema
    unordered: set[int]

    @classmethod
    def of(cls, path: Path) -> "Storage":
        with open_parquet(path) as file:
            source, meant = file.metadata, without_views(file.schema_arrow)
        options = _type_options(source)
        written = _as_written(meant, options)
        if written.schema.equals(source.schema):
            return cls(source, meant, meant, options | _chunk_options(source, written), None, set())
        with path.open("rb") as stored:
            footer = Footer.split_off(stored)[1]
        bare, leaves = _differing(source, written), leaves_of(source)
        view = pq.read_metadata(io.BytesIO(MAGIC + footer.with_bare(bare).to_bytes()))
        with open_parquet(path, metadata=view) as file:
            schema = without_views(file.schema_arrow)
        written = _as_written(schema, options)
        for wanted, got in zip(leaves_of(view), leaves_of(written), strict=True):
            if _stored_as(wanted) != _stored_as(got):
                raise UnreadableError(f'"{wanted.path}" is stored in a way that cannot be copied. Set `format: csv`.')
        unordered = {at for at in bare if not _sorts_as_bare(leaves[at])}
        return cls(view, schema, meant, options | _chunk_options(source, written), footer, unordered)

    def finish(self, tail: bytes) -> bytes:
        """The last bytes of a copy, which hold its whole footer."""
        if self.footer is None:
            return tail
        start, footer = Footer.split_off(io.BytesIO(tail))
        footer.adopt_schema(self.footer, self.unordered)
        return tail[:start] + footer.to_bytes()


def as_meant(stored: pa.Array, meant: pa.DataType) -> pa.Array:
    """Cells of a column that is read bare, as far as making their marks needs them."""
    if pa.types.is_decimal(meant):
        cells = (
            int.from_bytes(cell, "big", signed=True) if isinstance(cell, bytes) else cell for cell in stored.to_pylist()
        )
        return pa.array([None if cell is None else Decimal(f"{cell}e{-meant.scale}") for cell in cells], meant)
    if pa.types.is_timestamp(meant) and pa.types.is_fixed_size_binary(stored.type):
        return pa.array(_int96(stored)["nanoseconds"] // 1000).cast(meant)
    return stored.cast(meant, safe=False)


def _int96(stored: pa.Array) -> np.typing.NDArray[np.void]:
    return np.frombuffer(
        b"".join(cell or bytes(12) for cell in stored.to_pylist()), [("nanoseconds", "<i8"), ("day", "<i4")]
    ).copy()


def as_stored(values: pa.Array, old: pa.Array) -> pa.Array:
    """New values for cells of a column that is written bare."""
    bare = old.type
    if pa.types.is_decimal(values.type):
        unscaled = [int(value.scaleb(values.type.scale)) for value in values.to_pylist()]
        if pa.types.is_integer(bare):
            return pa.array(unscaled, bare)
        width = bare.byte_width if pa.types.is_fixed_size_binary(bare) else None
        return pa.array([n.to_bytes(width or n.bit_length() // 8 + 1, "big", signed=True) for n in unscaled], bare)
    if pa.types.is_timestamp(values.type) and pa.types.is_fixed_size_binary(bare):
        days, rest = np.divmod(np.asarray(values.cast(pa.int64())), _MICROSECONDS_A_DAY)
        int96 = _int96(old)
        int96["nanoseconds"], int96["day"] = rest * 1000 + int96["nanoseconds"] % 1000, days + _JULIAN_DAY_OF_1970
        return pa.Array.from_buffers(bare, len(values), [None, pa.py_buffer(int96.tobytes())])
    return values.cast(bare, safe=False)
