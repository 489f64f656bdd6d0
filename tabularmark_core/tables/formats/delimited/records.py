"""Where the records and fields of delimited text begin and end.

A quote opens a field only at the field's start, as in pyarrow and Python's csv module. Text is masked first, after
which only RFC 4180's rules apply to it.

Delimited text in runs of whole records.
"""

import re
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from tabularmark_core.arrays import Ints
from tabularmark_core.errors import LimitError
from tabularmark_core.tables import limits
from tabularmark_core.tables.base import Quoting
from tabularmark_core.tables.formats.delimited import escapes
from tabularmark_core.tables.text import TextFile

CONTROL_A = b"\x01"
_QUOTE, _LF, _CR = b'"\n\r'
_QUOTED = rb'"(?:[^"]++|"")*+"'


@dataclass(frozen=True)
class Dialect:
    separator: bytes
    padded: bool = False  # spaces may stand before an opening quote; runs of a space separator count once
    quoting: Quoting = "double"

    @property
    def has_quotes(self) -> bool:
        return self.quoting not in ("none", "escaped")

    @cached_property
    def known_escapes(self) -> dict[bytes, bytes]:
        if self.quoting in ("double", "none"):
            return {}
        if self.quoting == "backslash":
            return escapes.IN_QUOTES
        letters = escapes.BREAKS if self.separator == CONTROL_A else escapes.LETTERS  # Hive knows no others
        return {**(escapes.LITERAL if self.quoting == "both" else letters), self.separator: self.separator}

    def mask(self, block: bytes) -> bytes:
        """Hides the characters that are only text. The block starts at a record's start."""
        masked = escapes.hide_escapes(block, self.separator, self.known_escapes) if self.known_escapes else block
        if self.quoting == "backslash" and escapes.FILLER in masked:
            data = np.frombuffer(masked, np.uint8).copy()
            outside = self.unquoted(masked, np.flatnonzero(data == escapes.FILLER[0]), final=False)
            pairs = np.append(outside, outside + 1)
            data[pairs] = np.frombuffer(block, np.uint8)[pairs]
            return data.tobytes()
        if self.quoting == "escaped":
            masked = escapes.hide_lone_returns(masked)
        return masked if self.has_quotes else masked.replace(b'"', escapes.QUOTE)

    @cached_property
    def _field(self) -> re.Pattern[bytes]:
        pad = b" *+" if self.padded else b""
        return re.compile(pad + b"((?:" + _QUOTED + b")?[^" + re.escape(self.separator) + rb"\r\n]*)")

    def fields(self, record: bytes) -> list[tuple[int, int]]:
        """The span of each field, with its quotes."""
        spans, position = [], 0
        while field := self._field.match(record, position):
            spans.append(field.span(1))
            position = field.end() + 1
            if record[field.end() : position] != self.separator:
                break
        return spans

    def field(self, record: bytes, index: int) -> tuple[int, int]:
        """The span of one field."""
        if self.padded or _QUOTE in record:
            return self.fields(record)[index]
        start = len(record) - len(rest := record.split(self.separator, index)[index])
        found = self._field.match(rest)
        assert found is not None
        return start, start + found.end()

    def has_open_quote(self, record: bytes) -> bool:
        fields = (record[start:end] for start, end in self.fields(record))
        return any(field.startswith(b'"') and not re.match(_QUOTED, field) for field in fields)

    @cached_property
    def whole_quoted_field(self) -> re.Pattern[bytes]:
        edge = re.escape(self.separator) + rb"\r\n"
        return re.compile(b'"(?<![^' + edge + b" " * self.padded + b']")' + _QUOTED[1:] + b" *+(?![^" + edge + b"])")

    def is_well_quoted(self, block: bytes) -> bool:
        """Whether each quote opens a field, closes one or is doubled. It is quicker than `whole_quoted_field`."""
        data = np.frombuffer(b"\n" + block + b"\n", np.uint8)
        quotes = np.flatnonzero(data == _QUOTE)
        beside = data[np.append(quotes[0::2] - 1, quotes[1::2] + 1)]
        return len(quotes) % 2 == 0 and bool(np.isin(beside, (self.separator[0], _QUOTE, _LF, _CR)).all())

    def text(self, field: bytes) -> str:
        if field.startswith(b'"') and (quoted := re.match(_QUOTED, field)):
            field = quoted[0][1:-1].replace(b'""', b'"') + field[quoted.end() :]
        return (field if field.isascii() else escapes.reveal(field, self.separator)).decode(errors="replace")

    def split(self, record: bytes) -> list[str]:
        return [self.text(record[start:end]) for start, end in self.fields(record)]

    def cells(self, record: bytes) -> list[str | None]:
        """Like `split`, with None for a null."""
        fields = (record[start:end] for start, end in self.fields(record))
        return [None if field == escapes.NULL else self.text(field) for field in fields]

    def _quote_bounds(self, block: bytes, final: bool) -> Ints:
        """Ascending offsets, such that a byte is quoted when an odd number of them come before it."""
        data = np.frombuffer(block, np.uint8)
        quotes = np.flatnonzero(data == _QUOTE)
        opening = quotes[0::2]
        regular = np.isin(data[opening[opening > 0] - 1], (self.separator[0], _QUOTE, _LF, _CR)).all()
        if regular and not (final and len(quotes) % 2):
            return quotes
        # At the end of the file a quote that never closes is plain text; before that it may yet close.
        quoted = _QUOTED if final else _QUOTED[:-1] + rb'(?:"|\Z)'
        start = b"(?<![^" + re.escape(self.separator) + rb"\r\n])" + (b" *+" if self.padded else b"")
        return np.array([found.span() for found in re.finditer(start + quoted, block)], np.int64).reshape(-1)

    def unquoted(self, block: bytes, offsets: Ints, final: bool) -> Ints:
        if _QUOTE not in block:
            return offsets
        return np.asarray(offsets[np.searchsorted(self._quote_bounds(block, final), offsets, "right") % 2 == 0])

    def record_ends(self, block: bytes, final: bool) -> Ints:
        """The offset just past each whole record of a block that starts at a record's start."""
        data = np.frombuffer(block, np.uint8)
        breaks = data == _LF
        if _CR in block:
            breaks[:-1] |= (data[:-1] == _CR) & (data[1:] != _LF)
        ends = self.unquoted(block, np.flatnonzero(breaks), final) + 1
        if final and len(block) > (ends[-1] if len(ends) else 0):
            ends = np.append(ends, len(block))
        return ends

    def field_counts(self, block: bytes, ends: Ints) -> Ints:
        separators = np.flatnonzero(np.frombuffer(block, np.uint8) == self.separator[0])
        return np.diff(np.searchsorted(self.unquoted(block, separators, final=True), ends), prepend=0) + 1

    def needs_quotes(self, text: str) -> bool:
        return self.has_quotes and any(special in text for special in (self.separator.decode(), '"', "\n", "\r"))

    def written(self, text: str, quoted: bool) -> bytes:
        """The field that holds a text."""
        field, quoted = text.encode(), quoted or self.needs_quotes(text)
        if self.quoting == "double" and quoted:
            field = field.replace(b'"', b'""')
        elif self.quoting == "both" or (self.quoting == "backslash" and quoted):
            field = re.sub(rb'[\\"]', rb"\\\g<0>", field)
        elif self.quoting == "escaped":
            field = re.sub(rb"[\\\r\n" + re.escape(self.separator) + b"]", rb"\\\g<0>", field)
        return b'"' + field + b'"' if quoted else field


@dataclass(frozen=True, repr=False)
class Block:
    offset: int
    data: memoryview  # masked by the dialect
    starts: Ints
    ends: Ints
    has_backslash: bool


def record_blocks(text: TextFile, dialect: Dialect, offset: int, block_size: int) -> Iterator[Block]:
    """From `offset`, where a record starts, to the end."""
    size, reach = text.utf8.stat().st_size, offset
    with text.utf8.open("rb") as file:
        while reach < size:
            reach = min(reach + block_size, size)
            data = dialect.mask(file.read(reach - file.seek(offset)))
            ends = dialect.record_ends(data, final=reach == size)
            if np.diff(ends, prepend=0, append=len(data)).max() > limits.RECORD_BYTES:
                raise LimitError(
                    f"a row after line {text.line_number(offset):,} is over {limits.RECORD_BYTES >> 20} MiB "
                    "long. Look for a quote that is never closed."
                )
            if len(ends):
                yield Block(offset, memoryview(data)[: ends[-1]], np.append(0, ends[:-1]), ends, b"\\" in data)
                offset += int(ends[-1])
