"""Parquet, Arrow, ORC and Stata files. A column or a cell that cannot be read costs only itself.

Takes Arrow's structs and lists apart, into flat columns.
"""

import warnings
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import chain, islice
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


def with_fields(name: str, column: pa.Array) -> Iterator[tuple[str, pa.Array]]:
    """A struct may be one cell of ours, or hold our columns."""
    yield name, column
    if pa.types.is_struct(column.type):
        for field, child in zip(column.type, column.flatten(), strict=True):
            yield from with_fields(f"{name}.{field.name}", child)


def _is_list(kind: pa.DataType) -> bool:
    return bool(pa.types.is_list(kind) or pa.types.is_large_list(kind) or pa.types.is_fixed_size_list(kind))


def _lengths(lists: pa.Array) -> Ints:
    return np.asarray(pc.list_value_length(lists).fill_null(0), np.int64)


def _items(lists: pa.Array, rows: Ints, places: Ints) -> pa.Array:
    """Of these rows' lists, the items in these places. Null where a list is too short."""
    lengths = _lengths(lists)
    return lists.flatten().take(pa.array((lengths.cumsum() - lengths)[rows] + places, mask=places >= lengths[rows]))


def unnested(columns: dict[str, pa.Array], widths: dict[str, int]) -> dict[str, pa.Array]:
    """A short list gives a column for each item. A list of records, or a long one, gives a row for each.

    `widths` has the columns that each list gives, or 0 for rows. A table's first batch fills it in.
    """
    if not (lists := {name: column for name, column in columns.items() if _is_list(column.type)}):
        return columns
    for name in lists.keys() - widths.keys():
        longest = int(_lengths(lists[name]).max(initial=1))
        widths[name] = 0 if longest > SHORT_LIST or pa.types.is_struct(lists[name].type.value_type) else longest
    counts = np.max([np.where(widths[name], 1, _lengths(own).clip(1)) for name, own in lists.items()], axis=0)
    rows = np.repeat(np.arange(len(counts)), counts)
    found = {name: own.take(rows) for name, own in columns.items() if not pa.types.is_nested(own.type)}
    for name, own in lists.items():
        if not widths[name]:
            found |= with_fields(f"{name}.item", _items(own, rows, place_in_run(rows)))
        for place in range(widths[name]):
            found[f"{name}.{place + 1}"] = _items(own, rows, np.full(len(rows), place))
    return found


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
    """Numbers stay, and all else becomes text. Cells for which there is none become null."""
    column = plain_column(column)
    if pa.types.is_integer(column.type) or pa.types.is_floating(column.type) or pa.types.is_decimal(column.type):
        column.validate(full=True)
        return column
    if column.type in STRING_TYPES and _fails(partial(column.validate, full=True)):
        column = column.cast(pa.large_binary())
        column.validate(full=True)
        return pa.array(
            [None if _fails(cell.decode) else cell for cell in column.fill_null(b"").to_pylist()], pa.string()
        )
    column.validate(full=True)
    return as_true_text(column)


