"""New values and lines for a file of JSON Lines, each written like its neighbours."""

import json
import re
from collections.abc import Collection, Iterator, Mapping, Sequence
from functools import cached_property, partial
from typing import NamedTuple

from tabularmark_core.tables.base import Edits, Total
from tabularmark_core.tables.copies.spelling import Spelling
from tabularmark_core.tables.copies.splice import Cells, Line, Patch, row_patches, varying_total

# Numbers stay as they are written, so that no digit is lost and a mark can be spelled like them.
DECODER = json.JSONDecoder(parse_float=str, parse_int=str, parse_constant=str, strict=False)
_BETWEEN = re.compile(r"[\s,:]*")
_NEIGHBOURS = 300  # lines from which a key's habits are learnt


def cell_text(value: object) -> str | None:
    """Returns a decoded value as the text of a cell. Lone surrogates, which UTF-8 cannot hold, are replaced."""
    if value is None:
        return None
    if isinstance(value, str):
        return value if value.isascii() else value.encode(errors="replace").decode()
    return json.dumps(value)


def skip_between(text: str, position: int) -> int:
    """Returns the position after any white space, commas and colons."""
    between = _BETWEEN.match(text, position)
    return between.end() if between else position


def value_spans(line: str) -> dict[str, tuple[int, int]]:
    """Returns where the value of each key stands in a valid JSON object."""
    spans = {}
    position = skip_between(line, line.index("{") + 1)
    while line[position] != "}":
        key, end = DECODER.raw_decode(line, position)
        start = skip_between(line, end)
        _, end = DECODER.raw_decode(line, start)
        spans[key] = start, end
        position = skip_between(line, end)
    return spans


def _written_values(line: str) -> dict[str, str]:
    return {key: line[start:end] for key, (start, end) in value_spans(line).items()}


def _separators(line: str) -> tuple[str, str]:
    """Returns the colon and the comma, with the spaces that this line has."""
    found = re.search(r'(?<=") ?: ?', line)
    colon = found[0] if found else ":"
    comma = ", " if colon.endswith(" ") else ","
    return colon, comma


def with_only_keys(keys: Collection[str] | None, line: str) -> str:
    """Returns a line with only these keys, or whole if they are None. Each value stays as it is written."""
    if keys is None:
        return line
    colon, comma = _separators(line)
    members = [
        json.dumps(key, ensure_ascii=line.isascii()) + colon + line[start:end]
        for key, (start, end) in value_spans(line).items()
        if key in keys
    ]
    line_end = line[len(line.rstrip()) :]
    return "{" + comma.join(members) + "}" + line_end


def _is_bare_value(text: str) -> bool:
    """Checks whether a text is a number or a truth value in JSON, and so can stand without quotes."""
    return bool(re.fullmatch(r"true|false|-?(0|[1-9]\d*)(\.\d+)?([eE][-+]?\d+)?", text))


def _is_nested(text: str) -> bool:
    try:
        return isinstance(json.loads(text), dict | list) and "\n" not in text
    except ValueError:
        return False


class _Habits(NamedTuple):
    """How a file writes the values of one key."""

    is_quoted: bool
    escapes_slashes: bool
    omits_nulls: bool


class JsonPatcher:
    """Turns edits into patches of a file of JSON Lines.

    `lines` has, by row, the offset and the text of each line that changes and of its neighbours.
    """

    def __init__(self, lines: Mapping[int, tuple[int, str]], keys: Sequence[str]) -> None:
        self._lines = lines
        self._keys = keys
        self._ensure_ascii = all(line.isascii() for _, line in lines.values())

    def _locate(self, row: int, column: int) -> tuple[int, int, str]:
        """Returns the start and the end of a value in the file, and the value as it is written."""
        offset, line = self._lines[row]
        start, end = value_spans(line)[self._keys[column]]
        return offset + len(line[:start].encode()), offset + len(line[:end].encode()), line[start:end]

    def _written(self, old: str, _number: float, new: str) -> bytes:
        """Returns the new text as JSON. It has quotes if the old value had, or if it needs them."""
        is_text = old[0] == '"' or not _is_bare_value(new)
        return (json.dumps(new, ensure_ascii=self._ensure_ascii) if is_text else new).encode()

    def marks(self, edits: Edits, spellings: dict[int, Spelling]) -> Iterator[Patch]:
        """Yields a patch for each edit of a cell."""
        for row, column, number, text in zip(edits.rows, edits.columns, edits.numbers, edits.texts, strict=True):
            start, end, old = self._locate(row, column)
            if text is None:
                text = spellings[column].respell(cell_text(DECODER.decode(old)) or "", float(number))
            yield start, end, self._written(old, number, text)

    def total(self, total: Total) -> Patch:
        """Returns the patch that keeps a total true."""
        start, end, old = self._locate(total.row, total.column)
        return start, end, varying_total(total, old.encode(), partial(self._written, old))

    @cached_property
    def _habits(self) -> dict[str, _Habits]:
        lines = [line for _, line in self._lines.values()][:_NEIGHBOURS]
        neighbours = [_written_values(line) for line in lines]
        habits = {}
        for key in self._keys:
            values = [neighbour.get(key, "") for neighbour in neighbours]
            habits[key] = _Habits(
                is_quoted=any(value.startswith('"') for value in values),
                escapes_slashes=any("\\/" in value for value in values),
                omits_nulls="" in values,
            )
        return habits

    def _planted(self, neighbour: int, cells: Cells) -> bytes:
        """Returns the line for a planted row, spaced like its neighbour's."""
        _, neighbour_line = self._lines[neighbour]
        colon, comma = _separators(neighbour_line)
        members = []
        for key, cell in zip(self._keys, cells, strict=True):
            habits = self._habits[key]
            if cell is None and habits.omits_nulls:
                continue
            if cell and not habits.is_quoted and (_is_bare_value(cell) or _is_nested(cell)):
                value = cell
            else:
                value = json.dumps(cell, ensure_ascii=self._ensure_ascii)
            if habits.escapes_slashes:
                value = value.replace("/", "\\/")
            members.append(json.dumps(key, ensure_ascii=self._ensure_ascii) + colon + value)
        return ("{" + comma.join(members) + "}").encode()

    def rows(self, edits: Edits, rows: int) -> Iterator[Patch]:
        """Returns a patch for each edit that withholds or plants a row, in a file of so many rows."""

        def line_of(row: int) -> Line:
            offset, line = self._lines[row]
            return Line.of(offset, line.encode())

        return row_patches(edits, rows, line_of, self._planted)
