"""Marks an xlsx workbook by replacing cells in one sheet's XML. Unless rows move, other parts stay as they are.

Leaves rows out of a worksheet and puts rows in, without a gap in their numbers or a text that is left over.
"""

import copy
import io
import posixpath
import re
import zipfile
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from xml.sax.saxutils import escape

import numpy as np

from tabularmark_core.arrays import Bools, Ints
from tabularmark_core.errors import UnreadableError
from tabularmark_core.tables.base import Total
from tabularmark_core.tables.copies.sheet_xml import (
    cells_in,
    column_letters,
    may_read,
    moved_serial,
    rewritten,
    sheet_part,
)
from tabularmark_core.tables.copies.splice import Patch, Splice, following, write_chunks
from tabularmark_core.tables.text import scratch_file

_MOST_ROWS, _MOST_COLUMNS = 1 << 20, 1 << 14
_ROW = re.compile(rb"(?P<head><(?P<prefix>(?:\w+:)?)row\b[^>]*?)(?:/>|>.*?</(?:\w+:)?row>)", re.DOTALL)
_ROW_NUMBER = re.compile(rb"""(<(?:\w+:)?(?:row|c)\b[^>]*?\br=["'][A-Z]*)(\d+)""")
_RANGES = re.compile(rb"""(?<=ref=["'])[^"']*""")
_RANGE = re.compile(rb"(\$?[A-Z]{1,3}\$?)(\d+)(?::(\$?[A-Z]{1,3}\$?)(\d+))?")
_TEXT = re.compile(rb"<(?P<prefix>(?:\w+:)?)si\b[^>]*?(?:/>|>.*?</(?:\w+:)?si>)", re.DOTALL)
_TEXT_USE = re.compile(rb"""(<(?:\w+:)?c\b[^>]*?\bt=["']s["'][^>]*>\s*<(?:\w+:)?v>)(\d+)""")
_TIED_TO_ROWS = re.compile(rb"<(?:\w+:)?(f|hyperlink|drawing|legacyDrawing)\b")
_SHARED_TEXTS = "xl/sharedStrings.xml"


@dataclass(frozen=True, repr=False)
class NewCell:
    text: str
    number: float  # NaN unless the text is one
    model: int  # a row whose cell in this column is written in the same way
    days: float | None  # from that cell's time to this one's


@dataclass(frozen=True, repr=False)
class RowEdit:
    row: int  # the one that is left out, or before which the cells go
    cells: Sequence[NewCell | None] | None = None
    neighbour: int = 0


def _refuse_ties(archive: zipfile.ZipFile, part: str, title: str) -> None:
    others = (archive.read(name) for name in archive.namelist() if "worksheets/" in name and name != part)
    if (
        _TIED_TO_ROWS.search(archive.read(part))
        or any("charts/" in name or "pivot" in name for name in archive.namelist())
        or any(
            may_read(xml.decode(errors="replace"), set(range(_MOST_COLUMNS)), escape(title), False) for xml in others
        )
    ):
        raise UnreadableError(
            "its formulas, links, comments or charts would show where rows are withheld or planted. "
            "Paste the sheet as values into a new workbook, or deliver it with `format: csv`."
        )


def _rows(xml: bytes) -> Iterator[tuple[int, re.Match[bytes]]]:
    row = -1
    for found in _ROW.finditer(xml):
        number = _ROW_NUMBER.match(found["head"])
        row = int(number[2]) - 1 if number else row + 1
        yield row, found


def _numbered(row_xml: bytes, row: int) -> bytes:
    return _ROW_NUMBER.sub(rb"\g<1>%d" % (row + 1), row_xml)


@dataclass(frozen=True)
class _Numbering:
    withheld: Ints
    planted: Ints

    def __call__(self, row: int) -> int:
        return int(row - np.searchsorted(self.withheld, row) + np.searchsorted(self.planted, row, "right"))

    def ranges(self, text: re.Match[bytes]) -> bytes:
        def moved(found: re.Match[bytes]) -> bytes:
            first = self(int(found[2]) - 1) + 1
            if not found[3]:
                return b"%b%d" % (found[1], first)
            last = first if found[2] == found[4] else max(self(int(found[4])), first)
            return b"%b%d:%b%d" % (found[1], first, found[3], _MOST_ROWS if int(found[4]) == _MOST_ROWS else last)

        return _RANGE.sub(moved, text[0])


