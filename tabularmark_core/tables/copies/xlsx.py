"""Marks an xlsx workbook by replacing cells in one sheet's XML. Every other part keeps its content."""

import copy
import io
import posixpath
import re
import zipfile
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from xml.etree import ElementTree
from xml.sax.saxutils import escape

from tabularmark_core.arrays import Bools
from tabularmark_core.errors import UnreadableError
from tabularmark_core.tables.base import Total
from tabularmark_core.tables.copies.formulas import column_number, may_read
from tabularmark_core.tables.copies.splice import Patch, Splice, following, write_chunks
from tabularmark_core.tables.text import scratch_file

_ROW_OR_CELL = re.compile(
    rb"<(?:\w+:)?row\b(?P<row>[^>]*)>"
    rb"|<(?P<prefix>(?:\w+:)?)c\b(?P<attributes>[^>]*?)(?:/>|>(?P<content>.*?)</(?:\w+:)?c>)",
    re.DOTALL,
)
_REFERENCE = re.compile(rb"""\br=["']([A-Z]*)(\d+)""")
_NUMBER = re.compile(rb"v>(-?\d[\d.]*(?:[eE][-+]?\d+)?)<")
_TYPE = re.compile(rb"""\st=["'](\w+)["']""")


@dataclass(frozen=True, repr=False)
class CellEdit:
    row: int
    column: int
    number: float
    text: str
    holder: int | None  # a row whose cell in this column already holds the new value
    days: float | None = None  # by which a time moves. A workbook counts them from a day of its own


def _sheet_part(archive: zipfile.ZipFile, title: str) -> str:
    sheet = next(s for s in ElementTree.fromstring(archive.read("xl/workbook.xml")).iter() if _is_sheet(s, title))
    link = next(value for key, value in sheet.attrib.items() if key.endswith("}id"))
    links = ElementTree.fromstring(archive.read("xl/_rels/workbook.xml.rels"))
    target = next(item.attrib["Target"] for item in links if item.get("Id") == link)
    return posixpath.normpath(posixpath.join("/xl", target)).lstrip("/")


def _is_sheet(element: ElementTree.Element, title: str) -> bool:
    return element.tag.endswith("}sheet") and element.get("name") == title


def _cells(xml: bytes) -> Iterator[tuple[tuple[int, int], re.Match[bytes]]]:
    """Each cell with its row and column. Writers may leave out a reference that follows from the last."""
    row = column = -1
    for found in _ROW_OR_CELL.finditer(xml):
        reference = _REFERENCE.search(found["row"] or found["attributes"] or b"")
        if found["row"] is not None:
            row, column = int(reference[2]) - 1 if reference else row + 1, -1
            continue
        column += 1
        if reference:
            column = column_number(reference[1].decode())
        yield (row, column), found


def _rewritten(old: re.Match[bytes], holder: re.Match[bytes] | None, number: float, text: str) -> bytes:
    tag, attributes = old["prefix"], old["attributes"]
    kind = _TYPE.search(attributes)
    if holder is not None:
        new_kind, content = (found[0] if (found := _TYPE.search(holder["attributes"])) else b""), holder["content"]
    elif kind is None or kind[1] == b"n":
        new_kind = kind[0] if kind else b""
        content = b"<%bv>%b</%bv>" % (tag, f"{number:.15g}".encode(), tag)
    elif kind[1] == b"d":
        new_kind, content = kind[0], b"<%bv>%b</%bv>" % (tag, escape(text).encode(), tag)
    else:  # a number kept as text; an inline string is never taken for a formula
        new_kind = b' t="inlineStr"'
        content = b"<%bis><%bt>%b</%bt></%bis>" % (tag, tag, escape(text).encode(), tag, tag)
    attributes = attributes.replace(kind[0], new_kind) if kind else attributes + new_kind
    return b"<%bc%b>%b</%bc>" % (tag, attributes, content, tag)


@dataclass(frozen=True, repr=False)
class _Workbook:
    path: Path
    part: str
    sheet: Splice

    def render(self, chosen: Bools) -> Iterator[bytes]:
        sink = io.BytesIO()
        with zipfile.ZipFile(self.path) as source, zipfile.ZipFile(sink, "w") as target:
            for entry in source.infolist():
                content = b"".join(self.sheet.render(chosen)) if entry.filename == self.part else source.read(entry)
                target.writestr(copy.copy(entry), content)
        yield sink.getvalue()


def patch_workbook(
    path: Path, scratch: Path, title: str, edits: Sequence[CellEdit], totals: Mapping[tuple[int, int], Total]
) -> _Workbook:
    with zipfile.ZipFile(path) as archive:
        part = _sheet_part(archive, title)
        xml = archive.read(part)
        columns, sheets = {edit.column for edit in edits}, [n for n in archive.namelist() if "worksheets/" in n]
        computed = any("pivotCacheRecords" in name for name in archive.namelist()) or any(
            may_read(archive.read(name).decode(errors="replace"), columns, escape(title), name == part)
            for name in sheets
        )
    wanted = {(row, edit.column) for edit in edits for row in (edit.row, edit.holder)} | totals.keys()
    cells: dict[tuple[int | None, int], re.Match[bytes]] = {at: cell for at, cell in _cells(xml) if at in wanted}
    if computed or any(re.search(rb"<(?:\w+:)?f\b", cell["content"] or b"") for cell in cells.values()):
        raise UnreadableError(
            "its formulas or pivot tables keep results computed from the unmarked cells, which would give marks "
            "away. Paste the sheet as values into a new workbook, or deliver it with `format: csv`."
        )
    patches: list[Patch] = []
    for edit in edits:
        old, holder = cells[edit.row, edit.column], cells.get((edit.holder, edit.column))
        stored = _NUMBER.search(old["content"] or b"")
        number = float(stored[1]) + edit.days if stored and edit.days is not None else edit.number
        patches.append((*old.span(), _rewritten(old, holder, number, edit.text)))
    for place, total in totals.items():
        old = cells[place]
        patches.append((*old.span(), following(total, old[0], partial(_rewritten, old, None))))
    return _Workbook(path, part, Splice.of(write_chunks([xml], scratch_file(scratch)), patches))
