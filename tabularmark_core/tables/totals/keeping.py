"""Keeps totals true: in each copy, a figure moves by what that copy's marks add to it."""

from collections.abc import Sequence
from dataclasses import dataclass
from decimal import Decimal

import numpy as np

from tabularmark_core.arrays import Bools, Floats, Ints
from tabularmark_core.tables.base import PLANTED, WITHHELD, Edits, Table, Total
from tabularmark_core.tables.cells.encoder import encode_column, encoded_batches
from tabularmark_core.tables.cells.values import Reading, numbers_only
from tabularmark_core.tables.totals.claims import ROWS, WEIGHTS, Claim
from tabularmark_core.tables.totals.proving import TotalCell, Totals

_DOUBLE_DIGITS = 15
_MOST_MEANT_PLACES = 6  # decimals beyond these and a double's digits are the noise of adding doubles


def _places(values: Floats) -> int:
    return next((places for places in range(_DOUBLE_DIGITS) if (values.round(places) == values).all()), _DOUBLE_DIGITS)


@dataclass(frozen=True, repr=False)
class _Moves:
    """What edits would add to one column's positive cells, to its negative ones, and to the number that are filled."""

    edits: Ints  # in the order of their rows
    rows: Ints
    positive: Floats
    negative: Floats
    filled: Ints
    places: int

    @classmethod
    def of(cls, edits: Edits, column: int, before: Floats, after: Floats) -> "_Moves":
        """`before` and `after` have this column's cell for each edit, and NaN where there is no row."""
        own = np.flatnonzero((edits.columns == column) | (edits.columns < 0))
        own = own[np.argsort(edits.rows[own])]
        before, after = numbers_only(before[own]), numbers_only(after[own])
        filled = np.isnan(before).astype(np.int64) - np.isnan(after)
        before, after = np.nan_to_num(before), np.nan_to_num(after)
        positive, negative = (side(after, 0) - side(before, 0) for side in (np.maximum, np.minimum))
        return cls(own, edits.rows[own], positive, negative, filled, _places(np.append(before, after)))

    def applied(self, claim: Claim, chosen: Bools) -> Decimal:
        inside = slice(*np.searchsorted(self.rows, [claim.rows.start, claim.rows.stop]))
        made, (plus, minus) = chosen[self.edits[inside]], WEIGHTS[claim.kind]
        change = float(plus * self.positive[inside][made].sum() + minus * self.negative[inside][made].sum())
        change, figure = round(change, self.places), claim.figure
        if claim.kind == "mean" and claim.unrounded is not None and (more := int(self.filled[inside][made].sum())):
            mean = (claim.unrounded / claim.factor + change) / max(1 / claim.factor + more, 1)
            return round(Decimal(mean), figure.places)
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


def _before_and_after(file: Table, edits: Edits, columns: Sequence[int]) -> tuple[Floats, Floats]:
    """A row for each edit, with these columns."""
    before, first = np.empty((len(edits), len(columns))), 0
    readings: Sequence[Reading] = ()
    for _, readings, cells in encoded_batches(file):  # noqa: B007
        inside = np.flatnonzero((edits.rows >= first) & (edits.rows < first + len(cells)))
        before[inside] = cells[edits.rows[inside] - first][:, columns]
        first += len(cells)
    after, planted = (
        np.where(edits.columns[:, None] == columns, edits.numbers[:, None], np.nan),
        edits.planted(file.names),
    )
    before[is_planted := edits.columns == PLANTED] = np.nan
    for at, column in enumerate(columns):
        after[is_planted, at] = encode_column(planted.column(column), readings[column])
    return before, after


def following_totals(file: Table, totals: Totals, edits: Edits) -> list[Total]:
    """The cells that sum up or count what is edited. The edits go by the file's own rows."""
    claimed = {claim.column for cell in totals.cells for claim in cell.claims}
    edited = claimed if edits.moves_rows else claimed & set(edits.columns.tolist())
    if not edited:
        return []
    before, after = _before_and_after(file, edits, columns := sorted(edited - {ROWS}))
    moves = {column: _Moves.of(edits, column, before[:, at], after[:, at]) for at, column in enumerate(columns)}
    moves[ROWS] = _Moves.of(edits, ROWS, (edits.columns == WITHHELD) * 1.0, (edits.columns == PLANTED) * 1.0)

    def follow(cell: TotalCell) -> _Following:
        claims = [(claim, moves[claim.column]) for claim in cell.claims if claim.column in edited]
        return _Following(cell.row, cell.column, cell.in_margin, cell.text, claims)

    return [total for total in map(follow, totals.cells) if total.claims]
