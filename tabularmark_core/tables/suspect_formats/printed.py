"""Reads tables that were printed for people to look at. There are three kinds:

- aligned: columns that are only lined up with spaces, as pandas, R and many reports print them;
- ruled: tables that are drawn with bars and rules, as in Markdown and by psql, mysql, sqlite3 and their like;
- vertical: records with a line for each cell, as after psql's \\x and mysql's \\G, or in a plain YAML list.
"""

import re
from collections import Counter
from collections.abc import Iterator, Sequence
from functools import cache, lru_cache
from itertools import chain, groupby, islice, pairwise
from pathlib import Path
from statistics import median_high

import numpy as np
from markdown_it import MarkdownIt

from tabularmark_core.tables.base import Notes
from tabularmark_core.tables.suspect_formats.spool import Found, Spool, note_the_rest
from tabularmark_core.tables.text import TextFile

Span = tuple[int, int]  # where a column starts and ends in a line

# Aligned tables
_HEAD_LINES = 300  # tell whether a text is one
_FEWEST_HEAD_LINES = 5
_FEWEST_ROWS = 3  # with the header, for a paragraph to be a table
_LINES_FOR_WORDS = 200  # show how many words a row has
_MOST_ONE_WORD_TITLES = 4  # further lines of one word are rows
_JUDGED_LINES = 20_000  # show where the columns are
_JUDGED_CHARACTERS = 5_000_000
_LONGEST_LINE = 50_000
_LINES_FOR_EDGES = 100  # show on which side a column is flush
_STRAY_LINES = 500  # one line in this many may run into the gap between two columns
_UNDERLINE = re.compile(r"[-= ]+")
_SEPARATOR = re.compile(r"[\t;|\x01]|(?<!\d),|,(?!\d)")

# Ruled tables
_DRAWN = re.compile(r"[-\t |+:=\u2500-\u257f]++")
_JOINT = re.compile(r"[|+\u2502-\u256c]")
_STROKE = re.compile(r"[-=\u2500\u2501\u2550\u254c]{2}|:-|-:|^\|-\|-")
_BAR = re.compile(r"(?<!\\)\||[\u2502\u2503\u2506\u2551]")
_MARKUP = re.compile(r"[*_`\[<&\\~]")

# Vertical records
_HEADING = re.compile(r"[-+]+\[ RECORD \d+ \][-+]*|\*+ \d+\. row \*+|Row \d+:|[-\u2500]*")
_FIELD = re.compile(r"[- ]*+(?P<name>[^\W\d][^:=|,;\t]{0,100}?) *+(?::| [=|]|(?<= )[=|])(?: ++(?P<value>.*))?")
_FEWEST_RECORDS = 5  # in which a name must come to count as a field
_VERTICAL_HEAD_LINES = 2000
_FIELD_SHARE = 0.8  # of those must be fields


def _table_lines(lines: Sequence[str]) -> Sequence[str]:
    """Returns the lines without a title or a prompt above them, which has far fewer words than a row."""
    word_counts = [len(line.split()) for line in lines[:_LINES_FOR_WORDS]]
    fewest_words = median_high(word_counts) / 2 - 1

    def may_be_row(index: int) -> bool:
        is_lone_word = word_counts[index] <= 1 and index < min(_MOST_ONE_WORD_TITLES, len(word_counts) - 1)
        return word_counts[index] >= fewest_words and not is_lone_word

    first = next(index for index in range(len(word_counts)) if may_be_row(index))
    return lines[first:]


