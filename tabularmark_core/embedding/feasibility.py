"""How a table's rules bear on one marked column: what changes with it, what holds it back, and what it must break."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from tabularmark_core.arrays import Bools, Floats, evenly
from tabularmark_core.constraints.derived import AcrossRows, FittedSteps, Repeated, Stepped
from tabularmark_core.constraints.formulas import FittedFormula, Formula
from tabularmark_core.constraints.plan import Limit, Plan, change_bounds, least_change
from tabularmark_core.constraints.rules import (
    AtMost,
    Band,
    Bounds,
    Columns,
    Dependency,
    FittedBand,
    Sorted,
    by_name,
    unbounded,
)
from tabularmark_core.constraints.wording import Rule
from tabularmark_core.errors import TabularMarkError
from tabularmark_core.profiling.profile import Profile

# By column, what other rows leave to each cell: those above and below, or its entity's.
Intervals = Mapping[str, Bounds]
Check = FittedFormula | AtMost | FittedBand | FittedSteps | Sorted

_TRIED_ROWS = 3000
# A rule is kept if this share of the cells can still take a mark. Under it, the codebook could not reach its density.
_FEASIBLE_ENOUGH = 0.25
# Entities that a column needs if it is all that is marked. Half of them may have a mark, and tracing takes about 80.
FEWEST_ENTITIES = 200


@dataclass(frozen=True, repr=False)
class Constraints:
    name: str
    entity: Dependency | None = None  # then a mark changes all the rows of one entity
    follows: Sequence[tuple[FittedFormula, str]] = ()  # each computes one more column again
    kept: Sequence[Check] = ()
    broken: Sequence[Rule] = ()
    feasible_share: float = 1.0  # the share of cells to which the rows above and below leave room
    reach: frozenset[str] = field(default_factory=frozenset)  # a second mark in these cells of a row could break a rule

    @property
    def changed(self) -> list[str]:
        return [self.name, *(name for _, name in self.follows)]

    def bounds(self, name: str, columns: Columns, intervals: Intervals) -> Bounds:
        low, high = intervals.get(name) or unbounded(len(columns[name]))
        for check in self.kept:
            if isinstance(check, AtMost) and name in check.columns:
                own = check.bounds(name, columns)
            elif isinstance(check, FittedBand) and name == check.rule.number:
                own = check.bounds(columns)
            else:
                continue
            low, high = np.maximum(low, own[0]), np.minimum(high, own[1])
        return low, high

    def snapped(self, old: Columns, marked: Floats) -> Floats:
        """On the step of each row's group, where the column has one."""
        for check in self.kept:
            if isinstance(check, FittedSteps) and check.rule.column == self.name:
                marked = check.snapped(old, marked)
        return marked

    def applied(self, old: Columns, marked: Floats) -> dict[str, Floats]:
        """The rows with these marks, and with all that follows from them."""
        new = {**old, self.name: marked}
        for formula, name in self.follows:
            new[name] = np.where(formula.applies(old), formula.recomputed(name, old, new), old[name])
        return new

    def allows(self, old: Columns, marked: Floats, intervals: Intervals) -> Bools:
        new, allowed = self.applied(old, marked), ~np.isnan(marked)
        for formula, name in self.follows:
            # A cell is written in the dress of the old one, sign and all. And a total that stays would be stale.
            is_sound = formula.applies(old) & ~np.isnan(new[name]) & ((new[name] < 0) == (old[name] < 0))
            allowed &= is_sound | np.isnan(old[name])
        for name in self.changed:
            low, high = self.bounds(name, old, intervals)
            allowed &= ~((new[name] < low) | (new[name] > high))
        for check in self.kept:
            if isinstance(check, FittedFormula | FittedSteps):
                allowed &= check.holds(new) | ~check.holds(old)
            elif isinstance(check, AtMost):
                allowed &= ~((check.gaps(new) < 0) & (check.gaps(old) >= 0))
        return allowed


def followers(
    name: str, follow: Sequence[str], formulas: Sequence[FittedFormula]
) -> Iterator[tuple[FittedFormula, str]]:
    """In the order in which they can be computed: a tax before the total that includes it."""
    changed, unused = {name}, list(formulas)

    def waiting(formula: FittedFormula) -> list[str]:
        return [c for c in formula.rule.columns if c in follow and c not in changed and formula.rule.can_solve_for(c)]

    while ready := [formula for formula in unused if changed.intersection(formula.rule.columns) and waiting(formula)]:
        formula = min(ready, key=lambda formula: len(waiting(formula)))
        yield formula, (column := waiting(formula)[0])
        changed.add(column)
        unused = [other for other in unused if other is not formula]


