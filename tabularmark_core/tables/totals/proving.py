"""Tells totals from data in two steps.

`find_candidates` picks the rows that look like totals. `prove_totals` decides by arithmetic which of them are, and
which figures in them and in the margins sum up which cells.
"""

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from itertools import islice

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from tabularmark_core.arrays import STRING_TYPES, Bools, Floats, Ints
from tabularmark_core.tables.base import Table
from tabularmark_core.tables.cells.encoder import encode_column, encoded_batches
from tabularmark_core.tables.cells.values import as_text, infer_readings, numbers_only
from tabularmark_core.tables.totals.claims import TELLING_DIGITS, Claim, Sums, claims_in, figures_in, with_counts

_TOTAL = (
    "totals?|totaal|totale|totalt|totaux|summe|summa|somme|suma|sum|gesamt|insgesamt|razem|итого|всего|合計|合计|总计"
)
_OTHER = "average|avg|mean|median|min|max|count|trl|trlr|tlr|trailer|ftr|footer|eof"
_LABEL = rf"(?i)^\W*((grand|sub|sous|zwischen)[- ]?)?({_TOTAL}|{_OTHER})(\W|$)|\s({_TOTAL})\W*$"
_BARE_LABEL = re.compile(rf"(?i)\W*(grand )?({_TOTAL}|{_OTHER})\W*")
_SUBTOTAL = re.compile(rf"(?i)(sub|sous|zwischen)[- ]?({_TOTAL})|\S\s({_TOTAL})\W*$")
_FEWEST_ROWS = 3  # a total and two rows to add up
_NEIGHBOURS = 200  # rows at each end of a table, which show what its data looks like
_LAST_ROWS = 8  # the outermost of those, which may be totals
# A row without a label stands out by more empty cells than this share. Each that does costs a pass over the table.
_HOLLOW = 0.3
_OUTSIZED = 2  # it also stands out by a number over this many times the largest in its column
_MOST_SUBTOTALS = 10_000
_FEWEST_TERMS = 10  # of a sum without a label. A row may equal the two before it by chance
_LIKELIEST_STARTS = 3  # earlier totals that are tried as the start of a subtotal's rows, for how near they come

_ClaimsByCell = dict[int, list[Claim]]


@dataclass(frozen=True, repr=False)
class Candidate:
    """A row that looks like a total."""

    row: int
    cells: list[str]
    at_an_end: bool
    labelled: bool
    sparse: bool  # it is empty where its neighbours never are

    @property
    def needs_no_proof(self) -> bool:
        """Whether it is a total whatever its figures: a sparse row at an end, with a bare label such as "Total"."""
        return self.at_an_end and self.sparse and any(_BARE_LABEL.fullmatch(cell) for cell in self.cells)


def _row_texts(rows: pa.Table) -> list[list[str]]:
    columns = (as_text(column).fill_null("").to_pylist() for column in rows.columns)
    return [list(row) for row in zip(*columns, strict=True)]


def _labelled(rows: pa.Table) -> Bools:
    """Returns whether each row has a cell with a label such as "Total" or "Average"."""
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
        self._rows = rows
        self._labelled = _labelled(rows)
        usual = cells[_LAST_ROWS:][~self._labelled[_LAST_ROWS:]]
        self.always_filled = np.asarray(~np.isnan(usual).any(axis=0) & (len(usual) > 0))
        gaps = np.isnan(cells[:, self.always_filled]).sum(axis=1)
        self._sparse = gaps > 0
        self._hollow = gaps > _HOLLOW * self.always_filled.sum()
        largest = np.fmax.reduce(np.abs(numbers_only(usual)), initial=0)
        self._outsized = (np.abs(numbers_only(cells)) > _OUTSIZED * largest).any(axis=1)

    def outermost(self, places: range) -> Iterator[Candidate]:
        """Yields the rows from the outside in, for as long as they stand out. `places` are their row numbers."""
        for index, (place, cells) in enumerate(zip(places, _row_texts(self._rows.slice(0, _LAST_ROWS)), strict=False)):
            if not (self._labelled[index] or self._hollow[index] or self._outsized[index]):
                return
            yield Candidate(
                place, cells, at_an_end=True, labelled=bool(self._labelled[index]), sparse=bool(self._sparse[index])
            )


def _subtotals(table: Table, always_filled: Bools) -> Iterator[Candidate]:
    """Yields the labelled rows that are sparse, or are called a subtotal.

    A full row that is called just "Total" is a category, as in official statistics, and so data.
    """
    first = 0
    for batch in table.batches():
        places = np.flatnonzero(_labelled(batch))
        for place, cells in zip(places.tolist(), _row_texts(batch.take(places)), strict=True):
            sparse = any(filled and not cell.strip() for cell, filled in zip(cells, always_filled, strict=True))
            if sparse or any(_SUBTOTAL.search(cell) for cell in cells):
                yield Candidate(first + place, cells, at_an_end=False, labelled=True, sparse=sparse)
        first += batch.num_rows


