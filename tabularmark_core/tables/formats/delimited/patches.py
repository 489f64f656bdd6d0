"""New fields for a delimited file, each written like its neighbours."""

from collections.abc import Iterable, Iterator
from functools import lru_cache
from itertools import repeat
from typing import BinaryIO

from tabularmark_core.arrays import Ints, evenly
from tabularmark_core.tables import limits
from tabularmark_core.tables.base import Edits, Total
from tabularmark_core.tables.copies.spelling import Spelling
from tabularmark_core.tables.copies.splice import Patch, following
from tabularmark_core.tables.formats.delimited.margins import Span
from tabularmark_core.tables.formats.delimited.records import Dialect

_EDITS_AT_ONCE = 50_000
_NEIGHBOURS = 300


class Patcher:
    def __init__(self, file: BinaryIO, dialect: Dialect, row_starts: Ints) -> None:
        self._file, self._dialect, self._starts = file, dialect, row_starts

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
            for (start, old, _), change in zip(self._fields(edits.rows[some], columns), changes, strict=True):
                yield start, start + len(old), respell(old, *change)

    def total(self, total: Total, margins: list[Span]) -> Patch:
        record = margins[total.row] if total.in_margin else tuple(self._starts[total.row : total.row + 2].tolist())
        start, old, raw = self._field((record[0], record[1]), total.column)
        dialect, quoted = self._dialect, old.startswith(b'"')
        return start, start + len(old), following(total, raw, lambda _, text: dialect.written(text, quoted))
