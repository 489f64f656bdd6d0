"""A source surveyed under a throw-away key, to see what its releases would be like without reading any secret."""

from dataclasses import dataclass, replace
from pathlib import Path

import pyarrow as pa

from tabularmark.folder import Dataset, WorkspaceFolder
from tabularmark.publishing.sources import Given, open_source, take_source
from tabularmark.storage.snapshot import Snapshot
from tabularmark_core import keyed
from tabularmark_core.errors import TabularMarkError
from tabularmark_core.marking.decoys.choosing import Candidates
from tabularmark_core.marking.plan import Plan
from tabularmark_core.marking.rules.learning import is_restated, learn_rules
from tabularmark_core.marking.survey import Survey, survey
from tabularmark_core.running.runner import Runner
from tabularmark_core.tables.source import Source


@dataclass(frozen=True, repr=False)
class Rehearsal:
    source: Source
    plan: Plan
    key: bytes
    surveyed: Survey
    snapshot: Snapshot | None = None

    @classmethod
    def of(cls, source: Source, plan: Plan) -> "Rehearsal":
        plan, key = plan.in_terms_of(source.names, source.name), keyed.new_secret()
        surveyed = survey(source, key, plan)
        if not surveyed.rows:
            raise TabularMarkError(f"{source.name} has no rows. Use a table with typical data.")
        return cls(source, plan, key, surveyed)

    def candidates(self, supplied: pa.Table) -> Candidates:
        return Candidates(supplied, self.source, self.surveyed, self.key)

    def with_learnt_rules(self) -> "Rehearsal":
        """The plan's own rules, and those that the sample shows and all the rows confirm."""
        given = list(self.plan.rules or ())
        found = [rule for rule in learn_rules(self.surveyed.specimen()) if not is_restated(rule, given)]
        surveyed = survey(self.source, self.key, replace(self.plan, rules=given + found)) if found else self.surveyed
        rules = given + [rule for rule in found if surveyed.tallies[rule].confirms(rule)]
        surveyed = replace(surveyed, tallies={rule: surveyed.tallies[rule] for rule in rules})
        return replace(self, plan=replace(self.plan, rules=rules), surveyed=surveyed)


def rehearse(workspace: WorkspaceFolder, dataset: Dataset, table: Given | None, plan: Plan, scratch: Path) -> Rehearsal:
    taken = take_source(workspace, dataset, table, runner := Runner(scratch))
    tried = Rehearsal.of(open_source(taken, runner, dataset.settings.read.options()), plan)
    return replace(tried, snapshot=taken)
