"""Picks the rows that a pool keeps out of a source. Each row decides by its own identity, whatever the others are."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from tabularmark_core import keyed
from tabularmark_core.arrays import Blocks, Floats, Ints, row_hashes
from tabularmark_core.marking.pool import Pool
from tabularmark_core.marking.survey import Batch


@dataclass(frozen=True, repr=False)
class Gathered:
    rows: Floats  # distinct, in the order in which they first stand in the source
    identities: Blocks
    places: Ints  # every place where one stands ...
    place_rows: Ints  # ... and which
    clash: bool  # different rows share a row id

    @property
    def first_places(self) -> Ints:
        return self.places[np.unique(self.place_rows, return_index=True)[1]]


def gather(batches: Iterable[Batch], horizon: float, previous: Pool | None) -> Gathered:
    """The rows that rank under `horizon`, and any others that were key rows in the `previous` release."""
    earlier = np.empty(0, np.uint64)
    if previous:
        earlier = previous.identities[(previous.ranks > horizon) & (previous.cell_counts > 0), 0]
    columns, identities, places, known = [], [], [], pa.array(earlier)
    for batch in batches:
        wanted = keyed.fraction(batch.identities) <= horizon
        at = np.flatnonzero(wanted | np.asarray(pc.is_in(batch.identities[:, 0], known)))
        columns.append(batch.rows.T.take(at, axis=1))
        identities.append(batch.identities[at])
        places.append(batch.places[at])
    rows, everyone = np.concatenate(columns, axis=1).T, np.concatenate(identities)
    del columns
    _, first, group = np.unique(everyone[:, 0], return_index=True, return_inverse=True)
    repeats, distinct = np.flatnonzero(first[group] != np.arange(len(rows))), np.sort(first)
    clash = bool((row_hashes(rows[repeats]) != row_hashes(rows[first[group[repeats]]])).any())
    rows = rows.T.take(distinct, axis=1).T if len(repeats) else rows
    return Gathered(rows, everyone[distinct], np.concatenate(places), np.searchsorted(distinct, first)[group], clash)
