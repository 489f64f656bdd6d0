"""Some rows and columns of a file, and nothing else of it: no title, total, note, statistic or other sheet.

An excerpt is cut from a whole copy, so its marks are the very ones that any other part of that copy would have.
"""

import io
from collections.abc import Iterator, Sequence
from datetime import date, datetime, time, timedelta
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq
from python_calamine import CalamineWorkbook

from tabularmark_core.arrays import Bools
from tabularmark_core.errors import TabularMarkError, UnreadableError
from tabularmark_core.tables.base import Edits
from tabularmark_core.tables.copies.splice import gzipped
from tabularmark_core.tables.formats.columnar import without_views
from tabularmark_core.tables.formats.delimited.reader import Delimited
from tabularmark_core.tables.formats.json_tables import JsonLines
from tabularmark_core.tables.formats.parquet.reader import Parquet
from tabularmark_core.tables.formats.parquet.storage import batches_of, int96_unit, open_parquet
from tabularmark_core.tables.formats.sniff import reading
from tabularmark_core.tables.formats.workbook import Sheet
from tabularmark_core.tables.part import Part

_GROUP_BYTES = 64 << 20
_TIME_FORMATS = {datetime: "yyyy-mm-dd hh:mm:ss", date: "yyyy-mm-dd", time: "hh:mm:ss", timedelta: "[h]:mm:ss"}


def _has_categories(kind: pa.DataType) -> bool:
    if isinstance(kind, pa.BaseExtensionType):
        kind = kind.storage_type
    if pa.types.is_dictionary(kind):
        return True
    return any(_has_categories(kind.field(index).type) for index in range(kind.num_fields))


def _without_unused_categories(column: pa.Array) -> pa.Array:
    """Drops the categories that no row has, at any depth, since they would tell of the rows that were cut.

    The column is fresh from a filter, so its children hold only its own rows.
    """
    kind = column.type
    if not _has_categories(kind):
        return column
    if isinstance(kind, pa.BaseExtensionType):
        return kind.wrap_array(_without_unused_categories(column.storage))
    if pa.types.is_dictionary(kind):
        used = pc.unique(column.indices).drop_null().sort()
        indices = pc.index_in(column.indices, used).cast(column.indices.type)
        return pa.DictionaryArray.from_arrays(indices, column.dictionary.take(used), ordered=kind.ordered)
    children = column.flatten() if pa.types.is_struct(kind) else [column.values]
    children = list(map(_without_unused_categories, children))
    return pa.Array.from_buffers(kind, len(column), column.buffers()[: kind.num_buffers], children=children)


def _cut_parquet(path: Path, rows: Bools, columns: Sequence[int]) -> Iterator[bytes]:
    """Yields a new Parquet file, a row group at a time, with the source's types and compression."""
    with open_parquet(path, int96_unit(path)) as file:
        schema = pa.schema([without_views(file.schema_arrow).field(index).remove_metadata() for index in columns])
        sink = io.BytesIO()
        first = 0
        held: list[pa.RecordBatch] = []  # the rows of the next row group
        compression = "NONE"
        if file.metadata.num_row_groups:
            compression = file.metadata.row_group(0).column(0).compression.replace("UNCOMPRESSED", "NONE")
        with pq.ParquetWriter(sink, schema, compression=compression) as writer:
            for batch in batches_of(file):
                held.append(batch.select(columns).filter(rows[first : first + batch.num_rows]))
                first += batch.num_rows
                if sum(rows_held.nbytes for rows_held in held) >= _GROUP_BYTES or first == len(rows):
                    cells = (column.combine_chunks() for column in pa.Table.from_batches(held).columns)
                    writer.write_table(pa.table(list(map(_without_unused_categories, cells)), schema=schema))
                    yield sink.getvalue()
                    sink.seek(0)
                    sink.truncate()
                    held = []
    yield sink.getvalue()


def _cut_sheet(sheet: Sheet, rows: Bools, columns: Sequence[int]) -> Iterator[bytes]:
    """Yields a new workbook, with the cells' values and none of their styles."""
    from xlsxwriter import Workbook

    if sheet.doubt:
        raise UnreadableError(sheet.doubt)
    with sheet.path.open("rb") as file, CalamineWorkbook.from_filelike(file) as source:
        cells = source.get_sheet_by_name(sheet.title).to_python(skip_empty_area=False)
    wanted = [*sheet.header_rows, *np.array(sheet.row_numbers)[rows].tolist()]
    options = {"in_memory": True, "strings_to_formulas": False, "strings_to_urls": False}
    sink = io.BytesIO()
    with Workbook(sink, options) as book:
        book.set_properties({"created": datetime(2000, 1, 1)})  # so that the same marks give the same bytes
        target = book.add_worksheet(sheet.title)
        formats = {kind: book.add_format({"num_format": code}) for kind, code in _TIME_FORMATS.items()}
        for row, number in enumerate(wanted):
            for column, source_column in enumerate(columns):
                value = cells[number][source_column]
                write = target.write_string if value and isinstance(value, str) else target.write
                write(row, column, value, formats.get(type(value)))
    yield sink.getvalue()


def rows_in_copy(part: Part, granted: Bools, edits: Edits) -> Bools:
    """Returns whether each row is granted, of the file that these edits make of a part.

    `granted` has a flag for each of the part's rows of data. Totals are never granted, and planted rows always.
    """
    data_rows_above = part.totals.rows - np.arange(len(part.totals.rows))
    rows = np.insert(granted, data_rows_above, False)
    edits = part.in_file_rows(edits)
    before = edits.planted_before
    planted_places = before - np.searchsorted(edits.withheld, before)
    return np.insert(np.delete(rows, edits.withheld), planted_places, True)


def row_count(part: Part) -> int:
    """Counts the file's rows, with any totals."""
    file = part.file
    return file.row_count if isinstance(file, Parquet) else sum(batch.num_rows for batch in file.batches())


def cut(part: Part, rows: Bools, columns: Sequence[int]) -> Iterator[bytes]:
    """Yields a file of these rows and columns, not gzipped. The part's rows must have been counted."""
    file = part.file
    if isinstance(file, Parquet):
        return _cut_parquet(file.path, rows, columns)
    if isinstance(file, Sheet):
        return _cut_sheet(file, rows, columns)
    assert isinstance(file, Delimited | JsonLines)
    return file.text.in_own_encoding(file.excerpt(rows, columns))


def excerpt(copy: Part, names: Sequence[str], rows: Bools, columns: Sequence[int]) -> Iterator[bytes]:
    """Yields a file of these rows and columns of a copy, which must have these `names` and a row for each flag."""
    with reading(copy.name):
        if (list(names), len(rows)) != (copy.names, row_count(copy)):
            raise TabularMarkError(
                f"A copy of {copy.name} reads differently, so it cannot be cut. Settle it with `read`."
            )
        chunks = cut(copy, rows, columns)
        yield from gzipped(chunks) if copy.gzipped else chunks
