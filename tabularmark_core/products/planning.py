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
    plans: Mapping[str, Plan]  # by table
    follow: frozenset[TableColumn]  # the columns that change with marks across a key
    proposals: Mapping[str, Proposal] = field(default_factory=dict)
    unmarked: Mapping[str, str] = field(default_factory=dict)  # why nothing was proposed, by table
    warnings: Sequence[str] = ()


class Planner:
    """`plans` have each table's settings and rules."""

    def __init__(self, tables: Mapping[str, RelatedTable], plans: Mapping[str, Plan], relations: Relations) -> None:
        self._tables, self._plans, self._relations = tables, plans, relations
        self._origins = {rule.target: rule.origin for rule in relations.rules if isinstance(rule, SharedValue)}
        self._totals = {rule.target: rule for rule in relations.rules if isinstance(rule, GroupTotal)}

    def _set_off(self, table: str, columns: Collection[str]) -> list[Step]:
        return steps_from([TableColumn(table, name) for name in columns], self._relations.rules, self._tables, None)

    def _objection(self, table: str, columns: Collection[str]) -> str | None:
        """To their changing, whatever may follow."""
        for column in (TableColumn(table, name) for name in columns):
            if column in self._relations.key_columns:
                return "a key"
            if column in self._totals:
                return f"a total: `{self._totals[column]}`"
            if column in self._origins:
                return f"it repeats {self._origins[column]}"
        for target in (step.target for step in self._set_off(table, columns)):
            rules = (rule for rule in self._tables[target.table].rulebook.rules if target.name in rule.columns)
            if target in self._relations.key_columns or any(isinstance(own, AcrossRows | Repeated) for own in rules):
                return f"{target} would have to change with it, and cannot"
        return None

    def _dislike(self, table: str, columns: Collection[str]) -> str | None:
        """What is proposed sets off changes only in amounts."""
        if why := self._objection(table, columns):
            return why
        computed = (step.target for step in self._set_off(table, columns) if not isinstance(step, SharedValue))
        odd = (own for own in computed if meaning_of(self._tables[own.table].profile, own.name) not in CAN_FOLLOW)
        return next((f"{own} would change with it" for own in odd if own not in self._relations.follow), None)

    def proposed(self, key: bytes) -> ProductPlan:
        proposals, unmarked = dict[str, Proposal](), dict[str, str]()
        for name, table in self._tables.items():
            try:
                if table.profile.rows < _FEWEST_ROWS:
                    unmarked[name] = "it has too few rows"
                else:
                    proposals[name] = propose(table.profile, key, self._plans[name], partial(self._dislike, name))
            except TabularMarkError:
                unmarked[name] = "none of its columns is safe to propose"
        if sure := {name: own for name, own in proposals.items() if not own.warnings}:
            unmarked |= dict.fromkeys(proposals.keys() - sure.keys(), "nothing shows that its numbers are amounts")
            proposals = sure
        plans = {name: proposals[name].plan if name in proposals else plan for name, plan in self._plans.items()}
        follow = {step.target for name, plan in plans.items() for step in self._set_off(name, plan.changed)}
        return ProductPlan(plans, frozenset(follow), proposals, unmarked)

    def _at_their_origins(self, marks: Mapping[TableColumn, Limit]) -> Iterator[tuple[TableColumn, Limit]]:
        """A value that stands in two tables is marked where it stands once."""
        for column, limit in marks.items():
            if column in self._relations.key_columns:
                raise TabularMarkError(f"{column} is a key, so it must not change. Mark another column.")
            for _ in self._origins:
                column = self._origins.get(column, column)
            yield column, limit

    def named(self, marks: Mapping[TableColumn, Limit]) -> ProductPlan:
        """A column that cannot be marked without breaking a rule across a key is left as it is, with a warning."""
        allowed, plans, warnings = self._relations.follow, dict(self._plans), []
        follow, used = set[TableColumn](), set[TableColumn]()
        for column, limit in dict(self._at_their_origins(marks)).items():
            table, plan = column.table, plans[column.table]
            in_table = [name for own, name in allowed if own == table]
            changed = self._tables[table].rulebook.constraints_of(column.name, limit, in_table).changed
            steps = self._set_off(table, changed)
            missing = [own for own in steps if own.target not in allowed and not isinstance(own, SharedValue)]
            if why := self._objection(table, changed):
                warnings.append(f"{column} takes no marks: {why}.")
            elif missing:
                flags = " ".join(dict.fromkeys(f"--follow {step.target}" for step in missing))
                warnings.append(f"{column} takes no marks, so that `{missing[0]}` is kept. To mark it, add {flags}.")
            else:
                own = list(dict.fromkeys([*plan.follow, *changed[1:]]))
                plans[table] = replace(plan, limits={**plan.limits, column.name: limit}, follow=own)
                follow |= {step.target for step in steps}
                used |= {TableColumn(table, name) for name in own}
        totals = [step.target for total in self._totals for step in self._set_off(total.table, [total.name])]
        formulas = {TableColumn(n, f.rule.target) for n, t in self._tables.items() for f in t.rulebook.formulas}
        follow |= allowed & {*self._totals, *totals, *(formulas - used)}  # rows that are withheld move these too
        for column in allowed - follow - used if not warnings else ():
            raise TabularMarkError(
                f"{column} cannot follow the marks, as no rule computes it. Leave it out of `follow`."
            )
        return ProductPlan(plans, frozenset(follow - self._relations.key_columns), warnings=warnings)
