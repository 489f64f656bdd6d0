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

Tables = Iterator[pa.Table]
Same = Callable[[pa.Array, pa.Array], bool]


class _UntrueError(TabularMarkError):
    """How a copy differs, as the end of a sentence."""


def needs_check(source: Format, target: Format | None) -> bool:
    """Text in its own format is the source's bytes with marks spliced in, so there is nothing else to get wrong."""
    return target is not None or source in ("parquet", "xlsx")


def _in_step(source: Tables, copy: Tables) -> Iterator[tuple[pa.Table, pa.Table]]:
    source, copy = ((table for table in tables if table.num_rows) for tables in (source, copy))
    old, new = next(source, None), next(copy, None)
    while old is not None and new is not None:
        rows = min(old.num_rows, new.num_rows)
        yield old.slice(0, rows), new.slice(0, rows)
        old = old.slice(rows) if old.num_rows > rows else next(source, None)
        new = new.slice(rows) if new.num_rows > rows else next(copy, None)
    if old is not None or new is not None:
        raise _UntrueError(f"it would have {'fewer' if new is None else 'more'} rows")


def _planted_rows(edits: Edits) -> Ints:
    """Their numbers in the copy."""
    before = edits.planted_before
    return before - np.searchsorted(edits.withheld, before) + np.arange(len(before))


def _without(tables: Tables, rows: Ints) -> Tables:
    first = 0
    for table in tables:
        is_gone = np.isin(first + np.arange(table.num_rows), rows)
        yield table.filter(~is_gone) if is_gone.any() else table
        first += table.num_rows
    if len(rows) and rows[-1] >= first:
        raise _UntrueError("it would have fewer rows")


def _shows_marks(marked: pa.Array, edits: Edits) -> bool:
    marked = plain_column(marked)
    texts = as_text(marked)
    shown = np.array(pc.equal(texts, pa.array(edits.texts, pa.string())).fill_null(False))
    if pa.types.is_integer(marked.type) or pa.types.is_floating(marked.type) or pa.types.is_decimal(marked.type):
        # A coarse column takes as much of a change as it can, and a float32 has seven digits.
        leeway = 0.999 if pa.types.is_integer(marked.type) else 1e-3 if marked.type == pa.float16() else 0
        leeway = 0.999 * 10.0**-marked.type.scale if pa.types.is_decimal(marked.type) else leeway
        numbers = texts.cast(pa.float64()).to_numpy(zero_copy_only=False)
        shown |= np.isclose(numbers, edits.numbers, rtol=1e-6, atol=leeway)
    for day_first in (True, False) if not shown.all() else ():
        shown |= parse_dates(texts, day_first) == edits.numbers
    return bool(cells.one_by_one(shown, texts, pa.array(edits.numbers).cast(pa.string()), cells.spells).all())


def _compare(part: Part, source: Tables, copy: Tables, edits: Edits, same: Same, totals: bool = False) -> None:
    """`totals` says that the tables and the edits have the file's rows of totals, whose sums may differ."""
    sums = [(cell.row, cell.column) for cell in part.totals.cells if totals and not cell.in_margin]
    source, copy, withheld = _without(source, edits.withheld), _without(copy, _planted_rows(edits)), edits.withheld
    sums, first = [(row - int(np.searchsorted(withheld, row)), column) for row, column in sums], 0
    edits = replace(edits, rows=edits.rows - np.searchsorted(withheld, edits.rows)).of_cells
    for old, new in _in_step(source, copy):
        here = edits.within(first, old.num_rows)
        for at, name in enumerate(part.names):
            before, after = old.column(at).combine_chunks(), new.column(at).combine_chunks()
            marks, unmarked = here.where(here.columns == at), np.ones(old.num_rows, bool)
            unmarked[marks.rows] = False
            unmarked[[row - first for row, column in sums if column == at and 0 <= row - first < len(unmarked)]] = False
            if not same(_only(before, unmarked), _only(after, unmarked)):
                rows = f"rows {first + 1:,} to {first + old.num_rows:,}"
                raise _UntrueError(f'"{name}" would differ where it has no mark, in {rows}')
            if len(marks) and not _shows_marks(after.take(marks.rows), marks):
                raise _UntrueError(f'"{name}" would not hold its marks as they were chosen')
        first += old.num_rows


