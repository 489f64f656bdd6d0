"""Reads Parquet, Arrow, ORC and Stata files, with their structs and lists taken apart into flat columns.

A column or a cell that cannot be read costs only itself.
"""

import warnings
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import chain
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from tabularmark_core.arrays import STRING_TYPES, Ints, place_in_run
from tabularmark_core.tables.base import Notes, column_names, passed_over
from tabularmark_core.tables.cells.values import as_text, as_true_text
from tabularmark_core.tables.formats.columnar import SHORT_LIST, arrow_file, batch_rows, plain_column
from tabularmark_core.tables.formats.parquet.storage import open_parquet
from tabularmark_core.tables.suspect_formats.spool import Found

if TYPE_CHECKING:
    import pandas as pd

NESTED = {b"nested": b""}  # on a column of text that spells structs or lists. Other columns have their parts
_AS_ROWS = 0  # in place of the number of columns that a list gives


def _with_fields(name: str, column: pa.Array) -> Iterator[tuple[str, pa.Array]]:
    """Yields a column and any fields that it has at any depth. A struct may be one cell of ours, or our columns."""
    yield name, column
    if pa.types.is_struct(column.type):
        for field, child in zip(column.type, column.flatten(), strict=True):
            yield from _with_fields(f"{name}.{field.name}", child)


def _is_list(kind: pa.DataType) -> bool:
    return bool(pa.types.is_list(kind) or pa.types.is_large_list(kind) or pa.types.is_fixed_size_list(kind))


def _lengths(lists: pa.Array) -> Ints:
    return np.asarray(pc.list_value_length(lists).fill_null(0), np.int64)


def _items(lists: pa.Array, rows: Ints, places: Ints) -> pa.Array:
    """Returns the item at each pair of a row and a place in its list, or null where the list is too short."""
    lengths = _lengths(lists)
    list_starts = lengths.cumsum() - lengths
    return lists.flatten().take(pa.array(list_starts[rows] + places, mask=places >= lengths[rows]))


def _without_lists(columns: dict[str, pa.Array], widths: dict[str, int]) -> dict[str, pa.Array]:
    """Takes lists apart. A short one gives a column for each item, and a long one or one of records a row for each.

    `widths` has the number of columns that each list gives, or `_AS_ROWS`. A table's first batch fills it in.
    """
    lists = {name: column for name, column in columns.items() if _is_list(column.type)}
    if not lists:
        return columns
    for name in lists.keys() - widths.keys():
        longest = int(_lengths(lists[name]).max(initial=1))
        gives_rows = longest > SHORT_LIST or pa.types.is_struct(lists[name].type.value_type)
        widths[name] = _AS_ROWS if gives_rows else longest
    # Each row is repeated for the longest of its lists that give rows.
    repeats = [np.where(widths[name] == _AS_ROWS, _lengths(column).clip(1), 1) for name, column in lists.items()]
    counts = np.max(repeats, axis=0)
    rows = np.repeat(np.arange(len(counts)), counts)
    flat = {name: column.take(rows) for name, column in columns.items() if not pa.types.is_nested(column.type)}
    for name, column in lists.items():
        if widths[name] == _AS_ROWS:
            flat.update(_with_fields(f"{name}.item", _items(column, rows, place_in_run(rows))))
        else:
            for place in range(widths[name]):
                flat[f"{name}.{place + 1}"] = _items(column, rows, np.full(len(rows), place))
    return flat


@dataclass(frozen=True)
class _Chunk:
    """A row group or the like. `read` gives the columns of these names, or all."""

    share: float  # of the file
    read: Callable[[list[str] | None], Iterable[pa.RecordBatch]]

    def count_rows(self, column: str) -> int:
        return sum(map(len, self.read([column])))


def _fails(work: Callable[[], object]) -> bool:
    try:
        work()
    except MemoryError:
        raise
    except Exception:
        return True
    return False


def _plain(column: pa.Array) -> pa.Array:
    """Returns numbers as they are, and all else as text. Cells that have no text become null."""
    column = plain_column(column)
    if pa.types.is_integer(column.type) or pa.types.is_floating(column.type) or pa.types.is_decimal(column.type):
        column.validate(full=True)
        return column
    if column.type in STRING_TYPES and _fails(partial(column.validate, full=True)):
        column = column.cast(pa.large_binary())
        column.validate(full=True)
        cells = column.fill_null(b"").to_pylist()
        return pa.array([None if _fails(cell.decode) else cell for cell in cells], pa.string())
    column.validate(full=True)
    return as_true_text(column)