def find_candidates(table: Table) -> list[Candidate]:
    """Returns the rows that look like totals, in order.

    The middle of a table is searched only if it begins or ends with a labelled row.
    """
    head = None
    tail = None
    rows = 0
    for batch in table.batches():
        head = (batch if head is None else pa.concat_tables([head, batch])).slice(0, _NEIGHBOURS)
        tail = batch if tail is None or batch.num_rows >= _NEIGHBOURS else pa.concat_tables([tail, batch])
        rows += batch.num_rows
    if head is None or tail is None or rows < _FEWEST_ROWS:
        return []
    bottom = _Neighbourhood(tail.take(np.arange(tail.num_rows)[::-1][:_NEIGHBOURS]), table.decimal)
    top = _Neighbourhood(head, table.decimal)
    ends = [*bottom.outermost(range(rows - 1, 1, -1)), *top.outermost(range(1))]
    found = {candidate.row: candidate for candidate in ends}
    if any(candidate.labelled for candidate in ends):
        inner = list(islice(_subtotals(table, bottom.always_filled), _MOST_SUBTOTALS + 1))
        if len(inner) <= _MOST_SUBTOTALS:
            found = {candidate.row: candidate for candidate in inner} | found
    return [found[row] for row in sorted(found)]


@dataclass(frozen=True, repr=False)
class TotalCell:
    """A cell with figures that sum up or count rows. If it is `in_margin`, `row` counts the margins' lines."""

    row: int
    column: int
    in_margin: bool
    text: str
    claims: Sequence[Claim]


@dataclass(frozen=True, repr=False)
class Totals:
    """The totals of one file."""

    rows: Ints = field(default_factory=lambda: np.empty(0, np.int64))  # of the file, that are not data
    cells: Sequence[TotalCell] = ()
    unexplained: frozenset[int] = frozenset()  # columns in which such a row has a figure that follows from nothing

    def file_rows(self, data_rows: Ints) -> Ints:
        """Converts numbers of rows of data to their numbers in the file, where totals count too."""
        return data_rows + np.searchsorted(self.rows - np.arange(len(self.rows)), data_rows, "right")


class _RunSums:
    """Adds up a table's rows in runs. Candidate `i` is the run `2 * i + 1`, between runs of other rows.

    `runs` has the shape (runs, 3, columns). The three terms are the sum of the positive cells, the sum of the negative
    ones, and the count of those with a number. All row numbers are the file's.
    """

    def __init__(self, table: Table, candidates: Sequence[Candidate]) -> None:
        edges = np.array([edge for candidate in candidates for edge in (candidate.row, candidate.row + 1)], np.int64)
        self.runs = np.zeros((len(edges) + 1, 3, len(table.names)))
        self.rows = 0
        self.decimals = ["."] * len(table.names)
        for _, readings, cells in encoded_batches(table):
            numbers = np.where([reading.kind == "number" for reading in readings], numbers_only(cells), np.nan)
            run_of_row = np.searchsorted(edges, self.rows + np.arange(len(cells)), "right")
            runs, starts = np.unique(run_of_row, return_index=True)
            terms = np.fmax(numbers, 0), np.fmin(numbers, 0), np.isfinite(numbers).astype(np.float64)
            for index, term in enumerate(terms):
                self.runs[runs, index] += np.add.reduceat(term, starts)
            self.rows += len(cells)
            self.decimals = [reading.decimal for reading in readings]

    def sums(self, rows: range, terms: Floats) -> Sums:
        """Returns the terms of these rows, shape (3, columns), as `Sums`."""
        return Sums(rows, terms[0], terms[1], terms[2], self.decimals)


def _proves(candidate: Candidate, claims: _ClaimsByCell, sums: Sums) -> bool:
    """Checks that a claim is more than chance: a long figure of many terms, or a labelled one under its column."""
    label_counts = candidate.labelled and (len(sums.rows) > 1 or not candidate.at_an_end)
    for place, in_cell in claims.items():
        for claim in in_cell:
            is_telling = claim.figure.digits >= TELLING_DIGITS and sums.filled[claim.column] >= _FEWEST_TERMS
            is_in_place = claim.column == place and claim.figure.number != 0 and claim.kind in ("sum", "mean")
            if is_telling or (label_counts and is_in_place):
                return True
    return False


