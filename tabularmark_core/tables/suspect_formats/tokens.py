"""The reading of last resort: a line or a cell as its bare tokens, whatever stands between them.

Rows are found by their rare values, in whichever columns. So it is enough that a value has the same place in most
lines: as the second number, say, or the last code.
"""

import re
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import cache
from itertools import chain, islice, pairwise
from typing import Literal

import numpy as np
import pyarrow as pa

from tabularmark_core.arrays import STRING_TYPES
from tabularmark_core.tables.base import Notes, Table, column_names
from tabularmark_core.tables.cells.dates import parse_dates
from tabularmark_core.tables.cells.numbers import parse_numbers
from tabularmark_core.tables.cells.values import examples

Tokens = Literal["cells", "lines and cells"]  # what is taken apart

_MOST_ROWS = 100_000  # of a longer file, evenly spaced ones are taken. Each takes some tens of microseconds
_LONGEST_LINE = 4000  # characters; the rest is cut off
_JUDGED_TEXTS = 200  # show how numbers are written, and whether a column varies
_JUDGED_CELLS = 20  # show whether a column is compound
_JUDGED_LINES = 2000  # show how many lines a record has
_MOST_OF_A_KIND = 40  # places, for each kind of token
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
    """Returns the pattern of a token. It has a group for each of `_KINDS`, of which one matches."""
    # A unit may cling to a number, but a code such as 4f3a or 555-0199 is none.
    number = rf"(?:(?<![\w)])-)?{_NUMBERS[notation]}(?![^\W\d_]*\d|[^\W\d_]{{4}}|-\w|[\w.+-]*@)"
    return re.compile(rf"({_DATE})|({number})|({_CODE})|({_WORDS})")


def _notation(texts: Sequence[str]) -> str:
    """Returns the key in `_NUMBERS` that fits these texts.

    A comma between digits separates two numbers, unless every one could belong to a number.
    """
    text = "\n".join(texts)
    if not re.search(r"\d,\d", text):
        return "."
    if not re.search(r"\d,(?!\d{3}(?!\d))\d|\d{4},\d", text):
        return ". in groups"
    return "." if re.search(r"\d,\d+,\d|\d\.(?!\d{3}(?!\d))\d+(?![.\d])", text) else ","


