"""The rows and values of INSERT statements, as patterns. MySQL escapes with backslashes in strings; others do not."""

import re
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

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
