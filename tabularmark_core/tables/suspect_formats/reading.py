"""Picks the reader for a suspect's file by its content, which for text means by its first lines."""

import re
from collections.abc import Iterable
from pathlib import Path
from typing import Literal

from tabularmark_core.tables.base import Notes, ReadOptions
from tabularmark_core.tables.formats.delimited.reader import Delimited
from tabularmark_core.tables.formats.json_tables import JsonDocument, JsonLines, is_json_lines
from tabularmark_core.tables.formats.sniff import container_of, is_json
from tabularmark_core.tables.formats.workbook import read_sheets
from tabularmark_core.tables.suspect_formats import avro, html, printed, sql, sqlite, typed, xml
from tabularmark_core.tables.suspect_formats.spool import Found
from tabularmark_core.tables.text import TextFile, marked_encoding, read_blocks

TextKind = Literal["json", "sql", "html", "xml", "ruled", "vertical", "aligned", "delimited"]

_HEAD_BYTES = 1 << 17
# A reader that leaves more of a text unread may have met delimited text under a heading that looks like something else.
_MOST_UNREAD = 0.5

_OPENING_STATEMENT = re.compile(
    r"(?is)(?:\s++|(?:--|#|\\)[^\n]*+|/\*.*?\*/;?)*+"
    r"(?:(?:INSERT|REPLACE)\s+(?:\w+\s+){0,2}(?:INTO\s|\[)|(?:CREATE|DROP|ALTER|LOCK|TRUNCATE)\s+(?:\w+\s+){0,3}"
    r"(?:TABLES?|DATABASE|SCHEMA)\s|SET\s+[@\w.]+\s*(?:=|\w+;\s)|(?:START|BEGIN)(?:\s+TRANSACTION)?;\s|USE\s+\S+;\s"
    r"|PRAGMA\s+\w+\s*=|COPY\s[^;]+\sFROM\s+stdin|DELETE\s+FROM\s|UPDATE\s+\S+\s+SET\s)"
)
_BANNER = re.compile(r"(?m)^(?:-- (?:MySQL dump|MariaDB dump|PostgreSQL database)|/\*M?!\d{5}|COPY .* FROM stdin;)")
_INSERT_LINE = re.compile(r"(?im)^(?:INSERT|REPLACE)\s+(?:\w+\s+){0,2}INTO\s.*")
_HTML = re.compile(r"(?i)<!doctype html|<html[\s>]|<tr[\s>][^<]*<t[dh][\s>]|<pre[\s>]")
_XML = re.compile(r"\s*<(?:[?!]|[^\W\d][^<>]*/>|[^\W\d][^<>]*>[^<]*(?:<[^<>]*>[^<]*){0,50}?<(?:/|[^<>]*/>))")

_TEXT_READERS = {
    "sql": sql.read_sql,
    "html": html.read_html,
    "xml": xml.read_xml,
    "ruled": printed.read_ruled,
    "vertical": printed.read_vertical,
    "aligned": printed.read_aligned,
}


def head_of(path: Path) -> str:
    """Returns the start of a file as text, decoded well enough to tell its kind."""
    head = next(read_blocks(path, size=_HEAD_BYTES), b"")
    return head.decode(marked_encoding(head) or "utf-8", "replace").lstrip("\ufeff")


def _may_have_binary_cells(head: str) -> bool:
    """Checks whether a dump may hold raw bytes. They would make it seem to be in another encoding, or no text."""
    return bool(re.search(r"(?i)SET NAMES '?utf8|client_encoding = 'UTF8'|[\x00-\x08\x0e-\x19]", head))


def _is_sql(head: str) -> bool:
    """Checks for a dump. One statement at the start of a line is not enough, as it may stand in a cell of CSV."""
    if _OPENING_STATEMENT.match(head) or _BANNER.search(head):
        return True
    return sum(map(len, _INSERT_LINE.findall(head))) > len(head) / 2


def text_kind(head: str) -> TextKind:
    """Tells from its start what a text file is. "json" only says that it may be."""
    if _is_sql(head):
        return "sql"
    if _XML.match(head):
        return "html" if _HTML.search(head) else "xml"
    if re.search(r"(?im)^[ \t]*<(table|tr|html)[\s>]", head) and head.count("<") > head.count("\n"):
        return "html"
    if re.match(r"\s*(?:[\[{]|\Z)", head):
        return "json"
    if printed.is_vertical(head):
        return "vertical"
    if printed.is_ruled(head):
        return "ruled"
    return "aligned" if printed.is_aligned(head) else "delimited"


def read_delimited(path: Path, scratch: Path, options: ReadOptions | None = None) -> Found:
    options = options or ReadOptions()
    yield Delimited(TextFile.open(path, scratch, options.encoding, strict=False), options, scratch, strict=False)


def _read_text(path: Path, scratch: Path, notes: Notes, with_lists: bool) -> Found:
    head = head_of(path)
    kind = text_kind(head)
    encoding = None
    if kind in ("sql", "xml") and _may_have_binary_cells(head):
        encoding = marked_encoding(next(read_blocks(path, size=4096))) or "utf-8"
    text = TextFile.open(path, scratch, encoding, strict=False)
    if kind in _TEXT_READERS:
        yield from _TEXT_READERS[kind](text, scratch, notes)
        if sum(notes.values()) > _MOST_UNREAD:
            yield Delimited(text, ReadOptions(), scratch, strict=False)
    elif not is_json(text):
        yield Delimited(text, ReadOptions(), scratch, strict=False)
    elif is_json_lines(text, strict=False):
        yield JsonLines(text, strict=False, with_lists=with_lists)
    else:
        yield JsonDocument(text, with_lists)


def lines_in(path: Path, scratch: Path) -> Iterable[str]:
    """Returns the lines of a text file, and none for a file of another kind."""
    return TextFile.open(path, scratch, None, strict=False).lines() if container_of(path) == "text" else ()


def tables_in(path: Path, scratch: Path, notes: Notes, with_lists: bool = False) -> Found:
    """Returns the tables of a file that is no archive. `notes` takes what is passed over outside any table.

    `with_lists` takes lists apart, which may give more rows than the file has.
    """
    match container_of(path):
        case "xlsx" | "workbook":
            return read_sheets(path, scratch, ReadOptions())
        case "parquet":
            return typed.read_parquet(path, with_lists)
        case "arrow" | "arrows" as container:
            return typed.read_arrow(path, container == "arrows", with_lists)
        case "orc":
            return typed.read_orc(path, with_lists)
        case "stata":
            return typed.read_stata(path)
        case "avro":
            return avro.read_avro(path, scratch, notes)
        case "sqlite":
            return sqlite.read_sqlite(path, notes)
    return _read_text(path, scratch, notes, with_lists)
