"""Finds the rows that a pool keeps in one piece of the source."""

from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from tabularmark_core.arrays import Bools, Hashes
from tabularmark_core.marking.gather import Gathered, gather
from tabularmark_core.marking.identity import Batch, Identifier
from tabularmark_core.marking.letter_case import without_case
from tabularmark_core.marking.pool import Earlier, Kind
from tabularmark_core.marking.rules.orders import Sorted
from tabularmark_core.tables.cells.values import Reading
from tabularmark_core.tables.source import Piece


def marked_beyond(horizon: float, previous: Earlier | None) -> Hashes:
    """The last release's key rows that rank over the horizon. They stay key rows."""
    words = [np.empty(0, np.uint64)]
    for kept in previous.segments() if previous else ():
        rows = kept.cell_rows[kept.kinds == Kind.CELL]
        words.append(kept.identities[rows[kept.ranks[rows] > horizon], 0])
    return np.concatenate(words)


@dataclass(frozen=True, repr=False)
class Finder:
    identifier: Identifier
    source_rows: int
    horizon: float
    earlier: Hashes
    pickers: Sequence[Callable[[Batch], Bools]]
    orders: Mapping[Sorted, int]
    text_columns: Collection[str]  # for a veto
    caseless: Sequence[Reading] | None  # how to read the columns, if rows are kept without their letter case too

    def among(self, batches: Iterable[Batch]) -> Gathered:
        return gather(batches, self.horizon, self.earlier, self.pickers, self.orders)

    def __call__(self, piece: Piece, span: range) -> Gathered | None:
        """`span` is the piece's rows in the source. None if it has none."""
        if not span:
            return None
        found = self.among(self.identifier.batches(piece, span.start))
        borders = np.setdiff1d([span[0], span[-1]], [0, self.source_rows - 1])
        at_a_border = found.place_rows[np.isin(found.places, borders)]
        found = found.pinned(np.isin(np.arange(len(found.rows)), at_a_border), self.orders)
        if self.caseless:
            texts = piece.take(found.first_places - span.start)
            found = replace(found, caseless=without_case(texts, self.caseless))
        if self.text_columns:
            found = replace(found, texts=piece.take(found.first_places - span.start, self.text_columns))
        return found
