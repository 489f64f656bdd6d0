"""The reading of last resort: a line or a cell as its bare tokens, whatever stands between them.

Rows are found by their rare values, in whichever columns. So it is enough that a value has the same place in most
lines: as the second number, say, or the last code.
"""

import re
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import cache
from itertools import islice, pairwise
from typing import Literal

import numpy as np
import pyarrow as pa

from tabularmark_core.arrays import STRING_TYPES
from tabularmark_core.tables.base import Notes, Table, column_names
from tabularmark_core.tables.cells.dates import parse_dates
from tabularmark_core.tables.cells.numbers import parse_numbers
from tabularmark_core.tables.cells.values import examples

Tokens = Literal["cells", "lines and cells"]  # what is taken apart

MOST_ROWS = 100_000  # of a longer file, evenly spaced ones are taken. Each takes some tens of microseconds
_LONGEST_LINE = 4000
_JUDGED = 200
_MOST_OF_A_KIND = 40
_LONGEST_RECORD = 60  # lines

_DATE = r"\d{1,4}[-/.]\d\d?[-/.]\d{1,4}(?:[T ]\d\d?:\d\d(?::\d\d(?:\.\d+)?)?(?:Z|[+-]\d\d:?\d\d)?)?(?![\w.-]\d)"
_CODE = r"\w[\w.+-]*+@[\w-]+(?:\.[\w-]+)+|\+\d[\d ()-]{5,}\d|(?=[\w-]*\d)\w++(?:-\w++)*+"
_WORDS = r"[^\W\d_]++(?:[ '-][^\W\d_]++(?![\w@]|[.+-][\w.+-]*@|-\w*\d|'\S*['@]))*+"
_NUMBERS = {  # by the decimal mark
    ".": r"\d++(?:\.\d++)?+(?:[eE][-+]\d+)?",
    ". in groups": r"(?:\d{1,3}(?:,\d{3})++|\d++)(?:\.\d++)?+",
    ",": r"(?:\d{1,3}(?:\.\d{3})++|\d++)(?:,\d++)?+",
}
_KINDS = ("date", "number", "code", "words")


@cache
def _pattern(notation: str) -> re.Pattern[str]:
    # A unit may cling to a number, but a code such as 4f3a or 555-0199 is none.
    number = rf"(?:(?<![\w)])-)?{_NUMBERS[notation]}(?![^\W\d_]*\d|[^\W\d_]{{4}}|-\w|[\w.+-]*@)"
    return re.compile(rf"({_DATE})|({number})|({_CODE})|({_WORDS})")


def _notation(texts: Sequence[str]) -> str:
    """A comma between digits separates two numbers, unless every one could belong to a number."""
    text = "\n".join(texts)
    if not re.search(r"\d,\d", text):
        return "."
    if not re.search(r"\d,(?!\d{3}(?!\d))\d|\d{4},\d", text):
        return ". in groups"
    return "." if re.search(r"\d,\d+,\d|\d\.(?!\d{3}(?!\d))\d+(?![.\d])", text) else ","


def _taken_apart(texts: Sequence[str], prefix: str = "") -> dict[str, pa.Array]:
    """A column for each place among the tokens of a kind. Where their number varies, also counted from the end."""
    notation, columns = _notation(texts[:_JUDGED]), {}
    by_kind: list[list[list[str]]] = [[] for _ in _KINDS]
    encoded = pa.array(texts, pa.string()).dictionary_encode()
    for text in encoded.dictionary.to_pylist():
        found = _pattern(notation).findall(text[:_LONGEST_LINE])
        for at, rows in enumerate(by_kind):
            rows.append([token[at] for token in found if token[at]])
    for kind, rows in zip(_KINDS, by_kind, strict=True):
        counts = sorted(map(len, rows))
        places = range(min(counts[len(counts) * 9 // 10], _MOST_OF_A_KIND))
        for place in (*places, *(-1 - at for at in places if counts[len(counts) // 20] < len(places))):
            cells = [row[place] if -len(row) <= place < len(row) else None for row in rows]
            if len(set(cells[:_JUDGED]) | set(cells[-_JUDGED:])) > 1:
                name = f"{kind} {place + 1}" if place >= 0 else f"{kind} {-place} from the end"
                columns[prefix + name] = pa.array(cells, pa.string()).take(encoded.indices)
    return columns


def is_compound(column: pa.ChunkedArray) -> bool:
    """Whether many of its cells hold a number or a code among other things."""
    if column.type not in STRING_TYPES:
        return False
    texts = examples(column, _JUDGED // 10)
    values = [parse_numbers(texts, "."), parse_numbers(texts, ","), parse_dates(texts, True), parse_dates(texts, False)]
    cells = texts.filter(np.isnan(values).all(axis=0)).to_pylist()
    found = ((cell, _pattern(_notation(cells)).findall(cell[:_LONGEST_LINE])) for cell in cells)
    return sum(any(any(own[:-1]) and cell not in own for own in tokens) for cell, tokens in found) > len(texts) / 5


@dataclass
class TokenTable:
    columns: dict[str, pa.Array]
    notes: Notes = field(default_factory=dict)
    decimal: str | None = None

    def __post_init__(self) -> None:
        self.names = column_names(self.columns)

    def batches(self) -> Iterator[pa.Table]:
        yield pa.table(list(self.columns.values()), self.names)


def _thinned(stride: int) -> Notes:
    return {f"only one row in {stride} was taken apart into its tokens": 0} if stride > 1 else {}


def _period(lines: Sequence[str]) -> int:
    """The lines of a record, where each starts with a label of its own."""
    labels = [re.sub(r"^(\W*[^\W\d]*).*", r"\1", line) for line in lines]
    places = defaultdict[str, list[int]](list)
    for at, label in enumerate(labels):
        places[label].append(at)
    gaps = Counter(after - before for own in places.values() for before, after in pairwise(own))
    return next((gap for gap, count in gaps.most_common(1) if count > len(lines) / 2 and gap <= _LONGEST_RECORD), 1)


def tokens_of_lines(lines: Iterable[str]) -> Iterator[TokenTable]:
    filled = (line[:_LONGEST_LINE] for line in lines if line and not line.isspace())
    head = list(islice(filled, 10 * _JUDGED))
    period, kept, stride = _period(head), list[str](), 1
    rest = (line for part in (head, filled) for line in part)
    for number, record in enumerate(iter(lambda: " ; ".join(islice(rest, period)), "")):
        if number % stride == 0:
            kept.append(record)
        if len(kept) > MOST_ROWS:
            kept, stride = kept[::2], 2 * stride
    if kept and (columns := _taken_apart(kept)):
        yield TokenTable(columns, _thinned(stride))


def tokens_of_cells(table: Table) -> Iterator[TokenTable]:
    """The table with its compound columns taken apart."""
    kept, stride = list[pa.Table](), 1
    for batch in table.batches():
        kept.append(batch[::stride])
        while sum(map(len, kept)) > MOST_ROWS:
            kept, stride = [own[::2] for own in kept], 2 * stride
    columns: dict[str, pa.Array] = {}
    for name, column in zip(table.names, pa.concat_tables(kept).columns if kept else (), strict=False):
        columns[name] = column.combine_chunks()
        if is_compound(column):  # its name may be a row that was taken for a header, so the place stands for it
            place = table.names.index(name) + 1
            columns |= _taken_apart([cell or "" for cell in column.to_pylist()], f"column {place}, ")
    if columns:
        yield TokenTable(columns, _thinned(stride), table.decimal)
