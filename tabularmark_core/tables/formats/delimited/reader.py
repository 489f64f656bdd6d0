"""CSV and its relatives. pyarrow parses the cells; we track where each row starts, to splice marks in."""

from collections.abc import Iterator, Sequence
from functools import partial
from itertools import chain, pairwise
from pathlib import Path
from typing import BinaryIO

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from tabularmark_core.arrays import Bools, Ints
from tabularmark_core.errors import UnreadableError
from tabularmark_core.running.threads import THREADS, in_order
from tabularmark_core.tables.base import Edits, Format, Notes, ReadOptions, Template, Total, column_names, text_table
from tabularmark_core.tables.copies.spelling import infer_spellings
from tabularmark_core.tables.copies.splice import splice_text
from tabularmark_core.tables.formats.delimited import escapes
from tabularmark_core.tables.formats.delimited.margins import Span, is_trailer, lines_between
from tabularmark_core.tables.formats.delimited.patches import Patcher, cut_record, cut_regular_records
from tabularmark_core.tables.formats.delimited.quoting import settle_layout
from tabularmark_core.tables.formats.delimited.records import Block, record_blocks
from tabularmark_core.tables.formats.header import further_header_note
from tabularmark_core.tables.text import TextFile, scratch_file

_FOOTER_LINES = 20
_THREADS = (THREADS + 1) // 2  # the other cores are busy with the batches


