"""Keeps out of the codebook any mark that would break the publisher's suite by itself."""

from collections.abc import Collection, Sequence
from functools import partial, reduce
from typing import Protocol

import numpy as np
import pyarrow as pa

from tabularmark_core.arrays import Bools, Floats, Ints
from tabularmark_core.embedding.offers import Veto
from tabularmark_core.embedding.sampling import SampledRows
from tabularmark_core.profiling.profile import Profile
from tabularmark_core.tables.base import Edits
from tabularmark_core.tables.cells.encoder import encode_column
from tabularmark_core.tables.cells.values import Reading
from tabularmark_core.tables.source import Piece, Source


class Suite(Protocol):
    @property
    def columns(self) -> Collection[str]:
        """Those that `forbids` reads."""

    @property
    def unique(self) -> Sequence[int]:
        """The marked columns in which no value may come twice."""

    def forbids(self, edits: Edits, rows: pa.Table) -> Bools:
        """`rows` has a row for each edit, as it is in the source."""


def comes_again(values: Floats) -> Bools:
    return ~np.isin(np.arange(len(values)), np.unique(values, return_index=True)[1])


def _vetoed(suite: Suite, edits: Edits, rows: pa.Table | None, known: Sequence[Floats]) -> Bools:
    vetoed = np.zeros(len(edits), bool) if rows is None else suite.forbids(edits, rows)
    for column in suite.unique:
        values = np.where(edits.columns == column, edits.numbers, np.nan)
        is_taken = np.isin(values, np.concatenate([cells[:, column] for cells in known]))
        vetoed |= (comes_again(values) | is_taken) & (edits.columns == column)
    return vetoed


def veto_among(suite: Suite, profile: Profile, found: SampledRows) -> Veto:
    """On edits to the sampled rows. Of a unique column's values it knows theirs and the sample's."""

    def veto(edits: Edits) -> Bools:
        rows = None if found.texts is None else found.texts.take(edits.rows)
        return _vetoed(suite, edits, rows, [profile.sample, found.rows])

    return veto


def veto_in_sample(suite: Suite, profile: Profile, source: Source) -> Veto:
    """On edits to the sample's rows."""
    places: Ints = profile.positions[np.unique(profile.position_rows, return_index=True)[1]]

    def veto(edits: Edits) -> Bools:
        rows = source.take(places[edits.rows], profile.part_rows, suite.columns) if suite.columns else None
        vetoed = _vetoed(suite, edits, rows, [profile.sample])
        for column in suite.unique:
            own = edits.columns == column
            vetoed[own] |= are_in_source(edits.numbers[own], column, profile, source)
        return vetoed

    return veto


def _are_in(values: Floats, column: int, reading: Reading, piece: Piece) -> Bools:
    found = np.zeros(len(values), bool)
    for batch in piece.batches():
        found |= np.isin(values, encode_column(batch.column(column), reading))
    return found


def are_in_source(values: Floats, column: int, profile: Profile, source: Source) -> Bools:
    if len(profile.positions) == profile.rows:
        return np.isin(values, profile.sample[:, column])
    work = partial(_are_in, values, column, profile.types[column].reading)
    return reduce(np.logical_or, source.pieces.each("Keeping marked values unique", work))
