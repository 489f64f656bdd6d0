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

# By column, the room that other rows leave to each cell: those above and below, or its entity's.
Intervals = Mapping[str, Bounds]
# A rule in the form in which a mark can be checked against it.
Check = FittedFormula | AtMost | FittedBand | FittedSteps | Sorted

_TRIED_ROWS = 3000
# A rule is kept if this share of the cells can still take a mark. Under it, the codebook could not reach its density.
_FEASIBLE_ENOUGH = 0.25
# Entities that a column needs if it is all that is marked. Half of them may have a mark, and tracing takes about 80.
_FEWEST_ENTITIES = 200


@dataclass(frozen=True, repr=False)
class Constraints:
    """What the rules ask of the marks in one column.

    The methods take some rows as `Columns`, an array for each name. Every array has the shape (rows,).
    """

    name: str
    entity: Dependency | None = None  # then a mark changes all the rows of one entity
    follows: Sequence[tuple[FittedFormula, str]] = ()  # each formula computes one more column again
    kept: Sequence[Check] = ()
    broken: Sequence[Rule] = ()
    feasible_share: float = 1.0  # the share of cells to which the rows above and below leave room
    reach: frozenset[str] = field(default_factory=frozenset)  # a second mark in these cells of a row could break a rule

    @property
    def changed(self) -> list[str]:
        """Returns the marked column, and then those that follow from it."""
        return [self.name, *(name for _, name in self.follows)]

    def bounds(self, name: str, columns: Columns, intervals: Intervals) -> Bounds:
        """Returns the least and the greatest value that the kept rules leave to each cell of the column `name`."""
        low, high = intervals.get(name) or unbounded(len(columns[name]))
        for check in self.kept:
            if isinstance(check, AtMost) and name in check.columns:
                rule_low, rule_high = check.bounds(name, columns)
            elif isinstance(check, FittedBand) and name == check.rule.number:
                rule_low, rule_high = check.bounds(columns)
            else:
                continue
            low = np.maximum(low, rule_low)
            high = np.minimum(high, rule_high)
        return low, high

    def snapped(self, old: Columns, marked: Floats) -> Floats:
        """Returns the marked values on the step of each row's group, where the column has such steps."""
        for check in self.kept:
            if isinstance(check, FittedSteps) and check.rule.column == self.name:
                marked = check.snapped(old, marked)
        return marked

    def applied(self, old: Columns, marked: Floats) -> dict[str, Floats]:
        """Returns the rows with these marks, and with all that follows from them."""
        new = {**old, self.name: marked}
        for formula, name in self.follows:
            new[name] = np.where(formula.applies(old), formula.recomputed(name, old, new), old[name])
        return new

    def allows(self, old: Columns, marked: Floats, intervals: Intervals) -> Bools:
        """Says for each row whether its marked value, and all that follows from it, keeps the rules."""
        new = self.applied(old, marked)
        allowed = ~np.isnan(marked)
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
                allowed &= ~_newly_out_of_order(check, old, new)
        return allowed


def _newly_out_of_order(rule: AtMost | Sorted, old: Columns, new: Columns) -> Bools:
    """Says for each pair of cells that the rule compares whether they were in order, and no longer are."""
    return np.asarray((rule.gaps(new) < 0) & (rule.gaps(old) >= 0))


def followers(
    name: str, follow: Sequence[str], formulas: Sequence[FittedFormula]
) -> Iterator[tuple[FittedFormula, str]]:
    """Yields each column of `follow` that changes with the column `name`, after the formula that computes it.

    They come in the order in which they can be computed: a tax before the total that includes it.
    """
    changed = {name}
    unused = list(formulas)

    def waiting(formula: FittedFormula) -> list[str]:
        rule = formula.rule
        unchanged = [column for column in rule.columns if column in follow and column not in changed]
        return [column for column in unchanged if rule.can_solve_for(column)]

    while ready := [formula for formula in unused if changed.intersection(formula.rule.columns) and waiting(formula)]:
        formula = min(ready, key=lambda formula: len(waiting(formula)))
        column = waiting(formula)[0]
        yield formula, column
        changed.add(column)
        unused = [other for other in unused if other is not formula]


