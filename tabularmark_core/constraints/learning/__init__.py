"""Finds a table's rules in a bounded sample of it. A profile then confirms them on all its rows."""

from collections.abc import Callable, Iterable, Sequence

from tabularmark_core.constraints.derived import AcrossRows, Stepped
from tabularmark_core.constraints.formulas import Formula
from tabularmark_core.constraints.learning.derived import learn_across_rows, learn_repeats, learn_steps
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

_LEARNERS: Sequence[Callable[[RuleSample], Iterable[Rule]]] = (
    learn_formulas,
    learn_repeats,
    learn_across_rows,
    learn_bands,
    learn_dependencies,
    learn_steps,
    learn_order_between,
    learn_order_down,
)


def is_restated(rule: Rule, known: Sequence[Rule]) -> bool:
    """Says whether a rule is known, or a known rule already ties its columns together."""
    if isinstance(rule, AcrossRows):  # it says what no rule within one row does
        return rule in known
    if rule in known:
        return True
    if len(rule.columns) == 1:
        return False
    if isinstance(rule, Stepped):  # a product has the steps of its factors
        known = [other for other in known if isinstance(other, Formula)]
    within_a_row = [other for other in known if not isinstance(other, AcrossRows | Stepped)]
    return any(set(rule.columns) <= set(other.columns) for other in within_a_row)


def learn_rules(rule_sample: RuleSample) -> list[Rule]:
    """Returns the sample's rules, from the kind that says most to the kind that says least.

    A rule is left out if one of an earlier kind already ties its columns together.
    """
    rules: list[Rule] = []
    for learn in _LEARNERS:
        rules += [rule for rule in learn(rule_sample) if not is_restated(rule, rules)]
    return rules
