"""Columns that are lined up with spaces. A new field takes or gives back spaces, so that nothing else moves."""

from collections.abc import Sequence
from typing import Literal

from tabularmark_core.tables.formats.delimited.records import Dialect, Span

Side = Literal["left", "right"]


def _width(text: bytes) -> int:
    return len(text.decode(errors="replace"))


def _text_in(record: bytes, field: Span) -> Span:
    """Returns the span of a field without its spaces."""
    field_start, field_end = field
    text = record[field_start:field_end]
    start = field_end - len(text.lstrip(b" "))
    return start, max(field_start + len(text.rstrip(b" ")), start)


def _slot_of(record: bytes, text: Span) -> Span:
    """Returns the span of a text together with the spaces on both sides of it."""
    start, end = text
    return len(record[:start].rstrip(b" ")), len(record) - len(record[end:].lstrip(b" "))


def aligned_side(dialect: Dialect, records: Sequence[bytes], column: int) -> Side | None:
    """Returns the side on which a column's cells line up in these masked records, or None unless it is padded."""
    spaces_separate = dialect.separator == b" "
    slot_widths, space_counts, left_edges, right_edges = set(), set(), set(), set()
    for record in records:
        start, end = _text_in(record, dialect.fields(record)[column])
        if start == end:
            continue
        slot_start, slot_end = _slot_of(record, (start, end))
        slot_widths.add(_width(record[slot_start:slot_end]))
        space_counts.add((slot_end - slot_start) - (end - start))
        origin = 0 if spaces_separate else slot_start
        left_edges.add(_width(record[origin:start]))
        right_edges.add(_width(record[origin:end]))
    if spaces_separate:
        if not any(b"  " in b" " + record for record in records):
            return None
    elif len(slot_widths) > 1 or space_counts in ({0}, {1}):  # one space may follow every separator
        return None
    if len(right_edges) == 1:
        return "right"
    return "left" if len(left_edges) == 1 else None


def fit_field(dialect: Dialect, side: Side, record: bytes, field: Span, new: bytes) -> tuple[int, int, bytes]:
    """Returns the start and end of what to replace in a record, and the bytes to put there.

    A shorter text is padded, and a longer one takes the spaces beside it. Cells that only spaces separate never touch.
    """
    start, end = _text_in(record, field)
    slot_start, slot_end = _slot_of(record, (start, end))
    new = new.strip(b" ")
    growth = _width(new) - _width(record[start:end])
    spaces_needed = max(growth, 0)
    padding = b" " * max(-growth, 0)
    spaces_separate = dialect.separator == b" "
    if side == "right":
        spare_spaces = start - slot_start
        if spaces_separate and slot_start > 0:
            spare_spaces -= 1
        return start - min(spaces_needed, spare_spaces), end, padding + new
    ends_the_line = not record[slot_end:].strip(b"\r\n")
    if ends_the_line and slot_end == end and spaces_separate:
        return start, end, new
    spare_spaces = slot_end - end
    if spaces_separate and not ends_the_line:
        spare_spaces -= 1
    return start, end + min(spaces_needed, spare_spaces), new + padding
