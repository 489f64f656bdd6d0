"""A source surveyed under a throw-away key, to see what its releases would be like without reading any secret."""

from dataclasses import dataclass
from pathlib import Path

from tabularmark.folder import Dataset, WorkspaceFolder
from tabularmark.publishing.sources import Given, open_source, take_source
from tabularmark_core import keyed
from tabularmark_core.errors import TabularMarkError
from tabularmark_core.marking.plan import Plan
from tabularmark_core.marking.survey import Survey, survey
from tabularmark_core.tables.source import Source


@dataclass(frozen=True, repr=False)
class Rehearsal:
    source: Source
    plan: Plan
    key: bytes
    surveyed: Survey

    @classmethod
    def of(cls, source: Source, plan: Plan) -> "Rehearsal":
        plan, key = plan.in_terms_of(source.names, source.name), keyed.new_secret()
        surveyed = survey(source, key, plan)
        if not surveyed.rows:
            raise TabularMarkError(f"{source.name} has no rows. Use a table with typical data.")
        return cls(source, plan, key, surveyed)


def rehearse(workspace: WorkspaceFolder, dataset: Dataset, table: Given | None, plan: Plan, scratch: Path) -> Rehearsal:
    taken = take_source(workspace, dataset, table, scratch)
    return Rehearsal.of(open_source(taken, scratch, dataset.settings.read.options()), plan)
