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
    """Returns the fewest decimals that show all these values."""
    for places in range(_DOUBLE_DIGITS):
        if (values.round(places) == values).all():
            return places
    return _DOUBLE_DIGITS


@dataclass(frozen=True, repr=False)
class _Moves:
    """What edits would add to one column's positive cells, to its negative ones, and to the number that are filled."""

    edits: Ints  # their indexes, in the order of their rows. The other arrays have an item for each of these
    rows: Ints
    positive: Floats
    negative: Floats
    filled: Ints
    places: int  # the decimals of the cells before and after, to which a change is rounded

    @classmethod
    def of(cls, edits: Edits, column: int, before: Floats, after: Floats) -> "_Moves":
        """Works out the moves. `before` and `after` have this column's cell for each edit, or NaN for no row."""
        indexes = np.flatnonzero((edits.columns == column) | (edits.columns < 0))
        indexes = indexes[np.argsort(edits.rows[indexes])]
        before = numbers_only(before[indexes])
        after = numbers_only(after[indexes])
        filled = np.isnan(before).astype(np.int64) - np.isnan(after).astype(np.int64)
        before = np.nan_to_num(before)
        after = np.nan_to_num(after)
        positive = np.maximum(after, 0) - np.maximum(before, 0)
        negative = np.minimum(after, 0) - np.minimum(before, 0)
        return cls(indexes, edits.rows[indexes], positive, negative, filled, _places(np.append(before, after)))

    def applied(self, claim: Claim, chosen: Bools) -> Decimal:
        """Returns the number that a claim's figure has in the copy with the chosen edits."""
        inside = slice(*np.searchsorted(self.rows, [claim.rows.start, claim.rows.stop]))
        is_made = chosen[self.edits[inside]]
        positive_weight, negative_weight = WEIGHTS[claim.kind]
        positive = self.positive[inside][is_made].sum()
        negative = self.negative[inside][is_made].sum()
        change = round(float(positive_weight * positive + negative_weight * negative), self.places)
        figure = claim.figure
        if claim.kind == "mean" and claim.unrounded is not None:
            added_cells = int(self.filled[inside][is_made].sum())
            if added_cells:  # a mean's factor is one over its count of cells
                mean = (claim.unrounded / claim.factor + change) / max(1 / claim.factor + added_cells, 1)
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
class _FollowingTotal:
    """A `Total` whose figures move with the edits to the cells that they sum up."""

    row: int
    column: int
    in_margin: bool
    text: str
    claims: Sequence[tuple[Claim, _Moves]]

    def value(self, chosen: Bools) -> tuple[float, str] | None:
        text = self.text
        number = Decimal()
        for claim, moves in reversed(self.claims):  # from the right, so that the other spans stay true
            number = moves.applied(claim, chosen)
            if number != claim.figure.number:
                start, end = claim.figure.span
                text = text[:start] + claim.figure.respelled(number) + text[end:]
        return None if text == self.text else (float(number), text)


def _before_and_after(file: Table, edits: Edits, columns: Sequence[int]) -> tuple[Floats, Floats]:
    """Returns these columns' cells before and after each edit, each of shape (edits, columns)."""
    before = np.empty((len(edits), len(columns)))
    first = 0
    readings: Sequence[Reading] = ()
    for _, readings, cells in encoded_batches(file):  # noqa: B007
        inside = np.flatnonzero((edits.rows >= first) & (edits.rows < first + len(cells)))
        before[inside] = cells[edits.rows[inside] - first][:, columns]
        first += len(cells)
    after = np.where(edits.columns[:, None] == columns, edits.numbers[:, None], np.nan)
    planted = edits.planted(file.names)
    is_planted = edits.columns == PLANTED
    before[is_planted] = np.nan
    for index, column in enumerate(columns):
        after[is_planted, index] = encode_column(planted.column(column), readings[column])
    return before, after


def following_totals(file: Table, totals: Totals, edits: Edits) -> list[Total]:
    """Returns the cells that sum up or count what is edited. The edits go by the file's own rows."""
    claimed = {claim.column for cell in totals.cells for claim in cell.claims}
    edited = claimed if edits.moves_rows else claimed & set(edits.columns.tolist())
    if not edited:
        return []
    columns = sorted(edited - {ROWS})
    before, after = _before_and_after(file, edits, columns)
    moves = {
        column: _Moves.of(edits, column, before[:, index], after[:, index]) for index, column in enumerate(columns)
    }
    # A count is the sum of a column of ones.
    ones_before = np.where(edits.columns == WITHHELD, 1.0, 0.0)
    ones_after = np.where(edits.columns == PLANTED, 1.0, 0.0)
    moves[ROWS] = _Moves.of(edits, ROWS, ones_before, ones_after)

    def follow(cell: TotalCell) -> _FollowingTotal:
        claims = [(claim, moves[claim.column]) for claim in cell.claims if claim.column in edited]
        return _FollowingTotal(cell.row, cell.column, cell.in_margin, cell.text, claims)

    return [total for total in map(follow, totals.cells) if total.claims]
