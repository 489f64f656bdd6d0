"""The sheets of a workbook, read with calamine."""

import datetime
import json
from collections.abc import Iterator, Sequence
from functools import cached_property
from itertools import chain
from pathlib import Path

import numpy as np
import pyarrow as pa
from python_calamine import CalamineWorkbook, SheetTypeEnum, SheetVisibleEnum

from tabularmark_core.errors import LimitError, UnreadableError, suggestion
from tabularmark_core.tables import limits
from tabularmark_core.tables.base import WITHHELD, Edits, Format, Notes, ReadOptions, Template, Total, text_table
from tabularmark_core.tables.cells.dates import parse_dates
from tabularmark_core.tables.cells.numbers import parse_numbers
from tabularmark_core.tables.cells.values import Kind
from tabularmark_core.tables.copies.sheet_xml import uncalculated_columns
from tabularmark_core.tables.copies.spelling import Spelling, infer_spellings
from tabularmark_core.tables.copies.xlsx import CellEdit, NewCell, RowEdit, patch_workbook
from tabularmark_core.tables.formats.header import first_table_row, further_header_note, read_header

_BATCH_ROWS = 50_000
_OPENING_ROWS = 200  # are searched for the header
_SECONDS_PER_DAY = 86_400
_MINOR_SHEET_RATIO = 10  # a sheet with so many times fewer rows than the longest is not taken for a second table


def _text(value: object) -> str:
    if isinstance(value, bool):
        return str(value).lower()
    if isinstance(value, float):
        return f"{value:.15g}"  # the digits that a spreadsheet shows and exports
    return value.isoformat() if isinstance(value, datetime.date | datetime.time) else str(value)


def _kind_of(text: str) -> tuple[Kind, float]:
    """Returns what a text is, and its value: a number, a time's seconds or NaN."""
    if not any(character.isdigit() for character in text):
        return "text", np.nan
    texts = pa.array([text])
    number = float(parse_numbers(texts, ".")[0])
    if not np.isnan(number):
        return "number", number
    seconds = float(parse_dates(texts, day_first=False)[0])
    if np.isnan(seconds):
        return "text", seconds
    return "date", seconds


class Sheet:
    """The table in one sheet of a workbook. `rows` are all of the sheet's cells, as text."""

    format: Format = "xlsx"
    decimal: str | None = "."

    def __init__(self, path: Path, scratch: Path, title: str, rows: list[list[str]], options: ReadOptions) -> None:
        self.path = path
        self.title = title
        self._scratch = scratch
        self._cells = rows
        if options.skip_lines is None:
            top = first_table_row(rows[:_OPENING_ROWS])
        else:
            top = min(options.skip_lines, len(rows) - 1)
        self.names, header_lines = read_header(rows[top : top + _OPENING_ROWS], len(rows[0]), options)
        self.header_rows = range(top, top + header_lines)
        # For each row of the table, its row in the sheet.
        self.row_numbers = [row for row in range(top + header_lines, len(rows)) if "".join(rows[row]).strip()]
        self.margins = rows[:top]
        self.notes: Notes = {}
        filled_above = sum(bool("".join(row).strip()) for row in self.margins)
        if filled_above:
            self.notes[f"skipped {filled_above} row(s) above the table"] = filled_above / len(rows)
        if header_lines > 1:
            self.notes[further_header_note(header_lines)] = header_lines / len(rows)

    @cached_property
    def doubt(self) -> str | None:
        """The reason why its cells may not be what a spreadsheet shows, if there is one."""
        uncalculated = uncalculated_columns(self.path, self.title, self.header_rows.stop)
        columns = [column for column in uncalculated if column < len(self.names)]
        if not columns:
            return None
        return (
            f'the formulas in "{self.names[columns[0]]}" have no stored results, or only zeros, as when a program '
            "wrote them. Recalculate the workbook in a spreadsheet and save it, or write values in their place."
        )

    def __len__(self) -> int:
        return len(self.row_numbers)

    def batches(self) -> Iterator[pa.Table]:
        for start in range(0, len(self), _BATCH_ROWS):
            yield text_table([self._cells[row] for row in self.row_numbers[start : start + _BATCH_ROWS]], self.names)

    def template(self, edits: Edits, totals: Sequence[Total] = (), day_first: Sequence[bool] = ()) -> Template:
        """Locates the edits and totals in the sheet's XML, so that any copy can be made from them."""
        row_edits = self._row_edits(edits.where(edits.columns < 0))
        cell_edits = self._cell_edits(edits.of_cells, day_first)
        totals_by_place = {}
        for total in totals:
            row = total.row if total.in_margin else self.row_numbers[total.row]
            totals_by_place[row, total.column] = total
        return patch_workbook(self.path, self._scratch, self.title, cell_edits, row_edits, totals_by_place)

    def _cell_edits(self, edits: Edits, day_first: Sequence[bool]) -> list[CellEdit]:
        columns = set(edits.columns.tolist())
        spellings = infer_spellings(next(self.batches()), self.decimal, columns, day_first) if columns else {}
        row_with_text = {column: {self._cells[row][column]: row for row in self.row_numbers} for column in columns}
        days_moved = self._days_moved(edits, spellings)
        cell_edits = []
        changes = zip(edits.rows, edits.columns, edits.numbers, edits.texts, days_moved, strict=True)
        for index, column, number, text, days in changes:
            row = self.row_numbers[index]
            if text is None:
                text = spellings[column].respell(self._cells[row][column], float(number))
            cell_edits.append(CellEdit(row, int(column), float(number), text, row_with_text[column].get(text), days))
        return cell_edits

    def _row_edits(self, edits: Edits) -> list[RowEdit]:
        row_edits = []
        for index, kind, side, text in zip(edits.rows.tolist(), edits.columns, edits.numbers, edits.texts, strict=True):
            row = self.row_numbers[index]
            if kind == WITHHELD:
                row_edits.append(RowEdit(row))
                continue
            texts = json.loads(text)
            cells = [self._new_cell(cell, column, row) if cell else None for column, cell in enumerate(texts)]
            next_row = row + 1 if side > 0 else row
            row_edits.append(RowEdit(next_row, cells, neighbour=row))
        return row_edits

    def _new_cell(self, text: str, column: int, neighbour: int) -> NewCell:
        """Returns a planted cell, to be written like one of its own kind: a number, a time or other text."""
        kind, value = _kind_of(text)
        for row in chain([neighbour], self.row_numbers):
            model_text = self._cells[row][column]
            if not model_text:
                continue
            model_kind, model_value = _kind_of(model_text)
            if model_kind == kind:
                days = (value - model_value) / _SECONDS_PER_DAY if kind == "date" else None
                return NewCell(text, value, row, days)
        raise UnreadableError(f'a decoy has a value unlike any other of "{self.names[column]}". Change that decoy.')

    def _days_moved(self, edits: Edits, spellings: dict[int, Spelling]) -> list[float | None]:
        """Returns for each edit the days by which it moves a time, or None outside columns of times."""
        days = np.full(len(edits), None, object)
        for column, spelling in spellings.items():
            if spelling.times:
                in_column = np.flatnonzero(edits.columns == column)
                old_texts = [self._cells[self.row_numbers[row]][column] for row in edits.rows[in_column]]
                old_seconds = parse_dates(pa.array(old_texts, pa.string()), spelling.times.day_first)
                days[in_column] = (edits.numbers[in_column] - old_seconds) / _SECONDS_PER_DAY
        return list(days)


