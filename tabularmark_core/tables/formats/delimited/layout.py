"""Tells a delimited file's separator, and where its table starts, from its first lines."""

import re
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass

from tabularmark_core.errors import LimitError, UnreadableError
from tabularmark_core.tables import limits
from tabularmark_core.tables.base import Quoting, ReadOptions
from tabularmark_core.tables.formats.delimited.records import CONTROL_A, Dialect
from tabularmark_core.tables.formats.header import first_table_row, read_header, share_of_values
from tabularmark_core.tables.text import TextFile, read_blocks

_SEPARATORS = (CONTROL_A, b"\t", b";", b"|", b",", b"\x1f", b" ")
_LINE = re.compile(rb"[^\r\n]*(?:\r\n|\r|\n|\Z)")
_ROWS = 200
_AMONG_ROWS = 10  # times the cost of a title, for a line that is dropped from the table itself
_LIKELY_ENOUGH = 1 << 16  # bytes, for so many rows


@dataclass(frozen=True)
class Layout:
    dialect: Dialect
    names: list[str]
    body: int  # offsets: of the first line that is no comment,
    top: int  # of the table,
    start: int  # and of its first row
    lines_above: int  # lines with text that come before the table
    header_lines: int
    rival: bytes | None = None  # another separator that explains the file as well
    doubt: str | None = None  # why some cells may be misread, though rows and columns are certain


def _records(dialect: Dialect, head: bytes, final: bool) -> list[bytes]:
    for size in (_LIKELY_ENOUGH, len(head)):
        masked = dialect.mask(head[:size])
        if len(ends := dialect.record_ends(masked, final and size >= len(head))[:_ROWS].tolist()) == _ROWS:
            break
    return [masked[start:end] for start, end in zip([0, *ends], ends, strict=False)]


def _regularity(dialect: Dialect, records: list[bytes]) -> tuple[float, int]:
    """The share of lines that have the usual number of fields, and that number."""
    if any(record.count(dialect.separator) > 20 * limits.COLUMNS for record in records):
        raise LimitError(f"it has over {limits.COLUMNS:,} columns. Keep the ones that matter and try again.")
    widths = Counter(len(dialect.fields(record)) for record in records)
    width = max(widths, key=lambda width: (widths[width] * (width > 1 or widths[width] > 0.6 * len(records)), width))
    return widths[width] / len(records), width


def _is_one_column_of_words(records: list[bytes]) -> bool:
    """As a list of names is, or one of street addresses under its header. Lined-up or quoted cells are a table."""
    words = [word for record in records for word in record.split()]
    with_digits = sum(bool(re.search(rb"\d", word)) for word in words)
    if any(b'"' in record or b"  " in record for record in records):
        return False
    return not with_digits or (with_digits < len(words) / 2 and len(records[0].split()) == 1)


@dataclass(frozen=True)
class _Reading:
    """A separator under which nearly all of the first lines have one width."""

    dialect: Dialect
    width: int
    records: list[bytes]

    @property
    def unexplained(self) -> int:
        """The lines that it would drop, and the quotes that it would leave inside cells. A title costs least."""
        fits = [len(self.dialect.fields(record)) == self.width for record in self.records]
        stray = sum(b'"' in self.dialect.whole_quoted_field.sub(b"", record) for record in self.records)
        return fits.index(True) + _AMONG_ROWS * (fits.count(False) - fits.index(True)) + stray

    @property
    def is_in_prose(self) -> bool:
        return self.dialect.padded or all(self.dialect.separator + b" " in record for record in self.records)

    @property
    def values(self) -> float:
        return round(share_of_values(list(map(self.dialect.split, self.records[:20])), self.width), 1)


def _likeliest(readings: list[_Reading], columns: int) -> list[_Reading]:
    """Each witness in turn keeps those that it favours. Where several are left, nothing tells them apart."""
    witnesses: list[Callable[[_Reading], float]] = [
        lambda reading: -reading.unexplained,
        lambda reading: reading.width == columns,
        lambda reading: reading.dialect.separator < b" ",  # cells seldom hold a tab or another control character
        lambda reading: reading.values,
        lambda reading: not reading.is_in_prose,
    ]
    for witness in witnesses:
        if len(readings) > 1:
            favour = list(map(witness, readings))
            readings = [reading for reading, own in zip(readings, favour, strict=True) if own == max(favour)]
    return readings


