"""The rows in a dump of MySQL, PostgreSQL or SQLite. It is scanned as a stream for INSERT and COPY, and never run.

SQL parsers hold a whole statement as a tree, stop at COPY's lines, and are many times slower.

The rows and values of INSERT statements, as patterns. MySQL escapes with backslashes in strings; others do not.
"""

import re
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import BinaryIO

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from tabularmark_core.tables import limits
from tabularmark_core.tables.base import Notes, ReadOptions
from tabularmark_core.tables.copies.splice import write_chunks
from tabularmark_core.tables.formats.delimited.records import Dialect
from tabularmark_core.tables.suspect_formats.spool import Embedded, Found, Spool, note_the_rest
from tabularmark_core.tables.text import TextFile, scratch_file

_ESCAPING = rb"'(?:[^'\\]++|\\.|'')*+'"
_DEPTH = 4  # of brackets in a value, such as CAST(1.5 AS DECIMAL(9, 2))
_LETTERS = {"0": "\0", "b": "\b", "f": "\f", "n": "\n", "r": "\r", "t": "\t", "Z": "\x1a"}
_SQLITE_BREAK = re.compile(r"'([^']*)',char\((1[03])\)\)")


@dataclass(frozen=True)
class Syntax:
    backslashes: bool

    @cached_property
    def _string(self) -> bytes:
        if self.backslashes:
            return _ESCAPING + b"|" + _ESCAPING.replace(b"'", b'"')
        return rb"(?<=\b[Ee])" + _ESCAPING + rb"""|'(?:[^']++|'')*+'|"[^"]*+\""""

    @cached_property
    def _brackets(self) -> bytes:
        pattern = b"(?!)"
        for _ in range(_DEPTH):
            pattern = rb"""[(\[](?:[^'"()\[\]]++|""" + self._string + b"|" + pattern + rb")*+[)\]]"
        return pattern

    @cached_property
    def row(self) -> re.Pattern[bytes]:
        """A row's values with their closing bracket, then the comma if another row follows."""
        inside = rb"""(?:[^'"()\[\]]++|""" + self._string + b"|" + self._brackets + b")*+"
        return re.compile(rb"\s*+(?:ROW)?\((" + inside + rb"\))(?:\s*+(,)|(?=\s*+(?:[;\w/-]|\Z)))", re.DOTALL)

    @cached_property
    def value(self) -> re.Pattern[bytes]:
        inside = rb"""(?:[^'"()\[\],]++|""" + self._string + b"|" + self._brackets + b")*+"
        return re.compile(rb"\s*+(" + inside + b")[,)]", re.DOTALL)

    def cells(self, values: pa.Array) -> pa.Array:
        """What each value stands for. The usual ones are handled all at once."""
        values = pc.ascii_rtrim_whitespace(values)
        values = pc.if_else(pc.is_in(values, pa.array(["NULL", "null"])), None, values)
        is_simple = pc.match_substring_regex(values, r"^'[^'\\]*'$")
        is_hard = pc.and_not(pc.match_substring_regex(values, """['"(]"""), is_simple).fill_null(False)
        cells = pc.if_else(is_simple, pc.utf8_slice_codeunits(values, 1, -1), values)
        hard = pc.dictionary_encode(values.filter(is_hard))
        meant = pa.array(list(map(self._cell, hard.dictionary.to_pylist())), pa.string())
        return pc.replace_with_mask(cells, is_hard, meant.take(hard.indices)) if np.any(is_hard) else cells

    def _cell(self, value: str) -> str:
        """Of an expression, its first string or number: the rest casts it or names its type."""
        if not (found := re.search(self._string, value.encode(), re.DOTALL)):
            number = re.search(r"(?<!\w)-?\d[\d.]*(?:[eE][-+]?\d+)?", value)
            return number[0] if number else value
        quote, text = found[0][:1].decode(), found[0][1:-1].decode()
        if self.backslashes or value[:2] in ("E'", "e'"):
            return re.sub(rf"\\(.)|{quote}{quote}", lambda m: _LETTERS.get(m[1], m[1] or quote), text, flags=re.DOTALL)
        text = text.replace("''", "'")
        if value.startswith("unistr("):
            return re.sub(r"\\u(00[0-7][0-9a-fA-F])|\\\\", lambda m: chr(int(m[1], 16)) if m[1] else "\\", text)
        for marker, code in _SQLITE_BREAK.findall(value) if value.startswith("replace(") else ():
            text = text.replace(marker, chr(int(code)))
        return text


