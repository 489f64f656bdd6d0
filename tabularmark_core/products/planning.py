"""Settles what may change in each table, so that whatever a mark sets off in another is allowed there."""

from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial

from tabularmark_core.constraints.derived import AcrossRows, Repeated
from tabularmark_core.constraints.plan import Limit, Plan
from tabularmark_core.constraints.relations import GroupTotal, Relations, SharedValue, TableColumn
from tabularmark_core.embedding.proposing import Proposal, propose
from tabularmark_core.embedding.proposing.choice import CAN_FOLLOW
from tabularmark_core.embedding.proposing.meaning import meaning_of
from tabularmark_core.errors import TabularMarkError
from tabularmark_core.products.steps import Step, steps_from
from tabularmark_core.products.table import RelatedTable

_FEWEST_ROWS = 50  # a smaller table has room for a handful of marks, and its readers know its values by heart


@dataclass(frozen=True, repr=False)
class ProductPlan:
    """What may change in each table of a product."""

    plans: Mapping[str, Plan]  # by table
    follow: frozenset[TableColumn]  # the columns that change with marks across a key
    proposals: Mapping[str, Proposal] = field(default_factory=dict)
    unmarked: Mapping[str, str] = field(default_factory=dict)  # why nothing was proposed, by table
    warnings: Sequence[str] = ()


class Planner:
    """Makes a product's plan, from `proposed` marks or `named` ones. `plans` have each table's settings and rules."""

    def __init__(self, tables: Mapping[str, RelatedTable], plans: Mapping[str, Plan], relations: Relations) -> None:
        self._tables = tables
        self._plans = plans
        self._relations = relations
        self._origins = {rule.target: rule.origin for rule in relations.rules if isinstance(rule, SharedValue)}
        self._totals = {rule.target: rule for rule in relations.rules if isinstance(rule, GroupTotal)}

    def proposed(self, key: bytes) -> ProductPlan:
        """Proposes marks for each table. Proposals with a warning are taken only if there is none without."""
        proposals: dict[str, Proposal] = {}
        unmarked: dict[str, str] = {}
        for name, table in self._tables.items():
            if table.profile.rows < _FEWEST_ROWS:
                unmarked[name] = "it has too few rows"
                continue
            try:
                proposals[name] = propose(table.profile, key, self._plans[name], partial(self._why_not_propose, name))
            except TabularMarkError:
                unmarked[name] = "none of its columns is safe to propose"
        if sure := {name: proposal for name, proposal in proposals.items() if not proposal.warnings}:
            unmarked |= dict.fromkeys(proposals.keys() - sure.keys(), "nothing shows that its numbers are amounts")
            proposals = sure
        plans = {name: proposals[name].plan if name in proposals else plan for name, plan in self._plans.items()}
        follow = {step.target for name, plan in plans.items() for step in self._set_off(name, plan.changed)}
        return ProductPlan(plans, frozenset(follow), proposals, unmarked)

    def named(self, marks: Mapping[TableColumn, Limit]) -> ProductPlan:
        """Plans the marks that the publisher has named.

        A column that cannot be marked without breaking a rule across a key is left as it is, with a warning.
        """
        allowed = self._relations.follow
        plans = dict(self._plans)
        warnings = []
        follow: set[TableColumn] = set()  # the columns that follow a mark across a key
        follow_in_table: set[TableColumn] = set()
        for column, limit in dict(self._at_their_origins(marks)).items():
            table = column.table
            plan = plans[table]
            allowed_in_table = [other.name for other in allowed if other.table == table]
            changed = self._tables[table].rulebook.constraints_of(column.name, limit, allowed_in_table).changed
            steps = self._set_off(table, changed)
            missing = [step for step in steps if step.target not in allowed and not isinstance(step, SharedValue)]
            if why := self._why_not_change(table, changed):
                warnings.append(f"{column} takes no marks: {why}.")
            elif missing:
                flags = " ".join(dict.fromkeys(f"--follow {step.target}" for step in missing))
                warnings.append(f"{column} takes no marks, so that `{missing[0]}` is kept. To mark it, add {flags}.")
            else:
                followers = list(dict.fromkeys([*plan.follow, *changed[1:]]))
                plans[table] = replace(plan, limits={**plan.limits, column.name: limit}, follow=followers)
                follow |= {step.target for step in steps}
                follow_in_table |= {TableColumn(table, name) for name in followers}
        follow |= allowed & self._moved_by_withholding(follow_in_table)
        idle = allowed - follow - follow_in_table
        if idle and not warnings:
            raise TabularMarkError(
                f"{next(iter(idle))} cannot follow the marks, as no rule computes it. Leave it out of `follow`."
            )
        return ProductPlan(plans, frozenset(follow - self._relations.key_columns), warnings=warnings)

    def _set_off(self, table: str, columns: Collection[str]) -> list[Step]:
        """Returns the steps that a change to these columns would set off, if every computed column followed."""
        return steps_from([TableColumn(table, name) for name in columns], self._relations.rules, self._tables, None)

    def _why_not_change(self, table: str, columns: Collection[str]) -> str | None:
        """Returns the reason why these columns cannot change, whatever may follow them, or None if they can."""
        for name in columns:
            column = TableColumn(table, name)
            if column in self._relations.key_columns:
                return "a key"
            if column in self._totals:
                return f"a total: `{self._totals[column]}`"
            if column in self._origins:
                return f"it repeats {self._origins[column]}"
        for step in self._set_off(table, columns):
            if self._is_fixed(step.target):
                return f"{step.target} would have to change with it, and cannot"
        return None

    def _is_fixed(self, column: TableColumn) -> bool:
        """Says whether a column is a key, or stands in a rule that no change to it can keep."""
        rules = self._tables[column.table].rulebook.rules
        return column in self._relations.key_columns or any(
            isinstance(rule, AcrossRows | Repeated) and column.name in rule.columns for rule in rules
        )

    def _why_not_propose(self, table: str, columns: Collection[str]) -> str | None:
        """Returns the reason not to propose these columns, or None. A proposal may set off changes only in amounts."""
        if why := self._why_not_change(table, columns):
            return why
        for step in self._set_off(table, columns):
            target = step.target
            if isinstance(step, SharedValue) or target in self._relations.follow:
                continue
            if meaning_of(self._tables[target.table].profile, target.name) not in CAN_FOLLOW:
                return f"{target} would change with it"
        return None

    def _at_their_origins(self, marks: Mapping[TableColumn, Limit]) -> Iterator[tuple[TableColumn, Limit]]:
        """Yields the marks, with that of a shared value moved to the table in which the value stands once."""
        for column, limit in marks.items():
            if column in self._relations.key_columns:
                raise TabularMarkError(f"{column} is a key, so it must not change. Mark another column.")
            for _ in self._origins:  # no chain of shared values is longer, and a circle must not go on for ever
                column = self._origins.get(column, column)
            yield column, limit

    def _moved_by_withholding(self, follow_in_table: set[TableColumn]) -> set[TableColumn]:
        """Returns the columns that a withheld row may move: totals, and what is computed from other columns.

        A formula's target is left out if it already follows a mark in its own table.
        """
        columns = set(self._totals)
        for total in self._totals:
            columns |= {step.target for step in self._set_off(total.table, [total.name])}
        for name, table in self._tables.items():
            targets = {TableColumn(name, formula.rule.target) for formula in table.rulebook.formulas}
            columns |= targets - follow_in_table
        return columns
