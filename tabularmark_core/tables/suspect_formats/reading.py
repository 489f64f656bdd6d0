"""Picks the reader for a file, by its content."""

from collections.abc import Iterable
from pathlib import Path

from tabularmark_core.tables.base import Notes, ReadOptions
from tabularmark_core.tables.formats.delimited.reader import Delimited
from tabularmark_core.tables.formats.json_tables import JsonDocument, JsonLines, is_json_lines
from tabularmark_core.tables.formats.sniff import container_of, is_json
from tabularmark_core.tables.formats.workbook import read_sheets
from tabularmark_core.tables.suspect_formats import aligned, avro, html, ruled, sql, sqlite, typed, vertical, xml
from tabularmark_core.tables.suspect_formats.spool import Found
from tabularmark_core.tables.suspect_formats.text_kinds import has_binary_cells, head_of, text_kind
from tabularmark_core.tables.text import TextFile, marked_encoding, read_blocks

_TEXT_READERS = {
    "sql": sql.read_sql,
    "html": html.read_html,
    "xml": xml.read_xml,
    "ruled": ruled.read_ruled,
    "vertical": vertical.read_vertical,
    "aligned": aligned.read_aligned,
}


def read_delimited(path: Path, scratch: Path, options: ReadOptions | None = None) -> Found:
    options = options or ReadOptions()
    yield Delimited(TextFile.open(path, scratch, options.encoding, strict=False), options, scratch, strict=False)


def _read_text(path: Path, scratch: Path, notes: Notes, with_lists: bool) -> Found:
    head = head_of(path)
    kind = text_kind(head)
    is_mixed = kind in ("sql", "xml") and has_binary_cells(head)
    encoding = (marked_encoding(next(read_blocks(path, size=4096))) or "utf-8") if is_mixed else None
    text = TextFile.open(path, scratch, encoding, strict=False)
    if kind in _TEXT_READERS:
        yield from _TEXT_READERS[kind](text, scratch, notes)
        if sum(notes.values()) > 0.5:  # then it may be delimited text under a heading that looks like something else
            yield Delimited(text, ReadOptions(), scratch, strict=False)
    elif is_json(text):
        is_lines = is_json_lines(text, strict=False)
        yield JsonLines(text, False, with_lists) if is_lines else JsonDocument(text, with_lists)
    else:
        yield Delimited(text, ReadOptions(), scratch, strict=False)


def lines_in(path: Path, scratch: Path) -> Iterable[str]:
    """None of a file that is no text."""
    return TextFile.open(path, scratch, None, strict=False).lines() if container_of(path) == "text" else ()


def tables_in(path: Path, scratch: Path, notes: Notes, with_lists: bool = False) -> Found:
    """Of a file that is no archive. `notes` takes what is passed over outside any table.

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
