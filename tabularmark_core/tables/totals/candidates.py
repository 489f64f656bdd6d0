"""Rows that look like totals. Arithmetic decides later whether they are."""

import re
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import islice

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from tabularmark_core.arrays import STRING_TYPES, Bools
from tabularmark_core.tables.base import Table
from tabularmark_core.tables.cells.encoder import encode_column
from tabularmark_core.tables.cells.values import as_text, infer_readings, numbers_only

_TOTAL = (
    "totals?|totaal|totale|totalt|totaux|summe|summa|somme|suma|sum|gesamt|insgesamt|razem|итого|всего|合計|合计|总计"
)
_OTHER = "average|avg|mean|median|min|max|count|trl|trlr|tlr|trailer|ftr|footer|eof"
_LABEL = rf"(?i)^\W*((grand|sub|sous|zwischen)[- ]?)?({_TOTAL}|{_OTHER})(\W|$)|\s({_TOTAL})\W*$"
_BARE_LABEL = re.compile(rf"(?i)\W*(grand )?({_TOTAL}|{_OTHER})\W*")
_SUBTOTAL = re.compile(rf"(?i)(sub|sous|zwischen)[- ]?({_TOTAL})|\S\s({_TOTAL})\W*$")
_NEIGHBOURS = 200
_LAST_ROWS = 8
_HOLLOW = (
    0.3  # a row without a label stands out by more empty cells than this. Each that does costs a pass over the table
)
_MOST_SUBTOTALS = 10_000


@dataclass(frozen=True, repr=False)
class Candidate:
    row: int
    cells: list[str]
    at_an_end: bool
    labelled: bool
    sparse: bool  # it is empty where its neighbours never are

    @property
    def needs_no_proof(self) -> bool:
        return self.at_an_end and self.sparse and any(_BARE_LABEL.fullmatch(cell) for cell in self.cells)


def _cells(rows: pa.Table) -> list[list[str]]:
    columns = (as_text(column).fill_null("").to_pylist() for column in rows.columns)
    return [list(row) for row in zip(*columns, strict=True)]


def _labelled(rows: pa.Table) -> Bools:
    labelled = np.zeros(rows.num_rows, bool)
    for column in rows.columns:
        if column.type in STRING_TYPES:
            labelled |= np.asarray(pc.match_substring_regex(column, _LABEL).fill_null(False))
    return labelled


class _Neighbourhood:
    """The rows at one end of a table, starting with the outermost."""

    def __init__(self, rows: pa.Table, decimal: str | None) -> None:
        readings = infer_readings(rows, decimal)
        cells = np.column_stack(list(map(encode_column, rows.columns, readings)))
        self._rows, self._labelled = rows, _labelled(rows)
        usual = cells[_LAST_ROWS:][~self._labelled[_LAST_ROWS:]]
        self.always_filled = np.asarray(~np.isnan(usual).any(axis=0) & (len(usual) > 0))
        gaps = np.isnan(cells[:, self.always_filled]).sum(axis=1)
        self._sparse = gaps > 0
        self._hollow = gaps > _HOLLOW * self.always_filled.sum()
        largest = np.fmax.reduce(np.abs(numbers_only(usual)), initial=0)
        self._outsized = (np.abs(numbers_only(cells)) > 2 * largest).any(axis=1)

    def outermost(self, places: range) -> Iterator[Candidate]:
        """For as long as they stand out. `places` are their row numbers."""
        for at, (place, cells) in enumerate(zip(places, _cells(self._rows.slice(0, _LAST_ROWS)), strict=False)):
            if not (self._labelled[at] or self._hollow[at] or self._outsized[at]):
                return
            yield Candidate(place, cells, True, bool(self._labelled[at]), bool(self._sparse[at]))


def _subtotals(table: Table, always_filled: Bools) -> Iterator[Candidate]:
    """A full row that is called just "Total" is a category, as in official statistics, and so data."""
    first = 0
    for batch in table.batches():
        places = np.flatnonzero(_labelled(batch))
        for place, cells in zip(places.tolist(), _cells(batch.take(places)), strict=True):
            sparse = any(filled and not cell.strip() for cell, filled in zip(cells, always_filled, strict=True))
            if sparse or any(_SUBTOTAL.search(cell) for cell in cells):
                yield Candidate(first + place, cells, False, True, sparse)
        first += batch.num_rows


def find_candidates(table: Table) -> list[Candidate]:
    """In order. The middle of a table is searched only if it begins or ends with a labelled row."""
    head, tail, rows = None, None, 0
    for batch in table.batches():
        head = (batch if head is None else pa.concat_tables([head, batch])).slice(0, _NEIGHBOURS)
        tail = batch if tail is None or batch.num_rows >= _NEIGHBOURS else pa.concat_tables([tail, batch])
        rows += batch.num_rows
    if head is None or tail is None or rows < 3:
        return []
    bottom = _Neighbourhood(tail.take(np.arange(tail.num_rows)[::-1][:_NEIGHBOURS]), table.decimal)
    ends = [*bottom.outermost(range(rows - 1, 1, -1)), *_Neighbourhood(head, table.decimal).outermost(range(1))]
    found = {candidate.row: candidate for candidate in ends}
    if any(candidate.labelled for candidate in ends):
        inner = list(islice(_subtotals(table, bottom.always_filled), _MOST_SUBTOTALS + 1))
        if len(inner) <= _MOST_SUBTOTALS:
            found = {candidate.row: candidate for candidate in inner} | found
    return [found[row] for row in sorted(found)]
