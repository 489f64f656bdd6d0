"""The vault as tracing wants it: its datasets, and apart from those their buyers."""

from collections import defaultdict
from dataclasses import replace
from functools import cache, partial

import sqlalchemy as sa

from tabularmark.folder import WorkspaceFolder
from tabularmark.searching.void_marks import suspended_datasets, void_marks
from tabularmark.settings import product_of
from tabularmark.vault.releases import HAS_KEPT_ROWS
from tabularmark.vault.schema import buyers, copies, releases
from tabularmark_core.codebook.history import ReleasedDataset
from tabularmark_core.tracing.score import BuyersOf, DatasetBuyers


def _buyers_of(workspace: WorkspaceFolder, as_of: float, dataset: str) -> DatasetBuyers:
    vault = workspace.vault
    was_given = sa.select(copies).join(releases).where(releases.c.dataset == dataset, copies.c.buyer == buyers.c.name)
    return DatasetBuyers(
        codewords=vault.buyers.codewords(was_given.exists(), buyers.c.added <= as_of),
        grants=vault.grants.used(dataset),
        void_marks=void_marks(workspace, dataset),
        delivered_to=lambda buyer: {
            own.release for own in vault.copies.all(buyer=buyer, dataset=dataset) if own.delivered
        },
    )


def datasets_and_buyers(workspace: WorkspaceFolder) -> tuple[list[ReleasedDataset], BuyersOf]:
    """The correction counts every buyer in the vault, so any that are added from now on are not scored."""
    names, codebooks = defaultdict(list), workspace.vault.codebooks
    with workspace.vault.database.read() as connection:
        query = sa.select(*releases.c["dataset", "name"]).where(HAS_KEPT_ROWS).order_by(releases.c.number)
        for row in connection.execute(query):
            names[row.dataset].append(row.name)
        count, as_of = connection.execute(sa.select(sa.func.count(), sa.func.max(buyers.c.added))).one()
    datasets = [
        ReleasedDataset(dataset, own, count, partial(codebooks.history, own), partial(codebooks.some_rows, own[-1]))
        for dataset, own in sorted(names.items())
    ]
    return datasets, cache(partial(_buyers_of, workspace, as_of or 0))


def without_suspended(workspace: WorkspaceFolder, buyers_of: BuyersOf) -> BuyersOf:
    """Returns the buyers who may be accused: none of a dataset whose marks are suspended."""
    suspended = suspended_datasets(workspace)

    def accusable(dataset: str) -> DatasetBuyers:
        if reason := suspended.get(product_of(dataset)):
            return replace(buyers_of(dataset), codewords={}, why_nobody=reason)
        return buyers_of(dataset)

    return accusable
