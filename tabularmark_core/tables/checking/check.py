"""A copy with every mark in it must have the source's rows, and differ from them only at its marks."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from python_calamine import CalamineWorkbook

from tabularmark_core.arrays import Bools, Ints
from tabularmark_core.errors import TabularMarkError
from tabularmark_core.tables.base import Edits, Format, Template
from tabularmark_core.tables.cells.dates import parse_dates
from tabularmark_core.tables.cells.values import as_text
from tabularmark_core.tables.checking import cells, witnesses
from tabularmark_core.tables.copies.splice import write_chunks
from tabularmark_core.tables.formats.columnar import plain_column
from tabularmark_core.tables.formats.delimited.reader import Delimited
from tabularmark_core.tables.formats.json_tables import JsonLines
from tabularmark_core.tables.formats.parquet.reader import Parquet
from tabularmark_core.tables.formats.parquet.rewrite import recounted
from tabularmark_core.tables.formats.parquet.storage import leaves_of, open_parquet
from tabularmark_core.tables.formats.sniff import reading
from tabularmark_core.tables.formats.workbook import Sheet
from tabularmark_core.tables.part import Part
from tabularmark_core.tables.text import scratch_file

_RELATIVE_LEEWAY = 1e-6  # a float32 has seven digits
_FLOAT16_LEEWAY = 1e-3
_UNDER_ONE_STEP = 0.999  # a column of integers or decimals takes as much of a change as its last place can

Tables = Iterator[pa.Table]
Same = Callable[[pa.Array, pa.Array], bool]


class _UntrueError(TabularMarkError):
    """How a copy differs, as the end of a sentence."""


def needs_check(source: Format, target: Format | None) -> bool:
    """Tells whether copies are checked. Text in its own format is not, as it is the source's bytes but for marks."""
    return target is not None or source in ("parquet", "xlsx")


def _in_step(source: Tables, copy: Tables) -> Iterator[tuple[pa.Table, pa.Table]]:
    """Yields the same run of rows from each, however they are batched. Checks that they have equally many."""
    source = (table for table in source if table.num_rows)
    copy = (table for table in copy if table.num_rows)
    old = next(source, None)
    new = next(copy, None)
    while old is not None and new is not None:
        rows = min(old.num_rows, new.num_rows)
        yield old.slice(0, rows), new.slice(0, rows)
        old = old.slice(rows) if old.num_rows > rows else next(source, None)
        new = new.slice(rows) if new.num_rows > rows else next(copy, None)
    if old is not None or new is not None:
        raise _UntrueError(f"it would have {'fewer' if new is None else 'more'} rows")


def _planted_rows(edits: Edits) -> Ints:
    """Returns the numbers that the planted rows have in the copy."""
    before = edits.planted_before
    return before - np.searchsorted(edits.withheld, before) + np.arange(len(before))


def _without_rows(tables: Tables, rows: Ints) -> Tables:
    """Yields the tables without these rows, which ascend and are numbered through all of them."""
    first = 0
    for table in tables:
        is_gone = np.isin(first + np.arange(table.num_rows), rows)
        yield table.filter(~is_gone) if is_gone.any() else table
        first += table.num_rows
    if len(rows) and rows[-1] >= first:
        raise _UntrueError("it would have fewer rows")


def _leeway(kind: pa.DataType) -> float:
    """Returns how far a cell of this type may be from the number that was chosen for it."""
    if pa.types.is_decimal(kind):
        return float(_UNDER_ONE_STEP * 10.0**-kind.scale)
    if pa.types.is_integer(kind):
        return _UNDER_ONE_STEP
    return _FLOAT16_LEEWAY if kind == pa.float16() else 0


