"""A source's cells as the DataFrames that expectations see. A column has the same dtype in every chunk.

`Schema` does the typing. An `Extract` keeps some columns on disk, typed once, so that checking one more copy does not
read the rest.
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

_FEW_ROWS = 100  # are tried as whole numbers first, as a cast of many that fails is slow
_NULLABLE = {pa.int64(): pd.Int64Dtype(), pa.uint64(): pd.UInt64Dtype()}

# A table under evaluation is reckoned at so many times its size, and at so much more for each cell that is an object.
_COPIES_IN_MEMORY = 3
_OBJECT_BYTES = 100


def _as_whole_numbers(texts: pa.ChunkedArray) -> pa.ChunkedArray:
    """Returns texts as int64. Raises ArrowInvalid unless each is empty, or such a number that is written plainly."""
    texts = pc.if_else(is_empty(pc.utf8_trim_whitespace(texts)), None, texts)
    numbers = texts.cast(pa.int64())
    if not pc.all(pc.equal(numbers.cast(texts.type), texts), min_count=0).as_py():  # such as 007
        raise pa.ArrowInvalid
    return numbers


def _whole_numbers_in(names: Collection[str], batches: Iterable[pa.Table]) -> dict[str, bool]:
    """Returns those of the columns that have only whole numbers and gaps, and whether each has any number."""
    has_numbers = dict.fromkeys(names, False)
    for batch in batches:
        for name in list(has_numbers):
            try:
                numbers = _as_whole_numbers(batch.column(name))
            except pa.ArrowInvalid:
                del has_numbers[name]
                continue
            if numbers.null_count < batch.num_rows:
                has_numbers[name] = True
    return has_numbers


def _whole_numbers_in_piece(names: Collection[str], piece: Piece) -> dict[str, bool]:
    return _whole_numbers_in(names, piece.batches())


def _long_number_columns(source: Source, types: Sequence[ColumnType]) -> frozenset[str]:
    """Returns the columns of whole numbers that a double would blur.

    Marking takes them for text, but expectations must see them exactly.
    """
    names = [name for name, kind in zip(source.names, types, strict=True) if not kind.numeric]
    if source.header.format == "parquet":
        return frozenset(name for name in names if pa.types.is_integer(source.opening[name].type))
    # As a rule the first rows leave no candidate, and the rest need not be read.
    candidates = _whole_numbers_in(names, [source.opening.slice(0, _FEW_ROWS), source.opening])
    if not candidates:
        return frozenset()
    for in_piece in source.pieces.each("Typing columns", partial(_whole_numbers_in_piece, list(candidates))):
        candidates = {
            name: has_numbers or in_piece[name] for name, has_numbers in candidates.items() if name in in_piece
        }
    return frozenset(name for name, has_numbers in candidates.items() if has_numbers)


@dataclass(frozen=True)
class Schema:
    """How a source's columns are typed for expectations: first as Arrow, by `typed`, and then by `frame`."""

    names: Sequence[str]
    types: Sequence[ColumnType]
    native: bool  # the file has types of its own
    long_numbers: frozenset[str]  # the columns of whole numbers that a double would blur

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
        """Returns these columns of a batch, each in the Arrow type that it has in every batch."""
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
        """Returns a typed table as a DataFrame.

        As far as they go it has NumPy's dtypes and plain objects, which are the ones that expectations on types name.
        """
        return pd.DataFrame({name: self._series(typed.column(name), name) for name in typed.column_names}, copy=False)


def memory_needed(table: pa.Table) -> int:
    """Returns roughly how many bytes a table takes, once it is a DataFrame under evaluation."""
    object_columns = [field for field in table.schema if not pa.types.is_primitive(field.type)]
    return int(_COPIES_IN_MEMORY * table.nbytes + _OBJECT_BYTES * len(object_columns) * table.num_rows)


def chunked(tables: Iterable[pa.Table], most_bytes: int) -> Iterator[pa.Table]:
    """Yields the tables joined into chunks, each ending once it needs `most_bytes` of memory.

    Each call to Great Expectations has a fixed cost, so small batches would be slow.
    """
    held: list[pa.Table] = []
    for table in tables:
        held.append(table)
        if sum(map(memory_needed, held)) >= most_bytes:
            yield pa.concat_tables(held)
            held = []
    if held:
        yield pa.concat_tables(held)


def _typed_batches(schema: Schema, names: list[str], piece: Piece) -> list[pa.Table]:
    return [schema.typed(batch, names) for batch in piece.batches()]


class Extract:
    """Some columns of a source, typed and kept in a scratch file."""

    def __init__(self, source: Source, schema: Schema, wanted: Collection[str]) -> None:
        self._columns = [index for index, name in enumerate(source.names) if name in wanted]  # in the source
        names = [source.names[index] for index in self._columns]
        types = [schema.types[index] for index in self._columns]
        self.schema = Schema(names, types, native=True, long_numbers=schema.long_numbers)
        self._first_row = source.opening.slice(0, 1)
        self._source_schema = schema
        self._path = str(scratch_file(source.runner.scratch))
        by_piece = source.pieces.each("Extracting columns", partial(_typed_batches, schema, names))
        self.example = schema.typed(source.opening, names)
        with pa.ipc.new_stream(self._path, self.example.schema) as writer:
            for table in chain.from_iterable(by_piece):
                writer.write_table(table)

    def _in_extracted_columns(self, edits: Edits) -> Edits:
        """Returns the edits of whole rows, and those of the extracted columns under their numbers in the extract."""
        is_of_row = edits.columns < 0
        columns = np.where(is_of_row, edits.columns, lookup(np.array(self._columns), edits.columns))
        return replace(edits, columns=columns).where((columns >= 0) | is_of_row)

    def edited(self, edits: Edits, spellings: dict[int, Spelling]) -> Iterator[pa.Table]:
        """Yields the extract in batches, as a copy with these edits has it.

        `edits` and `spellings` go by the numbers of the source's columns.
        """
        planted = typed_like(self._first_row, edits.planted(self._source_schema.names))
        planted = self._source_schema.typed(planted, self.schema.names)
        edits = self._in_extracted_columns(edits)
        spellings = {index: spellings[column] for index, column in enumerate(self._columns) if column in spellings}
        start = 0
        with pa.OSFile(self._path) as file:
            for batch in pa.ipc.open_stream(file):
                batch_edits = edits.within(start, len(batch))
                start += len(batch)
                table = apply_edits(pa.table(batch), batch_edits.of_cells, spellings)
                if batch_edits.moves_rows:
                    count = len(batch_edits.planted_before)
                    table = move_rows(table, batch_edits, planted.slice(0, count))
                    planted = planted.slice(count)
                yield table
