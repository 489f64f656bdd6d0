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
from tabularmark_core.tables.copies.sheet_xml import without_results
from tabularmark_core.tables.copies.spelling import Spelling, infer_spellings
from tabularmark_core.tables.copies.xlsx import CellEdit, NewCell, RowEdit, patch_workbook
from tabularmark_core.tables.formats.header import first_table_row, further_header_note, read_header

_BATCH_ROWS = 50_000


def _text(value: object) -> str:
    if isinstance(value, bool):
        return str(value).lower()
    if isinstance(value, float):
        return f"{value:.15g}"  # the digits that a spreadsheet shows and exports
    return value.isoformat() if isinstance(value, datetime.date | datetime.time) else str(value)


def _kind_of(text: str) -> tuple[Kind, float]:
    if not any(character.isdigit() for character in text):
        return "text", np.nan
    texts = pa.array([text])
    if not np.isnan(number := float(parse_numbers(texts, ".")[0])):
        return "number", number
    seconds = float(parse_dates(texts, day_first=False)[0])
    return "text" if np.isnan(seconds) else "date", seconds


class Sheet:
    format: Format = "xlsx"
    decimal: str | None = "."

    def __init__(self, path: Path, scratch: Path, title: str, rows: list[list[str]], options: ReadOptions) -> None:
        self.path, self._scratch, self.title, self._cells = path, scratch, title, rows
        first = first_table_row(rows[:200]) if options.skip_lines is None else min(options.skip_lines, len(rows) - 1)
        self.names, lines = read_header(rows[first : first + 200], len(rows[0]), options)
        self.header_rows = range(first, first + lines)
        self.row_numbers = [row for row in range(first + lines, len(rows)) if "".join(rows[row]).strip()]
        above = sum(bool("".join(row).strip()) for row in rows[:first])
        self.notes: Notes = {f"skipped {above} row(s) above the table": above / len(rows)} if above else {}
        self.notes |= {further_header_note(lines): lines / len(rows)} if lines > 1 else {}
        self.margins = rows[:first]

    @cached_property
    def doubt(self) -> str | None:
        """Why its cells may not be what a spreadsheet shows."""
        columns = [at for at in without_results(self.path, self.title, self.header_rows.stop) if at < len(self.names)]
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
        rows, edits = self._row_edits(edits.where(edits.columns < 0)), edits.of_cells
        columns = set(edits.columns.tolist())
        spellings = infer_spellings(next(self.batches()), self.decimal, columns, day_first) if columns else {}
        holders = {column: {self._cells[row][column]: row for row in self.row_numbers} for column in columns}
        cells, moves = [], self._days_moved(edits, spellings)
        for index, column, number, text, days in zip(
            edits.rows, edits.columns, edits.numbers, edits.texts, moves, strict=True
        ):
            row = self.row_numbers[index]
            spelled = spellings[column].respell(self._cells[row][column], float(number)) if text is None else text
            cells.append(CellEdit(row, int(column), float(number), spelled, holders[column].get(spelled), days))
        sums = {(t.row if t.in_margin else self.row_numbers[t.row], t.column): t for t in totals}
        return patch_workbook(self.path, self._scratch, self.title, cells, rows, sums)

    def _row_edits(self, edits: Edits) -> list[RowEdit]:
        found = []
        for index, kind, side, text in zip(edits.rows.tolist(), edits.columns, edits.numbers, edits.texts, strict=True):
            row = self.row_numbers[index]
            if kind == WITHHELD:
                found.append(RowEdit(row))
            else:
                cells = [self._new_cell(cell, at, row) if cell else None for at, cell in enumerate(json.loads(text))]
                found.append(RowEdit(row + int(side > 0), cells, row))
        return found

    def _new_cell(self, text: str, column: int, neighbour: int) -> NewCell:
        """It is written like a cell of its own kind: a number, a time or other text."""
        kind, value = _kind_of(text)
        for row in chain([neighbour], self.row_numbers):
            if (old := self._cells[row][column]) and (model := _kind_of(old))[0] == kind:
                return NewCell(text, value, row, (value - model[1]) / 86_400 if kind == "date" else None)
        raise UnreadableError(f'a decoy has a value unlike any other of "{self.names[column]}". Change that decoy.')

    def _days_moved(self, edits: Edits, spellings: dict[int, Spelling]) -> list[float | None]:
        days = np.full(len(edits), None, object)
        for column, spelling in spellings.items():
            if spelling.times:
                own = np.flatnonzero(edits.columns == column)
                old = pa.array([self._cells[self.row_numbers[row]][column] for row in edits.rows[own]], pa.string())
                days[own] = (edits.numbers[own] - parse_dates(old, spelling.times.day_first)) / 86_400
        return list(days)


def read_sheets(path: Path, scratch: Path, options: ReadOptions) -> Iterator[Sheet]:
    with path.open("rb") as file, CalamineWorkbook.from_filelike(file) as workbook:
        titles = [sheet.name for sheet in workbook.sheets_metadata if sheet.typ == SheetTypeEnum.WorkSheet]
        if options.sheet is not None and options.sheet not in titles:
            raise UnreadableError(f'it has no sheet "{options.sheet}"{suggestion(options.sheet, titles)}')
        for title in titles if options.sheet is None else [options.sheet]:
            sheet = workbook.get_sheet_by_name(title)
            if sheet.end is None:
                continue
            if (sheet.end[0] + 1) * (sheet.end[1] + 1) > limits.SHEET_CELLS:
                raise LimitError(f"a sheet spans over {limits.SHEET_CELLS:,} cells. Save its table as CSV.")
            rows = [[_text(cell) for cell in row] for row in sheet.to_python(skip_empty_area=False)]
            if rows:
                yield Sheet(path, scratch, title, rows, options)


def sheet_titles(path: Path) -> list[str]:
    """Of the visible sheets that have cells."""
    with path.open("rb") as file, CalamineWorkbook.from_filelike(file) as workbook:
        sheets = (own for own in workbook.sheets_metadata if own.typ == SheetTypeEnum.WorkSheet)
        titles = (own.name for own in sheets if own.visible == SheetVisibleEnum.Visible)
        return [title for title in titles if workbook.get_sheet_by_name(title).end is not None]


def source_sheet(path: Path, scratch: Path, options: ReadOptions) -> Sheet:
    sheets = sorted(read_sheets(path, scratch, options), key=len, reverse=True)
    if not sheets:
        raise UnreadableError("it has no rows. Check that it was written in full.")
    if len(sheets) > 1 and len(sheets[1]) > len(sheets[0]) / 10 and len(sheets[1].names) > 1:
        raise UnreadableError(
            f'sheets "{sheets[0].title}" and "{sheets[1].title}" both hold a table. Name the one to mark in '
            "`read.sheet` (--sheet); the others are delivered as they are."
        )
    return sheets[0]