def _shows_marks(marked: pa.Array, edits: Edits) -> bool:
    """Checks that each of these cells of a copy has its edit's text, number or date."""
    marked = plain_column(marked)
    texts = as_text(marked)
    shown = np.array(pc.equal(texts, pa.array(edits.texts, pa.string())).fill_null(False))
    if pa.types.is_integer(marked.type) or pa.types.is_floating(marked.type) or pa.types.is_decimal(marked.type):
        numbers = texts.cast(pa.float64()).to_numpy(zero_copy_only=False)
        shown |= np.isclose(numbers, edits.numbers, rtol=_RELATIVE_LEEWAY, atol=_leeway(marked.type))
    if not shown.all():
        for day_first in (True, False):
            shown |= parse_dates(texts, day_first) == edits.numbers
    return bool(cells.one_by_one(shown, texts, pa.array(edits.numbers).cast(pa.string()), cells.spells).all())


def _sum_rows(part: Part, withheld: Ints) -> dict[int, list[int]]:
    """Returns, by column, the rows that have a total in it, numbered as they are without the withheld ones."""
    rows: dict[int, list[int]] = {}
    for cell in part.totals.cells:
        if not cell.in_margin:
            rows.setdefault(cell.column, []).append(cell.row - int(np.searchsorted(withheld, cell.row)))
    return rows


def _compare(part: Part, source: Tables, copy: Tables, edits: Edits, same: Same, totals: bool = False) -> None:
    """Checks that a copy has its marks, and is the `same` as its source in every other cell.

    `totals` says that the tables and the edits have the file's rows of totals, whose sums may differ.
    """
    # Without its withheld rows, the source has the rows that the copy has without its planted ones.
    withheld = edits.withheld
    source = _without_rows(source, withheld)
    copy = _without_rows(copy, _planted_rows(edits))
    edits = replace(edits, rows=edits.rows - np.searchsorted(withheld, edits.rows)).of_cells
    sum_rows = _sum_rows(part, withheld) if totals else {}

    first = 0
    for old, new in _in_step(source, copy):
        end = first + old.num_rows
        batch_edits = edits.within(first, old.num_rows)
        for column, name in enumerate(part.names):
            before = old.column(column).combine_chunks()
            after = new.column(column).combine_chunks()
            marks = batch_edits.where(batch_edits.columns == column)
            unmarked = np.ones(old.num_rows, bool)
            unmarked[marks.rows] = False
            unmarked[[row - first for row in sum_rows.get(column, ()) if first <= row < end]] = False
            if not same(_filtered(before, unmarked), _filtered(after, unmarked)):
                raise _UntrueError(f'"{name}" would differ where it has no mark, in rows {first + 1:,} to {end:,}')
            if len(marks) and not _shows_marks(after.take(marks.rows), marks):
                raise _UntrueError(f'"{name}" would not hold its marks as they were chosen')
        first = end


def _filtered(column: pa.Array, wanted: Bools) -> pa.Array:
    return column if wanted.all() else plain_column(column).filter(wanted)


def _has_int96(path: Path) -> bool:
    with open_parquet(path) as file:
        return any(leaf.physical_type == "INT96" for leaf in leaves_of(file.metadata))


def _check_parquet(part: Part, file: Parquet, copy: Path, edits: Edits) -> None:
    """Checks a Parquet copy's schema, metadata and cells."""
    with open_parquet(file.path) as old, open_parquet(copy) as new:
        notes = recounted(old.metadata.metadata or {}, edits.added_rows)
        if not old.schema.equals(new.schema) or notes != (new.metadata.metadata or {}):
            raise _UntrueError("it would have another schema")
    edits = part.in_file_rows(edits)
    has_int96 = _has_int96(file.path)
    source_rows = witnesses.parquet_rows(file.path, "us")
    copy_rows = witnesses.parquet_rows(copy, "us")
    _compare(part, source_rows, copy_rows, edits, cells.is_identical, totals=True)
    if has_int96:
        # Microseconds give the date of an INT96 time. Nanoseconds may wrap, but give the rest.
        source_rows = (_without_marked(table, edits) for table in witnesses.parquet_rows(file.path, "ns"))
        copy_rows = (_without_marked(table, edits) for table in witnesses.parquet_rows(copy, "ns"))
        _compare(part, source_rows, copy_rows, edits.where(edits.columns < 0), cells.is_identical, totals=True)


