"""The rows that any buyer is to be sent, each with its marked and its unmarked cells, and one buyer's pick of them.

The marked cells are read back from a copy that has every mark, so they are spelled just as in a whole copy. Rows are
numbered through all that any copy of a release can have: the source's, and after those the decoys.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from tabularmark_core.arrays import Bits, Bools, Ints
from tabularmark_core.changes.files import CHANGE_TYPE, INSERT, UPDATE, as_fields
from tabularmark_core.embedding.encoder import Encoder, Encoding
from tabularmark_core.errors import TabularMarkError
from tabularmark_core.tables.base import PLANTED, WITHHELD, Edits, Template
from tabularmark_core.tables.copies.splice import write_chunks
from tabularmark_core.tables.excerpt import rows_in_copy
from tabularmark_core.tables.part import Part
from tabularmark_core.tables.source import with_partitions
from tabularmark_core.tables.text import scratch_file

# The columns that `marked_and_unmarked_rows` adds. No column of a source has a line break in its name.
_ROW = "\nrow"  # the row's number
_DECOY = "\ndecoy"  # the number of the edit that plants the row, or -1
_UNMARKED = "\nunmarked "  # before a marked column's name: its cells as the source has them
_EDIT = "\nedit "  # before a marked column's name: the number of the edit to each cell, or -1


class RowLayout:
    """Numbers all the rows that any copy of a release can have."""

    def __init__(self, encoder: Encoder) -> None:
        self._encoder = encoder
        self.starts = np.cumsum([0, *encoder.metadata.part_rows])  # each part's first row, and then the first decoy
        self.rows = int(self.starts[-1])
        self.decoys: list[pa.Table] = []  # of each part
        self.planted: list[Ints] = []  # of each part, the row that each planted edit adds. A decoy may have versions
        for marks in encoder.marks:
            planted = marks[marks.is_planted]
            _, first, decoy = np.unique(planted.ids[:, 0], return_index=True, return_inverse=True)
            self.decoys.append(planted[first].edits.planted(encoder.metadata.names))
            self.planted.append(self.rows + decoy)
            self.rows += len(first)

    def in_part(self, rows: Bools, part: int) -> Bools:
        """Returns a view of one part's rows in a mask over all rows. Its decoys are not among them."""
        return rows[self.starts[part] : self.starts[part + 1]]

    def of_copy(self, encoding: Encoding) -> tuple[Bools, Bools, dict[int, Bits]]:
        """Returns masks of the rows that a copy's grant gives and of those that it has, and its edits by part."""
        encoder = self._encoder
        grant = encoding.recipient.grant
        granted = np.full(self.rows, grant.is_whole)
        in_copy = np.zeros(self.rows, bool)
        edits = {}
        for part, marks in enumerate(encoder.marks):
            chosen = encoder.chosen(encoding, part)
            is_planted = marks.is_planted
            decoy_rows = self.planted[part]
            if not grant.is_whole:
                self.in_part(granted, part)[:] = encoder.granted.rows.in_part(grant, part).unpacked()
                granted[decoy_rows[encoder.granted.allowed(grant, part)[is_planted]]] = True
            withheld_rows = marks.rows[chosen & (marks.columns == WITHHELD)]
            self.in_part(in_copy, part)[:] = self.in_part(granted, part)
            self.in_part(in_copy, part)[withheld_rows] = False
            in_copy[decoy_rows[chosen[is_planted]]] = True
            edits[part] = Bits.of(chosen)
        return granted, in_copy, edits


@dataclass(frozen=True, repr=False)
class WantedRows:
    """The rows of one part that any buyer is to be sent. They are numbered as in `RowLayout`."""

    rows: Bits  # one for each of the part's rows
    first_row: int  # the number of the part's first row
    decoys: Ints  # the number of the row that each planted edit adds
    partitions: Sequence[str]  # the columns whose values stand in the part's path
    as_csv: bool  # then cells are given as the fields of a CSV file


