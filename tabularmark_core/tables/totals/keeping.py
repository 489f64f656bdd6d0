"""Keeps totals true: in each copy, a figure moves by what that copy's marks add to it."""

from collections.abc import Sequence
from dataclasses import dataclass
from decimal import Decimal

import numpy as np

from tabularmark_core.arrays import Bools, Floats, Ints
from tabularmark_core.tables.base import Edits, Table, Total
from tabularmark_core.tables.cells.encoder import encoded_batches
from tabularmark_core.tables.cells.values import numbers_only
from tabularmark_core.tables.totals.claims import WEIGHTS, Claim
from tabularmark_core.tables.totals.proving import TotalCell, Totals

_DOUBLE_DIGITS = 15
_MOST_MEANT_PLACES = 6  # decimals beyond these and a double's digits are the noise of adding doubles


def _places(values: Floats) -> int:
    return next((places for places in range(_DOUBLE_DIGITS) if (values.round(places) == values).all()), _DOUBLE_DIGITS)


@dataclass(frozen=True, repr=False)
class _Moves:
    """What the edits in one column would add to its positive and to its negative cells."""

    edits: Ints  # in the order of their rows
    rows: Ints
    positive: Floats
    negative: Floats
    places: int

    @classmethod
    def of(cls, edits: Edits, old: Floats, column: int) -> "_Moves":
        own = np.flatnonzero(edits.columns == column)
        own = own[np.argsort(edits.rows[own])]
        before, after = (np.nan_to_num(numbers_only(values[own])) for values in (old, edits.numbers))
        positive, negative = (side(after, 0) - side(before, 0) for side in (np.maximum, np.minimum))
        return cls(own, edits.rows[own], positive, negative, _places(np.append(before, after)))

    def applied(self, claim: Claim, chosen: Bools) -> Decimal:
        inside = slice(*np.searchsorted(self.rows, [claim.rows.start, claim.rows.stop]))
        made, (plus, minus) = chosen[self.edits[inside]], WEIGHTS[claim.kind]
        change = float(plus * self.positive[inside][made].sum() + minus * self.negative[inside][made].sum())
        change, figure = round(change, self.places), claim.figure
        if not change:
            return figure.number
        if claim.unrounded is not None:
            return round(Decimal(claim.unrounded + change * claim.factor), figure.places)
        number = figure.number + (Decimal(repr(change)) * int(claim.factor)).normalize()
        if -int(number.as_tuple().exponent) > _MOST_MEANT_PLACES:
            return Decimal(f"{number:.{_DOUBLE_DIGITS}g}").normalize()
        return number


@dataclass(frozen=True, repr=False)
class _Following:
    row: int
    column: int
    in_margin: bool
    text: str
    claims: Sequence[tuple[Claim, _Moves]]

    def value(self, chosen: Bools) -> tuple[float, str] | None:
        text, number = self.text, Decimal()
        for claim, moves in reversed(self.claims):
            if (number := moves.applied(claim, chosen)) != claim.figure.number:
                start, end = claim.figure.span
                text = text[:start] + claim.figure.respelled(number) + text[end:]
        return None if text == self.text else (float(number), text)


def _old_values(file: Table, edits: Edits) -> Floats:
    old, first = np.empty(len(edits)), 0
    for _, _, cells in encoded_batches(file):
        inside = np.flatnonzero((edits.rows >= first) & (edits.rows < first + len(cells)))
        old[inside] = cells[edits.rows[inside] - first, edits.columns[inside]]
        first += len(cells)
    return old


def following_totals(file: Table, totals: Totals, edits: Edits) -> list[Total]:
    """The cells that sum up edited columns. The edits go by the file's own rows."""
    edited = set(edits.columns.tolist()) & {claim.column for cell in totals.cells for claim in cell.claims}
    if not edited:
        return []
    old = _old_values(file, edits)
    moves = {column: _Moves.of(edits, old, column) for column in edited}

    def follow(cell: TotalCell) -> _Following:
        claims = [(claim, moves[claim.column]) for claim in cell.claims if claim.column in edited]
        return _Following(cell.row, cell.column, cell.in_margin, cell.text, claims)

    return [total for total in map(follow, totals.cells) if total.claims]