def _places(tokens_by_text: list[list[str]]) -> list[int]:
    """Returns the indexes, among the tokens of one kind, that get a column.

    There are as many as the 90th percentile of their count. If the 5th is lower, they are also counted from the end.
    """
    counts = sorted(map(len, tokens_by_text))
    usual_count = min(counts[len(counts) * 9 // 10], _MOST_OF_A_KIND)
    places = list(range(usual_count))
    if counts[len(counts) // 20] < usual_count:
        places += range(-1, -usual_count - 1, -1)
    return places


def _taken_apart(texts: Sequence[str], prefix: str = "") -> dict[str, pa.Array]:
    """Returns a column for each place among the tokens of a kind, such as "number 2", unless it seems constant."""
    pattern = _pattern(_notation(texts[:_JUDGED_TEXTS]))
    encoded = pa.array(texts, pa.string()).dictionary_encode()
    by_kind: list[list[list[str]]] = [[] for _ in _KINDS]  # for each kind and each distinct text, the tokens
    for text in encoded.dictionary.to_pylist():
        matches = pattern.findall(text[:_LONGEST_LINE])
        for group, tokens_by_text in enumerate(by_kind):
            tokens_by_text.append([match[group] for match in matches if match[group]])
    columns = {}
    for kind, tokens_by_text in zip(_KINDS, by_kind, strict=True):
        for place in _places(tokens_by_text):
            cells = [tokens[place] if -len(tokens) <= place < len(tokens) else None for tokens in tokens_by_text]
            if len(set(cells[:_JUDGED_TEXTS]) | set(cells[-_JUDGED_TEXTS:])) > 1:
                name = f"{kind} {place + 1}" if place >= 0 else f"{kind} {-place} from the end"
                columns[prefix + name] = pa.array(cells, pa.string()).take(encoded.indices)
    return columns


def _has_inner_value(cell: str, pattern: re.Pattern[str]) -> bool:
    """Checks whether a date, a number or a code is in a cell without being all of it."""
    for date, number, code, _words in pattern.findall(cell[:_LONGEST_LINE]):
        value = date or number or code
        if value and value != cell:
            return True
    return False


def is_compound(column: pa.ChunkedArray) -> bool:
    """Checks whether over a fifth of a column's cells hold a date, a number or a code among other things."""
    if column.type not in STRING_TYPES:
        return False
    texts = examples(column, _JUDGED_CELLS)
    values = [parse_numbers(texts, "."), parse_numbers(texts, ","), parse_dates(texts, True), parse_dates(texts, False)]
    unparsed = texts.filter(np.isnan(values).all(axis=0)).to_pylist()
    if not unparsed:
        return False
    pattern = _pattern(_notation(unparsed))
    return sum(_has_inner_value(cell, pattern) for cell in unparsed) > len(texts) / 5


@dataclass
class TokenTable:
    """A table in memory, with columns that were made from the tokens of lines or cells."""

    columns: dict[str, pa.Array]
    notes: Notes = field(default_factory=dict)
    decimal: str | None = None

    def __post_init__(self) -> None:
        self.names = column_names(self.columns)

    def batches(self) -> Iterator[pa.Table]:
        yield pa.table(list(self.columns.values()), self.names)


def _thinning_notes(stride: int) -> Notes:
    return {f"only one row in {stride} was taken apart into its tokens": 0} if stride > 1 else {}


def _lines_per_record(lines: Sequence[str]) -> int:
    """Returns the distance at which most lines' first word comes again, as labels do in records of several lines."""
    lines_by_label = defaultdict[str, list[int]](list)
    for number, line in enumerate(lines):
        label = re.sub(r"^(\W*[^\W\d]*).*", r"\1", line)
        lines_by_label[label].append(number)
    gaps = Counter(after - before for numbers in lines_by_label.values() for before, after in pairwise(numbers))
    if not gaps:
        return 1
    gap, count = gaps.most_common(1)[0]
    return gap if count > len(lines) / 2 and gap <= _LONGEST_RECORD else 1


def tokens_of_lines(lines: Iterable[str]) -> Iterator[TokenTable]:
    """Yields one table with the tokens of each record of a text, or nothing if no token varies."""
    filled = (line[:_LONGEST_LINE] for line in lines if line and not line.isspace())
    head = list(islice(filled, _JUDGED_LINES))
    record_lines = _lines_per_record(head)
    all_lines = chain(head, filled)
    records = iter(lambda: " ; ".join(islice(all_lines, record_lines)), "")
    kept: list[str] = []
    stride = 1
    for number, record in enumerate(records):
        if number % stride == 0:
            kept.append(record)
        if len(kept) > _MOST_ROWS:
            kept = kept[::2]
            stride *= 2
    if kept and (columns := _taken_apart(kept)):
        yield TokenTable(columns, _thinning_notes(stride))


def tokens_of_cells(table: Table) -> Iterator[TokenTable]:
    """Yields the table with the tokens of each compound column beside it, or nothing if it has no batch."""
    kept: list[pa.Table] = []
    stride = 1
    for batch in table.batches():
        kept.append(batch[::stride])
        while sum(map(len, kept)) > _MOST_ROWS:
            kept = [earlier[::2] for earlier in kept]
            stride *= 2
    if not kept:
        return
    columns: dict[str, pa.Array] = {}
    for name, column in zip(table.names, pa.concat_tables(kept).columns, strict=False):
        columns[name] = column.combine_chunks()
        if is_compound(column):  # its name may be a row that was taken for a header, so the place stands for it
            place = table.names.index(name) + 1
            columns |= _taken_apart([cell or "" for cell in column.to_pylist()], f"column {place}, ")
    if columns:
        yield TokenTable(columns, _thinning_notes(stride), table.decimal)