_WORD = rb"""(?:`[^`\n]{1,200}+`|"[^"\n]{1,200}+"|'[^'\n]{1,200}+'|\[[^]\n]{1,200}+]|[\w$\x80-\xff]{1,200}+)"""
_TABLE = rb"(?:" + _WORD + rb"\.){0,2}(?P<table>" + _WORD + rb")\s*+"
_COLUMNS = rb"(?:\((?P<columns>\s*+" + _WORD + rb"(?:\s*+,\s*+" + _WORD + rb")*+)\s*+\)\s*+)?"
_INSERT = re.compile(
    rb"(?i)(?:INSERT|REPLACE|UPSERT)(?:\s++(?:OR\s++\w++|IGNORE|DELAYED|LOW_PRIORITY|INTO|TABLE)\b){0,4}\s++"
    + _TABLE
    + _COLUMNS
    + rb"(?:OVERRIDING\s++\w++\s++VALUE\s++)?VALUES?"
)
_COPY = re.compile(rb"(?i)COPY\s++" + _TABLE + _COLUMNS + rb"FROM\s++stdin(?P<options>[^;\n]{0,500}+);[ \t\r]*+\n")
_CREATE = re.compile(rb"(?i)CREATE\s++(?:\w++\s++){0,3}?TABLE\s++(?:IF\s++NOT\s++EXISTS\s++)?" + _TABLE + rb"(?=\()")
_STATEMENT = re.compile(rb"(?i)\b(?:INSERT|REPLACE|UPSERT|COPY|CREATE)\s")
_REST_OF_STATEMENT = re.compile(rb"[^;]{1,20000}?(?:;|(?=\n[A-Z]{4})|\Z)|\w+")
_END_OF_COPY = re.compile(rb"\n\\\.\r?(?:\n|\Z)")
_NO_ROWS = re.compile(  # comments, and statements that hold no data
    rb"(?ims)--[^\n]*|/\*.{0,20000}?\*/|^(?:\\|GO\b|DELIMITER\b)[^\n]*|\b(?:ON\s+CONFLICT|ON\s+DUPLICATE|ENGINE)[^;]*+"
    rb"|(?<![^\n;])[ \t]*(?:CREATE|ALTER|DROP|SET|LOCK|UNLOCK|BEGIN|START|COMMIT|PRAGMA|SELECT|GRANT|REVOKE"
    rb"|COMMENT|USE|DELETE|TRUNCATE|ANALYZE)\b[^;]{0,20000}+|[;\s]"
)
_CONSTRAINT = re.compile(rb"(?i)(PRIMARY|UNIQUE|KEY|INDEX|CONSTRAINT|FOREIGN|CHECK|FULLTEXT|SPATIAL)\b\s*[(`\"\w]")
_MYSQL = re.compile(rb"`|/\*M?!|MySQL|MariaDB|standard_conforming_strings = off")
_COPY_TEXT = ReadOptions("utf-8", "\t", ".", header=True, skip_lines=0, quoting="escaped")
_SYNTAXES = {backslashes: Syntax(backslashes) for backslashes in (False, True)}
_OVERLAP = 16  # bytes; what `until` looks for is shorter


def _unquoted(word: bytes) -> str:
    return (word[1:-1] if word[:1] in b"`\"['" else word).decode(errors="replace")


def _names(columns: bytes) -> list[str]:
    return list(map(_unquoted, re.findall(_WORD, columns)))


def _has_backslash_escapes(head: bytes) -> bool:
    """MySQL's dumps say what they are. In others, a string cannot go on after \\'."""
    return bool(_MYSQL.search(head[:4096].partition(b"VALUES")[0]) or re.search(rb"\w\\'[A-Za-z]", head))