def _with_texts_in_use(parts: dict[str, bytes], added: Sequence[bytes]) -> dict[str, bytes]:
    """Numbered as they first come, as a spreadsheet saves them."""
    table = parts[_SHARED_TEXTS]
    if not (found := list(_TEXT.finditer(table))):
        return parts
    texts, numbers, uses = [*(text[0] for text in found), *added], dict[bytes, int](), 0

    def renumbered(use: re.Match[bytes]) -> bytes:
        nonlocal uses
        uses += 1
        return b"%b%d" % (use[1], numbers.setdefault(texts[int(use[2])], len(numbers)))

    sheets = {name: _TEXT_USE.sub(renumbered, xml) for name, xml in parts.items() if "worksheets/" in name}
    head = re.sub(rb"""(?<=\bcount=["'])\d+""", b"%d" % uses, table[: found[0].start()])
    head = re.sub(rb"""(?<=\buniqueCount=["'])\d+""", b"%d" % len(numbers), head)
    return parts | sheets | {_SHARED_TEXTS: head + b"".join(numbers) + table[found[-1].end() :]}


class _Planter:
    """Writes new rows like the sheet's own."""

    def __init__(self, xml: bytes, shared: bytes, edits: Sequence[RowEdit]) -> None:
        models = {(cell.model, at) for edit in edits for at, cell in enumerate(edit.cells or ()) if cell}
        self._cells = {place: cell for place, cell in cells_in(xml) if place in models}
        self._rows, self._known = dict(_rows(xml)), list(_TEXT.finditer(shared))
        self.texts: list[bytes] = []  # to follow the shared ones

    def _cell(self, column: int, cell: NewCell) -> bytes:
        model, tag = self._cells[cell.model, column], self._rows[cell.model]["prefix"]
        if re.search(rb"""\bt=["']s["']""", model["attributes"]):
            own = self._known[0]["prefix"]
            self.texts.append(b"<%bsi><%bt>%b</%bt></%bsi>" % (own, own, escape(cell.text).encode(), own, own))
            content = b"<%bv>%d</%bv>" % (tag, len(self._known) + len(self.texts) - 1, tag)
        elif re.search(rb"""\bt=["']b["']""", model["attributes"]):
            content = b"<%bv>%d</%bv>" % (tag, cell.text.lower() in ("true", "1"), tag)
        else:
            return rewritten(model, None, moved_serial(model, cell.days, cell.number), cell.text)
        return b"<%bc%b>%b</%bc>" % (tag, model["attributes"], content, tag)

    def row(self, edit: RowEdit) -> bytes:
        neighbour, cells = self._rows[edit.neighbour], []
        for column, cell in enumerate(edit.cells or ()):
            xml = self._cell(column, cell) if cell else b""
            # Gaps leave cells out, so each says where it stands.
            placed = rb'\g<0> r="%b1"' % column_letters(column).encode()
            cells.append(xml if _ROW_NUMBER.match(xml) else re.sub(rb"^<(\w+:)?c", placed, xml))
        return b"%b>%b</%brow>" % (neighbour["head"], b"".join(cells), neighbour["prefix"])


