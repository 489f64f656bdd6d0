"""Finds a table's rules in a bounded sample of it. A survey then confirms them on all its rows."""

from collections.abc import Sequence

from tabularmark_core.marking.rules.learning.formulas import learn_formulas
from tabularmark_core.marking.rules.learning.groups import learn_dependencies
from tabularmark_core.marking.rules.learning.orders import learn_bands, learn_order_between, learn_order_down
from tabularmark_core.marking.rules.learning.specimen import Specimen
from tabularmark_core.marking.rules.wording import Rule

__all__ = ["Specimen", "is_restated", "learn_rules"]


def is_restated(rule: Rule, known: Sequence[Rule]) -> bool:
    """Whether a known rule already ties these columns together."""
    return rule in known or (len(rule.columns) > 1 and any(set(rule.columns) <= set(k.columns) for k in known))


def learn_rules(specimen: Specimen) -> list[Rule]:
    """From the kind that says most to the kind that says least."""
    rules: list[Rule] = []
    for learn in (learn_formulas, learn_bands, learn_dependencies, learn_order_between, learn_order_down):
        rules += [rule for rule in learn(specimen) if not is_restated(rule, rules)]
    return rules
