"""Where the records and fields of delimited text begin and end.

A quote opens a field only at the field's start, as in pyarrow and Python's csv module.
"""

import re
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from tabularmark_core.arrays import Ints

_QUOTE, _LF, _CR = b'"\n\r'
_QUOTED = rb'"(?:[^"]++|"")*+"'


@dataclass(frozen=True)
class Dialect:
    separator: bytes
    padded: bool = False  # spaces may stand before an opening quote; runs of a space separator count once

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

    def split(self, record: bytes) -> list[str]:
        return [unquote(record[start:end]) for start, end in self.fields(record)]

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

    def _unquoted(self, block: bytes, offsets: Ints, final: bool) -> Ints:
        if _QUOTE not in block:
            return offsets
        return np.asarray(offsets[np.searchsorted(self._quote_bounds(block, final), offsets, "right") % 2 == 0])

    def record_ends(self, block: bytes, final: bool) -> Ints:
        """The offset just past each whole record of a block that starts at a record's start."""
        data = np.frombuffer(block, np.uint8)
        breaks = data == _LF
        if _CR in block:
            breaks[:-1] |= (data[:-1] == _CR) & (data[1:] != _LF)
        ends = self._unquoted(block, np.flatnonzero(breaks), final) + 1
        if final and len(block) > (ends[-1] if len(ends) else 0):
            ends = np.append(ends, len(block))
        return ends

    def field_counts(self, block: bytes, ends: Ints) -> Ints:
        separators = np.flatnonzero(np.frombuffer(block, np.uint8) == self.separator[0])
        return np.diff(np.searchsorted(self._unquoted(block, separators, final=True), ends), prepend=0) + 1

    def needs_quotes(self, text: bytes) -> bool:
        return any(special in text for special in (self.separator, b'"', b"\n", b"\r"))


def unquote(field: bytes) -> str:
    if field.startswith(b'"') and (quoted := re.match(_QUOTED, field)):
        field = quoted[0][1:-1].replace(b'""', b'"') + field[quoted.end() :]
    return field.decode(errors="replace")


def quote(text: bytes) -> bytes:
    return b'"' + text.replace(b'"', b'""') + b'"'