class _TypedTable:
    decimal: str | None = "."

    def __init__(self, schema: pa.Schema, chunks: Iterable[_Chunk], with_lists: bool = False) -> None:
        self._schema, self._with_lists = schema, with_lists
        self.notes: Notes = {}
        self._widths: dict[str, int] = {}
        self._batches = (self._flat(columns) for chunk in chunks for columns in self._read(chunk) if len(columns[0]))
        first = list(islice(self._batches, 1))
        self._first = first[0] if first else self._flat([pa.nulls(0, kind) for kind in schema.types])
        self.names = column_names(self._first)

    def _flat(self, columns: Sequence[pa.Array]) -> dict[str, pa.Array]:
        named = zip(column_names(self._schema.names), columns, strict=True)
        flat = {name: own for parent, column in named for name, own in with_fields(parent, column)}
        return unnested(flat, self._widths) if self._with_lists else flat

    def batches(self) -> Iterator[pa.Table]:
        for flat in chain([self._first], self._batches):
            nothing = pa.nulls(max(map(len, flat.values()), default=0), pa.string())
            columns = (flat.get(name, nothing) for name in self._first)
            converted = list(map(self._convert, self.names, columns))
            fields = [
                pa.field(name, column.type, metadata=NESTED if pa.types.is_nested(first.type) else None)
                for name, column, first in zip(self.names, converted, self._first.values(), strict=True)
            ]
            yield pa.table(converted, schema=pa.schema(fields))

    def _convert(self, name: str, column: pa.Array) -> pa.Array:
        try:
            plain = _plain(column)
        except (pa.ArrowInvalid, pa.ArrowNotImplementedError, pa.ArrowIndexError):
            plain = pa.nulls(len(column), pa.string())
        if plain.null_count > column.null_count and not pa.types.is_dictionary(column.type):
            self.notes[passed_over(name)] = (plain.null_count - column.null_count) / len(column) / len(self.names)
        return plain

    def _read(self, chunk: _Chunk) -> Iterator[Sequence[pa.Array]]:
        done = 0
        try:
            for batch in chunk.read(None):
                done += batch.num_rows
                yield batch.columns
        except MemoryError:
            raise
        except Exception:
            yield from self._read_what_is_sound(chunk, done)

    def _read_what_is_sound(self, chunk: _Chunk, done: int) -> Iterator[Sequence[pa.Array]]:
        """After the first `done` rows."""
        names = self._schema.names
        faulty = [name for name in names if _fails(partial(chunk.count_rows, name))]
        if len(faulty) in (0, len(names)):
            self._note("skipped a damaged part of the file", chunk.share)
            return
        for name in faulty:
            self._note(passed_over(name), chunk.share / len(names))
        for batch in chunk.read([name for name in names if name not in faulty]):
            rest, done = batch.slice(min(done, batch.num_rows)), max(done - batch.num_rows, 0)
            found = dict(zip(rest.schema.names, rest.columns, strict=True))
            yield [found.get(field.name, pa.nulls(rest.num_rows, field.type)) for field in self._schema]

    def _note(self, note: str, share: float) -> None:
        self.notes[note] = self.notes.get(note, 0) + share


def _slices(batch: pa.RecordBatch, columns: list[str] | None) -> Iterator[pa.RecordBatch]:
    rows, batch = batch_rows(batch.num_columns), batch if columns is None else batch.select(columns)
    return (batch.slice(start, rows) for start in range(0, batch.num_rows, rows))


def read_parquet(path: Path, with_lists: bool) -> Found:
    with open_parquet(path) as file:
        rows, total = batch_rows(len(file.schema_arrow)), max(file.metadata.num_rows, 1)
        shares = [file.metadata.row_group(index).num_rows / total for index in range(file.num_row_groups)]
        chunks = (_Chunk(share, partial(file.iter_batches, rows, [index])) for index, share in enumerate(shares))
        yield _TypedTable(file.schema_arrow, chunks, with_lists)


def read_arrow(path: Path, stream: bool, with_lists: bool) -> Found:
    with arrow_file(path) as file:
        reader = (pa.ipc.open_stream if stream else pa.ipc.open_file)(file)
        batches = reader if stream else map(reader.get_batch, range(reader.num_record_batches))
        yield _TypedTable(reader.schema, (_Chunk(0, partial(_slices, batch)) for batch in batches), with_lists)


def read_orc(path: Path, with_lists: bool) -> Found:
    from pyarrow.orc import ORCFile

    with arrow_file(path) as stored:
        file = ORCFile(stored)

        def read(stripe: int, columns: list[str] | None) -> Iterator[pa.RecordBatch]:
            return _slices(file.read_stripe(stripe, columns), None)

        yield _TypedTable(
            file.schema, (_Chunk(1 / file.nstripes, partial(read, n)) for n in range(file.nstripes)), with_lists
        )


def _stata_text(column: "pd.Series[Any]") -> pa.Array:
    """A column may have labels for only some values, and a type that differs from chunk to chunk."""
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