def _first_proof(candidate: Candidate, runs: Iterator[Sums]) -> _ClaimsByCell | None:
    """Returns the claims over the first run that proves the row a total, or None if the row is data."""
    for sums in runs:
        claims = claims_in(candidate.cells, sums, aligned=True)
        if _proves(candidate, claims, sums):
            return claims
    return {} if candidate.needs_no_proof else None


class _Audit:
    """Goes down the table and settles each candidate. A total sums up the data since the start or an earlier total."""

    def __init__(self, run_sums: _RunSums, candidates: Sequence[Candidate]) -> None:
        self._run_sums = run_sums
        self._start_rows = [0]  # the table's first row, and the one after each proven total
        self._starts = np.zeros((len(candidates) + 1, *run_sums.runs.shape[1:]))  # the sums before each start
        self.so_far = run_sums.runs[0].copy()  # the terms of all the data up to here, shape (3, columns)
        self.proven: list[tuple[Candidate, _ClaimsByCell]] = []
        for index, candidate in enumerate(candidates):
            terms = run_sums.runs[2 * index + 1]
            runs = self._below_the_top() if candidate.row == 0 else self._above(candidate, terms)
            claims = _first_proof(candidate, runs)
            if claims is None:
                self.so_far += terms
            else:
                self.proven.append((candidate, claims))
                self._starts[len(self._start_rows)] = self.so_far
                self._start_rows.append(candidate.row + 1)
            self.so_far += run_sums.runs[2 * index + 2]

    def _below_the_top(self) -> Iterator[Sums]:
        """Yields the sums that a total in the first row may have."""
        rows = range(1, self._run_sums.rows)
        runs = self._run_sums.runs
        yield self._run_sums.sums(rows, runs[2:].sum(axis=0))
        yield self._run_sums.sums(rows, runs[2::2].sum(axis=0))  # if the other candidates are totals too

    def _above(self, candidate: Candidate, terms: Floats) -> Iterator[Sums]:
        """Yields the runs of data that a row with these terms may sum up, the likeliest first.

        A row without a label can only be the total of all the data above it.
        """
        since = self.so_far - self._starts[: len(self._start_rows)]  # shape (starts, 3, columns)
        starts = [0]
        if candidate.labelled:
            has_number = terms[2] > 0
            misses = np.abs(since[:, 0] + since[:, 1] - terms[0] - terms[1])[:, has_number].sum(axis=1)
            nearest = np.argsort(misses, kind="stable")[:_LIKELIEST_STARTS].tolist()
            starts = [*nearest, len(since) - 1, 0]
        for start in dict.fromkeys(starts):
            yield self._run_sums.sums(range(self._start_rows[start], candidate.row), since[start])


def _total_cells(row: int, in_margin: bool, texts: Sequence[str], claims: _ClaimsByCell) -> list[TotalCell]:
    return [TotalCell(row, column, in_margin, texts[column], in_cell) for column, in_cell in claims.items()]


def prove_totals(table: Table, candidates: Sequence[Candidate], margins: Sequence[Sequence[str]]) -> Totals:
    """Returns the candidates that are totals, and what the figures in them and in the margins' lines claim."""
    if not candidates and not any(figures_in(cell, ".") for line in margins for cell in line):
        return Totals()
    run_sums = _RunSums(table, candidates)
    audit = _Audit(run_sums, candidates)
    total_rows = np.array([candidate.row for candidate, _ in audit.proven], np.int64)

    def count_data(rows: range) -> int:
        first, end = np.searchsorted(total_rows, [rows.start, rows.stop])
        return len(rows) - int(end - first)

    whole = range(run_sums.rows)
    # A trailer may count itself, the header and other totals too.
    extras = len(total_rows) + 2, len(total_rows) + 1, 2, 1, 0
    whole_counts = {count_data(whole) + extra: whole for extra in extras}

    cells: list[TotalCell] = []
    unexplained: set[int] = set()
    start = 0
    for candidate, proof in audit.proven:
        since_last_total = range(start, candidate.row)
        start = candidate.row + 1
        counts = dict(whole_counts) if candidate.at_an_end else {}
        counts[count_data(since_last_total)] = since_last_total
        claims = with_counts(candidate.cells, proof, counts)
        cells += _total_cells(candidate.row, False, candidate.cells, claims)
        for column, cell in enumerate(candidate.cells):
            if column not in claims and figures_in(cell, "."):
                unexplained.add(column)

    everything = run_sums.sums(whole, audit.so_far)
    for number, line in enumerate(margins):
        claims = with_counts(line, claims_in(line, everything, aligned=False), whole_counts)
        cells += _total_cells(number, True, line, claims)
    return Totals(total_rows, cells, frozenset(unexplained))
