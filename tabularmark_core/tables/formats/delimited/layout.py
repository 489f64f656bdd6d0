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

_JUDGED_ROWS = 200
_ROWS_FOR_VALUES = 20  # of those, the ones that are searched for numbers and dates
_HEAD_BYTES = 1 << 20
_FEWEST_HEAD_LINES = 50  # a head with fewer has very long rows, and more is read
_SHORT_HEAD_BYTES = 1 << 16  # is tried first, as it is likely to hold the judged rows
_PADDING_BYTES = 50_000  # are searched for spaces before opening quotes
_MOST_SEPARATORS = 20 * limits.COLUMNS  # in a line. Quotes and padding may hold more than the table has columns

_ONE_COLUMN_SHARE = 0.6  # lines without the separator set the width only above this share, as titles have none either
# Spaces split a title and a timestamp, too. So they must split nearly every line alike, and even then they lose to a
# separator that fits half of the lines.
_SPACE_REGULARITY = 0.98
_SPACE_SCORE = 0.45
_SCORE_TOLERANCE = 0.02  # separators this close to the best score are told apart by other signs
_DROPPED_ROW_COST = 10  # times the cost of a title, for a line that is dropped from the table itself


@dataclass(frozen=True)
class Layout:
    """How a delimited file is written, and where its table stands. Offsets are into the file's UTF-8 form."""

    dialect: Dialect
    names: list[str]
    body: int  # the offset of the first line that is no comment
    top: int  # the offset of the table, with its header
    start: int  # the offset of its first row
    lines_above: int  # lines with text that come before the table
    header_lines: int
    rival: bytes | None = None  # another separator that explains the file as well
    doubt: str | None = None  # why some cells may be misread, though rows and columns are certain


def _first_records(dialect: Dialect, head: bytes, final: bool) -> list[bytes]:
    """Returns the records that are judged, masked. `final` says that `head` reaches the end of the file."""
    for size in (_SHORT_HEAD_BYTES, len(head)):
        masked = dialect.mask(head[:size])
        ends = dialect.record_ends(masked, final and size >= len(head))[:_JUDGED_ROWS].tolist()
        if len(ends) == _JUDGED_ROWS:
            break
    return [masked[start:end] for start, end in zip([0, *ends], ends, strict=False)]


def _regularity(dialect: Dialect, records: list[bytes]) -> tuple[float, int]:
    """Returns the share of lines that have the usual number of fields, and that number."""
    if any(record.count(dialect.separator) > _MOST_SEPARATORS for record in records):
        raise LimitError(f"it has over {limits.COLUMNS:,} columns. Keep the ones that matter and try again.")
    lines_by_width = Counter(len(dialect.fields(record)) for record in records)

    def votes(width: int) -> int:
        lines = lines_by_width[width]
        return lines if width > 1 or lines > _ONE_COLUMN_SHARE * len(records) else 0

    usual_width = max(lines_by_width, key=lambda width: (votes(width), width))
    return lines_by_width[usual_width] / len(records), usual_width


def _is_one_column_of_words(records: list[bytes]) -> bool:
    """Checks whether the lines are like a list of names, or one of street addresses under its header."""
    if any(b'"' in record or b"  " in record for record in records):
        return False  # quoted or lined-up cells are a table
    words = [word for record in records for word in record.split()]
    with_digits = sum(bool(re.search(rb"\d", word)) for word in words)
    return not with_digits or (with_digits < len(words) / 2 and len(records[0].split()) == 1)


@dataclass(frozen=True)
class _Reading:
    """A separator under which nearly all of the first lines have one width."""

    dialect: Dialect
    width: int
    records: list[bytes]

    @property
    def cost(self) -> int:
        """The charge for the lines that it would drop, and for those in whose cells it would leave quotes."""
        fits = [len(self.dialect.fields(record)) == self.width for record in self.records]
        titles = fits.index(True)
        dropped_rows = fits.count(False) - titles
        with_stray_quotes = sum(b'"' in self.dialect.whole_quoted_field.sub(b"", record) for record in self.records)
        return titles + _DROPPED_ROW_COST * dropped_rows + with_stray_quotes

    @property
    def is_in_prose(self) -> bool:
        """Whether a space follows the separator, as one follows a comma in a sentence."""
        return self.dialect.padded or all(self.dialect.separator + b" " in record for record in self.records)

    @property
    def value_share(self) -> float:
        """The share of the text that it reads as numbers or dates, rounded so that small differences are ties."""
        rows = [self.dialect.split(record) for record in self.records[:_ROWS_FOR_VALUES]]
        return round(share_of_values(rows, self.width), 1)


def _likeliest(readings: list[_Reading], columns: int) -> list[_Reading]:
    """Keeps the readings that do best by each criterion in turn. Where several are left, nothing tells them apart."""
    criteria: list[Callable[[_Reading], float]] = [
        lambda reading: -reading.cost,
        lambda reading: reading.width == columns,
        lambda reading: reading.dialect.separator < b" ",  # cells seldom hold a tab or another control character
        lambda reading: reading.value_share,
        lambda reading: not reading.is_in_prose,
    ]
    for criterion in criteria:
        if len(readings) > 1:
            scores = [criterion(reading) for reading in readings]
            readings = [reading for reading, score in zip(readings, scores, strict=True) if score == max(scores)]
    return readings


