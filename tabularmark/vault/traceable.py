"""The vault as tracing wants it: its datasets, and apart from those their buyers."""

from collections import defaultdict
from functools import cache, partial

import sqlalchemy as sa

from tabularmark.vault import Vault
from tabularmark.vault.releases import HAS_KEPT_ROWS
from tabularmark.vault.schema import buyers, copies, releases
from tabularmark_core.codebook.history import ReleasedDataset
from tabularmark_core.tracing.score import BuyersOf, DatasetBuyers


def _buyers_of(vault: Vault, as_of: float, dataset: str) -> DatasetBuyers:
    was_given = sa.select(copies).join(releases).where(releases.c.dataset == dataset, copies.c.buyer == buyers.c.name)
    return DatasetBuyers(
        codewords=vault.buyers.codewords(was_given.exists(), buyers.c.added <= as_of),
        grants=vault.grants.used(dataset),
        void_marks=vault.overlaps.void_marks(dataset),
        delivered_to=lambda buyer: {
            own.release for own in vault.copies.all(buyer=buyer, dataset=dataset) if own.delivered
        },
    )


def datasets_and_buyers(vault: Vault) -> tuple[list[ReleasedDataset], BuyersOf]:
    """The correction counts every buyer in the vault, so any that are added from now on are not scored."""
    names, codebooks = defaultdict(list), vault.codebooks
    with vault.database.read() as connection:
        query = sa.select(*releases.c["dataset", "name"]).where(HAS_KEPT_ROWS).order_by(releases.c.number)
        for row in connection.execute(query):
            names[row.dataset].append(row.name)
        count, as_of = connection.execute(sa.select(sa.func.count(), sa.func.max(buyers.c.added))).one()
    datasets = [
        ReleasedDataset(dataset, own, count, partial(codebooks.history, own), partial(codebooks.some_rows, own[-1]))
        for dataset, own in sorted(names.items())
    ]
    return datasets, cache(partial(_buyers_of, vault, as_of or 0))
