"""What a buyer who knows a table's rules can put right in their copy."""

from collections.abc import Sequence

import numpy as np

from tabularmark_core.arrays import Floats
from tabularmark_core.constraints.formulas import Formula
from tabularmark_core.constraints.learning import is_restated, learn_rules
from tabularmark_core.constraints.rules import Columns, Dependency, Sorted, by_name
from tabularmark_core.constraints.wording import Rule
from tabularmark_core.profiling.profile import Profile


class Repairs:
    """The buyer learns the rules anew, so one that was left out of the settings is tried too."""

    def __init__(self, profile: Profile, changed: Sequence[str]) -> None:
        self._survey, self._changed, known = profile, changed, list(profile.tallies)
        self._rules = known + [rule for rule in learn_rules(profile.rule_sample()) if not is_restated(rule, known)]

    def _repaired(self, rule: Rule, name: str, columns: Columns) -> Floats:
        if isinstance(rule, Formula) and rule.can_solve_for(name):
            fitted = rule.fit(by_name(self._survey.names, self._survey.sample), self._survey.domain_of)
            return fitted.repaired(name, columns)
        if isinstance(rule, Dependency | Sorted) and rule.column == name:
            return rule.repaired(columns)
        return columns[name]

    def applied(self, cells: Floats) -> Floats:
        columns = by_name(self._survey.names, cells)
        for name in self._changed:
            for rule in self._rules:
                columns[name] = self._repaired(rule, name, columns)
        return np.column_stack(list(columns.values()))
