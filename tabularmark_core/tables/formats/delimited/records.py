"""Finds where the records and fields of delimited text begin and end.

A quote opens a field only at the field's start, as in pyarrow and Python's csv module. Text is masked first
(`Dialect.mask`), after which only RFC 4180's rules apply to it. Masking keeps every offset.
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

Span = tuple[int, int]  # the offsets of a start and of an end, which is exclusive

CONTROL_A = b"\x01"  # Hive's separator
_QUOTE, _LF, _CR = b'"\n\r'
_QUOTED = rb'"(?:[^"]++|"")*+"'


@dataclass(frozen=True)
class Dialect:
    """A way of writing delimited text. The methods that find records and fields take masked bytes."""

    separator: bytes
    padded: bool = False  # spaces may stand before an opening quote; runs of a space separator count once
    quoting: Quoting = "double"

    @property
    def has_quotes(self) -> bool:
        return self.quoting not in ("none", "escaped")

    @cached_property
    def known_escapes(self) -> dict[bytes, bytes]:
        """Maps each byte that may follow a backslash to the byte that the pair stands for."""
        if self.quoting in ("double", "none"):
            return {}
        if self.quoting == "backslash":
            return escapes.IN_QUOTES
        letters = escapes.BREAKS if self.separator == CONTROL_A else escapes.LETTERS  # Hive knows no others
        return {**(escapes.LITERAL if self.quoting == "both" else letters), self.separator: self.separator}

    def mask(self, block: bytes) -> bytes:
        """Hides the separators, quotes and line breaks that are only text. The block starts at a record's start."""
        masked = block
        if self.known_escapes:
            masked = escapes.hide_escapes(block, self.separator, self.known_escapes)
        if self.quoting == "backslash" and escapes.FILLER in masked:
            return self._restore_unquoted_escapes(block, masked)
        if self.quoting == "escaped":
            masked = escapes.hide_lone_returns(masked)
        return masked if self.has_quotes else masked.replace(b'"', escapes.QUOTE)

    def _restore_unquoted_escapes(self, block: bytes, masked: bytes) -> bytes:
        """Undoes the masking outside quotes, where `backslash` quoting takes a backslash for itself."""
        data = np.frombuffer(masked, np.uint8).copy()
        backslashes = self.unquoted(masked, np.flatnonzero(data == escapes.FILLER[0]), final=False)
        pairs = np.append(backslashes, backslashes + 1)
        data[pairs] = np.frombuffer(block, np.uint8)[pairs]
        return data.tobytes()

    @cached_property
    def _field_pattern(self) -> re.Pattern[bytes]:
        pad = b" *+" if self.padded else b""
        return re.compile(pad + b"((?:" + _QUOTED + b")?[^" + re.escape(self.separator) + rb"\r\n]*)")

    def fields(self, record: bytes) -> list[Span]:
        """Returns the span of each field, with its quotes."""
        spans = []
        position = 0
        while field := self._field_pattern.match(record, position):
            spans.append(field.span(1))
            position = field.end() + 1
            if record[field.end() : position] != self.separator:
                break
        return spans

    def field(self, record: bytes, index: int) -> Span:
        """Returns the span of one field, with its quotes."""
        if self.padded or _QUOTE in record:
            return self.fields(record)[index]
        rest = record.split(self.separator, index)[index]
        start = len(record) - len(rest)
        found = self._field_pattern.match(rest)
        assert found is not None
        return start, start + found.end()

    def has_open_quote(self, record: bytes) -> bool:
        """Checks whether a field starts with a quote that never closes."""
        fields = (record[start:end] for start, end in self.fields(record))
        return any(field.startswith(b'"') and not re.match(_QUOTED, field) for field in fields)

    @cached_property
    def whole_quoted_field(self) -> re.Pattern[bytes]:
        """The pattern of a field that is quoted from edge to edge, apart from spaces."""
        edges = re.escape(self.separator) + rb"\r\n"
        may_precede = edges + b" " if self.padded else edges
        return re.compile(b'"(?<![^' + may_precede + b']")' + _QUOTED[1:] + b" *+(?![^" + edges + b"])")

    def is_well_quoted(self, block: bytes) -> bool:
        """Checks that each quote opens a field, closes one or is doubled. It is quicker than `whole_quoted_field`."""
        data = np.frombuffer(b"\n" + block + b"\n", np.uint8)
        quotes = np.flatnonzero(data == _QUOTE)
        beside = data[np.append(quotes[0::2] - 1, quotes[1::2] + 1)]
        return len(quotes) % 2 == 0 and bool(np.isin(beside, (self.separator[0], _QUOTE, _LF, _CR)).all())

    def text(self, field: bytes) -> str:
        """Returns the text of a field, without its quotes and escapes."""
        if field.startswith(b'"') and (quoted := re.match(_QUOTED, field)):
            field = quoted[0][1:-1].replace(b'""', b'"') + field[quoted.end() :]
        if not field.isascii():
            field = escapes.reveal(field, self.separator)
        return field.decode(errors="replace")

    def split(self, record: bytes) -> list[str]:
        """Returns the text of each field."""
        return [self.text(record[start:end]) for start, end in self.fields(record)]

    def cells(self, record: bytes) -> list[str | None]:
        """Returns the text of each field, or None where it is a null."""
        fields = (record[start:end] for start, end in self.fields(record))
        return [None if field == escapes.NULL else self.text(field) for field in fields]

    def _quote_bounds(self, block: bytes, final: bool) -> Ints:
        """Returns ascending offsets, such that a byte is quoted when an odd number of them come before it."""
        data = np.frombuffer(block, np.uint8)
        quotes = np.flatnonzero(data == _QUOTE)
        opening = quotes[0::2]
        all_open_fields = np.isin(data[opening[opening > 0] - 1], (self.separator[0], _QUOTE, _LF, _CR)).all()
        one_never_closes = final and len(quotes) % 2 == 1
        if all_open_fields and not one_never_closes:
            return quotes
        # At the end of the file a quote that never closes is plain text; before that it may yet close.
        quoted = _QUOTED if final else _QUOTED[:-1] + rb'(?:"|\Z)'
        start = b"(?<![^" + re.escape(self.separator) + rb"\r\n])" + (b" *+" if self.padded else b"")
        return np.array([found.span() for found in re.finditer(start + quoted, block)], np.int64).reshape(-1)

    def unquoted(self, block: bytes, offsets: Ints, final: bool) -> Ints:
        """Returns those of the offsets that are outside quotes. `final` says that no text follows the block."""
        if _QUOTE not in block:
            return offsets
        return np.asarray(offsets[np.searchsorted(self._quote_bounds(block, final), offsets, "right") % 2 == 0])

    def record_ends(self, block: bytes, final: bool) -> Ints:
        """Returns the offset just past each whole record of a block that starts at a record's start.

        `final` says that no text follows the block, so that its last record is whole without a line break.
        """
        data = np.frombuffer(block, np.uint8)
        breaks = data == _LF
        if _CR in block:
            breaks[:-1] |= (data[:-1] == _CR) & (data[1:] != _LF)
        ends = self.unquoted(block, np.flatnonzero(breaks), final) + 1
        last_end = ends[-1] if len(ends) else 0
        if final and len(block) > last_end:
            ends = np.append(ends, len(block))
        return ends

    def field_counts(self, block: bytes, ends: Ints) -> Ints:
        """Returns the number of fields in each of the records that end at `ends`."""
        separators = np.flatnonzero(np.frombuffer(block, np.uint8) == self.separator[0])
        return np.diff(np.searchsorted(self.unquoted(block, separators, final=True), ends), prepend=0) + 1

    def needs_quotes(self, text: str) -> bool:
        return self.has_quotes and any(special in text for special in (self.separator.decode(), '"', "\n", "\r"))

    def written(self, text: str, quoted: bool) -> bytes:
        """Returns the field that holds a text. It has quotes if `quoted` is set or the text needs them."""
        field = text.encode()
        quoted = quoted or self.needs_quotes(text)
        if self.quoting == "double" and quoted:
            field = field.replace(b'"', b'""')
        elif self.quoting == "both" or (self.quoting == "backslash" and quoted):
            field = re.sub(rb'[\\"]', rb"\\\g<0>", field)
        elif self.quoting == "escaped":
            field = re.sub(rb"[\\\r\n" + re.escape(self.separator) + b"]", rb"\\\g<0>", field)
        return b'"' + field + b'"' if quoted else field


@dataclass(frozen=True, repr=False)
class Block:
    """A run of whole records."""

    offset: int  # in the file
    data: memoryview  # masked by the dialect
    starts: Ints  # (records,), as offsets into `data`
    ends: Ints  # (records,), likewise
    has_backslash: bool


def record_blocks(text: TextFile, dialect: Dialect, offset: int, block_size: int) -> Iterator[Block]:
    """Yields the records from `offset`, where one starts, to the end of the file."""
    size = text.utf8.stat().st_size
    read_until = offset
    with text.utf8.open("rb") as file:
        while read_until < size:
            read_until = min(read_until + block_size, size)
            file.seek(offset)  # a record that the last block cut off is read again
            data = dialect.mask(file.read(read_until - offset))
            ends = dialect.record_ends(data, final=read_until == size)
            if np.diff(ends, prepend=0, append=len(data)).max() > limits.RECORD_BYTES:
                raise LimitError(
                    f"a row after line {text.line_number(offset):,} is over {limits.RECORD_BYTES >> 20} MiB "
                    "long. Look for a quote that is never closed."
                )
            if len(ends):
                yield Block(offset, memoryview(data)[: ends[-1]], np.append(0, ends[:-1]), ends, b"\\" in data)
                offset += int(ends[-1])
