"""New values and lines for a file of JSON Lines, each written like its neighbours."""

import json
import re
from collections.abc import Collection, Iterator, Mapping, Sequence
from functools import cached_property, partial

from tabularmark_core.tables.base import Edits, Total
from tabularmark_core.tables.copies.spelling import Spelling
from tabularmark_core.tables.copies.splice import Cells, Line, Patch, following, row_patches

# Numbers stay as they are written, so that no digit is lost and a mark can be spelled like them.
DECODER = json.JSONDecoder(parse_float=str, parse_int=str, parse_constant=str, strict=False)
_BETWEEN = re.compile(r"[\s,:]*")
_NEIGHBOURS = 300


def cell_text(value: object) -> str | None:
    if value is None or isinstance(value, str):
        return value if value is None or value.isascii() else value.encode(errors="replace").decode()
    return json.dumps(value)


def skip_between(text: str, position: int) -> int:
    between = _BETWEEN.match(text, position)
    return between.end() if between else position


def value_spans(line: str) -> dict[str, tuple[int, int]]:
    """Where each value stands in a valid JSON object."""
    spans, position = {}, skip_between(line, line.index("{") + 1)
    while line[position] != "}":
        key, end = DECODER.raw_decode(line, position)
        start = skip_between(line, end)
        _, end = DECODER.raw_decode(line, start)
        spans[key], position = (start, end), skip_between(line, end)
    return spans


def _separators(line: str) -> tuple[str, str]:
    """The colon and the comma, with the spaces that this line has."""
    colon = found[0] if (found := re.search(r'(?<=") ?: ?', line)) else ":"
    return colon, ", " if colon.endswith(" ") else ","


def with_only(keys: Collection[str] | None, line: str) -> str:
    """None for all keys."""
    if keys is None:
        return line
    (colon, comma), spans = _separators(line), value_spans(line)
    members = (
        json.dumps(key, ensure_ascii=line.isascii()) + colon + line[slice(*spans[key])] for key in spans if key in keys
    )
    return f"{{{comma.join(members)}}}{line[len(line.rstrip()) :]}"


def _is_bare_value(text: str) -> bool:
    return bool(re.fullmatch(r"true|false|-?(0|[1-9]\d*)(\.\d+)?([eE][-+]?\d+)?", text))


def _is_nested(text: str) -> bool:
    try:
        return isinstance(json.loads(text), dict | list) and "\n" not in text
    except ValueError:
        return False


class JsonPatcher:
    def __init__(self, lines: Mapping[int, tuple[int, str]], keys: Sequence[str]) -> None:
        """`lines` are those that change, and their neighbours: by row, the offset and the text."""
        self._lines, self._keys = lines, keys
        self._escaped = all(line.isascii() for _, line in lines.values())

    def _locate(self, row: int, column: int) -> tuple[int, int, str]:
        offset, line = self._lines[row]
        start, end = value_spans(line)[self._keys[column]]
        return offset + len(line[:start].encode()), offset + len(line[:end].encode()), line[start:end]

    def _written(self, old: str, _: float, new: str) -> bytes:
        is_text = old[0] == '"' or not _is_bare_value(new)
        return (json.dumps(new, ensure_ascii=self._escaped) if is_text else new).encode()

    def marks(self, edits: Edits, spellings: dict[int, Spelling]) -> Iterator[Patch]:
        for row, column, number, text in zip(edits.rows, edits.columns, edits.numbers, edits.texts, strict=True):
            start, end, old = self._locate(row, column)
            new = (
                spellings[column].respell(cell_text(DECODER.decode(old)) or "", float(number)) if text is None else text
            )
            yield start, end, self._written(old, number, new)

    def total(self, total: Total) -> Patch:
        start, end, old = self._locate(total.row, total.column)
        return start, end, following(total, old.encode(), partial(self._written, old))

    @cached_property
    def _neighbours(self) -> list[dict[str, str]]:
        """Their values, as they are written."""
        lines = [line for _, line in self._lines.values()][:_NEIGHBOURS]
        return [{key: line[slice(*span)] for key, span in value_spans(line).items()} for line in lines]

    @cached_property
    def _habits(self) -> dict[str, tuple[bool, bool, bool]]:
        """By key: whether its values are in quotes, have their slashes escaped, and are left out where null."""
        values = {key: [line.get(key, "") for line in self._neighbours] for key in self._keys}
        return {
            key: (any(value[:1] == '"' for value in own), any("\\/" in value for value in own), "" in own)
            for key, own in values.items()
        }

    def _planted(self, neighbour: int, cells: Cells) -> bytes:
        (colon, comma), members = _separators(self._lines[neighbour][1]), []
        for key, cell in zip(self._keys, cells, strict=True):
            is_quoted, escapes_slashes, is_optional = self._habits[key]
            if cell is None and is_optional:
                continue
            is_bare = cell and not is_quoted and (_is_bare_value(cell) or _is_nested(cell))
            value = cell if cell and is_bare else json.dumps(cell, ensure_ascii=self._escaped)
            value = value.replace("/", "\\/") if escapes_slashes else value
            members.append(json.dumps(key, ensure_ascii=self._escaped) + colon + value)
        return f"{{{comma.join(members)}}}".encode()

    def rows(self, edits: Edits, rows: int) -> Iterator[Patch]:
        def line_of(row: int) -> Line:
            return Line.of(self._lines[row][0], self._lines[row][1].encode())

        return row_patches(edits, rows, line_of, self._planted)
