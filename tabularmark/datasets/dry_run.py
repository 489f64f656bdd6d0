"""A source profiled under a throw-away key, to see what its releases would be like without reading any secret."""

from dataclasses import dataclass, replace
from pathlib import Path

import pyarrow as pa

from tabularmark.folder import Dataset, WorkspaceFolder
from tabularmark.sources import Given, open_source, snapshot_source
from tabularmark.storage.snapshot import Snapshot
from tabularmark_core.codebook.codebook import Codebook
from tabularmark_core.constraints.learning import is_restated, learn_rules
from tabularmark_core.constraints.plan import Plan
from tabularmark_core.embedding.decoys.screening import Decoys, ScreenedDecoys
from tabularmark_core.embedding.echoes import NO_ECHOES, Echoes
from tabularmark_core.embedding.selection import Selector
from tabularmark_core.embedding.suite import Suite
from tabularmark_core.entropy import new_secret
from tabularmark_core.errors import TabularMarkError
from tabularmark_core.profiling.profile import Profile, profile_source
from tabularmark_core.running.runner import Runner
from tabularmark_core.tables.source import Source
from tabularmark_core.tables.view import ColumnView


@dataclass(frozen=True, repr=False)
class DryRun:
    source: Source
    plan: Plan
    key: bytes
    profile: Profile
    snapshot: Snapshot | None = None

    @classmethod
    def of(cls, source: Source, plan: Plan, may_be_empty: bool = False) -> "DryRun":
        plan, key = plan.in_terms_of(source.names, source.name), new_secret("trial")
        profile = profile_source(source, key, plan)
        if not profile.rows and not may_be_empty:
            raise TabularMarkError(f"{source.name} has no rows. Use a table with typical data.")
        return cls(source, plan, key, profile)

    def screened(self, supplied: pa.Table) -> ScreenedDecoys:
        return ScreenedDecoys(supplied, self.source, self.profile, self.key)

    def selected(self, decoys: Decoys | None, suite: Suite | None = None, echoes: Echoes = NO_ECHOES) -> Codebook:
        return Selector(self.source, self.profile, self.plan, self.key, suite, needs_marks=False).select(
            decoys, echoes=echoes
        )

    def with_learnt_rules(self) -> "DryRun":
        """The plan's own rules, and those that the sample shows and all the rows confirm."""
        given, sample = list(self.plan.rules or ()), self.profile.rule_sample(self.source.opening)
        found = [rule for rule in learn_rules(sample) if not is_restated(rule, given)]
        profile = (
            profile_source(self.source, self.key, replace(self.plan, rules=given + found)) if found else self.profile
        )
        rules = given + [rule for rule in found if profile.tallies[rule].confirms(rule)]
        profile = replace(profile, tallies={rule: profile.tallies[rule] for rule in rules})
        return replace(self, plan=replace(self.plan, rules=rules), profile=profile)


def dry_run(
    workspace: WorkspaceFolder, dataset: Dataset, table: Given | None, plan: Plan, scratch: Path, view: ColumnView
) -> DryRun:
    taken = snapshot_source(workspace, dataset, table, runner := Runner(scratch))
    tried = DryRun.of(open_source(taken, runner, dataset.settings.read.options(), view), plan)
    return replace(tried, snapshot=taken)
