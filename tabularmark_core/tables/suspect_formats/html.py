"""The tables of a web page, and its preformatted text. lxml reports tags as they come and builds no tree."""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass, field
from pathlib import Path

from lxml import etree

from tabularmark_core.tables import limits
from tabularmark_core.tables.base import Notes
from tabularmark_core.tables.suspect_formats.spool import Embedded, Found, Spool, note_the_rest
from tabularmark_core.tables.text import TextFile, read_blocks, scratch_file

_KEPT_APART = 200  # tables without a header. Later ones of one width count as one
_SHORTEST_PREFORMATTED = 500  # characters; less cannot hold rows enough to recognise
_PREFORMATTED = ("pre", "textarea", "xmp")
_MOST_SPAN_DIGITS = 8  # a longer colspan or rowspan is ignored


def _span(attributes: Mapping[str, str], name: str) -> int:
    """Returns a cell's colspan or rowspan, within the limits."""
    value = attributes.get(name, "").strip()
    if not value.isdecimal() or len(value) > _MOST_SPAN_DIGITS:
        return 1
    return min(max(int(value), 1), limits.COLUMNS)


@dataclass
class _OpenTable:
    """A table whose end tag is still to come, with the row and the cell that are being read."""

    number: int
    key: Hashable = None  # in the spool; known with its first row of data
    header: list[str] | None = None
    row: list[str] = field(default_factory=list)
    has_data: bool = False  # the row has a td
    cell: list[str] | None = None  # the pieces of its text
    spans: tuple[int, int] = (1, 1)  # of the cell, across and down
    from_above: dict[int, tuple[str, int]] = field(default_factory=dict)  # by column: a text, and the rows left

    def _fill_from_above(self) -> None:
        """Adds the cells that reach down into the row's next columns."""
        while len(self.row) in self.from_above:
            column = len(self.row)
            text, rows_left = self.from_above.pop(column)
            self.row.append(text)
            if rows_left > 1:
                self.from_above[column] = text, rows_left - 1

    def end_cell(self) -> None:
        if self.cell is None:
            return
        text = " ".join("".join(self.cell).split())
        self.cell = None
        across, down = self.spans
        if self.from_above:
            self._fill_from_above()
        if down > 1:
            self.from_above[len(self.row)] = text, down - 1
        if len(self.row) <= limits.COLUMNS:
            self.row += [text] + [""] * (across - 1)

    def end_row(self, spool: Spool) -> None:
        self.end_cell()
        if not self.row:
            return
        self._fill_from_above()
        row = self.row
        has_data = self.has_data
        self.row = []
        self.has_data = False
        if self.key is None and not has_data and self._takes_as_header(row):
            return
        if self.key is None:
            self.key = tuple(self.header) if self.header else (min(self.number, _KEPT_APART), len(row))
            spool.start(self.key, self.header)
        spool.add(self.key, row)

    def _takes_as_header(self, row: list[str]) -> bool:
        """Merges a row of th into the header and returns True, unless both are mostly filled, when the row is data.

        pandas puts the name of the index in a second row.
        """
        above = self.header or []
        if sum(map(bool, above)) > len(row) / 2 and sum(map(bool, row)) > len(row) / 2:
            return False
        self.header = [cell or (above[column] if column < len(above) else "") for column, cell in enumerate(row)]
        return True


class _Page:
    """The target of lxml's parser, which calls `start`, `end`, `data`, `comment` and `close`."""

    def __init__(self, scratch: Path) -> None:
        self._scratch = scratch
        self.spool = Spool(scratch)
        self._open: list[_OpenTable] = []  # the innermost is last
        self._table_count = 0
        self._in_style = False
        self._in_thead = False
        self._preformatted: list[str] | None = None
        self.embedded: list[Embedded] = []
        self.characters = 0
        self.unread = 0  # characters outside cells and embedded texts

    def start(self, tag: str, attributes: Mapping[str, str]) -> None:
        table = self._open[-1] if self._open else None
        if tag in ("td", "th") and table:
            table.end_cell()
            table.cell = []
            if tag == "td" and not self._in_thead:
                table.has_data = True
            table.spans = (_span(attributes, "colspan"), _span(attributes, "rowspan")) if attributes else (1, 1)
        elif tag == "tr" and table:
            table.end_row(self.spool)
        elif tag == "table" or (tag == "tr" and not table):
            self._table_count += 1
            self._open.append(_OpenTable(self._table_count))
        elif tag in _PREFORMATTED:
            self._preformatted = []
        elif tag in ("br", "p", "div"):
            self.data("\n")
        self._in_style = tag == "style"
        self._in_thead = tag == "thead" or (self._in_thead and tag != "tbody")

    def end(self, tag: str) -> None:
        if tag in ("td", "th") and self._open:
            self._open[-1].end_cell()
        elif tag == "tr" and self._open:
            self._open[-1].end_row(self.spool)
        elif tag == "table" and self._open:
            self._open.pop().end_row(self.spool)
        elif tag in _PREFORMATTED:
            self._end_preformatted()
        elif tag == "thead":
            self._in_thead = False
        self._in_style = False

    def data(self, text: str) -> None:
        if self._in_style:
            return
        size = len(text.strip())
        self.characters += size
        if self._preformatted is not None:
            self._preformatted.append(text)
        elif self._open and self._open[-1].cell is not None:
            self._open[-1].cell.append(text)
        else:
            self.unread += size

    def comment(self, text: str) -> None:
        self.characters += len(text)
        self.unread += len(text)

    def _end_preformatted(self) -> None:
        """Keeps a long preformatted text to be read as a file. A short one counts as ordinary text."""
        text = "".join(self._preformatted or [])
        self._preformatted = None
        if len(text) >= _SHORTEST_PREFORMATTED and len(self.embedded) < limits.TABLES:
            path = scratch_file(self._scratch)
            path.write_text(text, encoding="utf-8")
            self.embedded.append(Embedded(path))
        else:
            self.characters -= len(text.strip())  # `data` counts them again
            self.data(text)

    def close(self) -> None:
        self._end_preformatted()
        while self._open:
            self._open.pop().end_row(self.spool)


def read_html(text: TextFile, scratch: Path, notes: Notes) -> Found:
    """Yields a page's tables, and then its preformatted texts."""
    page = _Page(scratch)
    parser = etree.HTMLParser(target=page, encoding="utf-8", no_network=True)
    for block in read_blocks(text.utf8, text.start, 1 << 20):
        parser.feed(block)
    parser.close()
    note_the_rest(notes, page.unread, page.characters)
    yield from page.spool.tables()
    yield from page.embedded
