"""The vault as tracing wants it: its datasets, and apart from those their buyers.

Gives tracing what it takes for suspects that hold none of our rows.
"""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cache, partial
from pathlib import Path

import sqlalchemy as sa

from tabularmark.folder import WorkspaceFolder
from tabularmark.searching.originals import Originals
from tabularmark.searching.void_marks import suspended_datasets, void_marks
from tabularmark.settings import product_of
from tabularmark.sources import Given
from tabularmark.vault.releases import HAS_KEPT_ROWS
from tabularmark.vault.schema import buyers, copies, releases
from tabularmark_core.codebook.history import ReleasedDataset
from tabularmark_core.errors import TabularMarkError, suggestion
from tabularmark_core.granting.grant import Condition, Grant
from tabularmark_core.tables.base import tidy_name
from tabularmark_core.tracing.score import BuyersOf, DatasetBuyers
from tabularmark_core.tracing.search import BeyondRows
from tabularmark_core.tracing.summaries.groupings import Hints
from tabularmark_core.tracing.summaries.search import Unmarked
from tabularmark_core.tracing.summaries.unmarked import MOST_CELLS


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


_GRANTS_TRIED = 10


@dataclass(frozen=True, repr=False)
class SummaryOptions:
    """Those of `trace`."""

    source: Given | None = None
    where: Sequence[str] = ()
    by: Sequence[str] = ()

    def hints(self, datasets: Sequence[ReleasedDataset]) -> Hints:
        """Each column that they name must be one of some dataset's."""
        hints = Hints(Grant.parse(self.where, ()).conditions, tuple(map(tidy_name, self.by)))
        if wanted := [*(own.column for own in hints.where), *hints.by]:
            known = [name for dataset in datasets for name in dataset.some_rows().names]
            for name in wanted:
                if name not in known and name.partition("(")[2].removesuffix(")") not in known:
                    raise TabularMarkError(f'No dataset has a column "{name}"{suggestion(name, known)}')
        return hints


NO_OPTIONS = SummaryOptions()


def beyond_rows(
    workspace: WorkspaceFolder, datasets: Sequence[ReleasedDataset], options: SummaryOptions, scratch: Path
) -> BeyondRows:
    hints, sheets = options.hints(datasets), cache(workspace.vault.sheets.all)

    def unmarked(dataset: str) -> Unmarked:
        originals = Originals(workspace, dataset, options.source, scratch)

        def granted() -> list[tuple[Condition, ...]]:
            grants = (grant for own in workspace.vault.grants.used(dataset).values() for grant in own)
            return sorted({grant.conditions for grant in grants if grant.conditions}, key=str)[:_GRANTS_TRIED]

        def if_none() -> str:
            if originals.is_too_large:
                return f"It cannot be checked, as {dataset} has over {MOST_CELLS:,} cells."
            given = "The source that was given is none of its releases, and neither" if options.source else "Neither"
            return (
                f"Checking that takes the rows of {dataset}. {given} its own source nor a delivered copy could be read "
                "as one. Give the file that was published with --source."
            )

        return Unmarked(originals.unmarked(), if_none, granted, hints)

    return BeyondRows(lambda dataset: sheets()[dataset], unmarked)
