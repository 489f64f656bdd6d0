"""DataFrames and Arrow tables become files, so that they take the same way as any other source or suspect."""

from collections.abc import Callable, Sequence
from pathlib import Path

import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq

from tabularmark_core.errors import TabularMarkError
from tabularmark_core.tables.base import column_names

_GROUP_ROWS = 1 << 19  # in a row group of a saved source. Its bytes depend on this, and so which release it is
_CANNOT_CONVERT = (pa.ArrowException, TypeError, ValueError, OverflowError)


def _is_row_numbers(index: pd.Index) -> bool:
    """Checks whether an index is only row numbers, such as filtering and sorting leave.

    In a copy they would show what was left out, and differ from week to week.
    """
    return index.nlevels == 1 and index.name is None and pd.api.types.is_integer_dtype(index.dtype)


def _storable(column: "pd.Series") -> "pd.Series":
    """Returns a column in a type that Parquet has, if it is sparse or has intervals or periods as categories."""
    if isinstance(column.dtype, pd.SparseDtype):
        return column.astype(column.dtype.subtype)
    if isinstance(column.dtype, pd.CategoricalDtype) and isinstance(
        column.dtype.categories, pd.IntervalIndex | pd.PeriodIndex
    ):
        return column.cat.rename_categories(str)  # such as `pd.cut` makes; Parquet has only plain categories
    return column


def _from_pandas(frame: pd.DataFrame) -> pa.Table:
    """Converts a frame to Arrow. Its index is kept, unless that is only row numbers."""
    is_numbered = _is_row_numbers(frame.index)
    frame = frame.reset_index(drop=True) if is_numbered else frame.copy(deep=False)
    for position in range(frame.shape[1]):
        frame.isetitem(position, _storable(frame.iloc[:, position]).array)
    return pa.Table.from_pandas(frame, preserve_index=None if is_numbered else True)


def _checked_for_parquet(table: pa.Table) -> pa.Table:
    """Returns the table as it is, and raises if Parquet lacks any of its types."""
    pq.write_table(table.slice(0, 1), pa.MockOutputStream())
    return table


def _failing_columns(convert: Callable[[int], object], columns: int) -> list[int]:
    """Returns the positions for which `convert` fails. The library's own message names them too, but quotes a cell."""
    failing = []
    for position in range(columns):
        try:
            convert(position)
        except _CANNOT_CONVERT:
            failing.append(position)
    return failing


def _unstorable_in_frame(frame: pd.DataFrame) -> list[int]:
    """Returns the positions of the columns that Parquet cannot hold."""

    def convert(position: int) -> pa.Table:
        return _checked_for_parquet(_from_pandas(frame.iloc[:, [position]].reset_index(drop=True)))

    return _failing_columns(convert, frame.shape[1])


def _unstorable_in_table(table: pa.Table) -> list[int]:
    """Returns the positions of the columns that Parquet cannot hold."""
    return _failing_columns(lambda position: _checked_for_parquet(table.select([position])), table.num_columns)


def _cannot_store(names: Sequence[object]) -> TabularMarkError:
    what = ", ".join(f'"{name}"' for name in names) or "the index"
    return TabularMarkError(
        f"Parquet cannot hold the values of {what}: they are of mixed types, or of one that it lacks. "
        'Give them one plain type, as with `.astype("string")`.'
    )


def source_table(given: object) -> pa.Table:
    """Returns a DataFrame, or anything that Arrow takes, as a table. It refuses what a copy could not give back."""
    table = given if isinstance(given, pd.DataFrame) else pa.table(given)
    labels = table.columns if isinstance(table, pd.DataFrame) else table.column_names
    names = pd.Index([str(label) for label in labels])
    if names.has_duplicates:
        raise TabularMarkError(f'The table has two columns called "{names[names.duplicated()][0]}". Rename one.')
    if names.empty:
        raise TabularMarkError("The table has no columns.")
    try:
        return _checked_for_parquet(_from_pandas(table) if isinstance(table, pd.DataFrame) else table)
    except _CANNOT_CONVERT:
        positions = _unstorable_in_frame(table) if isinstance(table, pd.DataFrame) else _unstorable_in_table(table)
        raise _cannot_store(list(names[positions])) from None


def suspect_table(given: object) -> pa.Table:
    """Returns a table of whatever a suspect holds: repeated names are numbered, and mixed types are read as text."""
    if not isinstance(given, pd.DataFrame):
        return pa.table(given)
    frame = given.reset_index(drop=_is_row_numbers(given.index), allow_duplicates=True)
    frame = frame.set_axis(column_names(map(str, frame.columns)), axis="columns")
    unstorable = frame.columns[_unstorable_in_frame(frame)]
    return _from_pandas(frame.astype(dict.fromkeys(unstorable, "string")))


def save_source(table: pa.Table, path: Path) -> Path:
    """Writes a table as Parquet, and returns the path.

    Equal tables give equal bytes, and so one release, however they are cut up in memory.
    """
    with path.open("wb") as file, pq.ParquetWriter(file, table.schema) as writer:
        for start in range(0, table.num_rows, _GROUP_ROWS):
            writer.write_table(table.slice(start, _GROUP_ROWS).combine_chunks())
    return path


def save_suspect(table: pa.Table, path: Path) -> Path:
    """Writes a table as an Arrow stream, and returns the path.

    It is not compressed, or a repetitive table would look like a file that was made to expand.
    """
    with path.open("wb") as file, pa.ipc.new_stream(file, table.schema) as writer:
        writer.write_table(table.combine_chunks())
    return path