def marked_and_unmarked_rows(
    part: Part, template: Template, edits: Edits, wanted: WantedRows, scratch: Path
) -> Iterator[pa.Table]:
    """Yields the wanted rows and all the part's decoys, in the order of a copy. Without any, it yields an empty table.

    The rows have every mark. Further columns hold the unmarked cells, and all that `pick` needs to choose between them.
    """
    is_wanted = wanted.rows.unpacked()
    rows = np.flatnonzero(is_wanted)
    is_of_cell = edits.columns >= 0
    chosen = edits.columns == PLANTED
    chosen[is_of_cell] = is_wanted[edits.rows[is_of_cell]]
    copy = part
    if chosen.any():
        copy = part.copy_at(write_chunks(template.render(chosen), scratch_file(scratch)), scratch)
    is_edited = np.zeros(len(is_wanted), bool)
    is_edited[edits.rows[chosen & is_of_cell]] = True
    edited = np.flatnonzero(is_edited)
    edits_by_name = {
        part.names[column]: _edit_numbers(edits, chosen & (edits.columns == column), edited)
        for column in np.unique(edits.where(chosen).of_cells.columns)
    }
    unmarked = _unmarked_cells(part, edits, is_edited, list(edits_by_name))

    # These three have a value for each row that is yielded. `places` are among the edited rows, or else past them.
    slots = np.searchsorted(rows, edits.planted_before)
    places = np.full(len(rows), len(edited), np.int32)
    places[is_edited[rows]] = np.arange(len(edited))
    places = np.insert(places, slots, len(edited))
    row_numbers = np.insert(wanted.first_row + rows, slots, wanted.decoys)
    planting_edits = np.insert(np.full(len(rows), -1, np.int32), slots, np.flatnonzero(edits.columns == PLANTED))

    def finished(table: pa.Table, span: slice) -> pa.Table:
        table = with_partitions(table, part.name, wanted.partitions)
        if wanted.as_csv:
            table = as_fields(table, has_nulls=part.format in ("parquet", "jsonl"))
        return table.append_column(_ROW, [row_numbers[span]]).append_column(_DECOY, [planting_edits[span]])

    start = 0
    in_copy = rows_in_copy(part, is_wanted, edits.where(chosen))
    for table in _filtered(copy.file_batches(), in_copy, part.name):
        span = slice(start, start + table.num_rows)
        start = span.stop
        is_unedited = places[span] == len(edited)
        for name, source_cells in unmarked.items():
            cells = source_cells.take(pa.array(places[span], mask=is_unedited))
            table = table.append_column(_UNMARKED + name, pc.if_else(is_unedited, table[name], cells))
        table = finished(table, span)
        for name, edit_numbers in edits_by_name.items():
            table = table.append_column(_EDIT + name, [edit_numbers[places[span]]])
        yield table
    if not start:
        yield finished(part.schema.empty_table(), slice(0))


def _edit_numbers(edits: Edits, is_counted: Bools, rows: Ints) -> NDArray[np.int32]:
    """Returns the number of the counted edit to each of these ascending rows, or -1. A last -1 is for all others."""
    numbers = np.full(len(rows) + 1, -1, np.int32)
    numbers[np.searchsorted(rows, edits.rows[is_counted])] = np.flatnonzero(is_counted)
    return numbers


def _unmarked_cells(part: Part, edits: Edits, is_edited: Bools, names: list[str]) -> dict[str, pa.ChunkedArray]:
    """Returns the source's cells of these columns in the edited rows."""
    if not names:
        return {}
    no_edits = edits.where(np.zeros(len(edits), bool))
    in_source = rows_in_copy(part, is_edited, no_edits)
    batches = (batch.select(names) for batch in part.file_batches())
    # The chunks are joined once here, since `take` would otherwise join them for each batch.
    table = pa.concat_tables(_filtered(batches, in_source, part.name)).combine_chunks()
    return {name: table[name] for name in names}


def _filtered(batches: Iterator[pa.Table], rows: Bools, file: str) -> Iterator[pa.Table]:
    """Yields the rows that a mask over all the batches picks. Raises if they have another number of rows than it."""
    start = 0
    for batch in batches:
        stop = start + batch.num_rows
        if stop <= len(rows) and rows[start:stop].any():
            yield batch.filter(rows[start:stop])
        start = stop
    if start != len(rows):
        raise TabularMarkError(f"A copy of {file} reads differently, so it cannot be cut. Settle it with `read`.")


def pick(table: pa.Table, columns: Sequence[str], chosen: Bools, sent: Bools, updated: Bools) -> tuple[pa.Table, int]:
    """Returns one buyer's inserts and updates from a table of `marked_and_unmarked_rows`, and a count of marks.

    `sent` and `updated` are masks over all rows. `chosen` is one over the part's edits, with one more at its end that
    is false, for the edit number -1.
    """
    rows = table[_ROW].to_numpy()
    planting_edits = table[_DECOY].to_numpy()
    is_sent = sent[rows] & ((planting_edits < 0) | chosen[planting_edits])
    if not is_sent.all():
        table = table.filter(is_sent)
    cells = {}
    marked_cells = 0
    for name in columns:
        cells[name] = table[name]
        if _EDIT + name in table.column_names:
            has_mark = chosen[table[_EDIT + name].to_numpy()]
            cells[name] = pc.if_else(has_mark, table[name], table[_UNMARKED + name])
            marked_cells += int(has_mark.sum())
    cells[CHANGE_TYPE] = pc.if_else(updated[rows[is_sent]], UPDATE, INSERT)
    return pa.table(cells), marked_cells