def read_sheets(path: Path, scratch: Path, options: ReadOptions) -> Iterator[Sheet]:
    """Yields each worksheet that has cells, or only the one that `options` names."""
    with path.open("rb") as file, CalamineWorkbook.from_filelike(file) as workbook:
        titles = [sheet.name for sheet in workbook.sheets_metadata if sheet.typ == SheetTypeEnum.WorkSheet]
        if options.sheet is not None and options.sheet not in titles:
            raise UnreadableError(f'it has no sheet "{options.sheet}"{suggestion(options.sheet, titles)}')
        if options.sheet is not None:
            titles = [options.sheet]
        for title in titles:
            sheet = workbook.get_sheet_by_name(title)
            if sheet.end is None:
                continue
            last_row, last_column = sheet.end
            if (last_row + 1) * (last_column + 1) > limits.SHEET_CELLS:
                raise LimitError(f"a sheet spans over {limits.SHEET_CELLS:,} cells. Save its table as CSV.")
            rows = [[_text(cell) for cell in row] for row in sheet.to_python(skip_empty_area=False)]
            if rows:
                yield Sheet(path, scratch, title, rows, options)


def sheet_titles(path: Path) -> list[str]:
    """Returns the titles of the visible worksheets that have cells."""
    with path.open("rb") as file, CalamineWorkbook.from_filelike(file) as workbook:
        worksheets = [sheet for sheet in workbook.sheets_metadata if sheet.typ == SheetTypeEnum.WorkSheet]
        titles = [sheet.name for sheet in worksheets if sheet.visible == SheetVisibleEnum.Visible]
        return [title for title in titles if workbook.get_sheet_by_name(title).end is not None]


def source_sheet(path: Path, scratch: Path, options: ReadOptions) -> Sheet:
    """Returns the sheet to mark, which is the longest. Refuses a workbook in which a second one holds a table too."""
    sheets = sorted(read_sheets(path, scratch, options), key=len, reverse=True)
    if not sheets:
        raise UnreadableError("it has no rows. Check that it was written in full.")
    if len(sheets) > 1 and len(sheets[1]) > len(sheets[0]) / _MINOR_SHEET_RATIO and len(sheets[1].names) > 1:
        raise UnreadableError(
            f'sheets "{sheets[0].title}" and "{sheets[1].title}" both hold a table. Name the one to mark in '
            "`read.sheet` (--sheet); the others are delivered as they are."
        )
    return sheets[0]