@dataclass(frozen=True, repr=False)
class RowMover:
    part: str
    title: str
    edits: Sequence[RowEdit]
    planted: Sequence[bytes | None]  # for each edit
    texts: Sequence[bytes]

    @classmethod
    def of(cls, archive: zipfile.ZipFile, part: str, title: str, edits: Sequence[RowEdit]) -> "RowMover":
        _refuse_ties(archive, part, title)
        shared = archive.read(_SHARED_TEXTS) if _SHARED_TEXTS in archive.namelist() else b""
        planter = _Planter(archive.read(part), shared, edits)
        return cls(part, title, edits, [None if e.cells is None else planter.row(e) for e in edits], planter.texts)

    def apply(self, parts: dict[str, bytes], chosen: Bools) -> dict[str, bytes]:
        """To the parts of a workbook, by name."""
        made = [(self.edits[at].row, self.planted[at]) for at in np.flatnonzero(chosen).tolist()]
        withheld, planted = {row for row, new in made if new is None}, [(row, new) for row, new in made if new]
        numbering = _Numbering(np.array(sorted(withheld), np.int64), np.array([row for row, _ in planted], np.int64))
        xml, own = parts[self.part], list(_rows(parts[self.part]))
        rows = {numbering(row): found[0] for row, found in own if row not in withheld}
        for count, (row, new) in enumerate(planted):
            rows[row - int(np.searchsorted(numbering.withheld, row)) + count] = new
        if max(rows, default=0) >= _MOST_ROWS:
            raise UnreadableError("With its decoys, the sheet would have too many rows. Set `format: csv`.")
        head, tail = (_RANGES.sub(numbering.ranges, end) for end in (xml[: own[0][1].start()], xml[own[-1][1].end() :]))
        parts = parts | {self.part: head + b"".join(_numbered(rows[row], row) for row in sorted(rows)) + tail}
        parts |= {name: _RANGES.sub(numbering.ranges, parts[name]) for name in self._tables(parts)}
        named = re.compile(rb"(?:(?<=%b!)|(?<=%b'!))[$:\dA-Z]+" % ((re.escape(escape(self.title).encode()),) * 2))
        parts["xl/workbook.xml"] = named.sub(numbering.ranges, parts["xl/workbook.xml"])
        return _with_texts_in_use(parts, self.texts) if _SHARED_TEXTS in parts else parts

    def _tables(self, parts: dict[str, bytes]) -> list[str]:
        folder, name = posixpath.split(self.part)
        links = parts.get(f"{folder}/_rels/{name}.rels", b"")
        return [name for name in parts if name.startswith("xl/tables/") and name.removeprefix("xl").encode() in links]


@dataclass(frozen=True, repr=False)
class CellEdit:
    row: int
    column: int
    number: float
    text: str
    holder: int | None  # a row whose cell in this column already holds the new value
    days: float | None = None  # by which a time moves


@dataclass(frozen=True, repr=False)
class _Workbook:
    path: Path
    part: str
    sheet: Splice
    mover: RowMover | None

    def render(self, chosen: Bools) -> Iterator[bytes]:
        sink, marks = io.BytesIO(), len(chosen) - (len(self.mover.edits) if self.mover else 0)
        with zipfile.ZipFile(self.path) as source, zipfile.ZipFile(sink, "w") as target:
            parts = {entry.filename: source.read(entry) for entry in source.infolist()}
            parts[self.part] = b"".join(self.sheet.render(chosen))
            if self.mover:
                parts = self.mover.apply(parts, chosen[marks:])
            for entry in source.infolist():
                target.writestr(copy.copy(entry), parts[entry.filename])
        yield sink.getvalue()


def patch_workbook(
    path: Path,
    scratch: Path,
    title: str,
    edits: Sequence[CellEdit],
    rows: Sequence[RowEdit],
    totals: Mapping[tuple[int, int], Total],
) -> _Workbook:
    with zipfile.ZipFile(path) as archive:
        part = sheet_part(archive, title)
        xml = archive.read(part)
        columns, sheets = {edit.column for edit in edits}, [n for n in archive.namelist() if "worksheets/" in n]
        computed = any("pivotCacheRecords" in name for name in archive.namelist()) or any(
            may_read(archive.read(name).decode(errors="replace"), columns, escape(title), name == part)
            for name in sheets
        )
        mover = RowMover.of(archive, part, title, rows) if rows else None
    wanted = {(row, edit.column) for edit in edits for row in (edit.row, edit.holder)} | totals.keys()
    cells: dict[tuple[int | None, int], re.Match[bytes]] = {at: cell for at, cell in cells_in(xml) if at in wanted}
    if computed or any(re.search(rb"<(?:\w+:)?f\b", cell["content"] or b"") for cell in cells.values()):
        raise UnreadableError(
            "its formulas or pivot tables keep results computed from the unmarked cells, which would give marks "
            "away. Paste the sheet as values into a new workbook, or deliver it with `format: csv`."
        )
    patches: list[Patch] = []
    for edit in edits:
        old, holder = cells[edit.row, edit.column], cells.get((edit.holder, edit.column))
        number = moved_serial(old, edit.days, edit.number)
        patches.append((*old.span(), rewritten(old, holder, number, edit.text)))
    patches += [(0, 0, b"")] * len(rows)  # the mover applies these, once the cells are in place
    for place, total in totals.items():
        old = cells[place]
        patches.append((*old.span(), following(total, old[0], partial(rewritten, old, None))))
    return _Workbook(path, part, Splice.of(write_chunks([xml], scratch_file(scratch)), patches), mover)
