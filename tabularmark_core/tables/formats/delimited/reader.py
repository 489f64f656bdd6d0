"""Reads CSV and its relatives. pyarrow parses the cells; we track where each row starts, to splice marks in."""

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
from tabularmark_core.tables.formats.delimited.margins import is_trailer, lines_between
from tabularmark_core.tables.formats.delimited.patches import Patcher, cut_record, cut_regular_records
from tabularmark_core.tables.formats.delimited.quoting import settle_layout
from tabularmark_core.tables.formats.delimited.records import Block, Span, record_blocks
from tabularmark_core.tables.formats.header import further_header_note
from tabularmark_core.tables.text import TextFile, scratch_file

_FOOTER_LINES = 20  # more lines that are not rows are no footer
_FILLERS = " \t\x1a\x00"  # a line of these alone is blank
_THREADS = (THREADS + 1) // 2  # the other cores are busy with the batches


class Delimited:
    """A table in delimited text.

    A source is read with `strict`: a line that is not a row is refused, and rows are located for marking.
    Of a suspect, such lines are skipped and noted. `names` are those of the table's other parts.
    """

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
        self.text = text
        self._options = options
        self._scratch = scratch
        self._strict = strict
        self._block_size = block_size
        self.layout = settle_layout(text, options, strict, names)
        self._dialect = self.layout.dialect
        self._row_starts: Path | None = None  # a file of offsets, since they grow with the table
        self._odd_lines: list[tuple[int, list[str]]] = []  # the offset and cells of the first few non-rows
        self._odd_count = self._odd_bytes = 0
        self._margin_spans: list[Span] = []
        self.names = self.layout.names
        self.decimal: str | None = options.decimal or ("." if self._dialect.separator == b"," else None)
        self.notes: Notes = {}
        self.margins: list[list[str]] = []

    def batches(self) -> Iterator[pa.Table]:
        """Yields the rows as text, a block at a time. At the end it checks the footer, and sets notes and margins."""
        self._odd_lines = []
        self._odd_count = self._odd_bytes = 0
        row_starts = scratch_file(self._scratch) if self._strict else None  # a suspect is never marked
        row_count = 0
        table_end = self.layout.start
        last_row = []
        blocks = record_blocks(self.text, self._dialect, self.layout.start, self._block_size)
        for block, whole in in_order(lambda block: (block, self._parse_whole(block)), blocks, _THREADS):
            batch, starts = self._parse_irregular(block) if whole is None else (whole, block.starts)
            filled = _filled_rows(batch)
            if filled is not None:
                batch = batch.filter(filled)
                starts = starts[filled]
            if not batch.num_rows:
                continue
            # A line with a row below it is no footer.
            last_row_start = block.offset + starts[-1]
            self._refuse_ragged([(offset, cells) for offset, cells in self._odd_lines if offset < last_row_start])
            if row_starts:
                _append_offsets(row_starts, starts + block.offset)
            row_count += len(starts)
            last_row = [column[-1].as_py() for column in batch.columns]
            table_end = block.offset + int(block.ends[np.searchsorted(block.starts, starts[-1])])
            yield batch
        self._check_footer(row_count, last_row)
        if row_starts:
            _append_offsets(row_starts, np.array([table_end]))
            self._keep_margins(table_end)
        self._row_starts = row_starts
        self.notes = dict(self._passed_over())

    def _passed_over(self) -> Iterator[tuple[str, float]]:
        """Yields a note for each kind of line that was skipped, with its share of the file."""
        size = self.text.utf8.stat().st_size
        if self.layout.lines_above:
            yield f"skipped {self.layout.lines_above} line(s) above the table", self.layout.top / size
        if self.layout.header_lines > 1:
            yield further_header_note(self.layout.header_lines), (self.layout.start - self.layout.top) / size
        if self._odd_lines:
            first = self.text.line_number(self._odd_lines[0][0])
            yield f"skipped {self._odd_count:,} line(s) that are not rows, first line {first:,}", self._odd_bytes / size

    def _keep_margins(self, table_end: int) -> None:
        above = lines_between(self.text, self._dialect, self.text.start, self.layout.top)
        below = lines_between(self.text, self._dialect, table_end, self.text.utf8.stat().st_size)
        lines = [*above, *below]
        self._margin_spans = [span for span, _ in lines]
        self.margins = [cells for _, cells in lines]

    def _suits_pyarrow(self, block: Block) -> bool:
        # pyarrow would take a quote that never closes as running to the end, where we take it as text.
        return not self._dialect.padded and not self._dialect.has_open_quote(bytes(block.data[block.starts[-1] :]))

    def _parse_whole(self, block: Block) -> pa.Table | None:
        """Returns the rows of a block, or None unless every record is one. It is safe to call from threads."""
        return self._parse_regular(block, block.data, len(block.ends)) if self._suits_pyarrow(block) else None

    def _parse_irregular(self, block: Block) -> tuple[pa.Table, Ints]:
        """Returns the rows of a block in which not every record is one, and where each starts in the block."""
        data = bytes(block.data)
        starts, ends = block.starts, block.ends
        if self._suits_pyarrow(block):
            regular = self._dialect.field_counts(data, ends) == len(self.names)
            regular_bytes = np.frombuffer(data, np.uint8)[np.repeat(regular, ends - starts)]
            batch = self._parse_regular(block, regular_bytes.data, int(regular.sum()))
            if batch is not None:
                mended, mended_starts = self._parse_each(block.offset, data, starts[~regular], ends[~regular])
                starts = np.concatenate([starts[regular], mended_starts])
                return pa.concat_tables([batch, mended]).take(np.argsort(starts)), np.sort(starts)
        return self._parse_each(block.offset, data, starts, ends)

    def _parse_regular(self, block: Block, data: memoryview, count: int) -> pa.Table | None:
        """Has pyarrow parse records of a block. Returns None unless it finds `count` rows of the table's width."""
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
            revealed = [escapes.reveal_column(column, self._dialect.separator) for column in batch.columns]
            batch = pa.table(revealed, self.names)
        return batch if batch.num_rows == count else None

    def _parse_each(self, offset: int, block: bytes, starts: Ints, ends: Ints) -> tuple[pa.Table, Ints]:
        """Parses records one by one, and notes those that are no rows. Returns the rows, and where each starts."""
        width = len(self.names)
        rows = []
        row_starts = []
        for start, end in zip(starts.tolist(), ends.tolist(), strict=True):
            record = block[start:end]
            cells = self._dialect.split(record)
            if record.startswith(b"#") and len(cells) != width:
                self._odd_bytes += len(record)
                continue
            # A suspect's row may lack its last cells. Without a line end it was cut off, and its last cell too.
            may_be_short = not self._strict and len(cells) > max(1, width / 2) and record.endswith((b"\n", b"\r"))
            if (len(cells) >= width or may_be_short) and not "".join(cells[width:]).strip():
                row = self._dialect.cells(record) if escapes.NULL in record else cells
                rows.append([*row, *[""] * width][:width])
                row_starts.append(start)
            elif "".join(cells).strip(_FILLERS):
                self._odd_count += 1
                self._odd_bytes += len(record)
                if self._odd_count <= _FOOTER_LINES:
                    self._odd_lines.append((offset + start, cells))
        return text_table(rows, self.names), np.array(row_starts, np.int64)

    def _check_footer(self, row_count: int, last_row: list[str | None]) -> None:
        """Refuses the lines below a source's last row, unless they are a few notes and a trailer."""
        lines = self._odd_lines
        if self._odd_count <= _FOOTER_LINES:
            most_cells_of_note = max(1, len(self.names) // 3)
            lines = [
                (offset, cells)
                for offset, cells in lines
                if len(cells) > most_cells_of_note and not is_trailer(cells, row_count, last_row)
            ]
        self._refuse_ragged(lines)

    def _refuse_ragged(self, lines: list[tuple[int, list[str]]]) -> None:
        """Refuses a source that has any of these lines, since a line that is not a row could hide unmarked data."""
        if lines and self._strict and self._options.ragged == "refuse":
            offset, cells = lines[0]
            raise UnreadableError(
                f"line {self.text.line_number(offset):,} has {len(cells)} field(s) where the table has "
                f"{len(self.names)}. Mend the line; set `read.separator`, `read.quoting` or `read.skip_lines` if the "
                "table was misread; or set `read.ragged: keep` to deliver such lines as they are."
            )

    @property
    def has_names(self) -> bool:
        """Whether any column has a name from a header, this part's or another's."""
        return self.names != column_names([""] * len(self.names))

    def _read_to_the_end(self) -> None:
        if self._row_starts is None:
            for _ in self.batches():
                pass

    def _row_offsets(self) -> Ints:
        """Returns the offset of each row and then of the last row's end, shape (rows + 1,). `batches` must have run."""
        return np.memmap(str(self._row_starts), np.int64, "r")

    def other_records(self, totals: Ints) -> tuple[int | None, list[int]]:
        """Returns the numbers, from 1, of the header's record and of titles, blank lines, `totals` and trailers."""
        self._read_to_the_end()
        row_starts = np.delete(self._row_offsets()[:-1], totals)
        header = None
        others = []
        first_number = 1
        for block in record_blocks(self.text, self._dialect, self.text.start, self._block_size):
            starts = block.starts + block.offset
            is_row = np.isin(starts, _offsets_between(row_starts, starts[0], starts[-1] + 1))
            for index in np.flatnonzero(~is_row).tolist():
                if self.layout.header_lines and starts[index] == self.layout.top:
                    header = first_number + index
                else:
                    others.append(first_number + index)
            first_number += len(starts)
        return header, others

    def _header_lines(self, file: BinaryIO) -> Iterator[bytes]:
        """Yields the header's lines, each as wide as the table. A part with its names from another gets a new one."""
        dialect = self._dialect
        file.seek(self.layout.top)
        header = file.read(self.layout.start - self.layout.top)
        if header:
            ends = dialect.record_ends(dialect.mask(header), final=True).tolist()
            for start, end in pairwise([0, *ends]):
                line = header[start:end]
                missing = len(self.names) - len(dialect.fields(dialect.mask(line)))  # R leaves out that of row names
                yield dialect.separator * missing + line
        elif self.has_names:
            line_break = b"\r\n" if file.readline().endswith(b"\r\n") else b"\n"
            yield dialect.separator.join(dialect.written(name, quoted=False) for name in self.names) + line_break

    def excerpt(self, rows: Bools, columns: Sequence[int]) -> Iterator[bytes]:
        """Yields the header and the chosen rows in UTF-8, with each field as it is written.

        `rows` has a flag for each row. `batches` must have run.
        """
        wanted_starts = np.asarray(self._row_offsets()[:-1][rows])
        cut = partial(cut_record, self._dialect, None if len(columns) == len(self.names) else columns)
        with self.text.utf8.open("rb") as file:
            for line in self._header_lines(file):
                yield cut(self._dialect.mask(line), line)
            for block in record_blocks(self.text, self._dialect, self.layout.start, self._block_size):
                file.seek(block.offset)
                raw = file.read(len(block.data))
                masked = bytes(block.data)
                wanted_here = _offsets_between(wanted_starts, block.offset, block.offset + len(raw))
                is_wanted = np.isin(block.starts + block.offset, wanted_here)
                starts, ends = block.starts[is_wanted], block.ends[is_wanted]
                records = cut_regular_records(self._dialect, columns, len(self.names), masked, raw, starts, ends)
                if records is None:
                    spans = zip(starts.tolist(), ends.tolist(), strict=True)
                    records = b"".join([cut(masked[start:end], raw[start:end]) for start, end in spans])
                yield records

    def template(self, edits: Edits, totals: Sequence[Total] = (), day_first: Sequence[bool] = ()) -> Template:
        """Locates the edits and totals in the file's bytes, so that any copy can be spliced from them."""
        self._read_to_the_end()
        if not len(edits):
            return splice_text(self.text, [])
        cell_edits = edits.of_cells
        spellings = infer_spellings(next(self.batches()), self.decimal, set(cell_edits.columns.tolist()), day_first)
        with self.text.utf8.open("rb") as file:
            patcher = Patcher(file, self._dialect, self._row_offsets())
            cell_patches = patcher.marks(cell_edits, spellings)
            row_patches = patcher.rows(edits, len(self.names))
            total_patches = (patcher.total(total, self._margin_spans) for total in totals)
            return splice_text(self.text, chain(cell_patches, row_patches, total_patches))


def _offsets_between(offsets: Ints, start: int, end: int) -> Ints:
    """Returns those of the ascending offsets that are at least `start` and below `end`."""
    first, last = np.searchsorted(offsets, [start, end])
    return offsets[first:last]


def _append_offsets(path: Path, offsets: Ints) -> None:
    with path.open("ab") as file:
        file.write(offsets.tobytes())


def _filled_rows(batch: pa.Table) -> Bools | None:
    """Returns for each row whether it holds anything, or None when all do."""
    empty = np.ones(batch.num_rows, bool)
    for column in batch.columns:
        empty &= np.asarray(pc.equal(pc.ascii_trim_whitespace(column), "").fill_null(False))
        if not empty.any():
            return None
    return ~empty
