"""The lines above and below a delimited table: titles, notes and a ledger's trailer."""

import re
from collections.abc import Iterator, Sequence

from tabularmark_core.tables.formats.delimited.records import Dialect
from tabularmark_core.tables.text import TextFile, read_blocks

Span = tuple[int, int]

_MOST_BYTES = 1 << 16
_TRAILER = re.compile(r"(?i)\W*(trl|trlr|tlr|trailer|ftr|footer|eof|control|checksum|(\w+ )?(totals?|sum|count))\b")


def lines_between(text: TextFile, dialect: Dialect, start: int, end: int) -> Iterator[tuple[Span, list[str]]]:
    """Each line that has any text, with its cells."""
    data = dialect.mask(next(read_blocks(text.utf8, start, min(end - start, _MOST_BYTES)), b""))
    ends = dialect.record_ends(data, final=len(data) == end - start).tolist()
    for first, last in zip([0, *ends], ends, strict=False):
        if "".join(cells := dialect.split(data[first:last])).strip():
            yield (start + first, start + last), cells


def is_trailer(cells: Sequence[str], rows: int, last_row: Sequence[str | None]) -> bool:
    """Whether a last line is named as one, or counts the rows. A row that was cut off does neither."""
    if _TRAILER.match(cells[0]):
        return True
    numbers, above = ([int(c) if c and c.strip().isdecimal() else None for c in row] for row in (cells, last_row))
    counts = (rows, rows + 1, rows + 2)  # with or without the header and the trailer
    is_row_number = any(a in counts and b == a - 1 for a, b in zip(numbers, above, strict=False) if a is not None)
    return not is_row_number and any(number in counts for number in numbers)
