"""DataFrames and Arrow tables become files, so that they take the same way as any other source or suspect."""

from collections.abc import Callable, Sequence
from pathlib import Path

import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq

from tabularmark_core.errors import TabularMarkError
from tabularmark_core.tables.base import column_names

_GROUP_ROWS = 1 << 19
_CANNOT_CONVERT = (pa.ArrowException, TypeError, ValueError, OverflowError)


def _is_row_numbers(index: pd.Index) -> bool:
    """What filtering and sorting leave. In a copy they would show what was left out, and differ from week to week."""
    return index.nlevels == 1 and index.name is None and pd.api.types.is_integer_dtype(index.dtype)


def _storable(column: "pd.Series") -> "pd.Series":
    if isinstance(column.dtype, pd.SparseDtype):
        return column.astype(column.dtype.subtype)
    if isinstance(column.dtype, pd.CategoricalDtype) and isinstance(
        column.dtype.categories, pd.IntervalIndex | pd.PeriodIndex
    ):
        return column.cat.rename_categories(str)  # such as `pd.cut` makes; Parquet has only plain categories
    return column


def _from_pandas(frame: pd.DataFrame) -> pa.Table:
    is_numbered = _is_row_numbers(frame.index)
    frame = frame.reset_index(drop=True) if is_numbered else frame.copy(deep=False)
    for position in range(frame.shape[1]):
        frame.isetitem(position, _storable(frame.iloc[:, position]).array)
    return pa.Table.from_pandas(frame, preserve_index=None if is_numbered else True)


def _for_parquet(table: pa.Table) -> pa.Table:
    pq.write_table(table.slice(0, 1), pa.MockOutputStream())
    return table


def _failing(convert: Callable[[int], object], columns: int) -> list[int]:
    """The columns that do not convert. The library's own message says so too, but quotes a cell."""
    failing = []
    for position in range(columns):
        try:
            convert(position)
        except _CANNOT_CONVERT:
            failing.append(position)
    return failing


def _odd_columns(frame: pd.DataFrame) -> list[int]:
    return _failing(lambda at: _for_parquet(_from_pandas(frame.iloc[:, [at]].reset_index(drop=True))), frame.shape[1])


def _cannot_store(names: Sequence[object]) -> TabularMarkError:
    what = ", ".join(f'"{name}"' for name in names) or "the index"
    return TabularMarkError(
        f"Parquet cannot hold the values of {what}: they are of mixed types, or of one that it lacks. "
        'Give them one plain type, as with `.astype("string")`.'
    )


def source_table(given: object) -> pa.Table:
    """Refuses what a copy could not give back."""
    table = given if isinstance(given, pd.DataFrame) else pa.table(given)
    names = pd.Index(list(map(str, table.columns if isinstance(table, pd.DataFrame) else table.column_names)))
    if names.has_duplicates:
        raise TabularMarkError(f'The table has two columns called "{names[names.duplicated()][0]}". Rename one.')
    if names.empty:
        raise TabularMarkError("The table has no columns.")
    try:
        return _for_parquet(_from_pandas(table) if isinstance(table, pd.DataFrame) else table)
    except _CANNOT_CONVERT:
        if isinstance(table, pd.DataFrame):
            raise _cannot_store(list(names[_odd_columns(table)])) from None
        raise _cannot_store(list(names[_failing(lambda at: _for_parquet(table.select([at])), len(names))])) from None


def suspect_table(given: object) -> pa.Table:
    """Takes whatever a suspect holds: repeated names are numbered, and columns of mixed types are read as text."""
    if not isinstance(given, pd.DataFrame):
        return pa.table(given)
    frame = given.reset_index(drop=_is_row_numbers(given.index), allow_duplicates=True)
    frame = frame.set_axis(column_names(map(str, frame.columns)), axis="columns")
    return _from_pandas(frame.astype(dict.fromkeys(frame.columns[_odd_columns(frame)], "string")))


def save_source(table: pa.Table, path: Path) -> Path:
    """Equal tables give equal bytes, and so one release, however they are cut up in memory."""
    with path.open("wb") as file, pq.ParquetWriter(file, table.schema) as writer:
        for start in range(0, table.num_rows, _GROUP_ROWS):
            writer.write_table(table.slice(start, _GROUP_ROWS).combine_chunks())
    return path


def save_suspect(table: pa.Table, path: Path) -> Path:
    """Not compressed, or a repetitive table would look like a file that was made to expand."""
    with path.open("wb") as file, pa.ipc.new_stream(file, table.schema) as writer:
        writer.write_table(table.combine_chunks())
    return path
