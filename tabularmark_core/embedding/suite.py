"""Keeps out of the codebook any mark that would break the publisher's suite by itself."""

from collections.abc import Callable, Collection, Sequence
from functools import partial, reduce
from typing import Protocol

import numpy as np
import pyarrow as pa

from tabularmark_core.arrays import Bools, Floats, Ints
from tabularmark_core.codebook.marks import MarkTable
from tabularmark_core.embedding.sampling import SampledRows
from tabularmark_core.profiling.profile import Profile
from tabularmark_core.tables.base import Edits
from tabularmark_core.tables.cells.encoder import encode_column
from tabularmark_core.tables.cells.values import Reading
from tabularmark_core.tables.source import Piece, Source

SuiteCheck = Callable[[Edits], Bools]  # which of these edits, each by itself, would break the suite


class Suite(Protocol):
    @property
    def columns(self) -> Collection[str]:
        """Those that `forbids` reads."""

    @property
    def unique(self) -> Sequence[int]:
        """The marked columns in which no value may come twice."""

    def forbids(self, edits: Edits, rows: pa.Table) -> Bools:
        """`rows` has a row for each edit, as it is in the source."""


def breaks_suite(marks: MarkTable, check: SuiteCheck | None) -> Bools:
    return check(marks.edits) if check and len(marks) else np.zeros(len(marks), bool)


def comes_again(values: Floats) -> Bools:
    return ~np.isin(np.arange(len(values)), np.unique(values, return_index=True)[1])


def _breaking(suite: Suite, edits: Edits, rows: pa.Table | None, known: Sequence[Floats]) -> Bools:
    breaks = np.zeros(len(edits), bool) if rows is None else suite.forbids(edits, rows)
    for column in suite.unique:
        values = np.where(edits.columns == column, edits.numbers, np.nan)
        is_taken = np.isin(values, np.concatenate([cells[:, column] for cells in known]))
        breaks |= (comes_again(values) | is_taken) & (edits.columns == column)
    return breaks


def check_among(suite: Suite, profile: Profile, found: SampledRows) -> SuiteCheck:
    """On edits to the sampled rows. Of a unique column's values it knows theirs and the sample's."""

    def check(edits: Edits) -> Bools:
        rows = None if found.texts is None else found.texts.take(edits.rows)
        return _breaking(suite, edits, rows, [profile.sample, found.rows])

    return check


def check_in_sample(suite: Suite, profile: Profile, source: Source) -> SuiteCheck:
    """On edits to the sample's rows."""
    places: Ints = profile.positions[np.unique(profile.position_rows, return_index=True)[1]]

    def check(edits: Edits) -> Bools:
        rows = source.take(places[edits.rows], profile.part_rows, suite.columns) if suite.columns else None
        breaks = _breaking(suite, edits, rows, [profile.sample])
        for column in suite.unique:
            own = edits.columns == column
            breaks[own] |= are_in_source(edits.numbers[own], column, profile, source)
        return breaks

    return check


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
