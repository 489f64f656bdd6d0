"""What a figure says of the rows: that it is the sum or the mean of a column, or their count.

A figure is a number in a cell or a line of text, taken as exactly as it is written.
"""

import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from decimal import Decimal
from typing import Literal

import numpy as np

from tabularmark_core.arrays import Bools, Floats
from tabularmark_core.tables.cells.numbers import decimal_mark, exact_number, is_number
from tabularmark_core.tables.copies.spelling import spelling_of

Kind = Literal["sum", "credits", "debits", "sizes", "mean"]

# What a positive and what a negative cell count for. A ledger may add up one side alone, or amounts without signs.
WEIGHTS: dict[Kind, tuple[int, int]] = {
    "sum": (1, 1),
    "credits": (1, 0),
    "debits": (0, 1),
    "sizes": (1, -1),
    "mean": (1, 1),
}
ROWS = -1  # in place of the column of a claim that counts rows
TELLING_DIGITS = 4  # a shorter figure may equal a sum by chance, so it needs its place to speak for it
_SCALES = (1, 100, 1000, 10_000)  # trailers often leave the decimal mark out
_NOISE = 1e-12  # of the cells' sizes: what adding them up as doubles, in any order, may be off by
_MEAN = re.compile(r"(?i)\b(average|avg|mean)\b")
_SIGNS = "-\u2212()+"
_NUMBER_IN_TEXT = re.compile(r"(?:(?<![\w-])-)?[0-9](?:[.,'\u2019\u00a0\u202f]?[0-9])*")
_LONGEST_CELL = 1000  # characters. A longer one is not searched for figures
_LARGEST_EXPONENT = 50  # of a figure, up or down


@dataclass(frozen=True)
class Figure:
    """A number as it is written in a cell."""

    span: tuple[int, int]  # in the cell
    text: str
    number: Decimal  # with as many decimals as are shown
    decimal: str
    fills_cell: bool

    @property
    def places(self) -> int:
        """The number of decimals that it shows."""
        return -int(self.number.as_tuple().exponent)

    @property
    def digits(self) -> int:
        return len(self.number.as_tuple().digits)

    def respelled(self, number: Decimal) -> str:
        """Returns another number in this figure's spelling. A sum may cross zero, which a marked cell never does."""
        text = self.text
        if (number < 0) != (self.number < 0):
            bare = re.sub(rf"(?<![eE])[{_SIGNS}]", "", text)
            text = re.sub(r"(?=\S)", "-", bare, count=1) if number < 0 else bare
        shown = min(self.places, -int(number.as_tuple().exponent))
        spelling = replace(spelling_of([self.text], self.decimal), fewest_decimals=max(shown, 0))
        return spelling.respell(text, number)


def _figure(cell: str, span: tuple[int, int], usual_decimal: str) -> Figure | None:
    """Returns the figure in this span of a cell, or None if that is no number."""
    text = cell[span[0] : span[1]]
    proven = decimal_mark([text.strip()])
    decimal = proven if proven in (".", ",") else usual_decimal
    if not is_number(text.strip(), decimal):
        return None
    number = exact_number(text, decimal)
    if abs(number.adjusted()) >= _LARGEST_EXPONENT:
        return None
    return Figure(span, text, number, decimal, fills_cell=text.strip() == cell.strip())


def figures_in(cell: str, usual_decimal: str) -> list[Figure]:
    """Returns the cell's number, or else each number in its text. `usual_decimal` is for those that prove no mark."""
    if not any(character.isdigit() for character in cell) or len(cell) > _LONGEST_CELL:
        return []
    if whole := _figure(cell, (0, len(cell)), usual_decimal):
        return [whole]
    figures = [_figure(cell, match.span(), usual_decimal) for match in _NUMBER_IN_TEXT.finditer(cell)]
    return [figure for figure in figures if figure is not None]


@dataclass(frozen=True, repr=False)
class Sums:
    """What a run of rows adds up to. Each array has an item for each column."""

    rows: range
    positive: Floats  # the sum of the cells above zero
    negative: Floats  # the sum of those below
    filled: Floats  # the count of those with a number
    decimals: Sequence[str]  # the decimal marks

    def of(self, kind: Kind) -> Floats:
        """Returns each column's total of this kind."""
        positive_weight, negative_weight = WEIGHTS[kind]
        total = positive_weight * self.positive + negative_weight * self.negative
        return total / np.maximum(self.filled, 1) if kind == "mean" else total

    @property
    def noise(self) -> Floats:
        """The most by which each column's sum may be off, from adding up doubles."""
        return _NOISE * (self.positive - self.negative)