def _without_marked(table: pa.Table, edits: Edits) -> pa.Table:
    """Returns the table with nulls in every column that has a mark."""
    marked = set(edits.columns.tolist())
    columns = [pa.nulls(table.num_rows) if index in marked else column for index, column in enumerate(table.columns)]
    return pa.table(columns, names=table.column_names)


def _sheets(path: Path) -> dict[str, list[list[object]]]:
    """Returns the rows of each sheet, by its name."""
    with path.open("rb") as file, CalamineWorkbook.from_filelike(file) as workbook:
        sheets = map(workbook.get_sheet_by_name, workbook.sheet_names)
        return {sheet.name: [list(row) for row in sheet.to_python(skip_empty_area=False)] for sheet in sheets}


def _check_workbook(part: Part, sheet: Sheet, copy: Path, edits: Edits) -> None:
    """Undoes the edits in the copy's cells, and checks that all its sheets are then the source's."""
    old = _sheets(sheet.path)
    new = _sheets(copy)
    rows = np.array(sheet.row_numbers)
    edits = replace(edits, rows=rows[part.totals.file_rows(edits.rows)])
    marks = list(zip(edits.of_cells.rows.tolist(), edits.of_cells.columns.tolist(), strict=True))
    sums = [(cell.row if cell.in_margin else rows[cell.row], cell.column) for cell in part.totals.cells]
    before = old[sheet.title]
    after = new[sheet.title]
    if len(after) != len(before) + edits.added_rows:
        raise _UntrueError("it would have other rows")
    for row in reversed(_planted_rows(edits).tolist()):
        del after[row]
    for row in edits.withheld.tolist():
        after.insert(row, before[row])
    if any(after[row][column] == before[row][column] for row, column in marks):
        raise _UntrueError("it would lack some of its marks")
    for row, column in (*marks, *sums):
        after[row][column] = before[row][column]
    if new != old:
        raise _UntrueError("a cell without a mark would differ")


def _source_rows(part: Part) -> Tables:
    """Returns all the file's rows, from a second parser where there is one."""
    file = part.file
    if isinstance(file, Delimited):
        return witnesses.delimited_rows(file.text.utf8, file.layout.start, file.layout.dialect, part.names)
    if isinstance(file, JsonLines):
        return witnesses.json_rows(file.text, file.names)
    if isinstance(file, Parquet):
        return witnesses.parquet_rows(file.path, "us")
    return file.batches()


def _check_converted(part: Part, target: Format, copy: Path, edits: Edits) -> None:
    """Checks that a copy in another format says what its source does."""

    def same(old: pa.Array, new: pa.Array) -> bool:
        if part.format == "parquet":
            return cells.same_as_typed(old, new)
        return bool(cells.same_as_text(old, new, from_csv=target == "csv").all())

    copy_rows = witnesses.converted_rows(copy, part.names) if target == "csv" else witnesses.parquet_rows(copy, "us")
    _compare(part, part.without_totals(_source_rows(part)), copy_rows, edits, same)


def check_template(part: Part, target: Format | None, template: Template, edits: Edits, scratch: Path) -> None:
    """Renders a copy with every edit in it, and checks it against the part.

    `target` is the format that the template writes, or None if that is the part's own.
    """
    chosen = edits.feasible(np.ones(len(edits), bool))
    copy = write_chunks(template.render(chosen), scratch_file(scratch))
    edits = edits.where(chosen)
    try:
        with reading(part.name):
            if target is not None:
                _check_converted(part, target, copy, edits)
            elif isinstance(part.file, Parquet):
                _check_parquet(part, part.file, copy, edits)
            elif isinstance(part.file, Sheet):
                _check_workbook(part, part.file, copy, edits)
    except _UntrueError as error:
        fix = "Deliver it in its own format, or settle how it is read with `read`" if target else "Set `format: csv`"
        raise TabularMarkError(
            f"A {target or part.format} copy of {part.name} would not be true to it: {error}. {fix}."
        ) from None
    finally:
        copy.unlink()