class Rulebook:
    """A plan's rules, fitted to a profiled table."""

    def __init__(self, profile: Profile) -> None:
        self._profile, sample = profile, by_name(profile.names, profile.sample)
        few = {name: cells[:_TRIED_ROWS] for name, cells in sample.items()}
        self.rules = list(profile.tallies)
        self.formulas = [rule.fit(few, profile.domain_of) for rule in self.rules if isinstance(rule, Formula)]
        self._sample = sample

    def constraints(self, plan: Plan) -> dict[str, Constraints]:
        """For each marked column."""
        constraints = {name: self.constraints_of(name, limit, plan.follow) for name, limit in plan.limits.items()}
        if (
            all(own.entity for own in constraints.values())
            and sum(map(self.entities, constraints.values())) < FEWEST_ENTITIES
        ):
            constraints = {
                name: self.constraints_of(name, limit, plan.follow, False) for name, limit in plan.limits.items()
            }
        bands = {rule.label for rule in self.rules if isinstance(rule, Band)}  # a mark stays inside its band anyway
        for name in set(plan.follow).difference(bands, *(own.changed for own in constraints.values())):
            raise TabularMarkError(
                f'"{name}" cannot follow the marks, as no rule computes it from a marked column of '
                f'{self._profile.file}. Add one to `rules` (--rule), such as "total = quantity * price", or leave the '
                "column out of `follow`."
            )
        return constraints

    def entities(self, constraints: Constraints) -> int:
        return self._profile.tallies[constraints.entity].entities if constraints.entity else 0

    def constraints_of(
        self, name: str, limit: Limit, follow: Sequence[str] = (), by_entity: bool = True
    ) -> Constraints:
        own = [rule for rule in self.rules if isinstance(rule, Dependency) and rule.column == name and by_entity]
        entity = min(own, key=lambda rule: self._profile.tallies[rule].entities, default=None)
        constraints = Constraints(
            name, entity, [] if limit.categorical else list(followers(name, follow, self.formulas))
        )
        kept, broken, feasible_share = list[Check](), list[Rule](), 1.0
        for rule in (rule for rule in self.rules if set(constraints.changed).intersection(rule.columns)):
            if isinstance(rule, Dependency):
                broken += [] if self._keeps_dependency(constraints, rule) else [rule]
                continue
            if isinstance(rule, AcrossRows | Repeated):  # a mark changes no other row, and no text
                broken.append(rule)
                continue
            check = self._fitted(rule)
            label = rule.label if isinstance(rule, Band) else rule.group if isinstance(rule, Stepped) else None
            is_relabelled = limit.categorical or label in constraints.changed
            share = 0.0 if is_relabelled else self._feasible_share(constraints, limit, check)
            if share < _FEASIBLE_ENOUGH:
                broken.append(rule)
            else:
                kept.append(check)
                feasible_share *= share if isinstance(rule, Sorted) else 1
        tied = (own.rule if isinstance(own, FittedFormula) else own for own in kept)
        reach = {column for rule in tied if isinstance(rule, Formula | AtMost) for column in rule.columns}
        return replace(constraints, kept=kept, broken=broken, feasible_share=feasible_share, reach=frozenset(reach))

    def breaks(self, name: str, old: Columns, new: Columns) -> Bools:
        """Of all the table's rows, those in which a rule on this column held and no longer does."""
        broken = np.zeros(len(old[name]), bool)
        for rule in self.rules:
            if name not in rule.columns or isinstance(rule, Dependency):
                continue
            if isinstance(rule, AcrossRows | Repeated):
                broken |= old[name] != new[name]
            elif isinstance(check := self._fitted(rule), FittedBand):
                broken |= check.is_broken(new) & ~check.is_broken(old)
            elif isinstance(check, AtMost | Sorted):
                passes = (check.gaps(new) < 0) & (check.gaps(old) >= 0)
                broken |= passes if isinstance(check, AtMost) else np.append(passes, False) | np.append(False, passes)
            else:
                broken |= check.holds(old) & ~check.holds(new)
        return broken

    def _fitted(self, rule: Formula | AtMost | Band | Stepped | Sorted) -> Check:
        if isinstance(rule, Stepped):
            return rule.fit(self._sample, self._profile.domain_of[rule.column])
        if isinstance(rule, Formula):
            return next(formula for formula in self.formulas if formula.rule == rule)
        return rule.fit(self._sample) if isinstance(rule, Band) else rule

    @staticmethod
    def _keeps_dependency(constraints: Constraints, rule: Dependency) -> bool:
        """What follows from an entity's value still does when the value changes in all its rows."""
        is_computed = any(
            name == rule.column and set(formula.rule.columns) <= set(rule.columns)
            for formula, name in constraints.follows
        )
        if rule.column not in constraints.changed:
            return constraints.entity is not None
        return is_computed or (constraints.entity is not None and constraints.entity.keys == rule.keys)

    def _feasible_share(self, constraints: Constraints, limit: Limit, check: Check) -> float:
        """Of the first rows, those in which a mark up or down would keep this one rule."""
        profile, name = self._profile, constraints.name
        domain, column = profile.domain_of[name], profile.names.index(name)
        table = profile.head if isinstance(check, Sorted) else profile.sample
        rows = evenly(len(table), _TRIED_ROWS)
        rows = rows[domain.is_ordinary(table[rows, column])]
        old, intervals = by_name(profile.names, table[rows]), {}
        if isinstance(check, Sorted):
            cells = np.pad(table[:, profile.names.index(check.column)], 1, constant_values=np.nan)
            intervals[check.column] = check.bounds(cells[rows], cells[rows + 1], cells[rows + 2])
        near, far = change_bounds(old[name], limit, domain, single=False)
        can_shrink = not isinstance(check, FittedFormula) and not (isinstance(check, Sorted) and check.column != name)
        move = least_change(near, limit, domain) if can_shrink else near
        move = np.ceil(move / domain.step) * domain.step if domain.step else move
        move, alone = far if isinstance(check, FittedSteps) else move, replace(constraints, kept=[check])
        marks = (alone.snapped(old, domain.snap(old[name] + side * move)) for side in (1, -1))
        allowed = np.any([alone.allows(old, marked, intervals) for marked in marks], axis=0)
        return float(allowed[move > 0].mean()) if (move > 0).any() else 1.0
