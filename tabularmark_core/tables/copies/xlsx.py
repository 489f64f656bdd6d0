"""Marks an xlsx workbook by replacing cells in one sheet's XML. Unless rows move, other parts stay as they are."""

import copy
import io
import re
import zipfile
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from xml.sax.saxutils import escape

from tabularmark_core.arrays import Bools
from tabularmark_core.errors import UnreadableError
from tabularmark_core.tables.base import Total
from tabularmark_core.tables.copies.formulas import may_read
from tabularmark_core.tables.copies.sheet_rows import RowEdit, RowMover
from tabularmark_core.tables.copies.sheet_xml import cells_in, moved_serial, rewritten, sheet_part
from tabularmark_core.tables.copies.splice import Patch, Splice, following, write_chunks
from tabularmark_core.tables.text import scratch_file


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
