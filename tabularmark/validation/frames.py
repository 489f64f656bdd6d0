"""A source's cells as the DataFrames that expectations see. A column has the same dtype in every chunk.

Some columns of a source, typed once and kept on disk, so that checking one more copy does not read the rest.
"""

from collections.abc import Collection, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import chain
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from tabularmark_core.arrays import STRING_TYPES, lookup
from tabularmark_core.tables.base import Edits
from tabularmark_core.tables.cells.typed import ColumnType
from tabularmark_core.tables.cells.values import is_empty
from tabularmark_core.tables.copies.editing import apply_edits, move_rows, typed_like
from tabularmark_core.tables.copies.spelling import Spelling
from tabularmark_core.tables.source import Piece, Source
from tabularmark_core.tables.text import scratch_file

_FEW_ROWS = 100
_NULLABLE = {pa.int64(): pd.Int64Dtype(), pa.uint64(): pd.UInt64Dtype()}


def _as_whole_numbers(texts: pa.ChunkedArray) -> pa.ChunkedArray:
    """Raises ArrowInvalid unless each is empty, or a whole number of 64 bits that is written plainly."""
    texts = pc.if_else(is_empty(pc.utf8_trim_whitespace(texts)), None, texts)
    numbers = texts.cast(pa.int64())
    if not pc.all(pc.equal(numbers.cast(texts.type), texts), min_count=0).as_py():  # such as 007
        raise pa.ArrowInvalid
    return numbers


def _whole_numbers_in(names: Collection[str], batches: Iterable[pa.Table]) -> dict[str, bool]:
    """Those of the columns that have nothing else, and whether each has any."""
    filled = dict.fromkeys(names, False)
    for batch in batches:
        for name in list(filled):
            try:
                filled[name] |= _as_whole_numbers(batch.column(name)).null_count < batch.num_rows
            except pa.ArrowInvalid:
                del filled[name]
    return filled


def _whole_numbers_of(names: Collection[str], piece: Piece) -> dict[str, bool]:
    return _whole_numbers_in(names, piece.batches())


def _long_number_columns(source: Source, types: Sequence[ColumnType]) -> frozenset[str]:
    """Whole numbers that a double would blur. Marking takes them for text; expectations must see them exactly."""
    names = [name for name, kind in zip(source.names, types, strict=True) if not kind.numeric]
    if source.header.format == "parquet":
        return frozenset(name for name in names if pa.types.is_integer(source.opening[name].type))
    # As a rule the first rows leave none. A cast that fails is slow, so a few go first.
    filled = _whole_numbers_in(names, [source.opening.slice(0, _FEW_ROWS), source.opening])
    for own in source.pieces.each("Typing columns", partial(_whole_numbers_of, list(filled))) if filled else ():
        filled = {name: has_any or own[name] for name, has_any in filled.items() if name in own}
    return frozenset(name for name, has_any in filled.items() if has_any)


@dataclass(frozen=True)
class Schema:
    names: Sequence[str]
    types: Sequence[ColumnType]
    native: bool  # the file has types of its own
    long_numbers: frozenset[str]

    @classmethod
    def of(cls, source: Source, types: Sequence[ColumnType]) -> "Schema":
        return cls(source.names, types, source.header.format == "parquet", _long_number_columns(source, types))

    def _type_of(self, name: str) -> ColumnType:
        return self.types[self.names.index(name)]

    def _typed_column(self, column: pa.ChunkedArray, name: str) -> pa.Array | pa.ChunkedArray:
        if name in self.long_numbers:
            return column if self.native else _as_whole_numbers(column)
        column = self._type_of(name).convert(column, self.native)
        if pa.types.is_decimal(column.type):
            return column.cast(pa.string()).cast(pa.float64())
        if pa.types.is_integer(column.type) and self._type_of(name).gaps:
            return column.cast(pa.float64(), safe=False)
        return column

    def typed(self, batch: pa.Table, names: Sequence[str]) -> pa.Table:
        return pa.table([self._typed_column(batch.column(name), name) for name in names], names=list(names))

    def _series(self, column: pa.ChunkedArray, name: str) -> "pd.Series[Any]":
        if column.type in STRING_TYPES:
            # Equal texts share one object, which is much faster and smaller.
            coded = column.combine_chunks().dictionary_encode()
            texts = pa.concat_arrays([coded.dictionary, pa.nulls(1, column.type)]).to_numpy(zero_copy_only=False)
            return pd.Series(texts[coded.indices.fill_null(len(texts) - 1).to_numpy()], dtype=object)
        # A gap changes the dtype of these, so it does in chunks without one too.
        with_gaps = self._type_of(name).gaps
        series: pd.Series[Any] = column.to_pandas(types_mapper=_NULLABLE.get if with_gaps else None)
        return series.astype(object) if with_gaps and pa.types.is_boolean(column.type) else series

    def frame(self, typed: pa.Table) -> pd.DataFrame:
        """As far as they go, NumPy's dtypes and plain objects, which are the ones that expectations on types name."""
        return pd.DataFrame({name: self._series(typed.column(name), name) for name in typed.column_names}, copy=False)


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


def _typed(schema: Schema, names: list[str], piece: Piece) -> list[pa.Table]:
    return [schema.typed(batch, names) for batch in piece.batches()]


class Extract:
    def __init__(self, source: Source, schema: Schema, wanted: Collection[str]) -> None:
        self._columns = [index for index, name in enumerate(source.names) if name in wanted]
        names = [source.names[index] for index in self._columns]
        self.schema = Schema(names, [schema.types[index] for index in self._columns], True, schema.long_numbers)
        self._model, self._source_schema = source.opening.slice(0, 1), schema
        self._path = str(scratch_file(source.runner.scratch))
        tables = chain.from_iterable(source.pieces.each("Extracting columns", partial(_typed, schema, names)))
        self.example = schema.typed(source.opening, names)
        with pa.ipc.new_stream(self._path, self.example.schema) as writer:
            for table in tables:
                writer.write_table(table)

    def edited(self, edits: Edits, spellings: dict[int, Spelling]) -> Iterator[pa.Table]:
        """`edits` and `spellings` go by the source's columns."""
        places = np.where(edits.columns < 0, edits.columns, lookup(np.array(self._columns), edits.columns))
        planted = typed_like(self._model, edits.planted(self._source_schema.names))
        planted = self._source_schema.typed(planted, self.schema.names)
        edits, first = replace(edits, columns=places).where((places >= 0) | (edits.columns < 0)), 0
        spellings = {place: spellings[column] for place, column in enumerate(self._columns) if column in spellings}
        with pa.OSFile(self._path) as file:
            for batch in pa.ipc.open_stream(file):
                here = edits.within(first, len(batch))
                table, first = apply_edits(pa.table(batch), here.of_cells, spellings), first + len(batch)
                if here.moves_rows:
                    count = len(here.planted_before)
                    table, planted = move_rows(table, here, planted.slice(0, count)), planted.slice(count)
                yield table
