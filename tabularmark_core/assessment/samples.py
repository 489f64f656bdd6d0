"""Tries whether a prospect's sample can be traced."""

from dataclasses import dataclass, replace

import numpy as np

from tabularmark_core import keyed
from tabularmark_core.arrays import Bools, Ints
from tabularmark_core.codebook.codeword import Codeword
from tabularmark_core.codebook.history import History
from tabularmark_core.codebook.segments import Metadata
from tabularmark_core.codebook.stored import StoredHistory
from tabularmark_core.codebook.tardos import tests_among
from tabularmark_core.embedding.samples import Pools, draw, require_rows, smallest_leak
from tabularmark_core.embedding.selection import Selector
from tabularmark_core.errors import TabularMarkError
from tabularmark_core.granting.grant import Grant
from tabularmark_core.linkage.reference import Reference
from tabularmark_core.profiling.profile import Profile
from tabularmark_core.tables.cells.encoder import encode_column
from tabularmark_core.tables.cells.grid import Grid
from tabularmark_core.tables.cells.values import infer_readings
from tabularmark_core.tables.source import Source
from tabularmark_core.tracing.finding import LOG10_THRESHOLD
from tabularmark_core.tracing.score import DatasetBuyers, score_buyers
from tabularmark_core.tracing.search import examine

_LEAKS_TRIED = (10, 30, 100, 300, 1000)  # in rows


def smallest_traced(
    source: Source, metadata: Metadata, history: History, grant: Grant, places: Ints, codeword: Codeword, buyers: int
) -> int:
    """Returns the fewest rows, of some numbers that are tried, that name a sample's prospect. It raises if none do.

    `places` are those of the sample's rows in the source.
    """
    assert grant.sample is not None
    pool = metadata.pools[grant.sample.pool]
    require_rows(pool, grant)
    needed = smallest_leak(pool, buyers)
    if len(places) < needed:
        raise TabularMarkError(f"This sample has {len(places):,} rows, and tracing takes {needed}. Ask for more.")
    names = [source.names[column] for column in grant.column_numbers(source.names)]
    texts = source.take(places[: _LEAKS_TRIED[-1]], metadata.part_rows, names).select(names)
    prospect = DatasetBuyers({"": codeword}, {"": frozenset([grant])}, sample_biases={"": pool["bias"]})
    reference = Reference(history)
    for rows in sorted({min(max(rows, needed), len(places)) for rows in _LEAKS_TRIED}):
        leak = texts.slice(0, rows)
        cells = np.column_stack(list(map(encode_column, leak.columns, infer_readings(leak, source.decimal))))
        if examined := examine(reference, Grid.of(names, cells)):
            (score,) = score_buyers(
                examined.evidence, prospect, examined.kept, tests_among(buyers), examined.found_rows
            )
            if score.log10_p < LOG10_THRESHOLD:
                return rows
    raise TabularMarkError(
        "This sample was tried, and could not be traced to its prospect. Grant more columns, best one that tells rows "
        "apart, such as an id."
    )


@dataclass(frozen=True)
class TriedSample:
    """What a sample of a table comes to, under throw-away secrets."""

    rows: int
    smallest_leak: int


def try_sample(source: Source, profile: Profile, key: bytes, grant: Grant, meeting: Bools, buyers: int) -> TriedSample:
    """Draws a sample from the rows that are `meeting` its grant's conditions, and raises unless it traces."""
    assert grant.sample is not None
    pools = Pools.of([grant], {grant.sample.pool: int(meeting.sum())}, None)
    plan = replace(profile.plan, limits={}, follow=(), withhold=0, plant=False)
    codebook = Selector(source, profile, plan, key, needs_marks=False, pools=pools).select()
    codeword = Codeword(keyed.derive(key, "trial seed"))
    places = draw(source, profile.types, key, codebook.metadata, {grant: codeword})[grant]
    places = places[meeting[places]]
    history = StoredHistory.of([codebook]).history()
    rows = min(grant.sample.rows, int(meeting.sum()))
    return TriedSample(rows, smallest_traced(source, codebook.metadata, history, grant, places, codeword, buyers))