@dataclass(frozen=True, repr=False)
class Claim:
    """Says that a figure is a total of one column over a run of rows, or with the column ROWS their count."""

    figure: Figure
    rows: range
    column: int
    kind: Kind
    factor: float  # from a sum of cells to the figure
    unrounded: float | None  # the true value, where the figure shows fewer decimals than the cells have


def _meanings(figure: Figure, is_mean: bool) -> Iterator[tuple[Kind, int]]:
    """Yields each kind of total that a figure could be, with the scale at which it would be written."""
    if is_mean:
        yield "mean", 1
    may_lack_decimal_mark = figure.places == 0 and figure.digits >= TELLING_DIGITS
    scales = _SCALES if may_lack_decimal_mark else (1,)
    for scale in scales:
        yield "sum", scale
        yield "credits", scale
        yield "debits", scale
        yield "sizes", scale
        # A negative sum may be written without its sign.
        yield "sum", -scale
        yield "debits", -scale


def _applies_to(sums: Sums, kind: Kind, scale: int) -> Bools:
    """Returns, for each column, whether a total of this kind would say anything of it."""
    applies = sums.noise > 0
    if kind not in ("sum", "mean"):
        applies &= (sums.positive > 0) & (sums.negative < 0)  # else it is the sum again
    elif scale < 0:
        applies &= sums.positive == 0
    return applies


def _true_claims(figure: Figure, sums: Sums, figure_column: int | None, is_mean: bool) -> Iterator[Claim]:
    """Yields every claim that holds of a figure, which stands in `figure_column` or outside the columns."""
    shown = float(figure.number)
    is_figure_column = np.arange(len(sums.filled)) == figure_column
    for kind, scale in _meanings(figure, is_mean):
        true = sums.of(kind) * scale
        miss = np.abs(true - shown)
        is_exact = miss <= sums.noise * abs(scale)
        if abs(scale) > 1:
            fits = is_exact
        else:
            fits = miss <= 10.0**-figure.places / 2 + sums.noise  # once it is rounded
            if figure.digits < TELLING_DIGITS:
                fits = (fits & is_figure_column) | (is_exact & figure.fills_cell)
        holds = fits & _applies_to(sums, kind, scale)
        if kind != "sum":
            holds &= true != 0
        for column in np.flatnonzero(holds).tolist():
            factor = scale / sums.filled[column] if kind == "mean" else scale
            unrounded = None if is_exact[column] and kind != "mean" else float(true[column])
            yield Claim(figure, sums.rows, column, kind, factor, unrounded)


def claims_in(cells: Sequence[str], sums: Sums, aligned: bool) -> dict[int, list[Claim]]:
    """Returns a true claim for each figure in a line that has one, by the place of its cell.

    `aligned` says that the cells stand in the table's columns.
    """
    found: dict[int, list[Claim]] = {}
    taken: set[tuple[int, Kind]] = set()
    is_mean = any(_MEAN.search(cell) for cell in cells)
    usual_decimal = max(".,", key=sums.decimals.count)
    for place, cell in enumerate(cells):
        column = place if aligned else None
        decimal = sums.decimals[place] if aligned else usual_decimal
        for figure in figures_in(cell, decimal):
            holding = list(_true_claims(figure, sums, column, is_mean))
            if figure.number == len(sums.rows):  # the count, unless it stands under a column with that sum
                holding = [claim for claim in holding if claim.column == column]
            if holding:
                # Debits may equal credits. Then each figure is its own column's, or else the next that fits.
                best = min(holding, key=lambda claim: (claim.column != column, (claim.column, claim.kind) in taken))
                taken.add((best.column, best.kind))
                found.setdefault(place, []).append(best)
    return found


def with_counts(
    cells: Sequence[str], claims: dict[int, list[Claim]], counts: Mapping[int, range]
) -> dict[int, list[Claim]]:
    """Returns a line's claims, and claims for its other figures that count rows, by the place of their cell.

    `counts` gives the rows that each number would count.
    """
    found = {}
    for place, cell in enumerate(cells):
        in_cell = list(claims.get(place, ()))
        taken = [claim.figure.span for claim in in_cell]
        for figure in figures_in(cell, "."):
            if figure.places == 0 and int(figure.number) in counts and figure.span not in taken:
                in_cell.append(Claim(figure, counts[int(figure.number)], ROWS, "sum", 1, None))
        if in_cell:
            found[place] = sorted(in_cell, key=lambda claim: claim.figure.span)
    return found
