"""Marks an xlsx workbook by replacing cells in one sheet's XML. Unless rows move, other parts stay as they are.

Where rows are withheld or planted, no gap is left in their numbers, and no shared text is left over.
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
    formulas_may_read,
    moved_serial,
    rewritten_cell,
    sheet_part,
    tagged,
)
from tabularmark_core.tables.copies.splice import Patch, Splice, varying_total, write_chunks
from tabularmark_core.tables.text import scratch_file

_MOST_ROWS = 1 << 20  # that a sheet can have
_MOST_COLUMNS = 1 << 14

_ROW = re.compile(rb"(?P<head><(?P<prefix>(?:\w+:)?)row\b[^>]*?)(?:/>|>.*?</(?:\w+:)?row>)", re.DOTALL)
_ROW_NUMBER = re.compile(rb"""(<(?:\w+:)?(?:row|c)\b[^>]*?\br=["'][A-Z]*)(\d+)""")
_RANGES = re.compile(rb"""(?<=ref=["'])[^"']*""")
_RANGE = re.compile(rb"(\$?[A-Z]{1,3}\$?)(\d+)(?::(\$?[A-Z]{1,3}\$?)(\d+))?")
_SHARED_TEXT = re.compile(rb"<(?P<prefix>(?:\w+:)?)si\b[^>]*?(?:/>|>.*?</(?:\w+:)?si>)", re.DOTALL)
_SHARED_TEXT_USE = re.compile(rb"""(<(?:\w+:)?c\b[^>]*?\bt=["']s["'][^>]*>\s*<(?:\w+:)?v>)(\d+)""")
_TIED_TO_ROWS = re.compile(rb"<(?:\w+:)?(f|hyperlink|drawing|legacyDrawing)\b")
_SHARED_TEXTS = "xl/sharedStrings.xml"


@dataclass(frozen=True, repr=False)
class CellEdit:
    """A new value for a cell. Its row and column are the sheet's, from 0."""

    row: int
    column: int
    number: float
    text: str
    holder: int | None  # a row whose cell in this column already holds the new value
    days: float | None = None  # by which a time moves


@dataclass(frozen=True, repr=False)
class NewCell:
    """A cell of a planted row."""

    text: str
    number: float  # NaN unless the text is one
    model: int  # a row whose cell in this column is written in the same way
    days: float | None  # from that cell's time to this one's


@dataclass(frozen=True, repr=False)
class RowEdit:
    """A row to plant if it has `cells`, and otherwise one to withhold."""

    row: int  # the one that is left out, or before which the cells go
    cells: Sequence[NewCell | None] | None = None
    neighbour: int = 0  # the row whose attributes a planted one takes


def _sheet_parts(archive: zipfile.ZipFile) -> list[str]:
    return [name for name in archive.namelist() if "worksheets/" in name]


def _is_tied_to_rows(archive: zipfile.ZipFile, part: str, title: str) -> bool:
    """Checks whether the workbook has anything that may refer to this sheet's rows by their numbers."""
    if _TIED_TO_ROWS.search(archive.read(part)):
        return True
    if any("charts/" in name or "pivot" in name for name in archive.namelist()):
        return True
    all_columns = set(range(_MOST_COLUMNS))
    other_sheets = (archive.read(name).decode(errors="replace") for name in _sheet_parts(archive) if name != part)
    return any(formulas_may_read(xml, all_columns, escape(title), is_same_sheet=False) for xml in other_sheets)


def _is_computed_from(archive: zipfile.ZipFile, part: str, title: str, columns: set[int]) -> bool:
    """Checks whether a pivot table or a formula may keep a result from these columns of a sheet."""
    if any("pivotCacheRecords" in name for name in archive.namelist()):
        return True
    return any(
        formulas_may_read(archive.read(name).decode(errors="replace"), columns, escape(title), name == part)
        for name in _sheet_parts(archive)
    )


def _rows(xml: bytes) -> Iterator[tuple[int, re.Match[bytes]]]:
    """Yields each row's number, from 0, and its match."""
    row = -1
    for found in _ROW.finditer(xml):
        number = _ROW_NUMBER.match(found["head"])
        row = int(number[2]) - 1 if number else row + 1
        yield row, found


def _numbered(row_xml: bytes, row: int) -> bytes:
    """Writes a row's number into its own reference and those of its cells."""
    return _ROW_NUMBER.sub(rb"\g<1>%d" % (row + 1), row_xml)


@dataclass(frozen=True)
class _Numbering:
    """Where the source's rows stand in one copy. Both arrays ascend."""

    withheld: Ints
    planted: Ints  # for each planted row, the source's row that comes next

    def new_row(self, row: int) -> int:
        return int(row - np.searchsorted(self.withheld, row) + np.searchsorted(self.planted, row, "right"))

    def move_ranges(self, ranges: re.Match[bytes]) -> bytes:
        """Returns the matched text with each reference such as A1 or A1:D9 moved to the copy's rows."""
        return _RANGE.sub(self._move_range, ranges[0])

    def _move_range(self, found: re.Match[bytes]) -> bytes:
        first_column, first_row, last_column, last_row = found.groups()  # these rows count from 1
        new_first = self.new_row(int(first_row) - 1) + 1
        if not last_column:
            return b"%b%d" % (first_column, new_first)
        if int(last_row) == _MOST_ROWS:
            new_last = _MOST_ROWS
        elif first_row == last_row:
            new_last = new_first
        else:  # it ends just above the row that followed it, and so takes in rows that are planted at its end
            new_last = max(self.new_row(int(last_row)), new_first)
        return b"%b%d:%b%d" % (first_column, new_first, last_column, new_last)


def _with_texts_in_use(parts: dict[str, bytes], added: Sequence[bytes]) -> dict[str, bytes]:
    """Keeps only the shared texts that cells use, numbered as they first come, as a spreadsheet saves them.

    `added` are the texts of planted cells, whose numbers follow those of the workbook's own.
    """
    table = parts[_SHARED_TEXTS]
    found = list(_SHARED_TEXT.finditer(table))
    if not found:
        return parts
    texts = [*(text[0] for text in found), *added]
    new_numbers: dict[bytes, int] = {}
    uses = 0

    def renumbered(use: re.Match[bytes]) -> bytes:
        nonlocal uses
        uses += 1
        return b"%b%d" % (use[1], new_numbers.setdefault(texts[int(use[2])], len(new_numbers)))

    sheets = {name: _SHARED_TEXT_USE.sub(renumbered, xml) for name, xml in parts.items() if "worksheets/" in name}
    head = re.sub(rb"""(?<=\bcount=["'])\d+""", b"%d" % uses, table[: found[0].start()])
    head = re.sub(rb"""(?<=\buniqueCount=["'])\d+""", b"%d" % len(new_numbers), head)
    return parts | sheets | {_SHARED_TEXTS: head + b"".join(new_numbers) + table[found[-1].end() :]}


class _Planter:
    """Writes new rows like the sheet's own."""

    def __init__(self, xml: bytes, shared: bytes, edits: Sequence[RowEdit]) -> None:
        models: set[tuple[int, int]] = set()
        for edit in edits:
            models.update((cell.model, column) for column, cell in enumerate(edit.cells or ()) if cell)
        self._models = {place: cell for place, cell in cells_in(xml) if place in models}
        self._rows = dict(_rows(xml))
        self._shared_texts = list(_SHARED_TEXT.finditer(shared))
        self.added_texts: list[bytes] = []  # to follow the shared ones

    def _add_text(self, text: str) -> int:
        """Adds a shared text, and returns its number."""
        prefix = self._shared_texts[0]["prefix"]
        self.added_texts.append(tagged(prefix, b"si", tagged(prefix, b"t", escape(text).encode())))
        return len(self._shared_texts) + len(self.added_texts) - 1

    def _cell(self, column: int, cell: NewCell) -> bytes:
        model = self._models[cell.model, column]
        prefix = self._rows[cell.model]["prefix"]
        if re.search(rb"""\bt=["']s["']""", model["attributes"]):
            value = b"%d" % self._add_text(cell.text)
        elif re.search(rb"""\bt=["']b["']""", model["attributes"]):
            value = b"1" if cell.text.lower() in ("true", "1") else b"0"
        else:
            return rewritten_cell(model, None, moved_serial(model, cell.days, cell.number), cell.text)
        return tagged(prefix, b"c", tagged(prefix, b"v", value), model["attributes"])

    def row(self, edit: RowEdit) -> bytes:
        """Returns the XML of a planted row, which is still to get its number."""
        neighbour = self._rows[edit.neighbour]
        cells = []
        for column, cell in enumerate(edit.cells or ()):
            if cell is None:
                continue
            xml = self._cell(column, cell)
            if not _ROW_NUMBER.match(xml):  # gaps leave cells out, so each says where it stands
                xml = re.sub(rb"^<(\w+:)?c", rb'\g<0> r="%b1"' % column_letters(column).encode(), xml)
            cells.append(xml)
        return b"%b>%b</%brow>" % (neighbour["head"], b"".join(cells), neighbour["prefix"])


@dataclass(frozen=True, repr=False)
class _RowMover:
    """Withholds and plants the rows of one sheet, and moves the ranges that refer to them."""

    part: str
    title: str
    edits: Sequence[RowEdit]
    planted: Sequence[bytes | None]  # for each edit, the XML of the row that it plants
    added_texts: Sequence[bytes]

    @classmethod
    def of(cls, archive: zipfile.ZipFile, part: str, title: str, edits: Sequence[RowEdit]) -> "_RowMover":
        if _is_tied_to_rows(archive, part, title):
            raise UnreadableError(
                "its formulas, links, comments or charts would show where rows are withheld or planted. "
                "Paste the sheet as values into a new workbook, or deliver it with `format: csv`."
            )
        shared = archive.read(_SHARED_TEXTS) if _SHARED_TEXTS in archive.namelist() else b""
        planter = _Planter(archive.read(part), shared, edits)
        planted = [None if edit.cells is None else planter.row(edit) for edit in edits]
        return cls(part, title, edits, planted, planter.added_texts)

    def apply(self, parts: dict[str, bytes], chosen: Bools) -> dict[str, bytes]:
        """Returns the parts of a workbook, by name, with the chosen edits. `chosen` has the shape (edits,)."""
        changes = [(self.edits[index].row, self.planted[index]) for index in np.flatnonzero(chosen).tolist()]
        withheld = {row for row, row_xml in changes if row_xml is None}
        planted = [(row, row_xml) for row, row_xml in changes if row_xml]
        numbering = _Numbering(np.array(sorted(withheld), np.int64), np.array([row for row, _ in planted], np.int64))

        xml = parts[self.part]
        old_rows = list(_rows(xml))
        new_rows = {numbering.new_row(row): found[0] for row, found in old_rows if row not in withheld}
        for planted_above, (row, row_xml) in enumerate(planted):
            withheld_above = int(np.searchsorted(numbering.withheld, row))
            new_rows[row - withheld_above + planted_above] = row_xml
        if max(new_rows, default=0) >= _MOST_ROWS:
            raise UnreadableError("With its decoys, the sheet would have too many rows. Set `format: csv`.")

        first_row, last_row = old_rows[0][1], old_rows[-1][1]
        head = _RANGES.sub(numbering.move_ranges, xml[: first_row.start()])
        body = b"".join(_numbered(new_rows[row], row) for row in sorted(new_rows))
        tail = _RANGES.sub(numbering.move_ranges, xml[last_row.end() :])
        parts = parts | {self.part: head + body + tail}
        for name in self._table_parts(parts):
            parts[name] = _RANGES.sub(numbering.move_ranges, parts[name])
        title = re.escape(escape(self.title).encode())
        named_range = re.compile(rb"(?:(?<=%b!)|(?<=%b'!))[$:\dA-Z]+" % (title, title))
        parts["xl/workbook.xml"] = named_range.sub(numbering.move_ranges, parts["xl/workbook.xml"])
        return _with_texts_in_use(parts, self.added_texts) if _SHARED_TEXTS in parts else parts

    def _table_parts(self, parts: dict[str, bytes]) -> list[str]:
        """Returns the names of the parts that define this sheet's Excel tables."""
        folder, file_name = posixpath.split(self.part)
        links = parts.get(f"{folder}/_rels/{file_name}.rels", b"")
        return [name for name in parts if name.startswith("xl/tables/") and name.removeprefix("xl").encode() in links]


@dataclass(frozen=True, repr=False)
class _Workbook:
    """The template of a workbook's copies. Its edits are those of cells, and then those of rows."""

    path: Path
    part: str
    sheet: Splice
    mover: _RowMover | None

    def render(self, chosen: Bools) -> Iterator[bytes]:
        sink = io.BytesIO()
        with zipfile.ZipFile(self.path) as source, zipfile.ZipFile(sink, "w") as target:
            parts = {entry.filename: source.read(entry) for entry in source.infolist()}
            parts[self.part] = b"".join(self.sheet.render(chosen))
            if self.mover:
                first_row_edit = len(chosen) - len(self.mover.edits)
                parts = self.mover.apply(parts, chosen[first_row_edit:])
            for entry in source.infolist():
                target.writestr(copy.copy(entry), parts[entry.filename])
        yield sink.getvalue()


def patch_workbook(
    path: Path,
    scratch: Path,
    title: str,
    cell_edits: Sequence[CellEdit],
    row_edits: Sequence[RowEdit],
    totals: Mapping[tuple[int, int], Total],
) -> _Workbook:
    """Returns the template of a workbook with edits to the sheet `title`. `totals` are keyed by row and column."""
    with zipfile.ZipFile(path) as archive:
        part = sheet_part(archive, title)
        xml = archive.read(part)
        has_results = _is_computed_from(archive, part, title, {edit.column for edit in cell_edits})
        mover = _RowMover.of(archive, part, title, row_edits) if row_edits else None
    wanted = {(row, edit.column) for edit in cell_edits for row in (edit.row, edit.holder)} | totals.keys()
    cells: dict[tuple[int | None, int], re.Match[bytes]] = {
        place: cell for place, cell in cells_in(xml) if place in wanted
    }
    if has_results or any(re.search(rb"<(?:\w+:)?f\b", cell["content"] or b"") for cell in cells.values()):
        raise UnreadableError(
            "its formulas or pivot tables keep results computed from the unmarked cells, which would give marks "
            "away. Paste the sheet as values into a new workbook, or deliver it with `format: csv`."
        )
    patches: list[Patch] = []
    for edit in cell_edits:
        old = cells[edit.row, edit.column]
        holder = cells.get((edit.holder, edit.column))
        number = moved_serial(old, edit.days, edit.number)
        patches.append((*old.span(), rewritten_cell(old, holder, number, edit.text)))
    patches += [(0, 0, b"")] * len(row_edits)  # the mover applies these, once the cells are in place
    for place, total in totals.items():
        old = cells[place]
        patches.append((*old.span(), varying_total(total, old[0], partial(rewritten_cell, old, None))))
    return _Workbook(path, part, Splice.of(write_chunks([xml], scratch_file(scratch)), patches), mover)
