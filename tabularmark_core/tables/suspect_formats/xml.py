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
_FORMATS_OWN = ("xsi:", "xmlns", "{http://www.w3.org/", "{urn:schemas-microsoft-com:", "{http://schemas.openxml")
_FORBIDDEN = bytes(set(range(32)) - set(b"\t\n\r"))
_OWN_TEXT = ""


def _local(name: str) -> str:
    return name.rpartition("}")[2].rpartition(":")[2]


@dataclass
class _Element:
    tag: str
    path: tuple[str, ...]
    attributes: Cells
    text: list[str] = field(default_factory=list)
    cells: Cells = field(default_factory=dict)  # from children that hold one value
    only_children: dict[str, Cells] = field(default_factory=dict)  # that hold several, until a second has their tag
    seen: Counter[str] = field(default_factory=Counter)
    is_list: bool = False  # its children were rows

    def contents(self) -> Cells:
        text = "".join(self.text).strip()
        nested = {
            f"{tag}.{name}".rstrip("."): v for tag, cells in self.only_children.items() for name, v in cells.items()
        }
        if text or not (self.cells or nested or self.attributes.keys() - _DESCRIBING):
            telling = {name: value for name, value in self.attributes.items() if name not in _DESCRIBING}
            return telling | {_OWN_TEXT: text or None} | self.cells | nested
        return self.attributes | self.cells | nested


class _Document:
    """The target of lxml's parser."""

    def __init__(self, scratch: Path) -> None:
        self.spool, self._open = Spool(scratch), [_Element("", (), {})]
        self._row_paths: set[tuple[str, ...]] = set()
        self._bare: str | None = None  # an open tag with no attribute or child so far. Most are just a cell
        self._text: list[str] = []  # of the innermost element
        self.characters = self.in_rows = self.events = 0

    def start(self, tag: str, attributes: Mapping[str, str]) -> None:
        self.events += 1
        if self._bare is not None:
            self._enter(self._bare, {})
        self._bare, self._text = tag, []
        if attributes:
            self._enter(tag, attributes)

    def _enter(self, tag: str, attributes: Mapping[str, str]) -> None:
        own: Cells = {_local(name): value for name, value in attributes.items() if not name.startswith(_FORMATS_OWN)}
        tag = _local(tag)
        step = f"{tag} {own.get('name')}" if "table" in tag.lower() else tag  # the tables of one dump stay apart
        self._open.append(_Element(tag, (*self._open[-1].path, step), own, self._text))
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
        self._bare, self._text = None, self._open[-1].text

    def _leave(self) -> None:
        element, parent = self._open.pop(), self._open[-1]
        self.characters += sum(len(text.strip()) for text in (*element.text, *element.attributes.values()) if text)
        if element.is_list:
            parent.is_list = True
        if element.is_list and element.path not in self._row_paths and not element.cells:
            return
        cells, name = element.contents(), element.tag
        naming = next((key for key in _NAMING if key in element.attributes), None)
        if naming and cells.keys() - {naming} <= {_OWN_TEXT, "value"} and not element.cells:
            name = cells.pop(naming) or name
        if len(cells) <= 1:
            self._add_cell(parent, name, next(iter(cells.values()), None))
        else:
            self._add_child(parent, element, cells)

    def _add_cell(self, parent: _Element, name: str, value: str | None) -> None:
        parent.seen[name] += 1
        if (count := parent.seen[name]) <= limits.COLUMNS // 5:
            parent.cells[name if count == 1 else f"{name}_{count}"] = value
            return
        # So many are no row, but a table of one column.
        for earlier in [key for key in parent.cells if key.rpartition("_")[0] == name or key == name]:
            self._add_row((*parent.path, name), {name: parent.cells.pop(earlier)})
        self._add_row((*parent.path, name), {name: value})

    def _add_child(self, parent: _Element, child: _Element, cells: Cells) -> None:
        if first := parent.only_children.pop(child.tag, None):
            self._row_paths.add(child.path)
            self._add_row(child.path, first)
        if child.path in self._row_paths:
            parent.is_list = True
            self._add_row(child.path, cells)
        else:
            parent.only_children[child.tag] = cells

    def _add_row(self, path: tuple[str, ...], cells: Cells) -> None:
        self.in_rows += sum(len(name) + len(value or "") for name, value in cells.items())
        self.spool.add_record(
            path, {name or path[-1]: value for name, value in cells.items()} if _OWN_TEXT in cells else cells
        )

    def close(self) -> None:
        while len(self._open) > 1:
            self.end("")


def read_xml(text: TextFile, scratch: Path, notes: Notes) -> Found:
    document, size = _Document(scratch), text.utf8.stat().st_size
    # "internal" leaves only XML's own five, such as &amp;, which otherwise reach attributes half resolved.
    parser = etree.XMLParser(
        target=document, encoding="utf-8", recover=True, resolve_entities="internal", load_dtd=False, no_network=True
    )
    prolog = _PROLOG.match(next(read_blocks(text.utf8, text.start, limits.RECORD_BYTES)))
    parser.feed(b"<document>")  # inside an element nothing can be declared, and there may be several roots
    silent = 0
    for block in read_blocks(text.utf8, text.start + (prolog.end() if prolog else 0), _BLOCK):
        before = document.events
        parser.feed(block.translate(None, _FORBIDDEN))
        silent += len(block) * (document.events == before)
    parser.feed(b"</document>")
    parser.close()
    unread = max(silent / size, 1 - document.in_rows / max(document.characters, 1))
    if unread > 0.01:
        notes[f"skipped {unread:.0%} of the XML, which is damaged or in no repeated element"] = unread
    return document.spool.tables()