def _columns(lines: Sequence[str]) -> list[Span]:
    """Returns where each column starts and ends. The first line is the header, if there is one."""
    width = min(max(map(len, lines)), _LONGEST_LINE)
    judged = lines[: max(_JUDGED_CHARACTERS // width, 2)]
    filled = np.array(judged, f"U{width}").view(np.uint32).reshape(-1, width) > ord(" ")  # (lines, width)
    without_last_two = filled[: max(len(filled) - 2, 2)]  # they may be a footer
    used = filled[0] | (without_last_two.sum(axis=0) > len(filled) // _STRAY_LINES)  # (width,)
    runs = np.flatnonzero(np.diff(used, prepend=False, append=False)).reshape(-1, 2).tolist()
    columns: list[Span] = []
    for index, (start, end) in enumerate(runs):
        next_start = runs[index + 1][0] if index + 1 < len(runs) else None
        if columns and _is_one_column(judged, columns[-1], (start, end), next_start):
            start, _ = columns.pop()
        columns.append((start, end))
    return columns


def _is_one_column(lines: Sequence[str], left: Span, right: Span, next_start: int | None) -> bool:
    """Checks whether two runs of text stand one space apart under one name, as a date and its time do."""
    left_start, left_end = left
    right_start, right_end = right
    is_index = left_start == 0 and lines[-1][left_start:left_end].strip().isdecimal()
    if right_start - left_end != 1 or is_index:
        return False
    is_left_named = bool(lines[0][left_start:left_end].strip())
    is_right_named = bool(lines[0][right_start:right_end].strip())
    may_belong_to_next = next_start == right_end + 1
    return not is_left_named or not (is_right_named or may_belong_to_next)


def _cuts(lines: Sequence[str]) -> list[slice]:
    """Returns each column's slice of a line. A later cell may be longer, so each gap goes to its ragged side."""
    judged = lines[:_LINES_FOR_EDGES]
    cuts = []
    for (_, gap_start), (gap_end, _) in pairwise(_columns(lines)):
        if all(line[gap_start - 1 : gap_start].strip() for line in judged):  # the left column ends flush
            cuts.append(gap_start)
        elif all(line[gap_end : gap_end + 1].strip() for line in judged):  # the right one starts flush
            cuts.append(gap_end)
        else:
            cuts.append((gap_start + gap_end) // 2)
    return [slice(start, end) for start, end in zip([0, *cuts], [*cuts, None], strict=True)]


def is_aligned(head: str) -> bool:
    """Checks whether the longest paragraph has lined-up columns, and far more than any separators would explain."""
    paragraphs = [paragraph.strip("\r\n").splitlines() for paragraph in re.split(r"\n\s*?\n", head)]
    lines = max(paragraphs, key=len)[:_HEAD_LINES]
    if len(lines) < _FEWEST_HEAD_LINES or sum("  " in line for line in lines) < len(lines) / 2:
        return False
    lines = list(_table_lines(lines[:-1]))  # the last may be cut off
    if len({len(line.split()) for line in lines}) == 1 and not any("," in line for line in lines):
        return False  # no cell has a space or is empty, so spaces separate it like any delimited file
    delimited_columns = 1 + median_high(len(_SEPARATOR.findall(line)) for line in lines)
    return len(_columns(lines)) >= 2 * delimited_columns


def _aligned_rows(paragraph: Iterator[str]) -> Iterator[list[str]]:
    opening = list(islice(paragraph, _JUDGED_LINES))
    lines = _table_lines(opening)
    cuts = _cuts(lines)
    for line in chain(lines, paragraph):
        if not _UNDERLINE.fullmatch(line):
            yield [line[cut].strip() for cut in cuts]


def read_aligned(text: TextFile, scratch: Path, notes: Notes) -> Found:
    """Returns the tables in a text's paragraphs. Those with the same first line are one table."""
    spool = Spool(scratch)
    unread = 0
    # pandas wraps a wide table, and ends the header of each part but the last with "\". Each part repeats the index.
    left_part: list[list[str]] = []
    for is_text, paragraph in groupby(map(str.rstrip, text.lines()), bool):
        if not is_text:
            continue
        rows = _aligned_rows(paragraph)
        first = next(rows, None)
        if not first:
            continue
        rows = chain([first], rows)
        if left_part:
            rows = (left + right[1:] for left, right in zip(left_part, rows, strict=False))
        if first[-1].endswith("\\"):
            left_part = [row[:-1] if first[-1] == "\\" else row for row in rows]
            continue
        left_part = []
        opening = list(islice(rows, _FEWEST_ROWS))
        if len(opening) < _FEWEST_ROWS or len(first) == 1:
            unread += sum(len(cell) for row in chain(opening, rows) for cell in row)
            continue
        key = tuple(opening[0])
        spool.start(key, None)
        for row in chain(opening, rows):
            spool.add(key, row)
    note_the_rest(notes, unread, text.utf8.stat().st_size)
    return spool.tables()


def _is_rule(line: str) -> bool:
    """Checks whether a line is a horizontal rule of a table, such as +---+---+."""
    return bool(_DRAWN.fullmatch(line) and _JOINT.search(line) and _STROKE.search(line))


def is_ruled(head: str) -> bool:
    return any(map(_is_rule, head.splitlines()))


@cache
def _markdown() -> MarkdownIt:
    return MarkdownIt("commonmark").enable("strikethrough")


@lru_cache(1 << 16)
def _without_markup(cell: str) -> str:
    tokens = _markdown().parseInline(cell.replace("\\|", "|"))[0].children or []
    return "".join(token.content for token in tokens if token.type in ("text", "code_inline"))


class _Drawing:
    """One ruled table. Its first line says whether it has a frame, and where its bars stand."""

    def __init__(self, first: str) -> None:
        self._bars = [bar.start() for bar in _BAR.finditer(first)]
        has_left_frame = bool(_BAR.match(first.lstrip()))
        has_right_frame = bool(_BAR.match(first.rstrip()[-1]))
        if not has_left_frame and first.startswith(" "):
            has_right_frame = False  # an indented table without a frame, whose last cell is empty
        self._inside_frame = slice(1 if has_left_frame else 0, -1 if has_right_frame else None)
        self.is_markdown = False

    def cells(self, line: str) -> list[str] | None:
        """Returns the cells of a line, or None if its bars do not fit the table."""
        parts = _BAR.split(line)
        if len(parts) != len(self._bars) + 1:  # psql and mysql do not escape a bar in a cell, but they line theirs up
            if not all(_BAR.match(line[bar : bar + 1]) for bar in self._bars):
                return None
            parts = [line[left + 1 : right] for left, right in pairwise([-1, *self._bars, len(line)])]
        cells = [part.strip() for part in parts[self._inside_frame]]
        if self.is_markdown and _MARKUP.search(line):
            return [_without_markup(cell) if _MARKUP.search(cell) else cell for cell in cells]
        return cells


def _read_drawing(lines: Iterator[str], spool: Spool) -> int:
    """Adds the rows of one ruled table to the spool, and returns the number of characters that were not rows."""
    first = next((line for line in lines if not _is_rule(line)), None)
    if first is None:
        return 0
    second = next(lines, None)
    if second is None:
        return len(first)
    has_header = _is_rule(second)
    drawing = _Drawing(first)
    drawing.is_markdown = has_header and "+" not in second and second.isascii()
    first_cells = drawing.cells(first) or []
    key = tuple(first_cells) if has_header else len(first_cells)
    if has_header:
        spool.start(key, first_cells)
    else:
        spool.start(key, None)
        spool.add(key, first_cells)
    unread = 0
    for line in chain([second], lines):
        if _is_rule(line):
            continue
        cells = drawing.cells(line)
        if cells is None:
            unread += len(line)
        else:
            spool.add(key, cells)
    return unread


def _is_drawn(line: str) -> bool:
    return bool(_BAR.search(line)) or _is_rule(line)


def read_ruled(text: TextFile, scratch: Path, notes: Notes) -> Found:
    """Returns the tables in a text's runs of lines with bars. Those with the same header are one table."""
    spool = Spool(scratch)
    unread = 0
    for is_drawn, lines in groupby(text.lines(), _is_drawn):
        if is_drawn:
            unread += _read_drawing(lines, spool)
        else:
            unread += sum(map(len, lines))
    note_the_rest(notes, unread, text.utf8.stat().st_size)
    return spool.tables()


def is_vertical(head: str) -> bool:
    """Checks that most lines are a name and a value, and that the names come again and again, never twice running."""
    lines = [line for line in head.splitlines()[:_VERTICAL_HEAD_LINES] if not _HEADING.fullmatch(line.strip())]
    names = []
    for line in lines:
        field = _FIELD.fullmatch(line)
        if field and " | " not in (field["value"] or ""):
            names.append(field["name"])
    repeated = sum(count for count in Counter(names).values() if count >= _FEWEST_RECORDS)
    return repeated > _FIELD_SHARE * len(lines) and all(name != next_name for name, next_name in pairwise(names))


def read_vertical(text: TextFile, scratch: Path, notes: Notes) -> Found:
    """Returns the records as one table. A name that comes again starts the next record."""
    spool = Spool(scratch)
    unread = 0
    record: dict[str, str | None] = {}
    for line in text.lines():
        if _HEADING.fullmatch(line.strip()):
            continue
        field = _FIELD.fullmatch(line)
        if not field:
            unread += len(line)
            continue
        if field["name"] in record:
            spool.add_record("records", record)
            record = {}
        record[field["name"]] = re.sub(r"""^(['"])(.*)\1$""", r"\2", field["value"] or "")
    spool.add_record("records", record)
    note_the_rest(notes, unread, text.utf8.stat().st_size)
    return spool.tables()
