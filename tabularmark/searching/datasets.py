"""Gives tracing what it needs from a workspace.

That is the datasets, their buyers apart from those, and what it takes for suspects that hold none of our rows.
"""

from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cache, partial
from pathlib import Path

import numpy as np
import sqlalchemy as sa

from tabularmark.folder import WorkspaceFolder
from tabularmark.searching.originals import Originals
from tabularmark.searching.void_marks import suspended_datasets, void_marks
from tabularmark.settings import product_of
from tabularmark.sources import Given
from tabularmark.vault.releases import HAS_KEPT_ROWS
from tabularmark.vault.schema import buyers, copies, releases
from tabularmark_core.codebook.history import ReleasedDataset
from tabularmark_core.codebook.segments import Pool
from tabularmark_core.errors import TabularMarkError, suggestion
from tabularmark_core.granting.grant import Condition, Grant
from tabularmark_core.tables.base import tidy_name
from tabularmark_core.tracing.score import BuyersOf, DatasetBuyers
from tabularmark_core.tracing.search import BeyondRows
from tabularmark_core.tracing.summaries.groupings import Hints
from tabularmark_core.tracing.summaries.search import Unmarked
from tabularmark_core.tracing.summaries.unmarked import MOST_CELLS

_GRANTS_TRIED = 10  # the most grants whose conditions are tried as the filter of a summary


def pools_by_prospect(grants: Mapping[str, Iterable[Grant]], pools: Mapping[str, Pool]) -> dict[str, str]:
    """Returns the name of each prospect's pool. Of several it is that of the highest bias, whose marks include all."""
    samples = [grant.sample for used in grants.values() for grant in used if grant.sample and grant.is_drawn]
    known = sorted(
        (pools[sample.pool]["bias"], sample.pool, sample.prospect) for sample in samples if sample.pool in pools
    )
    return {prospect: pool for _, pool, prospect in known}


def _buyers_of(workspace: WorkspaceFolder, as_of: float, dataset: str) -> DatasetBuyers:
    """Returns the buyers who have a copy of the dataset on record, and had been added by the time `as_of`."""
    vault = workspace.vault

    def releases_delivered_to(buyer: str | None) -> set[str]:
        return {copy.release for copy in vault.copies.all(buyer=buyer, dataset=dataset) if copy.delivered}

    given_a_copy = sa.select(copies.c.buyer).join(releases).where(releases.c.dataset == dataset)
    corrected = np.setdiff1d(vault.corrections.marks(dataset), vault.overlaps.void_marks(dataset))
    grants = vault.grants.used(dataset)
    pools = vault.codebooks.pools(dataset) if grants else {}
    return DatasetBuyers(
        codewords=vault.buyers.codewords(buyers.c.name.in_(given_a_copy), buyers.c.added <= as_of),
        grants=grants,
        void_marks=np.setdiff1d(void_marks(workspace, dataset), corrected),
        corrected_marks=corrected,
        sample_biases={buyer: pools[name]["bias"] for buyer, name in pools_by_prospect(grants, pools).items()},
        delivered_to=releases_delivered_to,
    )


def datasets_and_buyers(workspace: WorkspaceFolder) -> tuple[list[ReleasedDataset], BuyersOf]:
    """Returns each dataset that has kept rows, and a function that gives a dataset's buyers.

    The correction for multiple tests counts every buyer in the vault, so any that are added from now on are not scored.
    """
    codebooks = workspace.vault.codebooks
    release_names = defaultdict[str, list[str]](list)  # by dataset, oldest first
    with workspace.vault.database.read() as connection:
        query = sa.select(*releases.c["dataset", "name"]).where(HAS_KEPT_ROWS).order_by(releases.c.number)
        for row in connection.execute(query):
            release_names[row.dataset].append(row.name)
        buyer_count, last_added = connection.execute(sa.select(sa.func.count(), sa.func.max(buyers.c.added))).one()
    datasets = []
    for dataset, names in sorted(release_names.items()):
        history = partial(codebooks.history, names)
        some_rows = partial(codebooks.some_rows, names[-1])
        datasets.append(ReleasedDataset(dataset, names, buyer_count, history, some_rows))
    return datasets, cache(partial(_buyers_of, workspace, last_added or 0))


def without_suspended(workspace: WorkspaceFolder, buyers_of: BuyersOf) -> BuyersOf:
    """Returns the buyers who may be accused: none of a dataset whose marks are suspended."""
    suspended = suspended_datasets(workspace)

    def accusable(dataset: str) -> DatasetBuyers:
        if reason := suspended.get(product_of(dataset)):
            return replace(buyers_of(dataset), codewords={}, why_nobody=reason)
        return buyers_of(dataset)

    return accusable


@dataclass(frozen=True, repr=False)
class SummaryOptions:
    """What the publisher can tell `trace` about a summary: the table that it is of, its filter and its grouping."""

    source: Given | None = None
    where: Sequence[str] = ()
    by: Sequence[str] = ()

    def hints(self, datasets: Sequence[ReleasedDataset]) -> Hints:
        """Returns the filter and the grouping, parsed. Each column that they name must be one of some dataset's."""
        hints = Hints(Grant.parse(self.where, ()).conditions, tuple(map(tidy_name, self.by)))
        named = [condition.column for condition in hints.where] + list(hints.by)
        if not named:
            return hints
        known = [name for dataset in datasets for name in dataset.some_rows().names]
        for name in named:
            in_brackets = name.partition("(")[2].removesuffix(")")  # the column of a grouping such as month(day)
            if name not in known and in_brackets not in known:
                raise TabularMarkError(f'No dataset has a column "{name}"{suggestion(name, known)}')
        return hints


NO_OPTIONS = SummaryOptions()


def _granted_conditions(workspace: WorkspaceFolder, dataset: str) -> list[tuple[Condition, ...]]:
    """Returns the conditions of a few of the grants under which the dataset was delivered, in a fixed order."""
    conditions: set[tuple[Condition, ...]] = set()
    for grants in workspace.vault.grants.used(dataset).values():
        conditions.update(grant.conditions for grant in grants if grant.conditions)
    return sorted(conditions, key=str)[:_GRANTS_TRIED]


def _why_unchecked(originals: Originals, dataset: str, options: SummaryOptions) -> str:
    """Says why there is no unmarked table to check a summary against, and what the publisher can do."""
    if originals.is_too_large:
        return f"It cannot be checked, as {dataset} has over {MOST_CELLS:,} cells."
    neither = "The source that was given is none of its releases, and neither" if options.source else "Neither"
    return (
        f"Checking that takes the rows of {dataset}. {neither} its own source nor a delivered copy could be read "
        "as one. Give the file that was published with --source."
    )


def beyond_rows(
    workspace: WorkspaceFolder, datasets: Sequence[ReleasedDataset], options: SummaryOptions, scratch: Path
) -> BeyondRows:
    """Returns the sheets that trace look-ups and the unmarked tables that trace summaries, to be read on demand."""
    hints = options.hints(datasets)
    sheets = cache(workspace.vault.sheets.all)

    def unmarked(dataset: str) -> Unmarked:
        originals = Originals(workspace, dataset, options.source, scratch)
        if_none = partial(_why_unchecked, originals, dataset, options)
        granted = partial(_granted_conditions, workspace, dataset)
        return Unmarked(originals.unmarked(), if_none, granted, hints)

    return BeyondRows(lambda dataset: sheets()[dataset], unmarked)
