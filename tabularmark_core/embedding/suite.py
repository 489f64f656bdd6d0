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

SuiteCheck = Callable[[Edits], Bools]  # says which of these edits, each by itself, would break the suite


class Suite(Protocol):
    """The publisher's expectations, as far as selection needs them."""

    @property
    def columns(self) -> Collection[str]:
        """Returns the columns that `forbids` reads."""

    @property
    def unique(self) -> Sequence[int]:
        """Returns the marked columns in which no value may come twice."""

    def forbids(self, edits: Edits, rows: pa.Table) -> Bools:
        """Says for each edit whether it breaks an expectation. `rows` has each edit's row, as it is in the source."""


def breaks_suite(marks: MarkTable, check: SuiteCheck | None) -> Bools:
    """Says for each effect whether it breaks the suite. Without a suite, none does."""
    return check(marks.edits) if check and len(marks) else np.zeros(len(marks), bool)


def check_among(suite: Suite, profile: Profile, sampled: SampledRows) -> SuiteCheck:
    """Returns a check of edits to the sampled rows. Of a unique column it knows their values and the profile's."""

    def check(edits: Edits) -> Bools:
        rows = None if sampled.texts is None else sampled.texts.take(edits.rows)
        return _breaking_edits(suite, edits, rows, [profile.sample, sampled.rows])

    return check


def check_in_sample(suite: Suite, profile: Profile, source: Source) -> SuiteCheck:
    """Returns a check of edits to the rows of the profile's sample. Of a unique column it knows every value."""
    first_places: Ints = profile.positions[np.unique(profile.position_rows, return_index=True)[1]]

    def check(edits: Edits) -> Bools:
        rows = source.take(first_places[edits.rows], profile.part_rows, suite.columns) if suite.columns else None
        breaks = _breaking_edits(suite, edits, rows, [profile.sample])
        for column in suite.unique:
            in_column = edits.columns == column
            breaks[in_column] |= are_in_source(edits.numbers[in_column], column, profile, source)
        return breaks

    return check


def _breaking_edits(suite: Suite, edits: Edits, rows: pa.Table | None, known_rows: Sequence[Floats]) -> Bools:
    """Says for each edit whether the suite forbids it, or it repeats a known or an edited value in a unique column."""
    breaks = np.zeros(len(edits), bool) if rows is None else suite.forbids(edits, rows)
    for column in suite.unique:
        in_column = edits.columns == column
        values = np.where(in_column, edits.numbers, np.nan)
        is_taken = np.isin(values, np.concatenate([cells[:, column] for cells in known_rows]))
        breaks |= (comes_again(values) | is_taken) & in_column
    return breaks


def comes_again(values: Floats) -> Bools:
    """Says for each value whether an equal one stands before it."""
    return ~np.isin(np.arange(len(values)), np.unique(values, return_index=True)[1])


def are_in_source(values: Floats, column: int, profile: Profile, source: Source) -> Bools:
    """Says for each value whether the column has it. It reads the source, unless the sample has every row."""
    if len(profile.positions) == profile.rows:
        return np.isin(values, profile.sample[:, column])
    work = partial(_are_in_piece, values, column, profile.types[column].reading)
    return reduce(np.logical_or, source.pieces.each("Keeping marked values unique", work))


def _are_in_piece(values: Floats, column: int, reading: Reading, piece: Piece) -> Bools:
    found = np.zeros(len(values), bool)
    for batch in piece.batches():
        found |= np.isin(values, encode_column(batch.column(column), reading))
    return found
