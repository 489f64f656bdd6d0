"""Rows in XML: elements that repeat, with their cells in attributes or in children.

The parser never sees the document's prolog, so no entity is declared and there is none to expand or fetch.
"""

import re
from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path

from lxml import etree

from tabularmark_core.tables import limits
from tabularmark_core.tables.base import Notes
from tabularmark_core.tables.suspect_formats.spool import Found, Spool
from tabularmark_core.tables.text import TextFile, read_blocks

Cells = dict[str, str | None]

_BLOCK = 1 << 18
_PROLOG = re.compile(rb"(?s)(?:\s++|<\?.*?\?>|<!--.*?-->|<!DOCTYPE[^\[>]*+(?:\[.*?\]\s*+)?>)*+")
_NAMING = ("name", "key", "column", "field")  # as in <field name="price">
_DESCRIBING = ("type", "class", "style", "nil", "null")  # attributes that say nothing, beside a text
_RESERVED_PREFIXES = ("xsi:", "xmlns", "{http://www.w3.org/", "{urn:schemas-microsoft-com:", "{http://schemas.openxml")
_FORBIDDEN = bytes(set(range(32)) - set(b"\t\n\r"))
_OWN_TEXT = ""  # the name of the cell that holds an element's text, beside its attributes and children
_MOST_REPEATS = limits.COLUMNS // 5  # more children of one name are no row, but a table of one column
_NEGLIGIBLE_SHARE = 0.01  # of a document may go unread without a note


def _local(name: str) -> str:
    """Returns a name without its namespace or prefix."""
    return name.rpartition("}")[2].rpartition(":")[2]


@dataclass
class _Element:
    """An element whose end tag is still to come, with what its children have given it."""

    tag: str
    path: tuple[str, ...]
    attributes: Cells
    text: list[str] = field(default_factory=list)
    cells: Cells = field(default_factory=dict)  # from children that hold one value
    only_children: dict[str, Cells] = field(default_factory=dict)  # that hold several, until a second has their tag
    seen: Counter[str] = field(default_factory=Counter)  # how many cells of each name it was given
    is_list: bool = False  # its children were rows

    def contents(self) -> Cells:
        """Returns its attributes, its text and its children as flat cells."""
        text = "".join(self.text).strip()
        nested = {}
        for tag, cells in self.only_children.items():
            for name, value in cells.items():
                nested[f"{tag}.{name}".rstrip(".")] = value
        if text or not (self.cells or nested or self.attributes.keys() - _DESCRIBING):
            telling = {name: value for name, value in self.attributes.items() if name not in _DESCRIBING}
            return telling | {_OWN_TEXT: text or None} | self.cells | nested
        return self.attributes | self.cells | nested


