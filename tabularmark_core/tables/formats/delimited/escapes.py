"""Hides what a backslash escapes, so that one parser serves every kind of quoting.

A hidden character is replaced by a stand-in, and its backslash by a filler. Both are bytes that UTF-8 never uses, and
each takes the place of one byte, so offsets hold.
"""

import re

import pyarrow as pa
import pyarrow.compute as pc

NULL = b"\\N"
FILLER = b"\xff"
QUOTE = b"\xf9"
_SEPARATOR = b"\xf8"
_STAND_INS = {b'"': QUOTE, b"\n": b"\xfa", b"\r": b"\xfb", b"\\": b"\xfc"}
_LONE_RETURN = re.compile(rb"\r(?!\n)")

# What may follow a backslash, and what the two stand for. It comes first itself, so that runs pair up from the left.
IN_QUOTES = {b"\\": b"\\", b'"': b'"'}
LITERAL = {**IN_QUOTES, b"'": b"'", b"\n": b"\n", b"\r": b"\r", b"0": b"\0"}
BREAKS = {**LITERAL, b"n": b"\n", b"r": b"\r"}
LETTERS = {**BREAKS, b"t": b"\t", b"b": b"\b", b"f": b"\f", b"v": b"\v"}


def _stand_ins(separator: bytes) -> dict[bytes, bytes]:
    return {**_STAND_INS, separator: _SEPARATOR}


def hide_escapes(data: bytes, separator: bytes, escapes: dict[bytes, bytes]) -> bytes:
    """Replaces each of these escapes by the filler and what it stands for, or the stand-in for that."""
    if b"\\" not in data:
        return data
    stand_ins = _stand_ins(separator)
    for written, meant in escapes.items():
        data = data.replace(b"\\" + written, FILLER + stand_ins.get(meant, meant))
    return data


def hide_lone_returns(data: bytes) -> bytes:
    """Hides each carriage return without a line feed, as MySQL escapes only the line end that it writes itself."""
    return _LONE_RETURN.sub(_STAND_INS[b"\r"], data) if b"\r" in data else data


def reveal(data: bytes, separator: bytes) -> bytes:
    """Turns stand-ins back into their characters, and drops the fillers."""
    stand_ins = _stand_ins(separator)
    return data.translate(bytes.maketrans(b"".join(stand_ins.values()), b"".join(stand_ins)), FILLER)


def reveal_column(column: pa.ChunkedArray, separator: bytes) -> pa.ChunkedArray:
    """Does what `reveal` does, to each cell of a column of text."""
    if pc.all(pc.string_is_ascii(column)).as_py():
        return column
    cells = column.cast(pa.binary())
    for meant, stand_in in {**_stand_ins(separator), b"": FILLER}.items():
        cells = pc.replace_substring(cells, stand_in, meant)
    return cells.cast(pa.string())
