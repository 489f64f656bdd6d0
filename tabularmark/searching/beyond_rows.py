"""Gives tracing what it takes for suspects that hold none of our rows."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache
from pathlib import Path

from tabularmark.folder import WorkspaceFolder
from tabularmark.searching.originals import Originals
from tabularmark.sources import Given
from tabularmark_core.codebook.history import ReleasedDataset
from tabularmark_core.errors import TabularMarkError, suggestion
from tabularmark_core.granting.grant import Condition, Grant
from tabularmark_core.tables.base import tidy_name
from tabularmark_core.tracing.search import BeyondRows
from tabularmark_core.tracing.summaries.groupings import Hints
from tabularmark_core.tracing.summaries.search import Unmarked
from tabularmark_core.tracing.summaries.unmarked import MOST_CELLS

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
