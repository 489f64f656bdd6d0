"""Reads the rows in a dump of MySQL, PostgreSQL or SQLite.

The dump is scanned as a stream for INSERT and COPY, and never run. SQL parsers hold a whole statement as a tree, stop
at COPY's lines, and are many times slower.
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

# Statements
_NAME = rb"""(?:`[^`\n]{1,200}+`|"[^"\n]{1,200}+"|'[^'\n]{1,200}+'|\[[^]\n]{1,200}+]|[\w$\x80-\xff]{1,200}+)"""
_TABLE = rb"(?:" + _NAME + rb"\.){0,2}(?P<table>" + _NAME + rb")\s*+"
_COLUMNS = rb"(?:\((?P<columns>\s*+" + _NAME + rb"(?:\s*+,\s*+" + _NAME + rb")*+)\s*+\)\s*+)?"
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
_OVERLAP = 16  # bytes; what `_Window.until` looks for is shorter
_BANNER_BYTES = 4096  # are searched for signs of MySQL

# Values
_ESCAPED_STRING = rb"'(?:[^'\\]++|\\.|'')*+'"
_DEPTH = 4  # of brackets in a value, such as CAST(1.5 AS DECIMAL(9, 2))
_ESCAPED_LETTERS = {"0": "\0", "b": "\b", "f": "\f", "n": "\n", "r": "\r", "t": "\t", "Z": "\x1a"}
_UNISTR_ESCAPE = re.compile(r"\\u(00[0-7][0-9a-fA-F])|\\\\")
_SQLITE_BREAK = re.compile(r"'([^']*)',char\((1[03])\)\)")


@dataclass(frozen=True)
class _Syntax:
    """The patterns for the rows and values of INSERT. MySQL escapes with `backslashes` in strings; others do not."""

    backslashes: bool

    @cached_property
    def _string(self) -> bytes:
        """The pattern of a string. PostgreSQL's E'...' has backslashes in any dump."""
        if self.backslashes:
            return _ESCAPED_STRING + b"|" + _ESCAPED_STRING.replace(b"'", b'"')
        return rb"(?<=\b[Ee])" + _ESCAPED_STRING + rb"""|'(?:[^']++|'')*+'|"[^"]*+\""""

    @cached_property
    def _brackets(self) -> bytes:
        """The pattern of balanced brackets, up to `_DEPTH` deep."""
        pattern = b"(?!)"
        for _ in range(_DEPTH):
            pattern = rb"""[(\[](?:[^'"()\[\]]++|""" + self._string + b"|" + pattern + rb")*+[)\]]"
        return pattern

    @cached_property
    def row(self) -> re.Pattern[bytes]:
        """The pattern of a row. Group 1 is its values with their closing bracket, and 2 the comma if more follow."""
        inside = rb"""(?:[^'"()\[\]]++|""" + self._string + b"|" + self._brackets + b")*+"
        return re.compile(rb"\s*+(?:ROW)?\((" + inside + rb"\))(?:\s*+(,)|(?=\s*+(?:[;\w/-]|\Z)))", re.DOTALL)

    @cached_property
    def value(self) -> re.Pattern[bytes]:
        """The pattern of one value of a row, with the comma or bracket after it. Group 1 is the value."""
        inside = rb"""(?:[^'"()\[\],]++|""" + self._string + b"|" + self._brackets + b")*+"
        return re.compile(rb"\s*+(" + inside + b")[,)]", re.DOTALL)

    def cells(self, values: pa.Array) -> pa.Array:
        """Returns the text that each value in SQL stands for. The usual ones are handled all at once."""
        values = pc.ascii_rtrim_whitespace(values)
        values = pc.if_else(pc.is_in(values, pa.array(["NULL", "null"])), None, values)
        is_simple = pc.match_substring_regex(values, r"^'[^'\\]*'$")
        is_hard = pc.and_not(pc.match_substring_regex(values, """['"(]"""), is_simple).fill_null(False)
        cells = pc.if_else(is_simple, pc.utf8_slice_codeunits(values, 1, -1), values)
        hard = pc.dictionary_encode(values.filter(is_hard))
        meant = pa.array(list(map(self._cell, hard.dictionary.to_pylist())), pa.string())
        return pc.replace_with_mask(cells, is_hard, meant.take(hard.indices)) if np.any(is_hard) else cells

    def _cell(self, value: str) -> str:
        """Returns the text of one value. Of an expression, that is its first string or number: the rest casts it."""
        string = re.search(self._string, value.encode(), re.DOTALL)
        if not string:
            number = re.search(r"(?<!\w)-?\d[\d.]*(?:[eE][-+]?\d+)?", value)
            return number[0] if number else value
        quote = string[0][:1].decode()
        text = string[0][1:-1].decode()
        if self.backslashes or value[:2] in ("E'", "e'"):
            return _unescaped(text, quote)
        text = text.replace("''", "'")
        # SQLite writes control characters through unistr(), or line breaks through replace().
        if value.startswith("unistr("):
            return _UNISTR_ESCAPE.sub(lambda escape: chr(int(escape[1], 16)) if escape[1] else "\\", text)
        if value.startswith("replace("):
            for marker, code in _SQLITE_BREAK.findall(value):
                text = text.replace(marker, chr(int(code)))
        return text


_SYNTAXES = {backslashes: _Syntax(backslashes) for backslashes in (False, True)}


def _unescaped(text: str, quote: str) -> str:
    """Resolves the backslashes and doubled quotes in the contents of a string."""

    def meaning(escape: re.Match[str]) -> str:
        character = escape[1] or quote
        return _ESCAPED_LETTERS.get(character, character)

    return re.sub(rf"\\(.)|{quote}{quote}", meaning, text, flags=re.DOTALL)


def _unquoted(word: bytes) -> str:
    return (word[1:-1] if word[:1] in b"`\"['" else word).decode(errors="replace")


