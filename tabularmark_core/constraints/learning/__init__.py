"""Finds a table's rules in a bounded sample of it. A profile then confirms them on all its rows."""

from collections.abc import Sequence

from tabularmark_core.constraints.learning.formulas import learn_formulas
from tabularmark_core.constraints.learning.sample import RuleSample
from tabularmark_core.constraints.learning.structure import (
    learn_bands,
    learn_dependencies,
    learn_order_between,
    learn_order_down,
)
from tabularmark_core.constraints.wording import Rule

__all__ = ["RuleSample", "is_restated", "learn_rules"]


def is_restated(rule: Rule, known: Sequence[Rule]) -> bool:
    """Whether a known rule already ties these columns together."""
    return rule in known or (len(rule.columns) > 1 and any(set(rule.columns) <= set(k.columns) for k in known))


def learn_rules(rule_sample: RuleSample) -> list[Rule]:
    """From the kind that says most to the kind that says least."""
    rules: list[Rule] = []
    for learn in (learn_formulas, learn_bands, learn_dependencies, learn_order_between, learn_order_down):
        rules += [rule for rule in learn(rule_sample) if not is_restated(rule, rules)]
    return rules
