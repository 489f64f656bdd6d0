"""Tables whose columns are only lined up with spaces, as pandas, R and many reports print them.

Tables that are drawn with bars and rules: Markdown, and what psql, mysql, sqlite3 and their like print.

Records with a line for each cell, as after psql's \\x and mysql's \\G, or in a plain YAML list.
"""

import re
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from functools import cache, lru_cache, partial
from itertools import chain, groupby, islice, pairwise
from pathlib import Path
from statistics import median_high

import numpy as np
from markdown_it import MarkdownIt

from tabularmark_core.tables.base import Notes
from tabularmark_core.tables.suspect_formats.spool import Found, Spool, note_the_rest
from tabularmark_core.tables.text import TextFile

_JUDGED_LINES = 20_000
_JUDGED_CHARACTERS = 5_000_000
_LONGEST_LINE = 50_000
_STRAY_LINES = 500  # one line in this many may run into the gap between two columns
_UNDERLINE = re.compile(r"[-= ]+")
_SEPARATOR = re.compile(r"[\t;|\x01]|(?<!\d),|,(?!\d)")


def _table_lines(lines: Sequence[str]) -> Sequence[str]:
    """Without a title or a prompt above, which has far fewer words than a row."""
    words = [len(line.split()) for line in lines[:200]]
    first = next(
        at
        for at, count in enumerate(words)
        if count >= median_high(words) / 2 - 1 and (count > 1 or at > 3 or at == len(words) - 1)
    )
    return lines[first:]


