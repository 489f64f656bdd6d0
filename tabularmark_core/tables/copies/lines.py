"""Leaves rows out of a text file and puts rows in, so that every other byte stays."""

import json
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

from tabularmark_core.tables.base import WITHHELD, Edits
from tabularmark_core.tables.copies.splice import Patch

Cells = Sequence[str | None]


class Line(NamedTuple):
    start: int
    end: int  # of its text
    line_break: bytes

    @classmethod
    def of(cls, start: int, record: bytes) -> "Line":
        text = record.rstrip(b"\r\n")
        return cls(start, start + len(text), record[len(text) :])

    @property
    def stop(self) -> int:
        return self.end + len(self.line_break)


def lines_needed(edits: Edits, rows: int) -> set[int]:
    """The rows about which `row_patches` may ask."""
    own = edits.rows[edits.columns < 0].tolist()
    return {0, rows - 1, *own, *(row - 1 for row in own)} if own else set()


def row_patches(
    edits: Edits, rows: int, line_of: Callable[[int], Line], written: Callable[[int, Cells], bytes]
) -> Iterator[Patch]:
    """For the edits of whole rows. `written` spells a row's cells in the manner of the row with that number."""
    if not edits.moves_rows:
        return
    # Where the file ends without a line break, so must every copy. Below this row, each takes the break before it.
    firm, withheld = rows, set(edits.withheld.tolist())
    if not line_of(rows - 1).line_break:
        firm = next((row for row in reversed(range(rows)) if row not in withheld), rows)
    own = edits.where(edits.columns < 0)
    for row, kind, side, text in zip(own.rows.tolist(), own.columns, own.numbers, own.texts, strict=True):
        line = line_of(row)
        if kind == WITHHELD:
            yield (line_of(row - 1).end, line.end, b"") if row > firm else (line.start, line.stop, b"")
            continue
        new, line_break = written(row, json.loads(text)), line.line_break or line_of(0).line_break or b"\n"
        if side < 0:
            yield line.start, line.start, new + line_break
        elif row >= firm or not line.line_break:
            yield line.end, line.end, line_break + new
        else:
            yield line.stop, line.stop, new + line_break