class Rulebook:
    """A plan's rules, fitted to a profiled table."""

    def __init__(self, profile: Profile) -> None:
        self._profile = profile
        self._sample = by_name(profile.names, profile.sample)
        first_rows = {name: cells[:_TRIED_ROWS] for name, cells in self._sample.items()}
        self.rules = list(profile.tallies)
        self.formulas = [rule.fit(first_rows, profile.domain_of) for rule in self.rules if isinstance(rule, Formula)]

    def constraints(self, plan: Plan) -> dict[str, Constraints]:
        """Returns the constraints of each marked column. Raises if a column of `follow` follows from none of them.

        If all marks would be on entities, and those are too few to trace by, single cells are marked instead.
        """
        by_column = {name: self.constraints_of(name, limit, plan.follow) for name, limit in plan.limits.items()}
        all_by_entity = all(constraints.entity for constraints in by_column.values())
        if all_by_entity and sum(map(self.entities, by_column.values())) < _FEWEST_ENTITIES:
            for name, limit in plan.limits.items():
                by_column[name] = self.constraints_of(name, limit, plan.follow, by_entity=False)
        bands = {rule.label for rule in self.rules if isinstance(rule, Band)}  # a mark stays inside its band anyway
        changed = [constraints.changed for constraints in by_column.values()]
        if not_following := set(plan.follow).difference(bands, *changed):
            raise TabularMarkError(
                f'"{next(iter(not_following))}" cannot follow the marks, as no rule computes it from a marked column '
                f'of {self._profile.file}. Add one to `rules` (--rule), such as "total = quantity * price", or leave '
                "the column out of `follow`."
            )
        return by_column

    def entities(self, constraints: Constraints) -> int:
        """Returns the number of entities that the column's marks are on, or 0 if they are on single cells."""
        return self._profile.tallies[constraints.entity].entities if constraints.entity else 0

    def constraints_of(
        self, name: str, limit: Limit, follow: Sequence[str] = (), by_entity: bool = True
    ) -> Constraints:
        """Sorts the rules on a column, and on those of `follow` that change with it, into kept and broken ones."""
        entity = self._entity_of(name) if by_entity else None
        follows = [] if limit.categorical else list(followers(name, follow, self.formulas))
        constraints = Constraints(name, entity, follows)
        kept: list[Check] = []
        broken: list[Rule] = []
        feasible_share = 1.0
        for rule in self.rules:
            if set(constraints.changed).isdisjoint(rule.columns):
                continue
            if isinstance(rule, Dependency):
                if not _keeps_dependency(constraints, rule):
                    broken.append(rule)
                continue
            if isinstance(rule, AcrossRows | Repeated):  # a mark changes no other row, and no text
                broken.append(rule)
                continue
            check = self._fitted(rule)
            changes_label = limit.categorical or _label_column(rule) in constraints.changed
            share = 0.0 if changes_label else self._feasible_share(constraints, limit, check)
            if share < _FEASIBLE_ENOUGH:
                broken.append(rule)
                continue
            kept.append(check)
            if isinstance(rule, Sorted):
                feasible_share *= share
        return replace(constraints, kept=kept, broken=broken, feasible_share=feasible_share, reach=_tied_columns(kept))

    def breaks(self, name: str, old: Columns, new: Columns) -> Bools:
        """Says for each of the table's rows whether a rule on this column held in it, and no longer does."""
        broken = np.zeros(len(old[name]), bool)
        for rule in self.rules:
            if name not in rule.columns or isinstance(rule, Dependency):
                continue
            if isinstance(rule, AcrossRows | Repeated):
                broken |= old[name] != new[name]
                continue
            check = self._fitted(rule)
            if isinstance(check, FittedBand):
                broken |= check.is_broken(new) & ~check.is_broken(old)
            elif isinstance(check, AtMost):
                broken |= _newly_out_of_order(check, old, new)
            elif isinstance(check, Sorted):  # a pair of rows that is out of order counts against both
                pairs = _newly_out_of_order(check, old, new)
                broken |= np.append(pairs, False) | np.append(False, pairs)
            else:
                broken |= check.holds(old) & ~check.holds(new)
        return broken

    def _entity_of(self, name: str) -> Dependency | None:
        """Returns the rule by which the column follows from the fewest entities, or None if it follows from none."""
        rules = [rule for rule in self.rules if isinstance(rule, Dependency) and rule.column == name]
        return min(rules, key=lambda rule: self._profile.tallies[rule].entities, default=None)

    def _fitted(self, rule: Formula | AtMost | Band | Stepped | Sorted) -> Check:
        if isinstance(rule, Stepped):
            return rule.fit(self._sample, self._profile.domain_of[rule.column])
        if isinstance(rule, Formula):
            return next(formula for formula in self.formulas if formula.rule == rule)
        return rule.fit(self._sample) if isinstance(rule, Band) else rule

    def _feasible_share(self, constraints: Constraints, limit: Limit, check: Check) -> float:
        """Estimates the share of cells in which a mark up or down would keep this one rule, by trying both on some."""
        profile = self._profile
        name = constraints.name
        domain = profile.domain_of[name]
        table = profile.head if isinstance(check, Sorted) else profile.sample  # only the head is in the source's order
        rows = evenly(len(table), _TRIED_ROWS)
        rows = rows[domain.is_ordinary(table[rows, profile.names.index(name)])]
        old = by_name(profile.names, table[rows])
        intervals = {}
        if isinstance(check, Sorted):
            padded = np.pad(table[:, profile.names.index(check.column)], 1, constant_values=np.nan)
            intervals[check.column] = check.bounds(padded[rows], padded[rows + 1], padded[rows + 2])

        change = self._tried_change(name, old[name], limit, check)
        one_rule = replace(constraints, kept=[check])
        allowed = np.zeros(len(rows), bool)
        for side in (1, -1):
            marked = one_rule.snapped(old, domain.snap(old[name] + side * change))
            allowed |= one_rule.allows(old, marked, intervals)
        can_move = change > 0
        return float(allowed[can_move].mean()) if can_move.any() else 1.0

    def _tried_change(self, name: str, values: Floats, limit: Limit, check: Check) -> Floats:
        """Returns, for each value, the size of mark that is likeliest to keep the rule."""
        domain = self._profile.domain_of[name]
        near, far = change_bounds(values, limit, domain, single=False)
        if isinstance(check, FittedSteps):  # a small change would be snapped back to the old value
            return far
        # A mark is made smaller only to fit within bounds on its own column.
        can_shrink = not isinstance(check, FittedFormula) and not (isinstance(check, Sorted) and check.column != name)
        change = least_change(near, limit, domain) if can_shrink else near
        return np.ceil(change / domain.step) * domain.step if domain.step else change


def _keeps_dependency(constraints: Constraints, rule: Dependency) -> bool:
    """Says whether the marks keep a rule such as `limit follows from customer`.

    What follows from an entity's value still does when the value changes in all its rows.
    """
    if rule.column not in constraints.changed:
        return constraints.entity is not None
    for formula, name in constraints.follows:
        if name == rule.column and set(formula.rule.columns) <= set(rule.columns):
            return True
    return constraints.entity is not None and constraints.entity.keys == rule.keys


def _label_column(rule: Rule) -> str | None:
    """Returns the column that says which band or which step a row has. No mark that changes it keeps the rule."""
    if isinstance(rule, Band):
        return rule.label
    if isinstance(rule, Stepped):
        return rule.group
    return None


def _tied_columns(checks: Sequence[Check]) -> frozenset[str]:
    """Returns the columns that these rules tie to each other within a row."""
    columns: set[str] = set()
    for check in checks:
        if isinstance(check, FittedFormula):
            columns.update(check.rule.columns)
        elif isinstance(check, AtMost):
            columns.update(check.columns)
    return frozenset(columns)
