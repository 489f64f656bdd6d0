"""Tables that are drawn with bars and rules: Markdown, and what psql, mysql, sqlite3 and their like print."""

import re
from collections.abc import Iterable
from functools import cache, lru_cache, partial
from itertools import groupby
from pathlib import Path

from markdown_it import MarkdownIt

from tabularmark_core.tables.base import Notes
from tabularmark_core.tables.suspect_formats.spool import Found, Spool, note_the_rest
from tabularmark_core.tables.text import TextFile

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
