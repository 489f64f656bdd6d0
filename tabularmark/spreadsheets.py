"""Tables that people open in a spreadsheet. No cell of theirs is taken for a formula, or loses its leading zeros."""

import csv
import io
import re
from collections.abc import Iterable, Sequence

# Excel shows a longer number, such as a bar code, as 4.00001E+12, and saves a CSV file as it shows it.
_PLAIN_NUMBER = re.compile(r"-?(0|[1-9]\d{0,10})(\.\d+)?([eE][-+]?\d+)?")
_AT_RISK = re.compile(r"\s*[=+\-@]|[\t\r]|\d+$")


def _as_text(cell: str) -> str:
    """A formula that gives just this text. Reading a suspect takes it off again."""
    is_safe = _PLAIN_NUMBER.fullmatch(cell) or not _AT_RISK.match(cell)
    return cell if is_safe else '="' + cell.replace('"', '""') + '"'


def as_csv(rows: Iterable[Sequence[str]]) -> bytes:
    csv.writer(text := io.StringIO(), lineterminator="\n").writerows(map(_as_text, row) for row in rows)
    return text.getvalue().encode()


def as_workbook(rows: Iterable[Sequence[str]]) -> bytes:
    from xlsxwriter import Workbook

    with Workbook(sink := io.BytesIO(), {"in_memory": True}) as book:
        sheet = book.add_worksheet()
        for number, row in enumerate(rows):
            for column, cell in ((at, own) for at, own in enumerate(row) if own):
                sheet.write_string(number, column, cell)
        sheet.autofit()
    return sink.getvalue()