def _only(column: pa.Array, wanted: Bools) -> pa.Array:
    return column if wanted.all() else plain_column(column).filter(wanted)


def _has_int96(path: Path) -> bool:
    with open_parquet(path) as file:
        return any(leaf.physical_type == "INT96" for leaf in leaves_of(file.metadata))


def _check_parquet(part: Part, file: Parquet, copy: Path, edits: Edits) -> None:
    with open_parquet(file.path) as old, open_parquet(copy) as new:
        notes = recounted(old.metadata.metadata or {}, edits.added_rows)
        if not old.schema.equals(new.schema) or notes != (new.metadata.metadata or {}):
            raise _UntrueError("it would have another schema")
    edits = part.in_file_rows(edits)
    # Microseconds give the date of an INT96 time. Nanoseconds may wrap, but give the rest.
    for unit in ("us", "ns") if _has_int96(file.path) else ("us",):
        source, made = (witnesses.parquet_rows(path, unit) for path in (file.path, copy))
        if unit == "ns":
            source, made = ((_without_marked(table, edits) for table in tables) for tables in (source, made))
        marks = edits.where((edits.columns < 0) | (unit == "us"))
        _compare(part, source, made, marks, cells.is_identical, totals=True)


def _without_marked(table: pa.Table, edits: Edits) -> pa.Table:
    marked = set(edits.columns.tolist())
    columns = [pa.nulls(table.num_rows) if at in marked else column for at, column in enumerate(table.columns)]
    return pa.table(columns, names=table.column_names)


def _sheets(path: Path) -> dict[str, list[list[object]]]:
    with path.open("rb") as file, CalamineWorkbook.from_filelike(file) as workbook:
        sheets = map(workbook.get_sheet_by_name, workbook.sheet_names)
        return {sheet.name: [list(row) for row in sheet.to_python(skip_empty_area=False)] for sheet in sheets}


def _check_workbook(part: Part, sheet: Sheet, copy: Path, edits: Edits) -> None:
    old, new, rows = _sheets(sheet.path), _sheets(copy), np.array(sheet.row_numbers)
    edits = replace(edits, rows=rows[part.totals.file_rows(edits.rows)])
    marks = list(zip(edits.of_cells.rows.tolist(), edits.of_cells.columns.tolist(), strict=True))
    sums = [(cell.row if cell.in_margin else rows[cell.row], cell.column) for cell in part.totals.cells]
    before, after = old[sheet.title], new[sheet.title]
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
    file = part.file
    if isinstance(file, Delimited):
        return witnesses.delimited_rows(file.text.utf8, file.layout.start, file.layout.dialect, part.names)
    if isinstance(file, JsonLines):
        return witnesses.json_rows(file.text, file.names)
    return witnesses.parquet_rows(file.path, "us") if isinstance(file, Parquet) else file.batches()


def _check_converted(part: Part, target: Format, copy: Path, edits: Edits) -> None:
    def same(old: pa.Array, new: pa.Array) -> bool:
        if part.format == "parquet":
            return cells.same_as_typed(old, new)
        return bool(cells.same_as_text(old, new, from_csv=target == "csv").all())

    made = witnesses.converted_rows(copy, part.names) if target == "csv" else witnesses.parquet_rows(copy, "us")
    _compare(part, part.without_totals(_source_rows(part)), made, edits, same)


def check_template(part: Part, target: Format | None, template: Template, edits: Edits, scratch: Path) -> None:
    """`target` is the format that the template writes, unless it is the part's own."""
    chosen = edits.feasible(np.ones(len(edits), bool))
    copy, edits = write_chunks(template.render(chosen), scratch_file(scratch)), edits.where(chosen)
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
