"""Cuts fields out of the records of a delimited file, and writes new fields and rows like their neighbours."""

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
from tabularmark_core.tables.copies.splice import Cells, Line, Patch, row_patches, varying_total
from tabularmark_core.tables.formats.delimited import escapes
from tabularmark_core.tables.formats.delimited.padding import Side, aligned_side, fit_field
from tabularmark_core.tables.formats.delimited.records import Dialect, Span

_EDITS_AT_ONCE = 50_000
_NEIGHBOURS = 300  # rows, spread over the file, from which a column's habits are learnt
_QUOTED_SHARE = 0.25  # above it, a planted cell gets needless quotes. Some writers leave NA without them


def cut_record(dialect: Dialect, columns: Sequence[int] | None, masked: bytes, raw: bytes) -> bytes:
    """Returns a record with only these columns, or whole if they are None. Each field stays as it is written."""
    if columns is None:
        return raw
    end = len(masked.rstrip(b"\r\n"))
    if dialect.padded or b'"' in masked or masked != raw:
        fields = [raw[start:stop] for start, stop in dialect.fields(masked)]
    else:
        fields = raw[:end].split(dialect.separator)
    text = dialect.separator.join([fields[column] for column in columns])
    return (text or dialect.written("", quoted=dialect.has_quotes)) + raw[end:]  # an empty line would be no row


def cut_regular_records(
    dialect: Dialect, columns: Sequence[int], width: int, masked: bytes, raw: bytes, starts: Ints, ends: Ints
) -> bytes | None:
    """Cuts many records as `cut_record` does one, ten times as fast. Returns None unless each has `width` fields.

    `starts` and `ends` have the shape (records,), and are offsets into both `masked` and `raw`.
    """
    data = np.frombuffer(masked, np.uint8)
    separators = dialect.unquoted(masked, np.flatnonzero(data == dialect.separator[0]), final=True)
    first_separators = np.searchsorted(separators, starts)
    if dialect.padded or not 1 < len(columns) < width:
        return None
    if (np.searchsorted(separators, ends) - first_separators != width - 1).any():
        return None
    text_ends = np.where(data[ends - 1] == ord("\n"), ends - 1, ends)
    text_ends[data[text_ends - 1] == ord("\r")] -= 1

    def start_of(column: int) -> Ints:
        """Returns where the field starts, with the separator before it unless it is to be the first."""
        if column == 0:
            return starts
        separator_before: Ints = separators[first_separators + column - 1]
        return separator_before + 1 if column == columns[0] else separator_before

    def end_of(column: int) -> Ints:
        return text_ends if column == width - 1 else separators[first_separators + column]

    # Each record keeps one span for each run of adjacent columns, and one for its line break.
    bounds = []
    for run in np.split(columns, np.flatnonzero(np.diff(columns) > 1) + 1):
        bounds += [start_of(run[0]), end_of(run[-1])]
    bounds += [text_ends, ends]
    lengths = np.diff(np.column_stack(bounds).ravel(), prepend=0, append=len(raw))  # dropped and kept, in turn
    is_kept = np.repeat(np.arange(len(lengths)) % 2 == 1, lengths)
    return bytes(np.frombuffer(raw, np.uint8)[is_kept].data)


