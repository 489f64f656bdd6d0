"""Proves by arithmetic which rows are totals, and which figures in them and in the margins sum up which cells.

Rows that look like totals. Arithmetic decides later whether they are.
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


_FEWEST_TERMS = 10  # of a sum without a label. A row may equal the two before it by chance
_LIKELIEST_STARTS = 3


@dataclass(frozen=True, repr=False)
class TotalCell:
    row: int
    column: int
    in_margin: bool
    text: str
    claims: Sequence[Claim]


@dataclass(frozen=True, repr=False)
class Totals:
    rows: Ints = field(default_factory=lambda: np.empty(0, np.int64))  # of the file, that are not data
    cells: Sequence[TotalCell] = ()
    unexplained: frozenset[int] = frozenset()  # columns in which such a row has a figure that follows from nothing

    def file_rows(self, data_rows: Ints) -> Ints:
        return data_rows + np.searchsorted(self.rows - np.arange(len(self.rows)), data_rows, "right")


class _Ledger:
    """Adds up a table's rows, leaving out those that are struck as totals. All its row numbers are the file's."""

    def __init__(self, table: Table, candidates: Sequence[Candidate]) -> None:
        # Each candidate is a run of its own, between runs of other rows.
        edges = np.array([edge for candidate in candidates for edge in (candidate.row, candidate.row + 1)], np.int64)
        self.runs, self.rows = np.zeros((len(edges) + 1, 3, len(table.names))), 0
        self.decimals = ["."] * len(table.names)
        for _, readings, cells in encoded_batches(table):
            numbers = np.where([reading.kind == "number" for reading in readings], numbers_only(cells), np.nan)
            runs, starts = np.unique(np.searchsorted(edges, self.rows + np.arange(len(cells)), "right"), True)
            for place, terms in enumerate((np.fmax(numbers, 0), np.fmin(numbers, 0), np.isfinite(numbers) * 1.0)):
                self.runs[runs, place] += np.add.reduceat(terms, starts)
            self.rows, self.decimals = self.rows + len(cells), [reading.decimal for reading in readings]

    def sums(self, rows: range, terms: Floats) -> Sums:
        return Sums(rows, terms[0], terms[1], terms[2], self.decimals)


def _proves(candidate: Candidate, claims: dict[int, list[Claim]], sums: Sums) -> bool:
    for place, claim in ((place, claim) for place, own in claims.items() for claim in own):
        is_telling = claim.figure.digits >= TELLING_DIGITS and sums.filled[claim.column] >= _FEWEST_TERMS
        is_in_place = claim.column == place and claim.figure.number != 0 and claim.kind in ("sum", "mean")
        if is_telling or (candidate.labelled and is_in_place and (len(sums.rows) > 1 or not candidate.at_an_end)):
            return True
    return False


def _first_proof(candidate: Candidate, runs: Iterator[Sums]) -> dict[int, list[Claim]] | None:
    """None if the row is data."""
    for sums in runs:
        if _proves(candidate, claims := claims_in(candidate.cells, sums, aligned=True), sums):
            return claims
    return {} if candidate.needs_no_proof else None


class _Audit:
    """Goes down the table. A total sums up the data since the table's start or since an earlier total."""

    def __init__(self, ledger: _Ledger, candidates: Sequence[Candidate]) -> None:
        self._ledger, self._start_rows = ledger, [0]
        self._starts = np.zeros((len(candidates) + 1, *ledger.runs.shape[1:]))  # the sums before each start
        self.so_far = ledger.runs[0].copy()
        self.proven: list[tuple[Candidate, dict[int, list[Claim]]]] = []
        for index, candidate in enumerate(candidates):
            own = ledger.runs[2 * index + 1]
            runs = self._below_the_top() if candidate.row == 0 else self._above(candidate, own)
            if (claims := _first_proof(candidate, runs)) is None:
                self.so_far += own
            else:
                self.proven.append((candidate, claims))
                self._starts[len(self._start_rows)] = self.so_far
                self._start_rows.append(candidate.row + 1)
            self.so_far += ledger.runs[2 * index + 2]

    def _below_the_top(self) -> Iterator[Sums]:
        rows, runs = range(1, self._ledger.rows), self._ledger.runs
        yield self._ledger.sums(rows, runs[2:].sum(axis=0))
        yield self._ledger.sums(rows, runs[2::2].sum(axis=0))  # if the other candidates are totals too

    def _above(self, candidate: Candidate, own: Floats) -> Iterator[Sums]:
        since = self.so_far - self._starts[: len(self._start_rows)]
        misses = np.abs(since[:, 0] + since[:, 1] - own[0] - own[1])[:, own[2] > 0].sum(axis=1)
        nearest = np.argsort(misses, kind="stable")[:_LIKELIEST_STARTS].tolist()
        for start in dict.fromkeys([*nearest, len(since) - 1, 0] if candidate.labelled else [0]):
            yield self._ledger.sums(range(self._start_rows[start], candidate.row), since[start])


def prove_totals(table: Table, candidates: Sequence[Candidate], margins: Sequence[Sequence[str]]) -> Totals:
    if not candidates and not any(figures_in(cell, ".") for line in margins for cell in line):
        return Totals()
    ledger = _Ledger(table, candidates)
    audit, cells, unexplained = _Audit(ledger, candidates), [], set[int]()
    struck = np.array([candidate.row for candidate, _ in audit.proven], np.int64)

    def count(rows: range) -> int:
        return len(rows) - int(np.diff(np.searchsorted(struck, [rows.start, rows.stop]))[0])

    whole, start = range(ledger.rows), 0
    # A trailer may count itself, the header and other totals too.
    in_all = {count(whole) + extra: whole for extra in (len(struck) + 2, len(struck) + 1, 2, 1, 0)}
    for candidate, sums in audit.proven:
        since, start = range(start, candidate.row), candidate.row + 1
        claims = with_counts(candidate.cells, sums, (in_all if candidate.at_an_end else {}) | {count(since): since})
        cells += [TotalCell(candidate.row, at, False, candidate.cells[at], own) for at, own in claims.items()]
        unexplained |= {at for at, cell in enumerate(candidate.cells) if at not in claims and figures_in(cell, ".")}
    everything = ledger.sums(whole, audit.so_far)
    for number, line in enumerate(margins):
        claims = with_counts(line, claims_in(line, everything, aligned=False), in_all)
        cells += [TotalCell(number, at, True, line[at], own) for at, own in claims.items()]
    return Totals(struck, cells, frozenset(unexplained))
