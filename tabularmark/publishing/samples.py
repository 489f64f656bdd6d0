"""What a release does for prospects: it keeps their pools, and draws their samples.

A prospect who becomes a buyer has the true values of their sample. So their copies have no mark in those rows.
"""

from collections.abc import Collection, Iterable, Iterator, Mapping
from dataclasses import replace

import numpy as np

from tabularmark.publishing.context import ONLY_TABLE, Committed, ReleaseContext
from tabularmark.settings import of_product
from tabularmark.vault import Vault
from tabularmark.vault.releases import ReleaseRecord
from tabularmark_core.arrays import Bools, Hashes, Ints
from tabularmark_core.codebook.marks import MarkKind
from tabularmark_core.codebook.tardos import marks_to_name_a_buyer
from tabularmark_core.embedding.encoder import Encoder
from tabularmark_core.embedding.samples import Pools, draw
from tabularmark_core.errors import TabularMarkError
from tabularmark_core.granting.grant import Grant
from tabularmark_core.granting.rows import rows_meeting
from tabularmark_core.products.grants import ProductGrants, of_table
from tabularmark_core.profiling.profile import Profile

_MANY_LEFT_OUT = 0.1  # of a buyer's marks. The default density has about as many to spare


def lacks_a_pool(vault: Vault, release: ReleaseRecord, grants: Iterable[Grant]) -> bool:
    """Says whether any of these grants is a sample whose pool the release does not keep."""
    for sample in {replace(grant.sample, prospect="") for grant in grants if grant.sample}:
        name = of_product(release.name, sample.table) if sample.table else release.name
        if sample.table and of_product(release.dataset, sample.table) not in vault.releases.table_names(
            release.dataset
        ):
            continue
        codebook = vault.codebooks.read(name)
        pool = codebook.metadata.pools.get(sample.pool)
        if codebook.rows and not (pool and pool["is_kept"]):
            return True
    return False


def _rows_to_draw_from(context: ReleaseContext, profiles: Mapping[str, Profile], grant: Grant) -> int:
    """Counts the rows that meet a sample's conditions. If those cannot be evaluated, its delivery will say why."""
    assert grant.sample is not None
    name = grant.sample.table
    if not grant.conditions:
        return profiles[name].rows
    if context.is_product:
        granted = ProductGrants(context.product(profiles), [grant])
        return 0 if granted.refused else int(granted.meeting(name, grant).sum())
    try:
        return int(rows_meeting(grant, context.tables[name].source, profiles[name].types).sum())
    except TabularMarkError:
        return 0


def pools_of(context: ReleaseContext, profiles: Mapping[str, Profile], name: str) -> Pools:
    """Returns the pools of one table. A new one is sized for today's rows, and keeps its share and bias for good."""
    last = context.workspace.vault.codebooks.last_metadata(context.tables[name].dataset.name)
    grants = {
        grant.sample.pool: grant for grant in context.grants.values() if grant.sample and grant.sample.table == name
    }
    table_rows = {pool: _rows_to_draw_from(context, profiles, grant) for pool, grant in grants.items()}
    on_table = [grant if name == ONLY_TABLE else of_table(grant, name, context.relations) for grant in grants.values()]
    return Pools.of(on_table, table_rows, last)


def earlier_samples(context: ReleaseContext, buyers: Collection[str]) -> dict[str, list[Grant]]:
    """Returns the samples that each of these buyers has had, if they now get marked copies.

    A condition on a column that has gone since is left out, which can only add rows.
    """
    columns = {
        f"{name}.{column}" if name else column for name, table in context.tables.items() for column in table.all_names
    }
    samples = {}
    for buyer, grants in context.workspace.vault.grants.used(context.dataset.name).items():
        if buyer in buyers and not context.grants[buyer].sample:
            samples[buyer] = [
                Grant(tuple(test for test in grant.conditions if test.column in columns), sample=grant.sample)
                for grant in grants
                if grant.sample and grant.sample.table in context.tables
            ]
    return samples


def drawn_rows(committed: Committed, grants: Iterable[Grant]) -> dict[Grant, Ints]:
    """Returns the rows of each of these grants that is a sample, by their places in the table that it samples."""
    context = committed.context
    samples = {grant: grant.sample for grant in grants if grant.sample}
    drawn = {grant: np.empty(0, np.int64) for grant in samples}
    codebooks = context.workspace.vault.codebooks
    for name in {sample.table for sample in samples.values()}.intersection(context.tables):
        table = context.tables[name]
        release = committed.tables[name]
        metadata = codebooks.read(release.name).metadata
        # An earlier source may have come back, whose release knows nothing of later pools.
        metadata = replace(metadata, pools=codebooks.pools(table.dataset.name) | metadata.pools)
        prospects = {
            grant: context.codewords[sample.prospect]
            for grant, sample in samples.items()
            if sample.table == name and sample.pool in metadata.pools
        }
        drawn |= draw(table.source, release.details.types, table.key, metadata, prospects)
    return drawn


def require_marks_besides(left_out: Hashes, encoders: Iterable[Encoder], buyer: str, buyers: int) -> Iterator[str]:
    """Raises if too few marks are left to trace a buyer, without those in their sample. Warns if many are gone."""
    words = []
    biases = []
    for encoder in encoders:
        for marks in encoder.marks:
            own_marks = marks[marks.kinds != MarkKind.ECHO]
            words.append(own_marks.ids[:, 0])
            biases.append(own_marks.biases)
    distinct, first = np.unique(np.concatenate(words), return_index=True)
    is_left: Bools = ~np.isin(distinct, left_out)
    share_gone = 1 - is_left.mean() if len(distinct) else 0
    if share_gone <= _MANY_LEFT_OUT:
        return
    gone = f"{buyer} has the true values of their sample, so their copy lacks the {share_gone:.0%} of the marks in it."
    # A mark that the seed gives and the copy lacks speaks for its buyer, so each that is left tells less too.
    if is_left.sum() * (1 - share_gone) < marks_to_name_a_buyer(np.concatenate(biases)[first], buyers):
        raise TabularMarkError(f"{gone} The rest could not name them. Mark more columns, or withhold rows.")
    yield f"{gone} It takes a larger leak to name them."