def _is_padded(head: bytes, separator: bytes) -> bool:
    """Checks whether spaces separate the cells, or always stand between a separator and an opening quote."""
    opening = head[:_PADDING_BYTES]
    return separator == b" " or (separator + b' "' in opening and separator + b'"' not in opening)


def _best_readings(head: bytes, final: bool, separator: bytes | None, quoting: Quoting, columns: int) -> list[_Reading]:
    """Returns the best reading, followed by any that are as good.

    `separator` is None unless it is known. `columns` is the width of the table's other parts, or 0 if it has none.
    """
    present = [candidate for candidate in _SEPARATORS if candidate in head] or [b","]
    candidates = [separator] if separator else present
    scored = []
    for candidate in candidates:
        dialect = Dialect(candidate, _is_padded(head, candidate), quoting)
        records = [record for record in _first_records(dialect, head, final) if record.strip()]
        if not records:
            continue
        score, width = _regularity(dialect, records)
        if candidate == b" " and not separator:
            is_table = score > _SPACE_REGULARITY and not _is_one_column_of_words(records)
            score = _SPACE_SCORE if is_table else 0
        if width <= 1:
            score = 0
        scored.append((score, _Reading(dialect, width, records)))
    if not scored:
        raise LimitError(f"a line is over {limits.RECORD_BYTES >> 20} MiB long, or a quote is never closed.")
    best = max(score for score, _ in scored)
    if best == 0 and not separator:
        return [_Reading(Dialect(b",", quoting=quoting), 1, [])]
    return _likeliest([reading for score, reading in scored if score >= best - _SCORE_TOLERANCE], columns)


def _skip_preamble(head: bytes, skip_lines: int | None) -> tuple[int, bytes | None]:
    """Returns the offset after leading comments (or after `skip_lines`), and the separator if Excel's sep= names it."""
    offset = 0
    declared_separator = None
    last_comment = None
    for number, line in enumerate(_LINE.finditer(head)):
        text = line[0].strip(b"\r\n")
        if declaration := re.fullmatch(rb'"?sep=(.)"?', text):
            declared_separator = declaration[1]
        elif skip_lines is not None:
            if number >= skip_lines:
                break
        elif text.strip() and not text.startswith((b"#", b'"# ')):
            break
        if text.strip():
            last_comment = line
        offset = line.end()
    # A header may start with "#" too: as the name of a column, directly followed by the separator.
    if skip_lines is None and last_comment and re.match(rb"#[,;\t|]+[^,;\t|\s]|#\w+[,;\t|]\S", last_comment[0]):
        offset = last_comment.start()
    return offset, declared_separator


def _may_be_row(cells: list[str], width: int) -> bool:
    """Checks whether a line is wide enough for a row or a header, which may lack the column of row names."""
    if cells[0].upper() in ("H", "HDR", "HEADER"):  # a ledger's header record, unless it is just as wide as a row
        return len(cells) == width
    return len(cells) >= width - 1


def _read_head(text: TextFile) -> bytes:
    head = next(read_blocks(text.utf8, text.start, _HEAD_BYTES), b"")
    if head.count(b"\n") + head.count(b"\r") < _FEWEST_HEAD_LINES:
        return next(read_blocks(text.utf8, text.start, 2 * limits.RECORD_BYTES), b"")
    return head


def find_layout(text: TextFile, options: ReadOptions, names: Sequence[str] = ()) -> Layout:
    """Returns a file's layout under the quoting in `options`. `names` are those of the table's other parts."""
    head = _read_head(text)
    final = text.start + len(head) == text.utf8.stat().st_size
    preamble_bytes, declared_separator = _skip_preamble(head, options.skip_lines)
    body = head[preamble_bytes:]
    if not body.strip():
        raise UnreadableError("it has no rows. Check that it was written in full.")

    separator = options.separator.encode() if options.separator else declared_separator
    best, *rivals = _best_readings(body, final, separator, options.quoting or "double", len(names))
    records = _first_records(best.dialect, body, final)
    rows = [best.dialect.split(record) for record in records]
    first = 0
    if options.skip_lines is None:
        first = first_table_row([row if _may_be_row(row, best.width) else [] for row in rows])
    found_names, header_lines = read_header(rows[first:], best.width, options, names)

    bytes_above = preamble_bytes + sum(map(len, records[:first]))
    header_bytes = sum(map(len, records[first : first + header_lines]))
    return Layout(
        dialect=best.dialect,
        names=found_names,
        body=text.start + preamble_bytes,
        top=text.start + bytes_above,
        start=text.start + bytes_above + header_bytes,
        lines_above=sum(bool(line.strip()) for line in head[:bytes_above].splitlines()),
        header_lines=header_lines,
        rival=rivals[0].dialect.separator if rivals else None,
    )