def _columns(lines: Sequence[str]) -> list[tuple[int, int]]:
    """Where each starts and ends. The first line is the header, if there is one."""
    width = min(max(map(len, lines)), _LONGEST_LINE)
    judged = lines[: max(_JUDGED_CHARACTERS // width, 2)]
    filled = np.array(judged, f"U{width}").view(np.uint32).reshape(-1, width) > ord(" ")
    used = filled[0] | (filled[: max(len(filled) - 2, 2)].sum(axis=0) > len(filled) // _STRAY_LINES)
    pieces = np.flatnonzero(np.diff(used, prepend=False, append=False)).reshape(-1, 2).tolist()
    columns: list[tuple[int, int]] = []
    for at, (start, end) in enumerate(pieces):
        if at and _is_one_column(judged, columns[-1], (start, end), pieces[at + 1 : at + 2]):
            start = columns.pop()[0]
        columns.append((start, end))
    return columns


def _is_one_column(lines: Sequence[str], left: tuple[int, int], right: tuple[int, int], next_: list[list[int]]) -> bool:
    """A date and a time stand one space apart under one name."""
    left_named, right_named = (bool(lines[0][slice(*piece)].strip()) for piece in (left, right))
    is_index = left[0] == 0 and lines[-1][slice(*left)].strip().isdecimal()
    may_belong_to_next = any(start - right[1] == 1 for start, _ in next_)
    return right[0] - left[1] == 1 and not is_index and (not left_named or not (right_named or may_belong_to_next))


def _cuts(lines: Sequence[str]) -> list[slice]:
    """A later row may have a longer cell, so each gap goes to the column that is ragged on its side."""
    columns, cuts = _columns(lines), []
    for (_, end), (start, _) in pairwise(columns):
        ends_flush = all(line[end - 1 : end].strip() for line in lines[:100])
        starts_flush = all(line[start : start + 1].strip() for line in lines[:100])
        cuts.append(end if ends_flush else start if starts_flush else (end + start) // 2)
    return [slice(start, end) for start, end in zip([0, *cuts], [*cuts, None], strict=True)]


def is_aligned(head: str) -> bool:
    lines = max((part.strip("\r\n").splitlines() for part in re.split(r"\n\s*?\n", head)), key=len)[:300]
    if len(lines) < 5 or sum("  " in line for line in lines) < len(lines) / 2:
        return False
    lines = list(_table_lines(lines[:-1]))
    if len({len(line.split()) for line in lines}) == 1 and not any("," in line for line in lines):
        return False  # no cell has a space or is empty, so spaces separate it like any delimited file
    return len(_columns(lines)) >= 2 + 2 * median_high(len(_SEPARATOR.findall(line)) for line in lines)


def _rows(paragraph: Iterator[str]) -> Iterator[list[str]]:
    opening = list(islice(paragraph, _JUDGED_LINES))
    lines = _table_lines(opening)
    cuts = _cuts(lines)
    for line in chain(lines, paragraph):
        if not _UNDERLINE.fullmatch(line):
            yield [line[cut].strip() for cut in cuts]


def read_aligned(text: TextFile, scratch: Path, notes: Notes) -> Found:
    spool, unread = Spool(scratch), 0
    left: list[list[str]] = []  # pandas wraps a wide table, and ends the header of each part but the last with "\"
    for is_text, lines in groupby(map(str.rstrip, text.lines()), bool):
        rows = _rows(lines) if is_text else iter(())
        if not (first := next(rows, None)):
            continue
        rows = chain([first], rows)
        if left:
            rows = (a + b[1:] for a, b in zip(left, rows, strict=False))
        if first[-1].endswith("\\"):
            left = [row[:-1] if first[-1] == "\\" else row for row in rows]
            continue
        left, opening = [], list(islice(rows, 3))
        if len(opening) < 3 or len(first) == 1:
            unread += sum(len(cell) for row in chain(opening, rows) for cell in row)
            continue
        spool.start(key := tuple(opening[0]), None)
        for row in chain(opening, rows):
            spool.add(key, row)
    note_the_rest(notes, unread, text.utf8.stat().st_size)
    return spool.tables()


_DRAWN = re.compile(r"[-\t |+:=\u2500-\u257f]++")
_JOINT = re.compile(r"[|+\u2502-\u256c]")
_STROKE = re.compile(r"[-=\u2500\u2501\u2550\u254c]{2}|:-|-:|^\|-\|-")
_BAR = re.compile(r"(?<!\\)\||[\u2502\u2503\u2506\u2551]")
_MARKUP = re.compile(r"[*_`\[<&\\~]")


def _is_rule(line: str) -> bool:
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
    """One table. Its first line says whether it has a frame, and where its bars stand."""

    def __init__(self, first: str) -> None:
        self._bars = [bar.start() for bar in _BAR.finditer(first)]
        self._edges = slice(1 if _BAR.match(first.lstrip()) else 0, -1 if _BAR.match(first.rstrip()[-1]) else None)
        if self._edges.start == 0 and first.startswith(" "):
            self._edges = slice(None)
        self.is_markdown = False

    def cells(self, line: str) -> list[str] | None:
        parts = _BAR.split(line)
        if len(parts) != len(self._bars) + 1:  # psql and mysql do not escape a bar in a cell, but they line theirs up
            if not all(_BAR.match(line[at : at + 1]) for at in self._bars):
                return None
            parts = [line[a + 1 : b] for a, b in zip([-1, *self._bars], [*self._bars, len(line)], strict=True)]
        cells = [part.strip() for part in parts[self._edges]]
        if self.is_markdown and _MARKUP.search(line):
            return [_without_markup(cell) if _MARKUP.search(cell) else cell for cell in cells]
        return cells


def _read_drawing(lines: Iterable[str], spool: Spool) -> int:
    """The characters that were not rows."""
    drawing, first, key, unread = None, "", None, 0
    for line in lines:
        is_rule = _is_rule(line)
        if drawing is None:
            drawing, first = (None, "") if is_rule else (_Drawing(line), line)
            continue
        if key is None:
            drawing.is_markdown = is_rule and "+" not in line and line.isascii()
            top = drawing.cells(first) or []
            key = tuple(top) if is_rule else len(top)
            spool.start(key, top if is_rule else None)
            if not is_rule:
                spool.add(key, top)
        if not is_rule:
            cells = drawing.cells(line)
            unread += len(line) * (cells is None)
            spool.add(key, cells or [])
    return unread + len(first) * (key is None)


def _characters(lines: Iterable[str]) -> int:
    return sum(map(len, lines))


def read_ruled(text: TextFile, scratch: Path, notes: Notes) -> Found:
    spool, unread = Spool(scratch), 0
    for is_drawn, lines in groupby(text.lines(), lambda line: bool(_BAR.search(line) or _is_rule(line))):
        read = partial(_read_drawing, spool=spool) if is_drawn else _characters
        unread += read(lines)
    note_the_rest(notes, unread, text.utf8.stat().st_size)
    return spool.tables()


_HEADING = re.compile(r"[-+]+\[ RECORD \d+ \][-+]*|\*+ \d+\. row \*+|Row \d+:|[-\u2500]*")
_FIELD = re.compile(r"[- ]*+(?P<name>[^\W\d][^:=|,;\t]{0,100}?) *+(?::| [=|]|(?<= )[=|])(?: ++(?P<value>.*))?")
_FEWEST_RECORDS = 5


def is_vertical(head: str) -> bool:
    """Most lines are a name and a value, and a few names come again and again, never twice running."""
    lines = [line for line in head.splitlines()[:2000] if not _HEADING.fullmatch(line.strip())]
    names = [
        field["name"] for line in lines if (field := _FIELD.fullmatch(line)) and " | " not in (field["value"] or "")
    ]
    counts = Counter(names)
    repeated = sum(count for count in counts.values() if count >= _FEWEST_RECORDS)
    return repeated > 0.8 * len(lines) and not any(map(str.__eq__, names, names[1:]))


def read_vertical(text: TextFile, scratch: Path, notes: Notes) -> Found:
    spool, unread, record = Spool(scratch), 0, dict[str, str | None]()
    for line in text.lines():
        if _HEADING.fullmatch(line.strip()):
            continue
        if not (field := _FIELD.fullmatch(line)):
            unread += len(line)
            continue
        if field["name"] in record:
            spool.add_record("records", record)
            record = {}
        record[field["name"]] = re.sub(r"""^(['"])(.*)\1$""", r"\2", field["value"] or "")
    spool.add_record("records", record)
    note_the_rest(notes, unread, text.utf8.stat().st_size)
    return spool.tables()
