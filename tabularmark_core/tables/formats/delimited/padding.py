"""Columns that are lined up with spaces. A new field takes or gives back spaces, so that nothing else moves."""

from collections.abc import Sequence
from typing import Literal

from tabularmark_core.tables.formats.delimited.records import Dialect

Span = tuple[int, int]
Side = Literal["left", "right"]


def _width(text: bytes) -> int:
    return len(text.decode(errors="replace"))


def _text_in(record: bytes, field: Span) -> Span:
    """The field without its spaces."""
    text = record[field[0] : field[1]]
    start = field[1] - len(text.lstrip(b" "))
    return start, max(field[0] + len(text.rstrip(b" ")), start)


def _spaces_around(record: bytes, text: Span) -> Span:
    return len(record[: text[0]].rstrip(b" ")), len(record) - len(record[text[1] :].lstrip(b" "))


def lined_up(dialect: Dialect, records: Sequence[bytes], column: int) -> Side | None:
    """The side on which the column's cells line up in these masked records. None unless it is padded."""
    texts = [(record, _text_in(record, dialect.fields(record)[column])) for record in records]
    texts = [(record, text) for record, text in texts if text[0] < text[1]]
    slots = [_spaces_around(record, text) for record, text in texts]
    if dialect.separator == b" ":
        if not any(b"  " in b" " + record for record in records):
            return None
        origins = [0] * len(texts)
    else:
        widths = {_width(record[start:end]) for (record, _), (start, end) in zip(texts, slots, strict=True)}
        spaces = {end - start - (text[1] - text[0]) for (_, text), (start, end) in zip(texts, slots, strict=True)}
        if len(widths) > 1 or spaces in ({0}, {1}):  # one space may follow every separator
            return None
        origins = [start for start, _ in slots]
    placed = list(zip(texts, origins, strict=True))
    starts, ends = ({_width(record[origin : text[edge]]) for (record, text), origin in placed} for edge in (0, 1))
    return "right" if len(ends) == 1 else "left" if len(starts) == 1 else None


def fitted(dialect: Dialect, side: Side, record: bytes, field: Span, new: bytes) -> tuple[int, int, bytes]:
    """The span of the record to replace, and its new bytes. Cells that a space alone keeps apart never touch."""
    (start, end), new = _text_in(record, field), new.strip(b" ")
    first, last = _spaces_around(record, (start, end))
    growth, parts = _width(new) - _width(record[start:end]), dialect.separator == b" "
    if side == "right":
        return start - min(max(growth, 0), start - first - (parts and first > 0)), end, b" " * -growth + new
    ends_the_line = not record[last:].strip(b"\r\n")
    if ends_the_line and last == end and parts:
        return start, end, new
    return start, end + min(max(growth, 0), last - end - (parts and not ends_the_line)), new + b" " * -growth
