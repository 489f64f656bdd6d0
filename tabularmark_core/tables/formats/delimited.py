"""CSV and its relatives. pyarrow parses the cells; we track where each row starts, to splice marks in."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import lru_cache
from itertools import repeat
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from tabularmark_core.arrays import Bools, Ints, evenly
from tabularmark_core.errors import LimitError, UnreadableError
from tabularmark_core.parallel import THREADS, in_order
from tabularmark_core.tables import limits
from tabularmark_core.tables.base import Edits, Format, ReadOptions, Template, text_table
from tabularmark_core.tables.copies.spelling import infer_spellings
from tabularmark_core.tables.copies.splice import Patch, splice_text
from tabularmark_core.tables.formats.layout import find_layout
from tabularmark_core.tables.formats.records import quote, unquote
from tabularmark_core.tables.text import TextFile, read_blocks, scratch_file

_FOOTER_LINES = 20
_EDITS_AT_ONCE = 50_000
_THREADS = (THREADS + 1) // 2  # the other cores are busy with the batches


@dataclass(frozen=True, repr=False)
class _Block:
    """A run of whole records."""

    offset: int
    data: memoryview
    starts: Ints
    ends: Ints


class Delimited:
    format: Format = "csv"

    def __init__(
        self, text: TextFile, options: ReadOptions, scratch: Path, strict: bool, block_size: int = 8 << 20
    ) -> None:
        self._text, self._options, self._scratch = text, options, scratch
        self._strict, self._block_size = strict, block_size
        self._layout = find_layout(text, options)
        self._dialect = self._layout.dialect
        self._row_starts: Path | None = None  # a file of offsets, since they grow with the table
        self._odd_lines: list[tuple[int, int]] = []  # of the first few: the offset and the number of fields
        self._odd_count = 0
        self.names = self._layout.names
        self.decimal: str | None = options.decimal or ("." if self._dialect.separator == b"," else None)
        self.notes: list[str] = []

    def batches(self) -> Iterator[pa.Table]:
        self._odd_lines, self._odd_count = [], 0
        row_starts = scratch_file(self._scratch) if self._strict else None  # a suspect is never marked
        for block, whole in in_order(lambda block: (block, self._parse_whole(block)), self._blocks(), _THREADS):
            batch, starts = self._parse_irregular(block) if whole is None else (whole, block.starts)
            filled = _filled_rows(batch)
            if filled is not None:
                batch, starts = batch.filter(filled), starts[filled]
            if batch.num_rows:
                self._refuse_ragged(before=block.offset + int(starts[-1]))
                if row_starts:
                    _append(row_starts, starts + block.offset)
                yield batch
        self._refuse_ragged(before=None)
        if row_starts:
            _append(row_starts, np.array([self._text.utf8.stat().st_size]))
        self._row_starts = row_starts
        self.notes = [f"skipped {self._layout.lines_above} line(s) above the table"] * bool(self._layout.lines_above)
        if self._odd_lines:
            first = self._line_number(self._odd_lines[0][0])
            self.notes.append(f"skipped {self._odd_count:,} line(s) that are not rows, first line {first:,}")

    def _blocks(self) -> Iterator[_Block]:
        offset, size = self._layout.start, self._text.utf8.stat().st_size
        reach = offset
        with self._text.utf8.open("rb") as file:
            while reach < size:
                reach = min(reach + self._block_size, size)
                data = file.read(reach - file.seek(offset))
                ends = self._dialect.record_ends(data, final=reach == size)
                if np.diff(ends, prepend=0, append=len(data)).max() > limits.RECORD_BYTES:
                    raise LimitError(
                        f"a row after line {self._line_number(offset):,} is over {limits.RECORD_BYTES >> 20} MiB "
                        "long. Look for a quote that is never closed."
                    )
                if len(ends):
                    yield _Block(offset, memoryview(data)[: ends[-1]], np.append(0, ends[:-1]), ends)
                    offset += int(ends[-1])

    def _suits_pyarrow(self, block: _Block) -> bool:
        # pyarrow would take a quote that never closes as running to the end, where we take it as text.
        return not self._dialect.padded and not self._dialect.has_open_quote(bytes(block.data[block.starts[-1] :]))

    def _parse_whole(self, block: _Block) -> pa.Table | None:
        """None unless every record is a row. It changes nothing, so threads may call it."""
        return self._parse_regular(block.data, len(block.ends)) if self._suits_pyarrow(block) else None

    def _parse_irregular(self, block: _Block) -> tuple[pa.Table, Ints]:
        """The rows, and where each starts."""
        data, starts, ends = bytes(block.data), block.starts, block.ends
        if self._suits_pyarrow(block):
            regular = self._dialect.field_counts(data, ends) == len(self.names)
            kept = np.frombuffer(data, np.uint8)[np.repeat(regular, ends - starts)]
            if (batch := self._parse_regular(kept.data, int(regular.sum()))) is not None:
                mended, mended_starts = self._parse_each(block.offset, data, starts[~regular], ends[~regular])
                starts = np.concatenate([starts[regular], mended_starts])
                return pa.concat_tables([batch, mended]).take(np.argsort(starts)), np.sort(starts)
        return self._parse_each(block.offset, data, starts, ends)

    def _parse_regular(self, block: memoryview, count: int) -> pa.Table | None:
        try:
            batch = pyarrow.csv.read_csv(
                pa.BufferReader(block),
                pyarrow.csv.ReadOptions(column_names=self.names, block_size=len(block) + 1, use_threads=False),
                pyarrow.csv.ParseOptions(
                    delimiter=self._dialect.separator.decode(), newlines_in_values=True, ignore_empty_lines=False
                ),
                # `TextFile` has already checked the encoding.
                pyarrow.csv.ConvertOptions(column_types=dict.fromkeys(self.names, pa.string()), check_utf8=False),
            )
        except pa.ArrowInvalid:
            return None
        return batch if batch.num_rows == count else None

    def _parse_each(self, offset: int, block: bytes, starts: Ints, ends: Ints) -> tuple[pa.Table, Ints]:
        width, rows, kept = len(self.names), [], []
        for start, end in zip(starts.tolist(), ends.tolist(), strict=True):
            record = block[start:end]
            cells = self._dialect.split(record)
            if record.startswith(b"#") and len(cells) != width:
                continue
            # A suspect's row may lack its last cells. Without a line end it was cut off, and its last cell too.
            short = not self._strict and len(cells) > max(1, width / 2) and record.endswith((b"\n", b"\r"))
            if (len(cells) >= width or short) and not "".join(cells[width:]).strip():
                rows.append([*cells, *[""] * width][:width])
                kept.append(start)
            elif "".join(cells).strip(" \t\x1a\x00"):
                self._odd_count += 1
                self._odd_lines += [(offset + start, len(cells))] * (self._odd_count <= _FOOTER_LINES)
        return text_table(rows, self.names), np.array(kept, np.int64)

    def _refuse_ragged(self, before: int | None) -> None:
        """A source may end in a few lines of notes. Any other line that is not a row could hide unmarked data."""
        if not self._strict or self._options.ragged == "keep":
            return
        for offset, fields in self._odd_lines:
            footer = (before is None or offset > before) and self._odd_count <= _FOOTER_LINES
            if not footer or fields > max(1, len(self.names) // 3):
                raise UnreadableError(
                    f"line {self._line_number(offset):,} has {fields} field(s) where the table has {len(self.names)}. "
                    "Mend the line, set `read.separator` or `read.skip_lines` if the table was misread, "
                    "or set `read.ragged: keep` to deliver such lines as they are."
                )

    def _line_number(self, offset: int) -> int:
        feeds = returns = 0
        for block in read_blocks(self._text.utf8):
            feeds, returns = feeds + block.count(b"\n", 0, offset), returns + block.count(b"\r", 0, offset)
            if (offset := offset - len(block)) <= 0:
                break
        return max(feeds, returns) + 1

    def template(self, edits: Edits) -> Template:
        if self._row_starts is None:
            for _ in self.batches():
                pass
        return splice_text(self._text, self._patches(edits) if len(edits) else [])

    def _patches(self, edits: Edits) -> Iterator[Patch]:
        starts = np.memmap(str(self._row_starts), np.int64, "r")
        spellings = infer_spellings(next(self.batches()), self.decimal, set(edits.columns.tolist()))
        with self._text.utf8.open("rb") as file:

            def fields(rows: Ints, columns: Iterable[int]) -> Iterator[tuple[int, bytes]]:
                for first, last, column in zip(starts[rows].tolist(), starts[rows + 1].tolist(), columns, strict=False):
                    record = file.read(min(last - file.seek(first), limits.RECORD_BYTES))
                    start, end = self._dialect.field(record, column)
                    yield first + start, record[start:end]

            neighbours = evenly(len(starts) - 1, 300)
            habit = {c: any(self._quoted_freely(old) for _, old in fields(neighbours, repeat(c))) for c in spellings}

            @lru_cache(1 << 16)  # the same change comes again and again in a coarse column
            def respell(old: bytes, column: int, number: float, text: str | None) -> bytes:
                new = (spellings[column].respell(unquote(old), number) if text is None else text).encode()
                quoted = self._quoted_freely(old) or (old.startswith(b'"') and habit[column])
                return quote(new) if quoted or self._dialect.needs_quotes(new) else new

            for first in range(0, len(edits), _EDITS_AT_ONCE):
                some = slice(first, first + _EDITS_AT_ONCE)
                columns, numbers = edits.columns[some].tolist(), edits.numbers[some].tolist()
                changes = zip(columns, numbers, edits.texts[some], strict=True)
                for (start, old), change in zip(fields(edits.rows[some], columns), changes, strict=True):
                    yield start, start + len(old), respell(old, *change)

    def _quoted_freely(self, field: bytes) -> bool:
        """Whether the field has quotes that its text does not call for."""
        return field.startswith(b'"') and not self._dialect.needs_quotes(unquote(field).encode())


def _append(path: Path, offsets: Ints) -> None:
    with path.open("ab") as file:
        file.write(offsets.tobytes())


def _filled_rows(batch: pa.Table) -> Bools | None:
    """Which rows hold anything; None when all do."""
    empty = np.ones(batch.num_rows, bool)
    for column in batch.columns:
        empty &= np.asarray(pc.equal(pc.ascii_trim_whitespace(column), ""))
        if not empty.any():
            return None
    return ~empty
