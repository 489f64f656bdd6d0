"""Tells from its first lines what a text file is."""

import re
from pathlib import Path
from typing import Literal

from tabularmark_core.tables.suspect_formats.aligned import is_aligned
from tabularmark_core.tables.suspect_formats.ruled import is_ruled
from tabularmark_core.tables.suspect_formats.vertical import is_vertical
from tabularmark_core.tables.text import marked_encoding, read_blocks

TextKind = Literal["json", "sql", "html", "xml", "ruled", "vertical", "aligned", "delimited"]

_HEAD_BYTES = 1 << 17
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


def head_of(path: Path) -> str:
    head = next(read_blocks(path, size=_HEAD_BYTES), b"")
    return head.decode(marked_encoding(head) or "utf-8", "replace").lstrip("\ufeff")


def has_binary_cells(head: str) -> bool:
    """Whether a dump may. They would make all its text seem to be in another encoding, or no text at all."""
    return bool(re.search(r"(?i)SET NAMES '?utf8|client_encoding = 'UTF8'|[\x00-\x08\x0e-\x19]", head))


def _is_sql(head: str) -> bool:
    """One statement at the start of a line is not enough, as it may stand in a cell of a CSV file."""
    if _OPENING_STATEMENT.match(head) or _BANNER.search(head):
        return True
    return sum(map(len, _INSERT_LINE.findall(head))) > len(head) / 2


def text_kind(head: str) -> TextKind:
    if _is_sql(head):
        return "sql"
    if _XML.match(head):
        return "html" if _HTML.search(head) else "xml"
    if re.search(r"(?im)^[ \t]*<(table|tr|html)[\s>]", head) and head.count("<") > head.count("\n"):
        return "html"
    if re.match(r"\s*(?:[\[{]|\Z)", head):
        return "json"
    if is_vertical(head):
        return "vertical"
    if is_ruled(head):
        return "ruled"
    return "aligned" if is_aligned(head) else "delimited"