class _Window:
    """A part of a file, with the longest row that is allowed still ahead of `at`."""

    def __init__(self, file: BinaryIO, ahead: int) -> None:
        self._file, self._ahead = file, ahead
        self.data, self.at, self.is_last = b"", 0, False
        self.move_to(0)

    def move_to(self, at: int) -> None:
        self.at = at
        if len(self.data) - at < self._ahead and not self.is_last:
            more = self._file.read(2 * self._ahead)
            self.data, self.at, self.is_last = self.data[at:] + more, 0, len(more) < 2 * self._ahead

    def take(self, pattern: re.Pattern[bytes]) -> re.Match[bytes] | None:
        if found := pattern.match(self.data, self.at):
            self.move_to(found.end())
        return found

    def until(self, pattern: re.Pattern[bytes]) -> Iterator[bytes]:
        """The text before the next match, or before the end. The window is left there."""
        while not (found := pattern.search(self.data, self.at)) and not self.is_last:
            end = max(len(self.data) - _OVERLAP, self.at)
            yield self.data[self.at : end]
            self.move_to(end)
        yield self.data[self.at : (end := found.start() if found else len(self.data))]
        self.move_to(end)


class _Dump:
    def __init__(self, window: _Window, scratch: Path) -> None:
        self._window, self._scratch, self.spool = window, scratch, Spool(scratch)
        self._syntax = _SYNTAXES[_has_backslash_escapes(window.data)]
        self._created: dict[str, list[str]] = {}
        self.unread = 0

    def scan(self) -> Iterator[Embedded]:
        window = self._window
        while True:
            for between in window.until(_STATEMENT):
                self._pass_over(between)
            if window.at == len(window.data):
                return
            if statement := window.take(_INSERT):
                self._insert(statement["table"], statement["columns"])
            elif statement := window.take(_COPY):
                yield self._copy(statement)
            elif statement := window.take(_CREATE):
                self._create(_unquoted(statement["table"]))
            elif statement := window.take(_REST_OF_STATEMENT):
                self._pass_over(statement[0])

    def _pass_over(self, sql: bytes) -> None:
        if sql.strip(b"; \r\n"):
            self.unread += len(_NO_ROWS.sub(b"", sql))

    def _next_row(self) -> re.Match[bytes] | None:
        """A row that only the other syntax can read shows which of them the dump is in."""
        for syntax in (self._syntax, _SYNTAXES[not self._syntax.backslashes]):
            if row := self._window.take(syntax.row):
                self._syntax = syntax
                return row
        return None

    def _insert(self, table: bytes, columns: bytes | None) -> None:
        while row := self._next_row():
            values = self._syntax.value.findall(row[1])
            if (key := (table, columns, len(values), self._syntax.backslashes)) not in self.spool:
                names = _names(columns) if columns else self._created.get(_unquoted(table), [])
                self.spool.start(key, names if len(names) == len(values) else [], self._syntax.cells)
            self.spool.add(key, values)
            if not row[2]:
                return

    def _create(self, table: str) -> None:
        if row := self._window.take(self._syntax.row):
            parts = (part for part in self._syntax.value.findall(row[1]) if not _CONSTRAINT.match(part))
            self._created[table] = [_unquoted(word[0]) for part in parts if (word := re.match(_WORD, part))]

    def _copy(self, statement: re.Match[bytes]) -> Embedded:
        """Its lines are no SQL, but an unload like any other."""
        window = self._window
        names = _names(statement["columns"] or b"") or self._created.get(_unquoted(statement["table"]), [])
        is_usual = bool(names) and not statement["options"].strip()
        header = b"\t".join(Dialect(b"\t", quoting="escaped").written(name, quoted=False) for name in names) + b"\n"
        path = write_chunks([header] if is_usual else [], scratch_file(self._scratch))
        if not window.data.startswith(b"\\.", window.at):
            with path.open("ab") as file:
                file.writelines(window.until(_END_OF_COPY))
                file.write(b"\n" if window.at < len(window.data) else b"")  # a last line that was cut off gets none
        return Embedded(path, _COPY_TEXT if is_usual else None)


def read_sql(text: TextFile, scratch: Path, notes: Notes, ahead: int = limits.RECORD_BYTES) -> Found:
    with text.utf8.open("rb") as file:
        file.seek(text.start)
        dump = _Dump(_Window(file, ahead), scratch)
        yield from dump.scan()
    note_the_rest(notes, dump.unread, text.utf8.stat().st_size)
    yield from dump.spool.tables()