def _names(columns: bytes) -> list[str]:
    return list(map(_unquoted, re.findall(_NAME, columns)))


def _has_backslash_escapes(head: bytes) -> bool:
    """Checks whether a dump's strings use backslashes. MySQL's dumps say what they are; in others \\' ends a string."""
    return bool(_MYSQL.search(head[:_BANNER_BYTES].partition(b"VALUES")[0]) or re.search(rb"\w\\'[A-Za-z]", head))


class _Window:
    """A moving part of a file, which holds the longest row allowed, `ahead` bytes, past its `position`."""

    def __init__(self, file: BinaryIO, ahead: int) -> None:
        self._file = file
        self._ahead = ahead
        self.data = b""
        self.position = 0
        self._reaches_the_end = False
        self._move_to(0)

    def _move_to(self, position: int) -> None:
        self.position = position
        if len(self.data) - position < self._ahead and not self._reaches_the_end:
            more = self._file.read(2 * self._ahead)
            self.data = self.data[position:] + more
            self.position = 0
            self._reaches_the_end = len(more) < 2 * self._ahead

    def take(self, pattern: re.Pattern[bytes]) -> re.Match[bytes] | None:
        """Matches a pattern at the position, and moves past the match if there is one."""
        if found := pattern.match(self.data, self.position):
            self._move_to(found.end())
        return found

    def until(self, pattern: re.Pattern[bytes]) -> Iterator[bytes]:
        """Yields the text before the next match, or before the end of the file, and leaves the position there."""
        found = pattern.search(self.data, self.position)
        while not found and not self._reaches_the_end:
            end = max(len(self.data) - _OVERLAP, self.position)
            yield self.data[self.position : end]
            self._move_to(end)
            found = pattern.search(self.data, self.position)
        end = found.start() if found else len(self.data)
        yield self.data[self.position : end]
        self._move_to(end)


class _Dump:
    """The state of a scan: the rows so far, the columns of each created table, and the count of unread bytes."""

    def __init__(self, window: _Window, scratch: Path) -> None:
        self._window = window
        self._scratch = scratch
        self.spool = Spool(scratch)
        self._syntax = _SYNTAXES[_has_backslash_escapes(window.data)]
        self._created: dict[str, list[str]] = {}
        self.unread = 0

    def scan(self) -> Iterator[Embedded]:
        """Goes through the dump. It puts the rows of INSERT into the spool, and yields the lines of each COPY."""
        window = self._window
        while True:
            for between in window.until(_STATEMENT):
                self._pass_over(between)
            if window.position == len(window.data):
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
        """Takes the next row of an INSERT. One that only the other syntax can read shows that the dump is in that."""
        for syntax in (self._syntax, _SYNTAXES[not self._syntax.backslashes]):
            if row := self._window.take(syntax.row):
                self._syntax = syntax
                return row
        return None

    def _insert(self, table: bytes, columns: bytes | None) -> None:
        while row := self._next_row():
            values = self._syntax.value.findall(row[1])
            key = (table, columns, len(values), self._syntax.backslashes)
            if key not in self.spool:
                names = _names(columns) if columns else self._created.get(_unquoted(table), [])
                self.spool.start(key, names if len(names) == len(values) else [], self._syntax.cells)
            self.spool.add(key, values)
            is_last_row = not row[2]
            if is_last_row:
                return

    def _create(self, table: str) -> None:
        """Keeps the names of a table's columns, for later statements that leave them out."""
        definitions = self._window.take(self._syntax.row)
        if not definitions:
            return
        names = []
        for definition in self._syntax.value.findall(definitions[1]):
            name = re.match(_NAME, definition)
            if name and not _CONSTRAINT.match(definition):
                names.append(_unquoted(name[0]))
        self._created[table] = names

    def _copy(self, statement: re.Match[bytes]) -> Embedded:
        """Writes the lines of a COPY to a file of their own. They are no SQL, but an unload like any other."""
        window = self._window
        names = _names(statement["columns"] or b"") or self._created.get(_unquoted(statement["table"]), [])
        is_usual = bool(names) and not statement["options"].strip()
        header = b"\t".join(Dialect(b"\t", quoting="escaped").written(name, quoted=False) for name in names) + b"\n"
        path = write_chunks([header] if is_usual else [], scratch_file(self._scratch))
        if not window.data.startswith(b"\\.", window.position):
            with path.open("ab") as file:
                file.writelines(window.until(_END_OF_COPY))
                if window.position < len(window.data):  # a last line that was cut off gets no line break
                    file.write(b"\n")
        return Embedded(path, _COPY_TEXT if is_usual else None)


def read_sql(text: TextFile, scratch: Path, notes: Notes, ahead: int = limits.RECORD_BYTES) -> Found:
    """Yields a dump's tables. `ahead` is the length of the longest row, in bytes."""
    with text.utf8.open("rb") as file:
        file.seek(text.start)
        dump = _Dump(_Window(file, ahead), scratch)
        yield from dump.scan()
    note_the_rest(notes, dump.unread, text.utf8.stat().st_size)
    yield from dump.spool.tables()