class _Document:
    """The target of lxml's parser, which calls `start`, `data`, `end` and `close`."""

    def __init__(self, scratch: Path) -> None:
        self.spool = Spool(scratch)
        self._open = [_Element("", (), {})]  # the innermost is last
        self._row_paths: set[tuple[str, ...]] = set()
        self._bare: str | None = None  # an open tag with no attribute or child so far. Most are just a cell
        self._text: list[str] = []  # of the innermost element
        self.characters = 0
        self.characters_in_rows = 0
        self.start_tags = 0

    def start(self, tag: str, attributes: Mapping[str, str]) -> None:
        self.start_tags += 1
        if self._bare is not None:
            self._enter(self._bare, {})
        self._bare = tag
        self._text = []
        if attributes:
            self._enter(tag, attributes)

    def _enter(self, tag: str, attributes: Mapping[str, str]) -> None:
        """Opens an element that has turned out to be more than a cell."""
        cells: Cells = {
            _local(name): value for name, value in attributes.items() if not name.startswith(_RESERVED_PREFIXES)
        }
        tag = _local(tag)
        step = f"{tag} {cells.get('name')}" if "table" in tag.lower() else tag  # the tables of one dump stay apart
        self._open.append(_Element(tag, (*self._open[-1].path, step), cells, self._text))
        self._bare = None

    def data(self, text: str) -> None:
        if self._text or not text.isspace():  # or indentation would pile up in the root
            self._text.append(text)

    def end(self, _: str) -> None:
        if self._bare is None:
            self._leave()
        else:
            text = "".join(self._text).strip()
            self.characters += len(text)
            self._add_cell(self._open[-1], _local(self._bare), text or None)
        self._bare = None
        self._text = self._open[-1].text

    def _leave(self) -> None:
        """Closes the innermost element, and hands its contents to its parent as one cell or as several."""
        element = self._open.pop()
        parent = self._open[-1]
        self.characters += sum(len(text.strip()) for text in (*element.text, *element.attributes.values()) if text)
        if element.is_list:
            parent.is_list = True
        if element.is_list and element.path not in self._row_paths and not element.cells:
            return
        cells = element.contents()
        name = element.tag
        naming = next((key for key in _NAMING if key in element.attributes), None)
        if naming and cells.keys() - {naming} <= {_OWN_TEXT, "value"} and not element.cells:
            name = cells.pop(naming) or name
        if len(cells) <= 1:
            self._add_cell(parent, name, next(iter(cells.values()), None))
        else:
            self._add_child(parent, element, cells)

    def _add_cell(self, parent: _Element, name: str, value: str | None) -> None:
        """Gives an element a cell, numbered if its name repeats. Too many of one name become rows."""
        parent.seen[name] += 1
        count = parent.seen[name]
        if count <= _MOST_REPEATS:
            parent.cells[name if count == 1 else f"{name}_{count}"] = value
            return
        for earlier in [key for key in parent.cells if key.rpartition("_")[0] == name or key == name]:
            self._add_row((*parent.path, name), {name: parent.cells.pop(earlier)})
        self._add_row((*parent.path, name), {name: value})

    def _add_child(self, parent: _Element, child: _Element, cells: Cells) -> None:
        """Holds a child with several cells as part of its parent, until a second with its tag shows both to be rows."""
        if first := parent.only_children.pop(child.tag, None):
            self._row_paths.add(child.path)
            self._add_row(child.path, first)
        if child.path in self._row_paths:
            parent.is_list = True
            self._add_row(child.path, cells)
        else:
            parent.only_children[child.tag] = cells

    def _add_row(self, path: tuple[str, ...], cells: Cells) -> None:
        self.characters_in_rows += sum(len(name) + len(value or "") for name, value in cells.items())
        if _OWN_TEXT in cells:  # that column is named after the element
            cells = {name or path[-1]: value for name, value in cells.items()}
        self.spool.add_record(path, cells)

    def close(self) -> None:
        while len(self._open) > 1:
            self.end("")


def read_xml(text: TextFile, scratch: Path, notes: Notes) -> Found:
    """Returns a table for each path at which elements repeat."""
    document = _Document(scratch)
    # "internal" leaves only XML's own five, such as &amp;, which otherwise reach attributes half resolved.
    parser = etree.XMLParser(
        target=document, encoding="utf-8", recover=True, resolve_entities="internal", load_dtd=False, no_network=True
    )
    prolog = _PROLOG.match(next(read_blocks(text.utf8, text.start, limits.RECORD_BYTES)))
    parser.feed(b"<document>")  # inside an element nothing can be declared, and there may be several roots
    bytes_without_tags = 0
    for block in read_blocks(text.utf8, text.start + (prolog.end() if prolog else 0), _BLOCK):
        tags_before = document.start_tags
        parser.feed(block.translate(None, _FORBIDDEN))
        if document.start_tags == tags_before:
            bytes_without_tags += len(block)
    parser.feed(b"</document>")
    parser.close()
    share_without_tags = bytes_without_tags / text.utf8.stat().st_size
    share_outside_rows = 1 - document.characters_in_rows / max(document.characters, 1)
    unread = max(share_without_tags, share_outside_rows)
    if unread > _NEGLIGIBLE_SHARE:
        notes[f"skipped {unread:.0%} of the XML, which is damaged or in no repeated element"] = unread
    return document.spool.tables()