class _TypedTable:
    """A table that is read chunk by chunk, once. Its first batch decides which flat columns it has."""

    decimal: str | None = "."

    def __init__(self, schema: pa.Schema, chunks: Iterable[_Chunk], with_lists: bool = False) -> None:
        self._schema = schema
        self._with_lists = with_lists
        self.notes: Notes = {}
        self._widths: dict[str, int] = {}
        self._batches = self._flat_batches(chunks)
        first = next(self._batches, None)
        self._first = self._flat([pa.nulls(0, kind) for kind in schema.types]) if first is None else first
        self.names = column_names(self._first)

    def _flat_batches(self, chunks: Iterable[_Chunk]) -> Iterator[dict[str, pa.Array]]:
        for chunk in chunks:
            for columns in self._read(chunk):
                if len(columns[0]):
                    yield self._flat(columns)

    def _flat(self, columns: Sequence[pa.Array]) -> dict[str, pa.Array]:
        flat: dict[str, pa.Array] = {}
        for name, column in zip(column_names(self._schema.names), columns, strict=True):
            flat.update(_with_fields(name, column))
        return _without_lists(flat, self._widths) if self._with_lists else flat

    def batches(self) -> Iterator[pa.Table]:
        for flat in chain([self._first], self._batches):
            nulls = pa.nulls(max(map(len, flat.values()), default=0), pa.string())
            columns = []
            fields = []
            for name, (flat_name, first_column) in zip(self.names, self._first.items(), strict=True):
                column = self._convert(name, flat.get(flat_name, nulls))
                metadata = NESTED if pa.types.is_nested(first_column.type) else None
                columns.append(column)
                fields.append(pa.field(name, column.type, metadata=metadata))
            yield pa.table(columns, schema=pa.schema(fields))

    def _convert(self, name: str, column: pa.Array) -> pa.Array:
        """Returns a column as numbers or text, and notes the cells that were lost on the way."""
        try:
            plain = _plain(column)
        except (pa.ArrowInvalid, pa.ArrowNotImplementedError, pa.ArrowIndexError):
            plain = pa.nulls(len(column), pa.string())
        if plain.null_count > column.null_count and not pa.types.is_dictionary(column.type):
            self.notes[passed_over(name)] = (plain.null_count - column.null_count) / len(column) / len(self.names)
        return plain

    def _read(self, chunk: _Chunk) -> Iterator[Sequence[pa.Array]]:
        """Yields the columns of each batch of a chunk. After a fault it goes on with those that are sound."""
        rows_done = 0
        try:
            for batch in chunk.read(None):
                rows_done += batch.num_rows
                yield batch.columns
        except MemoryError:
            raise
        except Exception:
            yield from self._read_what_is_sound(chunk, rows_done)

    def _read_what_is_sound(self, chunk: _Chunk, rows_done: int) -> Iterator[Sequence[pa.Array]]:
        """Yields a chunk's batches after its first `rows_done` rows, with nulls in the columns that cannot be read."""
        names = self._schema.names
        faulty = [name for name in names if _fails(partial(chunk.count_rows, name))]
        if len(faulty) in (0, len(names)):
            self._note("skipped a damaged part of the file", chunk.share)
            return
        for name in faulty:
            self._note(passed_over(name), chunk.share / len(names))
        for batch in chunk.read([name for name in names if name not in faulty]):
            rest = batch.slice(min(rows_done, batch.num_rows))
            rows_done = max(rows_done - batch.num_rows, 0)
            found = dict(zip(rest.schema.names, rest.columns, strict=True))
            yield [found.get(field.name, pa.nulls(rest.num_rows, field.type)) for field in self._schema]

    def _note(self, note: str, share: float) -> None:
        self.notes[note] = self.notes.get(note, 0) + share


def _slices(batch: pa.RecordBatch, columns: list[str] | None) -> Iterator[pa.RecordBatch]:
    """Cuts a batch of any size into those of the usual size, with only these columns unless they are None."""
    rows = batch_rows(batch.num_columns)
    if columns is not None:
        batch = batch.select(columns)
    return (batch.slice(start, rows) for start in range(0, batch.num_rows, rows))


def read_parquet(path: Path, with_lists: bool) -> Found:
    with open_parquet(path) as file:
        rows = batch_rows(len(file.schema_arrow))
        total_rows = max(file.metadata.num_rows, 1)
        shares = [file.metadata.row_group(index).num_rows / total_rows for index in range(file.num_row_groups)]
        chunks = (_Chunk(share, partial(file.iter_batches, rows, [index])) for index, share in enumerate(shares))
        yield _TypedTable(file.schema_arrow, chunks, with_lists)


def read_arrow(path: Path, stream: bool, with_lists: bool) -> Found:
    with arrow_file(path) as file:
        if stream:
            reader = pa.ipc.open_stream(file)
            batches = reader
        else:
            reader = pa.ipc.open_file(file)
            batches = map(reader.get_batch, range(reader.num_record_batches))
        yield _TypedTable(reader.schema, (_Chunk(0, partial(_slices, batch)) for batch in batches), with_lists)


def read_orc(path: Path, with_lists: bool) -> Found:
    from pyarrow.orc import ORCFile

    with arrow_file(path) as stored:
        file = ORCFile(stored)

        def read(stripe: int, columns: list[str] | None) -> Iterator[pa.RecordBatch]:
            return _slices(file.read_stripe(stripe, columns), None)

        chunks = (_Chunk(1 / file.nstripes, partial(read, stripe)) for stripe in range(file.nstripes))
        yield _TypedTable(file.schema, chunks, with_lists)


def _stata_text(column: "pd.Series[Any]") -> pa.Array:
    """Returns a column as text, since it may have labels for only some values, and another type in each chunk."""
    return as_text(pa.array(column.astype("string") if column.dtype == "category" else column, from_pandas=True))


def read_stata(path: Path) -> Found:
    import pandas as pd

    with path.open("rb") as file, pd.read_stata(file, iterator=True) as reader:
        names = list(reader.variable_labels())

    def read(columns: list[str] | None) -> Iterator[pa.RecordBatch]:
        with path.open("rb") as file, warnings.catch_warnings(action="ignore"):
            for frame in pd.read_stata(file, columns=columns, chunksize=batch_rows(len(names))):
                yield pa.record_batch([_stata_text(frame[name]) for name in frame], list(frame))

    yield _TypedTable(pa.schema((name, pa.string()) for name in names), [_Chunk(1, read)])
