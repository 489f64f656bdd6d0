"""Samples: a few true rows for a prospect, whom the choice of those rows names.

A pool of rows is drawn without any seed, fifty times as large as a sample. Each row in it is a mark with the bias 1/50,
which puts that row into the copies that carry it. So each leaked row tells 5.6 bits of its prospect. The codebook keeps
the pool. Which rows are in it owes nothing to their rank, so a sample does not show which are key rows.
"""

import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial

import numpy as np

from tabularmark_core.arrays import Bits, Blocks, Bools, Ints
from tabularmark_core.codebook.codeword import Codeword
from tabularmark_core.codebook.pools import in_pool, sample_ids
from tabularmark_core.codebook.segments import Metadata, Pool
from tabularmark_core.codebook.tardos import nats_to_accuse, tests_among
from tabularmark_core.constraints.plan import Plan
from tabularmark_core.errors import TabularMarkError
from tabularmark_core.granting.grant import Condition, Grant, may_meet
from tabularmark_core.profiling.sample import Batch, Identifier
from tabularmark_core.tables.cells.typed import ColumnType
from tabularmark_core.tables.source import Piece, Source

SAMPLES_IN_A_POOL = 50
_LARGEST_BIAS = 0.5  # a sample of more than this share of the rows is no sample, and says too little of its prospect


def pool_for(sample_rows: int, table_rows: int) -> Pool:
    """Returns the pool for samples of a table. It is empty if the table is too small to give any.

    For 1,000 of 100,000 rows, it is half of them, with the bias 1/50. For 1,000 of 10,000 it is all, with the bias 0.1.
    """
    if sample_rows > _LARGEST_BIAS * table_rows:
        return Pool(share=0.0, bias=_LARGEST_BIAS, is_kept=True)
    bias = max(1 / SAMPLES_IN_A_POOL, sample_rows / table_rows)
    return Pool(share=min(sample_rows / bias / table_rows, 1.0), bias=bias, is_kept=True)


def require_rows(pool: Pool, grant: Grant) -> None:
    if not pool["share"]:
        raise TabularMarkError(
            f"Too few rows meet the grant of {grant}: a sample may be half of them at most. Ask for fewer."
        )


def smallest_leak(pool: Pool, buyers: int) -> int:
    """Returns how many rows of a sample name its prospect: 5 among 20 buyers at the bias 1/50, and 9 at 0.1."""
    return math.ceil(nats_to_accuse(tests_among(buyers)) / -math.log(pool["bias"]))


@dataclass(frozen=True, repr=False)
class Pools:
    """The pools of one table in one release."""

    by_name: Mapping[str, Pool] = field(default_factory=dict)  # all that it ever had, as their rows must not change
    conditions: Mapping[str, Sequence[Condition]] = field(default_factory=dict)  # of those that are kept

    @classmethod
    def of(cls, grants: Iterable[Grant], table_rows: Mapping[str, int], last: Metadata | None) -> "Pools":
        """Returns the pools for these grants on one table. `table_rows` has the rows that a new one is drawn from."""
        by_name = {
            name: Pool(share=pool["share"], bias=pool["bias"], is_kept=False) for name, pool in drawn_from(last).items()
        }
        conditions = {}
        for grant in grants:
            assert grant.sample is not None
            name = grant.sample.pool
            if name in by_name:
                by_name[name]["is_kept"] = True
            else:
                by_name[name] = pool_for(grant.sample.rows, table_rows[name])
            conditions[name] = grant.conditions
        return cls(by_name, conditions)

    def picks(self, names: Sequence[str], batch: Batch) -> Bools:
        """Says for each row of a batch whether it is in a pool that is kept."""
        picked = np.zeros(len(batch.rows), bool)
        for name, conditions in self.conditions.items():
            picked |= in_pool(batch.identities, self.by_name[name]["share"]) & may_meet(conditions, names, batch.rows)
        return picked


def drawn_from(release: Metadata | None) -> dict[str, Pool]:
    """Returns the pools of a release and of all before it, but for empty ones."""
    return {name: pool for name, pool in release.pools.items() if pool["share"]} if release else {}


NO_POOLS = Pools()


def _pool_in_piece(identifier: Identifier, share: float, piece: Piece, span: range) -> tuple[Ints, Blocks]:
    places = [np.empty(0, np.int64)]
    identities = [np.empty((0, 2), np.uint64)]
    for batch in identifier.batches(piece, span.start):
        is_in_pool = in_pool(batch.identities, share)
        places.append(batch.places[is_in_pool])
        identities.append(batch.identities[is_in_pool])
    return np.concatenate(places), np.concatenate(identities)


def draw(
    source: Source, types: Sequence[ColumnType], key: bytes, metadata: Metadata, prospects: Mapping[Grant, Codeword]
) -> dict[Grant, Ints]:
    """Returns the places in the source of each prospect's rows, before their grant's conditions. No job sees a seed."""
    pools = {grant: metadata.pools[grant.sample.pool] for grant in prospects if grant.sample}
    if not pools:
        return {}
    plan = Plan({}, row_id=metadata.id_columns, known_by=tuple(metadata.known_by), naming=metadata.naming)
    identifier = Identifier(key, source.names, [kind.reading for kind in types], plan)
    work = partial(_pool_in_piece, identifier, max(pool["share"] for pool in pools.values()))
    spans = [(span,) for span in source.spans(metadata.part_rows)]
    drawn: dict[Grant, list[Ints]] = {grant: [] for grant in pools}
    for places, identities in source.pieces.each("Drawing samples", work, spans):
        ids = sample_ids(identities)
        for grant, pool in pools.items():
            is_carried = prospects[grant].carries(ids, np.full(len(ids), pool["bias"]))
            drawn[grant].append(places[is_carried & in_pool(identities, pool["share"])])
    return {grant: np.concatenate(places) for grant, places in drawn.items()}


def as_limits(drawn: Mapping[Grant, Ints], spans: Iterable[range]) -> Iterator[dict[Grant, Bits]]:
    """Yields, for each piece of the source, which of its rows were drawn for each grant."""
    for span in spans:
        limits = {}
        for grant, places in drawn.items():
            in_span = places[(places >= span.start) & (places < span.stop)] - span.start
            limits[grant] = Bits.of(np.bincount(in_span, minlength=len(span)) > 0)
        yield limits
