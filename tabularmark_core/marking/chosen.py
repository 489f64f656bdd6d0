"""One stretch's share of a pool, put together from its rows and their marks."""

from dataclasses import dataclass, field, replace

import numpy as np

from tabularmark_core.arrays import Hashes, Ints
from tabularmark_core.marking import capacity
from tabularmark_core.marking.offers import Offers
from tabularmark_core.marking.pool import KeptRows, Outline, Pool
from tabularmark_core.marking.row_marks import RowMarks
from tabularmark_core.marking.stretches import Stretch


@dataclass(frozen=True, repr=False)
class Chosen:
    pool: Pool  # of the rows that first stand in the stretch
    rows: int  # of the source's
    # Where rows of earlier stretches stand in it, and the first words of their identities.
    places_again: Ints = field(default_factory=lambda: np.empty(0, np.int64))
    words_again: Hashes = field(default_factory=lambda: np.empty(0, np.uint64))


def assemble(
    stretch: Stretch, cells: Offers, withheld: RowMarks, outline: Outline, key: bytes, colluders: int
) -> Chosen:
    found = stretch.found
    kept = KeptRows(
        names=outline.names,
        rows=found.rows,
        identities=found.identities,
        cell_rows=cells.rows,
        cell_ids=cells.ids,
        cell_columns=cells.columns,
        marked=cells.marked,
        texts=cells.texts,
        biases=capacity.biases(key, cells.ids, colluders),
        kinds=cells.kinds,
        row_marks=withheld,
        caseless=found.caseless,
    )
    is_own = stretch.is_own[found.place_rows]
    edited = is_own & ((kept.cell_counts[found.place_rows] > 0) | np.isin(found.place_rows, withheld.rows))
    pool = Pool.of(
        kept if is_own.all() else kept.take(np.flatnonzero(stretch.is_own)),
        replace(outline, caseless=found.caseless is not None),
        found.places[edited],
        stretch.is_own.cumsum()[found.place_rows[edited]] - 1,
    )
    return Chosen(pool, len(stretch.span), found.places[~is_own], found.identities[found.place_rows[~is_own], 0])