class Delimited:
    format: Format = "csv"

    def __init__(
        self,
        text: TextFile,
        options: ReadOptions,
        scratch: Path,
        strict: bool,
        block_size: int = 8 << 20,
        names: Sequence[str] = (),
    ) -> None:
        self.text, self._options, self._scratch = text, options, scratch
        self._strict, self._block_size = strict, block_size
        self.layout = settle_layout(text, options, strict, names)
        self._dialect = self.layout.dialect
        self._row_starts: Path | None = None  # a file of offsets, since they grow with the table
        self._odd_lines: list[tuple[int, list[str]]] = []  # of the first few: the offset and the cells
        self._odd_count = self._odd_bytes = 0
        self._margin_spans: list[Span] = []
        self.names = self.layout.names
        self.decimal: str | None = options.decimal or ("." if self._dialect.separator == b"," else None)
        self.notes: Notes = {}
        self.margins: list[list[str]] = []

    def batches(self) -> Iterator[pa.Table]:
        self._odd_lines, self._odd_count, self._odd_bytes = [], 0, 0
        row_starts = scratch_file(self._scratch) if self._strict else None  # a suspect is never marked
        rows, end, last_row = 0, self.layout.start, []
        blocks = record_blocks(self.text, self._dialect, self.layout.start, self._block_size)
        for block, whole in in_order(lambda block: (block, self._parse_whole(block)), blocks, _THREADS):
            batch, starts = self._parse_irregular(block) if whole is None else (whole, block.starts)
            filled = _filled_rows(batch)
            if filled is not None:
                batch, starts = batch.filter(filled), starts[filled]
            if batch.num_rows:
                self._refuse_ragged([line for line in self._odd_lines if line[0] < block.offset + starts[-1]])
                if row_starts:
                    _append(row_starts, starts + block.offset)
                rows, last_row = rows + len(starts), [column[-1].as_py() for column in batch.columns]
                end = block.offset + int(block.ends[np.searchsorted(block.starts, starts[-1])])
                yield batch
        self._check_footer(rows, last_row)
        if row_starts:
            _append(row_starts, np.array([end]))
            self._keep_margins(end)
        self._row_starts, self.notes = row_starts, dict(self._passed_over())

    def _passed_over(self) -> Iterator[tuple[str, float]]:
        size = self.text.utf8.stat().st_size
        if self.layout.lines_above:
            yield f"skipped {self.layout.lines_above} line(s) above the table", self.layout.top / size
        if self.layout.header_lines > 1:
            yield further_header_note(self.layout.header_lines), (self.layout.start - self.layout.top) / size
        if self._odd_lines:
            first = self.text.line_number(self._odd_lines[0][0])
            yield f"skipped {self._odd_count:,} line(s) that are not rows, first line {first:,}", self._odd_bytes / size

    def _keep_margins(self, end: int) -> None:
        sides = ((self.text.start, self.layout.top), (end, self.text.utf8.stat().st_size))
        lines = [line for side in sides for line in lines_between(self.text, self._dialect, *side)]
        self._margin_spans, self.margins = [span for span, _ in lines], [cells for _, cells in lines]

    def _suits_pyarrow(self, block: Block) -> bool:
        # pyarrow would take a quote that never closes as running to the end, where we take it as text.
        return not self._dialect.padded and not self._dialect.has_open_quote(bytes(block.data[block.starts[-1] :]))

    def _parse_whole(self, block: Block) -> pa.Table | None:
        """None unless every record is a row. It changes nothing, so threads may call it."""
        return self._parse_regular(block, block.data, len(block.ends)) if self._suits_pyarrow(block) else None

    def _parse_irregular(self, block: Block) -> tuple[pa.Table, Ints]:
        """The rows, and where each starts."""
        data, starts, ends = bytes(block.data), block.starts, block.ends
        if self._suits_pyarrow(block):
            regular = self._dialect.field_counts(data, ends) == len(self.names)
            kept = np.frombuffer(data, np.uint8)[np.repeat(regular, ends - starts)]
            if (batch := self._parse_regular(block, kept.data, int(regular.sum()))) is not None:
                mended, mended_starts = self._parse_each(block.offset, data, starts[~regular], ends[~regular])
                starts = np.concatenate([starts[regular], mended_starts])
                return pa.concat_tables([batch, mended]).take(np.argsort(starts)), np.sort(starts)
        return self._parse_each(block.offset, data, starts, ends)

    def _parse_regular(self, block: Block, data: memoryview, count: int) -> pa.Table | None:
        try:
            batch = pyarrow.csv.read_csv(
                pa.BufferReader(data),
                pyarrow.csv.ReadOptions(column_names=self.names, block_size=len(data) + 1, use_threads=False),
                pyarrow.csv.ParseOptions(
                    delimiter=self._dialect.separator.decode(), newlines_in_values=True, ignore_empty_lines=False
                ),
                pyarrow.csv.ConvertOptions(
                    column_types=dict.fromkeys(self.names, pa.string()),
                    check_utf8=False,  # `TextFile` has already checked the encoding
                    null_values=[escapes.NULL.decode()],
                    strings_can_be_null=block.has_backslash,
                    quoted_strings_can_be_null=False,
                ),
            )
        except pa.ArrowInvalid:
            return None
        if self._dialect.quoting != "double":
            batch = pa.table([escapes.reveal_column(c, self._dialect.separator) for c in batch.columns], self.names)
        return batch if batch.num_rows == count else None

    def _parse_each(self, offset: int, block: bytes, starts: Ints, ends: Ints) -> tuple[pa.Table, Ints]:
        width, rows, kept = len(self.names), [], []
        for start, end in zip(starts.tolist(), ends.tolist(), strict=True):
            record = block[start:end]
            cells = self._dialect.split(record)
            if record.startswith(b"#") and len(cells) != width:
                self._odd_bytes += len(record)
                continue
            # A suspect's row may lack its last cells. Without a line end it was cut off, and its last cell too.
            short = not self._strict and len(cells) > max(1, width / 2) and record.endswith((b"\n", b"\r"))
            if (len(cells) >= width or short) and not "".join(cells[width:]).strip():
                own = self._dialect.cells(record) if escapes.NULL in record else cells
                rows.append([*own, *[""] * width][:width])
                kept.append(start)
            elif "".join(cells).strip(" \t\x1a\x00"):
                self._odd_count, self._odd_bytes = self._odd_count + 1, self._odd_bytes + len(record)
                if self._odd_count <= _FOOTER_LINES:
                    self._odd_lines.append((offset + start, cells))
        return text_table(rows, self.names), np.array(kept, np.int64)

    def _check_footer(self, rows: int, last_row: list[str | None]) -> None:
        """A source may end in a few lines of notes and a trailer."""
        lines, few_cells = self._odd_lines, max(1, len(self.names) // 3)
        if self._odd_count <= _FOOTER_LINES:
            lines = [line for line in lines if len(line[1]) > few_cells and not is_trailer(line[1], rows, last_row)]
        self._refuse_ragged(lines)

    def _refuse_ragged(self, lines: list[tuple[int, list[str]]]) -> None:
        """In a source, a line that is not a row could hide unmarked data."""
        if lines and self._strict and self._options.ragged == "refuse":
            offset, cells = lines[0]
            raise UnreadableError(
                f"line {self.text.line_number(offset):,} has {len(cells)} field(s) where the table has "
                f"{len(self.names)}. Mend the line; set `read.separator`, `read.quoting` or `read.skip_lines` if the "
                "table was misread; or set `read.ragged: keep` to deliver such lines as they are."
            )

    @property
    def has_names(self) -> bool:
        return self.names != column_names([""] * len(self.names))

    def _read_to_the_end(self) -> None:
        if self._row_starts is None:
            for _ in self.batches():
                pass

    def other_records(self, totals: Ints) -> tuple[int | None, list[int]]:
        """Returns the numbers, from 1, of the header's record and of titles, blank lines, `totals` and trailers."""
        self._read_to_the_end()
        rows = np.delete(np.memmap(str(self._row_starts), np.int64, "r")[:-1], totals)
        header, others, first = None, [], 1
        for block in record_blocks(self.text, self._dialect, self.text.start, self._block_size):
            starts = block.starts + block.offset
            for at in np.flatnonzero(~np.isin(starts, rows[slice(*np.searchsorted(rows, starts[[0, -1]] + [0, 1]))])):
                if self.layout.header_lines and starts[at] == self.layout.top:
                    header = first + int(at)
                else:
                    others.append(first + int(at))
            first += len(starts)
        return header, others

    def _header(self, file: BinaryIO) -> Iterator[bytes]:
        """Its lines, each as wide as the table. A part that has its names from another gets a header of its own."""
        dialect, header = self._dialect, file.read(self.layout.start - file.seek(self.layout.top))
        if not header and self.has_names:
            line_break = b"\r\n" if file.readline().endswith(b"\r\n") else b"\n"
            yield dialect.separator.join(dialect.written(name, quoted=False) for name in self.names) + line_break
        for start, end in pairwise(
            [0, *dialect.record_ends(dialect.mask(header), final=True).tolist()] if header else ()
        ):
            # R leaves the column of row names out.
            missing = len(self.names) - len(dialect.fields(dialect.mask(header[start:end])))
            yield dialect.separator * missing + header[start:end]

    def excerpt(self, rows: Bools, columns: Sequence[int]) -> Iterator[bytes]:
        """The header and these rows, in UTF-8, with each field as it is written. `batches` must have run."""
        wanted = np.asarray(np.memmap(str(self._row_starts), np.int64, "r")[:-1][rows])
        cut = partial(cut_record, self._dialect, None if len(columns) == len(self.names) else columns)
        with self.text.utf8.open("rb") as file:
            yield from (cut(self._dialect.mask(line), line) for line in self._header(file))
            for block in record_blocks(self.text, self._dialect, self.layout.start, self._block_size):
                file.seek(block.offset)
                masked, raw = bytes(block.data), file.read(len(block.data))
                span = block.offset, block.offset + len(raw)
                own = np.isin(block.starts + block.offset, wanted[slice(*np.searchsorted(wanted, span))])
                starts, ends = block.starts[own], block.ends[own]
                records = cut_regular_records(self._dialect, columns, len(self.names), masked, raw, starts, ends)
                if records is None:
                    spans = zip(starts.tolist(), ends.tolist(), strict=True)
                    records = b"".join([cut(masked[start:end], raw[start:end]) for start, end in spans])
                yield records

    def template(self, edits: Edits, totals: Sequence[Total] = (), day_first: Sequence[bool] = ()) -> Template:
        self._read_to_the_end()
        if not len(edits):
            return splice_text(self.text, [])
        spellings = infer_spellings(next(self.batches()), self.decimal, set(edits.of_cells.columns.tolist()), day_first)
        with self.text.utf8.open("rb") as file:
            patcher = Patcher(file, self._dialect, np.memmap(str(self._row_starts), np.int64, "r"))
            marks = patcher.marks(edits.of_cells, spellings)
            sums = (patcher.total(total, self._margin_spans) for total in totals)
            return splice_text(self.text, chain(marks, patcher.rows(edits, len(self.names)), sums))


def _append(path: Path, offsets: Ints) -> None:
    with path.open("ab") as file:
        file.write(offsets.tobytes())


def _filled_rows(batch: pa.Table) -> Bools | None:
    """Which rows hold anything; None when all do."""
    empty = np.ones(batch.num_rows, bool)
    for column in batch.columns:
        empty &= np.asarray(pc.equal(pc.ascii_trim_whitespace(column), "").fill_null(False))
        if not empty.any():
            return None
    return ~empty
