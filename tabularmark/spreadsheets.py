"""Tables that people open in a spreadsheet. No cell of theirs is taken for a formula, or loses its leading zeros."""

import csv
import io
import re
from collections.abc import Iterable, Sequence

# Excel shows a longer number, such as a bar code, as 4.00001E+12, and saves a CSV file as it shows it.
_PLAIN_NUMBER = re.compile(r"-?(0|[1-9]\d{0,10})(\.\d+)?([eE][-+]?\d+)?")
_AT_RISK = re.compile(r"\s*[=+\-@]|[\t\r]|\d+$")  # the start of a formula, or digits that would become a number


def _protected(cell: str) -> str:
    """Returns a cell as it is if that is safe, and otherwise as a formula that gives just its text: 007 as ="007".

    Reading a suspect takes the formula off again.
    """
    if _PLAIN_NUMBER.fullmatch(cell) or not _AT_RISK.match(cell):
        return cell
    return '="' + cell.replace('"', '""') + '"'


def as_csv(rows: Iterable[Sequence[str]]) -> bytes:
    """Returns a CSV file of these rows, in UTF-8."""
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    for row in rows:
        writer.writerow([_protected(cell) for cell in row])
    return text.getvalue().encode()


def as_workbook(rows: Iterable[Sequence[str]]) -> bytes:
    """Returns an .xlsx file of one sheet, with every cell stored as text."""
    from xlsxwriter import Workbook

    file = io.BytesIO()
    with Workbook(file, {"in_memory": True}) as book:
        sheet = book.add_worksheet()
        for row, cells in enumerate(rows):
            for column, cell in enumerate(cells):
                if cell:
                    sheet.write_string(row, column, cell)
        sheet.autofit()
    return file.getvalue()