class Patcher:
    """Turns edits into patches of a delimited file's bytes.

    `row_starts` has the shape (rows + 1,): the offset of each row, and then that of the last row's end.
    """

    def __init__(self, file: BinaryIO, dialect: Dialect, row_starts: Ints) -> None:
        self._file = file
        self._dialect = dialect
        self._starts = row_starts
        self._row_count = len(row_starts) - 1
        self._aligned_side = cache(self._find_aligned_side)

    def marks(self, edits: Edits, spellings: dict[int, Spelling]) -> Iterator[Patch]:
        """Yields a patch for each edit of a cell."""
        dialect = self._dialect
        always_quoted: dict[int, bool] = {}
        # Writers differ in what they escape and how, so a category is copied from a cell that holds it.
        escaped: dict[str, bytes] = {}
        for column in spellings:
            neighbours = self._neighbour_fields(column)
            always_quoted[column] = any(self._has_needless_quotes(masked) for _, masked, _ in neighbours)
            escaped |= {dialect.text(masked): raw for _, masked, raw in neighbours if masked != raw}

        @lru_cache(1 << 16)  # the same change comes again and again in a coarse column
        def respell(old: bytes, column: int, number: float, text: str | None) -> bytes:
            new = spellings[column].respell(dialect.text(old), number) if text is None else text
            quoted = self._has_needless_quotes(old) or (old.startswith(b'"') and always_quoted[column])
            return escaped.get(new) or dialect.written(new, quoted)

        for first in range(0, len(edits), _EDITS_AT_ONCE):
            batch = slice(first, first + _EDITS_AT_ONCE)
            rows = edits.rows[batch].tolist()
            columns = edits.columns[batch].tolist()
            fields = self._fields(edits.rows[batch], columns)
            changes = zip(rows, columns, edits.numbers[batch].tolist(), edits.texts[batch], fields, strict=True)
            for row, column, number, text, (start, old, _) in changes:
                yield self._patch(row, column, (start, start + len(old)), respell(old, column, number, text))

    def rows(self, edits: Edits, width: int) -> Iterator[Patch]:
        """Returns a patch for each edit that withholds or plants a row."""
        spellers = [self._speller(column) for column in range(width)] if len(edits.planted_before) else []

        def write_like(neighbour: int, cells: Cells) -> bytes:
            """Puts the cells into a copy of the neighbour's record, so that its separators and padding stay."""
            masked, raw = self._record(neighbour)
            record = raw[: len(masked.rstrip(b"\r\n"))]
            fields = self._dialect.fields(masked)
            # From the right, so that the spans of the fields that are still to come hold.
            for column in reversed(range(min(len(fields), len(spellers), len(cells)))):
                start, end = fields[column]
                side = self._aligned_side(column)
                new = spellers[column](cells[column])
                if side:
                    start, end, new = fit_field(self._dialect, side, record, (start, end), new)
                record = record[:start] + new + record[end:]
            return record

        return row_patches(edits, self._row_count, self._line, write_like)

    def total(self, total: Total, margins: list[Span]) -> Patch:
        """Returns the patch that keeps a total true. `margins` are the lines above and below the table."""
        if total.in_margin:
            record_start, record_end = margins[total.row]
        else:
            record_start, record_end = self._starts[total.row : total.row + 2].tolist()
        start, masked, raw = self._field((record_start, record_end), total.column)
        dialect = self._dialect  # the patch must not hold on to `self` and its open file
        quoted = masked.startswith(b'"')
        return start, start + len(masked), varying_total(total, raw, lambda _, text: dialect.written(text, quoted))

    def _patch(self, row: int, column: int, field: Span, new: bytes) -> Patch:
        """Returns the patch that replaces a field, and keeps its column lined up if it was."""
        side = self._aligned_side(column)
        if side is None:
            return *field, new
        row_start = int(self._starts[row])
        masked, _ = self._record(row)
        start, end, new = fit_field(self._dialect, side, masked, (field[0] - row_start, field[1] - row_start), new)
        return row_start + start, row_start + end, new

    def _speller(self, column: int) -> Callable[[str | None], bytes]:
        """Returns a function that writes a planted cell as this column's cells are written."""
        dialect = self._dialect
        neighbours = self._neighbour_fields(column)
        seen = {dialect.text(masked): raw for _, masked, raw in neighbours}
        plain = [masked for _, masked, _ in neighbours if masked and not dialect.needs_quotes(dialect.text(masked))]
        quoted = sum(map(self._has_needless_quotes, plain)) > _QUOTED_SHARE * len(plain)
        null = escapes.NULL if any(masked == escapes.NULL for _, masked, _ in neighbours) else b""

        def spell(text: str | None) -> bytes:
            if text is None:
                return null
            if dialect.quoting == "none" and any(special in text for special in (dialect.separator.decode(), *"\r\n")):
                raise UnreadableError("a decoy holds the separator or a line break, which it cannot quote. Change it.")
            return seen.get(text, dialect.written(text, quoted))

        return spell

    def _has_needless_quotes(self, field: bytes) -> bool:
        return field.startswith(b'"') and not self._dialect.needs_quotes(self._dialect.text(field))

    def _find_aligned_side(self, column: int) -> Side | None:
        if b" " not in b"".join(self._neighbour_records):
            return None
        return aligned_side(self._dialect, self._neighbour_records, column)

    @cached_property
    def _neighbour_records(self) -> list[bytes]:
        """The masked records of rows that are spread over the file."""
        return [self._record(row)[0] for row in evenly(self._row_count, _NEIGHBOURS).tolist()]

    def _neighbour_fields(self, column: int) -> list[tuple[int, bytes, bytes]]:
        return list(self._fields(evenly(self._row_count, _NEIGHBOURS), repeat(column)))

    def _fields(self, rows: Ints, columns: Iterable[int]) -> Iterator[tuple[int, bytes, bytes]]:
        """Returns what `_field` does, for each row and the column that is paired with it."""
        records = zip(self._starts[rows].tolist(), self._starts[rows + 1].tolist(), strict=True)
        return map(self._field, records, columns)

    def _field(self, record: Span, column: int) -> tuple[int, bytes, bytes]:
        """Returns where a field starts in the file, its masked bytes and its raw bytes."""
        record_start, record_end = record
        self._file.seek(record_start)
        raw = self._file.read(min(record_end - record_start, limits.RECORD_BYTES))
        masked = raw if self._dialect.quoting == "double" else self._dialect.mask(raw)
        start, end = self._dialect.field(masked, column)
        return record_start + start, masked[start:end], raw[start:end]

    def _record(self, row: int) -> tuple[bytes, bytes]:
        """Returns a row's masked bytes and its raw bytes, without any blank lines or comments below it."""
        start, next_start = self._starts[row : row + 2].tolist()
        self._file.seek(start)
        raw = self._file.read(min(next_start - start, limits.RECORD_BYTES))
        masked = self._dialect.mask(raw)
        end = self._dialect.record_ends(masked, final=True)[0]
        return masked[:end], raw[:end]

    def _line(self, row: int) -> Line:
        masked, _ = self._record(row)
        return Line.of(int(self._starts[row]), masked)
