"""Gives a profiled source the form of a suspect, without reading all of it again."""

from collections.abc import Iterator, Sequence
from functools import cache, partial

import numpy as np
import pyarrow as pa

from tabularmark_core.arrays import Floats
from tabularmark_core.profiling.profile import Profile
from tabularmark_core.tables.cells.caseless import Caseless, without_case
from tabularmark_core.tables.cells.encoder import MOST_LABELS, encoded_batches, short_texts
from tabularmark_core.tables.cells.grid import Grid
from tabularmark_core.tables.cells.values import Reading, as_text
from tabularmark_core.tables.decode import Suspect
from tabularmark_core.tables.source import Piece, Source
from tabularmark_core.tables.spread import SpreadGrid
from tabularmark_core.tables.suspect_formats.tokens import TokenTable, is_compound, tokens_of_cells

LOOKING_UP = "Looking the source up"


def _chunks(readings: Sequence[Reading], caseless: bool, piece: Piece) -> Iterator[tuple[int, Floats]]:
    first = 0
    for _, _, cells in encoded_batches(Caseless(piece) if caseless else piece, readings):
        yield first, cells
        first += len(cells)


def _sample_as_written(source: Source, profile: Profile) -> pa.Table:
    places = profile.positions[np.unique(profile.position_rows, return_index=True)[1]]
    return source.take(places, profile.part_rows)


def as_grid(source: Source, profile: Profile, caseless: bool = False) -> Grid:
    readings, sample = [kind.reading for kind in profile.types], profile.sample
    if caseless:
        sample = without_case(_sample_as_written(source, profile), readings)
    other = None if caseless else cache(partial(as_grid, source, profile, caseless=True))
    if len(profile.positions) == profile.rows:
        return Grid(profile.names, profile.rows, Grid.of(profile.names, sample[profile.position_rows]).pieces, other)
    return SpreadGrid(
        profile.names,
        profile.rows,
        (),
        other,
        stage=LOOKING_UP,
        holders=source.pieces,
        chunks_of=partial(_chunks, readings, caseless),
        firsts=[span.start for span in source.spans(profile.part_rows)],
        sample=sample,
    )


def _as_tokens(source: Source, profile: Profile) -> Suspect | None:
    """Returns the sample with its compound cells taken apart; None if it has none."""
    if not any(is_compound(pa.chunked_array([as_text(column)])) for column in source.opening[:100].columns):
        return None
    written = dict(zip(profile.names, map(as_text, _sample_as_written(source, profile).columns), strict=True))
    grids = []
    for tokens in tokens_of_cells(TokenTable(written, decimal=source.decimal)):
        grids += [Grid.of(tokens.names, cells) for _, _, cells in encoded_batches(tokens)]
    return Suspect(grids)


def as_suspect(source: Source, profile: Profile) -> Suspect:
    first_rows = source.opening[: min(len(profile.head), MOST_LABELS)]
    texts = short_texts(first_rows, profile.head[: first_rows.num_rows])
    return Suspect([as_grid(source, profile)], texts=texts, as_tokens=cache(partial(_as_tokens, source, profile)))
