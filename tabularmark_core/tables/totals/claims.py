"""What a figure says of the rows: that it is the sum or the mean of a column, or their count.

The numbers in a cell or a line of text, each as exactly as it is written.
"""

import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from decimal import Decimal
from typing import Literal

import numpy as np

from tabularmark_core.arrays import Floats
from tabularmark_core.tables.cells.numbers import decimal_mark, exact_number, is_number
from tabularmark_core.tables.copies.spelling import spelling_of

_SIGNS = "-\u2212()+"


@dataclass(frozen=True)
class Figure:
    span: tuple[int, int]  # in the cell
    text: str
    number: Decimal  # with as many decimals as are shown
    decimal: str
    fills_cell: bool

    @property
    def places(self) -> int:
        return -int(self.number.as_tuple().exponent)

    @property
    def digits(self) -> int:
        return len(self.number.as_tuple().digits)

    def respelled(self, number: Decimal) -> str:
        """A sum may cross zero, which a marked cell never does."""
        text = self.text
        if (number < 0) != (self.number < 0):
            bare = re.sub(rf"(?<![eE])[{_SIGNS}]", "", text)
            text = re.sub(r"(?=\S)", "-", bare, count=1) if number < 0 else bare
        shown = min(self.places, -int(number.as_tuple().exponent))
        spelling = replace(spelling_of([self.text], self.decimal), fewest_decimals=max(shown, 0))
        return spelling.respell(text, number)


def _figure(cell: str, span: tuple[int, int], usual_decimal: str) -> Figure | None:
    text = cell[span[0] : span[1]]
    proven = decimal_mark([text.strip()])
    decimal = proven if proven in (".", ",") else usual_decimal
    if not is_number(text.strip(), decimal):
        return None
    number = exact_number(text, decimal)
    return Figure(span, text, number, decimal, text.strip() == cell.strip()) if abs(number.adjusted()) < 50 else None


def figures_in(cell: str, usual_decimal: str) -> list[Figure]:
    if not any(character.isdigit() for character in cell) or len(cell) > 1000:
        return []
    if whole := _figure(cell, (0, len(cell)), usual_decimal):
        return [whole]
    spans = (found.span() for found in re.finditer(r"(?:(?<![\w-])-)?[0-9](?:[.,'\u2019\u00a0\u202f]?[0-9])*", cell))
    return [figure for span in spans if (figure := _figure(cell, span, usual_decimal))]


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


@dataclass(frozen=True, repr=False)
class Sums:
    """Of a run of rows, for each column."""

    rows: range
    positive: Floats
    negative: Floats
    filled: Floats
    decimals: Sequence[str]

    def of(self, kind: Kind) -> Floats:
        total = WEIGHTS[kind][0] * self.positive + WEIGHTS[kind][1] * self.negative
        return total / np.maximum(self.filled, 1) if kind == "mean" else total

    @property
    def noise(self) -> Floats:
        return _NOISE * (self.positive - self.negative)


@dataclass(frozen=True, repr=False)
class Claim:
    figure: Figure
    rows: range
    column: int
    kind: Kind
    factor: float  # from a sum of cells to the figure
    unrounded: float | None  # the true value, where the figure shows fewer decimals than the cells have


def _readings(figure: Figure, is_mean: bool) -> Iterator[tuple[Kind, int]]:
    if is_mean:
        yield "mean", 1
    for scale in _SCALES if figure.places == 0 and figure.digits >= TELLING_DIGITS else _SCALES[:1]:
        yield from ((kind, scale) for kind in ("sum", "credits", "debits", "sizes"))
        yield from (("sum", -scale), ("debits", -scale))  # a negative sum may be written without its sign


def _claims(figure: Figure, sums: Sums, own: int | None, is_mean: bool) -> Iterator[Claim]:
    """All that hold. `own` is the column in which the figure stands."""
    shown, is_own = float(figure.number), np.arange(len(sums.filled)) == own
    for kind, scale in _readings(figure, is_mean):
        true = sums.of(kind) * scale
        exact = np.abs(true - shown) <= sums.noise * abs(scale)
        rounded = (np.abs(true - shown) <= 10.0**-figure.places / 2 + sums.noise) & (abs(scale) == 1)
        holds = rounded if figure.digits >= TELLING_DIGITS else (rounded & is_own) | (exact & figure.fills_cell)
        holds = (holds | (exact & (abs(scale) > 1))) & (sums.noise > 0) & ((true != 0) | (kind == "sum"))
        if kind not in ("sum", "mean"):
            holds &= (sums.positive > 0) & (sums.negative < 0)  # else it is the sum again
        elif scale < 0:
            holds &= sums.positive == 0
        for column in np.flatnonzero(holds).tolist():
            factor = scale / sums.filled[column] if kind == "mean" else scale
            unrounded = None if exact[column] and kind != "mean" else float(true[column])
            yield Claim(figure, sums.rows, column, kind, factor, unrounded)


def _what(claim: Claim) -> tuple[int, Kind]:
    return claim.column, claim.kind


def claims_in(cells: Sequence[str], sums: Sums, aligned: bool) -> dict[int, list[Claim]]:
    """By cell, the true ones in a line. `aligned` says that the cells stand in the table's columns."""
    found: dict[int, list[Claim]] = {}
    is_mean, taken = any(_MEAN.search(cell) for cell in cells), set[tuple[int, Kind]]()
    usual = max(".,", key=sums.decimals.count)
    for place, cell in enumerate(cells):
        own = place if aligned else None
        for figure in figures_in(cell, usual if own is None else sums.decimals[own]):
            holding = list(_claims(figure, sums, own, is_mean))
            if figure.number == len(sums.rows):  # the count, unless it stands under a column with that sum
                holding = [claim for claim in holding if claim.column == own]
            if holding:
                # Debits may equal credits. Then each figure is its own column's, or else the next that fits.
                claim = min(holding, key=lambda claim: (claim.column != own, _what(claim) in taken))
                taken.add(_what(claim))
                found.setdefault(place, []).append(claim)
    return found


def with_counts(
    cells: Sequence[str], claims: dict[int, list[Claim]], counts: Mapping[int, range]
) -> dict[int, list[Claim]]:
    """A line's claims, and its other figures that count rows. `counts` gives the rows that each number would count."""
    found = {}
    for place, cell in enumerate(cells):
        own = list(claims.get(place, ()))
        taken = [claim.figure.span for claim in own]
        for figure in figures_in(cell, "."):
            if figure.places == 0 and int(figure.number) in counts and figure.span not in taken:
                own.append(Claim(figure, counts[int(figure.number)], ROWS, "sum", 1, None))
        if own:
            found[place] = sorted(own, key=lambda claim: claim.figure.span)
    return found
