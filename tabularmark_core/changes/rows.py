"""The rows that any buyer is to be sent, each with its marked and its unmarked cells, and one buyer's pick of them.

The marked cells are read back from a copy that has every mark, so they are spelled just as in a whole copy.

Numbers all the rows that any copy of a release can have: the source's, and after those the decoys.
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

# No column of a source has a line break in its name.
_ROW, _DECOY, _UNMARKED, _EDIT = "\nrow", "\ndecoy", "\nunmarked ", "\nedit "


@dataclass(frozen=True, repr=False)
class Wanted:
    """Of one part. Rows are numbered as in `Fingerprints`."""

    rows: Bits
    first_row: int
    decoys: Ints  # the number of the row that each planted edit adds
    partitions: Sequence[str]
    as_csv: bool  # then cells are given as the fields of a CSV file


def _picked(tables: Iterator[pa.Table], rows: Bools, name: str) -> Iterator[pa.Table]:
    start = 0
    for table in tables:
        if start + table.num_rows <= len(rows) and (own := rows[start : start + table.num_rows]).any():
            yield table.filter(own)
        start += table.num_rows
    if start != len(rows):
        raise TabularMarkError(f"A copy of {name} reads differently, so it cannot be cut. Settle it with `read`.")


def _edit_numbers(edits: Edits, own: Bools, rows: Ints) -> NDArray[np.int32]:
    """For each of these rows, which ascend, and for one more: which of its `own` edits is to that row, or -1."""
    numbers = np.full(len(rows) + 1, -1, np.int32)
    numbers[np.searchsorted(rows, edits.rows[own])] = np.flatnonzero(own)
    return numbers


def both_ways(part: Part, template: Template, edits: Edits, wanted: Wanted, scratch: Path) -> Iterator[pa.Table]:
    """The wanted rows and all the part's decoys, in the order of a copy. Without any, one empty table."""
    is_wanted = wanted.rows.unpacked()
    rows, planted = np.flatnonzero(is_wanted), np.flatnonzero(edits.columns == PLANTED)
    chosen = edits.columns == PLANTED
    chosen[edits.columns >= 0] = is_wanted[edits.rows[edits.columns >= 0]]
    copy = part.copy_at(write_chunks(template.render(chosen), scratch_file(scratch)), scratch) if chosen.any() else part
    columns = np.unique(edits.where(chosen).of_cells.columns)
    marked = {part.names[at]: _edit_numbers(edits, chosen & (edits.columns == at), rows) for at in columns}
    in_source = rows_in_copy(part, is_wanted, edits.where(np.zeros(len(edits), bool)))
    unmarked = marked and pa.concat_tables(
        _picked((own.select(list(marked)) for own in part.file_batches()), in_source, part.name)
    )

    # For each row of the copy that is taken, its place among the `rows`; for a decoy, the place after them all.
    slots = np.searchsorted(rows, edits.planted_before)
    places = np.insert(np.arange(len(rows), dtype=np.int32), slots, len(rows))
    numbers = np.insert(wanted.first_row + rows, slots, wanted.decoys)
    decoys = np.insert(np.full(len(rows), -1, np.int32), slots, planted)

    def finished(table: pa.Table) -> pa.Table:
        table = with_partitions(table, part.name, wanted.partitions)
        return as_fields(table, has_nulls=part.format in ("parquet", "jsonl")) if wanted.as_csv else table

    start, in_copy = 0, rows_in_copy(part, is_wanted, edits.where(chosen))
    for table in _picked(copy.file_batches(), in_copy, part.name):
        own = slice(start, start := start + table.num_rows)
        for name in marked:
            cells = unmarked[name].take(pa.array(places[own], mask=decoys[own] >= 0))
            table = table.append_column(_UNMARKED + name, pc.if_else(decoys[own] >= 0, table[name], cells))
        table = finished(table).append_column(_ROW, [numbers[own]]).append_column(_DECOY, [decoys[own]])
        for name, edit_numbers in marked.items():
            table = table.append_column(_EDIT + name, [edit_numbers[places[own]]])
        yield table
    if not start:
        yield finished(part.schema.empty_table()).append_column(_ROW, [numbers[:0]]).append_column(_DECOY, [decoys[:0]])


def pick(table: pa.Table, columns: Sequence[str], chosen: Bools, sent: Bools, updated: Bools) -> tuple[pa.Table, int]:
    """One buyer's inserts and updates, of a table of `both_ways`, and how many of their cells are marked.

    `chosen` is of the part's edits, with one more at its end that is false.
    """
    rows, decoys = table[_ROW].to_numpy(), table[_DECOY].to_numpy()
    is_theirs = sent[rows] & ((decoys < 0) | chosen[decoys])
    table, cells, changed = table if is_theirs.all() else table.filter(is_theirs), {}, 0
    for name in columns:
        cells[name] = table[name]
        if _EDIT + name in table.column_names:
            has_mark = chosen[table[_EDIT + name].to_numpy()]
            cells[name] = pc.if_else(has_mark, table[name], table[_UNMARKED + name])
            changed += int(has_mark.sum())
    return pa.table({**cells, CHANGE_TYPE: pc.if_else(updated[rows[is_theirs]], UPDATE, INSERT)}), changed


class RowLayout:
    def __init__(self, encoder: Encoder) -> None:
        self._encoder, self.starts = encoder, np.cumsum([0, *encoder.metadata.part_rows])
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
        return rows[self.starts[part] : self.starts[part + 1]]

    def of_copy(self, encoding: Encoding) -> tuple[Bools, Bools, dict[int, Bits]]:
        """The rows that its grant gives, and those that it has. Then, by part, the edits that it has."""
        encoder, grant = self._encoder, encoding.recipient.grant
        granted, in_copy, edits = np.full(self.rows, grant.is_whole), np.zeros(self.rows, bool), {}
        for part, marks in enumerate(encoder.marks):
            chosen, is_planted = encoder.chosen(encoding, part), marks.is_planted
            if not grant.is_whole:
                self.in_part(granted, part)[:] = encoder.granted.rows.in_part(grant, part).unpacked()
                granted[self.planted[part][encoder.granted.allowed(grant, part)[is_planted]]] = True
            self.in_part(in_copy, part)[:] = self.in_part(granted, part)
            self.in_part(in_copy, part)[marks.rows[chosen & (marks.columns == WITHHELD)]] = False
            in_copy[self.planted[part][chosen[is_planted]]] = True
            edits[part] = Bits.of(chosen)
        return granted, in_copy, edits
