"""The lines above and below a delimited table: titles, notes and a ledger's trailer."""

import re
from collections.abc import Iterator, Sequence

from tabularmark_core.tables.formats.delimited.records import Dialect, Span
from tabularmark_core.tables.text import TextFile, read_blocks

_MOST_BYTES = 1 << 16  # that are read of one margin
_TRAILER = re.compile(r"(?i)\W*(trl|trlr|tlr|trailer|ftr|footer|eof|control|checksum|(\w+ )?(totals?|sum|count))\b")


def lines_between(text: TextFile, dialect: Dialect, start: int, end: int) -> Iterator[tuple[Span, list[str]]]:
    """Yields the span and the cells of each line between two offsets that has any text."""
    data = dialect.mask(next(read_blocks(text.utf8, start, min(end - start, _MOST_BYTES)), b""))
    ends = dialect.record_ends(data, final=len(data) == end - start).tolist()
    for line_start, line_end in zip([0, *ends], ends, strict=False):
        cells = dialect.split(data[line_start:line_end])
        if "".join(cells).strip():
            yield (start + line_start, start + line_end), cells


def _whole_numbers(cells: Sequence[str | None]) -> list[int | None]:
    return [int(cell) if cell and cell.strip().isdecimal() else None for cell in cells]


def is_trailer(cells: Sequence[str], rows: int, last_row: Sequence[str | None]) -> bool:
    """Checks whether a last line is named as a trailer, or counts the rows. A row that was cut off does neither."""
    if _TRAILER.match(cells[0]):
        return True
    numbers = _whole_numbers(cells)
    counts = (rows, rows + 1, rows + 2)  # with or without the header and the trailer
    for number, number_above in zip(numbers, _whole_numbers(last_row), strict=False):
        if number is not None and number in counts and number_above == number - 1:
            return False  # the column numbers the rows, and this is the next one
    return any(number in counts for number in numbers)