def _choose_dialect(
    head: bytes, final: bool, separator: bytes | None, quoting: Quoting, columns: int
) -> list[_Reading]:
    """The best, and any that are as good. `columns` is the width of the table's other parts, if it has any."""
    scored = []
    for candidate in [separator] if separator else [mark for mark in _SEPARATORS if mark in head] or [b","]:
        spaced = candidate == b" " or (candidate + b' "' in head[:50_000] and candidate + b'"' not in head[:50_000])
        dialect = Dialect(candidate, spaced, quoting)
        if records := [record for record in _records(dialect, head, final) if record.strip()]:
            share, width = _regularity(dialect, records)
            if candidate == b" " and not separator:  # spaces split a title and a timestamp, too
                share = 0.45 if share > 0.98 and not _is_one_column_of_words(records) else 0
            scored.append((share * (width > 1), _Reading(dialect, width, records)))
    if not scored:
        raise LimitError(f"a line is over {limits.RECORD_BYTES >> 20} MiB long, or a quote is never closed.")
    best = max(score for score, _ in scored)
    if best == 0 and not separator:
        return [_Reading(Dialect(b",", quoting=quoting), 1, [])]
    return _likeliest([reading for score, reading in scored if score >= best - 0.02], columns)


def _skip_preamble(head: bytes, lines: int | None) -> tuple[int, bytes | None]:
    """The offset after leading comments (or after `lines` lines), and the separator if Excel's sep= names it."""
    offset, declared, last_comment = 0, None, None
    for number, line in enumerate(_LINE.finditer(head)):
        text = line[0].strip(b"\r\n")
        if named := re.fullmatch(rb'"?sep=(.)"?', text):
            declared = named[1]
        elif number >= lines if lines is not None else text.strip() and not text.startswith((b"#", b'"# ')):
            break
        last_comment = line if text.strip() else last_comment
        offset = line.end()
    # A header may start with "#" too: as the name of a column, directly followed by the separator.
    if lines is None and last_comment and re.match(rb"#[,;\t|]+[^,;\t|\s]|#\w+[,;\t|]\S", last_comment[0]):
        offset = last_comment.start()
    return offset, declared


def _may_be_row(cells: list[str], width: int) -> bool:
    """A title with commas in it is not a row unless it is as wide as one, and nor is a ledger's header record."""
    return len(cells) == width if cells[0].upper() in ("H", "HDR", "HEADER") else len(cells) >= width - 1


def find_layout(text: TextFile, options: ReadOptions, names: Sequence[str] = ()) -> Layout:
    """`names` are those of the table's other parts."""
    head = next(read_blocks(text.utf8, text.start, 1 << 20), b"")
    if head.count(b"\n") + head.count(b"\r") < 50:
        head = next(read_blocks(text.utf8, text.start, 2 * limits.RECORD_BYTES), b"")
    final = text.start + len(head) == text.utf8.stat().st_size
    offset, declared = _skip_preamble(head, options.skip_lines)
    body = head[offset:]
    if not body.strip():
        raise UnreadableError("it has no rows. Check that it was written in full.")
    separator = options.separator.encode() if options.separator else declared
    best, *rivals = _choose_dialect(body, final, separator, options.quoting or "double", len(names))
    dialect, width, rival = best.dialect, best.width, rivals[0].dialect.separator if rivals else None
    records = _records(dialect, body, final)
    rows = [dialect.split(record) for record in records]
    first = 0
    if options.skip_lines is None:
        first = first_table_row([row if _may_be_row(row, width) else [] for row in rows])
    own_names, lines = read_header(rows[first:], width, options, names)
    above = offset + sum(map(len, records[:first]))
    start = text.start + above + sum(map(len, records[first : first + lines]))
    lines_above = sum(bool(line.strip()) for line in head[:above].splitlines())
    return Layout(dialect, own_names, text.start + offset, text.start + above, start, lines_above, lines, rival)
