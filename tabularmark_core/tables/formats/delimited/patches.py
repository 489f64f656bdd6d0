"""New fields and rows for a delimited file, each written like its neighbours."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import cache, cached_property, lru_cache
from itertools import repeat
from typing import BinaryIO

import numpy as np

from tabularmark_core.arrays import Ints, evenly
from tabularmark_core.errors import UnreadableError
from tabularmark_core.tables import limits
from tabularmark_core.tables.base import Edits, Total
from tabularmark_core.tables.copies.spelling import Spelling
from tabularmark_core.tables.copies.splice import Cells, Line, Patch, following, row_patches
from tabularmark_core.tables.formats.delimited import escapes
from tabularmark_core.tables.formats.delimited.margins import Span
from tabularmark_core.tables.formats.delimited.padding import Side, fitted, lined_up
from tabularmark_core.tables.formats.delimited.records import Dialect

_EDITS_AT_ONCE = 50_000
_NEIGHBOURS = 300


def cut_record(dialect: Dialect, columns: Sequence[int] | None, masked: bytes, raw: bytes) -> bytes:
    """With only these columns; None for all."""
    if columns is None:
        return raw
    end = len(masked.rstrip(b"\r\n"))
    if dialect.padded or b'"' in masked or masked != raw:
        fields = [raw[start:stop] for start, stop in dialect.fields(masked)]
    else:
        fields = raw[:end].split(dialect.separator)
    text = dialect.separator.join([fields[at] for at in columns])
    return (text or dialect.written("", quoted=dialect.has_quotes)) + raw[end:]  # an empty line would be no row


def cut_regular_records(
    dialect: Dialect, columns: Sequence[int], width: int, masked: bytes, raw: bytes, starts: Ints, ends: Ints
) -> bytes | None:
    """Cuts many records as `cut_record` does one, ten times as fast. Returns None unless each has `width` fields."""
    data = np.frombuffer(masked, np.uint8)
    separators = dialect.unquoted(masked, np.flatnonzero(data == dialect.separator[0]), final=True)
    first = np.searchsorted(separators, starts)
    if dialect.padded or not 1 < len(columns) < width or (np.searchsorted(separators, ends) - first != width - 1).any():
        return None
    text_ends = ends - (data[ends - 1] == ord("\n"))
    text_ends -= data[text_ends - 1] == ord("\r")

    def start_of(column: int) -> Ints:
        """Returns where the field starts, with the separator before it unless it is to be the first."""
        if column == 0:
            return starts
        return np.asarray(separators[first + column - 1] + (column == columns[0]))

    def end_of(column: int) -> Ints:
        return text_ends if column == width - 1 else separators[first + column]

    runs = np.split(columns, np.flatnonzero(np.diff(columns) > 1) + 1)
    bounds = np.column_stack([*(at for run in runs for at in (start_of(run[0]), end_of(run[-1]))), text_ends, ends])
    lengths = np.diff(bounds.ravel(), prepend=0, append=len(raw))
    return bytes(np.frombuffer(raw, np.uint8)[np.repeat(np.arange(len(lengths)) % 2 == 1, lengths)].data)


class Patcher:
    def __init__(self, file: BinaryIO, dialect: Dialect, row_starts: Ints) -> None:
        self._file, self._dialect, self._starts = file, dialect, row_starts
        self._side = cache(self._lined_up)

    def _lined_up(self, column: int) -> Side | None:
        return lined_up(self._dialect, self._neighbours, column) if b" " in b"".join(self._neighbours) else None

    @cached_property
    def _neighbours(self) -> list[bytes]:
        return [self._record(row)[0] for row in evenly(len(self._starts) - 1, _NEIGHBOURS).tolist()]

    def _patch(self, row: int, column: int, field: Span, new: bytes) -> Patch:
        if (side := self._side(column)) is None:
            return *field, new
        at = int(self._starts[row])
        start, end, new = fitted(self._dialect, side, self._record(row)[0], (field[0] - at, field[1] - at), new)
        return at + start, at + end, new

    def _field(self, record: Span, column: int) -> tuple[int, bytes, bytes]:
        """Where a field starts, and its bytes, masked and as they are."""
        raw = self._file.read(min(record[1] - self._file.seek(record[0]), limits.RECORD_BYTES))
        masked = raw if self._dialect.quoting == "double" else self._dialect.mask(raw)
        start, end = self._dialect.field(masked, column)
        return record[0] + start, masked[start:end], raw[start:end]

    def _fields(self, rows: Ints, columns: Iterable[int]) -> Iterator[tuple[int, bytes, bytes]]:
        return map(self._field, zip(self._starts[rows].tolist(), self._starts[rows + 1].tolist(), strict=True), columns)

    def _quoted_freely(self, field: bytes) -> bool:
        """Whether the field has quotes that its text does not call for."""
        return field.startswith(b'"') and not self._dialect.needs_quotes(self._dialect.text(field))

    def marks(self, edits: Edits, spellings: dict[int, Spelling]) -> Iterator[Patch]:
        dialect, rows = self._dialect, evenly(len(self._starts) - 1, _NEIGHBOURS)
        neighbours = {column: list(self._fields(rows, repeat(column))) for column in spellings}
        always_quoted = {c: any(self._quoted_freely(old) for _, old, _ in own) for c, own in neighbours.items()}
        # Writers differ in what they escape and how, so a category is copied from a cell that holds it.
        escaped = {dialect.text(old): raw for own in neighbours.values() for _, old, raw in own if old != raw}

        @lru_cache(1 << 16)  # the same change comes again and again in a coarse column
        def respell(old: bytes, column: int, number: float, text: str | None) -> bytes:
            new = spellings[column].respell(dialect.text(old), number) if text is None else text
            quoted = self._quoted_freely(old) or (old.startswith(b'"') and always_quoted[column])
            return escaped.get(new) or dialect.written(new, quoted)

        for first in range(0, len(edits), _EDITS_AT_ONCE):
            some = slice(first, first + _EDITS_AT_ONCE)
            columns, numbers = edits.columns[some].tolist(), edits.numbers[some].tolist()
            changes = zip(columns, numbers, edits.texts[some], strict=True)
            fields = self._fields(edits.rows[some], columns)
            for row, (start, old, _), change in zip(edits.rows[some].tolist(), fields, changes, strict=True):
                yield self._patch(row, change[0], (start, start + len(old)), respell(old, *change))

    def _record(self, row: int) -> tuple[bytes, bytes]:
        """Masked and as it is, without any blank lines or comments below it."""
        start, stop = self._starts[row : row + 2].tolist()
        raw = self._file.read(min(stop - self._file.seek(start), limits.RECORD_BYTES))
        masked = self._dialect.mask(raw)
        end = self._dialect.record_ends(masked, final=True)[0]
        return masked[:end], raw[:end]

    def _line(self, row: int) -> Line:
        return Line.of(int(self._starts[row]), self._record(row)[0])

    def _speller(self, column: int) -> Callable[[str | None], bytes]:
        dialect = self._dialect
        neighbours = list(self._fields(evenly(len(self._starts) - 1, _NEIGHBOURS), repeat(column)))
        seen = {dialect.text(old): raw for _, old, raw in neighbours}
        filled = [old for _, old, _ in neighbours if old and not dialect.needs_quotes(dialect.text(old))]
        quoted = sum(map(self._quoted_freely, filled)) > len(filled) / 4  # some writers leave NA without quotes

        def spell(text: str | None) -> bytes:
            if text is None:
                return escapes.NULL if any(old == escapes.NULL for _, old, _ in neighbours) else b""
            if dialect.quoting == "none" and any(special in text for special in (dialect.separator.decode(), *"\r\n")):
                raise UnreadableError("a decoy holds the separator or a line break, which it cannot quote. Change it.")
            return seen.get(text, dialect.written(text, quoted))

        return spell

    def rows(self, edits: Edits, width: int) -> Iterator[Patch]:
        spellers = list(map(self._speller, range(width))) if len(edits.planted_before) else []

        def written(neighbour: int, cells: Cells) -> bytes:
            """The neighbour's own separators and padding stay."""
            masked, raw = self._record(neighbour)
            raw, fields = raw[: len(masked.rstrip(b"\r\n"))], self._dialect.fields(masked)
            for column, (field, spell, cell) in reversed(list(enumerate(zip(fields, spellers, cells, strict=False)))):
                side, new = self._side(column), spell(cell)
                start, end, new = fitted(self._dialect, side, raw, field, new) if side else (*field, new)
                raw = raw[:start] + new + raw[end:]
            return raw

        return row_patches(edits, len(self._starts) - 1, self._line, written)

    def total(self, total: Total, margins: list[Span]) -> Patch:
        record = margins[total.row] if total.in_margin else tuple(self._starts[total.row : total.row + 2].tolist())
        start, old, raw = self._field((record[0], record[1]), total.column)
        dialect, quoted = self._dialect, old.startswith(b'"')
        return start, start + len(old), following(total, raw, lambda _, text: dialect.written(text, quoted))
